"""SQL against DuckDB.

A cube that holds every row must agree exactly, and so must --verify for any cube or model.
"""

import datetime as dt
import decimal
import math

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from helpers import shop_table
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_scalable import DataWarning, InputError, build_cube, fit

QUERIES = [
    "SELECT count(*), count(price), count(city), sum(price), avg(units), sum(rate) FROM t",
    "SELECT count(*) FROM t WHERE units > 3 AND units <= 7.5",
    (
        "SELECT count(*), sum(units) FROM t WHERE units BETWEEN 2 AND 6 OR units BETWEEN 4 AND 9 "
        "OR price < 20"
    ),
    "SELECT count(*) FROM t WHERE NOT (price > 30 OR city = 'Oslo')",
    "SELECT count(*) FROM t WHERE NOT (price > 30 AND city <> 'Oslo')",
    "SELECT count(*) FROM t WHERE price IS NULL OR city IS NOT NULL AND 5 < units",
    "SELECT count(*) FROM t WHERE city NOT IN ('Oslo', NULL)",
    "SELECT count(*) FROM t WHERE city IN ('Oslo', 'O''Hare', 'nowhere', NULL)",
    "SELECT count(*) FROM t WHERE units NOT BETWEEN 3 AND NULL",
    "SELECT count(*) FROM t WHERE price = NULL",
    "SELECT count(*) FROM t WHERE rate <= 0.01 + 0.06 AND rate >= -(0.1 * -0.7)",
    "SELECT units, count(*) FROM t GROUP BY ROLLUP (units) HAVING units IS NULL",
    "SELECT city, count(*) FROM t GROUP BY ROLLUP (city) HAVING city IS NULL ORDER BY 2",
    "SELECT city, count(*) FROM t GROUP BY ROLLUP (city) HAVING city IS NOT NULL ORDER BY 1",
    "SELECT member, count(*) FROM t GROUP BY ROLLUP (member) HAVING member IS NOT TRUE ORDER BY 2",
    "SELECT units, count(*) FROM t GROUP BY ROLLUP (units) HAVING NOT units > 2 ORDER BY 1",
    "SELECT units FROM t GROUP BY 1 HAVING min(units) / 10 <= 0.7 + 0.1 ORDER BY 1",
    (
        "SELECT sum(CASE WHEN member THEN 1 ELSE 0 END), sum(CASE WHEN member THEN price ELSE 0 "
        "END), sum(CASE WHEN member THEN 1 ELSE 2 END) FROM t WHERE units > 1000"
    ),
    (
        "SELECT sum(CASE WHEN units > 0 THEN price ELSE 0 END), sum(CASE WHEN units > 1000 THEN "
        "price ELSE 0 END) FROM t WHERE price IS NULL"
    ),
    (
        "SELECT units FROM t GROUP BY 1 "
        f"HAVING count(*) IN ({', '.join(map(str, range(700)))}) ORDER BY 1"
    ),
    "SELECT count(*) FROM t WHERE city >= 'M' AND city NOT LIKE '%o'",
    "SELECT count(*), avg(rate) FROM t WHERE rate = 0.07 OR rate > 0.15",
    "SELECT count(*) FROM t WHERE size <= 0.3",
    "SELECT count(*) FROM t WHERE day >= DATE '2024-03-01' AND day < '2024-04-15'",
    "SELECT count(*) FROM t WHERE day > TIMESTAMP '2024-03-01 12:00:00'",
    "SELECT count(*) FROM t WHERE member AND NOT units = 1",
    "SELECT count(*) FROM t WHERE member IS NOT TRUE",
    "SELECT count(*), sum(price), avg(price) FROM t WHERE units > 1000",
    "SELECT city, count(*), avg(price) FROM t GROUP BY city ORDER BY city",
    "SELECT city, member, count(price) FROM t GROUP BY ROLLUP (city, member) ORDER BY 3, 1, 2",
    (
        "SELECT units, sum(price) AS s FROM t WHERE price > 5 GROUP BY units ORDER BY s DESC LIMIT "
        "3 OFFSET 1"
    ),
    (
        "SELECT floor(price / 10) * 10 AS p, city, count(*) FROM t GROUP BY ALL ORDER BY p NULLS "
        "FIRST, city DESC"
    ),
    (
        "SELECT CASE WHEN price < 9 THEN 'low' WHEN price < 40 THEN 'mid' END AS b, count(*) FROM "
        "t GROUP BY b ORDER BY b"
    ),
    "SELECT year(day), month(day), avg(units) FROM t GROUP BY 1, 2 ORDER BY 1, 2",
    "SELECT day, count(*) FROM t WHERE day < '2024-01-09' GROUP BY day ORDER BY day",
    'SELECT T.City, COUNT(1) FROM t WHERE "Units" = 2 GROUP BY CITY ORDER BY 1;',
    (
        "SELECT min(price), max(price), median(price), stddev(price), var_pop(size), "
        "count(DISTINCT city) FROM t"
    ),
    (
        "SELECT city, min(units), max(size), quantile_cont(price, 0.9), quantile_disc(units, 0.25) "
        "FROM t GROUP BY 1 ORDER BY 1"
    ),
    (
        "SELECT member, min(day), max(day), count(DISTINCT units), stddev_pop(units) FROM t WHERE "
        "price > 20 GROUP BY 1 ORDER BY 1"
    ),
    (
        "SELECT percentile_cont(0.3) WITHIN GROUP (ORDER BY price), min(price) FILTER (WHERE units "
        "> 1000) FROM t"
    ),
    (
        "SELECT floor(price / 20) AS p, median(price), variance(price) FROM t WHERE price < 60 "
        "GROUP BY p ORDER BY p"
    ),
    (
        "SELECT city, 100.0 * count(*) FILTER (WHERE price > 20) / count(*), sum(price) - 2 * "
        "sum(units) FROM t GROUP BY 1 ORDER BY 1"
    ),
    (
        "SELECT round(avg(price), 1), abs(-sum(units)), sqrt(count(*)), coalesce(sum(price) FILTER "
        "(units > 99), 0) FROM t"
    ),
    (
        "SELECT avg(CASE WHEN member THEN 1 ELSE 0 END), sum(CASE WHEN units > 3 THEN price ELSE 2 "
        "END), count(CASE WHEN city = 'Oslo' THEN 1 END), avg(CASE WHEN units > 3 THEN price END) "
        "FROM t"
    ),
    (
        "SELECT city, count(*) AS n FROM t GROUP BY city HAVING n > 20 AND avg(price) IS NOT NULL "
        "AND city <> 'Oslo' ORDER BY 1"
    ),
    "SELECT units FROM t GROUP BY units HAVING NOT count(*) BETWEEN 0 AND 3 ORDER BY -max(units)",
    (
        "SELECT city, member, max(units) FROM t GROUP BY ROLLUP (city, member) ORDER BY 1, 2, "
        "count(*), 3"
    ),
]


