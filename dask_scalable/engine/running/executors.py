"""Where task graphs run: Dask's threaded scheduler in this process, or a distributed cluster."""

import numbers
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any, Protocol

import dask
import dask.threaded
from dask.system import CPU_COUNT

from dask_scalable.errors import InputError

_THREADS = ContextVar[int | None]("threads", default=None)
Graph = dict[Hashable, Any]
Watched = Mapping[Hashable, Callable[[], None]]


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    # Seconds to bear with a cluster that has no workers.
    wait: float = field(default_factory=lambda: float(dask.config.get("scalable.wait", 300)))
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    n_jobs: int | None = None


def current_worker() -> Any:
    """The worker of a cluster whose task this thread runs, or None."""
    # Without the import there can be none, and importing takes half a second.
    with suppress(ValueError, KeyError):
        return sys.modules["distributed"].get_worker()
    return None


def thread_count() -> int:
    """Of this process: `n_jobs`; or one inside a task; or Dask's `num_workers` setting; or one for each core."""
    return int(
        _THREADS.get()
        or bool(current_worker())
        or dask.config.get("num_workers", None)
        or CPU_COUNT
    )


@contextmanager
def limit_threads(n_jobs: Any) -> Iterator[None]:
    """Negative numbers count back from the cores, as in scikit-learn. A bound holds for BLAS too."""
    if n_jobs is not None and (
        not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or not n_jobs
    ):
        raise InputError(
            f"<<n_jobs={n_jobs}>> will not do: give a number of threads, or -1 for one a core."
        )
    with ExitStack() as stack:
        if n_jobs is not None:
            stack.callback(
                _THREADS.reset,
                _THREADS.set(max(int(n_jobs) + (CPU_COUNT + 1) * (int(n_jobs) < 0), 1)),
            )
        # A worker's other tasks share its BLAS.
        if thread_count() < CPU_COUNT and not current_worker():
            stack.enter_context(import_module("threadpoolctl").threadpool_limits(thread_count()))
        yield


class Executor(Protocol):
    dashboard: str | None

    def submit(
        self, graph: Graph, key: Hashable, watched: Watched, fetches: bool
    ) -> Callable[[], Any]:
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


class ThreadedExecutor:
    """Dask's threaded scheduler. It opens no port and copies no data."""

    dashboard: str | None = None

    def __init__(self) -> None:
        # By whether the tasks fetch. A pool starts its threads only when it is used.
        self._workers = [
            ThreadPoolExecutor(thread_count() * each, "dask-scalable-worker") for each in (1, 2)
        ]
        self._schedulers = ThreadPoolExecutor(4, "dask-scalable-scheduler")
        self._cancelled = threading.Event()

    def submit(
        self, graph: Graph, key: Hashable, watched: Watched, fetches: bool
    ) -> Callable[[], Any]:
        cancelled, pool = self._cancelled, self._workers[fetches]

        def after_task(done: Hashable, *_: Any) -> None:
            if cancelled.is_set():
                raise CancelledError
            if done in watched:
                watched[done]()

        callbacks = [(None, None, None, after_task, None)]
        return self._schedulers.submit(
            dask.threaded.get, graph, key, pool=pool, callbacks=callbacks
        ).result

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
def on_a_core(threads: int) -> Iterator[None]:
    """For a task that has fetched its data: it waits for a core, and gives its thread's place to the next task.

    So each core has one task that computes and one that fetches.
    """
    worker = current_worker()
    with _cores(worker.address, worker.state.nthreads) if worker else _cores("", threads):
        if worker:
            sys.modules["distributed"].secede()
        yield


class _OneBlasThread:
    """Dask supplies the threads, and products then round alike on any number of them. The limit is the process's."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.close()


@cache
def _thread_pools() -> Any:
    return import_module("threadpoolctl").ThreadpoolController()


one_blas_thread = _OneBlasThread()
