"""A Dask cluster and an S3 server, each in processes of their own on loopback."""

import asyncio
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from benchmarks.workloads import WORK

_LISTED_AT_A_TIME = 1000


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return int(free.getsockname()[1])


@contextmanager
def _process(*arguments: Any) -> Iterator[int]:
    """In the environment that --workers, and Dask's nanny, would give a worker."""
    from dask_scalable.engine.running.distributed import QUIET

    command = [sys.executable, "-m", *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "65536"}
    environment |= {
        f"DASK_{name.upper().replace('.', '__')}": str(value) for name, value in QUIET.items()
    }
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        try:
            yield process.pid
        finally:
            process.kill()


@contextmanager
def cluster(workers: int) -> Iterator[list[int]]:
    """Becomes the current client. Gives the process ids of the scheduler and of the workers, which have one thread."""
    from distributed import Client

    port, loopback = (
        _free_port(),
        ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"),
    )
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        commands = [
            ("scheduler", "--port", port),
            *[("worker", address, "--nthreads", 1, "--no-nanny")] * workers,
        ]
        ids = [stack.enter_context(_process("dask", *command, *loopback)) for command in commands]
        stack.enter_context(Client(address, timeout=60)).wait_for_workers(workers, 60)
        yield ids


@contextmanager
def store(delay: float) -> Iterator[dict[str, Any]]:
    """Serves each folder of the work folder as a bucket, `delay` seconds late. Gives the storage options."""
    port = _free_port()
    with _process("benchmarks.servers", port, delay):
        for _ in range(300):
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.1)
        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        yield {"key": "testing", "secret": "testing", "endpoint_url": f"http://127.0.0.1:{port}"}


def _listing(folder: Path, names: list[str], query: Any) -> str:
    matching = [name for name in names if name.startswith(query.get("prefix", ""))]
    first, most = (
        int(query.get("continuation-token", 0)),
        int(query.get("max-keys", _LISTED_AT_A_TIME)),
    )
    shown, is_cut = matching[first : first + most], first + most < len(matching)
    entries = (
        f"<Contents><Key>{name}</Key><Size>{(folder / name).stat().st_size}</Size></Contents>"
        for name in shown
    )
    more = f"<NextContinuationToken>{first + most}</NextContinuationToken>" * is_cut
    facts = (
        f"<KeyCount>{len(shown)}</KeyCount><IsTruncated>{str(is_cut).lower()}</IsTruncated>{more}"
    )
    return f"<ListBucketResult>{facts}{''.join(entries)}</ListBucketResult>"


def _serve(port: int, delay: float) -> None:
    """As much of S3 as reading needs. moto loads a whole object for each range of it, and would set the pace."""
    from aiohttp import web

    counts = {"requests": 0, "bytes": 0}

    async def reply(request: Any) -> Any:
        bucket, _, key = request.path.strip("/").partition("/")
        if not bucket:
            seen = dict(counts)
            counts.update(requests=0, bytes=0)
            return web.json_response(seen)
        counts["requests"] += 1
        await asyncio.sleep(delay)
        if bucket not in os.listdir(WORK) or "/" in key:
            return web.Response(status=404)
        if not key:
            return web.Response(
                text=_listing(WORK / bucket, sorted(os.listdir(WORK / bucket)), request.query)
            )
        if request.method == "GET":
            counts["bytes"] += len(range((WORK / bucket / key).stat().st_size)[request.http_range])
        return web.FileResponse(WORK / bucket / key)

    application = web.Application()
    application.router.add_get("/{path:.*}", reply)
    web.run_app(application, host="127.0.0.1", port=port, access_log=None)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), float(sys.argv[2]))
