"""A file on a web server, which may lack what an object store has."""

from typing import Any

import fsspec
from fsspec.asyn import sync

from dask_scalable.errors import InputError, without_secrets

# Without ranges, every read fetches the whole file.
_MOST_BYTES_WITHOUT_RANGES = 16 * 2**20


def web_files(system: fsspec.AbstractFileSystem, url: str) -> dict[str, Any]:
    """The one file at `url`, with its facts."""
    size, has_ranges, etag = sync(system.loop, _probe, system, url)
    if size is None or (size > _MOST_BYTES_WITHOUT_RANGES and not has_ranges):
        lack = "does not tell the length of" if size is None else "serves no byte ranges of"
        raise InputError(
            f"The server {lack} {without_secrets(url)}, so it cannot be read in parts. Download it first.",
            file=url,
        )
    return {url: {"size": size, "etag": etag}}


async def _probe(system: Any, url: str) -> tuple[int | None, bool, str]:
    """By GET, since a signed URL allows no other method. The body is not read."""
    headers = {
        **system.kwargs.get("headers", {}),
        "Range": "bytes=0-0",
        "Accept-Encoding": "identity",
    }
    session = await system.set_session()
    async with session.get(system.encode_url(url), **system.kwargs | {"headers": headers}) as reply:
        if reply.status == 416:
            return 0, True, ""
        reply.raise_for_status()
        has_ranges = reply.status == 206
        length = (
            reply.headers.get("Content-Range", "").rpartition("/")[2]
            if has_ranges
            else str(reply.content_length)
        )
        is_known = (
            length.isdigit() and reply.headers.get("Content-Encoding", "identity") == "identity"
        )
        return int(length) if is_known else None, has_ranges, reply.headers.get("ETag", "")
