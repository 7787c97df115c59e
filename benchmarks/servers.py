"""A Dask cluster and an S3 server, each in processes of their own on loopback."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

_ON_LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


@contextmanager
def cluster(n_workers: int) -> Iterator[list[int]]:
    """Start workers of one thread, and make their client the current one.

    Give the process ids of the scheduler and then of the workers.
    """
    from distributed import Client

    port = _free_port()
    address = f"tcp://127.0.0.1:{port}"
    scheduler = ("dask", "scheduler", "--port", port, *_ON_LOOPBACK)
    worker = ("dask", "worker", address, "--nthreads", 1, "--no-nanny", *_ON_LOOPBACK)
    with ExitStack() as stack:
        process_ids = [stack.enter_context(_process(*scheduler))]
        process_ids += [stack.enter_context(_process(*worker)) for _ in range(n_workers)]
        client = stack.enter_context(Client(address, timeout=60))
        client.wait_for_workers(n_workers, 60)
        yield process_ids


def cluster_or_threads(n_workers: int) -> AbstractContextManager[Any]:
    """Start a cluster, unless `n_workers` is 0, which leaves jobs on this process's threads."""
    return cluster(n_workers) if n_workers else nullcontext()


@contextmanager
def store(delay: float) -> Iterator[dict[str, Any]]:
    """Serve the work folder as S3, `delay` seconds late, and give the storage options."""
    port = _free_port()
    with _process("benchmarks.late_store", port, delay):
        _wait_until_open(port)
        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        yield {"key": "testing", "secret": "testing", "endpoint_url": f"http://127.0.0.1:{port}"}


@contextmanager
def _process(*arguments: Any) -> Iterator[int]:
    """Run a Python module while the block lasts, and give its process id.

    Its environment is the one that --workers, and Dask's nanny, would give a worker.
    """
    from dask_scalable.engine.running.distributed import QUIET

    command = [sys.executable, "-m", *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "65536"}
    for name, value in QUIET.items():
        environment[f"DASK_{name.upper().replace('.', '__')}"] = str(value)
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        try:
            yield process.pid
        finally:
            process.kill()


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _wait_until_open(port: int) -> None:
    for _ in range(300):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
