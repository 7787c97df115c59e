"""Codes, labels, saved indexes, our own predictions and rounding errors are not clustered on."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import notes, predicted_labels, same_partition

from dask_scalable import build_cube, fit
from dask_scalable.features.rounding import differ_only_by_rounding
from dask_scalable.schema import Column
from dask_scalable.sources.predictions import prediction_columns

ROWS = 900
GROUP = np.arange(ROWS) % 3
ZIPS = np.array(["01103", "02139", "60614"])


def shoppers(**more):
    noise = np.random.default_rng(0).normal(size=(ROWS, 2))
    values = np.array([[30, 40], [54, 44], [41, 76]])[GROUP] + noise
    return pd.DataFrame(values, columns=["age", "basket"]).assign(**more)


def kinds(model):
    return model.describe()["column_kinds"]


@pytest.fixture
def zip_csv(tmp_path):
    shoppers(zip=ZIPS[GROUP]).to_csv(tmp_path / "zip.csv", index=False)
    return tmp_path / "zip.csv"


def test_digits_with_leading_zeros_are_codes_with_their_zeros(zip_csv, tmp_path):
    model = fit(zip_csv, k=3)
    assert sorted(centre["zip"] for centre in model.describe()["centers"]) == list(ZIPS)
    assert "Read as codes, for their leading zeros: zip" in notes(model)

    # This file alone would pass for numbers.
    shoppers(zip="60614").to_csv(tmp_path / "more.csv", index=False)
    counts = model.update(tmp_path / "more.csv").query("SELECT zip, count(*) AS n GROUP BY zip")
    assert counts["zip"].to_pylist() == list(ZIPS)
    assert counts["n"].to_pylist() == pytest.approx([300, 300, 1200])


@pytest.mark.parametrize("where", ["zip = '02139'", "zip = 2139"])
def test_a_filter_finds_a_code_with_or_without_its_zeros(zip_csv, where):
    assert fit(zip_csv, k=1, where=where).describe()["rows"] == 300


def test_a_model_of_padded_amounts_goes_on_reading_numbers(zip_csv):
    model = fit(zip_csv, k=3, columns=["zip"])
    assert kinds(model) == {"zip": "number"}
    assert same_partition(predicted_labels(model, zip_csv), GROUP)


def test_padded_months_stay_numbers(tmp_path):
    months = [f"{row % 12 + 1:02}" for row in range(ROWS)]
    shoppers(month=months, state_code=months).to_csv(tmp_path / "t.csv", index=False)
    found = kinds(fit(tmp_path / "t.csv", k=2))
    assert (found["month"], found["state_code"]) == ("number", "text")


def test_labels_are_known_by_name_and_by_values():
    random = np.random.default_rng(1)
    scattered = random.choice(random.lognormal(6, 1, 60).round(), ROWS)
    labels = {"flight": scattered, "storeCode": GROUP, "zip": random.integers(10_000, 10_100, ROWS)}
    amounts = {
        "flights": scattered,
        "lines_of_code": scattered,
        "route": random.normal(120, 15, ROWS).round(),
        "code": random.random(ROWS),
    }
    table = shoppers(**labels, **amounts)
    model = fit(table, k=2, scale="auto")
    assert [name for name, kind in kinds(model).items() if kind == "code"] == list(labels)
    assert "Taken for labels, and so as categories: flight, storeCode" in notes(model)

    assert kinds(fit(table, k=2, scale="auto", columns=["age", "flight"]))["flight"] == "number"
    assert set(kinds(fit(table, k=2)).values()) == {"number"}


@pytest.mark.parametrize("name", ["", "rownames", "Unnamed: 0"])
def test_a_saved_index_with_holes_is_left_out(tmp_path, name):
    shoppers().iloc[::2].to_csv(tmp_path / "t.csv", index_label=name)
    model = fit(tmp_path / "t.csv", k=3)
    assert list(kinds(model)) == ["age", "basket"]
    assert "as a saved index" in notes(model)
    if name:
        assert name in kinds(fit(tmp_path / "t.csv", k=3, columns=[name, "age"]))


@pytest.mark.parametrize("by_cluster", [False, True])
def test_our_own_predictions_are_left_out(tmp_path, by_cluster):
    table = shoppers(distance=GROUP * 2.5)
    fit(table, k=3).predict(table, output=tmp_path / "out", partition_by_cluster=by_cluster)
    own = ["age", "basket", "distance"]
    model = fit(tmp_path / "out", k=2, where="cluster = 0")
    assert list(kinds(model)) == own
    assert "as written by predict" in notes(model)
    assert build_cube(tmp_path / "out").estimate("count", where={"cluster": 0}).value == 300

    labelled = pq.read_table(tmp_path / "out")
    known_by_metadata = labelled.drop(["cluster", "outlier_score"])
    assert list(kinds(fit(known_by_metadata, k=2))) == own
    known_as_a_set = labelled.to_pandas()
    assert list(kinds(fit(known_as_a_set, k=2))) == own


@pytest.mark.parametrize(
    ("own", "added"),
    [
        ("cluster distance", ""),
        ("distance outlier_score probability", ""),
        ("distance", "cluster probability log_density outlier_score"),
        ("x", "cluster distance probability log_density outlier_score"),
        ("cluster", "predicted_cluster distance outlier_score"),
        (
            "x",
            (
                "cluster distance outlier_score "
                "predicted_cluster predicted_distance predicted_outlier_score"
            ),
        ),
    ],
)
def test_without_metadata_only_a_whole_set_counts(own, added):
    schema = pa.schema([(name, pa.float64()) for name in f"{own} {added}".split()])
    assert prediction_columns(schema) == set(added.split())


def test_a_column_that_varies_only_by_rounding_moves_no_row():
    net = np.random.default_rng(2).uniform(5, 500, ROWS)
    table = shoppers(rate=(net * 1.19 - net) / net, rest=net * 0.1 + net * 0.9 - net)
    model = fit(table, k=6)
    assert "constant but for rounding: rate" in notes(model)
    assert list(kinds(model)) == list(kinds(model.refit(k=4))) == ["age", "basket"]
    assert list(kinds(model.update(table + 0))) == ["age", "basket"]
    assert "rate" in kinds(fit(table, k=6, columns=["age", "rate"]))


@pytest.mark.parametrize(
    ("low", "high"), [(1e15, 1e15 + 3), (1.7e9, 1.7e9 + 1e-3), (1.1e-19, 4.3e-19), (0.0, 1.0)]
)
def test_small_real_differences_are_not_rounding(low, high):
    assert not differ_only_by_rounding(Column(("x",), "number"), low, high)
