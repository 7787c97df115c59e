"""Anytime answers, early stops, and checkpoints taken up in the same process."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import STORED, blobs, centres, error, shop_table, write

import dask_scalable
from dask_scalable import InputError, build_cube, fit, load, resume
from dask_scalable.engine.resuming import read_checkpoint
from dask_scalable.engine.running.checkpointing import FileTableCheckpointer
from dask_scalable.engine.running.control import Control
from dask_scalable.settings import SETTINGS_OF
from dask_scalable.sources.storage.locations import Location

pytestmark = pytest.mark.usefixtures("small_partitions")


def write_shop(folder):
    table = shop_table(80_000)
    for number in range(40):
        write(table.slice(2000 * number, 2000), folder / f"part-{number:02d}.parquet")
    return folder


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return write_shop(tmp_path_factory.mktemp("shop"))


def in_files(values, folder, files=64):
    for number, part in enumerate(np.array_split(values, files)):
        write(part, folder / f"{number:03d}.parquet")
    return folder


@pytest.fixture
def break_after(monkeypatch):
    """Interrupts a job when it has kept this many rounds, of any pass."""

    def arm(rounds):
        kept, keep = [], FileTableCheckpointer.keep

        def counting(self, checkpoint):
            keep(self, checkpoint)
            kept.append(checkpoint)
            if len(kept) == rounds:
                monkeypatch.setattr(FileTableCheckpointer, "keep", keep)
                raise KeyboardInterrupt

        monkeypatch.setattr(FileTableCheckpointer, "keep", counting)

    return arm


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


@pytest.fixture
def broken(shop, tmp_path, break_after):
    """(a copy of the table, the checkpoint of a job on it that is half done)."""
    folder = shutil.copytree(shop, tmp_path / "table")
    break_after(3)
    with pytest.raises(KeyboardInterrupt):
        fit(folder, k=3, cells=256, checkpoint=tmp_path / "c")
    return folder, tmp_path / "c"


def test_resume_reads_only_what_is_left(broken, monkeypatch):
    read, advance = [], Control.advance
    monkeypatch.setattr(
        Control, "advance", lambda self, rows: (read.append(rows), advance(self, rows))
    )
    assert resume(broken[1]).describe()["rows"] == 80_000
    assert sum(read) == 80_000 - 9 * 2000


def test_show_gives_the_status_and_the_best_model_so_far(broken, run):
    document = json.loads(run("show", broken[1], "--json")[1])
    assert (document["k"], document["rows"], document["early_stop"]["share"]) == (3, 18_000, 0.225)
    assert (document["status"]["round"], document["status"]["total_rows"]) == (3, 80_000)
    assert sum(document["status"]["buffer"][name]["rows"] for name in ("DS", "CS", "RS")) == 18_000
    assert "18,000 of 80,000 rows" in run("show", broken[1])[1]


@pytest.mark.parametrize("change", ["rewritten", "gone"])
def test_a_changed_file_is_named(broken, change):
    path = broken[0] / "part-07.parquet"
    path.unlink() if change == "gone" else write(shop_table(2000), path)
    with pytest.raises(InputError, match=r"Changed or gone.*part-07"):
        resume(broken[1])


def test_a_file_that_came_later_is_left_for_update(broken, run, tmp_path):
    write(shop_table(100), broken[0] / "late.parquet")
    status, out, err = run("resume", broken[1], "-o", tmp_path / "m", "--json")
    assert (status, json.loads(out)["rows"]) == (0, 80_000)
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
    lock, foreign = (
        Path(f"{broken[1]}.lock"),
        json.dumps({"id": "x", "host": "far", "pid": 1, "born": 1, "beat": 0}),
    )
    lock.write_text(foreign)

    with pytest.raises(dask_scalable.Failure, match="on far, has taken over"):
        resume(broken[1], on_round=lambda _: lock.write_text(foreign))
    assert resume(broken[1]).describe()["rows"] == 80_000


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
    import fsspec

    files = fsspec.filesystem("memory")
    for path in (STORED / "version-1-job").iterdir():
        files.pipe_file(f"/version-1-job/{path.name}", path.read_bytes())
    assert load("memory://version-1-job/checkpoint").describe()["rows"] < 600
    document = resume("memory://version-1-job/checkpoint").describe()
    assert document["counts"] == [200, 200, 200]


def test_format_version_2_still_resumes_and_the_command_of_a_version_1_job_takes_it_up():
    import fsspec

    files = fsspec.filesystem("memory")
    for path in (STORED / "version-1-job").iterdir():
        files.pipe_file(f"/version-1-job/{path.name}", path.read_bytes())
    job = read_checkpoint(Location.of("memory://version-1-job/checkpoint")).job
    given = job.settings.non_default(SETTINGS_OF["fit"])
    assert (
        fit(list(job.sources), checkpoint="memory://version-1-job/checkpoint", **given).describe()[
            "rows"
        ]
        == 600
    )
    files.pipe_file("/version-1-job/checkpoint", (STORED / "version-2.checkpoint").read_bytes())
    document = resume("memory://version-1-job/checkpoint").describe()
    assert (document["rows"], document["counts"]) == (600, pytest.approx([200] * 3, abs=2))


def test_every_round_has_a_status_and_watching_changes_nothing(shop):
    seen, options = [], {"k": [2, 5], "algorithm": "kmeans,em", "cells": 256}
    watched = fit(shop, on_round=seen.append, **options)
    assert watched.describe() == fit(shop, **options).describe()
    documents = [status.describe() for status in seen]
    assert [d["rows"] for d in documents] == [2000, 6000, 18_000, 50_000, 80_000]
    assert all(
        len(d["models"]) == 4 and d["energy"] > 0 and d["seconds_left"] >= 0 for d in documents
    )
    assert [model["k"] for model in seen[1].model().describe()["models"]] == [2, 5, 2, 5]
    assert seen[1].model().describe()["rows"] == 6000


def test_a_model_taken_from_a_running_job_knows_what_it_has_read(broken, shop):
    seen = []
    whole = fit(shop, k=2, cells=256, on_round=seen.append)
    for early, source in ((load(broken[1]), broken[0]), (seen[0].model(), shop)):
        completed = early.update(source).describe()
        assert (completed["rows"], completed["early_stop"]) == (80_000, None)
    with pytest.raises(InputError, match="both hold"):
        dask_scalable.merge(seen[-1].model(), whole)


def test_an_update_keeps_the_label_while_rows_are_lacking(shop):
    more = fit(shop, k=2, fraction=0.25).update(shop, max_rows=20_000).describe()
    assert (more["rows"], more["early_stop"]["share"]) == (40_000, 0.5)
    sampled = fit(shop, k=2, max_rows=500).update(shop).describe()
    assert sampled["early_stop"]["share"] == pytest.approx(78_500 / 80_000, abs=1e-3)


def test_a_stopped_job_is_labelled_and_can_be_resumed_or_updated(shop, tmp_path):
    stopped = fit(
        shop,
        k=3,
        cells=256,
        refine=1,
        checkpoint=tmp_path / "c",
        on_round=lambda status: status.stop(),
    )
    assert stopped.describe()["early_stop"] == {"reason": "the job was stopped", "share": 0.025}
    assert stopped.describe()["passes"] == 1
    assert resume(tmp_path / "c").describe() == fit(shop, k=3, cells=256, refine=1).describe()
    completed = stopped.update(shop).describe()
    assert (completed["rows"], completed["early_stop"], completed["files"]) == (80_000, None, 40)


@pytest.mark.parametrize("rule", ["movement", "energy"])
def test_a_stop_rule_ends_a_shuffled_scan_early_but_not_a_sorted_one(rule, tmp_path):
    values, labels, means = blobs(256_000, 4, 3)
    values[:2000] += 200
    labels[:2000] = 4
    options = {"k": 5, "cells": 256, "stop": rule, "tolerance": 0.05}
    early = fit(
        in_files(np.random.default_rng(0).permutation(values), tmp_path / "shuffled"), **options
    )
    assert early.describe()["early_stop"]["share"] == early.describe()["rows"] / 256_000 < 0.5
    assert error(values[2000:], centres(early)) < 1.01 * error(values[2000:], means)
    for scan in ("random", "sequential"):
        whole = fit(
            in_files(values[np.argsort(labels)], tmp_path / "sorted"), scan=scan, **options
        ).describe()
        assert (whole["rows"], whole["early_stop"], min(whole["counts"])) == (256_000, None, 2000)


def test_one_odd_file_at_the_end_holds_off_the_stop(tmp_path):
    values = blobs(256_000, 3, 2)[0]
    values[-100:] += 500
    found = fit(
        in_files(values, tmp_path), k=4, cells=256, stop="energy", tolerance=0.2, scan="sequential"
    ).describe()
    assert min(found["counts"]) == 100
    for number in range(32):
        write(
            {"x": values[:4000, 0], "c": ["a", "q" if number == 31 else "b"] * 2000},
            tmp_path / "c" / f"{number:02}.parquet",
        )
    assert (
        fit(
            tmp_path / "c", k=3, cells=256, stop="energy", tolerance=0.2, scan="sequential"
        ).describe()["rows"]
        == 128_000
    )


def test_many_models_stop_when_enough_have_settled(tmp_path):
    folder = in_files(blobs(256_000, 3, 2)[0], tmp_path)
    options = {"k": [3, 3 * 20], "cells": 512, "stop": "movement", "tolerance": 0.02}
    first, half, every = (
        fit(folder, stop_when=when, **options).describe()["rows"] for when in ("first", 0.5, "all")
    )
    assert first == half < every


def test_limits_on_rows_fraction_and_time(shop, tmp_path):
    assert fit(shop, k=2, max_rows=11_000).describe()["rows"] == 10_000
    assert fit(shop, k=2, fraction=0.25, refine=1).describe()["early_stop"] == {
        "reason": "of --fraction",
        "share": 0.25,
    }
    assert fit(shop, k=2, max_time=1e-6).describe()["rows"] == 2000
    one_group = write(shop_table(50_000), tmp_path / "one.parquet")
    assert fit(one_group, k=2, max_rows=5000).describe()["rows"] == pytest.approx(5000, rel=0.05)


def test_a_sample_scan_sees_every_file_and_a_part_of_a_sorted_table_warns(tmp_path):
    folder = in_files(np.repeat(np.arange(64.0), 2000)[:, None], tmp_path)
    sampled = fit(folder, k=64, scan="sample", fraction=0.1, columns="x0")
    assert sorted(centres(sampled)[:, 0].round()) == list(range(64))
    assert sampled.describe()["rows"] == pytest.approx(12_800, rel=0.03)
    first = fit(folder, k=1, scan="sequential", fraction=0.25, columns="x0")
    assert centres(first)[0, 0] == pytest.approx(7.5)
    assert "may lack whole groups" in " ".join(first.describe()["notes"])
