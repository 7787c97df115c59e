"""Plan and read NumPy arrays on disk: .npy files, and `numpy.memmap`.

Both become a `StoredArray`, which maps or fetches only a batch of rows at a time.
"""

import io
import math
import mmap
import os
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
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.objects.memory import IN_MEMORY_NAME, to_arrow
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.storage.remote import ByteSpan, RemoteFile, damage_errors, fetch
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


class StoredArray(NamedTuple):
    """Where and how an array lies in a file. It has shape (n_rows, n_columns) or (n_rows,)."""

    file: ListedFile
    offset: int  # of the first value, in bytes
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes
    column_names: Sequence[str] | None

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
        elif self.file.is_remote:
            values = self._fetch_values(offset, shape)
        else:
            values = self._copy_mapped_values(offset, shape)
        is_one_column = values.ndim == 1 and not values.dtype.names
        if is_one_column:
            values = values[:, None]
        return to_arrow(values, self.column_names)

    def _copy_mapped_values(self, offset: int, shape: tuple[int, ...]) -> NDArray[Any]:
        """Return a copy of some rows, column by column, so that the map can go again."""
        whole_file = np.memmap(self.file.path, mode="r")
        view = np.ndarray(shape, self.dtype, buffer=whole_file, offset=offset, strides=self.strides)
        return view.copy(order="F")

    def _fetch_values(self, offset: int, shape: tuple[int, ...]) -> NDArray[Any]:
        """Fetch the rows that start at this offset from a store, as an array of this shape."""
        is_fortran_order = len(self.shape) == 2 and self.strides[0] < self.strides[1]
        if is_fortran_order:
            # Each column is a stretch of its own.
            starts = [offset + column * self.strides[1] for column in range(shape[1])]
        else:
            starts = [offset]
        span_bytes = math.prod(shape) * self.dtype.itemsize // len(starts)
        spans = [ByteSpan(self.file, start, start + span_bytes) for start in starts]
        content = b"".join(fetch(spans))
        return np.ndarray(shape, self.dtype, buffer=content, order="F" if is_fortran_order else "C")


@dataclass(frozen=True)
class ArrayRows(Piece):
    """Consecutive rows of a stored array."""

    array: StoredArray
    key: PieceKey
    n_rows: int
    start_row: int = 0

    def range_of(self, column: str) -> ValueRange | None:
        """Return the range only of a partition column: the format has no statistics."""
        file = self.array.file
        if column in dict(file.constants):
            return file.constant_range(column, self.n_rows)
        return None

    def batches(self, reading: ReadOptions) -> KeyedBatches:
        """Read a batch of whole rows at a time, and yield its wanted columns."""
        file = self.array.file
        end_row = self.start_row + self.n_rows
        wanted = set(reading.columns or ())
        with damage_errors(file.name, self.key):
            for start in range(self.start_row, end_row, reading.batch_rows):
                stop = min(start + reading.batch_rows, end_row)
                (batch,) = self.array.read_rows(start, stop).to_batches()
                if reading.columns is not None:
                    names = batch.schema.names
                    positions = [position for position, name in enumerate(names) if name in wanted]
                    batch = batch.select(positions)
                yield self.key, file.with_constants(batch, reading.columns)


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
    if npy_format.read_magic(stream) == (1, 0):
        shape, is_fortran_order, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, is_fortran_order, dtype = npy_format.read_array_header_2_0(stream)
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


def _refuse_non_table(file: ListedFile, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse an array of objects, and one that is not rows and columns."""
    # The columns of a structured array are its fields.
    max_dimensions = 1 if dtype.names else 2
    if dtype.hasobject:
        content = "Python objects, which only unpickling could read"
    elif not 1 <= len(shape) <= max_dimensions or 0 in shape[1:]:
        content = f"shape {shape}"
    else:
        return
    raise InputError(
        f"{file.name} holds an array of {content}. Save numbers, in rows and columns.",
        file=file.name,
    )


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
        file = ListedFile(Location.of(path), path, name=path, size=os.path.getsize(path), etag="")
        offset = _offset_in_file(data)
        self._array = StoredArray(file, offset, data.dtype, data.shape, data.strides, names)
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
