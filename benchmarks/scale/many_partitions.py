"""What the driver, the scheduler and the network spend on very many partitions."""

import os
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory
from typing import Any, cast
from unittest.mock import patch

import numpy as np
import psutil
from dask.tokenize import tokenize

import dask_scalable
from benchmarks.markdown import heading, row
from benchmarks.measuring import ResidentMemory, peak_memory, seconds_of, timed
from benchmarks.servers import cluster
from benchmarks.workloads.blobs import blob_files, blobs
from benchmarks.workloads.folders import WORK
from dask_scalable.engine.running.control import Control
from dask_scalable.engine.running.planning import Plan, in_rounds, plan_scan
from dask_scalable.engine.running.runner import Runner
from dask_scalable.settings import ScanSettings
from dask_scalable.sources import table as table_module
from dask_scalable.sources.opening import open_table

_PARTITIONS = int(os.environ.get("BENCHMARK_PARTITIONS", "10000"))
_GROUPS_IN_A_FILE = 5
_GROUP_ROWS = 100


class _PackingExecutor:
    """Does what Dask's client does to a graph before sending it, and runs nothing."""

    n_bytes = 0

    def submit(self, graph: Any, *_arguments: Any, **_options: Any) -> None:
        tokenize(graph)
        self.n_bytes += len(pickle.dumps(graph))


@dataclass
class _RoundLog:
    """A job's rounds. Each list has an entry for every round."""

    start_times: list[float] = field(default_factory=list)
    n_partitions: list[int] = field(default_factory=list)
    bytes_sent: list[int] = field(default_factory=list)
    bytes_received: list[int] = field(default_factory=list)


def cost_of_a_huge_plan() -> None:
    """Measure the driver's work for the footers of 10 TB in files of 1 GB.

    Rows do not matter to a plan, so each row group has 100.
    """
    (original,) = blob_files(1, rows=3300, row_group_size=100).iterdir()
    executor = _PackingExecutor()
    with TemporaryDirectory(dir=WORK) as folder, patch.object(table_module, "PARTITION_ROWS", 100):
        for number in range(10_000):
            os.link(original, f"{folder}/{number}.parquet")
        with peak_memory(interval=0.1) as memory:
            reading, table = timed(open_table, folder)
            planning, plan = timed(plan_scan, table, width=16, settings=ScanSettings(), seed=0)
            packing = seconds_of(_start_all_rounds, plan, executor)

    n_groups = len(table.pieces(1))
    sizes = ", ".join(map(str, plan.round_sizes))
    n_partitions = sum(plan.round_sizes)
    heading(f"The driver's work for {n_groups:,} row groups in 10,000 files", ["", "measured"])
    row("listing, and the footers on one core", f"{reading:.1f} s")
    row("partitions and rounds", f"{planning:.1f} s; {n_partitions:,}, in rounds of {sizes}")
    row("making and packing the graphs", f"{packing:.1f} s; {executor.n_bytes / 1e6:.0f} MB")
    row("memory", f"{memory.growth:.0f} MB more")


def cost_of_a_partition() -> None:
    """Measure a fit on a cluster in which each tiny row group is a task of its own."""
    n_files = _PARTITIONS // _GROUPS_IN_A_FILE
    folder = blob_files(n_files, rows=_GROUPS_IN_A_FILE * _GROUP_ROWS, row_group_size=_GROUP_ROWS)
    with cluster(2) as process_ids:
        dask_scalable.fit(blobs().folder, k=50, scale="none")
        driver = psutil.Process()
        scheduler, *workers = map(psutil.Process, process_ids)
        processes = [driver, scheduler, *workers]
        cpu_before = _cpu_seconds(processes)
        traffic_before = _loopback_bytes()
        with (
            patch.multiple(table_module, MAX_PIECES_PER_PARTITION=1, MAX_PARTITIONS=_PARTITIONS),
            _logging_rounds() as rounds,
            peak_memory([driver], interval=0.25) as driver_memory,
            peak_memory([scheduler], interval=0.25) as scheduler_memory,
        ):
            began = time.perf_counter()
            seconds, model = timed(dask_scalable.fit, folder, k=50, scale="none")
        driver_cpu, scheduler_cpu, *workers_cpu = _cpu_seconds(processes) - cpu_before
        traffic = _loopback_bytes() - traffic_before

    n_rounds = len(rounds.n_partitions)
    n_partitions = sum(rounds.n_partitions)
    title = f"{n_partitions:,} partitions in {n_files:,} files, on 2 worker processes, K=50"
    heading(title, ["", "measured"])
    row("rows accounted for", f"{model.describe()['rows']:,}")
    row("time", f"{seconds:.0f} s, of which planning {rounds.start_times[0] - began:.1f}")
    row("rounds", f"{n_rounds}, of up to {max(rounds.n_partitions):,} partitions")
    row("driver", _load(driver_cpu, driver_memory, seconds, n_partitions))
    row("scheduler", _load(scheduler_cpu, scheduler_memory, seconds, n_partitions))
    row("workers", f"{1000 * sum(workers_cpu) / n_partitions:.1f} ms of CPU a partition")
    row("a round's guide, for each worker", f"at most {max(rounds.bytes_sent) / 1e6:.2f} MB")
    row("a round's summary, for the driver", f"at most {max(rounds.bytes_received) / 1e6:.2f} MB")
    row(
        "all traffic",
        f"{traffic / n_rounds / 1e6:.0f} MB a round, "
        f"{traffic / n_partitions / 1e3:.0f} kB a partition",
    )


def _start_all_rounds(plan: Plan, executor: Any) -> None:
    """Hand the executor a graph for each round of the plan, with no pass to run in it."""
    runner = Runner(lambda: executor, Control())
    for partitions in in_rounds(plan.partitions, plan.round_sizes):
        runner.start_round(cast(Any, None), partitions, 0, max_tasks=None, skips_damage=False)


@contextmanager
def _logging_rounds() -> Iterator[_RoundLog]:
    """Log every round that a runner starts within the block."""
    log = _RoundLog()
    start_round = Runner.start_round

    def start_and_log(
        runner: Runner, job: Any, partitions: Any, *arguments: Any, **options: Any
    ) -> Callable[[], Any]:
        """Start a round as the runner does, and weigh what goes out and what comes back."""
        log.start_times.append(time.perf_counter())
        log.n_partitions.append(len(partitions))
        log.bytes_sent.append(len(pickle.dumps(job)))
        wait = start_round(runner, job, partitions, *arguments, **options)

        def wait_and_log() -> Any:
            outcome = wait()
            log.bytes_received.append(len(pickle.dumps(outcome)))
            return outcome

        return wait_and_log

    with patch.object(Runner, "start_round", start_and_log):
        yield log


def _cpu_seconds(processes: list[psutil.Process]) -> Any:
    """Return the CPU time of each process so far: (n_processes,)."""
    times = [process.cpu_times() for process in processes]
    return np.array([used.user + used.system for used in times])


def _loopback_bytes() -> int:
    return int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)


def _load(cpu_seconds: float, memory: ResidentMemory, seconds: float, n_partitions: int) -> str:
    """Describe what one process used during a job that took `seconds`."""
    return (
        f"{cpu_seconds:.0f} s of CPU, {cpu_seconds / seconds:.0%} of a core, "
        f"{1000 * cpu_seconds / n_partitions:.2f} ms a partition; "
        f"from {memory.start:.0f} MB to at most {memory.peak:.0f}"
    )
