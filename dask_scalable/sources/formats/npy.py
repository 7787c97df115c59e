"""NumPy arrays on disk: .npy files, and numpy.memmap. Only a batch of rows is mapped at a time."""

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

from dask_scalable.errors import InputError
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.objects.memory import NAME, to_arrow
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.storage.remote import RemoteFile, damage_errors, fetch
from dask_scalable.sources.table import Batches, Key, Piece, Reading, Table, Unreadable, ValueRange

# Stored files number the pieces, so these are part of their formats.
_PIECE_ROWS, _PIECE_VALUES, _TELLING_BYTES = 2**16, 2**23, 2**15


class StoredArray(NamedTuple):
    file: File
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    names: Sequence[str] | None

    def table(self, start: int, stop: int) -> pa.Table:
        shape, offset, size = (
            (stop - start, *self.shape[1:]),
            self.offset + start * self.strides[0],
            self.dtype.itemsize,
        )
        if start == stop:
            rows = np.empty(shape, self.dtype)
        elif not self.file.is_remote:
            rows = np.ndarray(
                shape, self.dtype, np.memmap(self.file.path, mode="r"), offset, self.strides
            ).copy("F")
        else:
            # In Fortran's order, each column is a stretch of its own.
            starts = (
                [offset + j * self.strides[1] for j in range(shape[1])]
                if self.is_by_column
                else [offset]
            )
            length = math.prod(shape) * size // len(starts)
            content = b"".join(fetch([(self.file, at, at + length) for at in starts]))
            rows = np.ndarray(shape, self.dtype, content, order="F" if self.is_by_column else "C")
        return to_arrow(
            rows[:, None] if rows.ndim == 1 and not rows.dtype.names else rows, self.names
        )

    @property
    def is_by_column(self) -> bool:
        return len(self.shape) == 2 and self.strides[0] < self.strides[1]

    def pieces(self, name: str, rows: int) -> list["ArrayRows"]:
        starts = enumerate(range(0, self.shape[0], rows))
        return [
            ArrayRows(self, (name, number), min(rows, self.shape[0] - start), start)
            for number, start in starts
        ]


@dataclass(frozen=True)
class ArrayRows(Piece):
    array: StoredArray
    key: Key
    rows: int
    start_row: int = 0

    def range_of(self, column: str) -> ValueRange | None:
        return (
            self.array.file.range_of(column, self.rows)
            if column in dict(self.array.file.constants)
            else None
        )

    def batches(self, reading: Reading) -> Batches:
        file, stop, wanted = self.array.file, self.start_row + self.rows, set(reading.columns or ())
        with damage_errors(file.name, self.key):
            for start in range(self.start_row, stop, reading.batch_rows):
                (batch,) = self.array.table(
                    start, min(start + reading.batch_rows, stop)
                ).to_batches()
                if reading.columns is not None:
                    batch = batch.select(
                        [j for j, name in enumerate(batch.schema.names) if name in wanted]
                    )
                yield self.key, file.with_constants(batch, reading.columns)


def _plan_of(names: Sequence[str] | None, file: File) -> PlannedFile | InputError:
    try:
        with (
            damage_errors(file.name),
            io.BufferedReader(
                RemoteFile(file) if file.is_remote else io.FileIO(file.path), _TELLING_BYTES
            ) as stream,
        ):
            start, is_first = stream.peek(_TELLING_BYTES), npy_format.read_magic(stream) == (1, 0)
            read_header = (
                npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0
            )
            (shape, is_fortran, dtype), offset = read_header(stream), stream.tell()
            if (
                dtype.hasobject
                or not 1 <= len(shape) <= (1 if dtype.names else 2)
                or 0 in shape[1:]
            ):
                what = (
                    "Python objects, which only unpickling could read"
                    if dtype.hasobject
                    else f"shape {shape}"
                )
                raise InputError(
                    f"{file.name} holds an array of {what}. Save numbers, in rows and columns.",
                    file=file.name,
                )
            if offset + math.prod(shape) * dtype.itemsize > file.size:
                raise ValueError("it is cut short")
            if offset + math.prod(shape) * dtype.itemsize < file.size:
                raise InputError(
                    f"{file.name} holds more than one array. Save each to its own file.",
                    file=file.name,
                )
    except Unreadable as problem:
        return problem
    size, width = dtype.itemsize, math.prod(shape[1:])
    strides = (size, size * shape[0]) if is_fortran else (size * width, size)
    array = StoredArray(file, offset, dtype, shape, strides[: len(shape)], names)
    pieces = array.pieces(file.name, max(min(_PIECE_ROWS, _PIECE_VALUES // width), 1))
    return PlannedFile(
        file, array.table(0, 0).schema, pieces, file.record(start[:_TELLING_BYTES], shape[0])
    )


class NpyTable(FileTable):
    def __init__(
        self, name: str, files: Sequence[File], skip_unreadable: bool, names: Sequence[str] | None
    ) -> None:
        with ThreadPoolExecutor(16) as pool:
            super().__init__(name, list(pool.map(partial(_plan_of, names), files)), skip_unreadable)
        if odd := next(
            (own for own in self._planned if len(own.schema) != len(self._planned[0].schema)), None
        ):
            raise InputError(
                f"{odd.file.name} has {len(odd.schema)} columns, but {self._planned[0].file.name} has "
                f"{len(self._planned[0].schema)}. Give arrays of one width.",
                file=odd.file.name,
            )


def is_mapped(data: Any) -> bool:
    """Whether it is a table whose values are those in a file. Copy-on-write may have changed them."""
    if (
        not isinstance(data, np.memmap)
        or data.mode == "c"
        or data.ndim != (1 if data.dtype.names else 2)
    ):
        return False
    return data.size > 0 and data.filename is not None and os.path.isfile(data.filename)


class MappedTable(Table):
    name = NAME

    def __init__(self, data: Any, names: Sequence[str] | None) -> None:
        path, first = str(data.filename), np.frombuffer(data._mmap, np.uint8).ctypes.data
        # The map starts at a page before the offset, and a view starts anywhere in the map.
        offset = data.offset - data.offset % mmap.ALLOCATIONGRANULARITY + data.ctypes.data - first
        file = File(Location.of(path), path, path, os.path.getsize(path), "")
        self._array = StoredArray(file, offset, data.dtype, data.shape, data.strides, names)
        self.schema = self._array.table(0, 0).schema

    def pieces(self, rows: int) -> Sequence[Piece]:
        return self._array.pieces(NAME, rows)
