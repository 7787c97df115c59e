"""Blobs: 50 diagonal Gaussians in 16 columns, with weights of 1/rank."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.workloads.folders import WORK, table_of, write_tables, write_values
from dask_scalable.arrays import Floats

_K = 50
_WIDTH = 16
_FILE_ROWS = 250_000
FAR_CENTRE = np.full(_WIDTH, 25.0)
RARE_ROWS = 50


@dataclass(frozen=True)
class Blobs:
    """A table's files, and the mixture that its rows were drawn from."""

    folder: Path
    weights: Floats  # (k,)
    means: Floats  # (k, n_columns)
    deviations: Floats  # (k, n_columns)


def name_of(variant: str) -> str:
    """Return the table's name, such as "blobs" or "blobs-sorted"."""
    return f"blobs-{variant}" if variant else "blobs"


def blobs(variant: str = "", rows: int = 10_000_000, seed: int = 0) -> Blobs:
    """Return the table, which is written on first use.

    The variant "sorted" orders the rows by component, and "rare" moves a few of them far away.
    """
    random = np.random.default_rng(seed)
    weights = 1 / np.arange(1, _K + 1)
    weights /= weights.sum()
    means = random.normal(0, 2, (_K, _WIDTH))
    deviations = random.uniform(0.5, 1.5, (_K, _WIDTH))
    folder = WORK / f"{name_of(variant)}-{rows}-{seed}"
    if not folder.exists():
        component = random.choice(_K, rows, p=weights)
        if variant == "sorted":
            component.sort()
        values = random.standard_normal((rows, _WIDTH))
        values *= deviations[component]
        values += means[component]
        if variant == "rare":
            far_rows = FAR_CENTRE + random.standard_normal((RARE_ROWS, _WIDTH))
            values[random.choice(rows, RARE_ROWS, replace=False)] = far_rows
        write_values(values, folder.name, n_files=max(rows // _FILE_ROWS, 1))
    return Blobs(folder, weights, means, deviations)


def blob_files(n_files: int, rows: int = _FILE_ROWS, **options: Any) -> Path:
    """Return a folder of files with `rows` each, from the same mixture, drawn a file at a time."""
    mixture = blobs(rows=2000)
    random = np.random.default_rng(1)

    def draw_file() -> pa.Table:
        component = random.choice(_K, rows, p=mixture.weights)
        noise = random.standard_normal((rows, _WIDTH))
        return table_of(mixture.means[component] + mixture.deviations[component] * noise)

    tables = (draw_file() for _ in range(n_files))
    return write_tables(tables, WORK / f"blobs-{n_files}-files-of-{rows}", **options)
