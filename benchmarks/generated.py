"""Separated mixtures of known K, over many shapes and sizes."""

from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import cdist

from benchmarks.workloads import WORK
from dask_scalable.arrays import Floats

KINDS = ("round", "tilted", "heavy", "rare", "categorical", "mixed", "gaps", "unequal")
SEPARATION = 8.0
_FILE_ROWS, _LEVELS = 250_000, 5


@dataclass(frozen=True)
class Case:
    kind: str
    k: int
    columns: int
    rows: int
    seed: int

    def folder(self) -> Path:
        folder = WORK / "mixtures" / f"{self.kind}-{self.k}-{self.columns}-{self.rows}-{self.seed}"
        if not folder.exists():
            aside = folder.with_suffix(".partial")
            aside.mkdir(parents=True, exist_ok=True)
            for start in range(0, self.rows, _FILE_ROWS):
                table = self.table(min(_FILE_ROWS, self.rows - start), start)
                text = [column.name for column in table.schema if column.name.startswith("c")]
                pq.write_table(table, aside / f"part-{start:09d}.parquet", use_dictionary=text)
            aside.rename(folder)
        return folder

    def table(self, rows: int, stream: int = 0) -> pa.Table:
        """The distribution depends on the case's seed alone, not on its size."""
        shape, random = (
            np.random.default_rng(self.seed),
            np.random.default_rng([self.seed, stream, 1]),
        )
        categorical = {"categorical": self.columns, "mixed": self.columns // 2}.get(self.kind, 0)
        d = self.columns - categorical
        weights = (
            1 / np.arange(1, self.k + 1) if self.kind == "unequal" else shape.uniform(1, 3, self.k)
        )
        if self.kind == "rare":
            weights[-1] = weights[:-1].sum() * 0.0005 / 0.9995
        label = random.choice(self.k, rows, p=weights / weights.sum())

        values = random.standard_normal((rows, d))
        if self.kind == "heavy":
            values /= np.sqrt(random.chisquare(5, (rows, 1)) / 5)
        for c, centre in enumerate(_centres(self.k, d, shape) if d else ()):
            # No deviation is above 1, so centres are at least SEPARATION deviations apart.
            root = np.diag(
                np.geomspace(1, 0.1, d) if self.kind == "tilted" else shape.uniform(0.5, 1, d)
            )
            if self.kind == "tilted":
                root = root @ np.linalg.qr(shape.standard_normal((d, d)))[0]
            values[label == c] = values[label == c] @ root + centre
        if self.kind == "gaps":
            values[random.random(values.shape) < 0.1] = np.nan
        columns = {f"x{j}": pa.array(values[:, j].astype(np.float32)) for j in range(d)}
        for j, favourite in enumerate(_favourites(self.k, categorical, shape).T):
            level = np.where(
                random.random(rows) < 0.85, favourite[label], random.integers(0, _LEVELS, rows)
            )
            columns[f"c{j}"] = pa.array(list("abcde")).take(level)
        return pa.table(columns)


def _centres(k: int, d: int, random: np.random.Generator) -> Floats:
    """As tightly packed as random placing allows."""
    centres, spread = np.zeros((0, d)), SEPARATION / np.sqrt(2 * d)
    while len(centres) < k:
        trial = random.uniform(-1.7, 1.7, (1, d)) * spread
        if cdist(trial, centres).min(initial=np.inf) >= SEPARATION:
            centres = np.vstack([centres, trial])
        else:
            spread *= 1.002
    return centres


def _favourites(k: int, columns: int, random: np.random.Generator) -> Floats:
    """Each cluster's commonest level in each column. Any two differ in half the columns, where they can."""
    found, tries = np.zeros((0, columns), np.int64), 0
    while len(found) < k:
        trial, tries = random.integers(0, _LEVELS, (1, columns)), tries + 1
        if (found != trial).sum(axis=1).min(initial=columns) >= columns / 2 or tries > 100 * k:
            found = np.vstack([found, trial])
    return found


def cases(seed: int = 0, count: int = 40, most_rows: int = 10_000_000) -> list[Case]:
    """Each kind in turn, with K, columns and rows dealt at random. The first tilted one is a single Gaussian."""
    random, found = np.random.default_rng(seed), []
    dealt = (
        [1, 2, 3, 5, 8, 12, 20, 32, 48, 64],
        [2, 3, 5, 8, 16, 30, 50, 100],
        [1, 1, 3, 5, 10, 10, 30, 100, 300, 1000],
    )
    ks, widths, sizes = (random.permutation(np.resize(values, count)).tolist() for values in dealt)
    for number, (kind, k, columns, size) in enumerate(zip(cycle(KINDS), ks, widths, sizes)):
        k = 1 if number == 1 else max(k, 2) if kind == "rare" else k
        columns = max(columns, {"categorical": 12, "mixed": 6, "gaps": 5}.get(kind, 2))
        # At most 160 million values, and at least 50 rows in a rare cluster.
        rows = max(
            min(size * 10_000, most_rows, 160_000_000 // columns), 100_000 if kind == "rare" else 0
        )
        found.append(Case(kind, k, columns, rows, 1000 * seed + number))
    return found
