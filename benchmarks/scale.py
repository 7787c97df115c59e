"""More rows, more workers and more partitions."""

import os
import pickle
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, cast
from unittest.mock import patch

import numpy as np
import psutil
from dask.tokenize import tokenize

import dask_scalable
from benchmarks.harness import heading, limited, peak_memory, row, span, timed, verdict
from benchmarks.servers import cluster
from benchmarks.workloads import WORK, blobs, more_blobs, read_floor
from dask_scalable.engine.running.control import Control
from dask_scalable.engine.running.planning import in_rounds, plan_scan
from dask_scalable.engine.running.runner import Runner
from dask_scalable.settings import ScanSettings
from dask_scalable.sources.opening import open_table

PARTITIONS = int(os.environ.get("BENCHMARK_PARTITIONS", 10_000))
_GROUPS_IN_A_FILE, _GROUP_ROWS = 5, 100


def _fit(folder: Path) -> float:
    return timed(dask_scalable.fit, folder, k=50, scale="none")[0]


def _time_and_peak(folder: Path, workers: int) -> tuple[float, float]:
    with cluster(workers) if workers else nullcontext():
        dask_scalable.fit(sorted(folder.iterdir())[:5], k=2, cells=64)
        with peak_memory(every=0.02) as resident:
            return _fit(folder), resident[1]


def rows() -> None:
    folders = more_blobs(40), more_blobs(400)
    for folder in folders:
        read_floor(folder)
    columns = (
        "10 million rows",
        "100 million",
        "times the time",
        "times the memory",
        "10.5, 1.15 and 800 MB",
    )
    heading("Seconds and peak memory of all processes, K=50, median of 3", "", *columns)
    for title, workers in (("threads", 0), ("scheduler and 2 worker processes", 2)):
        turns = [[limited(_time_and_peak, folder, workers) for folder in folders] for _ in range(3)]
        small, large = (
            [median(figures) for figures in zip(*runs, strict=True)]
            for runs in zip(*turns, strict=True)
        )
        slower, larger = large[0] / small[0], large[1] / small[1]
        verdicts = ", ".join(map(verdict, (slower <= 10.5, larger <= 1.15, large[1] < 800)))
        row(
            title,
            *(f"{s:.2f} s, {mb:.0f} MB" for s, mb in (small, large)),
            f"{slower:.1f}",
            f"{larger:.2f}",
            verdicts,
        )


def _on_cores(count: int, tables: list[tuple[Path, int]]) -> list[float]:
    """Driver, scheduler and `count` workers share `count` cores, so that one worker has no spare core beside it."""
    cores = sorted(psutil.Process().cpu_affinity())[:count]
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, cores)
    with cluster(count):
        _fit(blobs().folder)
        return [median(_fit(folder) for _ in range(runs)) for folder, runs in tables]


def workers() -> None:
    tables = {"blobs": (blobs().folder, 3), "100 million rows": (more_blobs(400), 1)}
    read_floor(more_blobs(400))
    turns = np.array(
        [[limited(_on_cores, count, list(tables.values())) for count in (1, 2)] for _ in range(3)]
    )
    columns = "1 worker, s", "2 workers, s", "times as fast", "by turn", "at least 1.7"
    heading("Worker processes of one thread, K=50, median of 3 turns", "", *columns)
    for title, (one, two) in zip(tables, turns.T, strict=True):
        ratio = median(one / two)
        row(
            title,
            f"{median(one):.2f}",
            f"{median(two):.2f}",
            f"{ratio:.2f}",
            span(one / two, ".2f"),
            verdict(ratio >= 1.7),
        )


def _cpu_seconds(process: psutil.Process) -> float:
    return float(sum(process.cpu_times()[:2]))


class _Packer:
    """Stands in for a cluster. It does what Dask's client does to a graph before sending it, and runs nothing."""

    sent = 0

    def submit(self, graph: Any, *_: Any) -> None:
        tokenize(graph)
        self.sent += len(pickle.dumps(graph))


