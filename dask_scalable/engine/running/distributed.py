"""A distributed cluster: reaching it, checking its packages, and never waiting for it in vain."""

import errno
import logging
import os
import socket
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

import dask
from distributed import Client, KilledWorker, LocalCluster, Security
from distributed.comm import parse_address, parse_host_port

from dask_scalable.engine.running.executors import ClusterOptions, Graph, Watched
from dask_scalable.errors import Failure, InputError, Unavailable, join_names
from dask_scalable.version import __version__

_CONNECT_SECONDS = 10
_ANSWER_SECONDS = 120
_POLL_SECONDS = 1.0
_HIGHEST_PORT = 65535
_NOBODY_THERE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH)
# On one machine, Dask's watch over itself would take its time from the workers.
QUIET = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}


class DistributedExecutor:
    """Runs graphs on a Dask client's cluster, which may lack workers for `patience` seconds."""

    def __init__(self, client: Any, patience: float, log: Callable[[str], None]) -> None:
        self._client = client
        self._patience = patience
        self._log = log
        self._address = client.scheduler.address
        self._priority = 0
        self._futures_by_key: dict[Hashable, list[Any]] = {}  # of the graphs that are running
        self._cancelled_keys: list[Hashable] = []
        self._checked: set[str] = set()  # the processes whose version is known
        with self._as_failures():
            self.dashboard: str | None = client.dashboard_link
            self._check_versions(self._workers())

    def submit(
        self, graph: Graph, key: Hashable, watched: Watched, *, fetches: bool
    ) -> Callable[[], Any]:
        """Send the graph to the scheduler, and return a function that waits for `key`."""
        # A future on a watched key would pin its value in memory. One on a tiny task after it
        # does not.
        ticks = {f"done-{position}-{key}": name for position, name in enumerate(watched)}
        graph = {**graph, **{tick: (_do_nothing, name) for tick, name in ticks.items()}}
        self._priority -= 1
        with self._as_failures(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self._client.get(graph, [key, *ticks], sync=False, priority=self._priority)
        for future, name in zip(futures[1:], ticks.values(), strict=True):
            future.add_done_callback(partial(_call_if_finished, watched[name]))
        self._futures_by_key[key] = futures
        return partial(self._result, key)

    def cancel(self) -> None:
        """Tell the scheduler to drop every graph that is still running."""
        self._cancelled_keys += self._futures_by_key
        futures = [future for group in self._futures_by_key.values() for future in group]
        self._futures_by_key = {}
        if futures and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(futures)

    def close(self) -> None:
        """Cancel, and wait until no worker is still busy with one of this job's tasks."""
        self.cancel()
        runs = [_run_of(key) for key in self._cancelled_keys]

        # A cancelled task that has begun runs to its end, and the scheduler no longer knows of it.
        def is_busy(dask_worker: Any) -> bool:
            tasks = dask_worker.state.all_running_tasks
            return any(run in str(task.key) for task in tasks for run in runs)

        deadline = time.monotonic() + _ANSWER_SECONDS
        while runs and time.monotonic() < deadline:
            if not any(self._client.run(is_busy, on_error="ignore").values()):
                return
            time.sleep(0.2)

    def _result(self, key: Hashable) -> Any:
        """Wait for a submitted key, and return its value or raise its task's error."""
        with self._as_failures():
            future = self._futures_by_key[key][0]
            self._wait_for(future)
            problem = future.exception() if future.status == "error" else None
            if problem is None or isinstance(problem, KilledWorker):
                value = future.result()
                del self._futures_by_key[key]
                return value
        # Outside, since a task's own time-out or broken connection says nothing of the scheduler.
        raise problem

    def _wait_for(self, future: Any) -> None:
        """Wait until the future is done, unless the cluster goes too long without workers.

        Workers are not waited for beforehand, since an adaptive cluster asks for them only when
        it has tasks.
        """
        idle_since = None
        # Not on the result itself: a slow transfer must not time out, nor a lost one hang.
        while not _is_done_soon(future):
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
                    f"The cluster at {self._address} has had no workers for {self._patience:g} s. "
                    "Start some, or wait longer: give --wait to a command, or set Dask's "
                    "scalable.wait."
                )
        if future.status == "error":
            # Another version on a new worker would explain the error.
            self._check_versions(self._workers())

    def _workers(self) -> set[str]:
        scheduler = self._client.scheduler
        return set(self._client.sync(scheduler.ncores, callback_timeout=_ANSWER_SECONDS))

    def _check_versions(self, workers: set[str]) -> None:
        """Refuse a cluster whose scheduler, or a worker not yet checked, has another version."""

        # Nested, so that it travels by value and runs where this package is missing.
        def version() -> str:
            try:
                return str(__import__("dask_scalable").__version__)
            except ImportError:
                return "none"

        new_workers = sorted(workers - self._checked)
        versions: dict[str, str] = {}
        if new_workers:
            versions |= self._client.run(version, workers=new_workers, on_error="ignore")
        if not self._checked:
            versions["the scheduler"] = self._client.run_on_scheduler(version)
        self._checked |= {*new_workers, *versions}
        mismatches = [
            f"{process} has {its_version}"
            for process, its_version in sorted(versions.items())
            if its_version != __version__
        ]
        if mismatches:
            raise InputError(
                f"The cluster needs dask-scalable {__version__}, but {join_names(mismatches)}. "
                "Install it there."
            )

    @contextmanager
    def _as_failures(self) -> Iterator[None]:
        """Put the loss of workers or of the scheduler in the user's words."""
        try:
            yield
        except KilledWorker as problem:
            raise Failure(
                f"Workers keep dying on one task, last {problem.last_worker.address}. If they run "
                "out of memory, give <<memory>> or more to each worker."
            ) from None
        except (InputError, Failure):
            raise
        except (CancelledError, Exception) as problem:
            is_lost = (
                self._client.status != "running"
                or isinstance(problem, CancelledError | ConnectionError | TimeoutError)
                or "Comm" in type(problem).__name__
            )
            if not is_lost:
                raise
            raise Failure(
                f"Lost the Dask scheduler at {self._address}, or it dropped the job."
            ) from None


