"""Profiles say what sets a cluster apart, and say the same in every form."""

import csv
import io
import json

import pytest
from trips import trips

from dask_scalable import build_cube, fit


@pytest.fixture(scope="module")
def model():
    return fit(trips(), k=3, cells=256, sample=3000)


def test_a_profile_says_what_sets_a_cluster_apart(model):
    far = next(profile for profile in model.profiles() if "mostly JFK" in profile["description"])
    # Hours are in proportion to distance, so either may be named.
    phrases = set(far["description"].replace("hours", "distance").split(", "))
    assert phrases == {"origin mostly JFK", "distance high", "delay mostly missing"}

    trait = next(trait for trait in far["traits"] if trait["column"] == "distance")
    assert trait["value"] == pytest.approx(2500, abs=5)
    assert trait["table"] == pytest.approx(1034, abs=5)
    assert far["share"] == pytest.approx(1 / 3, abs=0.01)

    assert far["typical_rows"]
    for row in far["typical_rows"]:
        assert abs(row["values"]["distance"] - 2500) < 50
        assert row["values"]["origin"] == "JFK"
    assert far["unusual_rows"][0]["values"]["distance"] == pytest.approx(9876.54321, abs=1e-9)


def test_profiles_as_text_json_csv_and_a_frame(model, run, tmp_path):
    model.save(tmp_path / "m")
    _, text, _ = run("show", tmp_path / "m")
    assert "origin mostly JFK (90% against 30%)" in text

    _, json_text, _ = run("show", tmp_path / "m", "--json")
    assert json.loads(json_text)["profiles"] == model.profiles()

    _, csv_text, _ = run("show", tmp_path / "m", "--csv")
    rows = list(csv.DictReader(io.StringIO(csv_text)))
    frame = model.to_frame()
    assert [float(row["distance mean"]) for row in rows] == frame["distance mean"].tolist()
    assert [row["description"] for row in rows] == frame["description"].tolist()


def test_formulas_and_markup_stay_text(run, tmp_path):
    table = {
        "=cmd()": [-1.0, -1, 9, 9],
        "<b>c": ["@SUM(1)", "@SUM(1)", "<img src=x>", "<img src=x>"],
    }
    model = fit(table, k=2)
    model.save(tmp_path / "m")
    _, csv_text, _ = run("show", tmp_path / "m", "--csv")
    cells = [cell for row in csv.reader(io.StringIO(csv_text)) for cell in row]
    assert {"'=cmd() mean", "'@SUM(1)", "-1.0"} <= set(cells)
    assert not any(cell.startswith(("=", "@")) for cell in cells)

    assert "&lt;img" in model._repr_html_()
    assert "<img" not in model._repr_html_()
    assert "&lt;b&gt;c" in build_cube({"<b>c": [1, 2]})._repr_html_()
