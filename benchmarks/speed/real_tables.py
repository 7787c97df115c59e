"""Time on real tables grown to 10 million rows, as multiples of what only reading them costs."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import seconds_of
from benchmarks.reading import THREADS, for_each_file, read_floor
from benchmarks.workloads.folders import WORK, as_csv
from benchmarks.workloads.public import grown

_TABLES = {"flights-10M": "flights", "kdd-10M": "kdd99_10pct", "adult-10M": "adult"}
_K = 20
_TURNS = 3


def fit_time() -> None:
    """Time K-means, EM and a fit with no options, beside the read floor."""
    columns = ["table", "read floor", "K=20", "EM, K=20", "no options", "that over K=20"]
    heading("Fits, in read floors", columns)
    variants: list[dict[str, Any]] = [{"k": _K}, {"k": _K, "algorithm": "em"}, {}]
    for title, name in _TABLES.items():
        folder = grown(name)
        for settings in variants:
            dask_scalable.fit(sorted(folder.iterdir())[:5], **settings)
        fits = [partial(dask_scalable.fit, folder, **settings) for settings in variants]
        floor, kmeans, em, auto = _median_seconds(partial(read_floor, folder), *fits)
        row(
            title,
            f"{floor:.2f} s",
            _as_multiple(kmeans, floor, target=3.5),
            _as_multiple(em, floor, target=5),
            _as_multiple(auto, floor, target=7),
            _as_multiple(auto, kmeans, target=2),
        )


def predict_time() -> None:
    """Time the writing of labelled files, beside a plain read and rewrite."""
    columns = ["table", "read and rewrite", "K-means", "EM"]
    heading("`predict`, over a plain read and rewrite", columns)
    for title, name in _TABLES.items():
        folder = grown(name)
        labellings = []
        for family in ("kmeans", "em"):
            model = dask_scalable.fit(min(folder.iterdir()), k=_K, algorithm=family)
            labellings.append(partial(_label, model, folder))
        floor, *times = _median_seconds(partial(_rewrite, folder), *labellings)
        cells = [_as_multiple(seconds, floor, target=1.5) for seconds in times]
        row(title, f"{floor:.1f} s", *cells)


def cube_time() -> None:
    """Time one build of a cube, beside the read floor."""
    heading("A cube of 100 kB, in read floors", ["table", "read floor", "cube"])
    for title, name in _TABLES.items():
        folder = grown(name)
        dask_scalable.build_cube(pq.read_table(min(folder.iterdir()))[:20_000])
        (floor,) = _median_seconds(partial(read_floor, folder))
        seconds = seconds_of(dask_scalable.build_cube, folder)
        row(title, f"{floor:.2f} s", _as_multiple(seconds, floor, target=15))


def fit_time_from_csv() -> None:
    """Time K-means on CSV files, beside pyarrow's read of them."""

    def read(path: Path) -> int:
        return len(csv.read_csv(path, csv.ReadOptions(use_threads=False)))

    heading("K=20 from CSV, over pyarrow's read", ["table", "pyarrow's read", "fit"])
    for title, name in _TABLES.items():
        with as_csv(grown(name)) as folder:
            floor, seconds = _median_seconds(
                partial(for_each_file, read, folder), partial(dask_scalable.fit, folder, k=_K)
            )
        row(title, f"{floor:.1f} s", _as_multiple(seconds, floor, target=2))


def fit_time_in_one_row_group() -> None:
    """Time K-means on a single huge row group, with one thread and with all."""
    heading("K=20 on flights-10M in one row group", ["threads", "seconds", "cores in use"])
    with tempfile.TemporaryDirectory(dir=WORK) as place:
        path = Path(place, "one.parquet")
        table = pa.concat_tables(map(pq.read_table, grown("flights").iterdir()))
        pq.write_table(table, path, row_group_size=len(table))
        del table
        for n_threads in (1, THREADS):
            times = []
            cores = []
            for _ in range(_TURNS):
                cpu_before = _cpu_seconds()
                seconds = seconds_of(dask_scalable.fit, path, k=_K, n_jobs=n_threads)
                cores.append((_cpu_seconds() - cpu_before) / seconds)
                times.append(seconds)
            row(n_threads, f"{median(times):.1f}", f"{median(cores):.1f}")


def _median_seconds(*ways: Callable[[], Any]) -> list[float]:
    """Time each way. They take turns, which spreads the machine's slow moments over all."""
    turns = [[seconds_of(way) for way in ways] for _ in range(_TURNS)]
    return [median(times) for times in zip(*turns, strict=True)]


def _as_multiple(seconds: float, floor: float, *, target: float) -> str:
    """Return a time, its multiple of `floor`, and whether that is at most `target`."""
    is_met = seconds <= target * floor
    return f"{seconds:.1f} s, {seconds / floor:.1f}x ({target}: {verdict(is_met)})"


def _rewrite(folder: Path) -> None:
    with tempfile.TemporaryDirectory(dir=WORK) as output:

        def copy(path: Path) -> None:
            pq.write_table(pq.read_table(path, use_threads=False), f"{output}/{path.name}")

        for_each_file(copy, folder)


def _label(model: dask_scalable.Model, folder: Path) -> None:
    with tempfile.TemporaryDirectory(dir=WORK) as output:
        model.predict(folder, output=output)


def _cpu_seconds() -> float:
    times = os.times()
    return times.user + times.system
