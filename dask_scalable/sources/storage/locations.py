"""Paths and URLs as fsspec file systems, with storage failures put in the user's words."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_scalable.errors import Failure, InputError, without_secrets

Place = str | os.PathLike[str]
Options = Mapping[str, Any] | None

REQUESTS_AT_A_TIME = 64
CHECK_ACCESS = "Check the path and, for a store, the credentials and endpoint."
_OPTIONS_BY_PROTOCOL = ContextVar[Mapping[str, Mapping[str, Any]]]("storage options")
_EXTRAS = {
    "s3": "s3",
    "s3a": "s3",
    "gs": "gcs",
    "gcs": "gcs",
    "abfs": "azure",
    "abfss": "azure",
    "az": "azure",
}


@dataclass(frozen=True)
class Location:
    url: str = field(repr=False)
    options: Mapping[str, Any] = field(repr=False)

    @staticmethod
    def of(place: Place, options: Options = None) -> "Location":
        url = os.fspath(place)
        if not url:
            raise InputError("A location is empty. Give a path or a URL.")
        url = url.removeprefix("file://")
        options = {
            **_OPTIONS_BY_PROTOCOL.get({}).get(url.partition("://")[0], {}),
            **(options or {}),
        }
        # Workers need not share the driver's working folder.
        return Location(url if "://" in url else os.path.abspath(os.path.expanduser(url)), options)

    def __str__(self) -> str:
        return without_secrets(self.url)

    def open(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The file system and the path in it. Made where it is used, so that workers find their own credentials."""
        protocol = self.url.rpartition("::")[2].partition("://")[0]
        options = {"use_listings_cache": False, **self.options}
        if protocol in ("s3", "s3a") and "::" not in self.url:
            # The client would keep to ten connections.
            configured = options.get("config_kwargs") or fsspec.config.conf.get("s3", {}).get(
                "config_kwargs", {}
            )
            options["config_kwargs"] = {"max_pool_connections": REQUESTS_AT_A_TIME, **configured}
        try:
            system, path = fsspec.core.url_to_fs(self.url, **options)
            # Some clients keep a slash at the end, which would be doubled before a file's name.
            return system, path if "://" in path else path.rstrip("/") or path
        except ImportError as problem:
            remedy = (
                f"Install the extra: pip install 'dask-scalable[{_EXTRAS[protocol]}]'"
                if protocol in _EXTRAS
                else problem
            )
            raise InputError(
                f"Cannot open {self}: {protocol}:// needs another package. {remedy}"
            ) from None
        except ValueError as problem:
            raise InputError(f"Cannot open {self}: {problem}. Check the URL.") from None


@contextmanager
def storage_defaults(by_protocol: Mapping[str, Mapping[str, Any]]) -> Iterator[None]:
    """Options for every location that is named inside."""
    token = _OPTIONS_BY_PROTOCOL.set(by_protocol)
    try:
        yield
    finally:
        _OPTIONS_BY_PROTOCOL.reset(token)


def fsspec_options(properties: Mapping[str, Any]) -> dict[str, Any]:
    """The S3 settings among those of pyiceberg or deltalake."""
    given = {
        re.sub(r"^(s3|client|aws)_", "", re.sub(r"[.-]", "_", name.lower())): own
        for name, own in properties.items()
    }
    names = {
        "access_key_id": "key",
        "secret_access_key": "secret",
        "session_token": "token",
        "profile_name": "profile",
    }
    names |= {"endpoint": "endpoint_url", "endpoint_url": "endpoint_url"}
    region = {"client_kwargs": {"region_name": given["region"]}} if "region" in given else {}
    return {ours: given[theirs] for theirs, ours in names.items() if theirs in given} | region


def is_web(system: fsspec.AbstractFileSystem) -> bool:
    """By name, since older versions of fsspec give it no protocol, and importing it needs aiohttp."""
    return type(system).__name__ == "HTTPFileSystem"


def is_local(system: fsspec.AbstractFileSystem) -> bool:
    return isinstance(system, LocalFileSystem)


@contextmanager
def storage_errors(action: str, name: object, remedy: str) -> Iterator[None]:
    """Each store's client has exceptions of its own, so any failure inside is told as one of this action."""
    try:
        yield
    except (InputError, Failure, MemoryError):
        raise
    except Exception as problem:
        raise InputError(
            f"Cannot {action} {name}: {cause_of(problem)}. {remedy}", file=name
        ) from None


def is_denial(problem: object) -> bool:
    """Each store's client has a way of its own to say so."""
    codes = {getattr(problem, name, None) for name in ("status", "status_code", "code")}
    is_told = isinstance(problem, OSError) and str(problem).lower().startswith("forbidden")
    return isinstance(problem, PermissionError) or is_told or not codes.isdisjoint((401, 403))


def cause_of(problem: Exception) -> str:
    if isinstance(problem, FileNotFoundError):
        return "no such file, folder or bucket"
    cause = (
        (problem.strerror if isinstance(problem, OSError) else None)
        or str(problem)
        or type(problem).__name__
    )
    return " ".join(cause.split()).rstrip(".")
