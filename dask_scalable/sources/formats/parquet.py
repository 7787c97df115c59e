"""Plan a Parquet table from its footers, with one piece for each row group.

No rows are read here. `footers.py` fetches the footers, `_plan_file` turns one into `RowGroup`
pieces, and `row_groups.py` later reads those on the workers.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.projection import match_fields, without_identity
from dask_scalable.sources.arrow_types.vectors import VECTOR_OPENINGS
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.formats.footers import MAGIC, TRAILER_BYTES, fetch_footers
from dask_scalable.sources.formats.row_groups import INT96_UNIT, RowGroup
from dask_scalable.sources.storage.data_file import ListedFile, TableEntry
from dask_scalable.sources.storage.locations import storage_errors
from dask_scalable.sources.storage.remote import DAMAGE_REMEDY
from dask_scalable.sources.table import ValueRange

# Like `map`, but free to run the calls side by side, or elsewhere.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

# This many footers show how long to expect the others to be, give or take the slack.
_N_FIRST_FOOTERS = 32
_FOOTER_SLACK_BYTES = 64
_FOOTERS_IN_A_TASK = 256
# Writers cut pages at about 1 MB.
_PAGE_BYTES = 2**20
# Most questions about a column are answered from this many row groups.
_N_GROUPS_LOOKED_AT = 64


class ParquetTable(FileTable):
    """Parquet files, whose footers answer most questions about columns without a read."""

    def __init__(
        self, name: str, files: Sequence[ListedFile], skip_unreadable: bool, spread: Spread
    ) -> None:
        super().__init__(name, _plan_files(files, spread), skip_unreadable)

    def integer_range(self, column: str) -> ValueRange | None:
        """Return the range over all row groups, unless one lacks statistics or repeats values."""
        ranges = []
        for group in self._pieces:
            group_range = group.range_of(column)
            if group_range is None or group_range.low is None:
                return None
            n_possible_values = group_range.high - group_range.low + 1
            if n_possible_values < group_range.n_rows:
                # The column repeats, so there is no need to look further.
                return None
            ranges.append(group_range)
        if not ranges:
            return None
        low = min(group_range.low for group_range in ranges)
        high = max(group_range.high for group_range in ranges)
        return ValueRange(low, high, self.n_rows)

    def list_length(self, column: str) -> int | None:
        """Return the number of values a row, from the footers or else from the first rows."""
        lengths = []
        for group in self._first_groups():
            chunks = group.column_chunks([column])
            if not chunks:
                continue
            statistics = chunks[0].statistics
            if statistics is None or statistics.null_count != 0:
                # In a footer, a null list would count as one value.
                return super().list_length(column)
            lengths.append(math.ceil(chunks[0].num_values / group.n_rows))
        return max(lengths, default=None)

    def may_hold_text_vectors(self, column: str, is_needed: bool) -> bool:
        """Return whether the first statistics that show any text could be those of vectors."""
        for group in self._first_groups():
            text_range = group.range_of(column)
            if text_range is None:
                # Writers leave out the statistics of very long text.
                return True
            if text_range.low is not None:
                bounds = (text_range.low, text_range.high)
                return any(str(bound).startswith(VECTOR_OPENINGS) for bound in bounds)
        return False

    def reader_bytes(self, columns: Sequence[str]) -> int:
        """Return the most that the columns' pages take while one of the first groups is read."""
        bytes_by_group = [
            sum(_reader_bytes(chunk) for chunk in group.column_chunks(columns))
            for group in self._first_groups()
        ]
        return max(bytes_by_group, default=0)

    def _first_groups(self) -> list[RowGroup]:
        return cast(list[RowGroup], self._pieces[:_N_GROUPS_LOOKED_AT])


def _reader_bytes(chunk: pq.ColumnChunkMetaData) -> int:
    """Return what a column's reader holds: a page, its compressed form, and the dictionary."""
    n_pages = 1
    if chunk.compression != "UNCOMPRESSED":
        n_pages += 1
    if chunk.has_dictionary_page:
        n_pages += 1
    return n_pages * min(chunk.total_uncompressed_size, _PAGE_BYTES)


def _plan_files(files: Sequence[ListedFile], spread: Spread) -> Iterator[PlannedFile | InputError]:
    """Yield each file's plan or error, in order. Files of one location are fetched together."""
    for _, neighbours in groupby(files, key=lambda file: id(file.location)):
        yield from _plan_location(list(neighbours), spread)


