"""What the engine needs of any table: pieces, grouped into partitions that a worker can read.

A `Piece` is the least that can be read alone, a `Partition` is the pieces of one task, and a
`Table` lists its pieces and groups them. Each kind of source subclasses `Table` and `Piece`.
"""

import json
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.arrays import Ints, Mask
from dask_scalable.errors import InputError
from dask_scalable.history import ROW_IDS_PER_FILE, SourceFile, Tally, first_row_id
from dask_scalable.notes import Note
from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.kinds import has_zone, without_views
from dask_scalable.sources.arrow_types.missing import MissingValues

# Enough work to hide a task's overhead, and little enough to spread over many workers.
PARTITION_ROWS = 2**18
PARTITION_BYTES = 256 * 10**6
MAX_PIECES_PER_PARTITION = 64
# A piece with more rows than this is worth several threads.
HUGE_ROWS = 2**20
# The scheduler handles a few thousand tasks a second, so a larger table gets larger partitions.
MAX_PARTITIONS = 16_384
# A small table is shared among this many cores too.
_FEWEST_PARTITIONS = 4
# A partition takes no further piece that would fill it beyond this multiple of its target.
_MAX_OVERFILL = 1.5
_BYTES_PER_VALUE = 8

# How many values of a column are looked at to judge what it holds.
N_FIRST_VALUES = 256
# The units of a column of timestamps.
WITH_ZONES = "times with a zone"
WITHOUT_ZONES = "times without a zone"

_TALLY_METADATA_KEY = b"dask-scalable tally"

# Identifies a piece: its file's name, and its number in that file.
PieceKey = tuple[str, int]
# Batches of rows, each after the key of the piece that it came from.
KeyedBatches = Iterator[tuple[PieceKey, pa.RecordBatch]]


class Unreadable(InputError):
    """A piece is damaged, so trying again would not help."""

    def __init__(self, template: str, key: PieceKey | None = None, file: str | None = None) -> None:
        if key is not None:
            file, _ = key
        super().__init__(template, file=file)
        self.key = key


class LateText(InputError):
    """A column of text that began with only digits, or with no values, holds words or codes."""


class ReadOptions(NamedTuple):
    """What to read of a piece, and with how much memory."""

    columns: Sequence[str] | None  # None means all
    batch_rows: int
    prefetch_bytes: int  # how much may be fetched from a store before it is needed
    is_parallel: bool = False  # whether Arrow's threads may decode columns side by side


class ValueRange(NamedTuple):
    """What is known of a column's values in some rows, without reading them."""

    low: Any  # None if all are null
    high: Any
    n_rows: int


# Gives the range of the column with this name, or None if that is not known.
RangeLookup = Callable[[str], ValueRange | None]


class RowFilter(Protocol):
    """A condition on rows, which can also rule out a piece by the ranges of its columns."""

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the condition reads."""
        ...

    def mask_of(self, batch: pa.RecordBatch) -> Mask:
        """Return which rows meet the condition, with shape (n_rows,)."""
        ...

    def may_match(self, range_of: RangeLookup) -> bool:
        """Return False only if no row within these ranges can meet the condition."""
        ...


class Piece:
    """The least that can be read alone: a row group, a stretch of text, or a collection's block."""

    n_rows: int  # estimated, or 0, if the table is not counted
    key: PieceKey

    @property
    def start_row(self) -> int | None:
        """The number of its first row in the file, if that is known."""
        _, number = self.key
        return 0 if number == 0 else None

    @property
    def is_remote(self) -> bool:
        """Whether reading it waits for a store."""
        return False

    def range_of(self, column: str) -> ValueRange | None:
        """Return the range of a column's values here, if that is known without reading them."""
        return None

    def batches(self, reading: ReadOptions) -> KeyedBatches:
        """Yield the rows in batches, which lack the columns that their file lacks."""
        raise NotImplementedError

    @classmethod
    def read_many(cls, pieces: Sequence[Any], reading: ReadOptions) -> KeyedBatches:
        """Yield the batches of several pieces of this class. Override it to fetch them together."""
        for piece in pieces:
            yield from piece.batches(reading)


def with_tally(batch: pa.RecordBatch, tally: Tally) -> pa.RecordBatch:
    """Return the batch with metadata that tells its partition what was counted in reading it."""
    counts = json.dumps(list(tally.items()))
    return batch.replace_schema_metadata({_TALLY_METADATA_KEY: counts})


