"""Fetch bytes from a store: many ranges at a time, whole or not at all, and again if it fails.

Failures are told apart, since only a damaged file may be skipped: `Unreadable` is damage,
`Unavailable` is a file that is gone or denied, `FileChanged` is one that was written since it was
listed, and a plain `Failure` is a store that stays down.
"""

import errno
import io
import time
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import fsspec

from dask_scalable.errors import Failure, InputError, Unavailable
from dask_scalable.sources.storage.changes import FileChanged
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    cause_of,
    is_denial,
    is_local,
)
from dask_scalable.sources.storage.ranges import ByteSpan, request_spans
from dask_scalable.sources.table import PieceKey, Unreadable

# The seconds to wait before each new attempt, after the client's own quick retries.
RETRY_PAUSES = (0.5, 2.0, 8.0)
DAMAGE_REMEDY = "The file is damaged: copy or write it again, or give <<unreadable=skip>>."


def fetch(spans: Sequence[ByteSpan]) -> list[bytes]:
    """Return the content of each span, trying again for those that fail.

    The files must be of one location.
    """
    contents: dict[int, bytes] = {}
    pending = list(range(len(spans)))
    pauses = list(RETRY_PAUSES)
    while pending:
        system = spans[0].file.location.open().system
        replies = request_spans(system, [spans[position] for position in pending])
        for position, reply in zip(pending, replies, strict=True):
            span = spans[position]
            content = _content_in(reply, span)
            if content is None:
                _raise_unless_worth_retrying(system, span.file, reply, is_last_attempt=not pauses)
            else:
                contents[position] = content
        pending = [position for position in pending if position not in contents]
        if pending:
            time.sleep(pauses.pop(0))
    return [contents[position] for position in range(len(spans))]


def _content_in(reply: bytes | Exception, span: ByteSpan) -> bytes | None:
    """Return the span's content, or None if the reply is an error or has the wrong length."""
    if not isinstance(reply, bytes):
        return None
    if len(reply) == span.size:
        return reply
    if len(reply) == span.file.size:
        # A web server may ignore the range.
        return reply[span.start : span.stop]
    return None


def _raise_unless_worth_retrying(
    system: fsspec.AbstractFileSystem,
    file: ListedFile,
    reply: bytes | Exception,
    *,
    is_last_attempt: bool,
) -> None:
    """Raise the error for a failed reply, if waiting would not help or the attempts are used up."""
    if isinstance(reply, FileChanged):
        raise reply
    is_lasting = isinstance(reply, FileNotFoundError) or is_denial(reply) or is_local(system)
    if is_lasting:
        problem = reply if isinstance(reply, Exception) else OSError("it has become shorter")
        raise _unavailable(file.name, problem, file.location.secrets)
    if is_last_attempt:
        cause = "the reply was cut short"
        if isinstance(reply, Exception):
            cause = cause_of(reply, file.location.secrets)
        raise Failure(
            f"The store keeps failing on {file.name}: {cause}. Try again when it is well.",
            file=file.name,
        )


def _unavailable(name: str, problem: Exception, secrets: Sequence[str] = ()) -> Unavailable:
    """Return the error for a file that is out of reach, though it may be intact."""
    remedy = CHECK_ACCESS
    if is_denial(problem):
        remedy = "Renew the credentials, on the workers too, or grant access."
    return Unavailable(f"Cannot read {name}: {cause_of(problem, secrets)}. {remedy}", file=name)


@contextmanager
def damage_errors(name: str, key: PieceKey | None = None) -> Iterator[None]:
    """Report a failure inside the block as damage to the file, unless it is ours or the disk's."""
    try:
        yield
    except (InputError, Failure, MemoryError):
        raise
    except Exception as problem:
        # The operating system's errors have a number, and a parser's have none. EINVAL comes of a
        # wrong offset, which is damage too.
        if isinstance(problem, OSError) and problem.errno not in (None, errno.EINVAL):
            raise _unavailable(name, problem) from None
        message = f"Cannot read {name}: {cause_of(problem)}. {DAMAGE_REMEDY}"
        raise Unreadable(message, key, file=name) from None


class RemoteFile(io.RawIOBase):
    """A file in a store, as a seekable stream.

    `prefetched` has stretches of its content, by their offsets. Any other read is a request.
    """

    _store_failure: Failure | FileChanged | None = None

    def __init__(self, file: ListedFile, prefetched: dict[int, bytes] | None = None) -> None:
        self._file = file
        self._prefetched = prefetched or {}
        self._prefetched_offsets = sorted(self._prefetched)
        self._position = 0

    def readable(self) -> bool:
        """Return True, as the stream can be read."""
        return True

    def seekable(self) -> bool:
        """Return True, as reads can start anywhere."""
        return True

    def tell(self) -> int:
        """Return the offset of the next read."""
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to an offset from the start, the present position or the end, without a request."""
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._file.size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1) -> Any:
        """Return the next `size` bytes, or all the rest. Prefetched bytes come as a view."""
        start = self._position
        n_bytes = max(self._file.size - start, 0)
        if size >= 0:
            n_bytes = min(size, n_bytes)
        stop = start + n_bytes
        self._position = stop

        view = self._prefetched_view(start, stop)
        if view is not None:
            return view
        if n_bytes == 0:
            return b""
        try:
            (content,) = fetch([ByteSpan(self._file, start, stop)])
        except (Failure, FileChanged) as problem:
            self._store_failure = problem
            raise
        return content

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer as far as the file goes, and return the number of bytes."""
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def _prefetched_view(self, start: int, stop: int) -> memoryview | None:
        """Return these bytes without a copy, if one prefetched stretch has them all."""
        n_stretches_before = bisect_right(self._prefetched_offsets, start)
        if n_stretches_before == 0:
            return None
        offset = self._prefetched_offsets[n_stretches_before - 1]
        stretch = self._prefetched[offset]
        if stop > offset + len(stretch):
            return None
        return memoryview(stretch)[start - offset : stop - offset]

    def __exit__(self, *_: Any) -> None:
        """Raise the store's failure again, since a parser may have wrapped it in its own error."""
        self.close()
        if self._store_failure is not None:
            raise self._store_failure
