"""Checkpoints, taken up in the same process."""

import json
from pathlib import Path

import fsspec
import pytest
from helpers import STORED, shop_table, write

import dask_scalable
from dask_scalable import InputError, build_cube, fit, load, resume
from dask_scalable.engine.resuming import read_checkpoint
from dask_scalable.engine.running.control import Control
from dask_scalable.settings import SETTINGS_OF
from dask_scalable.sources.storage.locations import Location

pytestmark = pytest.mark.usefixtures("small_partitions")


def copy_stored_job():
    """Puts the stored job of format version 1 where it was made, and returns that file system."""
    files = fsspec.filesystem("memory")
    for path in (STORED / "version-1-job").iterdir():
        files.pipe_file(f"/version-1-job/{path.name}", path.read_bytes())
    return files


JOBS = {
    "kmeans": ({"k": 4}, [1, 2, 3, 5, 6]),
    "em and refine": ({"k": 3, "algorithm": "em", "covariance": "full", "refine": 1}, [4, 7]),
    "auto K": (
        {"max_k": 6, "columns": "price,size,city", "algorithm": "kmeans", "confirm": 2},
        [3, 8],
    ),
    "auto scale": (
        {"k": 3, "algorithm": "auto", "columns": "price,units", "describe": "size,city"},
        [1, 3],
    ),
    "one cell": ({"k": [2, 3], "ds_cells": "one", "primary": "radius"}, [3, 4]),
    "filtered": ({"k": 3, "where": "units > 2", "stop": "energy", "tolerance": 0.02}, [3]),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_resumed_fit_is_the_very_model_of_an_unbroken_one(name, shop, tmp_path, break_after):
    options, breaks = JOBS[name]
    fit(shop, cells=256, **options).save(tmp_path / "whole")
    for rounds in breaks:
        break_after(rounds)
        with pytest.raises(KeyboardInterrupt):
            fit(shop, cells=256, checkpoint=tmp_path / f"{rounds}", **options)
        resume(tmp_path / f"{rounds}").save(tmp_path / "resumed")
        assert (tmp_path / "resumed").read_bytes() == (tmp_path / "whole").read_bytes(), rounds


def test_a_resumed_cube_is_the_very_cube(shop, tmp_path, break_after, few_probes):
    options = {"size": "4kB", "sample": 5000, "columns": "price,size,city"}
    whole = build_cube(shop, **options)
    for rounds in (2, 4):
        break_after(rounds)
        with pytest.raises(KeyboardInterrupt):
            build_cube(shop, checkpoint=tmp_path / f"{rounds}", **options)
        assert resume(tmp_path / f"{rounds}")._content == whole._content


def test_resume_reads_only_what_is_left(broken, monkeypatch):
    read = []
    advance = Control.advance

    def counting(self, rows):
        read.append(rows)
        advance(self, rows)

    monkeypatch.setattr(Control, "advance", counting)
    assert resume(broken.checkpoint).describe()["rows"] == 80_000
    assert sum(read) == 80_000 - 9 * 2000


def test_show_gives_the_status_and_the_best_model_so_far(broken, run):
    document = json.loads(run("show", broken.checkpoint, "--json")[1])
    assert document["k"] == 3
    assert document["rows"] == 18_000
    assert document["early_stop"]["share"] == 0.225
    assert document["status"]["round"] == 3
    assert document["status"]["total_rows"] == 80_000
    assert sum(document["status"]["buffer"][name]["rows"] for name in ("DS", "CS", "RS")) == 18_000
    assert "18,000 of 80,000 rows" in run("show", broken.checkpoint)[1]


@pytest.mark.parametrize("change", ["rewritten", "gone"])
def test_a_changed_file_is_named(broken, change):
    path = broken.folder / "part-07.parquet"
    if change == "gone":
        path.unlink()
    else:
        write(shop_table(2000), path)
    with pytest.raises(InputError, match=r"Changed or gone.*part-07"):
        resume(broken.checkpoint)


def test_a_file_that_came_later_is_left_for_update(broken, run, tmp_path):
    write(shop_table(100), broken.folder / "late.parquet")
    status, out, err = run("resume", broken.checkpoint, "-o", tmp_path / "m", "--json")
    assert status == 0
    assert json.loads(out)["rows"] == 80_000
    assert "late.parquet" in err


def test_two_jobs_cannot_share_a_checkpoint(broken, tmp_path):
    folder, checkpoint = broken
    with pytest.raises(InputError, match="another job, which differs in `k`"):
        fit(folder, k=4, cells=256, checkpoint=checkpoint)
    refusals = []

    def start_a_twin(_):
        with pytest.raises(InputError, match="in use by a running job") as refusal:
            resume(checkpoint)
        refusals.append(refusal)

    fit(folder, k=3, cells=256, checkpoint=checkpoint, on_round=start_a_twin)
    assert len(refusals) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c", "table"]


def test_a_lock_from_another_host_lapses_when_it_is_silent(broken, monkeypatch):
    monkeypatch.setattr("dask_scalable.store.lock.BEAT_SECONDS", 0.05)
    lock = Path(f"{broken.checkpoint}.lock")
    foreign = json.dumps({"id": "x", "host": "far", "pid": 1, "born": 1, "beat": 0})
    lock.write_text(foreign)

    with pytest.raises(dask_scalable.Failure, match="on far, has taken over"):
        resume(broken.checkpoint, on_round=lambda _: lock.write_text(foreign))
    assert resume(broken.checkpoint).describe()["rows"] == 80_000


def test_a_finished_job_started_again_takes_the_files_as_they_are(broken):
    folder, checkpoint = broken
    resume(checkpoint)
    write(shop_table(100), folder / "late.parquet")
    assert fit(folder, k=3, cells=256, checkpoint=checkpoint).describe()["rows"] == 80_100


def test_a_checkpoint_never_replaces_another_kind_of_file(shop):
    with pytest.raises(InputError, match="is not a checkpoint"):
        fit(shop, k=2, checkpoint=shop / "part-00.parquet")


def test_format_version_1_still_resumes():
    """It was planned with other partitions than this release makes."""
    copy_stored_job()
    assert load("memory://version-1-job/checkpoint").describe()["rows"] < 600
    document = resume("memory://version-1-job/checkpoint").describe()
    assert document["counts"] == [200, 200, 200]


def test_format_version_2_still_resumes_and_the_command_of_a_version_1_job_takes_it_up():
    files = copy_stored_job()
    job = read_checkpoint(Location.of("memory://version-1-job/checkpoint")).job
    given = job.settings.non_default(SETTINGS_OF["fit"])
    model = fit(list(job.sources), checkpoint="memory://version-1-job/checkpoint", **given)
    assert model.describe()["rows"] == 600
    files.pipe_file("/version-1-job/checkpoint", (STORED / "version-2.checkpoint").read_bytes())
    document = resume("memory://version-1-job/checkpoint").describe()
    assert document["rows"] == 600
    assert document["counts"] == pytest.approx([200] * 3, abs=2)
