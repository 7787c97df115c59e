"""Random range queries on public tables, with their true answers from DuckDB."""

from functools import cache
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.workloads.public import public
from dask_scalable.arrays import Floats
from dask_scalable.sources.arrow_types.kinds import kind_of

_FLIGHTS = "month day dep_time sched_dep_time dep_delay arr_time arr_delay air_time distance"
_QUERIES = 600
_MIN_SHARE = 0.001


class Bounds(NamedTuple):
    """A closed range. Categories are numbered, and their ranges hold one value."""

    low: float
    high: float


class RangeQuery(NamedTuple):
    """The count, sum and mean of one column, within bounds on one to four."""

    bounds: dict[int, Bounds]  # by the column's position
    summed: int  # a column's position
    sql: str


class RangeWorkload(NamedTuple):
    """A table, and queries on it."""

    table: pa.Table
    values: Floats  # (n_columns, n_rows)
    queries: list[RangeQuery]
    truth: Floats  # (n_queries, 3): count, sum, mean


@cache
def range_workload(name: str, seed: int = 0) -> RangeWorkload:
    """Draw queries on a table until there are enough that hold 0.1% of its rows."""
    table = _complete_rows(name)
    drawer = _RangeDrawer(table, seed)
    database = duckdb.connect()
    database.register("arrow", table)
    database.execute("CREATE TABLE t AS SELECT * FROM arrow")
    queries: list[RangeQuery] = []
    truth = []
    while len(queries) < _QUERIES:
        query = drawer.draw()
        answer: Any = database.execute(query.sql).fetchone()
        count, _, _ = answer
        if count >= _MIN_SHARE * len(table):
            queries.append(query)
            truth.append(answer)
    return RangeWorkload(table, drawer.values, queries, np.array(truth, float))


def _complete_rows(name: str) -> pa.Table:
    """Return the complete rows of the columns that the workload of this name has."""
    if name == "flights":
        return public(name).select(_FLIGHTS.split()).drop_null()
    if name == "diamonds, numbers":
        table = public("diamonds").drop_null()
        return table.select([c.name for c in table.schema if kind_of(c.type) == "number"])
    return public(name).drop_null()


class _RangeDrawer:
    """Draws queries whose ranges lie around a random row of the table."""

    def __init__(self, table: pa.Table, seed: int) -> None:
        self._names = table.schema.names
        self._columns = [np.asarray(column.to_pylist()) for column in table.columns]
        self._is_text = np.array([column.dtype.kind == "U" for column in self._columns])
        self.values = np.array([_numbered(column) for column in self._columns], float)
        self._ordered = np.sort(self.values)
        self._n_rows = len(table)
        self._random = np.random.default_rng(seed)

    def draw(self) -> RangeQuery:
        """Return the next query."""
        row = self._random.integers(self._n_rows)
        shuffled = self._random.permutation(len(self._names))
        n_bounded = self._random.integers(1, 5)
        bounds = {}
        conditions = []
        for j in shuffled[:n_bounded].tolist():
            value = self.values[j, row]
            if self._is_text[j]:
                bounds[j] = Bounds(value, value)
                conditions.append(f"\"{self._names[j]}\" = '{self._columns[j][row]}'")
            else:
                bounds[j] = self._range_around(value, self._ordered[j])
                conditions.append(
                    f'"{self._names[j]}" BETWEEN {bounds[j].low} AND {bounds[j].high}'
                )
        summed = int(self._random.choice(np.flatnonzero(~self._is_text)))
        name = self._names[summed]
        where = " AND ".join(conditions)
        sql = f'SELECT count(*), sum("{name}"), avg("{name}") FROM t WHERE {where}'
        return RangeQuery(bounds, summed, sql)

    def _range_around(self, value: float, ordered: Floats) -> Bounds:
        """Return a range that holds `value`, and spans 2% to 50% of `ordered`: (n_rows,)."""
        n_spanned = int(self._random.uniform(0.02, 0.5) * self._n_rows)
        first_tie = np.searchsorted(ordered, value)
        past_ties = np.searchsorted(ordered, value, "right")
        rank = self._random.integers(first_tie, past_ties)
        n_below = self._random.integers(n_spanned + 1)
        first = np.clip(rank - n_below, 0, self._n_rows - 1 - n_spanned)
        return Bounds(ordered[first], ordered[first + n_spanned])


def _numbered(column: Any) -> Any:
    """Return texts as their alphabetical ranks, and numbers as they are."""
    if column.dtype.kind != "U":
        return column
    _, ranks = np.unique(column, return_inverse=True)
    return ranks
