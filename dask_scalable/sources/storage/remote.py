"""Bytes from a store: many ranges at a time, whole or not at all, and tried again when the store fails."""

import errno
import io
import time
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dask_scalable.errors import Failure, InputError, Unavailable
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    REQUESTS_AT_A_TIME,
    cause_of,
    is_denial,
    is_local,
)
from dask_scalable.sources.table import Key, Unreadable

Span = tuple[File, int, int]

# After the client's own quick retries.
PAUSES = (0.5, 2.0, 8.0)
DAMAGED = "The file is damaged, or changed while it was read: copy or write it again, or give <<unreadable=skip>>."


def fetch(spans: Sequence[Span]) -> list[bytes]:
    """The content of each span. The files are of one location."""
    found: list[Any] = [None] * len(spans)
    for pause in (*PAUSES, None):
        wanted = [position for position, content in enumerate(found) if content is None]
        if not wanted:
            break
        system, _ = spans[0][0].location.open()
        files, starts, stops = zip(*(spans[position] for position in wanted), strict=True)
        options = {"batch_size": REQUESTS_AT_A_TIME} if system.async_impl else {}
        answers = system.cat_ranges(
            [f.path for f in files], list(starts), list(stops), on_error="return", **options
        )
        for position, file, start, stop, answer in zip(
            wanted, files, starts, stops, answers, strict=True
        ):
            # A web server may ignore the range.
            if isinstance(answer, bytes) and len(answer) in (stop - start, file.size):
                found[position] = answer if len(answer) == stop - start else answer[start:stop]
            elif isinstance(answer, FileNotFoundError) or is_denial(answer) or is_local(system):
                raise _unavailable(
                    file.name,
                    answer if isinstance(answer, Exception) else OSError("it has become shorter"),
                )
            elif pause is None:
                cause = answer if isinstance(answer, Exception) else "the reply was cut short"
                raise Failure(
                    f"The store keeps failing on {file.name}: {cause}. Try again when it is well.",
                    file=file.name,
                )
        if pause and None in found:
            time.sleep(pause)
    return found


def _unavailable(name: str, problem: Exception) -> Unavailable:
    remedy = (
        "Renew the credentials, on the workers too, or grant access."
        if is_denial(problem)
        else CHECK_ACCESS
    )
    return Unavailable(f"Cannot read {name}: {cause_of(problem)}. {remedy}", file=name)


@contextmanager
def damage_errors(name: str, key: Key | None = None) -> Iterator[None]:
    """What fails inside, and has no message of ours, is damage to the file."""
    try:
        yield
    except (InputError, Failure, MemoryError):
        raise
    except Exception as problem:
        # The operating system's errors have a number, and a parser's have none. A wrong offset is invalid.
        if isinstance(problem, OSError) and problem.errno not in (None, errno.EINVAL):
            raise _unavailable(name, problem) from None
        raise Unreadable(f"Cannot read {name}: {cause_of(problem)}. {DAMAGED}", key, name) from None


class RemoteFile(io.RawIOBase):
    """Serves reads from the stretches that it `holds`, by their starts, and fetches any others."""

    _failure: Failure | None = None

    def __init__(self, file: File, holds: dict[int, bytes] | None = None) -> None:
        self._file, self._holds, self._starts, self._at = file, holds or {}, sorted(holds or ()), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def read(self, size: int = -1) -> Any:
        start = self._at
        stop = self._at = max(
            self._file.size if size < 0 else min(start + size, self._file.size), start
        )
        if place := bisect_right(self._starts, start):
            first = self._starts[place - 1]
            held = self._holds[first]
            if stop - first <= len(held):
                return memoryview(held)[start - first : stop - first]
        try:
            return fetch([(self._file, start, stop)])[0] if start < stop else b""
        except Failure as problem:
            self._failure = problem
            raise

    def __exit__(self, *_: Any) -> None:
        """A parser may have wrapped the store's failure in an error of its own."""
        self.close()
        if self._failure is not None:
            raise self._failure

    def readinto(self, buffer: Any) -> int:
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)
