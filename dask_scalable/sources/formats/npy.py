"""Plan and read NumPy arrays on disk: .npy files, and `numpy.memmap`.

Both become a `StoredArray`, which reads or maps only a batch of rows at a time.
"""

import io
import math
import mmap
import os
import struct
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from dask_scalable.errors import InputError
from dask_scalable.sources.formats.files import FilePiece, FileTable, PlannedFile
from dask_scalable.sources.objects.memory import IN_MEMORY_NAME, to_arrow
from dask_scalable.sources.storage.changes import stamped
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.storage.ranges import ByteSpan
from dask_scalable.sources.storage.remote import RemoteFile, damage_errors, fetch
from dask_scalable.sources.table import (
    KeyedBatches,
    Piece,
    PieceKey,
    ReadOptions,
    Table,
    Unreadable,
    ValueRange,
)

# Stored files number the pieces and hash a file's first bytes, so these are part of their formats.
_PIECE_ROWS = 2**16
_PIECE_VALUES = 2**23
_HASHED_BYTES = 2**15

_PLANNING_THREADS = 16
# NumPy's own limit would refuse a structured array of a few hundred fields.
_MAX_HEADER_BYTES = 2**20


class StoredArray(NamedTuple):
    """Where and how an array lies in a file. It has shape (n_rows, n_columns) or (n_rows,)."""

    file: ListedFile
    offset: int  # of the first value, in bytes
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes
    column_names: Sequence[str] | None
    is_mapped: bool = False  # as a memmap must be, since a view can have any strides

    @property
    def schema(self) -> pa.Schema:
        """The columns, which take no read to tell."""
        return self.read_rows(0, 0).schema

    def pieces(self, name: str, rows_per_piece: int) -> list["ArrayRows"]:
        """Cut the rows into pieces, whose keys have this name."""
        n_rows = self.shape[0]
        pieces = []
        for number, start in enumerate(range(0, n_rows, rows_per_piece)):
            n_piece_rows = min(rows_per_piece, n_rows - start)
            pieces.append(ArrayRows(self, key=(name, number), n_rows=n_piece_rows, start_row=start))
        return pieces

    def read_rows(self, start: int, stop: int) -> pa.Table:
        """Return the rows from `start` up to `stop`, with all columns."""
        shape = (stop - start, *self.shape[1:])
        offset = self.offset + start * self.strides[0]
        if start == stop:
            values = np.empty(shape, self.dtype)
        elif self.is_mapped:
            values = self._copy_mapped_values(offset, shape)
        else:
            values = self._read_values(offset, shape)
        is_one_column = values.ndim == 1 and not values.dtype.names
        if is_one_column:
            values = values[:, None]
        return to_arrow(values, self.column_names)

    def _copy_mapped_values(self, offset: int, shape: tuple[int, ...]) -> NDArray[Any]:
        """Return a copy of some rows, column by column, so that the map can go again."""
        whole_file = np.memmap(self.file.path, mode="r")
        view = np.ndarray(shape, self.dtype, buffer=whole_file, offset=offset, strides=self.strides)
        return view.copy(order="F")

    def _read_values(self, offset: int, shape: tuple[int, ...]) -> NDArray[Any]:
        """Read the rows that start at this offset, as an array of this shape, column by column.

        A map would end the process if its file is cut short meanwhile.
        """
        is_fortran_order = len(self.shape) == 2 and self.strides[0] < self.strides[1]
        if is_fortran_order:
            # Each column is a stretch of its own.
            starts = [offset + column * self.strides[1] for column in range(shape[1])]
        else:
            starts = [offset]
        span_bytes = math.prod(shape) * self.dtype.itemsize // len(starts)
        spans = [ByteSpan(self.file, start, start + span_bytes) for start in starts]
        content = b"".join(self._read_spans(spans))
        if is_fortran_order:
            return np.ndarray(shape, self.dtype, buffer=content, order="F")
        return np.asfortranarray(np.ndarray(shape, self.dtype, buffer=content))

    def _read_spans(self, spans: Sequence[ByteSpan]) -> list[bytes]:
        if self.file.is_remote:
            return fetch(spans)
        with pa.OSFile(self.file.path) as stream:
            return [stream.read_at(span.size, span.start) for span in spans]


