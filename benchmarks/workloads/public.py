"""The public tables: as they are, grown, or prepared for a fair comparison."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import dask_scalable
from benchmarks.workloads.folders import DATA, WORK
from dask_scalable.arrays import Floats, Ints

_LABELS = ("label", "class", "income", "species")


def public(name: str) -> pa.Table:
    """Read a public table by its name."""
    path = next(DATA.glob(f"*/{name}.parquet"), None)
    if path is None:
        raise SystemExit(
            f"{name}.parquet is not under {DATA}. Set PUBLIC_DATA; "
            "docs/benchmarks.md lists the tables."
        )
    return pq.read_table(path)


def without_labels(table: pa.Table) -> pa.Table:
    """Return the table without the column that holds its authors' classes."""
    return table.drop_columns([name for name in _LABELS if name in table.column_names])


def is_plain_number(data_type: pa.DataType) -> bool:
    """Tell whether this is a type of integers or floats."""
    return bool(pa.types.is_integer(data_type) or pa.types.is_floating(data_type))


def grown(name: str, rows: int = 10_000_000, n_files: int = 40) -> Path:
    """Return a public table without its label, grown by drawing rows, in pyarrow's usual files."""
    folder = WORK / f"{name}-{rows}"
    if folder.exists():
        return folder
    table = without_labels(public(name).combine_chunks())
    random = np.random.default_rng(0)
    aside = folder.with_suffix(".partial")
    aside.mkdir(parents=True, exist_ok=True)
    for number in range(n_files):
        picks = random.integers(len(table), size=rows // n_files)
        pq.write_table(table.take(picks), aside / f"part-{number:04d}.parquet")
    return aside.rename(folder)


def standardised(name: str) -> Floats:
    """Return the complete rows of the numeric columns that vary, at mean 0 and deviation 1."""
    table = without_labels(public(name))
    numeric = [column for column in table.columns if is_plain_number(column.type)]
    values = np.column_stack([column.to_numpy().astype(np.float64) for column in numeric])
    values = values[~np.isnan(values).any(axis=1)]
    values = values[:, values.std(axis=0) > 0]
    return np.ascontiguousarray((values - values.mean(axis=0)) / values.std(axis=0))


class LabelledTable(NamedTuple):
    """A public table, and the classes that its makers gave its rows."""

    name: str
    table: pa.Table  # without the labels
    truth: Ints  # (n_rows,)


def labelled_tables(folder_name: str) -> list[LabelledTable]:
    """Read the tables of one folder of the public data."""
    tables = []
    for path in sorted(Path(DATA, folder_name).glob("*.parquet")):
        table = pq.read_table(path)
        tables.append(LabelledTable(path.stem, table.drop(["label"]), table["label"].to_numpy()))
    return tables


def predicted_labels(model: dask_scalable.Model, source: Any) -> Ints:
    """Return the cluster of each of the source's rows."""
    return np.asarray(model.predict(source)["cluster"])
