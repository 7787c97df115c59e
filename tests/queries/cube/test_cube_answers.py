"""Laws that the answers of cubes and of models obey, and how near a cube's answers are."""

import pickle
from functools import partial

import numpy as np
import pyarrow.compute as pc
import pytest
from helpers import shop_table
from hypothesis import given
from hypothesis import strategies as st

from dask_scalable import Cube, build_cube, fit, load

ROWS = 40_000

prices = st.floats(0, 120).map(lambda price: round(price, 2))
four_rising_prices = st.lists(prices, min_size=4, max_size=4).map(sorted)
other_conditions = st.fixed_dictionaries(
    {},
    optional={
        "units": st.tuples(st.integers(0, 4), st.integers(4, 9)),
        "city": st.sampled_from(["Oslo", None]),
    },
)
aggregates = st.sampled_from([("count",), ("sum", "price"), ("sum", "size")])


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
    clusters_only = request.param == "clusters"
    sample = {"no sample": 0, "all rows": ROWS}.get(request.param)
    algorithm = "em" if clusters_only else "kmeans"
    model = fit(table, k=5, cells=512, sample=sample, algorithm=algorithm)
    return partial(model.estimate, clusters_only=clusters_only)


def test_the_whole_domain_gives_the_exact_count_and_sum(estimate, table):
    assert estimate("count") == (ROWS, ROWS, ROWS)
    for name in ("price", "units", "size"):
        column = table[name]
        where = {name: (pc.min(column).as_py(), pc.max(column).as_py())}
        assert estimate("count", where=where).value == ROWS - column.null_count
        true_sum = pc.sum(column).as_py()
        assert estimate("sum", name, where=where).value == pytest.approx(true_sum, rel=1e-9)


def test_an_empty_range_gives_0(estimate):
    for where in (
        {"price": (50, 40)},
        {"units": (2.1, 2.9)},
        {"units": (1e6, None)},
        {"city": "nowhere"},
    ):
        assert estimate("count", where=where).value == 0
        assert estimate("sum", "price", where=where).value == 0


@given(four_rising_prices, other_conditions)
def test_a_wider_range_never_counts_less(estimate, ends, where):
    narrow = estimate("count", where=where | {"price": (ends[1], ends[2])}).value
    wide = estimate("count", where=where | {"price": (ends[0], ends[3])}).value
    unbounded = estimate("count", where=where).value
    assert 0 <= narrow <= wide + 1e-7 <= unbounded + 2e-7


@given(four_rising_prices, other_conditions, aggregates)
def test_the_parts_of_a_range_add_up_to_it(estimate, ends, where, aggregate):
    def between(low, high):
        return estimate(*aggregate, where=where | {"price": (low, high)}).value

    start, cut, _, stop = ends
    whole = between(start, stop)
    added = between(start, cut) + between(np.nextafter(cut, np.inf), stop)
    is_cube = isinstance(getattr(estimate, "__self__", None), Cube)
    if is_cube and where:
        # A cube fits each query on a dimension to its subtotals anew, so those agree only closely.
        assert added == pytest.approx(whole, rel=0.01, abs=1)
    else:
        assert added == pytest.approx(whole, rel=1e-6, abs=1e-3)


@given(four_rising_prices, other_conditions)
def test_an_average_lies_inside_its_range_and_repeats(estimate, ends, where):
    low, _, high, _ = ends
    where |= {"price": (low, high)}
    average = estimate("avg", "price", where=where)
    assert average == estimate("avg", "price", where=where)
    assert all(value is None or low <= value <= high for value in average)


def test_groups_add_up_to_their_rollup_and_match_single_queries(cube):
    rollup = cube.query(
        "SELECT city, units, count(*) AS n FROM t WHERE price > 15 AND city > '' "
        "GROUP BY ROLLUP (city, units)"
    )
    counts = {(row["city"], row["units"]): row["n"] for row in rollup.to_pylist()}
    city_totals = [n for (city, units), n in counts.items() if city and units is None]
    assert sum(city_totals) == pytest.approx(counts[None, None])

    sql = "SELECT count(*) AS n FROM t WHERE price > 15 AND city = 'Oslo' AND units = 3"
    (single,) = cube.query(sql)["n"].to_pylist()
    assert counts["Oslo", 3] == pytest.approx(single, rel=0.002)


def errors_of_fresh_queries(cube, table):
    """Return the relative errors of counts on ranges in two columns that depend on each other."""
    price = table["price"].to_numpy()
    size = table["size"].to_numpy()
    errors = []
    for row in np.random.default_rng(1).choice(np.flatnonzero(~np.isnan(price)), 300):
        low_price = price[row] * 0.8
        high_price = price[row] * 1.3
        is_inside = (price >= low_price) & (price <= high_price) & (np.abs(size - size[row]) <= 0.1)
        where = {"price": (low_price, high_price), "size": (size[row] - 0.1, size[row] + 0.1)}
        errors.append(abs(cube.estimate("count", where=where).value / is_inside.sum() - 1))
    return errors


def test_fresh_queries_are_near(cube, table):
    assert np.median(errors_of_fresh_queries(cube, table)) < 0.04


def test_intervals_cover_most_fresh_queries(cube, table):
    random = np.random.default_rng(2)
    names = ["units", "price", "size", "rate"]
    columns = {name: table[name].cast("float64").to_numpy() for name in names}
    is_covered = []
    for _ in range(400):
        where = {}
        is_inside = np.ones(ROWS, bool)
        for name in random.choice(names, random.integers(2, 5), replace=False):
            first_rank = random.uniform(0, 0.6)
            column = columns[name]
            low, high = np.nanquantile(column, [first_rank, first_rank + 0.4], method="lower")
            where[name] = (low, high)
            is_inside &= (column >= low) & (column <= high)
        count = cube.estimate("count", where=where)
        is_covered.append(count.low <= is_inside.sum() <= count.high)
    assert 0.85 < np.mean(is_covered) < 1


def test_importance_buys_resolution(table, few_probes):
    bases = np.random.default_rng(0).random((4, ROWS))
    noise = {f"n{j}": np.sin((3 + j) * bases[j // 2]) for j in range(8)}
    wide = {"price": table["price"], "size": table["size"], **noise}
    plain = build_cube(wide, size="6kB", importance={})
    favoured = build_cube(wide, size="6kB", importance={"price": 20, "size": 20})
    plain_error = np.mean(errors_of_fresh_queries(plain, table))
    assert np.mean(errors_of_fresh_queries(favoured, table)) < 0.8 * plain_error


def test_a_cube_comes_back_whole(cube, tmp_path):
    cube.save(tmp_path / "c")
    sql = "SELECT city, count(*), avg(price) FROM t WHERE size > 0.4 GROUP BY city"
    for copy in (load(tmp_path / "c"), pickle.loads(pickle.dumps(cube))):
        assert copy.query(sql).equals(cube.query(sql))
        assert copy.describe() == cube.describe()
