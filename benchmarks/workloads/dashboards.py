"""Random dashboard queries on public tables, with their true answers from DuckDB."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.workloads.public import public
from dask_scalable.sources.arrow_types.kinds import kind_of

_MAX_KEY_VALUES = 128

# From the values of a group's keys to the other values in its row.
ByGroup = dict[tuple[Any, ...], Sequence[Any]]


class QuestionFamily(NamedTuple):
    """Questions that are alike, and are judged together."""

    n_keys: int
    n_filters: int
    function: str

    @property
    def is_one_plain_key(self) -> bool:
        """Whether they group by one key, without a filter."""
        return self.n_keys == 1 and self.n_filters == 0


class Question(NamedTuple):
    """One aggregate, by one or two keys, under up to two filters."""

    keys: list[str]
    filters: list[str]
    function: str  # a name, or a whole call with {0} for the column
    column: str

    @property
    def family(self) -> QuestionFamily:
        """The family in which it is judged."""
        return QuestionFamily(len(self.keys), len(self.filters), self.function)

    @property
    def aggregate(self) -> str:
        """The aggregate's call, in SQL."""
        if "(" in self.function:
            return self.function.format(self.column)
        return f"{self.function}({self.column})"

    def sql(self, selected: str | None = None, table: str = "t") -> str:
        """Return the query, perhaps with something else `selected` in place of its aggregate."""
        keys = ", ".join(self.keys)
        where = " AND ".join(self.filters) or "true"
        selected = selected or self.aggregate
        return f"SELECT {keys}, {selected} FROM {table} WHERE {where} GROUP BY {keys}"

    def by_group(self, rows: Iterable[Sequence[Any]]) -> ByGroup:
        """Return the rows of an answer by their keys."""
        n_keys = len(self.keys)
        return {tuple(row[:n_keys]): row[n_keys:] for row in rows}


class Dashboard(NamedTuple):
    """A table, which is also `t` in the database, and questions on it."""

    table: pa.Table
    database: Any
    keys: list[str]  # the columns that can be grouped by, quoted
    questions: list[Question]
    truth: list[ByGroup]  # for each question, each group's value and number of rows


@cache
def dashboard(
    name: str, functions: tuple[str, ...] = ("count", "sum", "avg"), n_questions: int = 540
) -> Dashboard:
    """Draw questions on a public table, which take the `functions` in turn."""
    table = public(name)
    database = duckdb.connect()
    database.register("arrow", table)
    database.execute("CREATE TABLE t AS SELECT * FROM arrow")
    drawer = _QuestionDrawer(table)
    questions = [drawer.draw(functions[number % len(functions)]) for number in range(n_questions)]
    truth = []
    for question in questions:
        sql = question.sql(f"{question.aggregate}, count(*)")
        truth.append(question.by_group(database.execute(sql).fetchall()))
    return Dashboard(table, database, drawer.keys, questions, truth)


class _QuestionDrawer:
    """Draws questions. Keys are columns of few values, and measures are numbers that vary."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self._random = np.random.default_rng(0)
        self.keys: list[str] = []
        self._measures: list[str] = []
        for column in table.schema:
            kind = kind_of(column.type)
            n_values = len(table[column.name].unique())
            if kind != "timestamp" and 1 < n_values <= _MAX_KEY_VALUES:
                self.keys.append(f'"{column.name}"')
            if kind == "number" and "ID" not in column.name and n_values > 1:
                self._measures.append(f'"{column.name}"')

    def draw(self, function: str) -> Question:
        """Return the next question, which has this aggregate."""
        random = self._random
        shuffled_keys = random.permutation(self.keys).tolist()
        keys = shuffled_keys[: random.integers(1, 3)]
        row = int(random.integers(len(self._table)))
        shuffled_columns = random.permutation(sorted({*self.keys, *self._measures})).tolist()
        others = [column for column in shuffled_columns if column not in keys]
        if function == "count":
            aggregated = "*"
        else:
            aggregated = str(random.choice(self.keys if "DISTINCT" in function else self._measures))
        filters = [self._filter(column, row) for column in others[: random.integers(3)]]
        return Question(keys, filters, function, aggregated)

    def _filter(self, column: str, row: int) -> str:
        """Return a test for a key's value in `row`, or a measure's bound at a random quantile."""
        values = self._table[column.strip('"')]
        if column in self.keys and (column not in self._measures or self._random.random() < 0.5):
            value = values[row].as_py()
            return f"{column} IS NULL" if value is None else f"{column} = {value!r}"
        share = self._random.uniform(0.1, 0.9)
        bound = np.quantile(values.drop_null().to_numpy(), share, method="lower")
        return f"{column} {self._random.choice(['<=', '>='])} {bound}"
