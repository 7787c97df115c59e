"""Columns that are described for each cluster, but not clustered."""

import json
import re

import numpy as np
import pyarrow as pa
import pytest
from customer_tables import customers
from helpers import blobs, notes, predicted_labels, same_partition, write

from dask_scalable import fit, load


@pytest.mark.parametrize("rows", [3000, 120_000])
def test_described_columns_are_profiled_and_change_no_cluster(rows, run, tmp_path):
    values, group, _ = blobs(rows, 3, 2)
    random = np.random.default_rng(1)
    revenue = np.where(random.random(rows) < 0.2, np.nan, random.exponential(100 * (1 + group)))
    outcomes = {
        "revenue": revenue,
        "churned": random.random(rows) < 0.1 + 0.3 * group,
        "plan": np.array(list("abc"))[group],
    }
    table = pa.table({"x": values[:, 0], "y": values[:, 1]} | outcomes)
    path = write(table, tmp_path / "t.parquet")
    flags = ("--describe", "revenue,churned,plan", "--missing", "drop")
    document = json.loads(run("fit", path, "-o", tmp_path / "m", "-k", 3, *flags, "--json")[1])
    model = load(tmp_path / "m")
    label = predicted_labels(model, table.select(["x", "y"]))
    assert document["columns"] == ["x", "y"]
    assert document["rows"] == rows
    assert same_partition(label, group)
    for cluster, described in enumerate(document["described"]):
        true_group = group[label == cluster][0]
        assert described == {
            "revenue": pytest.approx(np.nanmean(revenue[label == cluster]), rel=1e-3),
            "churned": true_group == 2,
            "plan": "abc"[true_group],
        }
    _, shown, _ = run("show", tmp_path / "m")
    churn_rates = [outcomes["churned"][label == cluster].mean() for cluster in range(3)]
    assert re.findall(r"true (\d+%)", shown) == [f"{rate:.0%}" for rate in churn_rates]
    assert model.estimate("avg", "revenue").value == pytest.approx(np.nanmean(revenue))
    updated = model.update(table.select(["x", "y"])[:500])
    assert updated.describe()["described"][0]["plan"] == document["described"][0]["plan"]


def test_described_columns_count_outliers():
    table = customers(2000, 0)
    spent = table["spent"].to_numpy().copy()
    revenue = np.ones(2000)
    spent[0] = 1e30
    revenue[0] = 1e6
    table = table.set_column(2, "spent", pa.array(spent))
    table = table.append_column("revenue", pa.array(revenue))
    model = fit(table, describe=["revenue"])
    label = predicted_labels(model, table)
    assert "Set apart as outliers" in notes(model)
    described = model.describe()["described"][label[0]]
    assert described["revenue"] == pytest.approx(revenue[label == label[0]].mean())
