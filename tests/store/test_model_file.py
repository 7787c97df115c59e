import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest
from helpers import STORED, mangled, npy, repacked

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
        assert loaded.select(number).describe() == model.select(number).describe()
        assert (
            loaded.select(number)
            .predict(mixed_table())
            .equals(model.select(number).predict(mixed_table()))
        )
    assert loaded.refit(k=4).describe() == model.refit(k=4).describe()
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


def test_any_fsspec_location(model):
    model.save("memory://models/m")
    assert load("memory://models/m").describe() == model.describe()


def test_format_version_1_still_opens():
    stored = load(STORED / "version-1.model")
    document = stored.describe()
    assert (document["rows"], document["counts"], len(document["models"])) == (
        300,
        [100, 100, 100],
        4,
    )
    assert sorted(round(centre["x"]) for centre in document["centers"]) == [0, 10, 20]
    for usable in (
        stored.select(k=3, algorithm="kmeans"),
        stored.select(k=3, algorithm="em"),
        stored.refit(k=3),
    ):
        assert np.bincount(usable.predict(mixed_table())["cluster"]).tolist() == [100, 100, 100]


def test_format_version_2_still_opens():
    """Groups with several centres, a transformed and weighted column, a described one, a key and a note."""
    document = load(STORED / "version-2-groups.model").describe()
    assert (document["algorithm"], document["counts"]) == ("groups", [200, 200])
    assert load(STORED / "version-2-groups.model").predict({"x0": [0.0, 1.0], "x1": [1.0, -0.5]})[
        "cluster"
    ].to_pylist() == [0, 1]
    stored = load(STORED / "version-2.model")
    document = stored.describe()
    assert (document["counts"], document["log_scales"], list(document["described"][0])) == (
        [100] * 3,
        {"amount": 1.0},
        ["paid"],
    )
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
    repacked(
        saved, "dask-scalable.json", lambda text: json.dumps(json.loads(text) | {"version": 99})
    )
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load(saved)


def test_indexes_are_checked_before_any_kernel_sees_them(saved):
    repacked(saved, "sample/cell.npy", lambda content: npy(np.load(io.BytesIO(content)) + 1000))
    with pytest.raises(InputError, match="out of range"):
        load(saved)


def test_damage_is_refused_or_harmless(model, saved):
    content, random, refused = saved.read_bytes(), np.random.default_rng(0), 0
    for trial in range(200):
        damaged, place = bytearray(content), random.integers(len(content))
        damaged[place] ^= 0xFF
        saved.write_bytes(damaged[:place] if trial % 4 == 0 else damaged)
        try:
            assert load(saved).describe() == model.describe()
        except InputError:
            refused += 1
    assert refused > 150


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_mangled_manifest_or_array_with_right_checksums_is_refused_or_usable(run, tmp_path):
    random, statuses = np.random.default_rng(0), []
    fit(mixed_table(), algorithm="kmeans,em", cells=16, max_k=3).update(mixed_table()).save(
        tmp_path / "whole"
    )
    for trial in range(300):
        (path := tmp_path / "m").write_bytes((tmp_path / "whole").read_bytes())
        if trial % 3:
            repacked(
                path,
                "dask-scalable.json",
                lambda text: json.dumps(mangled(json.loads(text), random)),
            )
        else:
            name, factor = (
                random.choice(zipfile.ZipFile(path).namelist()[1:]),
                int(random.choice([0, -1, 10**15])),
            )
            repacked(
                path,
                name,
                lambda content, factor=factor: npy(np.load(io.BytesIO(content)) * factor),
            )
        status, _, err = run("show", path, *["--json"] * (trial % 2))
        assert status in (0, 2), (trial, err)
        statuses.append(status)
    assert 0.3 < statuses.count(2) / len(statuses) < 1


def test_an_oversized_file_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr("dask_scalable.store.files.MOST_BYTES", 1000)
    with pytest.raises(InputError, match="larger than a model can be"):
        load(saved)
