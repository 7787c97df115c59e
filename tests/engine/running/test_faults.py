"""Faults on real processes.

Each ends in the unbroken result, or in a clear error and a checkpoint that gives it.
"""

import itertools
import json
import os
import resource
import signal
import sys
import threading

import pytest
from distributed import Client
from processes import Processes, until

from dask_scalable import Failure, fit, load, resume

OPTIONS = {"k": 5, "exclude": "unused", "cells": 512}
FLAGS = ["-k", 5, "--exclude", "unused", "--cells", 512, "--json"]

# Loaded into a worker, it kills the process inside the first task of the kind named, once.
SABOTEUR = """
import os, signal
from dask_scalable.engine.strategies.many_cells.compress_pass import CompressPass

def dask_setup(worker):
    setattr(CompressPass, os.environ["DIE_IN"], lambda *_: os.kill(os.getpid(), signal.SIGKILL))
"""


@pytest.fixture(scope="module")
def expected(wide_folder):
    return fit(wide_folder, **OPTIONS).describe()


@pytest.fixture
def started(s3):
    with Processes() as processes:
        yield processes
    s3.fault = None


@pytest.fixture
def held_back(s3, started):
    """Makes the store hold back its pages from the third round on, until the event is set."""
    pages = itertools.count()
    go_on = threading.Event()

    def hold(size):
        if size > 10_000 and next(pages) >= 6:
            s3.waiting += 1
            go_on.wait(120)

    s3.fault = hold
    s3.waiting = 0
    yield go_on
    go_on.set()


def has_a_round(path):
    return lambda: path.exists() and b'"scan": {' in path.read_bytes()


def test_workers_die_in_compression_and_in_the_reduce_and_others_join(
    started, wide_folder, expected, tmp_path
):
    (tmp_path / "saboteur.py").write_text(SABOTEUR)
    _, address = started.scheduler()
    job = started.command("fit", wide_folder, "-o", tmp_path / "m", "--scheduler", address, *FLAGS)
    for method in ("chunk", "combine"):
        doomed = started.worker(
            address, "--preload", tmp_path / "saboteur.py", env=os.environ | {"DIE_IN": method}
        )
        assert doomed.wait(120) == -signal.SIGKILL
    started.worker(address)
    started.worker(address)
    out, err = job.communicate(timeout=120)
    assert json.loads(out) == expected
    assert "has no workers. Waiting" in err


def test_the_scheduler_dies_and_another_cluster_resumes(
    started, held_back, remote, processes, expected, tmp_path, run
):
    scheduler, address = started.scheduler()
    started.worker(address)
    flags = ("--scheduler", address, "--checkpoint", tmp_path / "c", *FLAGS)
    job = started.command("fit", remote, "-o", tmp_path / "m", *flags)
    until(has_a_round(tmp_path / "c"))
    scheduler.kill()
    _, err = job.communicate(timeout=120)
    assert job.returncode == 1
    assert "Lost the Dask scheduler" in err
    assert f"dask-scalable resume {tmp_path}/c -o {tmp_path}/m" in err
    assert "Traceback" not in err
    held_back.set()
    flags = ("--scheduler", processes, "--json")
    _, out, _ = run("resume", tmp_path / "c", "-o", tmp_path / "m", *flags)
    assert json.loads(out) == expected


@pytest.mark.parametrize(
    ("number", "flags"), [(signal.SIGINT, []), (signal.SIGTERM, ["--checkpoint", "m.checkpoint"])]
)
def test_a_signal_leaves_a_checkpoint_even_unasked(
    number, flags, started, held_back, remote, s3, expected, tmp_path
):
    job = started.command("fit", remote, "-o", "m", *flags, *FLAGS, cwd=tmp_path)
    until(lambda: s3.waiting)
    job.send_signal(number)
    until(has_a_round(tmp_path / "m.checkpoint"))
    held_back.set()
    _, err = job.communicate(timeout=120)
    assert job.returncode == 1
    assert "Traceback" not in err
    assert not (tmp_path / "m").exists()
    command = f"dask-scalable resume {tmp_path}/m.checkpoint"
    assert f"Interrupted.\nTo go on from the checkpoint: {command}" in err
    assert resume(tmp_path / "m.checkpoint").describe() == expected


