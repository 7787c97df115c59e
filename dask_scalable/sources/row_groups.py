"""Reading Parquet row groups: only the needed columns, and each byte once."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.errors import InputError
from dask_scalable.sources.listing import File
from dask_scalable.sources.locations import storage_errors
from dask_scalable.sources.remote import RemoteFile, Span, fetch
from dask_scalable.sources.table import Batches, Piece, Range, Reading, Unreadable

MAGIC = b"PAR1"
DAMAGED = "The file is damaged, or changed while it was read: copy or write it again, or give --unreadable skip."
_STREAM_BUFFER = 2**16
# One connection to a store is slower than several.
_LARGEST_REQUEST = 16 * 2**20


@lru_cache(8)
def _metadata(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(MAGIC + zlib.decompress(footer)))


@lru_cache(8)
def _positions(footer: bytes) -> dict[str, list[int]]:
    """The leaves of each column, by its name."""
    schema, found = _metadata(footer).schema, dict[str, list[int]]()
    for position in range(len(schema)):
        path = schema.column(position).path
        for name in {path, path.partition(".")[0]}:
            found.setdefault(name, []).append(position)
    return found


@dataclass(frozen=True)
class RowGroup(Piece):
    file: File
    footer: bytes = field(repr=False)  # compressed; travels with the piece, so it is fetched once
    number: int
    rows: int

    @property
    def key(self) -> tuple[str, int]:  # type: ignore[override]
        return self.file.name, self.number

    def chunks(self, columns: Sequence[str] | None) -> list[pq.ColumnChunkMetaData]:
        group = _metadata(self.footer).row_group(self.number)
        positions = _positions(self.footer)
        wanted = {
            position for name in (positions if columns is None else columns) for position in positions.get(name, ())
        }
        return [group.column(position) for position in sorted(wanted)]

    def range_of(self, column: str) -> Range | None:
        chunks = self.chunks([column])
        if not chunks:
            value = dict(self.file.constants).get(column, pa.scalar(None)).as_py()
            return Range(value, value, self.rows)
        facts = chunks[0].statistics
        if facts is None or chunks[0].path_in_schema != column:
            return None
        if facts.has_null_count and facts.null_count == self.rows:
            return Range(None, None, self.rows)
        try:
            is_known = facts.has_min_max and facts.min <= facts.max
            # Half floats have their statistics as raw bytes.
            return Range(facts.min, facts.max, self.rows) if is_known and type(facts.min) is not bytes else None
        except (ValueError, OverflowError):
            return None

    def _spans(self, columns: Sequence[str] | None) -> list[Span]:
        spans: list[Span] = []
        for chunk in self.chunks(columns):
            start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
            stop = min(start + chunk.total_compressed_size, self.file.size)
            if spans and spans[-1][2] == start and stop - spans[-1][1] <= _LARGEST_REQUEST:
                start = spans.pop()[1]
            spans += [(self.file, start, stop)] * (0 <= start < stop)
        return spans

    @classmethod
    def read(cls, pieces: Sequence["RowGroup"], reading: Reading) -> Batches:
        """From a store, as many groups are fetched at once as the prefetch allows. A larger one is streamed."""
        window: list[tuple[RowGroup, list[Span]]] = []
        room = reading.prefetch_bytes
        for piece in pieces:
            is_remote = "://" in piece.file.name
            spans = piece._spans(reading.columns) if is_remote else []
            size = sum(stop - start for _, start, stop in spans)
            if window and (size > room or piece.file.location.url != window[0][0].file.location.url):
                yield from cls._read_window(window, reading)
                window, room = [], reading.prefetch_bytes
            if is_remote and size <= room:
                window, room = [*window, (piece, spans)], room - size
            else:
                yield from piece._batches(reading, None)
        yield from cls._read_window(window, reading)

    @staticmethod
    def _read_window(window: list[tuple["RowGroup", list[Span]]], reading: Reading) -> Batches:
        contents = fetch([span for _, spans in window for span in spans])[::-1]
        for piece, spans in window:
            yield from piece._batches(reading, {start: contents.pop() for _, start, _ in spans})

    def _batches(self, reading: Reading, fetched: dict[int, Any] | None) -> Batches:
        rows, file = 0, self.file
        try:
            with storage_errors("read", file.name, DAMAGED):
                for batch in self._decoded(reading, fetched):
                    rows += batch.num_rows
                    yield file.name, file.with_constants(batch, reading.columns)
        except InputError as problem:
            raise Unreadable(str(problem), self.key) from None
        if rows != self.rows:
            raise Unreadable(f"{file.name} has {rows} rows where its footer says {self.rows}. {DAMAGED}", self.key)

    def _decoded(self, reading: Reading, fetched: dict[int, Any] | None) -> Iterator[pa.RecordBatch]:
        metadata, columns, is_remote = _metadata(self.footer), reading.columns, "://" in self.file.name
        names = set(metadata.schema.to_arrow_schema().names)
        if columns is not None:
            columns = [name for name in columns if name in names]
        chunks = self.chunks(columns)
        # Text then stays in its dictionary; the delta encodings cannot be read that way.
        coded = [
            chunk.path_in_schema
            for chunk in (chunks if columns is not None else ())
            if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and chunk.path_in_schema in names
            if not any(encoding.startswith("DELTA") for encoding in chunk.encodings)
        ]
        buffer = max(reading.prefetch_bytes // max(len(chunks), 1) * is_remote, _STREAM_BUFFER)
        with RemoteFile(self.file, fetched) if is_remote else pa.OSFile(self.file.path) as stream:
            reader = pq.ParquetFile(
                stream,
                metadata=metadata,
                read_dictionary=coded,
                pre_buffer=False,
                buffer_size=buffer if fetched is None else 0,
                page_checksum_verification=True,
                # Spark's timestamps reach beyond what nanoseconds can hold.
                coerce_int96_timestamp_unit="us",
            )
            yield from reader.iter_batches(reading.batch_rows, [self.number], columns, use_threads=False)
