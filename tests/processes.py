"""The command, and Dask's own scheduler and workers, as real processes on loopback."""

import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


class Processes:
    """Ends all that it started."""

    def __init__(self):
        self._started, self._gently = [], set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started[::-1]:
            if process in self._gently:
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(20)
            process.kill()
            process.communicate()

    def start(self, *command, quiet=True, gently=False, **options):
        """A process that ends `gently` gets the time to end its own children."""
        output = subprocess.DEVNULL if quiet else subprocess.PIPE
        self._started.append(
            subprocess.Popen(
                list(map(str, command)), stdout=output, stderr=output, text=True, **options
            )
        )
        self._gently.update(self._started[-1:] * gently)
        return self._started[-1]

    def command(self, *arguments, **options):
        return self.start(BIN / "dask-scalable", *arguments, quiet=False, **options)

    def scheduler(self, *options, protocol="tcp"):
        """(the process, its address)."""
        address = f"{protocol}://127.0.0.1:{free_port()}"
        return self.start(
            BIN / "dask",
            "scheduler",
            "--host",
            address,
            "--dashboard-address",
            "127.0.0.1:0",
            "--no-dashboard",
            *options,
        ), address

    def worker(self, address, *options, **keywords):
        local = (
            "--host",
            "127.0.0.1",
            "--dashboard-address",
            "127.0.0.1:0",
            "--no-dashboard",
            "--no-nanny",
            "--nthreads",
            1,
        )
        return self.start(BIN / "dask", "worker", address, *local, *options, **keywords)
