"""Tables like blobs, but of other widths, types and numbers of components."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.workloads.folders import WORK, table_of, write_tables
from dask_scalable.arrays import Floats, Ints

ROWS_BY_WIDTH = {2: 4_000_000, 16: 2_000_000, 128: 400_000, 768: 100_000}
_FILES = 16
_TEXTS = 4
_LEVELS = 12


class _DrawnFile(NamedTuple):
    component: Ints  # (n_rows,)
    values: Floats  # (n_rows, n_columns)


def _draw_files(n_columns: int, k: int, n_rows: int) -> Iterator[_DrawnFile]:
    """Draw `n_rows` in all, a file at a time, by the recipe of blobs."""
    random = np.random.default_rng([n_columns, k])
    weights = 1 / np.arange(1, k + 1)
    means = random.normal(0, 2, (k, n_columns))
    deviations = random.uniform(0.5, 1.5, (k, n_columns))
    for _ in range(_FILES):
        component = random.choice(k, n_rows // _FILES, p=weights / weights.sum())
        noise = random.standard_normal((len(component), n_columns))
        yield _DrawnFile(component, means[component] + deviations[component] * noise)


def numeric_table(n_columns: int, k: int, dtype: str) -> Path:
    """Return a folder of numbers from `k` components."""
    files = _draw_files(n_columns, k, ROWS_BY_WIDTH[n_columns])
    tables = (table_of(file.values.astype(dtype)) for file in files)
    return write_tables(tables, WORK / f"shape-{n_columns}-{k}-{dtype}")


def mixed_table(k: int) -> Path:
    """Return a folder of 8 numbers and 4 texts from `k` components.

    A text has its component's favourite level in 70% of rows, and 5% of all values are null.
    """
    random = np.random.default_rng(k)
    level_names = pa.array([f"level {level:02d}" for level in range(_LEVELS)])
    favourites = random.integers(_LEVELS, size=(_TEXTS, k))

    def with_texts_and_gaps(file: _DrawnFile) -> pa.Table:
        table = table_of(file.values)
        n_rows = len(table)
        for j, favourite in enumerate(favourites):
            is_favourite = random.random(n_rows) < 0.7
            any_level = random.integers(_LEVELS, size=n_rows)
            levels = np.where(is_favourite, favourite[file.component], any_level)
            table = table.append_column(f"text{j}", level_names.take(levels))
        columns = [pc.if_else(random.random(n_rows) < 0.05, None, column) for column in table]
        return pa.table(columns, table.schema.names)

    tables = map(with_texts_and_gaps, _draw_files(8, k, 1_000_000))
    return write_tables(tables, WORK / f"shape-mixed-{k}")


def load_one_hot(folder: Path, dtype: Any = np.float64, *, impute: bool = True) -> Floats:
    """Load a mixed table as the peers need it. Gaps get their column's mean, or else stay NaN."""
    table = pq.read_table(folder, read_dictionary=[f"text{j}" for j in range(_TEXTS)])
    parts = []
    for column in table.unify_dictionaries().combine_chunks():
        if pa.types.is_dictionary(column.type):
            parts.append(_one_hot(column.chunk(0), dtype, impute=impute))
            continue
        numbers = column.to_numpy()[:, None]
        if impute:
            numbers = np.where(np.isnan(numbers), np.nanmean(numbers), numbers)
        parts.append(numbers.astype(dtype))
    return np.hstack(parts)


def _one_hot(texts: pa.DictionaryArray, dtype: Any, *, impute: bool) -> Floats:
    """Return (n_rows, n_levels) indicators, with the levels in alphabetical order."""
    ranks = np.argsort(np.argsort(texts.dictionary.to_pylist()))
    of_levels = np.eye(_LEVELS)[ranks]
    of_gap = np.full(_LEVELS, np.nan)
    if impute:
        counts = np.bincount(texts.indices.drop_null())
        of_gap = counts @ of_levels / counts.sum()
    # A gap's code of -1 picks the last row.
    by_code = np.vstack([of_levels, of_gap]).astype(dtype)
    return by_code[texts.indices.fill_null(-1).to_numpy()]
