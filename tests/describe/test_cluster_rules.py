"""What a profile says in words and in SQL is true of its cluster."""

import numpy as np
import pytest
from helpers import blobs, in_duckdb, predicted_labels, shop_table

from dask_scalable import fit


def test_rules_run_as_sql_and_measure_what_they_say():
    table = shop_table(20_000).rename_columns({"city": 'the "city"', "units": "order"})
    model = fit(table, k=5)
    label = predicted_labels(model, table)
    for cluster, profile in enumerate(model.profiles()):
        rule = profile["rule"]
        picked = in_duckdb(table, f"coalesce({rule['where']}, false)")
        assert rule["where"].count(" AND ") < 4
        assert rule["precision"] == pytest.approx((label[picked] == cluster).mean())
        assert rule["recall"] == pytest.approx(picked[label == cluster].mean())
        assert min(rule["precision"], rule["recall"]) > 2 * profile["share"]
        assert fit(table, k=1, where=rule["where"]).describe()["rows"] == picked.sum()
    hostile = {"c": ["it's", "'); DROP TABLE t; --"] * 50}
    conditions = [profile["rule"]["where"] for profile in fit(hostile, k=2).profiles()]
    assert [in_duckdb(hostile, condition).sum() for condition in conditions] == [50, 50]


def test_a_profile_says_when_a_cluster_is_mostly_incomplete():
    values, group, _ = blobs(3000, 3, 3)
    values[group == 1, 0] = np.nan
    model = fit(values, k=3)
    incomplete = predicted_labels(model, values)[group == 1][0]
    assert "x0 always missing" in model.profiles()[incomplete]["description"]
    told = [profile["mostly_incomplete"] for profile in model.profiles()]
    assert np.flatnonzero(told).tolist() == [incomplete]
