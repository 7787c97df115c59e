"""A checkpoint that is damaged, or mangled with right checksums, is refused clearly or usable."""

import contextlib
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from damage import mangle_array, mangle_manifest, with_damaged_bytes
from helpers import shop_table, write

from dask_scalable import InputError, build_cube, fit
from dask_scalable.engine.running.checkpointing import FileTableCheckpointer
from dask_scalable.store import checkpoint_file


class InterruptedJob(NamedTuple):
    command: Callable
    options: dict
    moment: int  # which of the job's checkpoints is taken


JOBS = {
    "scan": InterruptedJob(fit, {"k": 3, "cells": 32, "sample": 50}, moment=1),
    "exact pass": InterruptedJob(fit, {"k": 3, "cells": 32, "sample": 50, "refine": 2}, moment=-2),
    "cube": InterruptedJob(build_cube, {"size": "3kB", "columns": "units,city"}, moment=-2),
}


@pytest.fixture(params=JOBS)
def checkpoint(request, tmp_path, small_partitions, monkeypatch, few_probes):
    """The path of a checkpoint from the middle of a job."""
    job = JOBS[request.param]
    table = shop_table(12_000)
    for number in range(6):
        write(table.slice(2000 * number, 2000), tmp_path / "t" / f"{number}.parquet")

    checkpoints = []
    keep = FileTableCheckpointer.keep

    def record_and_keep(checkpointer, checkpoint):
        checkpoints.append(checkpoint)
        keep(checkpointer, checkpoint)

    path = tmp_path / "c"
    with monkeypatch.context() as patch:
        patch.setattr(FileTableCheckpointer, "keep", record_and_keep)
        job.command(tmp_path / "t", checkpoint=path, **job.options)
    path.write_bytes(checkpoint_file.to_bytes(checkpoints[job.moment]))
    return path


def peak_memory_of_reading(path):
    tracemalloc.start()
    with contextlib.suppress(InputError):
        checkpoint_file.from_bytes(path.read_bytes(), "c")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def test_damaged_bytes_are_refused_or_harmless(checkpoint):
    content = checkpoint.read_bytes()
    random = np.random.default_rng(0)
    n_refused = 0
    for trial in range(150):
        damaged = with_damaged_bytes(content, random, is_cut=trial % 4 == 0)
        try:
            loaded = checkpoint_file.from_bytes(damaged, "c")
        except InputError:
            n_refused += 1
        else:
            assert checkpoint_file.to_bytes(loaded) == content
    assert n_refused > 100


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mangled_checkpoint_is_refused_or_usable(checkpoint, run, tmp_path):
    content = checkpoint.read_bytes()
    random = np.random.default_rng(5)
    statuses = []
    for trial in range(45):
        checkpoint.write_bytes(content)
        if trial % 3:
            mangle_manifest(checkpoint, random)
        else:
            mangle_array(checkpoint, random)
        assert peak_memory_of_reading(checkpoint) < 100 * len(content) + 10**7
        for command in (["show", checkpoint], ["resume", checkpoint, "-o", tmp_path / "result"]):
            status, _, errors = run(*command)
            assert status in (0, 2), errors
            statuses.append(status)
    assert 0.2 < statuses.count(2) / len(statuses) < 1