@pytest.fixture(scope="module")
def small():
    return shop_table(600)


@pytest.fixture(scope="module")
def exact(small):
    cube = build_cube(small)
    assert cube.describe()["components"] == 0
    return cube


@pytest.fixture(scope="module")
def large():
    return shop_table(30_000)


@pytest.fixture(scope="module")
def approximate(large):
    return {
        "cube": build_cube(large, size="12kB"),
        "model": fit(large, k=4, cells=256, sample=8192),
    }


def by_duckdb(table, sql):
    database = duckdb.connect()
    database.register("t", table)
    return database.execute(sql).fetchall()


def approx_if_fractional(value):
    if isinstance(value, float | decimal.Decimal):
        return pytest.approx(float(value), rel=1e-6)
    return value


def assert_same(rows, expected):
    expected_rows = [[approx_if_fractional(value) for value in row] for row in expected]
    assert [list(row) for row in rows] == expected_rows


def rows_of(answer, names):
    columns = [answer[name].to_pylist() for name in names]
    return list(zip(*columns, strict=True))


def selected_names(answer):
    return [name for name in answer.column_names if not name.endswith(("_low", "_high", "_exact"))]


def words_of(sql):
    return sql.replace("(", " ( ").replace(")", " ) ").split()


@pytest.mark.parametrize("sql", QUERIES)
def test_a_cube_of_all_rows_answers_as_duckdb_does(small, exact, sql):
    answer = exact.query(sql)
    assert_same(rows_of(answer, selected_names(answer)), by_duckdb(small, sql))


@pytest.mark.parametrize("kind", ["cube", "model"])
@pytest.mark.parametrize(
    "sql", [sql for sql in QUERIES if "LIMIT" not in sql and "ROLLUP" not in sql]
)
def test_verify_gives_duckdbs_answer_beside_a_near_estimate(large, approximate, kind, sql):
    answer = approximate[kind].query(sql, verify=large)
    true_names = [
        f"{name}_exact" if f"{name}_exact" in answer.column_names else name
        for name in selected_names(answer)
    ]
    true_rows = rows_of(answer, true_names)
    if "GROUP BY" in sql:
        # The estimate can list groups that are truly empty.
        true_rows = [row for row in true_rows if row[-1]]
    assert_same(true_rows, by_duckdb(large, sql))
    if "count(*)" in answer.column_names:
        true_counts = answer["count(*)_exact"].to_numpy()
        assert answer["count(*)"].to_numpy() == pytest.approx(true_counts, abs=450)


