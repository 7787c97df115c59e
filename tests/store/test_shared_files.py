"""With `raw_rows="drop"`, a model, its report and a cube hold no single row."""

import io
import zipfile

import numpy as np
import pytest
from trips import trips

from dask_scalable import build_cube, fit, load

# How a report spells the table's two unique values.
UNIQUE_VALUES = ("9876.54", ">Ada<")


def stored_array(path, name):
    with zipfile.ZipFile(path) as archive:
        return np.load(io.BytesIO(archive.read(f"{name}.npy")))


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_a_shared_model_holds_no_single_row(algorithm, run, tmp_path):
    table = trips(3000)
    private = tmp_path / "private"
    fit(table, k=5, algorithm=algorithm).save(private)
    assert b'"Ada"' in private.read_bytes()
    load(private).report(tmp_path / "private.html")
    private_report = (tmp_path / "private.html").read_text()
    assert [value for value in UNIQUE_VALUES if value not in private_report] == []

    stripped = tmp_path / "stripped"
    report = tmp_path / "shared.html"
    status, _, _ = run(
        "report", private, "-o", report, "--raw-rows", "drop", "--save-model", stripped
    )
    assert status == 0
    shared_report = report.read_text()
    assert [value for value in UNIQUE_VALUES if value in shared_report] == []

    updated = tmp_path / "updated"
    fit(table, k=5, algorithm=algorithm, raw_rows="drop").update(trips(300)).save(updated)
    for path in (stripped, updated):
        assert stored_array(path, "cells/rows").min() >= 5
        assert len(stored_array(path, "sample/key")) == 0
        assert min(load(path).describe()["counts"]) >= 5
        assert b'"Ada"' not in path.read_bytes()
        assert load(path).refit(k=3).predict(table).num_rows == 3000


def test_a_shared_cube_holds_no_exact_row():
    assert build_cube(trips(300)).describe()["exact_rows"] == 300
    shared = build_cube(trips(300), raw_rows="drop")
    assert shared.describe()["exact_rows"] == 0
    assert shared.estimate("count").value == 300
