"""A model as scikit-learn's objects, and as SQL, gives the same labels."""

import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import blobs, shop_table

from dask_scalable import InputError, fit

VALUES, LABELS, _ = blobs(6000, 3, 3)
FRAME = pd.DataFrame(VALUES, columns=list("abc"))


@pytest.mark.parametrize("scale", ["standard", "none"])
@pytest.mark.parametrize("covariance", [None, "diag", "full", "spherical"])
def test_scikit_learns_own_objects_predict_the_same(scale, covariance):
    frame = FRAME * [1, 30, 0.1] + 500
    mixture_settings = {"algorithm": "em", "covariance": covariance} if covariance else {}
    model = fit(frame, k=5, scale=scale, **mixture_settings)
    exported = model.to_sklearn()
    predicted = model.predict(frame)
    assert np.array_equal(exported.predict(frame), predicted["cluster"])
    if covariance:
        assert exported.score_samples(frame) == pytest.approx(
            predicted["log_density"].to_numpy(), abs=1e-6
        )
    else:
        assert exported.transform(frame).min(axis=1) == pytest.approx(
            predicted["distance"].to_numpy(), abs=1e-5
        )


def test_sql_gives_the_same_clusters_in_duckdb(run, tmp_path):
    table = shop_table(5000).rename_columns({"city": 'ci"ty; --'})
    table = table.append_column("wild", pa.array(np.resize([np.nan, np.inf, 1.0, 2.5], 5000)))
    table = table.append_column("vector", pa.array(list(VALUES[:5000])))
    table = table.append_column("code", pa.array(LABELS[:5000]))
    model = fit(table, k=7, columns=table.column_names, categorical="code", max_categories=3)
    model.save(tmp_path / "m")
    expression = run("sql", tmp_path / "m")[1]
    labels = duckdb.sql(f'SELECT {expression} AS c FROM "table"').fetchnumpy()["c"]
    assert labels.tolist() == model.predict(table)["cluster"].to_pylist()
    with pytest.raises(InputError, match="no categories"):
        model.to_sklearn()


def test_sql_in_another_dialect():
    model = fit(FRAME, k=4)
    connection = sqlite3.connect(":memory:")
    connection.create_function("POWER", 2, pow)
    FRAME.to_sql("t", connection)
    rows = connection.execute(f"SELECT {model.to_sql('sqlite')} FROM t").fetchall()
    assert [cluster for (cluster,) in rows] == model.predict(FRAME)["cluster"].to_pylist()
