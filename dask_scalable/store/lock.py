"""A job's lock on its checkpoint, or on a folder that it writes.

The lock is a small file beside the checkpoint, which is created atomically and names its holder.
A holder on this host is alive if its process is. One on another host shows that it is alive by
rewriting a second file, the heartbeat, every few seconds.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import psutil

from dask_scalable.errors import Failure, InputError
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.store.files import create_file, remove_leftovers, write_file

BEAT_SECONDS = 4.0
# A holder on another host counts as dead once it has missed this many beats.
SILENT_BEATS = 4
_MAX_LOCK_BYTES = 1000


class LockHolder(NamedTuple):
    """The content of a lock or a heartbeat, which is stored as a JSON object with these keys."""

    id: str
    host: str
    pid: int
    born: int | None  # tells the process from a later one with its number
    beat: float  # when the file was written


# What an empty file is read as.
_NOBODY = LockHolder(id="", host="", pid=0, born=None, beat=0.0)
# Jobs of this process that have ended, but whose lock a failing store would not remove.
_ENDED_JOB_IDS: set[str] = set()


class CheckpointLock:
    """The lock on a checkpoint, held from its creation until `release`.

    The lock's file is never rewritten by its holder, so a late heartbeat cannot undo a takeover.
    To lock an output `folder`, give a hidden place in it as the `checkpoint`.
    """

    def __init__(
        self, checkpoint: Location, log: Callable[[str], None], folder: Location | None = None
    ) -> None:
        self._checkpoint = checkpoint
        # What messages name, and the setting that chooses it.
        self._subject = folder or checkpoint
        self._setting = "checkpoint" if folder is None else "output"
        self._log = log
        self._lock_file = self._beside_checkpoint("lock")
        self._heartbeat_file = self._beside_checkpoint("beat.lock")
        self._this_job = LockHolder(
            id=uuid.uuid4().hex,
            host=socket.gethostname(),
            pid=os.getpid(),
            born=_process_start(os.getpid()),
            beat=time.time(),
        )
        self._acquire(self._lock_file)
        remove_leftovers(checkpoint)
        self._released = threading.Event()
        self._heartbeat_thread = threading.Thread(
            target=self._keep_beating, name="dask-scalable-lock", daemon=True
        )
        self._heartbeat_thread.start()

    def check(self) -> None:
        """Raise `Failure` if another job has taken the lock over."""
        holder = _read_holder(self._lock_file)
        if holder is None or holder is _NOBODY or holder.id == self._this_job.id:
            return
        raise Failure(
            f"Another job, process {holder.pid} on {holder.host}, has taken over "
            f"{self._subject}. Give each job its own <<{self._setting}>>."
        )

    def release(self) -> None:
        """Stop the heartbeat and remove both files, unless they now belong to another job."""
        self._released.set()
        self._heartbeat_thread.join()
        try:
            self.check()
            _remove(self._heartbeat_file)
            _remove(self._lock_file)
        except Exception:
            _ENDED_JOB_IDS.add(self._this_job.id)

    def _beside_checkpoint(self, suffix: str) -> Location:
        return replace(self._checkpoint, url=f"{self._checkpoint.url}.{suffix}")

    def _signature(self) -> bytes:
        """Return the content of a file that names this job, with the present time."""
        holder = self._this_job._replace(beat=time.time())
        return json.dumps(holder._asdict()).encode()

    def _acquire(self, lock_file: Location) -> None:
        """Create the lock, or take it over from a dead holder. Raise if its holder is alive."""
        while not create_file(lock_file, self._signature()):
            holder = _read_holder(lock_file)
            if holder is None:
                # It has just been released.
                continue
            if holder is not _NOBODY and self._is_alive(lock_file, holder):
                raise InputError(
                    f"{self._subject} is in use by a running job, process {holder.pid} on "
                    f"{holder.host}. Wait for it, stop it, or give another <<{self._setting}>>.",
                    file=self._subject,
                )
            if self._take_over(lock_file, holder):
                return

    def _take_over(self, lock_file: Location, dead_holder: LockHolder) -> bool:
        """Replace a dead holder, and tell whether this job was the first to do so.

        Several jobs may find the holder dead. So the right to replace it is a lock too, whose name
        they all derive from that holder.
        """
        content = {} if dead_holder is _NOBODY else dead_holder._asdict()
        name = uuid.uuid5(uuid.NAMESPACE_OID, f"{lock_file.url[-20:]}{content}").hex
        takeover_file = self._beside_checkpoint(f"{name}.lock")
        self._acquire(takeover_file)
        try:
            if _read_holder(lock_file) != dead_holder:
                return False
            write_file(lock_file, self._signature())
            return True
        finally:
            _remove(takeover_file)

    def _is_alive(self, lock_file: Location, holder: LockHolder) -> bool:
        """Tell whether a holder still runs. For one on another host, this waits for a sign."""
        if holder.id in _ENDED_JOB_IDS:
            return False
        if holder.host == self._this_job.host:
            return _process_start(holder.pid) == holder.born
        self._log(f"A job on {holder.host} last held {self._subject}. Watching for a sign of it.")
        # Clocks may differ, so what counts is whether anything changes.
        first_beat = _read_holder(self._heartbeat_file)
        for _ in range(SILENT_BEATS):
            time.sleep(BEAT_SECONDS)
            present_holder = _read_holder(lock_file)
            if present_holder is None:
                return False
            if present_holder != holder or _read_holder(self._heartbeat_file) != first_beat:
                return True
        return False

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(InputError, Failure):
                self.check()
                write_file(self._heartbeat_file, self._signature())


def _read_holder(location: Location) -> LockHolder | None:
    """Return the job that a file names, `_NOBODY` if it is empty, or None if there is no file."""
    filesystem, path = location.open()
    with storage_errors("read", location, CHECK_ACCESS):
        try:
            content = b""
            if filesystem.size(path):
                content = filesystem.cat_file(path, start=0, end=_MAX_LOCK_BYTES)
        except FileNotFoundError:
            return None
    if not content:
        return _NOBODY
    try:
        entry = json.loads(content)
        return LockHolder(*(entry[name] for name in LockHolder._fields))
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"{location} exists and is not the lock of a job. Give another <<checkpoint>>.",
            file=location,
        ) from None


def _remove(location: Location) -> None:
    filesystem, path = location.open()
    with storage_errors("remove", location, CHECK_ACCESS), suppress(FileNotFoundError):
        filesystem.rm_file(path)


def _process_start(pid: Any) -> int | None:
    """Return when a process began, in hundredths of a second since boot, or None if it ended."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        return round(100 * (process.create_time() - psutil.boot_time()))
    except (psutil.Error, TypeError, ValueError):
        return None