def _run_of(key: Hashable) -> str:
    """Return the random suffix that all keys of one graph share."""
    name = key[0] if isinstance(key, tuple) else key
    return str(name).rpartition("-")[2]


def _is_done_soon(future: Any) -> bool:
    with suppress(TimeoutError):
        future.exception(_POLL_SECONDS)
    return bool(future.done())


def _call_if_finished(callback: Callable[[], None], future: Any) -> None:
    if future.status == "finished":
        callback()


def _do_nothing(_: Any) -> None:
    pass


def local_processes(n_workers: int) -> Any:
    """Start a cluster of worker processes on this machine, bound to loopback."""
    with dask.config.set(QUIET):
        return LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": find_spec("bokeh") is not None},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def client_of(address: Any, placement: ClusterOptions, log: Callable[[str], None]) -> Iterator[Any]:
    """Give a client of the scheduler at `address`, and close it afterwards."""
    client = _wait_for_scheduler(address, placement, log)
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=5)


def _wait_for_scheduler(address: Any, placement: ClusterOptions, log: Callable[[str], None]) -> Any:
    """Return a client as soon as the scheduler is there, which may be starting with this job."""
    deadline = time.monotonic() + placement.wait
    client = _try_to_connect(address, placement)
    if client is None and time.monotonic() < deadline:
        log(f"No Dask scheduler answers at {address}. Waiting up to {placement.wait:g} s for it.")
    while client is None and time.monotonic() < deadline:
        client = _try_to_connect(address, placement)
    if client is None:
        raise Unavailable(
            f"Cannot reach the Dask scheduler at {address}: nothing answers there. Check "
            "--scheduler or DASK_SCHEDULER_ADDRESS, or wait longer: give --wait to a command, or "
            "set Dask's scalable.wait."
        )
    return client


def _try_to_connect(address: Any, placement: ClusterOptions) -> Any:
    """Return a client, or None if nothing answers for a while. Raise if waiting would not help."""
    security = _security_of(placement)
    try:
        _check_port(address)
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as problem:
        if _is_nobody_there(problem):
            return None
        # TLS to a plain scheduler ends in an error without words, at times a failed assertion.
        cause = str(problem) or "the handshake failed"
        raise InputError(
            f"Cannot reach the Dask scheduler at {address}: {cause}. Check --scheduler or "
            "DASK_SCHEDULER_ADDRESS, and for tls:// the --tls options."
        ) from None


def _check_port(address: Any) -> None:
    """Refuse a port that cannot be, of which the system would take only the lowest bits."""
    if not isinstance(address, str):
        return
    protocol, place = parse_address(address)
    if protocol in ("tcp", "tls"):
        _, port = parse_host_port(place)
        if not 0 < port <= _HIGHEST_PORT:
            raise ValueError(f"there is no port {port}")


def _is_nobody_there(problem: BaseException | None) -> bool:
    """Tell whether an error comes of a scheduler that does not listen yet, or has no name yet."""
    while problem is not None:
        if isinstance(problem, TimeoutError | socket.gaierror):
            return True
        # Tornado keeps the socket's own error beside its chain of causes.
        socket_error = getattr(problem, "real_error", problem)
        if getattr(socket_error, "errno", None) in _NOBODY_THERE:
            return True
        problem = problem.__cause__
    return False


def _security_of(placement: ClusterOptions) -> Any:
    """Return Dask's settings for TLS, or None if no file was given."""
    paths = {
        "--tls-ca-file": placement.tls_ca_file,
        "--tls-cert": placement.tls_cert,
        "--tls-key": placement.tls_key,
    }
    for option, path in paths.items():
        if path and not os.path.isfile(path):
            raise InputError(f"{option}: there is no file {path}. Check the path.")
    if not any(paths.values()):
        return None
    return Security(
        tls_ca_file=placement.tls_ca_file,
        tls_client_cert=placement.tls_cert,
        tls_client_key=placement.tls_key,
        require_encryption=True,
    )
