"""Properties of approximate answers, and building, storing and asking cubes."""

import json
import pickle
import subprocess
import sys
import zlib

import numpy as np
import pyarrow.compute as pc
import pytest
from distributed import Client
from helpers import STORED, shop_table, write
from hypothesis import given
from hypothesis import strategies as st

from dask_scalable import Cube, InputError, build_cube, fit, load

ROWS = 40_000


@pytest.fixture(scope="module")
def table():
    return shop_table(ROWS)


@pytest.fixture(scope="module")
def cube(table):
    return build_cube(table, size="15kB")


@pytest.fixture(scope="module", params=["cube", "summary", "clusters", "no sample", "all rows"])
def estimate(request, table, cube):
    if request.param == "cube":
        return cube.estimate
    sample = {"no sample": 0, "all rows": ROWS}.get(request.param)
    model = fit(
        table,
        k=5,
        cells=512,
        sample=sample,
        algorithm="em" if request.param == "clusters" else "kmeans",
    )
    return lambda *arguments, **where: model.estimate(
        *arguments, **where, clusters_only=request.param == "clusters"
    )


prices = st.lists(st.floats(0, 120).map(lambda x: round(x, 2)), min_size=4, max_size=4).map(sorted)
others = st.fixed_dictionaries(
    {},
    optional={
        "units": st.tuples(st.integers(0, 4), st.integers(4, 9)),
        "city": st.sampled_from(["Oslo", None]),
    },
)


def test_the_whole_domain_gives_the_exact_count_and_sum(estimate, table):
    assert estimate("count") == (ROWS,) * 3
    for name in ("price", "units", "size"):
        where = {name: (pc.min(table[name]).as_py(), pc.max(table[name]).as_py())}
        assert estimate("count", where=where).value == ROWS - table[name].null_count
        assert estimate("sum", name, where=where).value == pytest.approx(
            pc.sum(table[name]).as_py(), rel=1e-9
        )


def test_an_empty_range_gives_0(estimate):
    for where in (
        {"price": (50, 40)},
        {"units": (2.1, 2.9)},
        {"units": (1e6, None)},
        {"city": "nowhere"},
    ):
        assert (
            estimate("count", where=where).value == estimate("sum", "price", where=where).value == 0
        )


@given(prices, others)
def test_a_wider_range_never_counts_less(estimate, ends, where):
    narrow, wide = (
        estimate("count", where=where | {"price": span}).value
        for span in ((ends[1], ends[2]), (ends[0], ends[3]))
    )
    assert 0 <= narrow <= wide + 1e-7 <= estimate("count", where=where).value + 2e-7


@given(prices, others, st.sampled_from([("count",), ("sum", "price"), ("sum", "size")]))
def test_the_parts_of_a_range_add_up_to_it(estimate, ends, where, asked):
    spans = [(ends[0], ends[3]), (ends[0], ends[1]), (np.nextafter(ends[1], np.inf), ends[3])]
    whole, *parts = (estimate(*asked, where=where | {"price": span}).value for span in spans)
    # A cube fits each query on a dimension to its subtotals anew, so those agree only closely.
    is_raked = where and isinstance(getattr(estimate, "__self__", None), Cube)
    assert sum(parts) == pytest.approx(
        whole, **({"rel": 0.01, "abs": 1} if is_raked else {"rel": 1e-6, "abs": 1e-3})
    )


@given(prices, others)
def test_an_average_lies_inside_its_range_and_repeats(estimate, ends, where):
    where |= {"price": (ends[0], ends[2])}
    found = estimate("avg", "price", where=where)
    assert found == estimate("avg", "price", where=where)
    assert all(value is None or ends[0] <= value <= ends[2] for value in found)


def test_groups_add_up_to_their_rollup_and_match_single_queries(cube):
    rows = cube.query(
        "SELECT city, units, count(*) AS n FROM t WHERE price > 15 AND city > '' GROUP BY ROLLUP (city, units)"
    )
    counts = {(row["city"], row["units"]): row["n"] for row in rows.to_pylist()}
    assert sum(n for (city, units), n in counts.items() if city and units is None) == pytest.approx(
        counts[None, None]
    )
    single = cube.query("SELECT count(*) FROM t WHERE price > 15 AND city = 'Oslo' AND units = 3")[
        0
    ][0].as_py()
    assert counts["Oslo", 3] == pytest.approx(single, rel=0.002)


