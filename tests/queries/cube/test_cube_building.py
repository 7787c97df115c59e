"""Building cubes: their size, outliers, odd tables, clusters of processes, and the commands."""

import json
import re
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from distributed import Client
from helpers import STORED, shop_table, write

from dask_scalable import InputError, build_cube, fit

ROWS = 40_000


@pytest.fixture(scope="module")
def table():
    return shop_table(ROWS)


@pytest.mark.parametrize("size", [4000, 30_000])
def test_the_size_is_kept_and_used(table, size, tmp_path, few_probes):
    build_cube(table, size=size).save(tmp_path / "c")
    assert 0.85 * size < (tmp_path / "c").stat().st_size <= size


def test_too_small_a_size_names_one_that_works(table, few_probes):
    suggestion = r"Give (\d+kB)"
    with pytest.raises(InputError, match=suggestion) as refusal:
        build_cube(table, size=500)
    suggested_size = re.search(suggestion, str(refusal.value)).group(1)
    assert build_cube(table, size=suggested_size).describe()["rows"] == ROWS


@pytest.mark.parametrize(
    ("n_outliers", "are_clustered", "tolerance"), [(5, False, 0.01), (200, True, 0.025)]
)
def test_outliers_are_exact_rows_or_clustered_if_many(
    n_outliers, are_clustered, tolerance, few_probes
):
    x, y = np.random.default_rng(0).normal(size=(2, ROWS))
    x[:n_outliers] = 1e4 + 100 * np.arange(n_outliers)
    y[:n_outliers] = 2.5
    cube = build_cube({"x": x, "y": y}, size="20kB")
    assert cube.describe()["exact_rows"] >= min(n_outliers, 40)
    assert (cube.describe()["clustered_outliers"] >= 100) == are_clustered

    true_sum = x[(y >= 2) & (y <= 3)].sum()
    estimate = cube.estimate("sum", "x", where={"y": (2, 3)})
    assert estimate.value == pytest.approx(true_sum, rel=tolerance)
    # Clustered outliers share their ranks' blur with the rows next to them, but no stretch spans
    # the gap.
    assert cube.estimate("count", where={"x": (5e3, 1e6)}).value == pytest.approx(n_outliers)
    assert cube.estimate("sum", "x").value == pytest.approx(x.sum(), rel=1e-9)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": [1.5]},
        {"x": np.full(ROWS, 7)},
        {"x": np.full(ROWS, np.nan), "y": np.arange(ROWS) / 7},
        {"c": ["a", "b"] * 90_000},
    ],
    ids=["one row", "constant", "all null", "categories alone"],
)
def test_degenerate_tables(columns):
    name, values = next(iter(columns.items()))
    cube = build_cube(columns, size="3kB")
    (row,) = cube.query(f"SELECT count(*) AS n, count({name}) AS n_known FROM t").to_pylist()
    assert row["n"] == len(values)
    assert row["n_known"] == sum(value == value for value in values)


def test_a_late_value_among_thousands_is_named_and_a_model_does_not_call_its_count_exact(
    few_probes,
):
    random = np.random.default_rng(0)
    n_rows = 300_000
    code = random.integers(5000, size=n_rows)
    code[-600:] = 9999
    table = pa.table({"code": code.astype(str), "x": random.normal(size=n_rows)})
    sql = "SELECT count(*) AS n FROM t WHERE code = '9999'"

    cube = build_cube(table, size=20_000, max_categories=20)
    assert cube.query(sql)["n"].to_pylist() == [600]
    (row,) = fit(table, k=2, max_categories=20).query(sql).to_pylist()
    assert row["n_low"] < row["n"] == pytest.approx(600)


def test_a_cluster_of_processes_builds_the_same_cube(wide_folder, processes, few_probes):
    options = {"size": "4kB", "sample": 20_000, "exclude": "unused"}
    source = f"{wide_folder}/part-1*"
    with Client(processes):
        from_cluster = build_cube(source, **options)
    assert from_cluster._content == build_cube(source, **options)._content
    assert from_cluster.estimate("count", where={"kind": "late"}).value > 0


def test_the_commands(run, table, tmp_path):
    source = write(table, tmp_path / "t.parquet")
    path = tmp_path / "c"
    flags = ["--size", "8kB", "--columns", "price,city", "--refine", 1, "--json"]
    status, out, _ = run("cube", source, "-o", path, *flags)
    assert status == 0
    assert json.loads(out)["passes"] == 3
    assert json.loads(out)["bytes"] == path.stat().st_size
    _, out, _ = run("show", path)
    assert "95th percentile" in out

    sql = "SELECT city, count(*) AS n FROM t WHERE price > 20 GROUP BY city"
    _, out, _ = run("query", path, sql, "--verify", source, "--json")
    first_row = json.loads(out)["rows"][0]
    assert list(first_row) == ["city", "n", "n_low", "n_high", "n_exact"]
    _, out, _ = run("query", path, sql, "--verify", source)
    assert f"{first_row['n_exact']:,.0f}" in out

    for arguments, message in [
        (["query", path, "SELECT sum(prize) FROM t"], "Did you mean 'price'"),
        (["query", source, sql], "not a dask-scalable model or cube"),
        (["predict", path, source, "-o", tmp_path / "out"], "is a cube"),
        (["fit", source, "-o", path], "is not a model"),
    ]:
        status, _, err = run(*arguments)
        assert status == 2
        assert message in err


def test_queries_import_no_dask_and_a_cube_no_compiler():
    script = (
        "import sys, dask_scalable as d; d.load(sys.argv[1]).query('SELECT count(*) FROM t');"
        "assert 'numba' not in sys.modules;"
        "d.load(sys.argv[2]).query('SELECT cluster, avg(x) FROM t GROUP BY 1');"
        "assert 'dask' not in sys.modules"
    )
    files = [STORED / "version-1.cube", STORED / "version-1.model"]
    subprocess.run([sys.executable, "-c", script, *files], check=True)
