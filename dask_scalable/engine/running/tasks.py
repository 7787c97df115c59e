"""The tasks of a round, as they run on a worker."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from dask_scalable.engine.running.allocator import reusing_memory
from dask_scalable.engine.running.passes import ChunkPlace, Pass, PassOutcome, Value, combined
from dask_scalable.engine.running.slices import run_in_slices
from dask_scalable.engine.running.threads import current_worker, on_a_core, one_blas_thread
from dask_scalable.errors import Failure
from dask_scalable.history import Skipped, Tally
from dask_scalable.sources.objects.collections import CollectionBlock
from dask_scalable.sources.table import Partition, Unreadable
from dask_scalable.version import __version__


@dataclass(frozen=True)
class WorkOrder:
    """What all tasks of a round share."""

    job: Pass[Any]
    max_tasks: int | None  # at work at once in one process; None without a bound on memory
    skips_damage: bool  # whether a damaged piece is left out, instead of ending the job
    version: str  # of the package on the driver
    threads: int  # of the driver's own scheduler, if there is no cluster


def chunk_task(
    number: int, partition: Partition, order: WorkOrder, blocks: list[Any]
) -> PassOutcome[Any]:
    """Compute one partition's value. `blocks` are the values of its pieces of a Dask collection."""
    if order.version != __version__:
        raise Failure(
            f"A worker that joined has dask-scalable {__version__}, not {order.version}. "
            "Install the same."
        )
    if outcome := order.job.recall(number):
        return outcome
    partition = _with_blocks(partition, blocks)
    with _slots(order.max_tasks), reusing_memory(), one_blas_thread(), ExitStack() as held:
        if _may_use_threads(partition, order):
            worker = current_worker()
            n_threads = worker.state.nthreads if worker else order.threads
            partition = replace(partition, n_threads=n_threads)
        if partition.is_remote:
            # Only the first batch has to wait for a core.
            take_core = cache(lambda: held.enter_context(on_a_core(order.threads)))
            partition = replace(partition, on_batch=take_core)
        outcome = _without_damaged_pieces(number, partition, order)
    order.job.keep(number, outcome)
    return outcome


def combine_task(order: WorkOrder, outcomes: Sequence[PassOutcome[Value]]) -> PassOutcome[Value]:
    """Compute one node of the tree-reduce."""
    with _slots(order.max_tasks), reusing_memory():
        return combined(order.job, outcomes)


def shuffle_task(function: Callable[..., Value], order: WorkOrder, *arguments: Any) -> Value:
    """Compute one step of a shuffle."""
    with _slots(order.max_tasks), reusing_memory(), one_blas_thread():
        return function(order.job, *arguments)


def _with_blocks(partition: Partition, blocks: list[Any]) -> Partition:
    """Return the partition with each block of a Dask collection replaced by its rows."""
    values = iter(blocks)
    pieces = tuple(
        piece.to_slice(next(values)) if isinstance(piece, CollectionBlock) else piece
        for piece in partition.pieces
    )
    return replace(partition, pieces=pieces)


def _may_use_threads(partition: Partition, order: WorkOrder) -> bool:
    # A bound on memory has no room for several slices at once.
    return partition.is_huge and order.max_tasks is None


def _without_damaged_pieces(
    number: int, partition: Partition, order: WorkOrder
) -> PassOutcome[Any]:
    """Compute the partition's value, and do so again whenever a piece has to be skipped."""
    damaged: list[tuple[str, int, str]] = []  # the file, the piece's number, and why
    while True:
        attempt = replace(partition, tally=Tally())
        attempt = attempt.without_pieces((file, piece) for file, piece, _ in damaged)
        try:
            value = _value_of(number, attempt, order)
        except Unreadable as problem:
            if not order.skips_damage or problem.key is None:
                raise
            # From the start again, so that none of the damaged piece's rows stays counted.
            damaged.append((*problem.key, problem.template))
        else:
            return PassOutcome(value, Skipped.from_tally(damaged, attempt.tally))


def _value_of(number: int, partition: Partition, order: WorkOrder) -> Any:
    job = order.job
    if job.may_slice and _may_use_threads(partition, order):
        return run_in_slices(job, number, partition)
    return job.chunk(job.read(partition), ChunkPlace(number))


@cache
def _slots(count: int | None) -> Any:
    """Return the process's gate that lets `count` tasks through at a time."""
    return nullcontext() if count is None else threading.Semaphore(count)
