"""A text file as lines: a sample from its start, and stretches that workers can read alone."""

import codecs
import io
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from dask_scalable.errors import InputError
from dask_scalable.history import SourceFile
from dask_scalable.sources.formats.files import FilePiece
from dask_scalable.sources.formats.text.compression import open_unpacked
from dask_scalable.sources.formats.text.encodings import encoding_error, encoding_of
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.remote import damage_errors
from dask_scalable.sources.table import PieceKey, Unreadable, ValueRange

# Stored files number the stretches, so this is part of their formats.
STRETCH_BYTES = 32 * 2**20
MAX_ROW_LENGTH = 2**26
BYTE_ORDER_MARK = "\ufeff"

# The files of a table share this many bytes for their samples, within limits for each.
_TOTAL_SAMPLE_BYTES = 2**22
_MIN_SAMPLE_BYTES = 2**15
_MAX_SAMPLE_BYTES = 2**20
_MIN_SAMPLE_LINE_ENDS = 40
_N_SAMPLING_THREADS = 16

_BUFFER_BYTES = 2**20
# To estimate its rows, a compressed file is taken to have this share of its text's size.
_COMPRESSED_SHARE = 0.25

_Head = TypeVar("_Head")


@contextmanager
def text_errors(file_name: str, key: PieceKey | None = None) -> Iterator[None]:
    """Report damage as `Unreadable`, which may be skipped, and a wrong encoding as bad input."""
    with damage_errors(file_name, key):
        try:
            yield
        except UnicodeError as problem:
            raise encoding_error(file_name, problem) from None


@dataclass(frozen=True)
class Stretch(FilePiece):
    """The lines of a file that start after byte `start`, or at 0, and no later than `stop`."""

    file: ListedFile
    encoding: str
    start: int
    stop: int | None  # None for the last stretch
    key: PieceKey
    n_rows: int

    def has_column(self, column: str) -> bool:
        """Tell whether the file's text has the column."""
        raise NotImplementedError

    def range_of(self, column: str) -> ValueRange | None:
        """Return a range only for a column that the text lacks, such as one in the file's path."""
        if self.has_column(column):
            return None
        return self.file.constant_range(column, self.n_rows)

    @contextmanager
    def open_text(self, errors: str = "strict") -> Iterator[io.TextIOWrapper]:
        """Open the stretch's lines as text, with `errors` as Python's `open` takes it."""
        buffer_size = _BUFFER_BYTES
        if self.is_remote and self.file.size <= STRETCH_BYTES:
            # A small remote file comes in one request, so that another task can have the core
            # meanwhile.
            buffer_size = max(self.file.size, _BUFFER_BYTES)
        with open_unpacked(self.file, buffer_size).stream as stream:
            is_whole_file = not self.start and self.stop is None
            lines = stream if is_whole_file else io.BytesIO(self._read_lines(stream))
            yield io.TextIOWrapper(lines, self.encoding, errors, newline="")

    def _read_lines(self, stream: Any) -> bytes:
        """Read the bytes of this stretch's lines from the whole file."""
        stream.seek(self.start)
        if self.start:
            stream.readline()  # belongs to an earlier stretch
        if self.stop is None:
            return stream.read()
        n_bytes_left = self.stop - stream.tell()
        if n_bytes_left < 0:  # that one line spans the whole stretch
            return b""
        return stream.read(n_bytes_left) + stream.readline()


class FileSample(NamedTuple):
    """The start of a text file, which may end in the middle of a line."""

    file: ListedFile
    content: bytes  # after decompression
    encoding: str
    text: str
    is_whole: bool  # whether it is all of the file
    is_compressed: bool

    @property
    def record(self) -> SourceFile:
        """What a model stores of the file. It rests on bytes that a sample of any size has."""
        return self.file.record(self.content[:_MIN_SAMPLE_BYTES], None)

    def cut_file(
        self, make_stretch: Callable[..., Stretch], n_sample_rows: int, *, may_split: bool
    ) -> list[Stretch]:
        """Return the file's stretches, or none if it has no rows.

        `make_stretch` is called with the fields of `Stretch`, as keywords.
        """
        n_rows = self._estimate_rows(n_sample_rows)
        if not n_rows:
            return []
        n_stretches = 1
        if may_split and self._can_find_lines_anywhere():
            n_stretches = _divide_rounding_up(self.file.size, STRETCH_BYTES)
        starts = [self.file.size * number // n_stretches for number in range(n_stretches)]
        stops = [*starts[1:], None]
        stretches = []
        for number, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            stretch = make_stretch(
                file=self.file,
                encoding=self.encoding,
                start=start,
                stop=stop,
                key=(self.file.name, number),
                n_rows=_divide_rounding_up(n_rows, n_stretches),
            )
            stretches.append(stretch)
        return stretches

    def _estimate_rows(self, n_sample_rows: int) -> int:
        if self.is_whole:
            return n_sample_rows
        n_text_bytes = self.file.size / (_COMPRESSED_SHARE if self.is_compressed else 1)
        estimate = int(n_text_bytes * n_sample_rows / len(self.content))
        return max(estimate, n_sample_rows, 1)

    def _can_find_lines_anywhere(self) -> bool:
        """Tell whether a reader can seek to any byte, and find the next line by a line feed."""
        if self.is_compressed:
            return False
        return b"\n" in self.content and "\n".encode(self.encoding) == b"\n"


def read_heads(
    files: Sequence[ListedFile], encoding: str | None, parse: Callable[[FileSample], _Head]
) -> list[_Head | InputError]:
    """Sample the files side by side, and `parse` each sample. A damaged file gives its error."""
    n_bytes = min(max(_TOTAL_SAMPLE_BYTES // len(files), _MIN_SAMPLE_BYTES), _MAX_SAMPLE_BYTES)

    def read_head(file: ListedFile) -> _Head | InputError:
        try:
            with text_errors(file.name):
                return parse(_read_sample(file, n_bytes, encoding))
        except Unreadable as problem:
            return problem

    with ThreadPoolExecutor(_N_SAMPLING_THREADS) as pool:
        return list(pool.map(read_head, files))


def end_of_last_line(text: str, stop: int | None = None) -> int:
    """Return the position after the last line break in `text[:stop]`, or 0 if there is none."""
    return max(text.rfind("\n", 0, stop), text.rfind("\r", 0, stop)) + 1


def _read_sample(file: ListedFile, n_bytes: int, given_encoding: str | None) -> FileSample:
    """Read and decode about `n_bytes` of a file, or more if its lines are long."""
    # One byte more shows whether the file goes on.
    unpacked = open_unpacked(file, n_bytes + 1)
    with unpacked.stream as stream:
        content = stream.read(n_bytes + 1)
        while len(content) > n_bytes and n_bytes < MAX_ROW_LENGTH and _has_few_lines(content):
            content += stream.read(n_bytes)
            n_bytes *= 2
    is_whole = len(content) <= n_bytes
    encoding = encoding_of(content, given_encoding)
    text = codecs.getincrementaldecoder(encoding)().decode(content, is_whole)
    text = text.lstrip(BYTE_ORDER_MARK)
    return FileSample(file, content, encoding, text, is_whole, unpacked.is_compressed)


def _has_few_lines(content: bytes) -> bool:
    return content.count(b"\n") + content.count(b"\r") < _MIN_SAMPLE_LINE_ENDS


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
