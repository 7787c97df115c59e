"""What a cube knows exactly and what it admits to not knowing, whether built, updated or merged."""

import numpy as np
import pytest
from sales_table import ROWS, compare, sales

from dask_scalable import InputError, build_cube, merge

SIZE = "25kB"
REVENUE = {"revenue": "units * price"}


@pytest.fixture(scope="module")
def table():
    return sales()


@pytest.fixture(scope="module", params=["built", "updated", "merged"])
def cube(request, table):
    def build(rows):
        return build_cube(rows, size=SIZE, measure=REVENUE)

    if request.param == "built":
        return build(table)
    if request.param == "updated":
        stored_whole = build(table[:60]).update(table[60:100])
        assert not stored_whole.describe()["components"]
        return stored_whole.update(table[100:20_000]).update(table[20_000:-50]).update(table[-50:])
    with_columns_reversed = table[12_000:].select(table.column_names[::-1])
    return merge(build(table[:12_000]), build(with_columns_reversed))


def test_it_keeps_its_size_and_names_its_dimensions(cube):
    document = cube.describe()
    assert document["rows"] == ROWS
    assert 20_000 < document["bytes"] <= 25_000
    assert document["exact_by"] == ["shop", "region", "month", "day", "units"]
    assert document["measures"] == REVENUE


@pytest.mark.parametrize(
    "selected", ["count(*)", "count(price)", "sum(price)", "avg(weight)", "avg(price * units)"]
)
def test_one_dimension_is_exact(cube, table, selected):
    for keys, where in [
        ("shop", "true"),
        ("region", "true"),
        ("day", "true"),
        ("floor(units / 2)", "true"),
        ("", "true"),
        ("", "region IS NULL"),
        ("month", "month > 2"),
        ("", "shop IN ('shop 1', 'shop 9')"),
    ]:
        value, low, high, true = compare(cube, table, selected, by=keys, where=where)
        np.testing.assert_allclose([value, low, high], [true, true, true], rtol=1e-11)


def test_the_combinations_that_occur_are_listed_and_no_others(cube, table):
    for keys in ("shop, region", "month, day", "day, shop", "units, shop"):
        assert not np.isnan(compare(cube, table, "count(*)", by=keys)).any()
    assert cube.estimate("count", where={"month": 2, "day": (29, None)}) == (0, 0, 0)
    impossible = {"month": 2, "day": 30, "weight": (1e9, None)}
    assert cube.estimate("avg", "price", where=impossible).value is None


# Of three columns, groups of less than half a row are not listed.
@pytest.mark.parametrize(
    ("other_keys", "tolerance"), [("shop", 1e-6), ("shop, day", 0.03), ("floor(price / 5)", 0.03)]
)
def test_a_cross_tab_adds_up_to_the_exact_totals(cube, other_keys, tolerance):
    totals = "count(*) AS n, sum(units) AS s"
    exact = cube.query(f"SELECT month, {totals} FROM t GROUP BY 1")
    cells = cube.query(f"SELECT month, {other_keys}, {totals} FROM t GROUP BY ALL")
    for name in ("n", "s"):
        by_month = np.bincount(cells["month"], np.nan_to_num(cells[name].to_numpy()))[1:]
        np.testing.assert_allclose(by_month, exact[name], rtol=tolerance)


@pytest.mark.parametrize("selected", ["count(*)", "sum(price)", "avg(price)"])
def test_one_value_of_a_key_gets_an_interval_that_holds_the_truth(cube, table, selected):
    customers = [10_003, *np.random.default_rng(0).choice(np.unique(table["customer"]), 40)]
    results = [compare(cube, table, selected, where=f"customer = {key}") for key in customers]
    _, low, high, true = np.hstack(results)
    is_covered = (low <= true + 1e-9) & (true <= high + 1e-9)
    assert is_covered[~np.isnan(true)].mean() > 0.9


@pytest.mark.parametrize(
    "selected",
    [
        "count(*)",
        "avg(price)",
        "sum(units * price)",
        "min(price)",
        "max(weight)",
        "median(price)",
        "quantile_cont(price, 0.9)",
        "stddev(price)",
        "count(DISTINCT day)",
        "sum(price) / sum(units)",
    ],
)
def test_intervals_cover_and_estimates_are_near(cube, table, selected):
    cases = [
        ("shop", "units > 1"),
        ("month, region", "price < 9"),
        ("month, units", "true"),
        ("region", "day < 9"),
    ]
    results = [compare(cube, table, selected, by=keys, where=where) for keys, where in cases]
    value, low, high, true = np.hstack(results)
    is_answered = np.isfinite(true) & ~np.isnan(value)
    assert is_answered.sum() > 0.9 * np.isfinite(true).sum()
    is_covered = (low - 1e-6 <= true) & (true <= high + 1e-6)
    assert is_covered[is_answered].mean() > 0.88
    errors = np.abs(value - true)[is_answered] / np.maximum(np.abs(true[is_answered]), 1)
    assert np.median(errors) < 0.2


def test_statistics_that_follow_from_exact_counts_are_exact(cube, table):
    for keys, selected in [
        ("", "max(price)"),
        ("", "median(day)"),
        ("month", "max(day)"),
        ("region", "count(DISTINCT shop)"),
    ]:
        value, low, high, true = compare(cube, table, selected, by=keys)
        np.testing.assert_allclose([value, low, high], [true, true, true])
    with pytest.raises(InputError, match="distinct values of 'weight' cannot be counted"):
        cube.query("SELECT count(DISTINCT weight) FROM t")


def test_importance_decides_which_columns_are_exact(table, few_probes):
    plain = build_cube(table, size="4kB", importance=None).describe()["exact_by"]
    favouring_day = build_cube(table, size="4kB", importance="day=3").describe()["exact_by"]
    assert "month" in plain
    assert "day" not in plain
    assert "day" in favouring_day


def test_a_cube_for_sharing_keeps_no_table_with_small_groups(table, few_probes):
    cube = build_cube(table, size=SIZE, raw_rows="drop").update(sales(3000, seed=1))
    document = cube.describe()
    assert "month" in document["exact_by"]
    assert "units" not in document["exact_by"]
    assert not document["exact_rows"]
