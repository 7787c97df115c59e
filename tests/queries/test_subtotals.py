"""What a cube knows exactly, what it admits to not knowing, its measures, and its updates. DuckDB has the truth."""

import json

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from helpers import STORED, write

from dask_scalable import InputError, build_cube, fit, load, merge, resume
from dask_scalable.engine.running.checkpointing import FileCheckpointer

ROWS, SIZE, REVENUE = 30_000, "25kB", {"revenue": "units * price"}


def sales(rows, seed=0):
    """Each shop is in one region, months have 28 or 31 days, and each customer has habits."""
    random = np.random.default_rng(seed)
    shop, month = np.minimum(random.geometric(0.15, rows), 30), np.sort(random.integers(1, 7, rows))
    customer = random.zipf(1.3, rows) % 9000 * 3 + 10_000
    price = np.round(random.lognormal(np.sin(shop) + np.cos(customer) + month / 5, 0.5), 2)
    return pa.table(
        {
            "shop": [f"shop {n}" for n in shop],
            "region": pa.array(np.array(["north", "south", "east"])[shop % 3], mask=shop == 7),
            "month": month,
            "day": random.integers(1, np.where(month == 2, 29, 32)),
            "customer": customer,
            "units": random.poisson(1 + shop % 4),
            "price": pa.array(price, mask=random.random(rows) < 0.03 * (month % 3)),
            "weight": random.normal(1e9 + shop, 3),
        }
    )


@pytest.fixture(scope="module")
def table():
    return sales(ROWS)


@pytest.fixture(scope="module", params=["built", "updated", "merged"])
def cube(request, table):
    if request.param == "built":
        return build_cube(table, size=SIZE, measure=REVENUE)
    if request.param == "updated":
        first = build_cube(table[:60], size=SIZE, measure=REVENUE).update(table[60:100])
        assert not first.describe()["components"]
        return first.update(table[100:20_000]).update(table[20_000:-50]).update(table[-50:])
    second = table[12_000:].select(table.column_names[::-1])
    return merge(
        *(build_cube(part, size=SIZE, measure=REVENUE) for part in (table[:12_000], second))
    )


def compared(cube, table, keys, selected, where="true"):
    """(estimate, low, high, truth) for each group that either lists."""
    sql = f"SELECT {keys}{', ' * bool(keys)}{selected} FROM t WHERE {where} {'GROUP BY ALL' * bool(keys)}"
    database = duckdb.connect()
    database.register("t", table)
    true = {row[:-1]: row[-1] for row in database.execute(sql).fetchall()}
    rows = [tuple(row.values()) for row in cube.query(sql).to_pylist()]
    found = {row[:-3]: row[-3:] for row in rows}
    return np.array(
        [(*found.get(key, [None] * 3), true.get(key)) for key in {**true, **found}], float
    ).T


def test_it_keeps_its_size_and_names_its_dimensions(cube):
    document = cube.describe()
    assert document["rows"] == ROWS and 20_000 < document["bytes"] <= 25_000
    assert document["exact_by"] == ["shop", "region", "month", "day", "units"]
    assert document["measures"] == REVENUE


@pytest.mark.parametrize(
    "selected", ["count(*)", "count(price)", "sum(price)", "avg(weight)", "avg(price * units)"]
)
def test_one_dimension_is_exact(cube, table, selected):
    cases = [(key, "true") for key in ("shop", "region", "day", "floor(units / 2)", "")]
    for keys, where in [
        *cases,
        ("", "region IS NULL"),
        ("month", "month > 2"),
        ("", "shop IN ('shop 1', 'shop 9')"),
    ]:
        *found, true = compared(cube, table, keys, selected, where)
        np.testing.assert_allclose(found, [true] * 3, rtol=1e-11)


def test_the_combinations_that_occur_are_listed_and_no_others(cube, table):
    for keys in ("shop, region", "month, day", "day, shop", "units, shop"):
        assert not np.isnan(compared(cube, table, keys, "count(*)")).any()
    assert cube.estimate("count", where={"month": 2, "day": (29, None)}) == (0, 0, 0)
    assert (
        cube.estimate("avg", "price", where={"month": 2, "day": 30, "weight": (1e9, None)}).value
        is None
    )


@pytest.mark.parametrize("other", ["shop", "shop, day", "floor(price / 5)"])
def test_a_cross_tab_adds_up_to_the_exact_totals(cube, other):
    exact = cube.query("SELECT month, count(*) AS n, sum(units) AS s FROM t GROUP BY 1")
    cells = cube.query(f"SELECT month, {other}, count(*) AS n, sum(units) AS s FROM t GROUP BY ALL")
    for name in "ns":
        added = np.bincount(cells["month"], np.nan_to_num(cells[name].to_numpy()))[1:]
        # Of three columns, groups of less than half a row are not listed.
        np.testing.assert_allclose(added, exact[name], rtol=1e-6 if other == "shop" else 0.03)


