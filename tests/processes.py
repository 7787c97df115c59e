"""The command, and Dask's own scheduler and workers, as real processes on loopback."""

import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

BIN = Path(sys.executable).parent
NO_DASHBOARD = ("--dashboard-address", "127.0.0.1:0", "--no-dashboard")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, seconds=120):
    """Waits for `condition()` to be true, and returns its value."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


class Processes:
    """Ends all that it started."""

    def __init__(self):
        self._started = []
        self._gently = set()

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
        words = [str(word) for word in command]
        process = subprocess.Popen(words, stdout=output, stderr=output, text=True, **options)
        self._started.append(process)
        if gently:
            self._gently.add(process)
        return process

    def command(self, *arguments, **options):
        return self.start(BIN / "dask-scalable", *arguments, quiet=False, **options)

    def scheduler(self, *options, protocol="tcp"):
        """Starts a scheduler, and returns the process and its address."""
        address = f"{protocol}://127.0.0.1:{free_port()}"
        process = self.start(BIN / "dask", "scheduler", "--host", address, *NO_DASHBOARD, *options)
        return process, address

    def worker(self, address, *options, **keywords):
        flags = ("--host", "127.0.0.1", *NO_DASHBOARD, "--no-nanny", "--nthreads", 1)
        return self.start(BIN / "dask", "worker", address, *flags, *options, **keywords)