def huge_plan() -> None:
    """The footers of 10 TB in files of 1 GB. Rows do not matter to a plan, so each row group has 100."""
    (one,), packer = more_blobs(1, 3300, row_group_size=100).iterdir(), _Packer()
    with (
        TemporaryDirectory(dir=WORK) as folder,
        patch("dask_scalable.sources.table.PARTITION_ROWS", 100),
    ):
        for number in range(10_000):
            os.link(one, f"{folder}/{number}.parquet")
        with peak_memory(every=0.1) as resident:
            reading, table = timed(open_table, folder)
            planning, plan = timed(plan_scan, table, 16, ScanSettings(), 0)
            runner, began = Runner(lambda: cast(Any, packer), Control()), time.perf_counter()
            for members in in_rounds(plan.partitions, plan.round_sizes):
                runner.start_round(cast(Any, None), members, 0, max_tasks=None, skips_damage=False)
            packing = time.perf_counter() - began
    heading(
        f"The driver's work for {len(table.pieces(1)):,} row groups in 10,000 files", "", "measured"
    )
    row("listing, and the footers on one core", f"{reading:.1f} s")
    row(
        "partitions and rounds",
        f"{planning:.1f} s; {sum(plan.round_sizes):,}, in rounds of {', '.join(map(str, plan.round_sizes))}",
    )
    row("making and packing the graphs", f"{packing:.1f} s; {packer.sent / 1e6:.0f} MB")
    row("memory", f"{resident[1] - resident[0]:.0f} MB more")


def partitions() -> None:
    """The grouping of small row groups is switched off, so that each is a task."""
    folder = more_blobs(
        PARTITIONS // _GROUPS_IN_A_FILE, _GROUPS_IN_A_FILE * _GROUP_ROWS, row_group_size=_GROUP_ROWS
    )
    start, sizes, sent, received, planned = (
        Runner.start_round,
        list[int](),
        list[int](),
        list[int](),
        list[float](),
    )

    def measured(
        runner: Runner, job: Any, members: Any, *others: Any, **options: Any
    ) -> Callable[[], Any]:
        planned.append(time.perf_counter())
        sizes.append(len(members))
        sent.append(len(pickle.dumps(job)))
        wait = start(runner, job, members, *others, **options)

        def weighed() -> Any:
            received.append(len(pickle.dumps(result := wait())))
            return result

        return weighed

    ungrouped = patch.multiple(
        "dask_scalable.sources.table", MAX_PIECES_PER_PARTITION=1, MAX_PARTITIONS=PARTITIONS
    )
    with cluster(2) as ids:
        _fit(blobs().folder)
        processes = [psutil.Process(each) for each in (None, *ids)]
        before, traffic = (
            list(map(_cpu_seconds, processes)),
            psutil.net_io_counters(pernic=True)["lo"].bytes_sent,
        )
        with (
            ungrouped,
            patch.object(Runner, "start_round", measured),
            peak_memory(processes[:1], 0.25) as driver,
            peak_memory(processes[1:2], 0.25) as scheduler,
        ):
            began = time.perf_counter()
            seconds, model = timed(dask_scalable.fit, folder, k=50, scale="none")
        cpu = [
            _cpu_seconds(process) - earlier
            for process, earlier in zip(processes, before, strict=True)
        ]
        traffic = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - traffic
    count = sum(sizes)
    heading(
        f"{count:,} partitions in {len(os.listdir(folder)):,} files, on 2 worker processes, K=50",
        "",
        "measured",
    )
    row("rows accounted for", f"{model.describe()['rows']:,}")
    row("time", f"{seconds:.0f} s, of which planning {planned[0] - began:.1f}")
    row("rounds", f"{len(sizes)}, of up to {max(sizes):,} partitions")
    for title, used, memory in (("driver", cpu[0], driver), ("scheduler", cpu[1], scheduler)):
        load = f"{used:.0f} s of CPU, {used / seconds:.0%} of a core, {1000 * used / count:.2f} ms a partition"
        row(title, f"{load}; from {memory[0]:.0f} MB to at most {memory[1]:.0f}")
    row("workers", f"{1000 * sum(cpu[2:]) / count:.1f} ms of CPU a partition")
    row("a round's guide, for each worker", f"at most {max(sent) / 1e6:.2f} MB")
    row("a round's summary, for the driver", f"at most {max(received) / 1e6:.2f} MB")
    row(
        "all traffic",
        f"{traffic / len(sizes) / 1e6:.0f} MB a round, {traffic / count / 1e3:.0f} kB a partition",
    )
