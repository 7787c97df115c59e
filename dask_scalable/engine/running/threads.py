"""The threads of one process: how many there are, and keeping libraries from adding more."""

import numbers
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from importlib import import_module
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT

from dask_scalable.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_LIMIT = ContextVar[int | None]("threads", default=None)


def current_worker() -> Any:
    """Return the worker of a cluster whose task this thread runs, or None."""
    # Without the import there can be none, and importing takes half a second.
    with suppress(ValueError, KeyError):
        return sys.modules["distributed"].get_worker()
    return None


def thread_count() -> int:
    """Return `n_jobs`; or one inside a task; or Dask's `num_workers`; or one for each core."""
    if limit := _THREAD_LIMIT.get():
        return limit
    if current_worker():
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def limit_threads(n_jobs: Any) -> Iterator[None]:
    """Bound this context's threads, and those of BLAS, by the user's `n_jobs`."""
    with ExitStack() as stack:
        if n_jobs is not None:
            token = _THREAD_LIMIT.set(_threads_for(n_jobs))
            stack.callback(_THREAD_LIMIT.reset, token)
        # A worker's other tasks share its BLAS.
        if thread_count() < CPU_COUNT and not current_worker():
            stack.enter_context(import_module("threadpoolctl").threadpool_limits(thread_count()))
        yield


def _threads_for(n_jobs: Any) -> int:
    """Check `n_jobs`. Negative numbers count back from the cores, as in scikit-learn."""
    if not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or not n_jobs:
        raise InputError(
            f"<<n_jobs={n_jobs}>> will not do: give a number of threads, or -1 for one a core."
        )
    if int(n_jobs) < 0:
        return max(CPU_COUNT + 1 + int(n_jobs), 1)
    return int(n_jobs)


def map_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], max_tasks: int | None = None
) -> Iterator[Result]:
    """Return `work(item)` for each item, in order, computed in this process's own threads."""
    if len(items) <= 1:
        return iter([work(item) for item in items])
    graph = {("fit", number): (partial(work, item),) for number, item in enumerate(items)}
    n_threads = min(thread_count(), max_tasks or thread_count())
    return iter(dask.threaded.get(graph, list(graph), num_workers=n_threads))


@contextmanager
def on_a_core(n_threads: int) -> Iterator[None]:
    """Wait for a core, in a task that has fetched its data, and let the next task start to fetch.

    So each core has one task that computes and one that fetches. `n_threads` is the number of
    cores outside a cluster.
    """
    worker = current_worker()
    if worker is None:
        with _cores("", n_threads):
            yield
        return
    with _cores(worker.address, worker.state.nthreads):
        sys.modules["distributed"].secede()
        yield


@cache
def _cores(worker_address: str, count: int) -> threading.Semaphore:
    """Return one semaphore for each worker, of which a process may hold several."""
    return threading.Semaphore(count)


class _OneBlasThread:
    """A context in which BLAS uses one thread.

    Dask supplies the threads, and products then round alike on any number of them. The limit is
    the whole process's, so it is lifted when the last user leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limits = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._n_users += 1
            if self._n_users == 1:
                self._limits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._limits.close()


@cache
def _thread_pools() -> Any:
    return import_module("threadpoolctl").ThreadpoolController()


one_blas_thread = _OneBlasThread()
