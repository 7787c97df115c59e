"""Profiles, and models that can be shared."""

import csv
import io
import json
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from dask_scalable import build_cube, fit, load


def trips(rows=30_000):
    random, group = np.random.default_rng(0), np.arange(rows) % 3
    distance = np.round(random.normal(np.array([300, 300, 2500])[group], 50), 3)
    distance[7] = 987654.321 / 100
    return pa.table(
        {
            "distance": distance,
            "hours": distance / 500,
            "delay": pa.array(
                random.normal(np.array([0, 90, 45])[group], 5),
                mask=(group == 2) & (random.random(rows) < 0.7),
            ),
            "origin": np.where(
                (group == 2) & (random.random(rows) < 0.9),
                "JFK",
                random.choice(["EWR", "LGA"], rows),
            ),
            "owner": np.where(np.arange(rows) == 11, "Ada", "airline"),
        }
    )


@pytest.fixture(scope="module")
def model():
    return fit(trips(), k=3, cells=256, sample=3000)


def test_a_profile_says_what_sets_a_cluster_apart(model):
    far = next(profile for profile in model.profiles() if "mostly JFK" in profile["description"])
    words = set(far["description"].replace("hours", "distance").split(", "))
    assert words == {"origin mostly JFK", "distance high", "delay mostly missing"}
    trait = next(trait for trait in far["traits"] if trait["column"] == "distance")
    assert (trait["value"], trait["table"]) == (
        pytest.approx(2500, abs=5),
        pytest.approx(1034, abs=5),
    )
    assert far["share"] == pytest.approx(1 / 3, abs=0.01)
    assert all(
        abs(row["values"]["distance"] - 2500) < 50 and row["values"]["origin"] == "JFK"
        for row in far["typical_rows"]
    )
    assert far["unusual_rows"][0]["values"]["distance"] == pytest.approx(9876.54321, abs=1e-9)


def test_profiles_as_text_json_csv_and_a_frame(model, run, tmp_path):
    model.save(tmp_path / "m")
    assert "origin mostly JFK (90% against 30%)" in run("show", tmp_path / "m")[1]
    assert json.loads(run("show", tmp_path / "m", "--json")[1])["profiles"] == model.profiles()
    rows, frame = (
        list(csv.DictReader(io.StringIO(run("show", tmp_path / "m", "--csv")[1]))),
        model.to_frame(),
    )
    assert [float(row["distance mean"]) for row in rows] == frame["distance mean"].tolist()
    assert [row["description"] for row in rows] == frame["description"].tolist()


def test_formulas_and_markup_stay_text(run, tmp_path):
    model = fit(
        {"=cmd()": [-1.0, -1, 9, 9], "<b>c": ["@SUM(1)", "@SUM(1)", "<img src=x>", "<img src=x>"]},
        k=2,
    )
    model.save(tmp_path / "m")
    cells = [
        cell
        for row in csv.reader(io.StringIO(run("show", tmp_path / "m", "--csv")[1]))
        for cell in row
    ]
    assert {"'=cmd() mean", "'@SUM(1)", "-1.0"} <= set(cells)
    assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert "&lt;img" in model._repr_html_()
    assert "<img" not in model._repr_html_()
    assert "&lt;b&gt;c" in build_cube({"<b>c": [1, 2]})._repr_html_()


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_a_shared_model_holds_no_single_row(algorithm, run, tmp_path):
    table = trips(3000)
    fit(table, k=5, algorithm=algorithm).save(tmp_path / "private")
    assert (
        run(
            "report",
            tmp_path / "private",
            "-o",
            tmp_path / "r.html",
            "--raw-rows",
            "drop",
            "--save-model",
            tmp_path / "a",
        )[0]
        == 0
    )
    fit(table, k=5, algorithm=algorithm, raw_rows="drop").update(trips(300)).save(tmp_path / "b")
    for name in "ab":
        with zipfile.ZipFile(tmp_path / name) as archive:
            rows, sample = (
                np.load(io.BytesIO(archive.read(f"{part}.npy")))
                for part in ("cells/rows", "sample/key")
            )
        assert (
            rows.min() >= 5,
            len(sample),
            min(load(tmp_path / name).describe()["counts"]) >= 5,
        ) == (True, 0, True)
        assert b'"Ada"' not in (tmp_path / name).read_bytes()
        assert load(tmp_path / name).refit(k=3).predict(table).num_rows == 3000
    assert b'"Ada"' in (tmp_path / "private").read_bytes()
    assert not any(text in (tmp_path / "r.html").read_text() for text in ("9876.54", ">Ada<"))


def test_a_shared_cube_holds_no_exact_row():
    assert build_cube(trips(300)).describe()["exact_rows"] == 300
    shared = build_cube(trips(300), raw_rows="drop")
    assert (shared.describe()["exact_rows"], shared.estimate("count").value) == (0, 300)