COMPARISONS = [
    f"{column} {operator} {value}"
    for column, value in (("units", 4), ("price", 21.5), ("city", "'Oslo'"))
    for operator in ("<", "=", ">=", "<>")
]
OTHER_TESTS = [
    "price IS NULL",
    "city IS NULL",
    "member",
    "units IN (1, 2, NULL)",
    "price BETWEEN 10 AND 50",
    "NULL",
    "TRUE",
]


def compound_conditions(operands):
    negated = operands.map("NOT ({})".format)
    joined = st.builds("({} {} {})".format, operands, st.sampled_from(["AND", "OR"]), operands)
    return negated | joined


conditions = st.recursive(
    st.sampled_from(COMPARISONS + OTHER_TESTS), compound_conditions, max_leaves=8
)


@settings(max_examples=150)
@given(conditions)
def test_any_condition_selects_the_rows_that_duckdb_selects(small, exact, condition):
    sql = f"SELECT count(*) FROM t WHERE {condition}"
    [(expected_count,)] = by_duckdb(small, sql)
    assert exact.query(sql)["count(*)"].to_pylist() == [expected_count]


def test_user_given_bins(exact, small):
    price = small["price"].drop_null().to_numpy()

    answer = exact.query(
        "SELECT bin(price, 10, 25, 60) AS b, count(*) FROM t WHERE price > 0 GROUP BY b"
    )
    expected = np.bincount(np.digitize(price, [10, 25, 60]))
    assert answer["count(*)"].to_pylist() == expected.tolist()

    answer = exact.query(
        "SELECT width_bucket(price, 10, 50, 4), count(price) FROM t WHERE price > 0 GROUP BY 1"
    )
    expected = np.bincount(np.digitize(price, [10, 20, 30, 40, 50]))
    assert answer["count(price)"].to_pylist() == expected.tolist()


def test_the_python_form_agrees_with_sql(approximate):
    where = {
        "price": (10, None),
        "city": ["Oslo", None],
        "day": (dt.date(2024, 2, 1), "2024-09-30"),
        "member": True,
    }
    sql = (
        "SELECT avg(units) FROM t WHERE price >= 10 AND (city = 'Oslo' OR city IS NULL) "
        "AND day BETWEEN '2024-02-01' AND '2024-09-30' AND member"
    )
    for model in approximate.values():
        answer = model.query(sql)
        (by_sql,) = rows_of(answer, answer.column_names)
        assert model.estimate("avg", "units", where=where) == pytest.approx(by_sql)
        assert model.estimate("sum", "price", where={"units": (9, 3)}) == (0, 0, 0)
        assert model.estimate("avg", "price", where={"units": (9, 3)}).value is None


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("SELECT count(*) FROM t WHERE prize > 3", "Did you mean 'price'"),
        ("SELECT approx_count_distinct() FROM t", "Give it a column|not valid SQL"),
        ("SELECT mode(price) FROM t", "not supported"),
        ("SELECT max(city) FROM t", "holds no numbers"),
        ("SELECT sum(DISTINCT units) FROM t", "not supported"),
        ("SELECT count(DISTINCT city, units) FROM t", "not supported|no column"),
        ("SELECT sum(price * 2) FROM t", r"declares it as a measure: measure='name=price \* 2'"),
        ("SELECT quantile_cont(price, 2) FROM t", "from 0 to 1"),
        ("SELECT sum(max(price)) FROM t", "one plain column"),
        ("SELECT city, sum(price) / units FROM t GROUP BY city", "GROUP BY"),
        ("SELECT sum(price) OVER () FROM t", "not supported"),
        ("SELECT sum(city) FROM t", "holds no numbers"),
        ("SELECT DISTINCT count(*) FROM t", "DISTINCT"),
        ("SELECT * FROM t", "not supported"),
        ("SELECT city, count(*) FROM t", "GROUP BY"),
        ("SELECT count(*) FROM t JOIN u ON true", "JOINS"),
        ("SELECT count(*) FROM t, u", "JOINS"),
        ("SELECT count(*) FROM (SELECT * FROM t LIMIT 3)", "one table"),
        ("SELECT count(*) FROM t TABLESAMPLE 10%", "SAMPLE"),
        ("SELECT city, count(*) FROM t GROUP BY city HAVING units > 1", "Move it to WHERE"),
        ("SELECT city, count(*) FROM t GROUP BY CUBE (city)", "not supported"),
        ("SELECT count(*) FROM t WHERE price > units", "constant|number"),
        ("SELECT count(*) FROM t WHERE units IN (SELECT 1)", "QUERY"),
        ("SELECT count(*) FROM t WHERE city = 3", "single quotes"),
        ("SELECT count(*) FROM t WHERE day > 'soon'", "Give a date"),
        ("SELECT count(*) FROM t LIMIT -1", "whole number"),
        ("SELECT count(*) FROM t; SELECT 1", "one plain SELECT"),
        ("DROP TABLE t", "one plain SELECT"),
        ("SELECT count(* FROM", "not valid SQL"),
        ("", "one plain SELECT"),
        (
            "SELECT count(*) FROM t WHERE " + "(" * 3000 + "member" + ")" * 3000,
            "nested too deeply|not valid SQL",
        ),
        ("SELECT count(*) FROM t WHERE " + "NOT " * 12_000 + "member", "nested too deeply"),
        ("SELECT count(*) FROM t WHERE units IN (" + "1, " * 20_000 + "2)", "at most 50,000"),
        ("SELECT floor(price / 0.00001), count(*) FROM t GROUP BY 1", "more than 10,000 bins"),
        (
            "SELECT count(*) FROM t GROUP BY floor(price / 0.5), day, units",
            "more than 100,000 groups",
        ),
        (
            "SELECT count(*) FROM t WHERE "
            + " OR ".join(
                f"(price > {i} AND price < {i + 40} AND size > {i % 7 / 9} "
                f"AND day < '2024-{1 + i * 5 % 12:02}-01' AND units > {i * 3 % 8})"
                for i in range(300)
            ),
            "too large",
        ),
    ],
    ids=lambda value: value[:50],
)
def test_what_is_not_understood_is_refused(exact, sql, message):
    with pytest.raises(InputError, match=message):
        exact.query(sql)


