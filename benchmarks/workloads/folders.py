"""Where tables are kept, and how they are written."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.reading import for_each_file
from dask_scalable.arrays import Floats

_PROJECT = Path(__file__).parents[2]
WORK = Path(os.environ.get("BENCHMARK_WORK", _PROJECT / "benchmarks" / "work"))
DATA = Path(os.environ.get("PUBLIC_DATA", _PROJECT.parent / "shared" / "data"))


def table_of(values: Floats) -> pa.Table:
    """Return `values`, (n_rows, n_columns), as the columns x0, x1 and so on."""
    return pa.table({f"x{j}": values[:, j] for j in range(values.shape[1])})


def write_tables(tables: Iterable[pa.Table], folder: Path, **options: Any) -> Path:
    """Write a Snappy file for each table, with dictionaries only for text.

    The folder appears when it is whole, and is then kept.
    """
    if folder.exists():
        return folder
    aside = folder.with_name(folder.name + ".partial")
    aside.mkdir(parents=True, exist_ok=True)
    for number, table in enumerate(tables):
        texts = [column.name for column in table.schema if column.type == pa.string()]
        pq.write_table(table, aside / f"part-{number:04d}.parquet", use_dictionary=texts, **options)
    return aside.rename(folder)


def write_values(values: Floats, name: str, n_files: int = 40) -> Path:
    """Write `values`, (n_rows, n_columns), to the folder of this name in the work folder."""
    return write_tables(map(table_of, np.array_split(values, n_files)), WORK / name)


@contextmanager
def as_csv(folder: Path) -> Iterator[Path]:
    """Give a copy of the folder's files as CSV, which lasts as long as the block."""
    with tempfile.TemporaryDirectory(dir=WORK) as place:

        def convert(path: Path) -> None:
            csv.write_csv(pq.read_table(path), f"{place}/{path.stem}.csv")

        for_each_file(convert, folder)
        yield Path(place)
