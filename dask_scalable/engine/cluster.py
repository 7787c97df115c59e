"""Where task graphs run: Dask's threaded scheduler in this process, or a distributed cluster."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

import dask
import dask.threaded
from dask.system import CPU_COUNT

from dask_scalable.errors import InputError

Graph = dict[Hashable, Any]
Watched = Mapping[Hashable, Callable[[], None]]

_CONNECT_SECONDS = 10


class Cluster(Protocol):
    def submit(self, graph: Graph, key: Hashable, watched: Watched) -> Callable[[], Any]:
        """Start computing `key`, and return what waits for its value. Earlier graphs go first.

        Each `watched` key's callback runs, in some thread, when that key is done.
        """
        ...

    def close(self) -> None:
        """Cancel what has not run."""
        ...


class Embedded:
    """Dask's threaded scheduler. It opens no port and copies no data."""

    def __init__(self, threads: int) -> None:
        self._workers = ThreadPoolExecutor(threads, "dask-scalable-worker")
        self._schedulers = ThreadPoolExecutor(4, "dask-scalable-scheduler")

    def submit(self, graph: Graph, key: Hashable, watched: Watched) -> Callable[[], Any]:
        def after_task(done: Hashable, *_: Any) -> None:
            if done in watched:
                watched[done]()

        callbacks = [(None, None, None, after_task, None)]
        return self._schedulers.submit(dask.threaded.get, graph, key, pool=self._workers, callbacks=callbacks).result

    def close(self) -> None:
        self._workers.shutdown(cancel_futures=True)
        self._schedulers.shutdown()


class Distributed:
    def __init__(self, client: Any) -> None:
        self._client, self._priority = client, 0
        self._running: dict[Hashable, list[Any]] = {}

    def submit(self, graph: Graph, key: Hashable, watched: Watched) -> Callable[[], Any]:
        # A future on a watched key would pin its value in memory; one on a tiny task after it does not.
        ticks = {f"done-{position}-{key}": name for position, name in enumerate(watched)}
        graph = {**graph, **{tick: (_nothing, name) for tick, name in ticks.items()}}
        self._priority -= 1
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._client.get(graph, [key, *ticks], sync=False, priority=self._priority)
        for future, name in zip(futures[1:], ticks.values(), strict=True):
            future.add_done_callback(lambda _, name=name: watched[name]())
        self._running[key] = futures

        def wait() -> Any:
            value = self._running[key][0].result()
            del self._running[key]
            return value

        return wait

    def close(self) -> None:
        if self._running and self._client.status == "running":
            self._client.cancel([future for futures in self._running.values() for future in futures])


def _nothing(_: Any) -> None:
    pass


def _current_client() -> Any:
    # Without the import there can be no client, and importing takes half a second.
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].Client.current()
    except ValueError:
        return None


@contextmanager
def connect(scheduler: str | None = None, workers: int | None = None) -> Iterator[Cluster]:
    """The first of: `scheduler`, `workers` new processes, the current client, DASK_SCHEDULER_ADDRESS, threads."""
    if scheduler and workers is not None:
        raise InputError("--scheduler and --workers exclude each other. Give one.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers {workers} will not do: it must be at least 1.")
    with ExitStack() as stack:
        client = None if scheduler or workers else _current_client()
        address = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS") or dask.config.get("scheduler-address", None)
        if workers:
            client = stack.enter_context(_client_of(stack.enter_context(_local_processes(workers))))
        elif client is None and address:
            client = stack.enter_context(_client_of(address))
        cluster = Embedded(CPU_COUNT) if client is None else Distributed(client)
        stack.callback(cluster.close)
        yield cluster


def _local_processes(workers: int) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=None,
        silence_logs=logging.CRITICAL,
    )


def _client_of(address: Any) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as problem:
        raise InputError(
            f"Cannot reach the Dask scheduler at {address}: {problem}. Check --scheduler or DASK_SCHEDULER_ADDRESS."
        ) from None
