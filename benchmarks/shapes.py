"""K-means beside faiss and scikit-learn on tables of many shapes."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import dask_scalable
from benchmarks.harness import centres_of, heading, limited, row, timed, verdict
from benchmarks.peers import faiss_default, scikit_learn
from benchmarks.workloads import (
    WORK,
    error_on_known_values,
    load,
    read_floor,
    squared_error,
    table_of,
    write_tables,
)
from dask_scalable.arrays import Floats

ROWS = {2: 4_000_000, 16: 2_000_000, 128: 400_000, 768: 100_000}
PEER_SECONDS = 45
_FILES, _TEXTS, _LEVELS = 16, 4, 12


def _drawn(columns: int, k: int, rows: int) -> Iterator[tuple[Floats, Floats]]:
    """(component, values) for each file, by the recipe of blobs."""
    random, weights = np.random.default_rng([columns, k]), 1 / np.arange(1, k + 1)
    means, deviations = random.normal(0, 2, (k, columns)), random.uniform(0.5, 1.5, (k, columns))
    for _ in range(_FILES):
        component = random.choice(k, rows // _FILES, p=weights / weights.sum())
        yield (
            component,
            means[component]
            + deviations[component] * random.standard_normal((len(component), columns)),
        )


def numeric_table(columns: int, k: int, kind: str) -> Path:
    tables = (table_of(values.astype(kind)) for _, values in _drawn(columns, k, ROWS[columns]))
    return write_tables(tables, WORK / f"shape-{columns}-{k}-{kind}")


def mixed_table(k: int) -> Path:
    """8 numbers and 4 texts. A text has its component's own level in 70% of rows, and 5% of all values are null."""
    random, names = (
        np.random.default_rng(k),
        pa.array([f"level {level:02d}" for level in range(_LEVELS)]),
    )
    favourite = random.integers(_LEVELS, size=(_TEXTS, k))

    def table(component: Floats, values: Floats) -> pa.Table:
        n, whole = len(component), table_of(values)
        for j, own in enumerate(favourite):
            level = np.where(
                random.random(n) < 0.7, own[component], random.integers(_LEVELS, size=n)
            )
            whole = whole.append_column(f"text{j}", names.take(level))
        return pa.table(
            [pc.if_else(random.random(n) < 0.05, None, column) for column in whole],
            whole.schema.names,
        )

    return write_tables(
        (table(*file) for file in _drawn(8, k, 1_000_000)), WORK / f"shape-mixed-{k}"
    )


def one_hot(folder: Path, dtype: Any = np.float64, impute: bool = True) -> Floats:
    """The mixed table as the peers need it, with each column's mean in its gaps."""
    table = pq.read_table(folder, read_dictionary=[f"text{j}" for j in range(_TEXTS)])
    parts = []
    for column in table.unify_dictionaries().combine_chunks():
        if pa.types.is_dictionary(column.type):
            codes, texts = column.chunk(0).indices, column.chunk(0).dictionary.to_pylist()
            points = np.vstack(
                [np.eye(_LEVELS)[np.argsort(np.argsort(texts))], np.full(_LEVELS, np.nan)]
            )
        else:
            codes, points = None, column.to_numpy()[:, None]
        if impute:
            counts = None if codes is None else np.bincount(codes.drop_null())
            mean = np.nanmean(points) if counts is None else counts @ points[:-1] / counts.sum()
            points = np.where(np.isnan(points), mean, points)
        parts.append(
            points.astype(dtype)
            if codes is None
            else points.astype(dtype)[codes.fill_null(-1).to_numpy()]
        )
    return np.hstack(parts)


def _ours(folder: Path, k: int) -> tuple[float, Floats]:
    read_floor(folder)
    seconds, model = timed(dask_scalable.fit, folder, k=k, scale="none")
    if "mixed" not in folder.name:
        return seconds, centres_of(model)
    clustering = model._clustering
    vocabulary, found = clustering.space.vocabulary, clustering.fit.model
    levels = [vocabulary.level_of[entry] for entry in sorted(vocabulary.named)]
    return seconds, np.hstack(
        [clustering.space.unscale_values(found.means), found.shares[:, levels]]
    )


def _all_of_ours(cases: list[tuple[Path, int]]) -> list[tuple[float, Floats]]:
    for folder, k in (
        cases[0],
        *(case for case in cases if "mixed" in case[0].name and case[1] == 10),
    ):
        _ours(folder, k)
    return [_ours(folder, k) for folder, k in cases]


def shapes() -> None:
    cases = {
        f"{columns} {kind}, {ROWS[columns]:,} rows | {k:,}": (numeric_table(columns, k, kind), k)
        for columns, kind, k in product(ROWS, ("float32", "float64"), (10, 100, 1000))
    } | {
        f"8 numbers, 4 texts, gaps, 1,000,000 rows | {k:,}": (mixed_table(k), k)
        for k in (10, 100, 1000)
    }
    ours = _all_of_ours(list(cases.values()))
    heading(
        "Seconds, and mean squared error",
        "table",
        "K",
        "dask-scalable",
        "faiss",
        "scikit-learn",
        "",
    )
    for (title, (folder, k)), *results in zip(cases.items(), ours, strict=True):
        is_mixed = "mixed" in folder.name
        loader: Callable[..., Floats] = one_hot if is_mixed else load
        for peer in (faiss_default, scikit_learn):
            results.append(limited(peer, folder, k, loader, seconds=PEER_SECONDS))
        values = one_hot(folder, impute=False) if is_mixed else load(folder, np.float64)
        error = partial(error_on_known_values if is_mixed else squared_error, values)
        figures = [result and (result[0], error(result[1])) for result in results]
        is_beaten = any(
            p and p[0] < own[0] and p[1] < own[1] for own in figures[:1] for p in figures[1:]
        )
        cells = (
            f"{found[0]:.2f} s, {found[1]:.5g}" if found else f"over {PEER_SECONDS} s"
            for found in figures
        )
        row(title, *cells, verdict(not is_beaten))
