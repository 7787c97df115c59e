"""Ask a store once for ranges of bytes, and accept only those of the version that was listed.

S3 and web servers name the version in each reply. Other stores are asked for it after the read.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from typing import Any, NamedTuple

import fsspec
from fsspec.asyn import sync

from dask_scalable.sources.storage.changes import changed_error
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.listing import facts_from
from dask_scalable.sources.storage.locations import REQUESTS_AT_A_TIME, is_local, is_web
from dask_scalable.sources.storage.web import request_range, size_in, version_in

Reply = bytes | Exception

# The listed version is gone, or the file no longer reaches as far as it did.
_SIGNS_OF_CHANGE = (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
_BROKEN_REPLY_PAUSES = (0.1, 0.2, 0.3, 0.5)


class ByteSpan(NamedTuple):
    """The bytes of a file from `start` up to, but not including, `stop`."""

    file: ListedFile
    start: int
    stop: int

    @property
    def size(self) -> int:
        """The number of bytes."""
        return self.stop - self.start


def request_spans(system: fsspec.AbstractFileSystem, spans: Sequence[ByteSpan]) -> list[Reply]:
    """Return the reply for each span, which is a `FileChanged` if its file has another version."""
    # The files of a lake table have no version, since a table never writes one twice.
    if is_local(system) or any(span.file.lake_entry is not None for span in spans):
        return _cat_spans(system, spans)
    if is_web(system):
        return sync(system.loop, _gather, partial(_get_from_web, system), spans)
    # By name, since s3fs need not be installed.
    if type(system).__name__ == "S3FileSystem":
        return sync(system.loop, _gather, partial(_get_from_s3, system), spans)
    return _cat_and_confirm(system, spans)


async def _gather(get: Callable[[ByteSpan], Awaitable[bytes]], spans: Sequence[ByteSpan]) -> Any:
    """Get the spans side by side, and return each one's content or exception."""
    connections = asyncio.Semaphore(REQUESTS_AT_A_TIME)

    async def get_in_turn(span: ByteSpan) -> bytes:
        async with connections:
            return await get(span)

    return await asyncio.gather(*map(get_in_turn, spans), return_exceptions=True)


async def _get_from_s3(system: Any, span: ByteSpan) -> bytes:
    """Read a span from S3. s3fs repeats a request that fails, but not one whose reply breaks."""
    pauses = list(_BROKEN_REPLY_PAUSES)
    while True:
        body = await _open_s3_body(system, span)
        try:
            return await body.read()
        except Exception:
            if not pauses:
                raise
        finally:
            body.close()
        await asyncio.sleep(pauses.pop(0))


async def _open_s3_body(system: Any, span: ByteSpan) -> Any:
    """Request a span on condition of the listed ETag, which s3fs's own range reads cannot do."""
    file = span.file
    bucket, key, version_id = system.split_path(file.path)
    request = {"Bucket": bucket, "Key": key, "Range": f"bytes={span.start}-{span.stop - 1}"}
    if version_id:
        request["VersionId"] = version_id
    if file.etag:
        request["IfMatch"] = f'"{file.etag}"'
    try:
        reply = await system._call_s3("get_object", system.req_kw, **request)
    except OSError as problem:
        # s3fs raises an error of its own, from that of botocore.
        response = getattr(problem.__cause__, "response", {})
        if response.get("ResponseMetadata", {}).get("HTTPStatusCode") in _SIGNS_OF_CHANGE:
            raise changed_error(file) from None
        raise
    # Some stores that speak S3 ignore the condition.
    if _differ(file.etag, reply.get("ETag", "").strip('"')):
        reply["Body"].close()
        raise changed_error(file)
    return reply["Body"]


async def _get_from_web(system: Any, span: ByteSpan) -> bytes:
    """Read a span from a web server. Many ignore conditions, so the reply's headers are checked."""
    file = span.file
    async with await request_range(system, file.path, span.start, span.stop) as reply:
        if reply.status in _SIGNS_OF_CHANGE:
            raise changed_error(file)
        if reply.status == HTTPStatus.NOT_FOUND:
            raise FileNotFoundError(file.name)
        reply.raise_for_status()
        has_other_size = size_in(reply) not in (None, file.size)
        if has_other_size or _differ(file.version, version_in(reply)):
            raise changed_error(file)
        return await reply.read()


def _cat_spans(system: fsspec.AbstractFileSystem, spans: Sequence[ByteSpan]) -> list[Reply]:
    """Ask for the spans without a condition, side by side if the client can."""
    paths = [span.file.path for span in spans]
    starts = [span.start for span in spans]
    stops = [span.stop for span in spans]
    options = {"batch_size": REQUESTS_AT_A_TIME} if system.async_impl else {}
    return system.cat_ranges(paths, starts, stops, on_error="return", **options)


def _cat_and_confirm(system: fsspec.AbstractFileSystem, spans: Sequence[ByteSpan]) -> list[Reply]:
    """Read the spans, and then ask once for each file whether it is still the listed one."""
    replies = _cat_spans(system, spans)
    files = {span.file.path: span.file for span in spans}
    n_threads = REQUESTS_AT_A_TIME if system.async_impl else 1
    with ThreadPoolExecutor(n_threads) as pool:
        objections = pool.map(partial(_objection_to, system), files.values())
        objection_by_path = dict(zip(files, objections, strict=True))
    return [
        objection_by_path[span.file.path] or reply
        for span, reply in zip(spans, replies, strict=True)
    ]


def _objection_to(system: fsspec.AbstractFileSystem, file: ListedFile) -> Exception | None:
    """Return why the store does not confirm the file's listed version, or None if it does."""
    try:
        facts = facts_from(system.info(file.path))
    except Exception as problem:  # each store's client has exceptions of its own
        return problem
    if facts.size != file.size or _differ(file.version, facts.version):
        return changed_error(file)
    return None


def _differ(listed_version: str, present_version: str) -> bool:
    """Tell whether two versions are both known, and are not the same."""
    return bool(listed_version and present_version) and listed_version != present_version
