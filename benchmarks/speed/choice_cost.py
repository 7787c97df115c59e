"""What the choice costs apart from the scan, as `refit` makes it on a stored summary."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import in_fresh_process, peak_memory, timed
from benchmarks.workloads.known_k import Case


class _Cost(NamedTuple):
    k: int
    seconds: float
    cores: float  # that were busy, on average
    megabytes: float  # above the process with its summary


def cost_by_width() -> None:
    """Measure the choice on tables of 100 and of 20,000 columns, and a whole fit under a bound."""
    heading("The cost of the choice", ["table", "K", "seconds", "busy cores", "peak MB", ""])
    for kind, k in (("round", 8), ("round", 64), ("heavy", 20), ("mixed", 12), ("gaps", 12)):
        folder = Case(kind, k, columns=100, rows=200_000, seed=25).folder()
        cost = in_fresh_process(_cost_of_the_choice, folder)
        _print(f"{k} {kind} groups, 100 columns", cost, is_met=cost.seconds <= 2.5)
    with tempfile.TemporaryDirectory() as place:
        path = Path(place, "wide.npy")
        np.save(path, _groups(n_rows=5000, n_columns=20_000, k=10))
        cost = in_fresh_process(_cost_of_the_choice, path)
        _print("10 groups, 20,000 columns", cost, cost.seconds <= 10 and cost.megabytes <= 1000)

        path = Path(place, "vectors.parquet")
        values = _groups(n_rows=100_000, n_columns=384, k=20)
        vectors = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        pq.write_table(pa.table({"embedding": vectors}), path, row_group_size=5000)
        cost = in_fresh_process(_cost_of_a_bounded_fit, path, "300MB")
        _print("20 groups of vectors, a whole fit in 300MB", cost, is_met=cost.megabytes <= 300)


def _print(name: str, cost: _Cost, is_met: bool) -> None:
    figures = f"{cost.seconds:.1f}", f"{cost.cores:.1f}", f"{cost.megabytes:,.0f}"
    row(name, cost.k, *figures, verdict(is_met))


def _groups(n_rows: int, n_columns: int, k: int) -> np.ndarray:
    random = np.random.default_rng(0)
    values = random.standard_normal((n_rows, n_columns), np.float32)
    return values + random.standard_normal((k, n_columns), np.float32)[np.arange(n_rows) % k]


def _cost_of_the_choice(source: Path) -> _Cost:
    model = dask_scalable.fit(source)
    return _cost_of(lambda: model.refit(k="auto"))


def _cost_of_a_bounded_fit(source: Path, memory: str) -> _Cost:
    dask_scalable.fit(_groups(n_rows=300, n_columns=200, k=3))
    return _cost_of(lambda: dask_scalable.fit(source, memory=memory))


def _cost_of(work: Callable[[], dask_scalable.Model]) -> _Cost:
    cpu_before = time.process_time()
    with peak_memory(interval=0.01) as memory:
        seconds, model = timed(work)
    cores = (time.process_time() - cpu_before) / seconds
    return _Cost(model.describe()["k"], seconds, cores, memory.growth)
