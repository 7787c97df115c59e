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

FOREIGN = {"id": "x", "host": "far", "pid": 1, "born": 1, "beat": 0}


@pytest.fixture(params=["disk", "s3"])
def checkpoint(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    if request.param == "s3":
        request.getfixturevalue("s3")
    return Location.of(
        f"s3://bucket/{tmp_path.name}/c" if request.param == "s3" else tmp_path / "c"
    )


def put_lock(checkpoint, holder):
    write_file(Location.of(checkpoint.url + ".lock"), json.dumps(holder).encode())


@pytest.mark.parametrize("has_dead_holder", [False, True])
def test_of_jobs_that_start_together_one_gets_the_lock(checkpoint, has_dead_holder):
    start = threading.Barrier(6)

    def attempt(_):
        start.wait()
        try:
            return CheckpointLock(checkpoint, lambda _: None)
        except InputError as refusal:
            assert "in use by a running job" in str(refusal)

    for _ in range(3):
        if has_dead_holder:
            put_lock(checkpoint, FOREIGN)
        with ThreadPoolExecutor(6) as pool:
            (winner,) = filter(None, pool.map(attempt, range(6)))
        winner.check()
        winner.release()
    system, path = checkpoint.open()
    assert system.glob(f"{path}*") == []


def test_a_heartbeat_keeps_off_another_host_and_never_undoes_a_takeover(checkpoint, monkeypatch):
    holder = CheckpointLock(checkpoint, print)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "elsewhere")
    monkeypatch.setattr(lock, "SILENT_BEATS", 400)
    with pytest.raises(InputError, match="in use by a running job"):
        CheckpointLock(checkpoint, print)
    put_lock(checkpoint, FOREIGN)
    time.sleep(4 * lock.BEAT_SECONDS)
    holder.release()
    with pytest.raises(Failure, match="on far, has taken over"):
        holder.check()
