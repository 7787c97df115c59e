"""Queries on a clustering model. The laws that it shares with cubes are tested with those."""

import numpy as np
import pyarrow.compute as pc
import pytest
from helpers import shop_table

from dask_scalable import fit

ROWS = 40_000


@pytest.fixture(scope="module")
def table():
    return shop_table(ROWS)


def test_the_cluster_is_a_column_of_a_model(table):
    model = fit(table, k=4, cells=512)
    sizes = model.query("SELECT cluster, count(*) AS n FROM t GROUP BY cluster")
    assert sizes["n"].to_pylist() == pytest.approx(model.describe()["counts"], abs=1)

    sql = "SELECT cluster, count(*) AS n FROM t WHERE price > 25 GROUP BY cluster"
    answer = model.query(sql, verify=table)
    labels = model.predict(table)["cluster"].to_numpy()
    true_counts = np.bincount(labels[table["price"].to_numpy() > 25])
    assert answer["n_exact"].to_pylist() == true_counts[answer["cluster"].to_numpy()].tolist()
    assert answer["n"].to_numpy() == pytest.approx(answer["n_exact"].to_numpy(), abs=0.02 * ROWS)


def test_a_weighted_model_counts_weight(table):
    model = fit(table, k=2, cells=256, weight="units")
    assert model.estimate("count").value == pc.sum(table["units"]).as_py()
