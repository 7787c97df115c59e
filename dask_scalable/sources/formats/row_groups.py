"""Read Parquet row groups on a worker: only the needed columns, and each byte once.

A row group stores each column as one stretch of bytes, a column chunk. A nested column has a chunk
for each of its leaves. Start with `RowGroup.read_many`: it fetches the chunks of remote groups
ahead of time, in windows, and then has Arrow decode one group after another into batches.
"""

import zlib
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.arrays import Ints
from dask_scalable.sources.arrow_types.projection import projected
from dask_scalable.sources.formats.files import FilePiece
from dask_scalable.sources.formats.footers import MAGIC
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.ranges import ByteSpan
from dask_scalable.sources.storage.remote import (
    DAMAGE_REMEDY,
    RemoteFile,
    damage_errors,
    fetch,
)
from dask_scalable.sources.table import (
    KeyedBatches,
    PieceKey,
    ReadOptions,
    Unreadable,
    ValueRange,
)

# Spark's timestamps reach beyond what nanoseconds can hold.
INT96_UNIT = "us"

# Small, since what a page header's read takes beyond the header is copied twice.
_LOCAL_BUFFER_BYTES = 2**12
_MIN_REMOTE_BUFFER_BYTES = 2**16
# One connection to a store is slower than several.
_MAX_REQUEST_BYTES = 16 * 2**20
_MAX_WINDOW_BYTES = 64 * 2**20
_SMALL_DICTIONARY_BYTES = 2**16
_N_CACHED_FOOTERS = 8


