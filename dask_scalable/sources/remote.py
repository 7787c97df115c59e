"""Bytes from a store: many ranges at a time, whole or not at all, and tried again when the store fails."""

import io
import time
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dask_scalable.errors import Failure, InputError
from dask_scalable.sources.listing import File
from dask_scalable.sources.locations import CHECK_ACCESS, REQUESTS_AT_A_TIME, cause_of, is_local, storage_errors
from dask_scalable.sources.table import Key, Unreadable

Span = tuple[File, int, int]

# After the client's own quick retries.
PAUSES = (0.5, 2.0, 8.0)
_DAMAGED = "Copy or write it again, or give <<unreadable=skip>>."


def fetch(spans: Sequence[Span]) -> list[bytes | InputError]:
    """The content of each span, or why it can never be had. The files are of one location."""
    found: list[Any] = [None] * len(spans)
    for pause in (*PAUSES, None):
        wanted = [position for position, content in enumerate(found) if content is None]
        if not wanted:
            break
        system, _ = spans[0][0].location.open()
        files, starts, stops = zip(*(spans[position] for position in wanted), strict=True)
        options = {"batch_size": REQUESTS_AT_A_TIME} if system.async_impl else {}
        answers = system.cat_ranges([f.path for f in files], list(starts), list(stops), on_error="return", **options)
        for position, file, start, stop, answer in zip(wanted, files, starts, stops, answers, strict=True):
            if isinstance(answer, bytes) and len(answer) == stop - start:
                found[position] = answer
            elif isinstance(answer, FileNotFoundError | PermissionError) or is_local(system):
                found[position] = _refusal(file, answer)
            elif pause is None:
                cause = answer if isinstance(answer, Exception) else "the reply was cut short"
                raise Failure(
                    f"The store keeps failing on {file.name}: {cause}. Try again when it is well.", file=file.name
                )
        if pause and None in found:
            time.sleep(pause)
    return found


def _refusal(file: File, answer: Any) -> InputError:
    try:
        with storage_errors("read", file.name, CHECK_ACCESS):
            raise answer if isinstance(answer, Exception) else OSError("it has become shorter")
    except InputError as refusal:
        return refusal


@contextmanager
def damage_errors(name: str, key: Key | None = None) -> Iterator[None]:
    """What fails inside, and has no message of ours, is damage to the file."""
    try:
        yield
    except (InputError, Failure, MemoryError):
        raise
    except Exception as problem:
        raise Unreadable(f"Cannot read {name}: {cause_of(problem)}. {_DAMAGED}", key, name) from None


class RemoteFile(io.RawIOBase):
    """Serves reads from the stretches that it `holds`, by their starts, and fetches any others."""

    def __init__(self, file: File, holds: dict[int, bytes | InputError] | None = None) -> None:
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
        stop = self._at = max(self._file.size if size < 0 else min(start + size, self._file.size), start)
        if place := bisect_right(self._starts, start):
            first = self._starts[place - 1]
            held = content_of(self._holds[first])
            if stop - first <= len(held):
                return memoryview(held)[start - first : stop - first]
        return content_of(fetch([(self._file, start, stop)])[0]) if start < stop else b""

    def readinto(self, buffer: Any) -> int:
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)


def content_of(found: bytes | InputError) -> bytes:
    if isinstance(found, InputError):
        raise found
    return found
