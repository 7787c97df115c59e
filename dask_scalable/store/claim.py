"""A job's claim on a checkpoint: a small file beside it, which the job rewrites as a sign of life."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import psutil

from dask_scalable.errors import Failure, InputError
from dask_scalable.sources.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.store.files import remove_leftovers, write_file

BEAT_SECONDS, SILENT_BEATS = 4.0, 4


class Claim:
    """Stores have no locks. Of two jobs that claim at the same moment, one finds out before it writes again."""

    def __init__(self, checkpoint: Location, tell: Callable[[str], None]) -> None:
        self._checkpoint, self._location = checkpoint, replace(checkpoint, url=checkpoint.url + ".lock")
        self._own = {
            "id": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "born": _birth(os.getpid()),
        }
        self._released = threading.Event()
        if (holder := self._holder()) and self._is_alive(holder, tell):
            raise InputError(
                f"{checkpoint} is in use by a running job, process {holder.get('pid')} on {holder.get('host')}. "
                "Wait for it, stop it, or give another --checkpoint."
            )
        self._beat()
        remove_leftovers(checkpoint)
        self._thread = threading.Thread(target=self._keep_beating, name="dask-scalable-claim", daemon=True)
        self._thread.start()

    def _holder(self) -> dict[str, Any] | None:
        system, path = self._location.open()
        with storage_errors("read", self._location, CHECK_ACCESS):
            try:
                content = system.cat_file(path, start=0, end=1000)
            except FileNotFoundError:
                return None
        if not content:
            return None
        with suppress(ValueError, TypeError, KeyError):
            return {name: json.loads(content)[name] for name in (*self._own, "beat")}
        raise InputError(f"{self._location} exists and is not the claim of a job. Give another --checkpoint.")

    def _is_alive(self, holder: dict[str, Any], tell: Callable[[str], None]) -> bool:
        if holder["host"] == self._own["host"]:
            return bool(_birth(holder["pid"]) == holder["born"])
        # Clocks may differ, so what counts is whether the claim changes.
        tell(f"A job on {holder['host']} last held {self._checkpoint}. Watching for a sign of it.")
        for _ in range(SILENT_BEATS):
            time.sleep(BEAT_SECONDS)
            if (now := self._holder()) != holder:
                return now is not None
        return False

    def _beat(self) -> None:
        write_file(self._location, json.dumps(self._own | {"beat": time.time()}).encode())

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(InputError, Failure):
                self.check()
                self._beat()

    def check(self) -> None:
        if (holder := self._holder()) and holder["id"] != self._own["id"]:
            raise Failure(
                f"Another job, process {holder['pid']} on {holder['host']}, has taken over {self._checkpoint}. "
                "Give each job a checkpoint of its own."
            )

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        with suppress(Exception):
            self.check()
            system, path = self._location.open()
            system.rm_file(path)


def _birth(pid: Any) -> int | None:
    """Tells a process from a later one with its number. None if it has ended."""
    try:
        process = psutil.Process(pid)
        return (
            None
            if process.status() == psutil.STATUS_ZOMBIE
            else round(100 * (process.create_time() - psutil.boot_time()))
        )
    except (psutil.Error, TypeError, ValueError):
        return None