@pytest.mark.parametrize("selected", ["count(*)", "sum(price)", "avg(price)"])
def test_one_value_of_a_key_gets_an_interval_that_holds_the_truth(cube, table, selected):
    customers = np.random.default_rng(0).choice(np.unique(table["customer"]), 40)
    _, low, high, true = np.hstack(
        [compared(cube, table, "", selected, f"customer = {c}") for c in [10_003, *customers]]
    )
    assert np.mean(((low <= true + 1e-9) & (true <= high + 1e-9))[true == true]) > 0.9


@pytest.mark.parametrize(
    "selected",
    [
        *(
            "count(*)",
            "avg(price)",
            "sum(units * price)",
            "min(price)",
            "max(weight)",
            "median(price)",
        ),
        *(
            "quantile_cont(price, 0.9)",
            "stddev(price)",
            "count(DISTINCT day)",
            "sum(price) / sum(units)",
        ),
    ],
)
def test_intervals_cover_and_estimates_are_near(cube, table, selected):
    cases = [
        ("shop", "units > 1"),
        ("month, region", "price < 9"),
        ("month, units", "true"),
        ("region", "day < 9"),
    ]
    value, low, high, true = np.hstack(
        [compared(cube, table, keys, selected, where) for keys, where in cases]
    )
    both = np.isfinite(true) & (value == value)
    assert both.sum() > 0.9 * np.isfinite(true).sum()
    assert np.mean(((low - 1e-6 <= true) & (true <= high + 1e-6))[both]) > 0.88
    assert np.median(np.abs(value - true)[both] / np.maximum(np.abs(true[both]), 1)) < 0.2


def test_statistics_that_follow_from_exact_counts_are_exact(cube, table):
    for keys, selected in [
        ("", "max(price)"),
        ("", "median(day)"),
        ("month", "max(day)"),
        ("region", "count(DISTINCT shop)"),
    ]:
        *found, true = compared(cube, table, keys, selected)
        np.testing.assert_allclose(found, [true] * 3)
    with pytest.raises(InputError, match="distinct values of 'weight' cannot be counted"):
        cube.query("SELECT count(DISTINCT weight) FROM t")


def test_importance_decides_which_columns_are_exact(table, few_probes):
    plain, asked = (
        build_cube(table, size="4kB", importance=own).describe()["exact_by"]
        for own in (None, "day=3")
    )
    assert "month" in plain and "day" not in plain and "day" in asked


def test_a_cube_for_sharing_keeps_no_table_with_small_groups(table, few_probes):
    cube = build_cube(table, size=SIZE, raw_rows="drop").update(sales(3000, 1))
    assert "month" in cube.describe()["exact_by"] and "units" not in cube.describe()["exact_by"]
    assert not cube.describe()["exact_rows"]


def test_measures_from_the_command_line_and_a_job_file(table, run, tmp_path, few_probes):
    source, path = write(table, tmp_path / "t.parquet"), tmp_path / "c"
    late = "CASE WHEN region = 'north' THEN round(least(price, 9) / 2.71, 1) ELSE coalesce(price, 0) % 2 END"
    flags = (
        "--columns",
        "month",
        "--measure",
        "revenue=units * price",
        "--measure",
        f"odd={late}",
        "--size",
        "9kB",
    )
    assert run("cube", source, "-o", path, *flags, "--save-job", tmp_path / "job.toml")[0] == 0
    status, out, _ = run("run", tmp_path / "job.toml")
    assert status == 0 and "exact by any one of: month" in out and "revenue = units * price" in out
    for selected in ("sum((T.PRICE) * Units)", f"avg({late})"):
        value, *_, true = compared(load(path), table, "month", selected)
        np.testing.assert_allclose(value, true, rtol=1e-9)
    sql = "SELECT month, sum(revenue) AS s, max(revenue) FROM t WHERE units * price > 5 GROUP BY 1 HAVING s > 0"
    rows = json.loads(run("query", path, sql, "--verify", source, "--json")[1])["rows"]
    assert [row["s"] for row in rows] == pytest.approx([row["s_exact"] for row in rows], rel=0.03)
    status, _, err = run("query", path, "SELECT sum(units + price) FROM t")
    assert status == 2 and "--measure 'name=units + price'" in err


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ("units * price", "give a name"),
        ({"x": "unit * 2"}, "Did you mean 'units'"),
        ({"x": "shop * 2"}, "holds no numbers"),
        ({"Price": "units"}, "has a column of that name"),
        ({"x": "sum(units)"}, "not supported"),
        ({"x": "units FROM u"}, "not supported"),
        ({"x": "units +"}, "not one SQL expression"),
    ],
)
def test_a_bad_measure_is_refused(table, measure, message):
    with pytest.raises(InputError, match=message):
        build_cube(table, measure=measure)


