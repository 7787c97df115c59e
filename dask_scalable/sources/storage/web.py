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


def web_file_facts(system: fsspec.AbstractFileSystem, url: str) -> FileFacts:
    """Return the size and ETag of the file at a URL, and refuse one that is unfit for reading."""
    probe = sync(system.loop, _probe, system, url)
    if probe.size is None:
        shortcoming = "does not tell the length of"
    elif probe.size > _MAX_BYTES_WITHOUT_RANGES and not probe.has_ranges:
        shortcoming = "serves no byte ranges of"
    else:
        return FileFacts(probe.size, probe.etag)
    raise InputError(
        f"The server {shortcoming} {without_secrets(url)}, so it cannot be read in parts. "
        "Download it first.",
        file=url,
    )


async def _probe(system: Any, url: str) -> _WebProbe:
    """Ask for the file's first byte, and read only the headers of the reply.

    The request is a GET, since a signed URL allows no other method.
    """
    headers = {
        **system.kwargs.get("headers", {}),
        "Range": "bytes=0-0",
        "Accept-Encoding": "identity",
    }
    request_options = system.kwargs | {"headers": headers}
    session = await system.set_session()
    async with session.get(system.encode_url(url), **request_options) as reply:
        if reply.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            # The file has no first byte.
            return _WebProbe(size=0, has_ranges=True, etag="")
        reply.raise_for_status()

        has_ranges = reply.status == HTTPStatus.PARTIAL_CONTENT
        if has_ranges:
            # The header reads "bytes 0-0/LENGTH".
            _, _, length = reply.headers.get("Content-Range", "").rpartition("/")
        else:
            length = str(reply.content_length)
        is_compressed = reply.headers.get("Content-Encoding", "identity") != "identity"
        size = int(length) if length.isdigit() and not is_compressed else None
        return _WebProbe(size, has_ranges, etag=reply.headers.get("ETag", ""))
