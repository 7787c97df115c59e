"""Reading Parquet row groups: only the needed columns, and each byte once."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.arrays import Ints
from dask_scalable.sources.arrow_types.projection import projected
from dask_scalable.sources.storage.listing import File
from dask_scalable.sources.storage.remote import DAMAGED, RemoteFile, Span, damage_errors, fetch
from dask_scalable.sources.table import Batches, Piece, Reading, Unreadable, ValueRange

MAGIC = b"PAR1"

# Small, since what a page header's read takes beyond the header is copied twice.
_LOCAL_BUFFER, _LEAST_REMOTE_BUFFER = 2**12, 2**16
# One connection to a store is slower than several.
_LARGEST_REQUEST, _WINDOW_BYTES = 16 * 2**20, 64 * 2**20
_SMALL_DICTIONARY = 2**16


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
    start_row: int | None = None
    stored_names: Mapping[str, str] | None = field(
        default=None, compare=False
    )  # of a lake table's columns
    deleted: Ints | None = field(default=None, compare=False)  # which `rows` does not count

    @property
    def key(self) -> tuple[str, int]:  # type: ignore[override]
        return self.file.name, self.number

    @property
    def is_remote(self) -> bool:
        return self.file.is_remote

    def _stored(self, columns: Sequence[str] | None) -> Sequence[str] | None:
        names = self.stored_names
        return (
            columns
            if names is None
            else [names[n] for n in (names if columns is None else columns) if n in names]
        )

    def chunks(self, columns: Sequence[str] | None) -> list[pq.ColumnChunkMetaData]:
        columns = self._stored(columns)
        group = _metadata(self.footer).row_group(self.number)
        positions = _positions(self.footer)
        wanted = {
            position
            for name in (positions if columns is None else columns)
            for position in positions.get(name, ())
        }
        return [group.column(position) for position in sorted(wanted)]

    def range_of(self, column: str) -> ValueRange | None:
        chunks = self.chunks([column])
        if not chunks:
            return self.file.range_of(column, self.rows)
        facts = chunks[0].statistics
        if facts is None or [chunks[0].path_in_schema] != self._stored([column]):
            return None
        if facts.has_null_count and facts.null_count == chunks[0].num_values:
            return ValueRange(None, None, self.rows)
        try:
            is_known = facts.has_min_max and facts.min <= facts.max
            # Half floats have their statistics as raw bytes.
            return (
                ValueRange(facts.min, facts.max, self.rows)
                if is_known and type(facts.min) is not bytes
                else None
            )
        except (ValueError, OverflowError):
            return None

    def _spans(self, columns: Sequence[str] | None) -> list[Span]:
        spans: list[Span] = []
        for chunk in self.chunks(columns):
            start = min(
                chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset
            )
            stop = min(start + chunk.total_compressed_size, self.file.size)
            if spans and spans[-1][2] == start and stop - spans[-1][1] <= _LARGEST_REQUEST:
                start = spans.pop()[1]
            spans += [(self.file, start, stop)] * (0 <= start < stop)
        return spans

    @classmethod
    def read(cls, pieces: Sequence["RowGroup"], reading: Reading) -> Batches:
        """From a store, groups are fetched several at a time, and while those before are read if both fit."""
        windows = _windows(pieces, reading)
        with ThreadPoolExecutor(1, "dask-scalable-fetch") as ahead:
            coming = None
            for window, following in pairwise([*windows, None]):
                assert window is not None
                contents, coming = (coming.result() if coming else window.fetched())[::-1], None
                if (
                    following
                    and following.size
                    and 0 < window.size <= reading.prefetch_bytes - following.size
                ):
                    coming = ahead.submit(following.fetched)
                for piece, spans in window.members:
                    yield from piece._batches(
                        reading, {start: contents.pop() for _, start, _ in spans} or None
                    )

    def _batches(self, reading: Reading, fetched: dict[int, Any] | None) -> Batches:
        rows, file = 0, self.file
        with damage_errors(file.name, self.key):
            for batch in self._as_in_table(self._decoded(reading, fetched)):
                rows += batch.num_rows
                yield self.key, file.with_constants(batch, reading.columns)
        if rows != self.rows:
            raise Unreadable(
                f"{file.name} has {rows} rows where its footer says {self.rows}. {DAMAGED}",
                self.key,
            )

    def _as_in_table(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if self.stored_names is None or self.file.in_table is None:
            yield from batches
            return
        fields, start = (
            {own: self.file.in_table.schema.field(name) for name, own in self.stored_names.items()},
            0,
        )
        for batch in batches:
            if wanted := [fields[name] for name in batch.schema.names]:
                arrays = [
                    projected(array, own.type)
                    for array, own in zip(batch.columns, wanted, strict=True)
                ]
                batch = pa.record_batch(arrays, [own.name for own in wanted])
            rows, start = np.arange(start, start + len(batch)), start + len(batch)
            yield batch if self.deleted is None else batch.filter(~np.isin(rows, self.deleted))

    def _decoded(
        self, reading: Reading, fetched: dict[int, Any] | None
    ) -> Iterator[pa.RecordBatch]:
        metadata, columns, is_remote = (
            _metadata(self.footer),
            self._stored(reading.columns),
            self.is_remote,
        )
        schema = metadata.schema.to_arrow_schema()
        names, texts = set(schema.names), {own.name for own in schema if own.type == pa.string()}
        if columns is not None:
            columns = [name for name in columns if name in names]
        chunks = self.chunks(reading.columns)
        # Text then stays in its dictionary; the delta encodings cannot be read that way.
        coded = [
            chunk.path_in_schema
            for chunk in chunks
            if reading.columns is not None or _has_small_dictionary(chunk, texts)
            if chunk.physical_type == "BYTE_ARRAY"
            and chunk.has_dictionary_page
            and chunk.path_in_schema in names
            if not any(encoding.startswith("DELTA") for encoding in chunk.encodings)
        ]
        buffer = (
            max(reading.prefetch_bytes // max(len(chunks), 1), _LEAST_REMOTE_BUFFER)
            if is_remote
            else _LOCAL_BUFFER
        )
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
            yield from reader.iter_batches(
                reading.batch_rows, [self.number], columns, use_threads=reading.is_parallel
            )


def _has_small_dictionary(chunk: pq.ColumnChunkMetaData, texts: set[str]) -> bool:
    size = chunk.data_page_offset - (chunk.dictionary_page_offset or chunk.data_page_offset)
    return chunk.path_in_schema in texts and 0 < size < _SMALL_DICTIONARY


class _Window(NamedTuple):
    """Row groups that are fetched together. One of size 0 is local, or too large, and is streamed."""

    members: list[tuple[RowGroup, list[Span]]]
    size: int

    def fetched(self) -> list[bytes]:
        return fetch([span for _, spans in self.members for span in spans])


def _windows(pieces: Sequence[RowGroup], reading: Reading) -> list[_Window]:
    windows: list[_Window] = []
    for piece in pieces:
        spans = piece._spans(reading.columns) if piece.is_remote else []
        if (size := sum(stop - start for _, start, stop in spans)) > reading.prefetch_bytes:
            spans, size = [], 0
        last = windows[-1] if windows else _Window([], 0)
        fits = size and 0 < last.size <= min(reading.prefetch_bytes // 2, _WINDOW_BYTES) - size
        if fits and last.members[0][0].file.location.url == piece.file.location.url:
            windows[-1] = _Window([*last.members, (piece, spans)], last.size + size)
        else:
            windows.append(_Window([(piece, spans)], size))
    return windows
