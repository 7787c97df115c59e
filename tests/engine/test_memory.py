"""--memory, measured as a fresh process's resident memory."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import blobs, write

from dask_scalable import fit
from dask_scalable.settings import Settings
from dask_scalable.summary.budget import Budget, TableWidth

MEASURE = """
import sys, threading, time, numpy, psutil, dask_scalable
dask_scalable.fit(sys.argv[2], k=2, cells=64)
process = psutil.Process()
seen = [process.memory_info().rss]
def watch():
    while True:
        seen.append(process.memory_info().rss)
        time.sleep(0.002)
threading.Thread(target=watch, daemon=True).start()
rows = dask_scalable.fit(sys.argv[1], k=8, memory="100MB").describe()["rows"]
print(rows, max(seen) - seen[0])
"""


def test_a_row_group_larger_than_the_bound_is_streamed_within_it(tmp_path):
    values = blobs(4_000_000, 8, 8)[0]
    large = write(
        values, tmp_path / "large.parquet", row_group_size=len(values), use_dictionary=False
    )
    small = write(values[:3000], tmp_path / "small.parquet")
    assert large.stat().st_size > 250e6
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, large, small], capture_output=True, text=True, check=True
    )
    rows, growth = map(int, done.stdout.split())
    assert rows == 4_000_000
    assert growth < 100e6


def test_less_memory_means_fewer_cells_and_categories():
    bounded = [Settings.of({"k": 10, "memory": size}) for size in ("32MB", "256MB", "16GB")]
    budgets = [
        Budget.of(settings.scan, settings.model, TableWidth(20, 6, max_categories=256))
        for settings in bounded
    ]
    assert np.diff([budget.cells for budget in budgets]).min() > 0
    assert budgets[0].categories < budgets[2].categories == 256


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_predict_holds_no_table_of_rows_by_clusters(algorithm):
    values = np.random.default_rng(0).random((60_000, 2))
    model = fit(values[:8000], init=values[:1000], algorithm=algorithm)
    model.predict(values[:10])
    tracemalloc.start()
    labels = model.predict(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 60_000 * 8 < peak < labels.num_rows * 1000 * 8 / 20
