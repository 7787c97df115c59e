"""What the engine needs of any table: pieces, in partitions that a worker can read."""

import json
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
from dask_scalable.history import ROWS_IN_A_FILE, SourceFile, Tally, first_row_id
from dask_scalable.notes import Note
from dask_scalable.sources.arrow_types.kinds import has_zone, without_views
from dask_scalable.sources.arrow_types.missing import MissingValues

# Enough work to hide a task's overhead, and little enough to spread over many workers.
PARTITION_ROWS = 2**18
HUGE_ROWS = 2**20
PARTITION_BYTES = 256 * 10**6
# The scheduler handles a few thousand tasks a second, so a larger table gets larger partitions.
MOST_PARTITIONS = 16_384
PIECES_IN_A_PARTITION = 64
# A small table is shared among this many cores too.
_FEWEST_PARTITIONS = 4
FIRST_VALUES = 256
_TALLY = b"dask-scalable tally"

WITH_ZONES, WITHOUT_ZONES = "times with a zone", "times without a zone"

Key = tuple[str, int]
Batches = Iterator[tuple[Key, pa.RecordBatch]]


def with_tally(batch: pa.RecordBatch, tally: Tally) -> pa.RecordBatch:
    """A batch that tells its partition what was counted in reading it."""
    return batch.replace_schema_metadata({_TALLY: json.dumps(list(tally.items()))})


class Origin(NamedTuple):
    """Where a batch's rows stand in their file."""

    file: str
    start: int | None  # None if unknown
    rows: int
    kept: Ints | None = None  # if some were left out

    def ids(self) -> Ints:
        numbers = np.arange(self.rows) if self.kept is None else self.kept
        is_known = self.start is not None and self.start + self.rows <= ROWS_IN_A_FILE
        return (
            numbers + (first_row_id(self.file) + (self.start or 0))
            if is_known
            else np.full(len(numbers), -1)
        )


class Reading(NamedTuple):
    columns: Sequence[str] | None  # None means all
    batch_rows: int
    prefetch_bytes: int
    is_parallel: bool = False  # whether Arrow's threads may decode columns side by side


class ValueRange(NamedTuple):
    """What is known of a column's values in some rows, without reading them."""

    low: Any  # None if all are null
    high: Any
    rows: int


class Unreadable(InputError):
    """A piece is damaged, so trying again would not help."""

    def __init__(self, template: str, key: Key | None = None, file: str | None = None) -> None:
        super().__init__(template, file=key[0] if key else file)
        self.key = key


class LateText(InputError):
    """A column of text that began with digits alone, or with no values, turns out to hold words or codes."""


class RowFilter(Protocol):
    """A condition on rows, which can also rule out a piece by the ranges of its columns."""

    @property
    def columns(self) -> list[str]: ...
    def mask_of(self, batch: pa.RecordBatch) -> Mask: ...
    def may_hold(self, range_of: Callable[[str], ValueRange | None]) -> bool: ...


class Piece:
    """The least that can be read alone: a row group, a stretch of a text file, or a block of a collection."""

    rows: int  # estimated, or 0, if the table is not counted
    key: Key  # the file's name and the piece's number in it

    @property
    def start_row(self) -> int | None:
        """The number of its first row in the file, if that is known."""
        return None if self.key[1] else 0

    def batches(self, reading: Reading) -> Batches:
        """(the piece's key, batch). A batch lacks the columns that its file lacks."""
        raise NotImplementedError

    @classmethod
    def read(cls, pieces: Sequence[Any], reading: Reading) -> Batches:
        for piece in pieces:
            yield from piece.batches(reading)

    @property
    def is_remote(self) -> bool:
        """Whether reading it waits for a store."""
        return False

    def range_of(self, column: str) -> ValueRange | None:
        return None


