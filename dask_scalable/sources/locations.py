"""Paths and URLs as fsspec file systems, with storage failures put in the user's words."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_scalable.errors import InputError, without_secrets

Place = str | os.PathLike[str]
Options = Mapping[str, Any] | None

_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs", "abfs": "azure", "abfss": "azure", "az": "azure"}


@dataclass(frozen=True)
class Location:
    url: str = field(repr=False)
    options: Mapping[str, Any] = field(repr=False)

    @staticmethod
    def of(place: Place, options: Options = None) -> "Location":
        url = os.fspath(place)
        if not url:
            raise InputError("A location is empty. Give a path or a URL.")
        # Workers need not share the driver's working folder.
        return Location(url if "://" in url else os.path.abspath(os.path.expanduser(url)), dict(options or {}))

    def __str__(self) -> str:
        return without_secrets(self.url)

    def open(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The file system and the path in it. Made where it is used, so that workers find their own credentials."""
        protocol = self.url.rpartition("::")[2].partition("://")[0]
        try:
            return fsspec.core.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except ImportError as problem:
            remedy = (
                f"Install the extra: pip install 'dask-scalable[{_EXTRAS[protocol]}]'"
                if protocol in _EXTRAS
                else problem
            )
            raise InputError(f"Cannot open {self}: {protocol}:// needs another package. {remedy}") from None
        except ValueError as problem:
            raise InputError(f"Cannot open {self}: {problem}. Check the URL.") from None

    def name_of(self, path: str) -> str:
        """How to show a path of this location's file system."""
        system, _ = self.open()
        return path if is_local(system) else without_secrets(system.unstrip_protocol(path))


def is_local(system: fsspec.AbstractFileSystem) -> bool:
    return isinstance(system, LocalFileSystem)


@contextmanager
def storage_errors(action: str, name: object, remedy: str) -> Iterator[None]:
    """Each store's client has exceptions of its own, so any failure inside is told as one of this action."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as problem:
        cause = (problem.strerror if isinstance(problem, OSError) else None) or str(problem) or type(problem).__name__
        if isinstance(problem, FileNotFoundError):
            cause = "no such file, folder or bucket"
        raise InputError(f"Cannot {action} {name}: {cause.strip().rstrip('.')}. {remedy}") from None