def _add_batch_tally(tally: Tally, batch: pa.RecordBatch) -> None:
    """Add to `tally` the counts that `with_tally` attached to the batch, if any."""
    metadata = batch.schema.metadata or {}
    counts = json.loads(metadata.get(_TALLY_METADATA_KEY, "[]"))
    for (event, name), count in counts:
        tally[event, name] += count


class BatchOrigin(NamedTuple):
    """Where a batch's rows stand in their file."""

    file: str
    start: int | None  # the number of the first row that was read; None if unknown
    n_rows: int  # that were read, before any were left out
    kept: Ints | None = None  # the positions of the remaining rows, if some were left out

    def row_ids(self) -> Ints:
        """Return each remaining row's id, or -1 if its place is unknown, with shape (n_kept,)."""
        positions = np.arange(self.n_rows) if self.kept is None else self.kept
        if self.start is None or self.start + self.n_rows > ROW_IDS_PER_FILE:
            return np.full(len(positions), -1)
        first_id = first_row_id(self.file) + self.start
        return positions + first_id


@dataclass(frozen=True)
class Partition:
    """The pieces that one task reads, and which of their rows it keeps."""

    pieces: tuple[Piece, ...]
    where: RowFilter | None = None
    missing: MissingValues | None = None
    fraction: float = 1.0  # of the rows, drawn at random
    seed: int = 0  # of that draw
    tally: Tally = field(default_factory=Tally)  # filled as it is read
    n_threads: int = 1  # that its task may use, if it is huge
    on_batch: Callable[[], None] | None = None  # called before each batch is handed on

    @property
    def is_remote(self) -> bool:
        """Whether reading it waits for a store."""
        return any(piece.is_remote for piece in self.pieces)

    @property
    def n_rows(self) -> int:
        """The number of rows to expect after the random draw, and before the filter."""
        return round(self.fraction * sum(piece.n_rows for piece in self.pieces))

    @property
    def is_huge(self) -> bool:
        """Whether a piece that cannot be divided has the rows of many partitions."""
        return any(self.fraction * piece.n_rows > HUGE_ROWS for piece in self.pieces)

    def without_pieces(self, keys: Iterable[PieceKey]) -> "Partition":
        """Return a copy that lacks the pieces with these keys."""
        unwanted = set(keys)
        remaining = tuple(piece for piece in self.pieces if piece.key not in unwanted)
        return replace(self, pieces=remaining)

    def with_nulls(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return the batch with the declared missing values as nulls.

        `batches` leaves those values as they are, so that a copy of the table can keep them.
        """
        if self.missing is None:
            return batch
        return self.missing.replace_with_nulls(batch)

    def batches(
        self, columns: Sequence[str] | None, batch_rows: int, prefetch_bytes: int
    ) -> Iterator[tuple[BatchOrigin, pa.RecordBatch]]:
        """Yield the rows that pass the draw and the filter, in batches, each after its origin.

        There is at least one batch, though it may be empty. The filter's columns are read too.
        """
        reading = self._reading(columns, batch_rows, prefetch_bytes)
        next_row = {piece.key: piece.start_row for piece in self.pieces}
        generators: dict[str, np.random.Generator] = {}
        is_empty = True
        for key, stored_batch in self._read_pieces(reading):
            is_empty = False
            batch = without_views(stored_batch)
            file_name, _ = key
            origin = BatchOrigin(file_name, start=next_row[key], n_rows=batch.num_rows)
            if origin.start is not None:
                next_row[key] = origin.start + batch.num_rows

            is_kept = self._rows_to_keep(batch, file_name, generators)
            if is_kept is None:
                yield origin, batch
            else:
                yield origin._replace(kept=np.flatnonzero(is_kept)), batch.filter(is_kept)
        if is_empty:
            yield BatchOrigin("", start=None, n_rows=0), pa.record_batch([], names=[])

    def _reading(
        self, columns: Sequence[str] | None, batch_rows: int, prefetch_bytes: int
    ) -> ReadOptions:
        """Return what to ask of the pieces: these columns, and those that the filter needs."""
        if columns is not None and self.where is not None:
            columns = list(dict.fromkeys([*columns, *self.where.columns]))
        # Arrow's threads cannot be limited for one reader, so it takes a right to all of them.
        is_parallel = 1 < pa.cpu_count() <= self.n_threads
        return ReadOptions(columns, batch_rows, prefetch_bytes, is_parallel=is_parallel)

    def _read_pieces(self, reading: ReadOptions) -> KeyedBatches:
        """Yield every batch of the pieces, in order, and add up what their readers counted."""
        # Neighbours of one class are read together, so that the class can fetch ahead.
        for piece_class, neighbours in groupby(self.pieces, key=lambda piece: piece.__class__):
            for key, batch in piece_class.read_many(list(neighbours), reading):
                if self.on_batch is not None:
                    self.on_batch()
                _add_batch_tally(self.tally, batch)
                yield key, batch

    def _rows_to_keep(
        self, batch: pa.RecordBatch, file_name: str, generators: dict[str, np.random.Generator]
    ) -> Mask | None:
        """Return which rows are drawn and meet the filter, as (n_rows,), or None to keep all.

        `generators` has one for each file met so far, and gains one if this file is new.
        """
        is_drawn = None
        if self.fraction < 1:
            if file_name not in generators:
                partition_id = zlib.crc32(repr(self.pieces[0].key).encode())
                seed = [self.seed, partition_id, len(generators)]
                generators[file_name] = np.random.default_rng(seed)
            is_drawn = generators[file_name].random(batch.num_rows) < self.fraction
        if self.where is None:
            return is_drawn
        meets_filter = self.where.mask_of(self.with_nulls(batch))
        if is_drawn is None:
            return meets_filter
        return meets_filter & is_drawn


class Table:
    """A source's schema and pieces.

    A subclass sets `name` and `schema`, and writes `pieces`. The methods after `partitions` answer
    questions about columns without a scan; a subclass overrides those that it can answer better.
    """

    name: str
    schema: pa.Schema
    where: RowFilter | None = None
    missing: MissingValues | None = None
    is_counted = True  # whether its pieces know their rows
    is_rereadable = True  # False for a stream
    is_text = False  # whether its values are parsed from text
    files: tuple[SourceFile, ...] = ()
    skipped: tuple[Note, ...] = ()  # why each file that cannot be read was left out

    def pieces(self, rows: int) -> Sequence[Piece]:
        """Return the pieces in the table's order, of about this many rows if there is a choice."""
        raise NotImplementedError

    @property
    def n_rows(self) -> int:
        """The number of rows before --where. If they are not counted, it is an estimate or 0."""
        return sum(piece.n_rows for piece in self.pieces(PARTITION_ROWS))

    @property
    def has_exact_row_counts(self) -> bool:
        """Whether its partitions hold just the rows that they plan."""
        return self.is_counted and self.where is None

    def partitions(
        self, width: int, seed: int | None = None, most_rows: int | None = None
    ) -> Iterable[Partition]:
        """Group the pieces that the filter does not rule out, for reading `width` columns.

        A `seed` shuffles the pieces; without one they stay in the table's order. `most_rows` lowers
        the size that a partition aims at. The result is a list if the table can be read again.
        """
        target_rows = _target_rows(self.n_rows, width, most_rows)
        pieces = self.pieces(target_rows)
        if self.where is not None:
            pieces = [piece for piece in pieces if self.where.may_match(piece.range_of)]
        if not pieces:
            return [Partition(())]
        if seed is not None:
            pieces = _shuffle_pieces(pieces, seed)
        groups = _group_pieces(pieces, target_rows)
        return [Partition(tuple(group), self.where, self.missing) for group in groups]

    def check_columns(self, columns: Sequence[str]) -> list[Note]:
        """Refuse columns that cannot be read rightly, and return notes on lesser matters."""
        return []

    def keep_as_written(self, columns: Sequence[str]) -> None:
        """Mark columns as only copied, so that text which converting would spoil stays text."""

    def keep_leading_zeros(self, columns: Sequence[str]) -> None:
        """Read as text those of the columns whose digits have zeros in front."""

    def read_as_fitted(self, columns: Sequence[Column]) -> None:
        """Read a model's columns as its fit did, whatever this table's first rows suggest."""

    def take_as_text(self, column: str) -> bool:
        """Give up a guess that the column holds numbers, and return whether there was one."""
        return False

    def integer_range(self, column: str) -> ValueRange | None:
        """Return the range of an integer column, over all rows or over the first ones.

        None means that it takes a scan to tell, or that the values are known to repeat.
        """
        return None

    def first_values(self, column: str, n_values: int = N_FIRST_VALUES) -> pa.Array:
        """Return up to `n_values` of the column's first values that are not null."""
        for piece in self.pieces(PARTITION_ROWS):
            partition = Partition((piece,))
            batches = partition.batches([column], batch_rows=4 * n_values, prefetch_bytes=0)
            # The scan will tell of damage, or skip it.
            with suppress(Unreadable):
                for _, batch in batches:
                    if batch.num_columns and batch[column].null_count < len(batch):
                        return batch[column].drop_null()[:n_values]
        return pa.nulls(0, self.schema.field(column).type)

    def list_length(self, column: str) -> int | None:
        """Return the length of a list column's lists, if it may be the same in every row."""
        values = self.first_values(column)
        if len(values) == 0:
            return None
        # An extension type, such as a tensor, keeps its lists in `storage`.
        lists = getattr(values, "storage", values)
        return pc.max(pc.list_value_length(lists)).as_py()

    def may_hold_text_vectors(self, column: str, is_needed: bool) -> bool:
        """Return whether a text column is worth a look for values such as "[0.1, 0.2]".

        The column `is_needed` if the user named it, or if the table has no numbers.
        """
        return True

    def unit_of(self, column: str) -> str:
        """Return the unit that a model records for the column, to notice if it changes later."""
        return unit_of_type(self.schema.field(column).type)

    def reader_bytes(self, columns: Sequence[str]) -> int:
        """Return the bytes that reading these columns holds, however small the batches."""
        return 0

    def no_rows_error(self) -> InputError:
        """Return the error to raise when reading this table gave no rows."""
        return no_rows_error(self.name, is_filtered=self.where is not None)


def unit_of_type(data_type: pa.DataType) -> str:
    """Return the unit that a type tells of itself, which is whether its times have a zone."""
    is_zoned = has_zone(data_type)
    if is_zoned is None:
        return ""
    return WITH_ZONES if is_zoned else WITHOUT_ZONES


def no_rows_error(name: object, is_filtered: bool = False) -> InputError:
    """Return the error for a source that has no rows, or none that meets the filter."""
    if is_filtered:
        return InputError(f"No row of {name} meets <<where>>. Check the condition.", "no_rows")
    return InputError(f"{name} has no rows. Give a table that has some.", "no_rows")


def partition_rows(width: int) -> int:
    """Return the number of rows in a full partition of `width` columns."""
    row_bytes = _BYTES_PER_VALUE * max(width, 1)
    n_rows = min(PARTITION_ROWS, PARTITION_BYTES // row_bytes)
    return max(n_rows, 1)


def _target_rows(n_table_rows: int, width: int, most_rows: int | None) -> int:
    """Return the rows to aim at in a partition: a full one, unless the table is small."""
    full_rows = partition_rows(width)
    # A small table is divided all the same, though not into tiny partitions.
    even_share = max(n_table_rows // _FEWEST_PARTITIONS, full_rows // _FEWEST_PARTITIONS, 1)
    return min(full_rows, even_share, most_rows or PARTITION_ROWS)


def _shuffle_pieces(pieces: Sequence[Piece], seed: int) -> list[Piece]:
    """Return the pieces in a random order.

    A huge table is shuffled in runs of neighbours, so that a partition carries few files' footers.
    """
    run_length = max(len(pieces) // MAX_PARTITIONS, 1)
    n_runs = math.ceil(len(pieces) / run_length)
    run_order = np.random.default_rng([seed, 0]).permutation(n_runs)
    shuffled: list[Piece] = []
    for run in run_order.tolist():
        start = run * run_length
        shuffled.extend(pieces[start : start + run_length])
    return shuffled


def _group_pieces(pieces: Sequence[Piece], target_rows: int) -> list[list[Piece]]:
    """Cut the pieces, in order, into groups of about `target_rows`, or more in a huge table."""
    n_table_rows = sum(piece.n_rows for piece in pieces)
    target_rows = max(target_rows, n_table_rows // MAX_PARTITIONS)
    max_pieces = max(MAX_PIECES_PER_PARTITION, len(pieces) // MAX_PARTITIONS)

    groups: list[list[Piece]] = []
    n_group_rows = 0
    for piece in pieces:
        # With 0 rows, either there is no group yet or its size is unknown.
        has_room = (
            0 < n_group_rows < target_rows
            and n_group_rows + piece.n_rows <= _MAX_OVERFILL * target_rows
            and len(groups[-1]) < max_pieces
        )
        if not has_room:
            groups.append([])
            n_group_rows = 0
        groups[-1].append(piece)
        n_group_rows += piece.n_rows
    return groups
