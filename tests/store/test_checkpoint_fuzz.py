"""A checkpoint that is damaged, or mangled with right checksums, is refused clearly or usable."""

import contextlib
import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest
from helpers import mangled, npy, repacked, shop_table, write

from dask_scalable import InputError, build_cube, fit
from dask_scalable.engine.running.checkpointing import FileCheckpointer
from dask_scalable.store import checkpoint_file

JOBS = {
    "scan": (fit, {"k": 3, "cells": 32, "sample": 50}, 2),
    "exact pass": (fit, {"k": 3, "cells": 32, "sample": 50, "refine": 2}, -2),
    "cube": (build_cube, {"size": "3kB", "columns": "units,city"}, -2),
}


@pytest.fixture(params=JOBS)
def checkpoint(request, tmp_path, small_partitions, monkeypatch, few_probes):
    """The path of one from the middle of a job."""
    (command, options, moment), kept, keep = JOBS[request.param], [], FileCheckpointer._keep
    table = shop_table(12_000)
    for number in range(6):
        write(table.slice(2000 * number, 2000), tmp_path / "t" / f"{number}.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(
            FileCheckpointer, "_keep", lambda self, own: (kept.append(own), keep(self, own))
        )
        command(tmp_path / "t", checkpoint=tmp_path / "c", **options)
    (tmp_path / "c").write_bytes(checkpoint_file.to_bytes(kept[moment - (moment > 0)]))
    return tmp_path / "c"


def test_damaged_bytes_are_refused_or_harmless(checkpoint):
    content, random, refused = checkpoint.read_bytes(), np.random.default_rng(0), 0
    for trial in range(150):
        damaged, place = bytearray(content), random.integers(len(content))
        damaged[place] ^= 0xFF
        try:
            read = checkpoint_file.from_bytes(
                bytes(damaged[:place] if trial % 4 == 0 else damaged), "c"
            )
        except InputError:
            refused += 1
        else:
            assert checkpoint_file.to_bytes(read) == content
    assert refused > 100


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mangled_checkpoint_is_refused_or_usable(checkpoint, run, tmp_path):
    content, random, statuses = checkpoint.read_bytes(), np.random.default_rng(5), []
    for trial in range(45):
        checkpoint.write_bytes(content)
        manifest, *arrays = zipfile.ZipFile(checkpoint).namelist()
        if trial % 3:
            repacked(
                checkpoint, manifest, lambda text: json.dumps(mangled(json.loads(text), random))
            )
        else:
            name, factor = random.choice(arrays), int(random.choice([0, -1, 10**15]))
            repacked(
                checkpoint, name, lambda own, factor=factor: npy(np.load(io.BytesIO(own)) * factor)
            )
        tracemalloc.start()
        with contextlib.suppress(InputError):
            checkpoint_file.from_bytes(checkpoint.read_bytes(), "c")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 100 * len(content) + 10**7
        for command in (["show", checkpoint], ["resume", checkpoint, "-o", tmp_path / "result"]):
            status, _, err = run(*command)
            assert status in (0, 2), err
            statuses.append(status)
    assert 0.2 < statuses.count(2) / len(statuses) < 1