def fresh_errors(estimate, table, count=300):
    """On ranges in two columns that depend on each other."""
    random, price, size = (
        np.random.default_rng(1),
        table["price"].to_numpy(),
        table["size"].to_numpy(),
    )
    errors = []
    for row in random.choice(np.flatnonzero(price == price), count):
        where = {
            "price": (price[row] * 0.8, price[row] * 1.3),
            "size": (size[row] - 0.1, size[row] + 0.1),
        }
        true = (
            (price >= where["price"][0])
            & (price <= where["price"][1])
            & (np.abs(size - size[row]) <= 0.1)
        ).sum()
        found = estimate("count", where=where)
        errors.append(abs(found.value / true - 1))
    return errors


def test_fresh_queries_are_near(cube, table):
    assert np.median(fresh_errors(cube.estimate, table)) < 0.04


def test_intervals_cover_most_fresh_queries(cube, table):
    random, covered = np.random.default_rng(2), []
    columns = {
        name: table[name].cast("float64").to_numpy() for name in ("units", "price", "size", "rate")
    }
    for _ in range(400):
        names = random.choice(list(columns), random.integers(2, 5), replace=False)
        where = {
            name: tuple(
                np.nanquantile(
                    columns[name], random.uniform(0, 0.6) + np.array([0, 0.4]), method="lower"
                )
            )
            for name in names
        }
        true = np.all(
            [
                (columns[name] >= low) & (columns[name] <= high)
                for name, (low, high) in where.items()
            ],
            0,
        ).sum()
        found = cube.estimate("count", where=where)
        covered.append(found.low <= true <= found.high)
    assert 0.85 < np.mean(covered) < 1


