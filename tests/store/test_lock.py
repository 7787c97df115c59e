"""One job at a time holds a checkpoint, on disk and on S3, with the heartbeat on."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dask_scalable import Failure, InputError
from dask_scalable.sources.storage.locations import Location
from dask_scalable.store import lock
from dask_scalable.store.files import write_file
from dask_scalable.store.lock import CheckpointLock

HOLDER_ON_ANOTHER_HOST = {"id": "x", "host": "far", "pid": 1, "born": 1, "beat": 0}
N_JOBS = 6


@pytest.fixture(params=["disk", "s3"])
def checkpoint(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    if request.param == "disk":
        return Location.of(tmp_path / "c")
    request.getfixturevalue("s3")
    return Location.of(f"s3://bucket/{tmp_path.name}/c")


def put_lock(checkpoint, holder):
    write_file(Location.of(checkpoint.url + ".lock"), json.dumps(holder).encode())


@pytest.mark.parametrize("has_dead_holder", [False, True])
def test_of_jobs_that_start_together_one_gets_the_lock(checkpoint, has_dead_holder):
    start = threading.Barrier(N_JOBS)

    def acquire():
        start.wait()
        return CheckpointLock(checkpoint, log=lambda _: None)

    for _ in range(3):
        if has_dead_holder:
            put_lock(checkpoint, HOLDER_ON_ANOTHER_HOST)
        with ThreadPoolExecutor(N_JOBS) as pool:
            attempts = [pool.submit(acquire) for _ in range(N_JOBS)]
        (winner,) = [attempt for attempt in attempts if attempt.exception() is None]
        attempts.remove(winner)
        for attempt in attempts:
            with pytest.raises(InputError, match="in use by a running job"):
                attempt.result()
        winner.result().check()
        winner.result().release()
    filesystem, path = checkpoint.open()
    assert filesystem.glob(f"{path}*") == []


def test_a_heartbeat_keeps_off_another_host_and_never_undoes_a_takeover(checkpoint, monkeypatch):
    holder = CheckpointLock(checkpoint, log=print)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "elsewhere")
    monkeypatch.setattr(lock, "SILENT_BEATS", 400)
    with pytest.raises(InputError, match="in use by a running job"):
        CheckpointLock(checkpoint, log=print)

    put_lock(checkpoint, HOLDER_ON_ANOTHER_HOST)
    time.sleep(4 * lock.BEAT_SECONDS)
    holder.release()
    with pytest.raises(Failure, match="on far, has taken over"):
        holder.check()


def test_an_empty_lock_file_is_taken_over(checkpoint):
    write_file(Location.of(checkpoint.url + ".lock"), b"")
    holder = CheckpointLock(checkpoint, log=print)
    with pytest.raises(InputError, match="in use by a running job"):
        CheckpointLock(checkpoint, log=print)
    holder.release()


def test_a_file_that_is_no_lock_is_refused(checkpoint):
    put_lock(checkpoint, {"host": "far"})
    with pytest.raises(InputError, match="is not the lock of a job"):
        CheckpointLock(checkpoint, log=print)
