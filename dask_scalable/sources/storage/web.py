"""Ask a web server about a file. Unlike an object store, it may give no length or byte ranges."""

from http import HTTPStatus
from typing import Any, NamedTuple

import fsspec
from fsspec.asyn import sync

from dask_scalable.errors import InputError, without_secrets
from dask_scalable.sources.storage.data_file import FileFacts

# Without ranges, every read fetches the whole file.
_MAX_BYTES_WITHOUT_RANGES = 16 * 2**20


class _WebProbe(NamedTuple):
    """What a server's reply shows of a file."""

    size: int | None  # None if the server does not tell
    has_ranges: bool
    etag: str
    version: str


def web_file_facts(system: fsspec.AbstractFileSystem, url: str) -> FileFacts:
    """Return the size and ETag of the file at a URL, and refuse one that is unfit for reading."""
    probe = sync(system.loop, _probe, system, url)
    if probe.size is None:
        shortcoming = "does not tell the length of"
    elif probe.size > _MAX_BYTES_WITHOUT_RANGES and not probe.has_ranges:
        shortcoming = "serves no byte ranges of"
    else:
        return FileFacts(probe.size, probe.etag, probe.version)
    raise InputError(
        f"The server {shortcoming} {without_secrets(url)}, so it cannot be read in parts. "
        "Download it first.",
        file=url,
    )


async def _probe(system: Any, url: str) -> _WebProbe:
    """Ask for the file's first byte, and read only the headers of the reply.

    The request is a GET, since a signed URL allows no other method.
    """
    async with await request_range(system, url, start=0, stop=1) as reply:
        if reply.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            # The file has no first byte.
            return _WebProbe(size=0, has_ranges=True, etag="", version="")
        reply.raise_for_status()
        has_ranges = reply.status == HTTPStatus.PARTIAL_CONTENT
        etag = reply.headers.get("ETag", "")
        return _WebProbe(size_in(reply), has_ranges, etag, version_in(reply))


async def request_range(system: Any, url: str, start: int, stop: int) -> Any:
    """Ask for the bytes from `start` up to `stop`, and return the reply with its body unread."""
    headers = {
        **system.kwargs.get("headers", {}),
        "Range": f"bytes={start}-{stop - 1}",
        "Accept-Encoding": "identity",
    }
    request_options = system.kwargs | {"headers": headers}
    session = await system.set_session()
    return await session.get(system.encode_url(url), **request_options)


def size_in(reply: Any) -> int | None:
    """Return the size of the whole file, if a reply tells it."""
    if reply.headers.get("Content-Encoding", "identity") != "identity":
        return None
    if reply.status != HTTPStatus.PARTIAL_CONTENT:
        return reply.content_length
    # The header reads "bytes 0-0/LENGTH".
    _, _, length = reply.headers.get("Content-Range", "").rpartition("/")
    return int(length) if length.isdigit() else None


def version_in(reply: Any) -> str:
    """Return the file's ETag in a reply, or else the time of its last change, or else ""."""
    if etag := reply.headers.get("ETag"):
        # A cache on the way may mark it as weak.
        return etag.removeprefix("W/")
    modified = reply.headers.get("Last-Modified", "")
    # A server that makes the content for each request gives the present time.
    return "" if modified == reply.headers.get("Date") else modified
