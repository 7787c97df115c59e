"""Speed on real tables grown to 10 million rows, as multiples of what only reading them costs."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import dask_scalable
from benchmarks.harness import heading, row, timed, verdict
from benchmarks.workloads import THREADS, WORK, as_csv, grown, read_floor

TABLES = {"flights-10M": "flights", "kdd-10M": "kdd99_10pct", "adult-10M": "adult"}
K, _TURNS = 20, 3


def _in_turns(*ways: Callable[[], Any], turns: int = _TURNS) -> list[float]:
    """Median seconds. Turns spread the machine's slow moments over all the ways."""
    return list(
        map(median, zip(*([timed(way)[0] for way in ways] for _ in range(turns)), strict=True))
    )


def _ratio(seconds: float, floor: float, most: float) -> str:
    return f"{seconds:.1f} s, {seconds / floor:.1f}x ({most}: {verdict(seconds <= most * floor)})"


def fits() -> None:
    heading(
        "Fits, in read floors",
        "table",
        "read floor",
        "K=20",
        "EM, K=20",
        "no options",
        "that over K=20",
    )
    for title, name in TABLES.items():
        folder = grown(name)
        given: list[dict[str, Any]] = [{"k": K}, {"k": K, "algorithm": "em"}, {}]
        for settings in given:
            dask_scalable.fit(sorted(folder.iterdir())[:5], **settings)
        ways = (partial(dask_scalable.fit, folder, **settings) for settings in given)
        floor, kmeans, em, auto = _in_turns(partial(read_floor, folder), *ways)
        ratios = (
            _ratio(kmeans, floor, 3.5),
            _ratio(em, floor, 5),
            _ratio(auto, floor, 7),
            _ratio(auto, kmeans, 2),
        )
        row(title, f"{floor:.2f} s", *ratios)


def _each_file(work: Callable[[Path], Any], folder: Path) -> None:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(work, sorted(folder.iterdir())))


def _rewrite(folder: Path) -> None:
    with tempfile.TemporaryDirectory(dir=WORK) as output:
        _each_file(
            lambda path: pq.write_table(
                pq.read_table(path, use_threads=False), f"{output}/{path.name}"
            ),
            folder,
        )


def _label(model: dask_scalable.Model, folder: Path) -> None:
    with tempfile.TemporaryDirectory(dir=WORK) as output:
        model.predict(folder, output=output)


def predictions() -> None:
    heading(
        "`predict`, over a plain read and rewrite", "table", "read and rewrite", "K-means", "EM"
    )
    for title, name in TABLES.items():
        folder = grown(name)
        models = (
            dask_scalable.fit(min(folder.iterdir()), k=K, algorithm=family)
            for family in ("kmeans", "em")
        )
        floor, *ours = _in_turns(
            partial(_rewrite, folder), *(partial(_label, model, folder) for model in models)
        )
        row(title, f"{floor:.1f} s", *(_ratio(seconds, floor, 1.5) for seconds in ours))


def cubes() -> None:
    heading("A cube of 100 kB, in read floors", "table", "read floor", "cube")
    for title, name in TABLES.items():
        folder = grown(name)
        dask_scalable.build_cube(pq.read_table(min(folder.iterdir()))[:20_000])
        (floor,) = _in_turns(partial(read_floor, folder))
        row(title, f"{floor:.2f} s", _ratio(timed(dask_scalable.build_cube, folder)[0], floor, 15))


def from_csv() -> None:
    def read(path: Path) -> int:
        return len(csv.read_csv(path, csv.ReadOptions(use_threads=False)))

    heading("K=20 from CSV, over pyarrow's read", "table", "pyarrow's read", "fit")
    for title, name in TABLES.items():
        with as_csv(grown(name)) as place:
            floor, ours = _in_turns(
                partial(_each_file, read, place), partial(dask_scalable.fit, place, k=K)
            )
        row(title, f"{floor:.1f} s", _ratio(ours, floor, 2))


def one_row_group() -> None:
    heading("K=20 on flights-10M in one row group", "threads", "seconds", "cores in use")
    with tempfile.TemporaryDirectory(dir=WORK) as place:
        table = pa.concat_tables(map(pq.read_table, grown("flights").iterdir()))
        pq.write_table(table, path := Path(place, "one.parquet"), row_group_size=len(table))
        del table
        for threads in (1, THREADS):
            turns = []
            for _ in range(_TURNS):
                before, seconds = (
                    sum(os.times()[:2]),
                    timed(dask_scalable.fit, path, k=K, n_jobs=threads)[0],
                )
                turns.append((seconds, (sum(os.times()[:2]) - before) / seconds))
            row(threads, *(f"{figure:.1f}" for figure in np.median(turns, axis=0)))