def test_update_and_merge_count_each_file_once(table, run, tmp_path, monkeypatch, few_probes):
    folder, path = tmp_path / "t", tmp_path / "c"
    write(table[:10_000], folder / "1.parquet")
    assert run("cube", folder, "-o", path, "--size", "12kB")[0] == 0
    before = path.read_bytes()
    assert (
        "no new rows" in run("update", path, folder, "-o", path)[2] and path.read_bytes() == before
    )
    write(table[10_000:], folder / "2.parquet")
    write(table[:10_000], folder / "copy.parquet")

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            FileCheckpointer, "finish", lambda _: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        load(path).update(folder, checkpoint=tmp_path / "checkpoint")
    resumed = resume(tmp_path / "checkpoint")
    status, out, err = run("update", path, folder, "-o", tmp_path / "new", "--json")
    assert status == 0 and "copy.parquet" in err and json.loads(out) == resumed.describe()
    assert resumed.describe()["rows"] == ROWS and resumed.describe()["bytes"] <= 12_000

    status, _, err = run("merge", path, tmp_path / "new", "-o", tmp_path / "both")
    assert status == 2 and "would count twice" in err
    assert run("cube", folder / "2.parquet", "-o", tmp_path / "second", "--size", "12kB")[0] == 0
    assert run("merge", path, tmp_path / "second", "-o", tmp_path / "both")[0] == 0
    assert "no new rows" in run("update", tmp_path / "both", folder, "-o", tmp_path / "both")[2]
    assert "--decay is no setting" in run("update", path, folder, "-o", path, "--decay", "0.5")[2]


def test_folded_categories_stay_right_through_an_update(table, few_probes):
    first, new = (
        table[:20_000],
        table[20_000:].filter(table["shop"][20_000:].to_numpy() != "shop 1"),
    )
    cube = build_cube(first, size="12kB", max_categories=4).update(new)
    for shop in ("shop 1", "shop 4"):
        value, *_, true = compared(
            cube, pa.concat_tables([first, new]), "", "count(*)", f"shop = '{shop}'"
        )
        assert value == true
    with pytest.raises(InputError, match="commonest values"):
        cube.estimate("count", where={"shop": "shop 5"})


def test_what_cannot_be_joined_is_refused(table, tmp_path, few_probes):
    cube = build_cube(table[:50])
    for other, message in [
        (build_cube(table[50:90], exclude="day"), "differ in their columns: day"),
        (cube, "the same rows"),
        (fit(table[:50], k=2), "models and cubes"),
        (STORED / "version-1.cube", "format version 1"),
    ]:
        with pytest.raises(InputError, match=message):
            merge(cube, other)
    for number in range(40):
        write(table[number * 50 :][:50].select(["month", "price"]), tmp_path / f"{number}.parquet")
    crowded = build_cube(tmp_path, size="3kB")
    assert "cannot tell which are new" in crowded.describe()["notes"][-1]
    with pytest.raises(InputError, match="no room for the list"):
        crowded.update(tmp_path)


def test_the_answers_of_a_version_1_cube_are_those_of_its_release():
    cube = load(STORED / "version-1.cube")
    for sql, rows in json.loads((STORED / "version-1-answers.json").read_text()).items():
        for row, expected in zip(cube.query(sql).to_pylist(), rows, strict=True):
            assert row == {
                name: pytest.approx(v, rel=1e-6) if type(v) is float else v
                for name, v in expected.items()
            }


def test_the_hour_of_a_timestamp_is_in_doubt_unless_it_is_a_measure(few_probes):
    random = np.random.default_rng(0)
    hour = random.integers(8, 18, 30_000)
    seconds = (
        86_400 * random.integers(18_000, 18_400, len(hour))
        + 3600 * hour
        + random.integers(3600, size=len(hour))
    )
    table, true = (
        pa.table({"at": pa.array(seconds, pa.timestamp("s"))}),
        np.bincount(hour, minlength=24),
    )
    cube = build_cube(table, size=8000, measure={"clock": 'floor("at" / 3600) % 24'})
    for row in cube.query('SELECT hour("at") AS h, count(*) AS n FROM t GROUP BY 1').to_pylist():
        assert row["n_low"] <= true[row["h"]] <= row["n_high"] <= len(hour) * 1.001
    assert (
        cube.query("SELECT clock, count(*) AS n FROM t GROUP BY 1")["n"].to_pylist()
        == true[8:18].tolist()
    )


def test_a_late_value_among_thousands_is_named_and_a_model_does_not_call_its_count_exact(
    few_probes,
):
    random, n = np.random.default_rng(0), 300_000
    code = random.integers(5000, size=n)
    code[-600:] = 9999
    table = pa.table({"code": code.astype(str), "x": random.normal(size=n)})
    asked = "SELECT count(*) AS n FROM t WHERE code = '9999'"
    assert build_cube(table, size=20_000, max_categories=20).query(asked)["n"].to_pylist() == [600]
    (row,) = fit(table, k=2, max_categories=20).query(asked).to_pylist()
    assert row["n_low"] < row["n"] == pytest.approx(600)
