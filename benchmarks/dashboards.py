"""Cubes on generated dashboard queries, beside a uniform and a stratified sample. DuckDB gives the truth."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

import dask_scalable
from benchmarks.harness import heading, row, timed, verdict
from benchmarks.workloads import public
from dask_scalable.arrays import Floats
from dask_scalable.sources.arrow_types.kinds import kind_of

TABLES = ("flights", "retail", "adult", "diamonds")
SIZE, _QUERIES, _MOST_VALUES, _FEWEST_ROWS = 100_000, 540, 128, 100
_WEIGHTED = {
    "count": "sum(w)",
    "sum": "sum(w * {0})",
    "avg": "sum(w * {0}) / sum(w) FILTER ({0} IS NOT NULL)",
}


class Question(NamedTuple):
    keys: list[str]
    filters: list[str]
    function: str
    column: str

    @property
    def family(self) -> tuple[int, int, str]:
        return len(self.keys), len(self.filters), self.function

    def sql(self, selected: str | None = None, table: str = "t") -> str:
        own = (
            self.function.format(self.column)
            if "(" in self.function
            else f"{self.function}({self.column})"
        )
        keys, where = ", ".join(self.keys), " AND ".join(self.filters) or "true"
        return f"SELECT {keys}, {selected or own} FROM {table} WHERE {where} GROUP BY {keys}"


class Dashboard(NamedTuple):
    table: pa.Table
    database: Any
    keys: list[str]
    questions: list[Question]
    truth: list[dict[Any, Any]]  # by group: (value, rows)


def _by_group(rows: Sequence[Sequence[Any]], keys: int) -> dict[Any, Any]:
    return {tuple(own[:keys]): own[keys:] for own in rows}


@cache
def dashboard(
    name: str, functions: tuple[str, ...] = tuple(_WEIGHTED), count: int = _QUERIES
) -> Dashboard:
    """A filter is one value of a key, as a random row has it, or a bound on a measure at a random quantile."""
    table, database, random = public(name), duckdb.connect(), np.random.default_rng(0)
    database.register("arrow", table)
    database.execute("CREATE TABLE t AS SELECT * FROM arrow")
    values = {
        f'"{own.name}"': len(table[own.name].unique())
        for own in table.schema
        if kind_of(own.type) != "timestamp"
    }
    keys = [column for column, distinct in values.items() if 1 < distinct <= _MOST_VALUES]
    numbers = [
        f'"{own.name}"'
        for own in table.schema
        if kind_of(own.type) == "number" and "ID" not in own.name
    ]
    measures, questions, truth = (
        [column for column in numbers if values[column] > 1],
        list[Question](),
        [],
    )

    def condition(column: str, picked: int) -> str:
        own = table[column.strip('"')]
        if column in keys and (column not in measures or random.random() < 0.5):
            value = own[picked].as_py()
            return f"{column} IS NULL" if value is None else f"{column} = {value!r}"
        bound = np.quantile(own.drop_null().to_numpy(), random.uniform(0.1, 0.9), method="lower")
        return f"{column} {random.choice(['<=', '>='])} {bound}"

    while len(questions) < count:
        grouped, picked = (
            random.permutation(keys)[: random.integers(1, 3)].tolist(),
            int(random.integers(len(table))),
        )
        others = [
            column
            for column in random.permutation(sorted({*keys, *measures})).tolist()
            if column not in grouped
        ]
        function = functions[len(questions) % len(functions)]
        column = (
            "*"
            if function == "count"
            else str(random.choice(keys if "DISTINCT" in function else measures))
        )
        question = Question(
            grouped,
            [condition(own, picked) for own in others[: random.integers(3)]],
            function,
            column,
        )
        selected = (
            question.sql()
            .removeprefix("SELECT ")
            .partition(" FROM")[0]
            .split(", ", len(grouped))[-1]
        )
        truth.append(
            _by_group(
                database.execute(question.sql(f"{selected}, count(*)")).fetchall(), len(grouped)
            )
        )
        questions.append(question)
    return Dashboard(table, database, keys, questions, truth)


def by_cube(cube: dask_scalable.Cube, question: Question) -> dict[Any, Any]:
    columns = [column.to_pylist() for column in cube.query(question.sql()).columns]
    return _by_group(list(zip(*columns, strict=True)), len(question.keys))


def by_sample(work: Dashboard, is_stratified: bool) -> Callable[[Question], dict[Any, Any]]:
    """Of the cube's size at 4 bytes a value. A row's chance is the greatest of an even share and, for each key, an
    equal share for each of its values: congressional sampling."""
    n, random = len(work.table), np.random.default_rng(1)
    chance = np.full(n, 1 / n)
    for key in work.keys if is_stratified else ():
        codes = (
            work.table[key.strip('"')]
            .combine_chunks()
            .dictionary_encode(null_encoding="encode")
            .indices.to_numpy()
        )
        chance = np.maximum(chance, 1 / np.bincount(codes)[codes] / len(np.unique(codes)))
    chance = np.minimum(chance * (SIZE / 4 / work.table.num_columns) / chance.sum(), 1.0)
    picks, name = np.flatnonzero(random.random(n) < chance), f"sample_{is_stratified}"
    work.database.register(
        name, work.table.take(picks).append_column("w", pa.array(1 / chance[picks]))
    )

    def ask(question: Question) -> dict[Any, Any]:
        sql = question.sql(_WEIGHTED[question.function].format(question.column), name)
        return _by_group(work.database.execute(sql).fetchall(), len(question.keys))

    return ask


def judged(work: Dashboard, ask: Callable[[Question], dict[Any, Any]]) -> dict[Any, list[Floats]]:
    """By family, for each query (groups, 2): the relative error, and whether the interval covers.

    Groups have 100 rows or more. One that is not listed is wrong by 100%.
    """
    found = defaultdict(list)
    for question, truth in zip(work.questions, work.truth, strict=True):
        answers, lines = ask(question), []
        for group, (true, rows) in truth.items():
            if rows >= _FEWEST_ROWS and true is not None:
                value, low, high = (
                    np.nan if v is None else float(v)
                    for v in (*answers.get(group, ()), None, None, None)[:3]
                )
                error, slack = (
                    abs(np.nan_to_num(value) - float(true)),
                    1e-9 * max(abs(float(true)), 1.0),
                )
                lines.append(
                    (
                        error / abs(float(true)) if true else np.nan,
                        low - slack <= true <= high + slack,
                    )
                )
        if lines:
            found[question.family].append(np.array(lines))
    return found


def _median(found: dict[Any, list[Floats]]) -> float:
    """Of all families but one key without a filter."""
    return float(
        np.nanmedian(
            np.vstack([q for family, own in found.items() if family[:2] != (1, 0) for q in own])[
                :, 0
            ]
        )
    )


def _coverage(found: dict[Any, list[Floats]]) -> list[float]:
    return [float(np.vstack(own)[:, 1].mean()) for own in found.values()]


def _worst_of_one_key(found: dict[Any, list[Floats]]) -> float:
    return max(
        np.nanmax(np.vstack(own)[:, 0]) for family, own in found.items() if family[:2] == (1, 0)
    )


def dashboards() -> None:
    columns = (
        "one key, worst error",
        "cube",
        "uniform sample",
        "stratified sample",
        "least coverage",
        "build, s",
    )
    heading("Dashboard queries at 100 kB: median relative error", "table", *columns, "")
    for name in TABLES:
        work = dashboard(name)
        seconds, cube = timed(dask_scalable.build_cube, work.table, size=SIZE)
        found = judged(work, partial(by_cube, cube))
        samples = [
            _median(judged(work, by_sample(work, is_stratified))) for is_stratified in (False, True)
        ]
        ours, worst, covered = _median(found), _worst_of_one_key(found), min(_coverage(found))
        met = {
            "exact": worst < 1e-9,
            "2%": ours <= 0.02,
            "a third": ours <= min(samples) / 3,
            "90%": covered >= 0.9,
        }
        errors = (f"{error:.2%}" for error in (ours, *samples))
        row(
            name,
            f"{worst:.0e}",
            *errors,
            f"{covered:.0%}",
            f"{seconds:.1f}",
            "; ".join(f"{k} {verdict(v)}" for k, v in met.items()),
        )


def statistics() -> None:
    functions = ("min", "max", "median", "quantile_cont({0}, 0.9)", "stddev", "count(DISTINCT {0})")
    heading(
        "Other aggregates: median relative error / coverage",
        "table",
        *(f.format("x") for f in functions),
    )
    for name in TABLES:
        work = dashboard(name, functions, 240)
        found = judged(work, partial(by_cube, dask_scalable.build_cube(work.table, size=SIZE)))
        lines = [
            np.vstack([q for family, own in found.items() if family[2] == f for q in own])
            for f in functions
        ]
        row(name, *(f"{np.nanmedian(own[:, 0]):.1%} / {own[:, 1].mean():.0%}" for own in lines))


def updates() -> None:
    heading(
        "A cube of flights, month by month",
        "made by",
        "one key, worst error",
        "median error",
        "least coverage",
        "s",
    )
    work = dashboard("flights")
    months = [work.table.filter(work.table["month"].to_numpy() == month) for month in range(1, 13)]

    def updated() -> dask_scalable.Cube:
        cube = dask_scalable.build_cube(months[0], size=SIZE)
        for month in months[1:]:
            cube = cube.update(month)
        return cube

    def merged() -> Any:
        halves = pa.concat_tables(months[:6]), pa.concat_tables(months[6:])
        return dask_scalable.merge(*(dask_scalable.build_cube(half, size=SIZE) for half in halves))

    for title, make in (("merging two halves", merged), ("11 updates", updated)):
        seconds, cube = timed(make)
        found = judged(work, partial(by_cube, cube))
        row(
            title,
            f"{_worst_of_one_key(found):.0e}",
            f"{_median(found):.2%}",
            f"{min(_coverage(found)):.0%}",
            f"{seconds:.0f}",
        )
