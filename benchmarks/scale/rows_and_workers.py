"""Time and memory with ten times the rows, and time with twice the workers."""

import os
from pathlib import Path
from statistics import median

import numpy as np
import psutil

import dask_scalable
from benchmarks.markdown import heading, row, span, verdict
from benchmarks.measuring import Cost, in_fresh_process, peak_memory, seconds_of
from benchmarks.reading import read_floor
from benchmarks.servers import cluster, cluster_or_threads
from benchmarks.workloads.blobs import blob_files, blobs

_TURNS = 3


def cost_by_rows() -> None:
    """Measure 10 million rows beside 100 million, on threads and on a cluster."""
    small_folder = blob_files(40)
    large_folder = blob_files(400)
    read_floor(small_folder)
    read_floor(large_folder)
    columns = ["10 million rows", "100 million", "times the time", "times the memory"]
    heading(
        "Seconds and peak memory of all processes, K=50, median of 3",
        ["", *columns, "10.5, 1.15 and 800 MB"],
    )
    for title, n_workers in (("threads", 0), ("scheduler and 2 worker processes", 2)):
        small_costs = []
        large_costs = []
        for _ in range(_TURNS):
            small_costs.append(in_fresh_process(_fit_cost, small_folder, n_workers))
            large_costs.append(in_fresh_process(_fit_cost, large_folder, n_workers))
        small = _median_cost(small_costs)
        large = _median_cost(large_costs)
        time_ratio = large.seconds / small.seconds
        memory_ratio = large.megabytes / small.megabytes
        targets = (time_ratio <= 10.5, memory_ratio <= 1.15, large.megabytes < 800)
        row(
            title,
            f"{small.seconds:.2f} s, {small.megabytes:.0f} MB",
            f"{large.seconds:.2f} s, {large.megabytes:.0f} MB",
            f"{time_ratio:.1f}",
            f"{memory_ratio:.2f}",
            ", ".join(map(verdict, targets)),
        )


def time_by_workers() -> None:
    """Time one worker on one core beside two workers on two."""
    runs_by_folder = {blobs().folder: 3, blob_files(400): 1}
    read_floor(blob_files(400))
    one_worker = []
    two_workers = []
    for _ in range(_TURNS):
        one_worker.append(in_fresh_process(_seconds_on_cores, 1, runs_by_folder))
        two_workers.append(in_fresh_process(_seconds_on_cores, 2, runs_by_folder))

    columns = ["", "1 worker, s", "2 workers, s", "times as fast", "by turn", "at least 1.7"]
    heading("Worker processes of one thread, K=50, median of 3 turns", columns)
    for position, title in enumerate(("blobs", "100 million rows")):
        on_one = np.array(one_worker)[:, position]
        on_two = np.array(two_workers)[:, position]
        speed_ups = (on_one / on_two).tolist()
        row(
            title,
            f"{median(on_one):.2f}",
            f"{median(on_two):.2f}",
            f"{median(speed_ups):.2f}",
            span(speed_ups, ".2f"),
            verdict(median(speed_ups) >= 1.7),
        )


def _fit_seconds(folder: Path) -> float:
    return seconds_of(dask_scalable.fit, folder, k=50, scale="none")


def _fit_cost(folder: Path, n_workers: int) -> Cost:
    """Measure a fit over all its processes, once a small one has warmed them."""
    with cluster_or_threads(n_workers):
        dask_scalable.fit(sorted(folder.iterdir())[:5], k=2, cells=64)
        with peak_memory(interval=0.02) as memory:
            seconds = _fit_seconds(folder)
            return Cost(seconds, memory.peak)


def _median_cost(costs: list[Cost]) -> Cost:
    return Cost(median(cost.seconds for cost in costs), median(cost.megabytes for cost in costs))


def _seconds_on_cores(n_cores: int, runs_by_folder: dict[Path, int]) -> list[float]:
    """Return the median time for each folder, with one worker for each core.

    The driver and the scheduler share those cores, so that one worker has no spare core beside it.
    """
    cores = sorted(psutil.Process().cpu_affinity())[:n_cores]
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, cores)
    with cluster(n_cores):
        _fit_seconds(blobs().folder)
        return [
            median(_fit_seconds(folder) for _ in range(n_runs))
            for folder, n_runs in runs_by_folder.items()
        ]
