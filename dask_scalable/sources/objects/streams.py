"""A table that can be read only once: a cursor, an Arrow stream, or an iterator of batches."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.kinds import (
    has_zone,
    kind_of,
    plain_type,
    type_without_views,
)
from dask_scalable.sources.objects.memory import (
    MemorySlice,
    MemoryTable,
    mixed_zones_error,
    range_in,
    to_arrow,
)
from dask_scalable.sources.table import N_FIRST_VALUES, Partition, Table, ValueRange, no_rows_error

# The driver holds two rounds of a stream's partitions, so they are smaller than those of files.
STREAM_PARTITION_VALUES = 2**20
# The types of the columns are judged on this many first rows.
_HEAD_ROWS = 10_000
# The most that `hold_or_stream` keeps in memory.
_HELD_BYTES = 100 * 10**6


class StreamTable(Table):
    """Batches that come once, from front to back, and are all given the types of the first.

    `names` are for the columns of arrays. `texts` are the columns to take for text if their first
    rows are all null.
    """

    is_counted = False
    is_rereadable = False

    def __init__(
        self,
        batches: Iterable[Any],
        name: str = "the stream",
        names: Sequence[str] | None = None,
        texts: Sequence[str] = (),
    ) -> None:
        self.name = name
        self._is_read = False
        self._text_columns = texts
        tables = (to_arrow(batch, names) for batch in batches)
        head = _take_head(tables)
        if not head:
            raise self.no_rows_error()
        _refuse_repeated_names(head[0].schema, name)
        self.schema = _lasting_schema(head, texts)
        self._head = pa.concat_tables(map(self._conformed, head))
        self._rest = map(self._conformed, tables)

    @property
    def n_rows(self) -> int:
        """Zero, since there is no estimate of a stream's length."""
        return 0

    def partitions(
        self, width: int, seed: int | None = None, most_rows: int | None = None
    ) -> Iterator[Partition]:
        """Yield partitions of equal size, so that no result depends on how the batches were cut."""
        if self._is_read:
            raise InputError(f"{self.name} can be read only once. Open it again.")
        self._is_read = True
        n_columns = max(len(self.schema), width)
        n_rows = max(STREAM_PARTITION_VALUES // n_columns, 1)
        if most_rows:
            n_rows = min(n_rows, most_rows)
        tables = chain([self._head], self._rest)
        for number, table in enumerate(_regrouped(tables, n_rows)):
            piece = MemorySlice(table, (self.name, number), start_row=number * n_rows)
            yield Partition((piece,), self.where, self.missing)

    def integer_range(self, column: str) -> ValueRange | None:
        """Return the range of the column in the first rows."""
        return range_in(self._head[column])

    def first_values(self, column: str, n_values: int = N_FIRST_VALUES) -> pa.Array:
        """Return values from the first rows, which are held, so that the stream is not used up."""
        return MemoryTable(self._head).first_values(column, n_values)

    def _conformed(self, table: pa.Table) -> pa.Table:
        """Return a batch with the schema's order and types. Refuse one with other columns."""
        unshared_names = set(table.schema.names) ^ set(self.schema.names)
        if unshared_names:
            column = min(unshared_names)
            raise InputError(
                f"Only some batches of {self.name} have column {column!r}. "
                "Give all the same columns.",
                column=column,
            )
        arrays = [self._conformed_column(table[field.name], field) for field in self.schema]
        return pa.table(arrays, self.schema.names)

    def _conformed_column(self, values: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
        """Cast values to the field's type, except that floats stay floats among whole numbers."""
        if values.null_count == len(values):
            return pa.nulls(len(values), field.type)
        if pa.types.is_integer(field.type) and pa.types.is_floating(values.type):
            return values.cast(pa.float64())
        if {has_zone(values.type), has_zone(field.type)} == {True, False}:
            raise mixed_zones_error(field.name)
        if kind_of(values.type) == kind_of(field.type) or field.name in self._text_columns:
            with suppress(pa.ArrowException):
                values = values.cast(type_without_views(values.type))
                return values.cast(field.type, safe=not pa.types.is_floating(field.type))
        raise InputError(
            f"Column {field.name!r} of {self.name} was taken for {field.type} from its first rows, "
            f"but later holds {values.type}. Give it one type at the source, in SQL with CAST, or "
            "give it to <<categorical>>.",
            column=field.name,
        )


def hold_or_stream(batches: Iterable[Any], name: str, memory: int | None) -> Table:
    """Return a table in memory, which can be read again, if there is room. Else return a stream.

    The room is an eighth of the `memory` budget in bytes, and at most `_HELD_BYTES`.
    """
    room = min(_HELD_BYTES, memory // 8) if memory else _HELD_BYTES
    tables = map(to_arrow, batches)
    held = []
    for table in tables:
        held.append(table)
        room -= table.nbytes
        if room < 0:
            return StreamTable(chain(held, tables), name)
    if not held:
        raise no_rows_error(name)
    return MemoryTable(_joined(held))


def _take_head(tables: Iterator[pa.Table]) -> list[pa.Table]:
    """Take tables from the iterator until they have `_HEAD_ROWS` rows, or it ends."""
    head = []
    n_rows = 0
    for table in tables:
        head.append(table)
        n_rows += len(table)
        if n_rows >= _HEAD_ROWS:
            break
    return head


def _refuse_repeated_names(schema: pa.Schema, table_name: str) -> None:
    for column, count in Counter(schema.names).items():
        if count > 1:
            raise InputError(
                f"{table_name} has two columns named {column!r}. Rename one, in SQL with AS.",
                column=column,
            )


def _lasting_schema(head: Sequence[pa.Table], text_columns: Sequence[str]) -> pa.Schema:
    """Return the first table's columns, with types that later batches are likely to fit."""
    fields = []
    for column in head[0].schema.names:
        schemas = [table.schema for table in head if column in table.schema.names]
        data_types = [schema.field(column).type for schema in schemas]
        fields.append((column, _lasting_type(data_types, is_text=column in text_columns)))
    return pa.schema(fields)


def _lasting_type(data_types: Sequence[pa.DataType], *, is_text: bool) -> pa.DataType:
    """Return the type for a column that has had these types so far.

    One that has only been null is taken for numbers, unless it `is_text`.
    """
    known_types = [plain_type(data_type) for data_type in data_types if data_type != pa.null()]
    if not known_types:
        return pa.string() if is_text else pa.float64()
    first_type = known_types[0]
    # Decimals may come with more digits later.
    may_change = len(set(known_types)) > 1 or pa.types.is_decimal(first_type)
    if kind_of(first_type) == "number" and may_change:
        return pa.float64()
    return type_without_views(first_type)


def _regrouped(tables: Iterable[pa.Table], size: int) -> Iterator[pa.Table]:
    """Yield the same rows in tables of `size` rows, and last the remainder, which may be empty."""
    waiting = []
    n_waiting = 0
    for table in tables:
        waiting.append(table)
        n_waiting += len(table)
        if n_waiting >= size:
            joined = _joined(waiting)
            n_waiting %= size
            n_ready = len(joined) - n_waiting
            for start in range(0, n_ready, size):
                yield joined.slice(start, size)
            waiting = [joined.slice(n_ready)]
    yield _joined(waiting)


def _joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive")