def test_importance_buys_resolution(table, few_probes):
    random = np.random.default_rng(0)
    bases = random.random((4, ROWS))
    noise = {f"n{j}": np.sin((3 + j) * bases[j // 2]) for j in range(8)}
    wide = {"price": table["price"], "size": table["size"], **noise}
    plain, favoured = (
        np.mean(fresh_errors(build_cube(wide, size="6kB", importance=claims).estimate, table))
        for claims in ({}, {"price": 20, "size": 20})
    )
    assert favoured < 0.8 * plain


@pytest.mark.parametrize("size", [4000, 30_000])
def test_the_size_is_kept_and_used(table, size, tmp_path, few_probes):
    build_cube(table, size=size).save(tmp_path / "c")
    assert 0.85 * size < (tmp_path / "c").stat().st_size <= size


def test_too_small_a_size_names_one_that_works(table, few_probes):
    with pytest.raises(InputError, match=r"Give \d+kB") as refusal:
        build_cube(table, size=500)
    assert (
        build_cube(table, size=str(refusal.value).split("Give ")[1].split()[0]).describe()["rows"]
        == ROWS
    )


@pytest.mark.parametrize("outliers", [5, 200])
def test_outliers_are_exact_rows_or_clustered_if_many(outliers, few_probes):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, ROWS))
    x[:outliers] = 1e4 + 100 * np.arange(outliers)
    y[:outliers] = 2.5
    cube = build_cube({"x": x, "y": y}, size="20kB")
    assert cube.describe()["exact_rows"] >= min(outliers, 40)
    assert (cube.describe()["clustered_outliers"] >= 100) == (outliers == 200)
    found, truth = cube.estimate("sum", "x", where={"y": (2, 3)}), x[(y >= 2) & (y <= 3)].sum()
    assert found.value == pytest.approx(truth, rel=0.01 if outliers == 5 else 0.025)
    # Clustered outliers share their ranks' blur with the rows next to them, but no stretch spans the gap.
    assert cube.estimate("count", where={"x": (5e3, 1e6)}).value == pytest.approx(outliers)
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
    found = build_cube(columns, size="3kB").query(f"SELECT count(*), count({name}) FROM t")
    assert [found[0][0].as_py(), found[1][0].as_py()] == [
        len(values),
        sum(value == value for value in values),
    ]


def test_the_cluster_is_a_column_of_a_model(table):
    model = fit(table, k=4, cells=512)
    found = model.query("SELECT cluster, count(*) AS n FROM t GROUP BY cluster")
    assert found["n"].to_pylist() == pytest.approx(model.describe()["counts"], abs=1)
    found = model.query(
        "SELECT cluster, count(*) AS n FROM t WHERE price > 25 GROUP BY cluster", verify=table
    )
    label = model.predict(table)["cluster"].to_numpy()[table["price"].to_numpy() > 25]
    assert found["n_exact"].to_pylist() == np.bincount(label)[found["cluster"].to_numpy()].tolist()
    assert found["n"].to_numpy() == pytest.approx(found["n_exact"].to_numpy(), abs=0.02 * ROWS)


def test_a_weighted_model_counts_weight(table):
    model = fit(table, k=2, cells=256, weight="units")
    assert model.estimate("count").value == pc.sum(table["units"]).as_py()


def test_a_cluster_of_processes_builds_the_same_cube(wide_folder, processes, few_probes):
    options = {"size": "4kB", "sample": 20_000, "exclude": "unused"}
    source = f"{wide_folder}/part-1*"
    with Client(processes):
        there = build_cube(source, **options)
    assert there._content == build_cube(source, **options)._content
    assert there.estimate("count", where={"kind": "late"}).value > 0


def test_the_commands(run, table, tmp_path):
    source, path = write(table, tmp_path / "t.parquet"), tmp_path / "c"
    status, out, _ = run(
        "cube",
        source,
        "-o",
        path,
        "--size",
        "8kB",
        "--columns",
        "price,city",
        "--refine",
        1,
        "--json",
    )
    assert (status, json.loads(out)["passes"], json.loads(out)["bytes"]) == (
        0,
        3,
        path.stat().st_size,
    )
    assert "95th percentile" in run("show", path)[1]
    sql = "SELECT city, count(*) AS n FROM t WHERE price > 20 GROUP BY city"
    first = json.loads(run("query", path, sql, "--verify", source, "--json")[1])["rows"][0]
    assert list(first) == ["city", "n", "n_low", "n_high", "n_exact"]
    assert f"{first['n_exact']:,.0f}" in run("query", path, sql, "--verify", source)[1]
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
    subprocess.run(
        [sys.executable, "-c", script, STORED / "version-1.cube", STORED / "version-1.model"],
        check=True,
    )


def test_a_cube_comes_back_whole(cube, tmp_path):
    cube.save(tmp_path / "c")
    sql = "SELECT city, count(*), avg(price) FROM t WHERE size > 0.4 GROUP BY city"
    for copy in (load(tmp_path / "c"), pickle.loads(pickle.dumps(cube))):
        assert copy.query(sql).equals(cube.query(sql))
        assert copy.describe() == cube.describe()


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_version_still_opens(version):
    stored, table = load(STORED / f"version-{version}.cube"), shop_table(20_000)
    found = stored.query(
        "SELECT count(*) AS n, sum(price) AS s FROM t WHERE city = 'Oslo' AND size > 0.3",
        verify=table,
    )
    for name in "ns":
        assert found[name][0].as_py() == pytest.approx(found[f"{name}_exact"][0].as_py(), rel=0.05)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_a_damaged_cube_is_refused_even_if_its_checksum_is_made_right(version, tmp_path):
    content, random, refused = (
        (STORED / f"version-{version}.cube").read_bytes(),
        np.random.default_rng(0),
        0,
    )
    for _ in range(300):
        damaged = bytearray(content[:-4])
        damaged[random.integers(len(damaged))] ^= 1 << random.integers(8)
        (tmp_path / "c").write_bytes(damaged + content[-4:])
        with pytest.raises(InputError):
            load(tmp_path / "c")
        (tmp_path / "c").write_bytes(damaged + zlib.crc32(damaged).to_bytes(4, "little"))
        try:
            load(tmp_path / "c").query(
                "SELECT city, avg(price) FROM t WHERE units > 2 GROUP BY city"
            )
        except InputError:
            refused += 1
    assert refused > 50
