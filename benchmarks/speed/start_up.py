"""How soon commands answer from the shell, and how long the first run compiles."""

import os
import subprocess
import sys
import tempfile
from statistics import median
from typing import Any

from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import seconds_of
from benchmarks.workloads.folders import DATA

_FOUR_COLUMNS = "dep_delay,arr_delay,air_time,distance"


def time_from_the_shell() -> None:
    """Time --help and fits of flights, with an empty and with a filled cache of kernels."""
    heading("From the shell", ["", "seconds", "target", ""])
    with tempfile.TemporaryDirectory() as scratch:
        fit = ["fit", next(DATA.glob("*/flights.parquet")), "-o", f"{scratch}/m"]
        on_all_columns = [*fit, "-k", 20]
        on_four_columns = [*on_all_columns, "--columns", _FOUR_COLUMNS]
        choosing_k = [*fit, "--columns", _FOUR_COLUMNS]

        cold = _command_seconds(on_four_columns, cache=scratch)
        warm = median(_command_seconds(on_four_columns, cache=scratch) for _ in range(5))
        _command_seconds(on_all_columns, cache=scratch)
        warm_on_all = median(_command_seconds(on_all_columns, cache=scratch) for _ in range(5))
        cold_choice = _command_seconds(choosing_k, cache=f"{scratch}/other")
        warm_choice = _command_seconds(choosing_k, cache=f"{scratch}/other")
    help_seconds = median(_command_seconds(["--help"]) for _ in range(9))

    for title, seconds, target in (
        ("`--help`", help_seconds, 0.3),
        ("flights, 4 columns, K=20", warm, 3),
        ("flights, all 19 columns, K=20", warm_on_all, 3),
        ("compiling, in the first run", cold - warm, 20),
        ("the same, if it chooses K", cold_choice - warm_choice, 20),
    ):
        row(title, f"{seconds:.2f}", target, verdict(seconds <= target))


def _command_seconds(arguments: list[Any], cache: str | None = None) -> float:
    """Time the command in a new process, which keeps compiled kernels in the folder `cache`."""
    command = [sys.executable, "-m", "dask_scalable", *map(str, arguments)]
    environment = dict(os.environ)
    if cache is not None:
        environment["NUMBA_CACHE_DIR"] = cache
    return seconds_of(subprocess.run, command, check=True, capture_output=True, env=environment)
