"""Keep a job to the files that it planned, and refuse one that changes under it.

A file in a store has a version from its listing, to which `ranges.py` ties every read. A file on
a disk is given a `DiskStamp` by `stamped`, and is compared with that after every read.
"""

import hashlib
import math
import os
import platform
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.data_file import DiskStamp, DiskState, ListedFile

# Only a checksum of all its bytes can show that a file with a new time has its old content. That
# takes a read of its own, so it is kept for tables up to this size.
_MAX_CHECKSUMMED_BYTES = 64 * 2**20
# Threads hide a network mount's delays. But each leaves a malloc arena behind, which later threads
# fill and keep, so they are started only for many files.
_FILES_PER_THREAD = 100
_MAX_THREADS = 16
_N_CACHED_VERDICTS = 256


class FileChanged(InputError):
    """A file is no longer the one that the job planned. That is no damage, and never skipped."""


def changed_error(file: ListedFile) -> FileChanged:
    """Return the error for a file that has been written since it was listed."""
    return FileChanged(
        f"{file.name} was changed or written again while the job ran, so old and new rows could "
        "mix. Run the job again once nothing writes to the file.",
        file=file.name,
    )


def stamped(files: Sequence[ListedFile]) -> list[ListedFile]:
    """Return the files, those on a disk with a stamp of how they are now."""
    local_bytes = sum(file.size for file in files if not file.is_remote)
    if not local_bytes:
        return list(files)
    stamp = partial(_with_stamp, has_checksum=local_bytes <= _MAX_CHECKSUMMED_BYTES)
    n_threads = min(math.ceil(len(files) / _FILES_PER_THREAD), _MAX_THREADS)
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(stamp, files))


def _with_stamp(file: ListedFile, *, has_checksum: bool) -> ListedFile:
    """Return the file with its stamp. One that is out of reach is left for its reader to report."""
    if file.is_remote:
        return file
    try:
        state = _state_of(file.path)
        content_mark = file.content_mark()
        checksum = _checksum_of(file.path) if has_checksum else None
    except (OSError, InputError):
        return file
    # The size of a lake table's file is from the log, and a difference from that is damage.
    if state.size != file.size and file.lake_entry is None:
        raise changed_error(file)
    return replace(file, stamp=DiskStamp(state, time.time_ns(), content_mark, checksum))


@contextmanager
def refusing_changes(files: Sequence[ListedFile]) -> Iterator[None]:
    """Refuse a file on a disk that has changed by the end of the block.

    This takes the place of any error in the block, since a changed file often looks damaged.
    """
    try:
        yield
    except Exception:
        refuse_changed(files)
        raise
    refuse_changed(files)


def refuse_changed(files: Sequence[ListedFile]) -> None:
    """Raise `FileChanged` for the first of the files that no longer fits its stamp."""
    for file in files:
        if file.stamp is not None and _has_changed(file, file.stamp):
            raise changed_error(file) from None


def _has_changed(file: ListedFile, stamp: DiskStamp) -> bool:
    """Tell whether the file may have other content now. Most often its times settle that."""
    try:
        state = _state_of(file.path)
        if state == stamp.state:
            return False
        return not _has_stamped_content(_FileAsSeen(file, stamp, state))
    except (OSError, InputError):
        # It is gone or denied, which whoever opens it next will report.
        return False


@dataclass(frozen=True)
class _FileAsSeen:
    """A file in a state other than that of its stamp, as the key of a cached verdict."""

    file: ListedFile = field(compare=False)
    stamp: DiskStamp
    state: DiskState


@lru_cache(_N_CACHED_VERDICTS)
def _has_stamped_content(seen: _FileAsSeen) -> bool:
    """Tell whether a file was only touched or linked, or is seen through another mount."""
    stamp = seen.stamp
    state = seen.state
    if state.size != stamp.state.size:
        return False
    if stamp.checksum is not None:
        return _checksum_of(seen.file.path) == stamp.checksum

    keeps_its_time = state.modified_ns == stamp.state.modified_ns
    # Another mount may round times, and another machine may have its own copy.
    is_at_rest_elsewhere = state.mount != stamp.state.mount and state.changed_ns < stamp.taken_ns
    if not (keeps_its_time or is_at_rest_elsewhere):
        return False
    return seen.file.content_mark() == stamp.content_mark


def _state_of(path: str) -> DiskState:
    status = os.stat(path)
    return DiskState(
        size=status.st_size,
        modified_ns=status.st_mtime_ns,
        changed_ns=status.st_ctime_ns,
        inode=status.st_ino,
        mount=f"{platform.node()}:{status.st_dev}",
    )


def _checksum_of(path: str) -> bytes:
    # Not a CRC, which can be the same for all files that end in their own.
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()
