"""Separated mixtures of known K, over many shapes and sizes."""

from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.random import Generator
from scipy.spatial.distance import cdist

from benchmarks.workloads.folders import WORK
from dask_scalable.arrays import Floats, Ints

KINDS = ("round", "tilted", "heavy", "rare", "categorical", "mixed", "gaps", "unequal")
SEPARATION = 8.0
_FILE_ROWS = 250_000
_LEVELS = 5

# What is dealt out to the cases.
_KS = [1, 2, 3, 5, 8, 12, 20, 32, 48, 64]
_WIDTHS = [2, 3, 5, 8, 16, 30, 50, 100]
_TEN_THOUSANDS_OF_ROWS = [1, 1, 3, 5, 10, 10, 30, 100, 300, 1000]
_MIN_COLUMNS = {"categorical": 12, "mixed": 6, "gaps": 5}
_MAX_VALUES = 160_000_000
# This leaves 50 rows to a rare cluster.
_MIN_ROWS_IF_RARE = 100_000


@dataclass(frozen=True)
class Case:
    """One generated table. Its distribution does not depend on its number of rows."""

    kind: str
    k: int
    columns: int
    rows: int
    seed: int

    def folder(self) -> Path:
        """Return the table's files, which are written on first use."""
        folder = WORK / "mixtures" / f"{self.kind}-{self.k}-{self.columns}-{self.rows}-{self.seed}"
        if folder.exists():
            return folder
        aside = folder.with_suffix(".partial")
        aside.mkdir(parents=True, exist_ok=True)
        for start in range(0, self.rows, _FILE_ROWS):
            table = self.table(min(_FILE_ROWS, self.rows - start), stream=start)
            texts = [name for name in table.column_names if name.startswith("c")]
            pq.write_table(table, aside / f"part-{start:09d}.parquet", use_dictionary=texts)
        return aside.rename(folder)

    def table(self, n_rows: int, stream: int = 0) -> pa.Table:
        """Draw rows. Each `stream` gives other rows of the same distribution."""
        table, _ = self.labelled(n_rows, stream)
        return table

    def labelled(self, n_rows: int, stream: int = 0) -> tuple[pa.Table, Ints]:
        """Return the rows of `table`, and the cluster of each."""
        for_shape = np.random.default_rng(self.seed)
        for_rows = np.random.default_rng([self.seed, stream, 1])
        n_texts = {"categorical": self.columns, "mixed": self.columns // 2}.get(self.kind, 0)
        n_numbers = self.columns - n_texts

        labels = for_rows.choice(self.k, n_rows, p=self._shares(for_shape))
        values = self._numbers(labels, n_numbers, for_shape, for_rows)
        columns = {f"x{j}": pa.array(values[:, j].astype(np.float32)) for j in range(n_numbers)}
        for j, favourite in enumerate(_favourite_levels(self.k, n_texts, for_shape).T):
            is_favourite = for_rows.random(n_rows) < 0.85
            any_level = for_rows.integers(0, _LEVELS, n_rows)
            levels = np.where(is_favourite, favourite[labels], any_level)
            columns[f"c{j}"] = pa.array(list("abcde")).take(levels)
        return pa.table(columns), labels

    def _shares(self, random: Generator) -> Floats:
        """Return each cluster's share of the rows: (k,)."""
        if self.kind == "unequal":
            weights = 1 / np.arange(1, self.k + 1)
        else:
            weights = random.uniform(1, 3, self.k)
        if self.kind == "rare":
            weights[-1] = weights[:-1].sum() * 0.0005 / 0.9995
        return weights / weights.sum()

    def _numbers(
        self, labels: Ints, n_columns: int, for_shape: Generator, for_rows: Generator
    ) -> Floats:
        """Draw (n_rows, n_columns) numbers, for rows of the clusters in `labels`: (n_rows,)."""
        values = for_rows.standard_normal((len(labels), n_columns))
        if n_columns == 0:
            return values
        if self.kind == "heavy":
            values /= np.sqrt(for_rows.chisquare(5, (len(labels), 1)) / 5)
        for cluster, centre in enumerate(_centres(self.k, n_columns, for_shape)):
            root = self._covariance_root(n_columns, for_shape)
            values[labels == cluster] = values[labels == cluster] @ root + centre
        if self.kind == "gaps":
            values[for_rows.random(values.shape) < 0.1] = np.nan
        return values

    def _covariance_root(self, n_columns: int, random: Generator) -> Floats:
        """Return the (n_columns, n_columns) matrix that gives standard noise a cluster's shape.

        No deviation is above 1, so centres are at least SEPARATION deviations apart.
        """
        if self.kind != "tilted":
            return np.diag(random.uniform(0.5, 1, n_columns))
        rotation, _ = np.linalg.qr(random.standard_normal((n_columns, n_columns)))
        return np.diag(np.geomspace(1, 0.1, n_columns)) @ rotation


def _centres(k: int, n_columns: int, random: Generator) -> Floats:
    """Return (k, n_columns) centres, as tightly packed as random placing allows."""
    centres = np.zeros((0, n_columns))
    spread = SEPARATION / np.sqrt(2 * n_columns)
    while len(centres) < k:
        trial = random.uniform(-1.7, 1.7, (1, n_columns)) * spread
        if cdist(trial, centres).min(initial=np.inf) >= SEPARATION:
            centres = np.vstack([centres, trial])
        else:
            spread *= 1.002
    return centres


def _favourite_levels(k: int, n_columns: int, random: Generator) -> Ints:
    """Return each cluster's commonest level in each column: (k, n_columns).

    Any two clusters differ in half the columns, where they can.
    """
    favourites = np.zeros((0, n_columns), np.int64)
    n_tries = 0
    while len(favourites) < k:
        trial = random.integers(0, _LEVELS, (1, n_columns))
        n_tries += 1
        fewest_differences = (favourites != trial).sum(axis=1).min(initial=n_columns)
        if fewest_differences >= n_columns / 2 or n_tries > 100 * k:
            favourites = np.vstack([favourites, trial])
    return favourites


def cases(seed: int = 0, count: int = 40, max_rows: int = 10_000_000) -> list[Case]:
    """Return each kind in turn, with K, columns and rows dealt at random."""
    random = np.random.default_rng(seed)
    ks = random.permutation(np.resize(_KS, count)).tolist()
    widths = random.permutation(np.resize(_WIDTHS, count)).tolist()
    sizes = random.permutation(np.resize(_TEN_THOUSANDS_OF_ROWS, count)).tolist()
    dealt = []
    for number, kind in zip(range(count), cycle(KINDS)):
        # The first tilted case is a single Gaussian.
        k = 1 if number == 1 else ks[number]
        columns = max(widths[number], _MIN_COLUMNS.get(kind, 2))
        rows = min(sizes[number] * 10_000, max_rows, _MAX_VALUES // columns)
        if kind == "rare":
            k = max(k, 2)
            rows = max(rows, _MIN_ROWS_IF_RARE)
        dealt.append(Case(kind, k, columns, rows, 1000 * seed + number))
    return dealt
