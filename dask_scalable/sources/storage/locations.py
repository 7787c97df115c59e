"""Paths and URLs as fsspec file systems, with storage failures put in the user's words."""

import errno
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, NamedTuple

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_scalable.errors import Failure, InputError, Unavailable, without_secrets
from dask_scalable.secret_search import secrets_given
from dask_scalable.sources.storage.outages import outage_behind

# A path or URL, and the options for fsspec, as a user gives them.
Place = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

REQUESTS_AT_A_TIME = 64
CHECK_ACCESS = "Check the path and, for a store, the credentials and endpoint."
_OUTAGE_REMEDY = "Try again when the disk or store has room and can be reached."
_FILE_SIZE_REMEDY = "Raise the limit on file size (ulimit -f), or write to another disk."

_OPTIONS_BY_PROTOCOL = ContextVar[Mapping[str, Mapping[str, Any]]]("storage options")
# Our extra that installs the client for each protocol.
_EXTRAS = {
    "s3": "s3",
    "s3a": "s3",
    "gs": "gcs",
    "gcs": "gcs",
    "abfs": "azure",
    "abfss": "azure",
    "az": "azure",
}
# fsspec's names for the S3 settings of pyiceberg and deltalake, once those have lost their prefix.
_FSSPEC_S3_NAMES = {
    "access_key_id": "key",
    "secret_access_key": "secret",
    "session_token": "token",
    "profile_name": "profile",
    "endpoint": "endpoint_url",
    "endpoint_url": "endpoint_url",
}


class OpenedLocation(NamedTuple):
    """A file system, and a path in it."""

    system: fsspec.AbstractFileSystem
    path: str


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, with its options. It prints without secrets."""

    url: str = field(repr=False)
    options: Mapping[str, Any] = field(repr=False)

    @staticmethod
    def of(place: Place, options: StorageOptions = None) -> "Location":
        """Return the location of a place, with `options` on top of any `storage_defaults`."""
        url = os.fspath(place)
        if not url:
            raise InputError("A location is empty. Give a path or a URL.")
        url = url.removeprefix("file://")
        protocol, _, _ = url.partition("://")
        default_options = _OPTIONS_BY_PROTOCOL.get({}).get(protocol, {})
        if "://" not in url:
            # Workers need not share the driver's working folder.
            url = os.path.abspath(os.path.expanduser(url))
        return Location(url, {**default_options, **(options or {})})

    def __str__(self) -> str:
        return without_secrets(self.url)

    @property
    def secrets(self) -> list[str]:
        """The passwords and keys in the URL and the options, which a client's error may repeat."""
        return secrets_given(self.url, self.options)

    def open(self) -> OpenedLocation:
        """Return the file system and the path in it.

        Call this where the files are used, so that workers find their own credentials.
        """
        # In a chain such as "simplecache::s3://bucket", the store comes last.
        _, _, store_url = self.url.rpartition("::")
        protocol, _, _ = store_url.partition("://")
        options = {"use_listings_cache": False, **self.options}
        if protocol in ("s3", "s3a") and "::" not in self.url:
            options["config_kwargs"] = _s3_client_config(options)
        try:
            system, path = fsspec.core.url_to_fs(self.url, **options)
        except ImportError as problem:
            remedy = str(problem)
            if protocol in _EXTRAS:
                remedy = f"Install the extra: pip install 'dask-scalable[{_EXTRAS[protocol]}]'"
            raise InputError(
                f"Cannot open {self}: {protocol}:// needs another package. {remedy}"
            ) from None
        except ValueError as problem:
            cause = cause_of(problem, self.secrets)
            raise InputError(f"Cannot open {self}: {cause}. Check the URL.") from None
        # Some clients keep a slash at the end, which would be doubled before a file's name.
        if "://" not in path and path.strip("/"):
            path = path.rstrip("/")
        return OpenedLocation(system, path)