@dataclass(frozen=True)
class ArrayRows(FilePiece):
    """Consecutive rows of a stored array."""

    array: StoredArray
    key: PieceKey
    n_rows: int
    start_row: int = 0

    @property
    def file(self) -> ListedFile:  # type: ignore[override]
        """The file that holds the array."""
        return self.array.file

    def range_of(self, column: str) -> ValueRange | None:
        """Return the range only of a partition column: the format has no statistics."""
        if column in dict(self.file.constants):
            return self.file.constant_range(column, self.n_rows)
        return None

    def batches(self, reading: ReadOptions) -> KeyedBatches:
        """Read a batch of whole rows at a time, and yield its wanted columns."""
        end_row = self.start_row + self.n_rows
        wanted = set(reading.columns or ())
        with damage_errors(self.file.name, self.key):
            for start in range(self.start_row, end_row, reading.batch_rows):
                stop = min(start + reading.batch_rows, end_row)
                (batch,) = self.array.read_rows(start, stop).to_batches()
                if reading.columns is not None:
                    names = batch.schema.names
                    positions = [position for position, name in enumerate(names) if name in wanted]
                    batch = batch.select(positions)
                yield self.key, self.file.with_constants(batch, reading.columns)


class NpyTable(FileTable):
    """.npy files, each with one array, and all of one width."""

    def __init__(
        self,
        name: str,
        files: Sequence[ListedFile],
        skip_unreadable: bool,
        names: Sequence[str] | None,
    ) -> None:
        with ThreadPoolExecutor(_PLANNING_THREADS) as pool:
            plans = list(pool.map(partial(_plan_file, column_names=names), files))
        super().__init__(name, plans, skip_unreadable)
        _refuse_different_widths([plan for plan in plans if isinstance(plan, PlannedFile)])


def _refuse_different_widths(plans: Sequence[PlannedFile]) -> None:
    """Refuse arrays that differ in their number of columns."""
    first, *others = plans
    for plan in others:
        if len(plan.schema) != len(first.schema):
            raise InputError(
                f"{plan.file.name} has {len(plan.schema)} columns, but {first.file.name} has "
                f"{len(first.schema)}. Give arrays of one width.",
                file=plan.file.name,
            )


