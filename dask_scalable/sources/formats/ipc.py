"""A table in Arrow IPC files, of the file format (Feather) or of the stream format."""

import io
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.objects.datasets import labels_in, with_labels
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.storage.remote import RemoteFile, damage_errors
from dask_scalable.sources.table import Batches, Key, Piece, Reading, Unreadable, ValueRange

# Stored files number the pieces, so this is part of their formats.
_PIECE_BYTES, _TELLING_BYTES = 32 * 2**20, 2**15


@contextmanager
def _opened(file: File, fields: Sequence[int] | None = None) -> Iterator[tuple[Any, bytes]]:
    """(a reader, the file's first bytes)."""
    with RemoteFile(file) if file.is_remote else pa.OSFile(file.path) as raw:
        stream = io.BufferedReader(raw, 2**16) if file.is_remote else raw
        start = stream.read(_TELLING_BYTES)
        stream.seek(0)
        if start.startswith(b"FEA1"):
            raise InputError(
                f"{file.name} is Feather of version 1. Write it again with a newer Arrow.",
                file=file.name,
            )
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        if not start.startswith(b"ARROW1"):
            yield pa.ipc.open_stream(stream, options=options), start
            return
        # A file may be one huge batch, of which a map loads only what is used.
        yield (
            pa.ipc.open_file(
                stream if file.is_remote else pa.memory_map(file.path), options=options
            ),
            start,
        )


@dataclass(frozen=True)
class RecordBatches(Piece):
    file: File
    names: Sequence[str]
    numbers: range | None  # None for all of a stream
    key: Key
    rows: int

    def range_of(self, column: str) -> ValueRange | None:
        return None if column in self.names else self.file.range_of(column, self.rows)

    def batches(self, reading: Reading) -> Batches:
        fields = [
            j
            for j, name in enumerate(self.names)
            if reading.columns is None or name in reading.columns
        ]
        with (
            damage_errors(self.file.name, self.key),
            _opened(self.file, fields or [0]) as (reader, _),
        ):
            labels = labels_in(reader.schema)
            batches = reader if self.numbers is None else map(reader.get_batch, self.numbers)
            for batch in _of_size(batches, reading.batch_rows):
                batch = with_labels(batch, labels)
                yield (
                    self.key,
                    self.file.with_constants(
                        batch if fields else batch.select([]), reading.columns
                    ),
                )


def _of_size(batches: Iterator[pa.RecordBatch], size: int) -> Iterator[pa.RecordBatch]:
    """Small batches are joined, since each costs the same to start on."""
    waiting, rows = list[pa.RecordBatch](), 0
    for batch in batches:
        # The format has no checksums, and offsets that point outside their buffer would crash the process.
        batch.validate(full=True)
        if waiting and rows + len(batch) > size:
            yield from pa.Table.from_batches(waiting).combine_chunks().to_batches(size)
            waiting, rows = [], 0
        waiting, rows = [*waiting, batch], rows + len(batch)
    yield from pa.Table.from_batches(waiting).combine_chunks().to_batches(size) if waiting else ()


def _plan_of(file: File) -> PlannedFile | InputError:
    try:
        with damage_errors(file.name), _opened(file) as (reader, start):
            count = getattr(reader, "num_record_batches", None)
            first = next(reader, None) if count is None else reader.get_batch(0) if count else None
            pieces, names = [], reader.schema.names
            if first is not None and count is None:
                rows = max(len(first) * file.size // max(first.nbytes, 1), len(first), 1)
                pieces = [RecordBatches(file, names, None, (file.name, 0), rows)]
            elif first is not None and count:
                step = max(_PIECE_BYTES * count // file.size, 1)
                for number, at in enumerate(range(0, count, step)):
                    numbers = range(at, min(at + step, count))
                    pieces.append(
                        RecordBatches(
                            file, names, numbers, (file.name, number), len(first) * len(numbers)
                        )
                    )
            labels = labels_in(reader.schema)
            schema = pa.schema(
                [
                    own.with_type(pa.string()) if labels.get(own.name) else own
                    for own in reader.schema
                ],
                None if any(labels.values()) else reader.schema.metadata,
            )
            return PlannedFile(file, schema, pieces, file.record(start, None))
    except Unreadable as problem:
        return problem


class IpcTable(FileTable):
    is_counted = False

    def __init__(self, name: str, files: Sequence[File], skip_unreadable: bool) -> None:
        with ThreadPoolExecutor(8) as pool:
            super().__init__(name, list(pool.map(_plan_of, files)), skip_unreadable)
