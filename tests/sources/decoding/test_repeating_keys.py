"""Columns that are named like keys are not clustered."""

import numpy as np
from helpers import notes

from dask_scalable import build_cube, fit


def test_keys_that_repeat_are_left_out_but_a_cube_keeps_them():
    random = np.random.default_rng(0)
    group = np.arange(900) % 3
    keys = {name: random.integers(1, 40, 900) for name in ("storeId", "shop_id")}
    keys |= {
        "CustomerID": np.where(group, random.integers(1, 400, 900), np.nan),
        "user id": list("abcde") * 180,
    }
    table = keys | {
        "paid": 100.0 * group + random.normal(size=900),
        "heat_index": 9 * group + random.integers(0, 2, 900),
    }
    model = fit(table, k=3)
    assert model.describe()["columns"] == ["paid", "heat_index"]
    assert "as keys: storeId, shop_id, CustomerID, user id" in notes(model)
    assert fit(table, k=3, columns="storeId,paid").describe()["columns"] == ["storeId", "paid"]
    assert "storeId" in build_cube(table).describe()["columns"]
