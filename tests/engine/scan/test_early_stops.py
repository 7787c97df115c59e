"""Scans that end before the table does: stop rules, limits and samples."""

import numpy as np
import pytest
from helpers import blobs, centres, error, shop_table, write

from dask_scalable import fit, resume

pytestmark = pytest.mark.usefixtures("small_partitions")


def in_files(values, folder, files=64):
    for number, part in enumerate(np.array_split(values, files)):
        write(part, folder / f"{number:03d}.parquet")
    return folder


def test_an_update_keeps_the_label_while_rows_are_lacking(shop):
    half = fit(shop, k=2, fraction=0.25).update(shop, max_rows=20_000).describe()
    assert half["rows"] == 40_000
    assert half["early_stop"]["share"] == 0.5
    sampled = fit(shop, k=2, max_rows=500).update(shop).describe()
    assert sampled["early_stop"]["share"] == pytest.approx(78_500 / 80_000, abs=1e-3)


def test_a_stopped_job_is_labelled_and_can_be_resumed_or_updated(shop, tmp_path):
    def stop(status):
        status.stop()

    stopped = fit(shop, k=3, cells=256, refine=1, checkpoint=tmp_path / "c", on_round=stop)
    assert stopped.describe()["early_stop"] == {"reason": "the job was stopped", "share": 0.025}
    assert stopped.describe()["passes"] == 1
    assert resume(tmp_path / "c").describe() == fit(shop, k=3, cells=256, refine=1).describe()
    completed = stopped.update(shop).describe()
    assert completed["rows"] == 80_000
    assert completed["early_stop"] is None
    assert completed["files"] == 40


@pytest.mark.parametrize("rule", ["movement", "energy"])
def test_a_stop_rule_ends_a_shuffled_scan_early_but_not_a_sorted_one(rule, tmp_path):
    values, labels, means = blobs(256_000, 4, 3)
    values[:2000] += 200
    labels[:2000] = 4
    options = {"k": 5, "cells": 256, "stop": rule, "tolerance": 0.05}
    shuffled = np.random.default_rng(0).permutation(values)
    early = fit(in_files(shuffled, tmp_path / "shuffled"), **options)
    assert early.describe()["early_stop"]["share"] == early.describe()["rows"] / 256_000 < 0.5
    assert error(values[2000:], centres(early)) < 1.01 * error(values[2000:], means)
    for scan in ("random", "sequential"):
        folder = in_files(values[np.argsort(labels)], tmp_path / "sorted")
        whole = fit(folder, scan=scan, **options).describe()
        assert whole["rows"] == 256_000
        assert whole["early_stop"] is None
        assert min(whole["counts"]) == 2000


def test_one_odd_file_at_the_end_holds_off_the_stop(tmp_path):
    values = blobs(256_000, 3, 2)[0]
    values[-100:] += 500
    options = {"cells": 256, "stop": "energy", "tolerance": 0.2, "scan": "sequential"}
    document = fit(in_files(values, tmp_path), k=4, **options).describe()
    assert min(document["counts"]) == 100
    for number in range(32):
        category = "q" if number == 31 else "b"
        columns = {"x": values[:4000, 0], "c": ["a", category] * 2000}
        write(columns, tmp_path / "c" / f"{number:02}.parquet")
    assert fit(tmp_path / "c", k=3, **options).describe()["rows"] == 128_000


def test_many_models_stop_when_enough_have_settled(tmp_path):
    folder = in_files(blobs(256_000, 3, 2)[0], tmp_path)
    options = {"k": [3, 3 * 20], "cells": 512, "stop": "movement", "tolerance": 0.02}
    first, half, last = (
        fit(folder, stop_when=when, **options).describe()["rows"] for when in ("first", 0.5, "all")
    )
    assert first == half < last


def test_limits_on_rows_fraction_and_time(shop, tmp_path):
    assert fit(shop, k=2, max_rows=11_000).describe()["rows"] == 10_000
    quarter = fit(shop, k=2, fraction=0.25, refine=1).describe()
    assert quarter["early_stop"] == {"reason": "of --fraction", "share": 0.25}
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
