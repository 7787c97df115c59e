"""The choice among K-means, mixtures and groups of any shape."""

import sqlite3

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from customer_tables import spending
from helpers import blobs, in_duckdb, notes, predicted_labels, same_partition
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_mutual_info_score as agreement

from dask_scalable import fit, load, merge


def tilted(rows=3000):
    """Two thin groups that cross, and each row's group."""
    random = np.random.default_rng(0)
    group = np.arange(rows) % 2
    along = random.normal(size=rows)
    lines = np.column_stack([along, along * (2 * group - 1) + 1.5 * group])
    return lines + 0.08 * random.normal(size=(rows, 2)), group


def chosen_models():
    yield "groups", *make_moons(3000, noise=0.05, random_state=0), {}
    yield "groups", *make_circles(90_000, noise=0.04, factor=0.4, random_state=0), {}
    yield "em", *tilted(), {"k": 2, "algorithm": "auto"}
    table, group = spending(3000)
    yield "kmeans", np.column_stack(table.columns), group, {}


def test_the_algorithm_is_chosen_by_evidence():
    plain = fit(blobs(3000, 3, 4)[0], k=3, algorithm="auto").describe()
    assert plain["algorithm"] == "kmeans"
    assert "one centre for each cluster" in plain["reason"]
    values, group = tilted()
    model = fit(values, k=2, algorithm="auto")
    assert model.describe()["covariance"] == "full"
    assert "correlations" in model.describe()["reason"]
    assert agreement(group, predicted_labels(model, values)) > 0.75


@pytest.mark.parametrize(
    ("algorithm", "values", "group", "options"),
    list(chosen_models()),
    ids=["moons", "rings", "tilted", "skewed"],
)
def test_whatever_is_chosen_can_be_stored_exported_and_updated(
    algorithm, values, group, options, tmp_path
):
    first = fit(values, **options)
    first.save(tmp_path / "m")
    model = load(tmp_path / "m")
    document = first.describe()
    assert model.describe() == document
    assert document["algorithm"] == algorithm
    predicted = model.predict(values)
    names = document["columns"]
    label = predicted["cluster"].to_numpy()
    assert agreement(group, label) > (0.75 if algorithm == "em" else 0.98)
    assert np.mean(np.square(predicted["distance"])) == pytest.approx(document["error"], rel=0.02)
    frame = pa.table(dict(zip(names, values.T, strict=True))).to_pandas()
    assert (model.to_sklearn().predict(frame) == label).all()

    holed = np.where(np.random.default_rng(0).random(values.shape) < 0.1, np.nan, values)[:2000]
    expected = predicted_labels(model, holed)
    assert (in_duckdb(dict(zip(names, holed.T, strict=True)), model.to_sql()) == expected).all()
    database = sqlite3.connect(":memory:")
    database.execute(f"CREATE TABLE t ({', '.join(names)})")
    database.executemany(f"INSERT INTO t VALUES ({', '.join('?' * len(names))})", holed.tolist())
    rows = database.execute(f"SELECT {model.to_sql('sqlite')} FROM t")
    assert [cluster for (cluster,) in rows] == expected.tolist()

    counted = model.query("SELECT cluster, count(*) AS n FROM t GROUP BY cluster")["n"].to_numpy()
    assert counted == pytest.approx(np.bincount(label), rel=0.03)
    for successor in (
        model.update(values[:1000] * 1.001),
        merge(model, fit(values[:1000] * 1.001, k=2)),
        model.refit(),
        model.without_rows(),
    ):
        relabelled = predicted_labels(successor, values)
        assert (relabelled == label).mean() > 0.98 or same_partition(relabelled, label)
        assert len(successor.describe()["stability"]) == document["k"]


def test_a_given_algorithm_that_cuts_across_the_groups_says_so():
    random = np.random.default_rng(0)
    values = np.vstack(
        [random.normal(size=(4000, 2)) * [6, 0.3], random.normal(size=(800, 2)) * 0.3 + [1, 3]]
    )
    assert "--algorithm auto would follow" in notes(fit(values, algorithm="kmeans", scale="none"))


@pytest.mark.parametrize("name", ["atom", "lsun", "chainlink"])
def test_public_shapes_are_followed(name, public):
    table = pq.read_table(public(name))
    assert agreement(table["label"], predicted_labels(fit(table, exclude="label"), table)) > 0.98