def _plan_location(
    files: Sequence[ListedFile], spread: Spread
) -> Iterator[PlannedFile | InputError]:
    """Yield the plans of one location's files, most of which take a single request."""
    first_files = files[:_N_FIRST_FOOTERS]
    later_files = files[_N_FIRST_FOOTERS:]

    # The first few take two requests each, so that no byte is fetched twice.
    first_footers = fetch_footers(first_files, n_tail_bytes=TRAILER_BYTES)
    yield from map(_plan_file, first_files, first_footers)

    # They show how long footers are, so that the first request for a later one may get all of it.
    lengths = [len(footer) for footer in first_footers if isinstance(footer, bytes)]
    n_tail_bytes = min(lengths) + _FOOTER_SLACK_BYTES if lengths else TRAILER_BYTES
    shares = [
        later_files[start : start + _FOOTERS_IN_A_TASK]
        for start in range(0, len(later_files), _FOOTERS_IN_A_TASK)
    ]
    run_tasks = spread if len(shares) > 1 else map
    for plans in run_tasks(partial(_plan_share, n_tail_bytes), shares):
        yield from plans


def _plan_share(n_tail_bytes: int, files: Sequence[ListedFile]) -> list[PlannedFile | InputError]:
    """Return the plans of one task's files. This may run on a worker."""
    plans: list[PlannedFile | InputError] = []
    shared_schema = pa.schema([])
    for file, footer in zip(files, fetch_footers(files, n_tail_bytes), strict=True):
        plan = _plan_file(file, footer)
        if isinstance(plan, PlannedFile):
            # Files that share their schema's object also share its room, and its pickling.
            if not shared_schema.equals(plan.schema, check_metadata=True):
                shared_schema = plan.schema
            plan = plan._replace(schema=shared_schema)
        plans.append(plan)
    return plans


def _plan_file(file: ListedFile, footer: bytes | InputError) -> PlannedFile | InputError:
    """Return a file's plan. An error is returned too, since the table may skip the file."""
    if isinstance(footer, InputError):
        return footer
    try:
        return _plan_from_footer(file, footer)
    except InputError as problem:
        return problem


def _plan_from_footer(file: ListedFile, footer: bytes) -> PlannedFile:
    """Parse a footer into the file's schema, and a piece for each row group that has rows."""
    with storage_errors("read the footer of", file.name, DAMAGE_REMEDY):
        # The magic and the footer make a file that is whole enough to give its metadata.
        footer_as_file = pa.BufferReader(MAGIC + footer)
        reader = pq.ParquetFile(footer_as_file, coerce_int96_timestamp_unit=INT96_UNIT)
        schema = reader.schema_arrow
        groups = _row_groups(file, footer, reader.metadata)

    if file.lake_entry is not None:
        groups = _as_lake_groups(groups, file, file.lake_entry, stored_schema=schema)
        schema = pa.schema(map(without_identity, file.lake_entry.schema))
    groups = [group for group in groups if group.n_rows]
    n_rows = sum(group.n_rows for group in groups)
    return PlannedFile(file, schema, groups, file.record(footer, n_rows))


def _row_groups(file: ListedFile, footer: bytes, metadata: pq.FileMetaData) -> list[RowGroup]:
    """Return a piece for each row group. They all share one compressed copy of the footer."""
    compressed_footer = zlib.compress(footer, level=1)
    groups = []
    start_row = 0
    for number in range(metadata.num_row_groups):
        n_rows = metadata.row_group(number).num_rows
        groups.append(RowGroup(file, compressed_footer, number, n_rows=n_rows, start_row=start_row))
        start_row += n_rows
    return groups


def _as_lake_groups(
    groups: Sequence[RowGroup], file: ListedFile, entry: TableEntry, stored_schema: pa.Schema
) -> list[RowGroup]:
    """Return the row groups with a lake table's names for their columns, and its deletions."""
    stored_names = match_fields(entry.schema, stored_schema)
    if entry.version.format == "delta":
        # Partition values come from the log, even if the file has such a column.
        for name, _ in file.constants:
            stored_names.pop(name, None)
    # Each group carries only its own deleted rows to its worker, and not the whole file's.
    light_file = replace(file, lake_entry=entry._replace(deleted=None))
    lake_groups = [replace(group, file=light_file, stored_names=stored_names) for group in groups]
    if entry.deleted is None:
        return lake_groups
    return [_with_deletions(group, entry.deleted) for group in lake_groups]


def _with_deletions(group: RowGroup, deleted_in_file: Ints) -> RowGroup:
    """Return the group with its share of the file's sorted numbers of deleted rows."""
    start_row = group.start_row or 0
    first, last = np.searchsorted(deleted_in_file, [start_row, start_row + group.n_rows]).tolist()
    deleted = deleted_in_file[first:last] - start_row
    if len(deleted) == 0:
        return group
    # With gaps in it, counting from a start no longer gives a row's number in the file.
    return replace(group, n_rows=group.n_rows - len(deleted), start_row=None, deleted=deleted)
