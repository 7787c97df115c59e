"""What runs a task graph: the interface, and Dask's threaded scheduler in this process."""

import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Protocol

import dask
import dask.threaded

from dask_scalable.engine.running.threads import thread_count

Graph = dict[Hashable, Any]
# For some keys of a graph, what to call when that key is done.
Watched = Mapping[Hashable, Callable[[], None]]


@dataclass(frozen=True)
class ClusterOptions:
    """Where the user wants a job to run."""

    scheduler: str | None = None
    workers: int | None = None
    # Seconds to bear with a scheduler that is not there yet, or a cluster without workers.
    wait: float = field(default_factory=lambda: float(dask.config.get("scalable.wait", 300)))
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    n_jobs: int | None = None


class Executor(Protocol):
    """Threads, or a cluster."""

    dashboard: str | None

    def submit(
        self, graph: Graph, key: Hashable, watched: Watched, *, fetches: bool
    ) -> Callable[[], Any]:
        """Start computing `key`, and return a function that waits for its value.

        Earlier graphs go first. Callbacks in `watched` may run in any thread. `fetches` says that
        the tasks wait for a store, and enter `on_a_core` when their data has come.
        """

    def cancel(self) -> None:
        """Give up what has been submitted."""

    def close(self) -> None:
        """Cancel, and return when no task is running any more."""


class ThreadedExecutor:
    """Dask's threaded scheduler. It opens no port and copies no data."""

    dashboard: str | None = None

    def __init__(self) -> None:
        # A pool starts its threads only when it is used.
        self._workers = ThreadPoolExecutor(thread_count(), "dask-scalable-worker")
        self._fetching_workers = ThreadPoolExecutor(2 * thread_count(), "dask-scalable-worker")
        self._schedulers = ThreadPoolExecutor(4, "dask-scalable-scheduler")
        self._cancelled = threading.Event()

    def submit(
        self, graph: Graph, key: Hashable, watched: Watched, *, fetches: bool
    ) -> Callable[[], Any]:
        """Start computing `key` in the background, and return a function that waits for it."""
        cancelled = self._cancelled

        def after_task(done_key: Hashable, *_: Any) -> None:
            if cancelled.is_set():
                raise CancelledError
            if done_key in watched:
                watched[done_key]()

        # Dask's callbacks are (start, start_state, pretask, posttask, finish).
        callbacks = [(None, None, None, after_task, None)]
        pool = self._fetching_workers if fetches else self._workers
        future = self._schedulers.submit(
            dask.threaded.get, graph, key, pool=pool, callbacks=callbacks
        )
        return future.result

    def cancel(self) -> None:
        """End each submitted graph after its next task. Later graphs run as usual."""
        self._cancelled.set()
        self._cancelled = threading.Event()

    def close(self) -> None:
        """Cancel, and wait for all threads to end."""
        self.cancel()
        self._schedulers.shutdown()
        self._workers.shutdown(cancel_futures=True)
        self._fetching_workers.shutdown(cancel_futures=True)