def _s3_client_config(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's configuration of the S3 client, with more than its ten connections."""
    user_config = options.get("config_kwargs")
    if not user_config:
        user_config = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return {"max_pool_connections": REQUESTS_AT_A_TIME, **user_config}


@contextmanager
def storage_defaults(by_protocol: Mapping[str, Mapping[str, Any]]) -> Iterator[None]:
    """Set default options for every location that is made inside the block."""
    token = _OPTIONS_BY_PROTOCOL.set(by_protocol)
    try:
        yield
    finally:
        _OPTIONS_BY_PROTOCOL.reset(token)


def fsspec_options(properties: Mapping[str, Any]) -> dict[str, Any]:
    """Return the S3 settings among those of pyiceberg or deltalake, as fsspec spells them."""
    settings = {}
    for name, value in properties.items():
        # Both "s3.access-key-id" and "AWS_ACCESS_KEY_ID" become "access_key_id".
        snake_case_name = re.sub(r"[.-]", "_", name.lower())
        settings[re.sub(r"^(s3|client|aws)_", "", snake_case_name)] = value

    options = {}
    for name, fsspec_name in _FSSPEC_S3_NAMES.items():
        if name in settings:
            options[fsspec_name] = settings[name]
    if "region" in settings:
        options["client_kwargs"] = {"region_name": settings["region"]}
    return options


def is_web(system: fsspec.AbstractFileSystem) -> bool:
    """Return whether the files are on a web server.

    This goes by name: older versions of fsspec give the class no protocol, and it needs aiohttp.
    """
    return type(system).__name__ == "HTTPFileSystem"


def is_local(system: fsspec.AbstractFileSystem) -> bool:
    """Return whether the files are opened through the operating system."""
    return isinstance(system, LocalFileSystem)


def last_part(path: str) -> str:
    """Return what follows the last slash of a path or URL."""
    _, _, name = path.rpartition("/")
    return name


def path_prefixes(path: str) -> list[str]:
    """Return the path up to each slash, and whole: "a/b/c" gives "a", "a/b" and "a/b/c"."""
    return [path[: end.start()] for end in re.finditer("/|$", path)]


def without_query(path: str) -> str:
    """Return a URL without its query. In any other path, a question mark is part of a name."""
    if "://" not in path:
        return path
    url, _, _ = path.partition("?")
    return url


@contextmanager
def storage_errors(action: str, name: object, remedy: str) -> Iterator[None]:
    """Report any failure inside the block as "Cannot `action` `name`", with cause and remedy.

    It has to catch everything, since each store's client has exceptions of its own. A full or
    failing disk or store gives `Unavailable`. All else is bad input, which `remedy` is for.
    """
    try:
        yield
    except (InputError, Failure, MemoryError):
        raise
    except Exception as problem:
        secrets = name.secrets if isinstance(name, Location) else []
        outage = outage_behind(problem)
        if outage is not None:
            cause = cause_of(outage, secrets)
            raise Unavailable(
                f"Cannot {action} {name}: {cause}. {_remedy_for(outage)}", file=name
            ) from None
        raise InputError(
            f"Cannot {action} {name}: {cause_of(problem, secrets)}. {remedy}", file=name
        ) from None


def _remedy_for(outage: Exception) -> str:
    """Return what to do about an outage. Waiting lifts no limit on file size."""
    if isinstance(outage, OSError) and outage.errno == errno.EFBIG:
        return _FILE_SIZE_REMEDY
    return _OUTAGE_REMEDY


def is_denial(problem: object) -> bool:
    """Return whether a store refused access, which each store's client says in its own way."""
    if isinstance(problem, PermissionError):
        return True
    if isinstance(problem, OSError) and str(problem).lower().startswith("forbidden"):
        return True
    codes = {getattr(problem, name, None) for name in ("status", "status_code", "code")}
    return HTTPStatus.UNAUTHORIZED in codes or HTTPStatus.FORBIDDEN in codes


def cause_of(problem: Exception, secrets: Sequence[str] = ()) -> str:
    """Return an exception's message on one line and without a full stop, to go in a sentence."""
    if isinstance(problem, FileNotFoundError):
        return "no such file, folder or bucket"
    if isinstance(problem, OSError) and problem.strerror:
        cause = problem.strerror
    else:
        cause = str(problem) or type(problem).__name__
    return " ".join(without_secrets(cause, secrets).split()).rstrip(".")
