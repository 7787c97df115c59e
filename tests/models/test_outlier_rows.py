"""Extreme and incomplete rows neither take a cluster nor hide a rare one."""

import numpy as np
import pytest
from helpers import blobs, in_duckdb, notes, predicted_labels, same_partition, write

from dask_scalable import fit


@pytest.mark.parametrize("rows", [6000, 150_000])
@pytest.mark.parametrize("options", [{}, {"k": 4, "scale": "auto", "refine": 1}])
def test_extreme_rows_take_no_cluster_but_a_rare_group_does(rows, options, tmp_path):
    values, group, means = blobs(rows, 3, 3)
    values[:40] = 60 + values[:40] - means[group[:40]]
    group[:40] = 3
    values[[100, 200, 5500], [0, 1, 2]] = 1e5, -1e6, 1e7
    for number, part in enumerate(np.array_split(values, [5000])):
        write(part, tmp_path / "t" / f"{number}.parquet", row_group_size=150)
    model = fit(tmp_path / "t", **options)
    document = model.describe()
    usual = np.abs(values).max(axis=1) < 1e4
    assert same_partition(predicted_labels(model, values)[usual], group[usual])
    assert sum(document["counts"]) == rows
    assert max(abs(x) for centre in document["centers"] for x in centre.values()) < 70
    assert "3 rows" in notes(model)
    unusual = [row for profile in document["profiles"] for row in profile["unusual_rows"]]
    unusual.sort(key=lambda row: -row["outlier_score"])
    places = [(row["file"], row["row"], row["column"]) for row in unusual[:3]]
    assert places == [("1.parquet", 500, "x2"), ("0.parquet", 200, "x1"), ("0.parquet", 100, "x0")]


def test_an_unusual_row_is_known_by_its_key_or_by_its_number_before_any_filter(run, tmp_path):
    x = np.append(np.random.default_rng(0).normal(size=499), 30.0)
    write({"customer_id": 7000 + 3 * np.arange(500), "x": x}, tmp_path / "t.parquet")
    run("fit", tmp_path / "t.parquet", "-o", tmp_path / "m", "-k", 1)
    assert "customer_id 8497" in run("show", tmp_path / "m")[1]
    assert fit({"x": x}, k=1, where="x > 0").profiles()[0]["unusual_rows"][0]["row"] == 499


def test_incomplete_rows_do_not_fill_a_tiny_extreme_cluster():
    random = np.random.default_rng(0)
    delay = random.normal(0, 10, 120_000)
    distance = random.choice([300, 1000, 2500], 120_000) + random.normal(0, 150, 120_000)
    delay[:100] = random.normal(800, 10, 100)
    distance[:100] = random.normal(650, 150, 100)
    delay[-12_000:] = np.nan
    table = {"delay": delay, "distance": distance}
    model = fit(table, k=4)
    label = predicted_labels(model, table)
    assert np.flatnonzero(label == label[0]).tolist() == pytest.approx(list(range(100)))
    assert model.describe()["counts"][label[0]] < 200
    assert (in_duckdb(table, model.to_sql()) == label).all()
