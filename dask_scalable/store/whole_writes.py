"""Writing a file whole or not at all, in any store: always, or only on a condition.

A store's reply to a conditional write proves little. The write may have succeeded though the reply
was lost, and the client's next attempt then fails on the very file that it has made. Or the write
met another, and neither succeeded. So after any such failure, the file itself is asked.
"""

import hashlib
import os
import time
import uuid
from collections.abc import Collection
from http import HTTPStatus
from typing import Any, NamedTuple

from dask_scalable.sources.storage.locations import is_denial, is_local
from dask_scalable.sources.storage.outages import http_status, outage_behind
from dask_scalable.store.local_writes import turn_to_replace, written_aside

# The seconds to wait before each new attempt at a write that has met another.
CONFLICT_PAUSES = (0.1, 0.5, 2.0, 8.0)


class _PresentFile(NamedTuple):
    """What a store holds at a path."""

    info: dict[str, Any]  # as fsspec gives it, with the store's name for this version
    digest: str


def digest_of(content: bytes) -> str:
    """Return a text that tells this content from any other."""
    return hashlib.sha256(content).hexdigest()


def write_always(filesystem: Any, path: str, content: bytes) -> None:
    """Write a file, whatever is there."""
    if is_local(filesystem):
        path = os.path.realpath(path)
        with written_aside(path, content) as temporary_path, turn_to_replace(path):
            os.replace(temporary_path, path)
    elif filesystem.async_impl or "memory" in filesystem.protocol:
        # An object store publishes a key whole or not at all, and has no atomic rename.
        filesystem.pipe_file(path, content)
    else:
        temporary_path = f"{path}.{uuid.uuid4().hex}.tmp"
        filesystem.pipe_file(temporary_path, content)
        filesystem.mv(temporary_path, path)


def write_if_absent(filesystem: Any, path: str, content: bytes) -> bool:
    """Write a file unless it exists, and tell whether it was written."""
    if is_local(filesystem):
        return _create_on_disk(os.path.realpath(path), content)
    if _info_of(filesystem, path) is not None:
        return False
    return _write_to_store(filesystem, path, content, replaceable=())


def write_if_unchanged(
    filesystem: Any, path: str, content: bytes, replaceable: Collection[str]
) -> bool:
    """Write a file if it is gone or has a `replaceable` digest. Tell whether it holds `content`."""
    if not is_local(filesystem):
        return _write_to_store(filesystem, path, content, replaceable)
    path = os.path.realpath(path)
    with written_aside(path, content) as temporary_path, turn_to_replace(path):
        present = _present_file(filesystem, path)
        if present is None:
            return _create_on_disk(path, content)
        if present.digest not in replaceable:
            return present.digest == digest_of(content)
        os.replace(temporary_path, path)
    return True


def _create_on_disk(path: str, content: bytes) -> bool:
    """Do what `write_if_absent` does, on a local disk."""
    with written_aside(path, content) as temporary_path:
        try:
            # Unlike a rename, a link fails if its target exists.
            os.link(temporary_path, path)
        except OSError as problem:
            if isinstance(problem, FileExistsError) or os.path.exists(path):
                return False
            if outage_behind(problem) is not None:
                raise
            # The disk has no hard links. The loser of a race finds out later.
            os.replace(temporary_path, path)
    return True


def _write_to_store(
    filesystem: Any, path: str, content: bytes, replaceable: Collection[str]
) -> bool:
    """Do what `write_if_unchanged` does, with the store's own conditions."""
    present = _present_file(filesystem, path) if replaceable else None
    pauses = list(CONFLICT_PAUSES)
    while _may_replace(present, replaceable):
        try:
            _put_in_place_of(present, filesystem, path, content)
            return True
        except Exception as problem:
            is_conflict = _is_conflict(problem, was_present=present is not None)
            present = _present_file(filesystem, path)
            if not _may_replace(present, replaceable):
                break
            if is_conflict:
                _pause_after_conflict(pauses)
                continue
            if not _may_be_unknown_condition(problem):
                raise
            # The look just now is all the check that such a store allows.
            write_always(filesystem, path, content)
            return True
    return present is not None and present.digest == digest_of(content)


def _may_replace(present: _PresentFile | None, replaceable: Collection[str]) -> bool:
    return present is None or present.digest in replaceable


def _pause_after_conflict(pauses: list[float]) -> None:
    """Use up the next of the pauses, or give up if there is none."""
    if not pauses:
        raise TimeoutError("the store keeps reporting a conflict with another write") from None
    time.sleep(pauses.pop(0))


def _info_of(filesystem: Any, path: str) -> dict[str, Any] | None:
    try:
        return filesystem.info(path)
    except FileNotFoundError:
        return None


def _present_file(filesystem: Any, path: str) -> _PresentFile | None:
    """Return what is at the path, if anything.

    The version is asked for first. If the file changes before its content is read, a write on
    condition of that version fails, as it should.
    """
    try:
        info = filesystem.info(path)
        content = filesystem.cat_file(path) if info["size"] else b""
    except FileNotFoundError:
        return None
    return _PresentFile(info, digest_of(content))


def _put_in_place_of(
    present: _PresentFile | None, filesystem: Any, path: str, content: bytes
) -> None:
    """Write on condition that the store still has this version of the file, or still has none."""
    if present is None:
        filesystem.pipe_file(path, content, mode="create")
    elif "s3" in filesystem.protocol:
        # In one request, since s3fs would drop the condition from an upload in parts.
        etag = present.info["ETag"].strip('"')
        filesystem.pipe_file(path, content, IfMatch=etag, chunksize=len(content) + 1)
    elif "abfs" in filesystem.protocol:
        from azure.core import MatchConditions

        condition = MatchConditions.IfNotModified
        filesystem.pipe_file(path, content, etag=present.info["etag"], match_condition=condition)
    elif "gcs" in filesystem.protocol:
        filesystem.pipe_file(path, content, if_generation_match=present.info["generation"])
    else:
        write_always(filesystem, path, content)


def _is_conflict(problem: Exception, *, was_present: bool) -> bool:
    """Tell whether a write failed on its condition, or because it met another write."""
    if isinstance(problem, FileNotFoundError):
        return was_present
    if isinstance(problem, FileExistsError):
        return True
    return http_status(problem) in (HTTPStatus.CONFLICT, HTTPStatus.PRECONDITION_FAILED)


def _may_be_unknown_condition(problem: Exception) -> bool:
    """Tell whether a write may have failed only because the store or its client lacks conditions.

    Each says that in its own way, so this rules out the other reasons.
    """
    if isinstance(problem, FileNotFoundError | MemoryError) or is_denial(problem):
        return False
    return outage_behind(problem) is None