@dataclass(frozen=True)
class RowGroup(FilePiece):
    """One row group of a Parquet file, with all that a worker needs to read it."""

    file: ListedFile
    footer: bytes = field(repr=False)  # compressed; travels with the piece, so it is fetched once
    number: int  # in the file
    n_rows: int
    start_row: int | None = None
    # Only in a lake table: the file's name for each of the table's columns that it has, and the
    # positions in this group of deleted rows, which `n_rows` does not count.
    stored_names: Mapping[str, str] | None = field(default=None, compare=False)
    deleted: Ints | None = field(default=None, compare=False)

    @property
    def key(self) -> PieceKey:  # type: ignore[override]
        """The file's name and the group's number in it."""
        return self.file.name, self.number

    @classmethod
    def read_many(cls, pieces: Sequence["RowGroup"], reading: ReadOptions) -> KeyedBatches:
        """Yield the batches of these groups, in order.

        Remote groups are fetched a window at a time. If two windows fit in the memory for
        prefetching, the next is fetched while this one is decoded.
        """
        windows = _plan_windows(pieces, reading)
        with ThreadPoolExecutor(1, "dask-scalable-fetch") as background:
            prefetch: Future[deque[bytes]] | None = None
            for window, next_window in zip_longest(windows, windows[1:]):
                contents = window.download() if prefetch is None else prefetch.result()
                prefetch = None
                if next_window is not None and _fit_together(window, next_window, reading):
                    prefetch = background.submit(next_window.download)
                for group, spans in window.members:
                    batches = group._read_batches(reading, _take_contents(contents, spans))
                    yield from group.while_unchanged(batches)

    def _read_batches(self, reading: ReadOptions, prefetched: dict[int, bytes]) -> KeyedBatches:
        """Yield this group's rows as the table has them, and check that they are all there."""
        n_rows = 0
        with damage_errors(self.file.name, self.key):
            batches = self._decode(reading, prefetched)
            if self.stored_names is not None:
                batches = self._as_in_lake_table(batches)
            for batch in batches:
                n_rows += batch.num_rows
                yield self.key, self.file.with_constants(batch, reading.columns)
        if n_rows != self.n_rows:
            raise Unreadable(
                f"{self.file.name} has {n_rows} rows where its footer says {self.n_rows}. "
                f"{DAMAGE_REMEDY}",
                self.key,
            )

    def _decode(
        self, reading: ReadOptions, prefetched: dict[int, bytes]
    ) -> Iterator[pa.RecordBatch]:
        """Yield the wanted columns as the file has them.

        `prefetched` has the chunks' bytes by their offsets. If it is empty, they are streamed.
        """
        metadata = _parse_footer(self.footer)
        schema = metadata.schema.to_arrow_schema()
        columns = self._stored_columns(reading.columns)
        if columns is not None:
            present = set(schema.names)
            columns = [name for name in columns if name in present]

        chunks = self.column_chunks(reading.columns)
        dictionary_columns = _dictionary_columns(chunks, schema, reads_all=reading.columns is None)
        buffer_bytes = 0 if prefetched else self._buffer_bytes(reading, n_chunks=len(chunks))
        stream = RemoteFile(self.file, prefetched) if self.is_remote else pa.OSFile(self.file.path)
        with stream:
            reader = pq.ParquetFile(
                stream,
                metadata=metadata,
                read_dictionary=dictionary_columns,
                pre_buffer=False,
                buffer_size=buffer_bytes,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=INT96_UNIT,
            )
            yield from reader.iter_batches(
                batch_size=reading.batch_rows,
                row_groups=[self.number],
                columns=columns,
                use_threads=reading.is_parallel,
            )

    def _buffer_bytes(self, reading: ReadOptions, n_chunks: int) -> int:
        """Return how much of each chunk to read at a time, when they are streamed."""
        if not self.is_remote:
            return _LOCAL_BUFFER_BYTES
        even_share = reading.prefetch_bytes // max(n_chunks, 1)
        return max(even_share, _MIN_REMOTE_BUFFER_BYTES)

    def _as_in_lake_table(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yield the batches with the lake table's names and fields, and without deleted rows."""
        assert self.stored_names is not None
        assert self.file.lake_entry is not None
        table_fields = {
            stored_name: self.file.lake_entry.schema.field(name)
            for name, stored_name in self.stored_names.items()
        }
        start = 0
        for stored_batch in batches:
            batch = _with_table_fields(stored_batch, table_fields)
            stop = start + len(batch)
            if self.deleted is not None:
                is_deleted = np.isin(np.arange(start, stop), self.deleted)
                batch = batch.filter(~is_deleted)
            start = stop
            yield batch

    def _stored_columns(self, columns: Sequence[str] | None) -> Sequence[str] | None:
        """Return the file's names for these columns of the table. None means all, in and out."""
        if self.stored_names is None:
            return columns
        if columns is None:
            return list(self.stored_names.values())
        return [self.stored_names[name] for name in columns if name in self.stored_names]

    def column_chunks(self, columns: Sequence[str] | None) -> list[pq.ColumnChunkMetaData]:
        """Return the footer's entries for the chunks of these columns, in the file's order."""
        leaves_by_name = _leaf_positions(self.footer)
        names = self._stored_columns(columns)
        if names is None:
            names = list(leaves_by_name)
        positions: set[int] = set()
        for name in names:
            positions.update(leaves_by_name.get(name, ()))
        group_metadata = _parse_footer(self.footer).row_group(self.number)
        return [group_metadata.column(position) for position in sorted(positions)]

    def range_of(self, column: str) -> ValueRange | None:
        """Return a column's range from the footer's statistics, or from the file's path."""
        chunks = self.column_chunks([column])
        if not chunks:
            return self.file.constant_range(column, self.n_rows)
        chunk = chunks[0]
        is_nested = [chunk.path_in_schema] != self._stored_columns([column])
        if is_nested:
            return None
        return _chunk_range(chunk, self.n_rows)


@lru_cache(_N_CACHED_FOOTERS)
def _parse_footer(compressed_footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(MAGIC + zlib.decompress(compressed_footer)))


@lru_cache(_N_CACHED_FOOTERS)
def _leaf_positions(compressed_footer: bytes) -> dict[str, list[int]]:
    """Return the positions of each column's chunks, by its name.

    A leaf "a.b" is listed under "a" and "a.b", since a dot may also be part of a column's name.
    """
    schema = _parse_footer(compressed_footer).schema
    positions: dict[str, list[int]] = {}
    for position in range(len(schema)):
        path = schema.column(position).path
        positions.setdefault(path, []).append(position)
        top_name, dot, _ = path.partition(".")
        if dot:
            positions.setdefault(top_name, []).append(position)
    return positions


def _chunk_range(chunk: pq.ColumnChunkMetaData, n_rows: int) -> ValueRange | None:
    """Return the range that a chunk's statistics give, if they are there and make sense."""
    statistics = chunk.statistics
    if statistics is None:
        return None
    if statistics.has_null_count and statistics.null_count == chunk.num_values:
        return ValueRange(None, None, n_rows)
    if not statistics.has_min_max:
        return None
    try:
        low = statistics.min
        high = statistics.max
    except (ValueError, OverflowError):
        # Python's types cannot hold the bounds.
        return None
    # Half floats have their statistics as raw bytes.
    if low <= high and type(low) is not bytes:
        return ValueRange(low, high, n_rows)
    return None


def _chunk_start(chunk: pq.ColumnChunkMetaData) -> int:
    """Return the offset of a chunk's first page, which is its dictionary if it has one."""
    if chunk.dictionary_page_offset:
        return min(chunk.dictionary_page_offset, chunk.data_page_offset)
    return chunk.data_page_offset


def _dictionary_columns(
    chunks: Sequence[pq.ColumnChunkMetaData], schema: pa.Schema, *, reads_all: bool
) -> list[str]:
    """Return the columns whose text stays in its dictionary, and is not spelled out in each row.

    When all columns are read, those are only the strings with a small dictionary.
    """
    top_names = set(schema.names)
    candidates = [
        chunk for chunk in chunks if chunk.path_in_schema in top_names and _has_dictionary(chunk)
    ]
    if reads_all:
        string_names = {column.name for column in schema if column.type == pa.string()}
        candidates = [
            chunk
            for chunk in candidates
            if chunk.path_in_schema in string_names and _has_small_dictionary(chunk)
        ]
    return [chunk.path_in_schema for chunk in candidates]


def _has_dictionary(chunk: pq.ColumnChunkMetaData) -> bool:
    """Return whether Arrow can read the chunk as a dictionary, as it cannot the delta encodings."""
    if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
        return False
    return not any(encoding.startswith("DELTA") for encoding in chunk.encodings)


def _has_small_dictionary(chunk: pq.ColumnChunkMetaData) -> bool:
    dictionary_bytes = chunk.data_page_offset - _chunk_start(chunk)
    return 0 < dictionary_bytes < _SMALL_DICTIONARY_BYTES


def _with_table_fields(
    batch: pa.RecordBatch, table_fields: Mapping[str, pa.Field]
) -> pa.RecordBatch:
    """Return the batch with a lake table's fields, which are given by their names in the file."""
    if batch.num_columns == 0:
        # Made anew from no arrays, it would lose its number of rows.
        return batch
    arrays = []
    names = []
    for stored_name, array in zip(batch.schema.names, batch.columns, strict=True):
        table_field = table_fields[stored_name]
        arrays.append(projected(array, table_field.type))
        names.append(table_field.name)
    return pa.record_batch(arrays, names)


class _GroupSpans(NamedTuple):
    """A row group, and the bytes to fetch before it is decoded."""

    group: RowGroup
    spans: list[ByteSpan]


@dataclass
class _FetchWindow:
    """Row groups that are fetched together. One of 0 bytes is local or too large, and streamed."""

    location_url: str
    members: list[_GroupSpans]
    n_bytes: int

    def download(self) -> deque[bytes]:
        """Return the content of every member's spans, in order."""
        return deque(fetch([span for member in self.members for span in member.spans]))


def _plan_windows(groups: Sequence[RowGroup], reading: ReadOptions) -> list[_FetchWindow]:
    """Gather neighbouring remote groups into windows, of which two fit in the prefetch memory."""
    max_window_bytes = min(reading.prefetch_bytes // 2, _MAX_WINDOW_BYTES)
    windows: list[_FetchWindow] = []
    for group in groups:
        spans = _spans_to_prefetch(group, reading)
        member = _GroupSpans(group, spans)
        n_bytes = sum(span.size for span in spans)
        url = group.file.location.url

        last = windows[-1] if windows else None
        if (
            last is not None
            and last.location_url == url
            and last.n_bytes > 0
            and 0 < n_bytes <= max_window_bytes - last.n_bytes
        ):
            last.members.append(member)
            last.n_bytes += n_bytes
        else:
            windows.append(_FetchWindow(url, [member], n_bytes))
    return windows


def _spans_to_prefetch(group: RowGroup, reading: ReadOptions) -> list[ByteSpan]:
    """Return the requests for a group's wanted chunks, or none if it is local or too large."""
    if not group.is_remote:
        return []
    spans: list[ByteSpan] = []
    for chunk in group.column_chunks(reading.columns):
        start = _chunk_start(chunk)
        stop = min(start + chunk.total_compressed_size, group.file.size)
        # Adjacent chunks share a request.
        if spans and spans[-1].stop == start and stop - spans[-1].start <= _MAX_REQUEST_BYTES:
            start = spans.pop().start
        if 0 <= start < stop:
            spans.append(ByteSpan(group.file, start, stop))
    if sum(span.size for span in spans) > reading.prefetch_bytes:
        return []
    return spans


def _fit_together(window: _FetchWindow, next_window: _FetchWindow, reading: ReadOptions) -> bool:
    """Return whether both windows are fetched whole, and the prefetch memory can hold the two."""
    if window.n_bytes == 0 or next_window.n_bytes == 0:
        return False
    return window.n_bytes + next_window.n_bytes <= reading.prefetch_bytes


def _take_contents(contents: deque[bytes], spans: Sequence[ByteSpan]) -> dict[int, bytes]:
    """Take one group's bytes out of a window's, by offset, so that they are freed once decoded."""
    return {span.start: contents.popleft() for span in spans}
