"""A table that can be read only once, from front to back: a cursor, an Arrow stream, or an iterator of batches."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.kinds import has_zone, kind_of, plain_type, viewless
from dask_scalable.sources.objects.memory import MemoryTable, Slice, mixed_zones, range_in, to_arrow
from dask_scalable.sources.table import Partition, Table, ValueRange, no_rows_in

# The driver holds two rounds of these, so they are smaller than those of files.
PARTITION_VALUES, _HEAD_ROWS = 2**20, 10_000
_HELD_BYTES = 100 * 10**6


class StreamTable(Table):
    is_counted = is_rereadable = False

    def __init__(
        self,
        batches: Iterable[Any],
        name: str = "the stream",
        names: Sequence[str] | None = None,
        texts: Sequence[str] = (),
    ) -> None:
        """`texts` are the columns to take for text if their first rows are all null."""
        self.name, self._is_read, self._texts = name, False, texts
        tables, head = (to_arrow(batch, names) for batch in batches), list[pa.Table]()
        while sum(map(len, head)) < _HEAD_ROWS and (table := next(tables, None)) is not None:
            head.append(table)
        if not head:
            raise self.no_rows()
        if twice := [
            column for column, count in Counter(head[0].schema.names).items() if count > 1
        ]:
            raise InputError(
                f"{name} has two columns named {twice[0]!r}. Rename one, in SQL with AS.",
                column=twice[0],
            )
        found = {
            column: [t.schema.field(column).type for t in head if column in t.schema.names]
            for column in head[0].schema.names
        }
        self.schema = pa.schema(
            [(column, _lasting_type(types, column in texts)) for column, types in found.items()]
        )
        self._head = pa.concat_tables(map(self._conformed, head))
        self._rest = map(self._conformed, tables)

    @property
    def rows(self) -> int:
        return 0

    def _conformed(self, table: pa.Table) -> pa.Table:
        if set(table.schema.names) != set(self.schema.names):
            odd = min(set(table.schema.names) ^ set(self.schema.names))
            raise InputError(
                f"Only some batches of {self.name} have column {odd!r}. Give all the same columns.",
                column=odd,
            )
        return pa.table(
            [self._column(table[column.name], column) for column in self.schema], self.schema.names
        )

    def _column(self, values: pa.ChunkedArray, column: pa.Field) -> pa.ChunkedArray:
        if values.null_count == len(values):
            return pa.nulls(len(values), column.type)
        if pa.types.is_integer(column.type) and pa.types.is_floating(values.type):
            return values.cast(pa.float64())
        if len({has_zone(values.type), has_zone(column.type)} - {None}) > 1:
            raise mixed_zones(column.name)
        try:
            if kind_of(values.type) == kind_of(column.type) or column.name in self._texts:
                values = values.cast(viewless(values.type))
                return values.cast(column.type, safe=not pa.types.is_floating(column.type))
        except pa.ArrowException:
            pass
        raise InputError(
            f"Column {column.name!r} of {self.name} was taken for {column.type} from its first rows, but later holds "
            f"{values.type}. Give it one type at the source, in SQL with CAST, or give it to <<categorical>>.",
            column=column.name,
        )

    def partitions(
        self, width: int, seed: int | None = None, most_rows: int | None = None
    ) -> Iterator[Partition]:
        """Of equal size whatever the batches were, so that the result does not depend on those."""
        if self._is_read:
            raise InputError(f"{self.name} can be read only once. Open it again.")
        self._is_read = True
        size = min(
            max(PARTITION_VALUES // max(len(self.schema), width), 1), most_rows or PARTITION_VALUES
        )
        for number, table in enumerate(_regrouped(chain([self._head], self._rest), size)):
            yield Partition(
                (Slice(table, (self.name, number), number * size),), self.where, self.missing
            )

    def integer_range(self, column: str) -> ValueRange | None:
        return range_in(self._head[column])

    def first_values(self, column: str) -> pa.Array:
        return MemoryTable(self._head).first_values(column)


def held_if_small(batches: Iterable[Any], name: str, memory: int | None) -> Table:
    """In memory if there is room, so that it can be read again. Otherwise as a stream."""
    tables, head, room = (
        map(to_arrow, batches),
        [],
        min(_HELD_BYTES, (memory or 8 * _HELD_BYTES) // 8),
    )
    for table in tables:
        head.append(table)
        if (room := room - table.nbytes) < 0:
            return StreamTable(chain(head, tables), name)
    if not head:
        raise no_rows_in(name)
    return MemoryTable(_joined(head))


def _lasting_type(types: Sequence[pa.DataType], is_text: bool) -> pa.DataType:
    """A column that has been null so far is taken for numbers. Decimals may come with more digits later."""
    known = [plain_type(found) for found in types if found != pa.null()] or [
        pa.string() if is_text else pa.float64()
    ]
    if kind_of(known[0]) == "number" and (len(set(known)) > 1 or pa.types.is_decimal(known[0])):
        return pa.float64()
    return viewless(known[0])


def _regrouped(tables: Iterable[pa.Table], size: int) -> Iterator[pa.Table]:
    waiting, rows = [], 0
    for table in tables:
        waiting.append(table)
        rows += len(table)
        if rows >= size:
            whole, rows = _joined(waiting), rows % size
            yield from (whole.slice(start, size) for start in range(0, len(whole) - rows, size))
            waiting = [whole.slice(len(whole) - rows)]
    yield _joined(waiting)


def _joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive")
