"""Cubes on the `ranges` workload, beside a sample and histograms of equal size. DuckDB gives the truth."""

import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from statistics import median
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

import dask_scalable
from benchmarks.harness import heading, row, timed, verdict
from benchmarks.workloads import WORK, public
from dask_scalable.arrays import Floats
from dask_scalable.sources.arrow_types.kinds import kind_of

FLIGHTS = "month day dep_time sched_dep_time dep_delay arr_time arr_delay air_time distance"
_QUERIES, _SAMPLES = 600, 5


class Ranges(NamedTuple):
    """One query. Categories are numbered, and their ranges hold one value."""

    bounds: dict[int, tuple[float, float]]
    summed: int
    sql: str


class Workload(NamedTuple):
    table: pa.Table
    values: Floats  # (columns, rows)
    queries: list[Ranges]
    truth: Floats  # (queries, 3): count, sum, mean


@cache
def workload(name: str, seed: int = 0) -> Workload:
    table = public(name.partition(",")[0])
    table = (table.select(FLIGHTS.split()) if name == "flights" else table).drop_null()
    if name == "diamonds, numbers":
        table = table.select(
            [column.name for column in table.schema if kind_of(column.type) == "number"]
        )
    columns = [np.asarray(column.to_pylist()) for column in table.columns]
    is_text = [column.dtype.kind == "U" for column in columns]
    values = np.array(
        [
            np.unique(c, return_inverse=True)[1] if text else c
            for c, text in zip(columns, is_text, strict=True)
        ],
        float,
    )
    random, ordered, n, names = (
        np.random.default_rng(seed),
        np.sort(values),
        table.num_rows,
        table.schema.names,
    )
    database, queries, truth = duckdb.connect(), list[Ranges](), []
    database.register("arrow", table)
    database.execute("CREATE TABLE t AS SELECT * FROM arrow")
    while len(queries) < _QUERIES:
        picked, bounds, conditions = random.integers(n), {}, []
        for j in random.permutation(len(names))[: random.integers(1, 5)].tolist():
            value = values[j, picked]
            if is_text[j]:
                bounds[j] = value, value
                conditions.append(f"\"{names[j]}\" = '{columns[j][picked]}'")
                continue
            span = int(random.uniform(0.02, 0.5) * n)
            rank = random.integers(
                np.searchsorted(ordered[j], value), np.searchsorted(ordered[j], value, "right")
            )
            first = np.clip(rank - random.integers(span + 1), 0, n - 1 - span)
            bounds[j] = ordered[j, first], ordered[j, first + span]
            conditions.append(f'"{names[j]}" BETWEEN {bounds[j][0]} AND {bounds[j][1]}')
        summed = int(random.choice(np.flatnonzero(~np.array(is_text))))
        sql = f'SELECT count(*), sum("{names[summed]}"), avg("{names[summed]}") FROM t WHERE {" AND ".join(conditions)}'
        answer: Any = database.execute(sql).fetchone()
        if answer[0] >= 0.001 * n:
            queries.append(Ranges(bounds, summed, sql))
            truth.append(answer)
    return Workload(table, values, queries, np.array(truth, float))


