"""Plan and read a table in Arrow IPC files, of the file format (Feather) or the stream format.

The file format has an index of its record batches, so workers can share a file. A stream has none,
and is one piece, together with any further streams that were joined to it.
"""

import io
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.dictionaries import (
    with_plain_dictionaries,
    with_wide_indices,
)
from dask_scalable.sources.formats.files import FilePiece, FileTable, PlannedFile
from dask_scalable.sources.objects.datasets import class_labels_in, with_class_labels
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.remote import RemoteFile, damage_errors
from dask_scalable.sources.table import (
    KeyedBatches,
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
# Blank bytes after the end of a stream, up to so many, are taken for padding.
_MAX_PADDING_BYTES = 2**12


class IpcTable(FileTable):
    """Arrow IPC files, whose rows are estimated from each file's first record batch."""

    is_counted = False

    def __init__(self, name: str, files: Sequence[ListedFile], skip_unreadable: bool) -> None:
        with ThreadPoolExecutor(_PLANNING_THREADS) as pool:
            plans = list(pool.map(_plan_file, files))
        super().__init__(name, plans, skip_unreadable)


@dataclass(frozen=True)
class IpcPiece(FilePiece):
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
            _open_ipc(self.file, positions or [0]) as opened,
        ):
            labels = class_labels_in(opened.reader.schema)
            for stored_batch in _resize_batches(self._stored_batches(opened), reading.batch_rows):
                batch = with_class_labels(stored_batch, labels)
                if not positions:
                    batch = batch.select([])
                yield self.key, self.file.with_constants(batch, reading.columns)

    def _stored_batches(self, opened: "_OpenedIpc") -> Iterable[pa.RecordBatch]:
        if self.batch_numbers is None:
            return opened.streamed_batches
        return map(opened.reader.get_batch, self.batch_numbers)


class _OpenedIpc(NamedTuple):
    reader: pa.ipc.RecordBatchFileReader | pa.ipc.RecordBatchStreamReader
    first_bytes: bytes
    streamed_batches: Iterable[pa.RecordBatch] = ()  # none in the file format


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
        if first_bytes.startswith(b"ARROW1"):
            yield _OpenedIpc(_open_indexed(file, stream, options), first_bytes)
        else:
            reader = pa.ipc.open_stream(stream, options=options)
            stream.seek(0)
            yield _OpenedIpc(reader, first_bytes, _batches_of_streams(file, stream, options))


def _open_indexed(
    file: ListedFile, stream: Any, options: pa.ipc.IpcReadOptions
) -> pa.ipc.RecordBatchFileReader:
    """Open the file format. A local file of huge batches is mapped, to load only what is used.

    Other files are not, since a map ends the process if its file is cut short meanwhile.
    """
    reader = pa.ipc.open_file(stream, options=options)
    if file.is_remote or file.size <= _PIECE_BYTES * reader.num_record_batches:
        return reader
    return pa.ipc.open_file(pa.memory_map(file.path), options=options)


def _batches_of_streams(
    file: ListedFile, stream: Any, options: pa.ipc.IpcReadOptions
) -> Iterator[pa.RecordBatch]:
    """Yield the batches of every stream in the file. Arrow stops at the end of the first."""
    first_schema = _peek_schema(stream)
    while True:
        yield from pa.ipc.open_stream(stream, options=options)
        if _is_at_end(file, stream):
            return
        if not _peek_schema(stream).equals(first_schema):
            raise InputError(
                f"{file.name} holds several Arrow streams, whose columns differ. Write each to a "
                "file of its own.",
                file=file.name,
            )


def _peek_schema(stream: Any) -> pa.Schema:
    """Return all columns of the Arrow stream that starts here, and stay at its start."""
    start = stream.tell()
    schema = pa.ipc.open_stream(stream).schema
    stream.seek(start)
    return schema


def _is_at_end(file: ListedFile, stream: Any) -> bool:
    """Tell whether no more than padding is left of the file."""
    position = stream.tell()
    if file.size - position > _MAX_PADDING_BYTES:
        return False
    rest = stream.read()
    stream.seek(position)
    return not rest.strip(b"\0\r\n")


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
        waiting.append(with_plain_dictionaries(batch))
        n_waiting_rows += len(batch)
    if waiting:
        yield from _join_and_split(waiting, max_rows)


def _join_and_split(batches: list[pa.RecordBatch], max_rows: int) -> list[pa.RecordBatch]:
    """Return the rows in full batches or, if their dictionaries cannot be joined, as they come."""
    table = pa.Table.from_batches(batches)
    # Inside a list or struct, a dictionary may still have narrow indices or nulls.
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        table = table.combine_chunks()
    return table.to_batches(max_rows)


def _plan_file(file: ListedFile) -> PlannedFile | InputError:
    """Return a file's plan. Damage is returned and not raised, since the table may skip it."""
    try:
        with damage_errors(file.name), _open_ipc(file) as opened:
            if isinstance(opened.reader, pa.ipc.RecordBatchFileReader):
                pieces = _pieces_of_indexed_file(file, opened.reader)
            else:
                pieces = _pieces_of_stream(file, opened)
            schema = with_wide_indices(_with_labels_as_text(opened.reader.schema))
            return PlannedFile(file, schema, pieces, file.record(opened.first_bytes, rows=None))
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


def _pieces_of_stream(file: ListedFile, opened: _OpenedIpc) -> list[IpcPiece]:
    """Return the stream as one piece, or as none if it has no batch."""
    first_batch = next(iter(opened.streamed_batches), None)
    if first_batch is None:
        return []
    estimated_rows = len(first_batch) * file.size // max(first_batch.nbytes, 1)
    n_rows = max(estimated_rows, len(first_batch), 1)
    key = (file.name, 0)
    column_names = opened.reader.schema.names
    return [IpcPiece(file, column_names, batch_numbers=None, key=key, n_rows=n_rows)]


def _with_labels_as_text(schema: pa.Schema) -> pa.Schema:
    """Return the schema that batches have once Hugging Face's class labels are spelled out."""
    labels = class_labels_in(schema)
    fields = [
        column.with_type(pa.string()) if labels.get(column.name) else column for column in schema
    ]
    metadata = None if any(labels.values()) else schema.metadata
    return pa.schema(fields, metadata)