def test_the_driver_is_killed_in_the_middle_of_a_checkpoint(
    started, wide_folder, expected, tmp_path
):
    script = """
import os, signal, sys
from dask_scalable.cli.main import main
from dask_scalable.engine.running import checkpointing

checkpointing._REST_FACTOR = 0
large = []
def sync(descriptor):
    if os.fstat(descriptor).st_size > 50_000:
        large.append(descriptor)
    if len(large) == 2:
        os.ftruncate(descriptor, 25_000)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = sync
main(sys.argv[1:])
"""
    arguments = ("fit", wide_folder, "-o", tmp_path / "m", "--checkpoint", tmp_path / "c", *FLAGS)
    job = started.start(sys.executable, "-c", script, *arguments)
    assert job.wait(120) == -signal.SIGKILL
    assert 0 < load(tmp_path / "c").describe()["rows"] < 2_400_000
    assert resume(tmp_path / "c").describe() == expected
    assert os.listdir(tmp_path) == ["c"]


def test_a_full_disk_stops_the_job_and_leaves_the_last_checkpoint(
    started, wide_folder, expected, tmp_path
):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    arguments = ("fit", wide_folder, "-o", tmp_path / "m", "--checkpoint", tmp_path / "c", *FLAGS)
    job = started.command(*arguments, preexec_fn=fill_the_disk)
    _, err = job.communicate(timeout=120)
    assert job.returncode != 0
    assert f"Cannot write {tmp_path}/c: File too large" in err
    assert os.listdir(tmp_path) == ["c"]
    assert resume(tmp_path / "c").describe() == expected


def test_a_store_that_fails_now_and_then_changes_nothing(s3, started, remote, processes, expected):
    faults = itertools.cycle(["500", None, None, "503", None, None, "cut", None, None, None, None])
    s3.fault = lambda _: next(faults)
    with Client(processes):
        assert fit(remote, **OPTIONS).describe() == expected


@pytest.mark.parametrize("fault", ["500", "cut"])
def test_a_store_that_keeps_failing_is_no_reason_to_skip_a_file(
    fault, s3, started, remote, expected, tmp_path, monkeypatch
):
    import s3fs

    monkeypatch.setattr("dask_scalable.sources.storage.remote.RETRY_PAUSES", (0.01,))
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    pages = itertools.count()
    s3.fault = lambda size: fault if size > 10_000 and next(pages) >= 6 else None
    options = {"config_kwargs": {"retries": {"max_attempts": 0}}}
    with pytest.raises(Failure, match="The store keeps failing on s3://bucket/table/part"):
        fit(
            remote, checkpoint=tmp_path / "c", unreadable="skip", storage_options=options, **OPTIONS
        )
    s3.fault = None
    assert resume(tmp_path / "c").describe() == expected


def test_no_workers_and_then_workers_without_this_version(started, wide_folder, tmp_path, run):
    _, address = started.scheduler()
    arguments = ("fit", wide_folder, "-o", tmp_path / "m", "--scheduler", address)
    status, _, err = run(*arguments, "--wait", 0.5)
    assert status == 1
    assert "has had no workers for 0.5 s" in err
    for name, content in (("old", "__version__ = '0.0.1'"), ("none", "raise ImportError")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "dask_scalable.py").write_text(content)
        started.worker(address, env=os.environ | {"PYTHONPATH": str(tmp_path / name)}, cwd=tmp_path)
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, 120)
        workers = list(client.nthreads())
    status, _, err = run(*arguments)
    assert status == 2
    assert all(text in err for text in ("has 0.0.1", "has none", *workers))
    assert "Scanning" not in err