def by_sample(work: Workload, size: int, seed: int) -> Floats:
    n = work.values.shape[1]
    sample = work.values[
        :, np.random.default_rng(seed).permutation(n)[: size // (4 * len(work.values))]
    ]
    answers = []
    for bounds, summed, _ in work.queries:
        inside = sample[
            summed,
            np.all([(sample[j] >= a) & (sample[j] <= b) for j, (a, b) in bounds.items()], axis=0),
        ]
        times = n / sample.shape[1]
        answers.append(
            (
                len(inside) * times,
                inside.sum() * times,
                (inside if len(inside) else sample[summed]).mean(),
            )
        )
    return np.array(answers)


def by_histograms(work: Workload) -> Floats:
    """Independent columns. The histograms are exact, and their size is not charged."""
    answers = []
    for bounds, summed, _ in work.queries:
        inside = {
            j: (work.values[j] >= low) & (work.values[j] <= high)
            for j, (low, high) in bounds.items()
        }
        count = work.values.shape[1] * np.prod([mask.mean() for mask in inside.values()])
        mean = work.values[summed, inside.get(summed, slice(None))].mean()
        answers.append((count, count * mean, mean))
    return np.array(answers)


def by_query(ask: Callable[[str], pa.Table], work: Workload) -> tuple[Floats, Floats]:
    """(answers, the share of true answers inside the intervals, for each function)."""
    found = np.array(
        [[column[0].as_py() for column in ask(query.sql).columns] for query in work.queries], float
    )
    slack = 1e-9 * np.abs(work.truth)
    return found[:, :3], (
        (found[:, 3::2] - slack <= work.truth) & (work.truth <= found[:, 4::2] + slack)
    ).mean(axis=0)


def errors(answers: Floats, truth: Floats) -> Floats:
    """(3, 2): the median and 95th percentile of the relative error, over the true answers that are not 0."""
    pairs = zip(np.nan_to_num(answers).T, truth.T, strict=True)
    return np.array(
        [
            np.quantile(np.abs(found[true != 0] / true[true != 0] - 1), [0.5, 0.95])
            for found, true in pairs
        ]
    )


def ranges() -> None:
    heading(
        "Relative error, median / 95th percentile",
        "table",
        "method",
        "COUNT",
        "SUM",
        "AVG",
        "intervals cover",
        "build, s",
    )
    verdicts = []
    for name, size in (
        ("flights", 100_000),
        ("flights", 500_000),
        *((name, 100_000) for name in ("diamonds, numbers", "diamonds", "adult")),
    ):
        work, title = workload(name), f"{name}, {size // 1000} kB"
        dask_scalable.build_cube(work.table.slice(0, 5000), size="10kB")
        seconds, cube = timed(dask_scalable.build_cube, work.table, size=size)
        answers, covered = by_query(cube.query, work)
        ours = errors(answers, work.truth)
        sample = np.median(
            [errors(by_sample(work, size, seed), work.truth) for seed in range(_SAMPLES)], axis=0
        )
        row(
            title,
            "**cube**",
            *_cells(ours),
            ", ".join(f"{share:.0%}" for share in covered),
            f"{seconds:.1f}",
        )
        row("", "uniform sample", *_cells(sample), "", "")
        if size == 100_000:
            row(
                "",
                "independent histograms",
                *_cells(errors(by_histograms(work), work.truth)),
                "",
                "",
            )
        ratio = ours / sample
        met = {
            "size": cube.describe()["bytes"] <= size,
            "medians a third of the sample's": (ratio[:2, 0] <= 1 / 3).all(),
            "95th percentiles 0.6 of its": (ratio[:2, 1] <= 0.6).all(),
            "AVG no worse": (ratio[2] <= 1).all(),
            "cover 90% to 99%": ((covered >= 0.9) & (covered <= 0.99)).all(),
        }
        if name == "flights":
            met["COUNT error"] = (
                ours[0] <= ([0.015, 0.2] if size == 100_000 else [0.006, np.inf])
            ).all()
        verdicts.append(
            f"{title}: "
            + "; ".join(f"{target} {verdict(is_met)}" for target, is_met in met.items())
            + "."
        )
    work = workload("flights")
    model = dask_scalable.fit(work.table, k=20)
    for title, alone in (("its summary", False), ("its clusters alone", True)):
        answers, covered = by_query(partial(model.query, clusters_only=alone), work)
        row(
            "flights, K=20 model",
            title,
            *_cells(errors(answers, work.truth)),
            ", ".join(f"{s:.0%}" for s in covered),
            "",
        )
    print("", *verdicts, sep="\n")


def _cells(found: Floats) -> list[str]:
    return [f"{middle:.2%} / {tail:.1%}" for middle, tail in found]


def timing() -> None:
    work, path = workload("flights"), WORK / "flights.cube"
    dask_scalable.build_cube(work.table).save(path)
    cube = dask_scalable.load(path)
    cross_tab = (
        "SELECT width_bucket(distance, 0, 3000, 18) AS a, width_bucket(dep_time, 500, 2300, 18) AS b, count(*), "
        "avg(arr_delay) FROM t GROUP BY a, b"
    )
    command = [sys.executable, "-m", "dask_scalable", "query", str(path), work.queries[0].sql]
    counts = [
        "SELECT count(*) FROM t WHERE" + query.sql.partition("WHERE")[2] for query in work.queries
    ]
    cases: dict[str, tuple[float, Callable[[Any], Any], list[Any]]] = {
        "COUNT from Python, parsing included": (1, cube.query, counts),
        "COUNT, SUM and AVG in one query": (1, cube.query, [query.sql for query in work.queries]),
        "20 x 20 cross-tab of COUNT and AVG": (10, cube.query, [cross_tab] * 50),
        "the `query` command": (
            1000,
            lambda c: subprocess.run(c, check=True, capture_output=True),
            [command] * 7,
        ),
    }
    heading("Query time on the 100 kB flights cube", "", "median, ms", "target, ms", "")
    for title, (target, ask, inputs) in cases.items():
        taken = 1000 * median(timed(ask, given)[0] for given in inputs)
        row(title, f"{taken:.2f}", target, verdict(taken < target))
