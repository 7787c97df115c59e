"""Plain reads of a folder of Parquet on every core: the read floor, and the peers' loaders."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.parquet as pq

from dask_scalable.arrays import Floats

THREADS = os.cpu_count() or 1

# Takes a folder and perhaps a dtype, and returns (n_rows, n_columns).
Loader = Callable[..., Floats]


class Standardisation(NamedTuple):
    """Numeric columns, and what brings each to mean 0 and deviation 1."""

    columns: list[str]
    mean: Floats  # (n_columns,)
    scale: Floats  # (n_columns,)

    def apply(self, values: Floats) -> Floats:
        """Return `values`, (n, n_columns), standardised."""
        return (values - self.mean) / self.scale


def for_each_file(work: Callable[[Path], Any], folder: Path) -> None:
    """Call `work` on every file, with one thread per core."""
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(work, sorted(folder.iterdir())))


def read_floor(folder: Path) -> None:
    """Decode every file and drop it."""
    for_each_file(lambda path: pq.ParquetFile(path).read(use_threads=False).num_rows, folder)


def load(folder: Path, dtype: Any = None, standardisation: Standardisation | None = None) -> Floats:
    """Decode straight into one row-major array, by default of the files' type.

    With a `standardisation`, only its columns are read, and a missing value becomes the mean.
    """
    paths = sorted(folder.iterdir())
    footers = [pq.read_metadata(path) for path in paths]
    starts = np.cumsum([0, *(footer.num_rows for footer in footers)])
    if standardisation is None:
        columns = None
        n_columns = footers[0].num_columns
        dtype = dtype or footers[0].schema.to_arrow_schema().types[0].to_pandas_dtype()
    else:
        columns = standardisation.columns
        n_columns = len(columns)
        dtype = dtype or np.float64
    values: Floats = np.empty((starts[-1], n_columns), dtype)

    def fill(path: Path, start: int) -> None:
        for batch in pq.ParquetFile(path).iter_batches(8192, columns=columns, use_threads=False):
            block = np.stack([column.to_numpy(zero_copy_only=False) for column in batch.columns])
            if standardisation is not None:
                block = (block - standardisation.mean[:, None]) / standardisation.scale[:, None]
                block[np.isnan(block)] = 0.0
            values[start : start + len(batch)] = block.T
            start += len(batch)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(fill, paths, starts))
    return values


def load_vectors(folder: Path, dtype: object = None) -> Floats:
    """Decode one column of vectors straight into one array, which is always of float32."""
    paths = sorted(folder.iterdir())
    starts = np.cumsum([0, *(pq.read_metadata(path).num_rows for path in paths)])
    width = pq.read_schema(paths[0]).types[0].list_size
    values: Floats = np.empty((starts[-1], width), np.float32)

    def fill(path: Path, start: int) -> None:
        for batch in pq.ParquetFile(path).iter_batches(2048, use_threads=False):
            numbers = batch[0].flatten().to_numpy()
            values[start : start + len(batch)] = numbers.reshape(len(batch), -1)
            start += len(batch)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(fill, paths, starts))
    return values
