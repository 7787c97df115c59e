"""Where task graphs run: Dask's threaded scheduler in this process, or a distributed cluster."""

import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import dask
import dask.threaded
from dask.system import CPU_COUNT

from dask_scalable.errors import InputError

Graph = dict[Hashable, Any]
Watched = Mapping[Hashable, Callable[[], None]]


@dataclass(frozen=True)
class Placement:
    scheduler: str | None = None
    workers: int | None = None
    wait: float = 300.0  # seconds to bear with a cluster that has no workers
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None


class Cluster(Protocol):
    dashboard: str | None

    def submit(self, graph: Graph, key: Hashable, watched: Watched, fetches: bool) -> Callable[[], Any]:
        """Start computing `key`, and return what waits for its value. Earlier graphs go first.

        Each `watched` key's callback runs, in some thread, when that key is done. Tasks that wait for a store, as
        `fetches` tells, enter `on_a_core` when their data has come.
        """
        ...

    def cancel(self) -> None:
        """Give up what has been submitted."""
        ...

    def close(self) -> None:
        """Cancel, and return when no task is running any more."""
        ...


class Embedded:
    """Dask's threaded scheduler. It opens no port and copies no data."""

    dashboard: str | None = None

    def __init__(self) -> None:
        # By whether the tasks fetch. A pool starts its threads only when it is used.
        self._workers = [ThreadPoolExecutor(CPU_COUNT * each, "dask-scalable-worker") for each in (1, 2)]
        self._schedulers = ThreadPoolExecutor(4, "dask-scalable-scheduler")
        self._cancelled = threading.Event()

    def submit(self, graph: Graph, key: Hashable, watched: Watched, fetches: bool) -> Callable[[], Any]:
        cancelled, pool = self._cancelled, self._workers[fetches]

        def after_task(done: Hashable, *_: Any) -> None:
            if cancelled.is_set():
                raise CancelledError
            if done in watched:
                watched[done]()

        callbacks = [(None, None, None, after_task, None)]
        return self._schedulers.submit(dask.threaded.get, graph, key, pool=pool, callbacks=callbacks).result

    def cancel(self) -> None:
        self._cancelled.set()
        self._cancelled = threading.Event()

    def close(self) -> None:
        self.cancel()
        self._schedulers.shutdown()
        for pool in self._workers:
            pool.shutdown(cancel_futures=True)


@cache
def _cores(worker: str, count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


@contextmanager
def on_a_core() -> Iterator[None]:
    """For a task that has fetched its data: it waits for a core, and gives its thread's place to the next task.

    So each core has one task that computes and one that fetches.
    """
    distributed, worker = sys.modules.get("distributed"), None
    with suppress(ValueError):
        worker = distributed and distributed.get_worker()
    with _cores(worker.address, worker.state.nthreads) if worker else _cores("", CPU_COUNT):
        if distributed and worker:
            distributed.secede()
        yield


def _current_client() -> Any:
    # Without the import there can be no client, and importing takes half a second.
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].Client.current()
    except ValueError:
        return None


@contextmanager
def connect(placement: Placement, tell: Callable[[str], None]) -> Iterator[Cluster]:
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
            embedded = Embedded()
            stack.callback(embedded.close)
            yield embedded
            return
        from dask_scalable.engine.distributed import Distributed, client_of, local_processes

        if client is None:
            address = stack.enter_context(local_processes(workers)) if workers else address
            client = stack.enter_context(client_of(address, placement))
        cluster = Distributed(client, placement.wait, tell)
        stack.callback(cluster.cancel)
        yield cluster
