"""A job's lock on a checkpoint: a small file beside it that is created atomically, and another for its heartbeat."""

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
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.store.files import create_file, remove_leftovers, write_file

BEAT_SECONDS, SILENT_BEATS = 4.0, 4


class CheckpointLock:
    """The lock's file is never rewritten by its holder, so a late heartbeat cannot undo a takeover."""

    def __init__(self, checkpoint: Location, log: Callable[[str], None]) -> None:
        self._checkpoint, self._log, self._released = checkpoint, log, threading.Event()
        self._location, self._heartbeat = self._beside("lock"), self._beside("beat.lock")
        self._own = {
            "id": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "born": _birth(os.getpid()),
        }
        self._acquire(self._location)
        remove_leftovers(checkpoint)
        self._thread = threading.Thread(
            target=self._keep_beating, name="dask-scalable-lock", daemon=True
        )
        self._thread.start()

    def _beside(self, suffix: str) -> Location:
        return replace(self._checkpoint, url=f"{self._checkpoint.url}.{suffix}")

    @property
    def _content(self) -> bytes:
        return json.dumps(self._own | {"beat": time.time()}).encode()

    def _acquire(self, lock: Location) -> None:
        while not create_file(lock, self._content):
            if (holder := self._holder(lock)) is None:
                continue
            if holder and self._is_alive(lock, holder):
                raise InputError(
                    f"{self._checkpoint} is in use by a running job, process {holder['pid']} on {holder['host']}. "
                    "Wait for it, stop it, or give another <<checkpoint>>.",
                    file=self._checkpoint,
                )
            # Several jobs may find the holder dead. The right to replace it is a lock too, named after it.
            takeover = self._beside(
                f"{uuid.uuid5(uuid.NAMESPACE_OID, f'{lock.url[-20:]}{holder}').hex}.lock"
            )
            self._acquire(takeover)
            try:
                if self._holder(lock) == holder:
                    return write_file(lock, self._content)
            finally:
                _remove(takeover)

    def _holder(self, lock: Location) -> dict[str, Any] | None:
        """None without a file, and empty for an empty one."""
        system, path = lock.open()
        with storage_errors("read", lock, CHECK_ACCESS):
            try:
                content = system.cat_file(path, start=0, end=1000) if system.size(path) else b""
            except FileNotFoundError:
                return None
        with suppress(ValueError, TypeError, KeyError):
            return {name: json.loads(content)[name] for name in (*self._own, "beat") if content}
        raise InputError(
            f"{lock} exists and is not the lock of a job. Give another <<checkpoint>>.", file=lock
        )

    def _is_alive(self, lock: Location, holder: dict[str, Any]) -> bool:
        if holder["host"] == self._own["host"]:
            return bool(_birth(holder["pid"]) == holder["born"])
        # Clocks may differ, so what counts is whether anything changes.
        self._log(
            f"A job on {holder['host']} last held {self._checkpoint}. Watching for a sign of it."
        )
        beat = self._holder(self._heartbeat)
        for _ in range(SILENT_BEATS):
            time.sleep(BEAT_SECONDS)
            if (now := self._holder(lock)) != holder or self._holder(self._heartbeat) != beat:
                return now is not None
        return False

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(InputError, Failure):
                self.check()
                write_file(self._heartbeat, self._content)

    def check(self) -> None:
        if (holder := self._holder(self._location)) and holder["id"] != self._own["id"]:
            raise Failure(
                f"Another job, process {holder['pid']} on {holder['host']}, has taken over {self._checkpoint}. "
                "Give each job a checkpoint of its own."
            )

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        with suppress(Exception):
            self.check()
            _remove(self._heartbeat)
            _remove(self._location)


def _remove(location: Location) -> None:
    system, path = location.open()
    with suppress(FileNotFoundError):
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
