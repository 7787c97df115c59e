"""The generated tables, and the public ones prepared for a fair comparison."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from dask_scalable.arrays import Floats

WORK = Path(os.environ.get("BENCHMARK_WORK", Path(__file__).parent / "work"))
DATA = Path(os.environ.get("PUBLIC_DATA", Path(__file__).parents[2] / "shared" / "data"))
THREADS = os.cpu_count() or 1
FAR_CENTRE, RARE_ROWS = np.full(16, 25.0), 50
LABELS = ("label", "class", "income", "species")


@dataclass(frozen=True)
class Blobs:
    folder: Path
    weights: Floats
    means: Floats
    deviations: Floats


def table_of(values: Floats) -> pa.Table:
    return pa.table({f"x{j}": values[:, j] for j in range(values.shape[1])})


def write_tables(tables: Iterable[pa.Table], folder: Path, **options: Any) -> Path:
    """Snappy files, with dictionaries only for text. The folder appears when it is whole, and is then kept."""
    if folder.exists():
        return folder
    aside = folder.with_name(folder.name + ".partial")
    aside.mkdir(parents=True, exist_ok=True)
    for number, table in enumerate(tables):
        texts = [column.name for column in table.schema if column.type == pa.string()]
        pq.write_table(table, aside / f"part-{number:04d}.parquet", use_dictionary=texts, **options)
    return aside.rename(folder)


def write_files(values: Floats, folder: Path, files: int) -> Path:
    return write_tables(map(table_of, np.array_split(values, files)), folder)


def blobs(variant: str = "", rows: int = 10_000_000, seed: int = 0) -> Blobs:
    """50 diagonal Gaussians in 16 columns. "sorted" orders rows by component; "rare" moves a few far away."""
    random = np.random.default_rng(seed)
    weights = 1 / np.arange(1, 51)
    weights /= weights.sum()
    means, deviations = random.normal(0, 2, (50, 16)), random.uniform(0.5, 1.5, (50, 16))
    folder = WORK / "-".join(filter(None, ["blobs", variant, str(rows), str(seed)]))
    if not folder.exists():
        component = random.choice(50, rows, p=weights)
        if variant == "sorted":
            component.sort()
        values = random.standard_normal((rows, 16))
        values *= deviations[component]
        values += means[component]
        if variant == "rare":
            values[random.choice(rows, RARE_ROWS, replace=False)] = (
                FAR_CENTRE + random.standard_normal((RARE_ROWS, 16))
            )
        write_files(values, folder, max(rows // 250_000, 1))
    return Blobs(folder, weights, means, deviations)


def more_blobs(files: int, rows: int = 250_000, **options: Any) -> Path:
    """From the same mixture, drawn a file at a time."""
    mixture, random = blobs(rows=2000), np.random.default_rng(1)

    def drawn() -> pa.Table:
        component = random.choice(50, rows, p=mixture.weights)
        return table_of(
            mixture.means[component]
            + mixture.deviations[component] * random.standard_normal((rows, 16))
        )

    return write_tables(
        (drawn() for _ in range(files)), WORK / f"blobs-{files}-files-of-{rows}", **options
    )


def public(name: str) -> pa.Table:
    found = next(DATA.glob(f"*/{name}.parquet"), None)
    if found is None:
        raise SystemExit(
            f"{name}.parquet is not under {DATA}. Set PUBLIC_DATA; docs/benchmarks.md lists the tables."
        )
    return pq.read_table(found)


def grown(name: str, rows: int = 10_000_000, files: int = 40) -> Path:
    """A public table without its label, grown by drawing rows, in files with pyarrow's defaults."""
    folder = WORK / f"{name}-{rows}"
    if not folder.exists():
        table, random = public(name).combine_chunks(), np.random.default_rng(0)
        table, aside = (
            table.drop_columns([c for c in LABELS if c in table.column_names]),
            folder.with_suffix(".partial"),
        )
        aside.mkdir(parents=True, exist_ok=True)
        for number in range(files):
            pq.write_table(
                table.take(random.integers(len(table), size=rows // files)),
                aside / f"part-{number:04d}.parquet",
            )
        aside.rename(folder)
    return folder


@contextmanager
def as_csv(folder: Path) -> Iterator[Path]:
    """A copy of its files, for the while."""
    with tempfile.TemporaryDirectory(dir=WORK) as place, ThreadPoolExecutor(THREADS) as pool:
        list(
            pool.map(
                lambda path: csv.write_csv(pq.read_table(path), f"{place}/{path.stem}.csv"),
                folder.iterdir(),
            )
        )
        yield Path(place)


def standardised(name: str) -> Floats:
    """The complete rows of a public table's numeric columns that vary, at mean 0 and deviation 1."""
    table = public(name)
    numeric = [
        c.name for c in table.schema if pa.types.is_integer(c.type) or pa.types.is_floating(c.type)
    ]
    values = np.column_stack(
        [table[c].to_numpy().astype(np.float64) for c in numeric if c not in LABELS]
    )
    values = values[~np.isnan(values).any(axis=1)]
    values = values[:, values.std(axis=0) > 0]
    return np.ascontiguousarray((values - values.mean(axis=0)) / values.std(axis=0))


def as_files(name: str, values: Floats, files: int = 40) -> Path:
    return write_files(values, WORK / name, files)


def read_floor(folder: Path) -> None:
    """Decode every file and drop it, one thread per core."""
    with ThreadPoolExecutor(THREADS) as pool:
        list(
            pool.map(
                lambda path: pq.ParquetFile(path).read(use_threads=False).num_rows,
                sorted(folder.iterdir()),
            )
        )


def load(
    folder: Path,
    dtype: Any = None,
    columns: list[str] | None = None,
    mean: Any = None,
    scale: Any = None,
) -> Floats:
    """The peers' loader: every core decodes straight into one row-major array, by default of the files' type.

    Named `columns` are standardised by the given `mean` and `scale`, and their missing values become the mean.
    """
    paths = sorted(folder.iterdir())
    footers = [pq.read_metadata(path) for path in paths]
    starts = np.cumsum([0, *(footer.num_rows for footer in footers)])
    dtype = (
        dtype
        or (np.float64 if columns else None)
        or footers[0].schema.to_arrow_schema().types[0].to_pandas_dtype()
    )
    values: Floats = np.empty(
        (starts[-1], len(columns) if columns else footers[0].num_columns), dtype
    )

    def fill(path: Path, start: int) -> None:
        for batch in pq.ParquetFile(path).iter_batches(8192, columns=columns, use_threads=False):
            block = np.stack([column.to_numpy(zero_copy_only=False) for column in batch.columns])
            if columns:
                block = (block - mean[:, None]) / scale[:, None]
                block[np.isnan(block)] = 0.0
            values[start : start + len(batch)] = block.T
            start += len(batch)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(fill, paths, starts))
    return values


def squared_error(values: Floats, centres: Floats) -> float:
    """Mean squared distance to the nearest centre, in plain NumPy."""
    total, centres = 0.0, centres.astype(np.float64)
    halves, step = (centres**2).sum(axis=1) / 2, min(2**18 // len(centres) + 1, 4096)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        scores = part @ centres.T
        scores -= halves
        nearest = scores.argmax(axis=1)
        total += ((part - centres[nearest]) ** 2).sum()
    return total / len(values)


def error_on_known_values(values: Floats, centres: Floats) -> float:
    """Over the columns that each row has."""
    total, centres = 0.0, centres.astype(np.float64)
    for part in np.array_split(values, len(values) // 512 + 1):
        known, part = ~np.isnan(part), np.nan_to_num(part)
        total += (part**2).sum() + (known @ centres.T**2 - 2 * part @ centres.T).min(axis=1).sum()
    return total / len(values)
