"""Choosing where a job runs."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask

from dask_scalable.engine.control import Control
from dask_scalable.engine.executors import ClusterOptions, Executor, ThreadedExecutor
from dask_scalable.errors import InputError
from dask_scalable.notes import Note


def _current_client() -> Any:
    # Without the import there can be no client, and importing takes half a second.
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].Client.current()
    except ValueError:
        return None


@contextmanager
def connect(placement: ClusterOptions, control: Control) -> Iterator[Executor]:
    """The first of: a scheduler, new worker processes, the current client, DASK_SCHEDULER_ADDRESS, threads."""
    scheduler, workers = placement.scheduler, placement.workers
    if scheduler and workers is not None:
        raise InputError("--scheduler and --workers exclude each other. Give one.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers {workers} will not do: it must be at least 1.")
    client = None if scheduler or workers else _current_client()
    address = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS") or dask.config.get("scheduler-address", None)
    with ExitStack() as stack:
        if not (workers or client or address):
            embedded = ThreadedExecutor()
            stack.callback(embedded.close)
            yield embedded
            return
        if placement.n_jobs is not None:
            control.notify(Note.of("no_effect", "n_jobs", "on the workers of a cluster"))
        from dask_scalable.engine.distributed import DistributedExecutor, client_of, local_processes

        if client is None:
            address = stack.enter_context(local_processes(workers)) if workers else address
            client = stack.enter_context(client_of(address, placement))
        cluster = DistributedExecutor(client, placement.wait, control.log)
        stack.callback(cluster.cancel)
        yield cluster
