"""Users can weigh columns."""

import numpy as np
import pytest
from helpers import in_duckdb, predicted_labels, same_partition

from dask_scalable import InputError, fit


def test_column_weights_multiply_the_squared_distance():
    random = np.random.default_rng(0)
    a, b, c = random.integers(0, 2, (3, 4000))
    table = {
        "a": a + 0.1 * random.normal(size=4000),
        "b": b + 0.1 * random.normal(size=4000),
        "c": np.array(["p", "q"])[c],
    }
    for name, truth in zip("abc", (a, b, c), strict=True):
        model = fit(table, k=2, column_weights={name: 9})
        assert same_partition(predicted_labels(model, table), truth)
        assert (in_duckdb(table, model.to_sql()) == predicted_labels(model, table)).all()
    one = fit(table, k=1, scale="none", column_weights="a=4,b=0,c=3")
    assert one.describe()["error"] == pytest.approx(4 * table["a"].var() + 3 * 2 * c.var())
    mean_squared_distance = np.mean(np.square(one.predict(table)["distance"]))
    assert mean_squared_distance == pytest.approx(one.describe()["error"])
    with pytest.raises(InputError, match="`column_weights`: the model has no column 'd'"):
        fit(table, k=2, column_weights={"d": 2})