@dataclass(frozen=True)
class Partition:
    pieces: tuple[Piece, ...]
    where: RowFilter | None = None
    missing: MissingValues | None = None
    fraction: float = 1.0  # of the rows, drawn at random
    seed: int = 0
    tally: Tally = field(default_factory=Tally)  # filled as it is read
    threads: int = 1  # that its task may use, if it is huge
    on_data: Callable[[], None] | None = None  # called before each batch is handed on

    @property
    def is_remote(self) -> bool:
        return any(piece.is_remote for piece in self.pieces)

    @property
    def rows(self) -> int:
        return round(self.fraction * sum(piece.rows for piece in self.pieces))

    @property
    def is_huge(self) -> bool:
        """Whether a piece that cannot be divided has the rows of many partitions."""
        return any(self.fraction * piece.rows > HUGE_ROWS for piece in self.pieces)

    def without(self, keys: Iterable[Key]) -> "Partition":
        keys = set(keys)
        return replace(self, pieces=tuple(piece for piece in self.pieces if piece.key not in keys))

    def with_nulls(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """With the declared missing values as nulls. `batches` leaves them, for a copy of the table to keep."""
        return batch if self.missing is None else self.missing.as_nulls(batch)

    def batches(
        self, columns: Sequence[str] | None, batch_rows: int, prefetch_bytes: int
    ) -> Iterator[tuple[Origin, pa.RecordBatch]]:
        """At least one, though it may be empty."""
        if columns is not None and self.where is not None:
            columns = list(dict.fromkeys([*columns, *self.where.columns]))
        is_empty, streams = True, dict[str, np.random.Generator]()
        # Arrow's threads cannot be limited for one reader.
        reading = Reading(columns, batch_rows, prefetch_bytes, self.threads >= pa.cpu_count() > 1)
        starts = {piece.key: piece.start_row for piece in self.pieces}
        for pieces in (list(group) for _, group in groupby(self.pieces, type)):
            for key, batch in pieces[0].read(pieces, reading):
                if self.on_data is not None:
                    self.on_data()
                for (what, name), count in json.loads(
                    (batch.schema.metadata or {}).get(_TALLY, "[]")
                ):
                    self.tally[what, name] += count
                batch = without_views(batch)
                origin, kept = Origin(key[0], start := starts[key], batch.num_rows), None
                starts[key] = None if start is None else start + batch.num_rows
                if self.fraction < 1:
                    seed = [self.seed, zlib.crc32(repr(self.pieces[0].key).encode()), len(streams)]
                    kept = (
                        streams.setdefault(key[0], np.random.default_rng(seed)).random(
                            batch.num_rows
                        )
                        < self.fraction
                    )
                if self.where is not None:
                    kept = self.where.mask_of(self.with_nulls(batch)) & (
                        True if kept is None else kept
                    )
                is_empty = False
                yield (
                    (origin, batch)
                    if kept is None
                    else (origin._replace(kept=np.flatnonzero(kept)), batch.filter(kept))
                )
        if is_empty:
            yield Origin("", None, 0), pa.record_batch([], names=[])


class Table:
    name: str
    schema: pa.Schema
    where: RowFilter | None = None
    missing: MissingValues | None = None
    is_counted = True  # whether its pieces know their rows
    is_rereadable, is_text = True, False
    files: tuple[SourceFile, ...] = ()
    skipped: tuple[Note, ...] = ()  # why each file that cannot be read was left out

    def pieces(self, rows: int) -> Sequence[Piece]:
        """In the table's order, and of about this many rows if there is a choice."""
        raise NotImplementedError

    @property
    def rows(self) -> int:
        """Before --where. An estimate if the table is not counted, or 0 if there is none."""
        return sum(piece.rows for piece in self.pieces(PARTITION_ROWS))

    @property
    def is_exact(self) -> bool:
        """Whether its partitions hold just the rows that they plan."""
        return self.is_counted and self.where is None

    def check(self, columns: Sequence[str]) -> list[Note]:
        """Refuse columns that cannot be read rightly, and return notes on lesser matters."""
        return []

    def keep_as_written(self, columns: Sequence[str]) -> None:
        """These columns are only copied, so text that converting would change or refuse stays text."""

    def partitions(
        self, width: int, seed: int | None = None, most_rows: int | None = None
    ) -> Iterable[Partition]:
        """For reading `width` columns: in a seeded random order, or with None in the table's own.

        They are a list if the table can be read again.
        """
        wanted = min(partition_rows(width), most_rows or PARTITION_ROWS)
        wanted = min(
            wanted,
            max(self.rows // _FEWEST_PARTITIONS, partition_rows(width) // _FEWEST_PARTITIONS, 1),
        )
        pieces = [
            p for p in self.pieces(wanted) if self.where is None or self.where.may_hold(p.range_of)
        ]
        larger = sum(piece.rows for piece in pieces) // MOST_PARTITIONS
        if seed is not None:
            # A huge table is shuffled in stretches, so that a partition carries the footers of few files.
            stretch = max(len(pieces) // MOST_PARTITIONS, 1)
            starts = stretch * np.random.default_rng([seed, 0]).permutation(
                -(-len(pieces) // stretch)
            )
            pieces = [
                piece for start in starts.tolist() for piece in pieces[start : start + stretch]
            ]
        groups: list[list[Piece]] = []
        rows = wanted = max(wanted, larger)
        most_pieces = max(PIECES_IN_A_PARTITION, len(pieces) // MOST_PARTITIONS)
        for piece in pieces:
            if (
                rows + piece.rows > 1.5 * wanted
                or not 0 < rows < wanted
                or len(groups[-1]) == most_pieces
            ):
                groups.append([])
                rows = 0
            groups[-1].append(piece)
            rows += piece.rows
        return [Partition(tuple(members), self.where, self.missing) for members in groups] or [
            Partition(())
        ]

    def integer_range(self, column: str) -> ValueRange | None:
        """Of all rows or of the first, if it is known without a scan and no value need repeat."""
        return None

    def first_values(self, column: str) -> pa.Array:
        """Some of the first that are not null, if there are any."""
        for piece in self.pieces(PARTITION_ROWS):
            # The scan will tell of damage, or skip it.
            with suppress(Unreadable):
                for _, batch in Partition((piece,)).batches([column], 4 * FIRST_VALUES, 0):
                    if batch.num_columns and batch[column].null_count < len(batch):
                        return batch[column].drop_null()[:FIRST_VALUES]
        return pa.nulls(0, self.schema.field(column).type)

    def list_length(self, column: str) -> int | None:
        """The length of a list column's lists, if it may be the same in every row."""
        values = self.first_values(column)
        return (
            pc.max(pc.list_value_length(getattr(values, "storage", values))).as_py()
            if len(values)
            else None
        )

    def may_spell_vectors(self, column: str, is_needed: bool) -> bool:
        """Whether a text column is worth a look at its first values. It `is_needed` if named, or beside no numbers."""
        return True

    def unit_of(self, column: str) -> str:
        """For `schema.Column`."""
        return {True: WITH_ZONES, False: WITHOUT_ZONES, None: ""}[
            has_zone(self.schema.field(column).type)
        ]

    def take_as_text(self, column: str) -> bool:
        """Give up a guess that the column holds numbers. False if there was none."""
        return False

    def page_bytes(self, columns: Sequence[str]) -> int:
        """What reading these columns holds in memory, however small the batches."""
        return 0

    def no_rows(self) -> InputError:
        return no_rows_in(self.name, self.where is not None)


def partition_rows(width: int) -> int:
    return max(min(PARTITION_ROWS, PARTITION_BYTES // (8 * max(width, 1))), 1)


def no_rows_in(name: object, is_filtered: bool = False) -> InputError:
    if is_filtered:
        return InputError(f"No row of {name} meets <<where>>. Check the condition.", "no_rows")
    return InputError(f"{name} has no rows. Give a table that has some.", "no_rows")
