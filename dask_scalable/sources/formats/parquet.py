"""A Parquet table, planned from its footers."""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, groupby, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.projection import counterparts, plain_field
from dask_scalable.sources.arrow_types.vectors import OPENINGS
from dask_scalable.sources.formats.files import FileTable, PlannedFile
from dask_scalable.sources.formats.row_groups import MAGIC, RowGroup
from dask_scalable.sources.storage.listing import File, TableEntry
from dask_scalable.sources.storage.locations import storage_errors
from dask_scalable.sources.storage.remote import DAMAGED, fetch
from dask_scalable.sources.table import ValueRange

# Like `map`, but free to run the calls side by side, or elsewhere.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_FOOTERS_IN_A_TASK, _FIRST_FOOTERS, _FOOTER_SLACK = 256, 32, 64
# Writers cut pages at about 1 MB. A column's reader holds one compressed and one not, and its dictionary.
_PAGE_BYTES = 2**20
_GROUPS_LOOKED_AT = 64


class ParquetTable(FileTable):
    def __init__(
        self, name: str, files: Sequence[File], skip_unreadable: bool, spread: Spread
    ) -> None:
        super().__init__(name, _planned(files, spread), skip_unreadable)

    def integer_range(self, column: str) -> ValueRange | None:
        ranges = []
        for piece in self._pieces:
            known = piece.range_of(column)
            # Fewer values than rows: the column repeats, so there is no need to look further.
            if known is None or known.low is None or known.high - known.low + 1 < known.rows:
                return None
            ranges.append(known)
        return (
            ValueRange(min(r.low for r in ranges), max(r.high for r in ranges), self.rows)
            if ranges
            else None
        )

    def _some_chunks(
        self, columns: Sequence[str]
    ) -> Iterator[tuple[int, list[pq.ColumnChunkMetaData]]]:
        for piece in islice(self._pieces, _GROUPS_LOOKED_AT):
            assert isinstance(piece, RowGroup)
            yield piece.rows, piece.chunks(columns)

    def list_length(self, column: str) -> int | None:
        """From the footers if they show no null, which would count as one value. Otherwise from the first rows."""
        counted = [(rows, chunks[0]) for rows, chunks in self._some_chunks([column]) if chunks]
        if all(
            chunk.statistics is not None and chunk.statistics.null_count == 0
            for _, chunk in counted
        ):
            return max((-(-chunk.num_values // rows) for rows, chunk in counted), default=None)
        return super().list_length(column)

    def may_spell_vectors(self, column: str, is_needed: bool) -> bool:
        """Writers leave out the statistics of very long text."""
        for piece in self._pieces[:_GROUPS_LOOKED_AT]:
            if (known := piece.range_of(column)) is None or known.low is not None:
                return known is None or any(str(own).startswith(OPENINGS) for own in known[:2])
        return False

    def page_bytes(self, columns: Sequence[str]) -> int:
        def held(chunk: pq.ColumnChunkMetaData) -> int:
            pages = 1 + (chunk.compression != "UNCOMPRESSED") + chunk.has_dictionary_page
            return int(min(chunk.total_uncompressed_size, _PAGE_BYTES) * pages)

        return max((sum(map(held, chunks)) for _, chunks in self._some_chunks(columns)), default=0)


def _planned(files: Sequence[File], spread: Spread) -> Iterator[PlannedFile | InputError]:
    for members in (list(group) for _, group in groupby(files, lambda file: id(file.location))):
        # The first few take two requests each, so that no byte is fetched twice. They show how long footers are.
        first, rest = members[:_FIRST_FOOTERS], members[_FIRST_FOOTERS:]
        footers = _footers(first, 8)
        yield from map(_plan_of, first, footers)
        guess = min(
            (len(footer) + _FOOTER_SLACK for footer in footers if isinstance(footer, bytes)),
            default=8,
        )
        shares = [
            rest[start : start + _FOOTERS_IN_A_TASK]
            for start in range(0, len(rest), _FOOTERS_IN_A_TASK)
        ]
        yield from chain.from_iterable(
            (spread if len(shares) > 1 else map)(partial(_plans_of, guess), shares)
        )


def _plans_of(guess: int, files: Sequence[File]) -> list[PlannedFile | InputError]:
    plans, last = list(map(_plan_of, files, _footers(files, guess))), pa.schema([])
    for position, plan in enumerate(plans):
        if isinstance(plan, PlannedFile):
            # Files that share their schema's object also share its room, and its pickling.
            last = last if last.equals(plan.schema, check_metadata=True) else plan.schema
            plans[position] = plan._replace(schema=last)
    return plans


def _footers(files: Sequence[File], guess: int) -> list[bytes | InputError]:
    """Each with its length and magic."""
    tails, short = fetch([(file, max(file.size - guess, 0), file.size) for file in files]), []
    found = list[bytes | InputError](tails)
    for position, (file, tail) in enumerate(zip(files, tails, strict=True)):
        length = struct.unpack("<I", tail[-8:-4])[0] + 8 if file.size >= 12 else 0
        if not length or tail[-4:] != MAGIC:
            why = (
                "it is encrypted"
                if tail[-4:] == b"PARE"
                else "it is cut short, or in another format"
            )
            found[position] = _not_parquet(file, why)
        elif not 8 < length <= file.size - 4:
            found[position] = _not_parquet(file, "its footer is damaged")
        elif length <= len(tail):
            found[position] = tail[-length:]
        else:
            short.append((position, tail, (file, file.size - length, file.size - len(tail))))
    for (position, tail, _), rest in zip(short, fetch([span for *_, span in short]), strict=True):
        found[position] = rest + tail
    return found


def _not_parquet(file: File, why: str) -> InputError:
    return InputError(
        f"{file.name} is not a whole Parquet file: {why}. Copy or write it again; <<unreadable=skip>> does without it. "
        "For text, give <<format=csv>>; beside files of other formats, give a glob such as '*.parquet'.",
        file=file.name,
    )


def _plan_of(file: File, footer: bytes | InputError) -> PlannedFile | InputError:
    if isinstance(footer, InputError):
        return footer
    try:
        with storage_errors("read the footer of", file.name, DAMAGED):
            reader = pq.ParquetFile(
                pa.BufferReader(MAGIC + footer), coerce_int96_timestamp_unit="us"
            )
            schema, metadata, packed = (
                reader.schema_arrow,
                reader.metadata,
                zlib.compress(footer, 1),
            )
            rows = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        starts = [0, *accumulate(rows)]
        groups = [
            RowGroup(file, packed, number, count, starts[number])
            for number, count in enumerate(rows)
        ]
        if (entry := file.in_table) is not None:
            groups, schema = _as_in_table(file, entry, schema, groups), _plain_schema(entry.schema)
        return PlannedFile(
            file,
            schema,
            [g for g in groups if g.rows],
            file.record(footer, sum(g.rows for g in groups)),
        )
    except InputError as problem:
        return problem


def _plain_schema(schema: pa.Schema) -> pa.Schema:
    return pa.schema(map(plain_field, schema))


def _as_in_table(
    file: File, entry: TableEntry, stored: pa.Schema, groups: list[RowGroup]
) -> list[RowGroup]:
    names = counterparts(entry.schema, stored)
    if entry.version.format == "delta":
        names = {name: own for name, own in names.items() if name not in dict(file.constants)}
    # Each group carries only its own deleted rows to its worker.
    file, found = replace(file, in_table=entry._replace(deleted=None)), []
    for group in groups:
        group, start = replace(group, file=file, stored_names=names), group.start_row or 0
        if entry.deleted is not None:
            first, last = np.searchsorted(entry.deleted, [start, start + group.rows]).tolist()
            if last > first:
                group = replace(
                    group,
                    rows=group.rows - (last - first),
                    start_row=None,
                    deleted=entry.deleted[first:last] - start,
                )
        found.append(group)
    return found
