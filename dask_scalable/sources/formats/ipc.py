"""Plan and read a table in Arrow IPC files, of the file format (Feather) or the stream format.

The file format has an index of its record batches, so workers can share a file. A stream has none,
and is one piece.
"""

import io
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.objects.datasets import class_labels_in, with_class_labels
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.remote import RemoteFile, damage_errors
from dask_scalable.sources.table import (
    KeyedBatches,
    Piece,
    PieceKey,
    ReadOptions,
    Unreadable,
    ValueRange,
)

# Stored files number the pieces and hash a file's first bytes, so these are part of their formats.
_PIECE_BYTES = 32 * 2**20
_HASHED_BYTES = 2**15

_REMOTE_BUFFER_BYTES = 2**16
_PLANNING_THREADS = 8


class IpcTable(FileTable):
    """Arrow IPC files, whose rows are estimated from each file's first record batch."""

    is_counted = False

    def __init__(self, name: str, files: Sequence[ListedFile], skip_unreadable: bool) -> None:
        with ThreadPoolExecutor(_PLANNING_THREADS) as pool:
            plans = list(pool.map(_plan_file, files))
        super().__init__(name, plans, skip_unreadable)


@dataclass(frozen=True)
class IpcPiece(Piece):
    """Consecutive record batches of one file."""

    file: ListedFile
    column_names: Sequence[str]
    batch_numbers: range | None  # None for all of a stream
    key: PieceKey
    n_rows: int

    def range_of(self, column: str) -> ValueRange | None:
        """Return the range only of a column that the file lacks: the format has no statistics."""
        if column in self.column_names:
            return None
        return self.file.constant_range(column, self.n_rows)

    def batches(self, reading: ReadOptions) -> KeyedBatches:
        """Yield the wanted columns in batches of about the wanted size."""
        positions = [
            position
            for position, name in enumerate(self.column_names)
            if reading.columns is None or name in reading.columns
        ]
        # If no column is wanted, the first is read, to learn the number of rows.
        with (
            damage_errors(self.file.name, self.key),
            _open_ipc(self.file, positions or [0]) as (reader, _),
        ):
            labels = class_labels_in(reader.schema)
            for stored_batch in _resize_batches(self._stored_batches(reader), reading.batch_rows):
                batch = with_class_labels(stored_batch, labels)
                if not positions:
                    batch = batch.select([])
                yield self.key, self.file.with_constants(batch, reading.columns)

    def _stored_batches(self, reader: Any) -> Iterable[pa.RecordBatch]:
        if self.batch_numbers is None:
            return reader
        return map(reader.get_batch, self.batch_numbers)


class _OpenedIpc(NamedTuple):
    reader: pa.ipc.RecordBatchFileReader | pa.ipc.RecordBatchStreamReader
    first_bytes: bytes


@contextmanager
def _open_ipc(
    file: ListedFile, column_positions: Sequence[int] | None = None
) -> Iterator[_OpenedIpc]:
    """Open a reader of these columns, or of all, for the format that the first bytes show."""
    raw_stream = RemoteFile(file) if file.is_remote else pa.OSFile(file.path)
    with raw_stream:
        stream: Any = raw_stream
        if file.is_remote:
            stream = io.BufferedReader(raw_stream, _REMOTE_BUFFER_BYTES)
        first_bytes = stream.read(_HASHED_BYTES)
        stream.seek(0)
        if first_bytes.startswith(b"FEA1"):
            raise InputError(
                f"{file.name} is Feather of version 1. Write it again with a newer Arrow.",
                file=file.name,
            )

        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=column_positions)
        if not first_bytes.startswith(b"ARROW1"):
            reader = pa.ipc.open_stream(stream, options=options)
        elif file.is_remote:
            reader = pa.ipc.open_file(stream, options=options)
        else:
            # A file may be one huge batch, of which a map loads only what is used.
            reader = pa.ipc.open_file(pa.memory_map(file.path), options=options)
        yield _OpenedIpc(reader, first_bytes)


def _resize_batches(batches: Iterable[pa.RecordBatch], max_rows: int) -> Iterator[pa.RecordBatch]:
    """Split large batches, and join small ones, since each costs the same to start on."""
    waiting: list[pa.RecordBatch] = []
    n_waiting_rows = 0
    for batch in batches:
        # The format has no checksums, and offsets outside their buffer would crash the process.
        batch.validate(full=True)
        if waiting and n_waiting_rows + len(batch) > max_rows:
            yield from _join_and_split(waiting, max_rows)
            waiting = []
            n_waiting_rows = 0
        waiting.append(batch)
        n_waiting_rows += len(batch)
    if waiting:
        yield from _join_and_split(waiting, max_rows)


def _join_and_split(batches: list[pa.RecordBatch], max_rows: int) -> list[pa.RecordBatch]:
    return pa.Table.from_batches(batches).combine_chunks().to_batches(max_rows)


def _plan_file(file: ListedFile) -> PlannedFile | InputError:
    """Return a file's plan. Damage is returned and not raised, since the table may skip it."""
    try:
        with damage_errors(file.name), _open_ipc(file) as (reader, first_bytes):
            if isinstance(reader, pa.ipc.RecordBatchFileReader):
                pieces = _pieces_of_indexed_file(file, reader)
            else:
                pieces = _pieces_of_stream(file, reader)
            schema = _with_labels_as_text(reader.schema)
            return PlannedFile(file, schema, pieces, file.record(first_bytes, rows=None))
    except Unreadable as problem:
        return problem


def _pieces_of_indexed_file(
    file: ListedFile, reader: pa.ipc.RecordBatchFileReader
) -> list[IpcPiece]:
    """Cut the record batches into pieces of about `_PIECE_BYTES`, as if all were like the first."""
    n_batches = reader.num_record_batches
    if n_batches == 0:
        return []
    rows_per_batch = len(reader.get_batch(0))
    batches_per_piece = max(_PIECE_BYTES * n_batches // file.size, 1)
    column_names = reader.schema.names

    pieces = []
    for number, start in enumerate(range(0, n_batches, batches_per_piece)):
        batch_numbers = range(start, min(start + batches_per_piece, n_batches))
        n_rows = rows_per_batch * len(batch_numbers)
        key = (file.name, number)
        pieces.append(IpcPiece(file, column_names, batch_numbers, key, n_rows))
    return pieces


def _pieces_of_stream(file: ListedFile, reader: pa.ipc.RecordBatchStreamReader) -> list[IpcPiece]:
    """Return the stream as one piece, or as none if it has no batch."""
    first_batch = next(reader, None)
    if first_batch is None:
        return []
    estimated_rows = len(first_batch) * file.size // max(first_batch.nbytes, 1)
    n_rows = max(estimated_rows, len(first_batch), 1)
    key = (file.name, 0)
    return [IpcPiece(file, reader.schema.names, batch_numbers=None, key=key, n_rows=n_rows)]


def _with_labels_as_text(schema: pa.Schema) -> pa.Schema:
    """Return the schema that batches have once Hugging Face's class labels are spelled out."""
    labels = class_labels_in(schema)
    fields = [
        column.with_type(pa.string()) if labels.get(column.name) else column for column in schema
    ]
    metadata = None if any(labels.values()) else schema.metadata
    return pa.schema(fields, metadata)
