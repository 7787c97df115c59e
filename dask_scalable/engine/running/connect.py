"""Choosing where a job runs."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask

from dask_scalable.engine.running.control import Control
from dask_scalable.engine.running.executors import (
    ClusterOptions,
    Executor,
    ThreadedExecutor,
    current_worker,
)
from dask_scalable.errors import InputError
from dask_scalable.notes import Note


def _current_client() -> Any:
    # Without the import there can be no client, and importing takes half a second.
    if "distributed" not in sys.modules:
        return None
    try:
        client = sys.modules["distributed"].Client.current()
    except ValueError:
        return None
    if client.asynchronous:
        raise InputError(
            "The current Dask client is asynchronous, and this call would block its event loop. Make it in a thread, "
            "as in: await asyncio.to_thread(dask_scalable.fit, source)."
        )
    return client


@contextmanager
def connect(
    placement: ClusterOptions, control: Control, needs_cluster: bool = False
) -> Iterator[Executor]:
    """The first of: a scheduler, new worker processes, the current client, DASK_SCHEDULER_ADDRESS, threads.

    Inside a task, waiting for the task's own cluster could take every thread that it has. So the job stays in the task,
    unless it `needs_cluster` for a collection whose blocks may be there. Then the task gives up its thread.
    """
    scheduler, workers = placement.scheduler, placement.workers
    if scheduler and workers is not None:
        raise InputError("--scheduler and --workers exclude each other. Give one.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers {workers} will not do: it must be at least 1.")
    with ExitStack() as stack:
        client, address = None, scheduler
        if not (scheduler or workers or current_worker()):
            client = _current_client()
            address = os.environ.get("DASK_SCHEDULER_ADDRESS") or dask.config.get(
                "scheduler-address", None
            )
        elif not (scheduler or workers) and needs_cluster:
            client = stack.enter_context(sys.modules["distributed"].worker_client())
        if not (workers or client or address):
            embedded = ThreadedExecutor()
            stack.callback(embedded.close)
            yield embedded
            return
        if placement.n_jobs is not None:
            control.notify(Note.of("no_effect", "n_jobs", "on the workers of a cluster"))
        from dask_scalable.engine.running.distributed import (
            DistributedExecutor,
            client_of,
            local_processes,
        )

        if client is None:
            address = stack.enter_context(local_processes(workers)) if workers else address
            client = stack.enter_context(client_of(address, placement))
        cluster = DistributedExecutor(client, placement.wait, control.alert)
        stack.callback(cluster.cancel)
        yield cluster