def test_mangled_sql_is_answered_or_refused(approximate):
    random = np.random.default_rng(0)
    vocabulary = [word for sql in QUERIES for word in words_of(sql)]
    vocabulary += words_of("1e999 - '' :: INTERVAL 0 [ ] ? date_trunc bin CAST AS")
    outcomes = set()
    for _ in range(1500):
        words = words_of(random.choice(QUERIES))
        for _ in range(random.integers(1, 3)):
            place = random.integers(len(words))
            inserted = random.choice(vocabulary, random.integers(2)).tolist()
            n_removed = random.integers(2)
            words[place : place + n_removed] = inserted
        try:
            answer = approximate["cube"].query(" ".join(words))
        except InputError:
            outcomes.add(InputError)
        else:
            outcomes.add(type(answer))
    assert outcomes == {pa.Table, InputError}


def test_a_folded_category_is_refused_rather_than_guessed():
    names = np.random.default_rng(0).zipf(1.5, 5000).clip(0, 60).astype(str)
    cube = build_cube({"name": names}, max_categories=5)
    assert cube.estimate("count", where={"name": "1"}).value == (names == "1").sum()
    by_name = cube.query("SELECT name, count(*) FROM t GROUP BY name")
    assert math.isclose(sum(by_name["count(*)"].to_pylist()), 5000)
    with pytest.raises(InputError, match="`max_categories`"):
        cube.query("SELECT count(*) FROM t WHERE name = '40'")


def test_verify_refuses_another_table(exact, small):
    other = small.set_column(0, "units", pa.array(small["units"].to_numpy() + 1000))
    with pytest.raises(InputError, match="'units' has values that it lacked"):
        exact.query("SELECT count(*) FROM t WHERE units > 900", verify=other)


def test_verify_says_when_a_model_has_no_group_for_some_rows():
    values = np.tile([1.0, 500.0, 1000.0], 3000)
    values[:90] = np.arange(600, 690)
    table = {"x": values, "y": np.random.default_rng(0).normal(size=len(values))}
    model = fit(table, k=2, cells=16, sample=50)
    with pytest.warns(DataWarning, match="of the rows are in no group"):
        answer = model.query("SELECT x, count(*) AS n FROM t GROUP BY x", verify=table)
    assert sum(answer["n_exact"].to_pylist()) < len(values)