def _plan_file(file: ListedFile, column_names: Sequence[str] | None) -> PlannedFile | InputError:
    """Return a file's plan. Damage is returned and not raised, since the table may skip it."""
    try:
        with damage_errors(file.name), _open_buffered(file) as stream:
            first_bytes = stream.peek(_HASHED_BYTES)[:_HASHED_BYTES]
            array = _read_header(stream, file, column_names)
    except Unreadable as problem:
        return problem
    n_rows = array.shape[0]
    n_columns = math.prod(array.shape[1:])
    rows_per_piece = max(min(_PIECE_ROWS, _PIECE_VALUES // n_columns), 1)
    pieces = array.pieces(file.name, rows_per_piece)
    return PlannedFile(file, array.schema, pieces, file.record(first_bytes, n_rows))


def _open_buffered(file: ListedFile) -> io.BufferedReader:
    raw_stream = RemoteFile(file) if file.is_remote else io.FileIO(file.path)
    return io.BufferedReader(raw_stream, _HASHED_BYTES)


def _read_header(
    stream: io.BufferedReader, file: ListedFile, column_names: Sequence[str] | None
) -> StoredArray:
    """Return the array that a .npy header describes, if it is a table and fills the file."""
    shape, is_fortran_order, dtype = _parse_header(stream)
    offset = stream.tell()
    _refuse_non_table(file, shape, dtype)

    expected_size = offset + math.prod(shape) * dtype.itemsize
    if file.size < expected_size:
        # `damage_errors` makes a message of this.
        raise ValueError("it is cut short")
    if file.size > expected_size:
        raise InputError(
            f"{file.name} holds more than one array. Save each to its own file.", file=file.name
        )

    strides: tuple[int, ...]
    if len(shape) == 1:
        strides = (dtype.itemsize,)
    elif is_fortran_order:
        strides = (dtype.itemsize, dtype.itemsize * shape[0])
    else:
        strides = (dtype.itemsize * shape[1], dtype.itemsize)
    return StoredArray(file, offset, dtype, shape, strides, column_names)


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran_order: bool
    dtype: np.dtype[Any]


def _parse_header(stream: io.BufferedReader) -> _Header:
    """Parse a header of any version, and leave the stream at the first value."""
    version = npy_format.read_magic(stream)
    if version == (1, 0):
        return _Header(*npy_format.read_array_header_1_0(stream, _MAX_HEADER_BYTES))
    if version == (2, 0):
        return _Header(*npy_format.read_array_header_2_0(stream, _MAX_HEADER_BYTES))
    if version != (3, 0):
        raise ValueError(f"its format version, {version}, is unknown")
    # NumPy has no public reader for 3.0, which is 2.0 in UTF-8. The header is a Python literal, so
    # escapes can stand for its letters.
    (length,) = struct.unpack("<I", stream.read(4))
    text = stream.read(min(length, _MAX_HEADER_BYTES)).decode()
    escaped = text.encode("ascii", "backslashreplace")
    as_version_2 = io.BytesIO(struct.pack("<I", len(escaped)) + escaped)
    return _Header(*npy_format.read_array_header_2_0(as_version_2, _MAX_HEADER_BYTES))


def _refuse_non_table(file: ListedFile, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse an array of objects or complex numbers, and one that is not rows and columns."""
    # The columns of a structured array are its fields.
    max_dimensions = 1 if dtype.names else 2
    if dtype.hasobject:
        content = "Python objects, which only unpickling could read"
    elif any(part.base.kind == "c" for part in _column_dtypes(dtype)):
        content = "complex numbers, whose real and imaginary parts need a column each"
    elif not 1 <= len(shape) <= max_dimensions or 0 in shape[1:]:
        content = f"shape {shape}"
    else:
        return
    raise InputError(
        f"{file.name} holds an array of {content}. Save numbers, in rows and columns.",
        file=file.name,
    )


def _column_dtypes(dtype: np.dtype[Any]) -> list[np.dtype[Any]]:
    """Return the dtypes of a structured array's fields, or the only one of any other array."""
    if dtype.names:
        return [dtype[name] for name in dtype.names]
    return [dtype]


def is_mapped(data: Any) -> bool:
    """Return whether it is a `numpy.memmap` of a table, whose values are those in its file."""
    if not isinstance(data, np.memmap):
        return False
    if data.mode == "c":
        # Copy-on-write may have changed the values.
        return False
    table_dimensions = 1 if data.dtype.names else 2
    if data.ndim != table_dimensions or data.size == 0:
        return False
    return data.filename is not None and os.path.isfile(data.filename)


class MappedTable(Table):
    """A `numpy.memmap`, or a view of one, which workers read from its file."""

    name = IN_MEMORY_NAME

    def __init__(self, data: Any, names: Sequence[str] | None) -> None:
        path = str(data.filename)
        listed = ListedFile(Location.of(path), path, name=path, size=os.path.getsize(path), etag="")
        (file,) = stamped([listed])
        offset = _offset_in_file(data)
        self._array = StoredArray(
            file, offset, data.dtype, data.shape, data.strides, names, is_mapped=True
        )
        self.schema = self._array.schema

    def pieces(self, rows: int) -> Sequence[Piece]:
        """Cut the array into pieces of this many rows."""
        return self._array.pieces(IN_MEMORY_NAME, rows)


def _offset_in_file(data: Any) -> int:
    """Return the offset of the first value of a memmap, or of a view of one, in its file."""
    # The map starts at a page before the memmap's offset, and a view starts anywhere in the map.
    map_offset = data.offset - data.offset % mmap.ALLOCATIONGRANULARITY
    map_address = np.frombuffer(data._mmap, np.uint8).ctypes.data
    view_address = data.ctypes.data
    return map_offset + view_address - map_address
