"""Choosing where a job runs."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask

from dask_scalable.engine.running.control import Control
from dask_scalable.engine.running.executors import ClusterOptions, Executor, ThreadedExecutor
from dask_scalable.engine.running.threads import current_worker
from dask_scalable.errors import InputError
from dask_scalable.notes import Note


@contextmanager
def connect(
    placement: ClusterOptions, control: Control, *, needs_cluster: bool = False
) -> Iterator[Executor]:
    """Give the executor of a job: a cluster if there is one, and else threads.

    `needs_cluster` says that the source is a Dask collection, whose blocks may be on a cluster.
    """
    if placement.scheduler and placement.workers is not None:
        raise InputError("--scheduler and --workers exclude each other. Give one.")
    if placement.workers is not None and placement.workers < 1:
        raise InputError(f"--workers {placement.workers} will not do: it must be at least 1.")
    with ExitStack() as stack:
        client = _client_for(placement, control, needs_cluster, stack)
        if client is None:
            threads = ThreadedExecutor()
            stack.callback(threads.close)
            yield threads
            return
        from dask_scalable.engine.running.distributed import DistributedExecutor

        if placement.n_jobs is not None:
            control.notify(Note.of("no_effect", "n_jobs", "on the workers of a cluster"))
        cluster = DistributedExecutor(client, placement.wait, control.alert)
        stack.callback(cluster.cancel)
        yield cluster


def _client_for(
    placement: ClusterOptions, control: Control, needs_cluster: bool, stack: ExitStack
) -> Any:
    """Return a Dask client, or None for threads. `stack` closes whatever is opened for it.

    The first of these counts: a given scheduler, new worker processes, the current client, and
    the scheduler that the environment or Dask's configuration names.
    """
    address = placement.scheduler
    if not (placement.scheduler or placement.workers):
        if current_worker():
            # Waiting for the task's own cluster could take every thread that it has. So the job
            # stays inside the task, or if it must use the cluster, the task gives up its thread.
            if not needs_cluster:
                return None
            return stack.enter_context(sys.modules["distributed"].worker_client())
        if client := _current_client():
            return client
        configured = dask.config.get("scheduler-address", None)
        address = os.environ.get("DASK_SCHEDULER_ADDRESS") or configured
        if not address:
            return None

    from dask_scalable.engine.running.distributed import client_of, local_processes

    if placement.workers:
        address = stack.enter_context(local_processes(placement.workers))
    return stack.enter_context(client_of(address, placement, control.alert))


def _current_client() -> Any:
    """Return the Dask client that the user has made, or None."""
    # Without the import there can be no client, and importing takes half a second.
    if "distributed" not in sys.modules:
        return None
    try:
        client = sys.modules["distributed"].Client.current()
    except ValueError:
        return None
    if client.asynchronous:
        raise InputError(
            "The current Dask client is asynchronous, and this call would block its event loop. "
            "Make it in a thread, as in: await asyncio.to_thread(dask_scalable.fit, source)."
        )
    return client
