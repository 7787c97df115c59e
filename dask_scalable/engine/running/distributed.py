"""A distributed cluster: reaching it, checking its packages, and never waiting for it in vain."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import dask
from distributed import Client, KilledWorker, LocalCluster, Security

from dask_scalable.engine.running.executors import ClusterOptions, Graph, Watched
from dask_scalable.errors import Failure, InputError, listed
from dask_scalable.version import __version__

_CONNECT_SECONDS, _ANSWER_SECONDS, _POLL_SECONDS = 10, 120, 1.0
# On one machine, Dask's watch over itself would take its time from the workers.
QUIET = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}


class DistributedExecutor:
    def __init__(self, client: Any, patience: float, log: Callable[[str], None]) -> None:
        self._client, self._patience, self._log, self._priority = client, patience, log, 0
        self._running: dict[Hashable, list[Any]] = {}
        self._cancelled: list[Hashable] = []
        self._address, self._checked = client.scheduler.address, set[str]()
        with self._errors():
            self.dashboard: str | None = client.dashboard_link
            self._check_versions(self._workers())

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as problem:
            raise Failure(
                f"Workers keep dying on one task, last {problem.last_worker.address}. If they run out of memory, "
                "give <<memory>> or more to each worker."
            ) from None
        except (CancelledError, Exception) as problem:
            is_lost = self._client.status != "running" or isinstance(
                problem, CancelledError | ConnectionError | TimeoutError
            )
            if isinstance(problem, InputError | Failure) or not (
                is_lost or "Comm" in type(problem).__name__
            ):
                raise
            raise Failure(
                f"Lost the Dask scheduler at {self._address}, or it dropped the job."
            ) from None

    def _workers(self) -> set[str]:
        return set(
            self._client.sync(self._client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS)
        )

    def _wait_for(self, future: Any) -> None:
        """Tasks are submitted first, since an adaptive cluster asks for workers only then."""
        idle_since = None
        # Not on the result itself: a slow transfer must not time out, nor a lost one hang.
        while not _settles(future):
            if workers := self._workers():
                idle_since = None
                self._check_versions(workers)
                continue
            if idle_since is None:
                idle_since = time.monotonic()
                self._log(
                    f"The cluster has no workers. Waiting up to {self._patience:g} s for one."
                )
            if time.monotonic() - idle_since >= self._patience:
                raise Failure(
                    f"The cluster at {self._address} has had no workers for {self._patience:g} s. Start some, or wait "
                    "longer: give --wait to a command, or set Dask's scalable.wait."
                )
        if future.status == "error":
            self._check_versions(self._workers())

    def _check_versions(self, workers: set[str]) -> None:
        # Nested, so that it travels by value and runs where this package is missing.
        def version() -> str:
            try:
                return str(__import__("dask_scalable").__version__)
            except ImportError:
                return "none"

        new, found = sorted(workers - self._checked), dict[str, str]()
        if new:
            found |= self._client.run(version, workers=new, on_error="ignore")
        if not self._checked:
            found["the scheduler"] = self._client.run_on_scheduler(version)
        self._checked |= {*new, *found}
        if odd := [
            f"{name} has {theirs}"
            for name, theirs in sorted(found.items())
            if theirs != __version__
        ]:
            raise InputError(
                f"The cluster needs dask-scalable {__version__}, but {listed(odd)}. Install it there."
            )

    def submit(
        self, graph: Graph, key: Hashable, watched: Watched, fetches: bool
    ) -> Callable[[], Any]:
        # A future on a watched key would pin its value in memory; one on a tiny task after it does not.
        ticks = {f"done-{position}-{key}": name for position, name in enumerate(watched)}
        graph = {**graph, **{tick: (_nothing, name) for tick, name in ticks.items()}}
        self._priority -= 1
        with self._errors(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._client.get(graph, [key, *ticks], sync=False, priority=self._priority)
        for future, name in zip(futures[1:], ticks.values(), strict=True):
            future.add_done_callback(
                lambda done, name=name: done.status == "finished" and watched[name]()
            )
        self._running[key] = futures

        def wait() -> Any:
            with self._errors():
                self._wait_for(future := self._running[key][0])
                problem = future.exception() if future.status == "error" else None
                value = (
                    future.result()
                    if problem is None or isinstance(problem, KilledWorker)
                    else None
                )
            # Outside, since a task's own time-out or broken connection says nothing about the scheduler.
            if problem is not None:
                raise problem
            del self._running[key]
            return value

        return wait

    def cancel(self) -> None:
        self._cancelled += self._running
        futures, self._running = (
            [future for futures in self._running.values() for future in futures],
            {},
        )
        if futures and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(futures)

    def close(self) -> None:
        runs = [
            str(key[0] if isinstance(key, tuple) else key).rpartition("-")[2]
            for key in self._cancelled + list(self._running)
        ]
        self.cancel()

        # A cancelled task that has begun runs to its end, and the scheduler no longer knows of it.
        def is_busy(dask_worker: Any) -> bool:
            return any(
                run in str(task.key) for task in dask_worker.state.all_running_tasks for run in runs
            )

        deadline = time.monotonic() + _ANSWER_SECONDS
        while (
            runs
            and time.monotonic() < deadline
            and any(self._client.run(is_busy, on_error="ignore").values())
        ):
            time.sleep(0.2)


def _settles(future: Any) -> bool:
    with suppress(TimeoutError):
        future.exception(_POLL_SECONDS)
    return bool(future.done())


def _nothing(_: Any) -> None:
    pass


def local_processes(workers: int) -> Any:
    with dask.config.set(QUIET):
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": find_spec("bokeh") is not None},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def client_of(address: Any, placement: ClusterOptions) -> Iterator[Any]:
    files = {
        "--tls-ca-file": placement.tls_ca_file,
        "--tls-cert": placement.tls_cert,
        "--tls-key": placement.tls_key,
    }
    for option, path in files.items():
        if path and not os.path.isfile(path):
            raise InputError(f"{option}: there is no file {path}. Check the path.")
    security = None
    if any(files.values()):
        ca, cert, key = files.values()
        security = Security(
            tls_ca_file=ca, tls_client_cert=cert, tls_client_key=key, require_encryption=True
        )
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security)
    except (OSError, ValueError, TypeError, RuntimeError) as problem:
        raise InputError(
            f"Cannot reach the Dask scheduler at {address}: {problem}. Check --scheduler or DASK_SCHEDULER_ADDRESS, "
            "and for tls:// the --tls options."
        ) from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=5)
