"""--memory, measured as a fresh process's resident memory."""

import subprocess
import sys

from helpers import blobs, write

MEASURE = """
import sys, threading, time, numpy, psutil, dask_scalable
dask_scalable.fit(sys.argv[2], k=2, cells=64)
process = psutil.Process()
sizes = [process.memory_info().rss]
def watch():
    while True:
        sizes.append(process.memory_info().rss)
        time.sleep(0.002)
threading.Thread(target=watch, daemon=True).start()
rows = dask_scalable.fit(sys.argv[1], k=8, memory="100MB").describe()["rows"]
print(rows, max(sizes) - sizes[0])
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
