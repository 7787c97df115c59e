"""How soon a cube answers."""

import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

import dask_scalable
from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import seconds_of
from benchmarks.workloads.folders import WORK
from benchmarks.workloads.ranges import range_workload

_CROSS_TAB = (
    "SELECT width_bucket(distance, 0, 3000, 18) AS a, width_bucket(dep_time, 500, 2300, 18) AS b, "
    "count(*), avg(arr_delay) FROM t GROUP BY a, b"
)


def query_time() -> None:
    """Time queries on a cube of flights, from Python and from the shell."""
    workload = range_workload("flights")
    path = WORK / "flights.cube"
    dask_scalable.build_cube(workload.table).save(path)
    cube = dask_scalable.load(path)
    queries = [query.sql for query in workload.queries]
    counts = ["SELECT count(*) FROM t " + sql[sql.index("WHERE") :] for sql in queries]
    command = [sys.executable, "-m", "dask_scalable", "query", str(path), queries[0]]
    run = partial(subprocess.run, check=True, capture_output=True)

    heading("Query time on the 100 kB flights cube", ["", "median, ms", "target, ms", ""])
    _time_each("COUNT from Python, parsing included", cube.query, counts, target_ms=1)
    _time_each("COUNT, SUM and AVG in one query", cube.query, queries, target_ms=1)
    _time_each("20 x 20 cross-tab of COUNT and AVG", cube.query, [_CROSS_TAB] * 50, target_ms=10)
    _time_each("the `query` command", run, [command] * 7, target_ms=1000)


def _time_each(
    title: str, ask: Callable[[Any], Any], requests: Sequence[Any], *, target_ms: int
) -> None:
    """Print the median time of `ask` over the requests."""
    milliseconds = 1000 * median(seconds_of(ask, request) for request in requests)
    row(title, f"{milliseconds:.2f}", target_ms, verdict(milliseconds < target_ms))
