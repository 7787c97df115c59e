"""A model file gives its model back, old ones still open, and damaged ones are refused."""

import io
import json
import os
import pickle

import numpy as np
import pytest
from damage import mangle_array, mangle_manifest, with_damaged_bytes
from helpers import STORED, npy, repacked

from dask_scalable import InputError, fit, load


def mixed_table():
    step = np.arange(300)
    group = step % 3
    return {
        "x": np.where(step % 17, group * 10 + np.sin(step), np.nan),
        "y": group * -4 + np.cos(step),
        "c": np.array(list("uvw"))[group],
    }


@pytest.fixture(scope="module")
def model():
    return fit(mixed_table(), k=[2, 3], algorithm="kmeans,em", covariance="full", cells=16)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "m")
    return tmp_path / "m"


def test_a_model_comes_back_whole(model, saved, tmp_path):
    loaded = load(saved)
    for number in range(4):
        before = model.select(number)
        after = loaded.select(number)
        assert after.describe() == before.describe()
        assert after.predict(mixed_table()).equals(before.predict(mixed_table()))
    assert loaded.refit(k=4).describe() == model.refit(k=4).describe()
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


def test_any_fsspec_location(model):
    model.save("memory://models/m")
    assert load("memory://models/m").describe() == model.describe()


def test_format_version_1_still_opens():
    stored = load(STORED / "version-1.model")
    document = stored.describe()
    assert document["rows"] == 300
    assert document["counts"] == [100, 100, 100]
    assert len(document["models"]) == 4
    assert sorted(round(centre["x"]) for centre in document["centers"]) == [0, 10, 20]
    for usable in (
        stored.select(k=3, algorithm="kmeans"),
        stored.select(k=3, algorithm="em"),
        stored.refit(k=3),
    ):
        assert np.bincount(usable.predict(mixed_table())["cluster"]).tolist() == [100, 100, 100]


def test_format_version_2_with_groups_of_several_centres_still_opens():
    stored = load(STORED / "version-2-groups.model")
    document = stored.describe()
    assert document["algorithm"] == "groups"
    assert document["counts"] == [200, 200]
    labels = stored.predict({"x0": [0.0, 1.0], "x1": [1.0, -0.5]})["cluster"]
    assert labels.to_pylist() == [0, 1]


def test_format_version_2_still_opens():
    """It has a transformed and weighted column, a described one, a key and a note."""
    stored = load(STORED / "version-2.model")
    document = stored.describe()
    assert document["counts"] == [100, 100, 100]
    assert document["log_scales"] == {"amount": 1.0}
    assert list(document["described"][0]) == ["paid"]
    assert "Left out, as identifiers: id" in document["notes"][0]
    assert "id" in document["profiles"][0]["unusual_rows"][0]["key"]
    rows = {"x": [0.0, 10.0, 20.0, np.nan], "amount": [5.0] * 4}
    for usable in (
        stored.select(algorithm="kmeans"),
        stored.select(algorithm="em"),
        stored.refit(k=3),
    ):
        assert set(usable.predict(rows)["cluster"].to_pylist()) == {0, 1, 2}


def test_a_failed_write_leaves_the_old_file_and_no_litter(model, saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        model.select(0).save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == ["m"]


def test_nothing_is_unpickled(saved, monkeypatch):
    repacked(saved, "origin.npy", lambda _: npy(np.array([{"a": 1}, 2], object)))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(InputError, match="origin has the wrong shape or type"):
        load(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    def with_version_99(manifest):
        return json.dumps(json.loads(manifest) | {"version": 99})

    repacked(saved, "dask-scalable.json", with_version_99)
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load(saved)


def test_indexes_are_checked_before_any_kernel_sees_them(saved):
    repacked(saved, "sample/cell.npy", lambda content: npy(np.load(io.BytesIO(content)) + 1000))
    with pytest.raises(InputError, match="out of range"):
        load(saved)


def test_damage_is_refused_or_harmless(model, saved):
    content = saved.read_bytes()
    random = np.random.default_rng(0)
    n_refused = 0
    for trial in range(200):
        saved.write_bytes(with_damaged_bytes(content, random, is_cut=trial % 4 == 0))
        try:
            assert load(saved).describe() == model.describe()
        except InputError:
            n_refused += 1
    assert n_refused > 150


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mangled_manifest_or_array_with_right_checksums_is_refused_or_usable(run, tmp_path):
    path = tmp_path / "m"
    model = fit(mixed_table(), algorithm="kmeans,em", cells=16, max_k=3)
    model.update(mixed_table()).save(path)
    content = path.read_bytes()
    random = np.random.default_rng(0)
    statuses = []
    for trial in range(300):
        path.write_bytes(content)
        if trial % 3:
            mangle_manifest(path, random)
        else:
            mangle_array(path, random)
        flags = ["--json"] if trial % 2 else []
        status, _, errors = run("show", path, *flags)
        assert status in (0, 2), (trial, errors)
        statuses.append(status)
    assert 0.3 < statuses.count(2) / len(statuses) < 1


def test_an_oversized_file_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr("dask_scalable.store.files.MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="larger than a model can be"):
        load(saved)
