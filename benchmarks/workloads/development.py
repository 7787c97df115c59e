"""The development sets: all that the score's weights are fitted on. No validation set is here."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.random import Generator

from benchmarks.workloads import classes, scenes
from benchmarks.workloads.folders import DATA, table_of
from benchmarks.workloads.known_k import Case, cases
from dask_scalable.arrays import Floats, Ints

_SEED = 1000
_VARIANTS_OF_A_TABLE = 8
_MAX_PUBLIC_ROWS = 20_000


class Labelled(NamedTuple):
    """A table, and its rows' groups, from 1. Rows of no group have 0, and a table of none None."""

    table: pa.Table
    truth: Ints | None


class DevelopmentSet(NamedTuple):
    """One table, which is made when it is asked for."""

    kind: str
    name: str  # the variants of a public set share its name
    make: Callable[[Generator], Labelled]


def development_sets() -> Iterator[DevelopmentSet]:
    """List the public development sets, variants of them, and generated tables of many kinds."""
    for path in sorted(Path(DATA, "labelled").glob("*.parquet")):
        yield DevelopmentSet("public tables", path.stem, partial(_public_table, path))
        for _ in range(_VARIANTS_OF_A_TABLE):
            yield DevelopmentSet("parts of tables", path.stem, partial(_part_of_table, path))
    for folder in ("shapes", "sipu"):
        for path in sorted(Path(DATA, folder).glob("*.parquet")):
            yield DevelopmentSet(f"public {folder}", path.stem, partial(_public_shapes, path))
            yield DevelopmentSet("turned", path.stem, partial(_turned_shapes, path))
    for number, case in enumerate(cases(_SEED, count=40, max_rows=_MAX_PUBLIC_ROWS)):
        yield DevelopmentSet("separated", f"separated {number}", partial(_separated, case))
    generators: list[tuple[str, int, Callable[[Generator], Labelled]]] = [
        ("scenes", 90, partial(_scene, scenes.scattered_shapes)),
        ("nested", 25, partial(_scene, scenes.nested_shapes)),
        ("touching", 50, partial(_scene, scenes.touching_blobs)),
        ("classes", 150, lambda random: Labelled(*classes.overlapping_classes(random))),
        ("no groups", 80, lambda random: Labelled(classes.no_classes(random), None)),
        ("streaks", 30, partial(_scene, scenes.streaks)),
    ]
    for kind, count, make in generators:
        for number in range(count):
            yield DevelopmentSet(kind, f"{kind} {number}", make)


def _public_table(path: Path, random: Generator) -> Labelled:
    table = pq.read_table(path)
    _, truth = np.unique(table["label"].to_numpy(), return_inverse=True)
    return Labelled(table.drop(["label"]), truth + 1)


def _part_of_table(path: Path, random: Generator) -> Labelled:
    """Return some of a public table's classes, columns and rows."""
    table, truth = _public_table(path, random)
    assert truth is not None
    sizes = np.bincount(truth)
    n_classes = random.integers(2, truth.max() + 1)
    chances = np.sqrt(sizes) / np.sqrt(sizes).sum()
    is_kept = np.isin(truth, random.choice(len(sizes), n_classes, replace=False, p=chances))
    # Large classes are thinned most, which makes sizes more even.
    thinning = (np.median(sizes[1:]) / sizes[truth]) ** random.random()
    is_kept &= random.random(len(truth)) < np.clip(thinning, 150 / is_kept.sum(), 1.0)
    n_columns = max(round(table.num_columns * random.uniform(0.6, 1)), 4)
    columns = random.choice(table.num_columns, n_columns, replace=False)
    return Labelled(table.select(columns.tolist()).filter(is_kept), truth[is_kept])


def _public_shapes(path: Path, random: Generator) -> Labelled:
    table = pq.read_table(path)
    table = table.take(random.permutation(len(table))[:_MAX_PUBLIC_ROWS])
    return Labelled(table.drop(["label"]), table["label"].to_numpy().astype(np.int64))


def _turned_shapes(path: Path, random: Generator) -> Labelled:
    table, truth = _public_shapes(path, random)
    values = np.column_stack(table.columns).astype(np.float64)
    n_columns = values.shape[1] + int(random.integers(1, 12))
    noise = np.exp(random.uniform(np.log(0.001), np.log(0.02)))
    return Labelled(table_of(scenes.turned(values, random, n_columns, noise)), truth)


def _separated(case: Case, random: Generator) -> Labelled:
    table, label = case.labelled(min(case.rows, _MAX_PUBLIC_ROWS))
    return Labelled(table, label + 1)


def _scene(draw: Callable[[Generator], tuple[Floats, Ints]], random: Generator) -> Labelled:
    values, truth = draw(random)
    return Labelled(table_of(values), truth)
