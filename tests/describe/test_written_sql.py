"""Rules and `to_sql` mean what `predict` does, in any database and time zone, or are refused."""

import sys
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import pyarrow as pa
import pytest
from awkward_tables import COLUMN_MAKERS, ZONES, DuckDB, Postgres, awkward_table

import dask_scalable as ds
from dask_scalable.describe.sql_spelling import SqlSpeller
from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.missing import MissingValues
from dask_scalable.sources.where import Where

GROUP = np.arange(90) % 3
NUMBERS = 10.0 * GROUP + np.linspace(0, 1, 90)


@pytest.fixture(scope="module")
def duckdb():
    database = DuckDB()
    with database.connection:
        yield database


@pytest.fixture(scope="module")
def postgres(postgres_server):
    database = Postgres(postgres_server)
    with database.connection:
        yield database


@pytest.fixture(params=["duckdb", "postgres"])
def database(request):
    return request.getfixturevalue(request.param)


def labels_of(model, table):
    return model.predict(table)["cluster"].to_pylist()


def rules_of(model):
    return [profile["rule"] for profile in model.profiles()]


def assert_rules_hold(model, table, database):
    """Check that each rule picks the rows that it does as `where`, and as well as it says."""
    labels = np.array(labels_of(model, table))
    for cluster, rule in enumerate(rules_of(model)):
        condition = rule["where"]
        picked = Where(condition, table.schema).mask_of(table.combine_chunks().to_batches()[0])
        for zone in ZONES:
            in_database = database.values_of(f"({condition}) IS TRUE", zone)
            assert in_database == picked.tolist(), (condition, zone)
        is_member = labels == cluster
        n_shared = (picked & is_member).sum()
        assert rule["precision"] * picked.sum() == pytest.approx(n_shared), condition
        assert rule["recall"] * is_member.sum() == pytest.approx(n_shared), condition


def assert_same_labels(model, table, database):
    expression = model.to_sql(database.dialect)
    labels = labels_of(model, table)
    for zone in ZONES:
        assert database.values_of(expression, zone) == labels, zone


@pytest.fixture(scope="module", params=range(3 * len(COLUMN_MAKERS)))
def awkward(request, tmp_path_factory):
    """A generated table and its model, which is a loaded one for every other seed."""
    table, options = awkward_table(seed=request.param)
    model = ds.fit(table, **options)
    if request.param % 2:
        path = tmp_path_factory.mktemp("awkward") / "m"
        model.save(path)
        model = ds.load(path)
    return table, model


def test_sql_on_awkward_tables(awkward, database):
    table, model = awkward
    database.load(table)
    assert_same_labels(model, table, database)
    assert_rules_hold(model, table, database)


@pytest.mark.parametrize("columns", [["A", "a"], ["a"], ["s"]])
def test_names_that_differ_only_in_case(columns, duckdb, postgres, tmp_path):
    pair = {"A": NUMBERS[::-1], "a": NUMBERS}
    table = pa.table({**pair, "s": pa.table(pair).to_struct_array(), "b": NUMBERS})
    ds.fit(table, k=3, columns=[*columns, "b"]).save(tmp_path / "m")
    model = ds.load(tmp_path / "m")
    for dialect in ("duckdb", "spark", "sqlite", "mysql"):
        with pytest.raises(ds.InputError, match="differs from it only in case"):
            model.to_sql(dialect)
    postgres.load(table)
    assert_same_labels(model, table, postgres)
    duckdb.load(table.drop_columns("s"))
    assert_rules_hold(model, table, duckdb)


@pytest.mark.parametrize(
    "settings",
    [
        {"columns": "start"},
        {"columns": "hours", "cyclic": "hours=24"},
        {"columns": "lat", "coordinates": "lat,lon"},
    ],
)
def test_columns_that_wrap(settings, database):
    hours = 8 * np.arange(90) + np.arange(90) % 4 - 242
    longitudes = (15.0 * hours) % 360 - 180
    longitudes[:3] = [np.nan, np.inf, -np.inf]
    starts = [None, *(time(hour % 24, 30) for hour in hours[1:])]
    table = pa.table({"start": starts, "hours": hours, "lat": NUMBERS / 10, "lon": longitudes})
    model = ds.fit(table, k=3, scale="auto", **settings)
    database.load(table)
    assert any(" OR " in rule["where"] for rule in rules_of(model))
    assert_rules_hold(model, table, database)
    assert_same_labels(model, table, database)


def test_padded_text_in_postgresql(postgres):
    postgres.load(pa.table({"c": np.array(["a", "bb", "ccc"])[GROUP]}))
    postgres.connection.execute("ALTER TABLE t ALTER c TYPE char(3)")
    table = pa.table({"c": postgres.values_of("c")})
    assert table["c"][0].as_py() == "a  "
    model = ds.fit(table, k=3)
    assert_same_labels(model, table, postgres)
    assert_rules_hold(model, table, postgres)


def test_partly_decomposed_text(database):
    spellings = ["Vi\u1ec7t", "Vi\xea\u0323t", "Vie\u0323\u0302t", "Lao", "Thai"]
    table = pa.table({"land": spellings * 9 + ["Lao"] * 40})
    database.load(table)
    assert_same_labels(ds.fit(table, k=3), table, database)


def test_a_rule_knows_both_forms_of_an_accent(database):
    table = pa.table({"town": ["Orl\xe9ans", "Orle\u0301ans", "N\xeemes", "Ni\u0302mes"] * 9})
    database.load(table)
    assert_rules_hold(ds.fit(table, k=2), table, database)


@pytest.mark.parametrize("sql_type", ["DATE", "TIMESTAMP", "TIMESTAMPTZ"])
def test_infinite_times_pass_no_rule(sql_type, duckdb):
    times = "['2020-01-01', '2021-01-01', '2020-01-01', '2021-01-01', 'infinity', '-infinity']"
    table = pa.table(duckdb.connection.sql(f"SELECT unnest({times}::{sql_type}[]) AS day"))
    duckdb.load(table)
    model = ds.fit(table, k=2)
    assert_same_labels(model, table, duckdb)
    assert_rules_hold(model, table, duckdb)


def test_rules_pass_no_row_that_was_dropped_for_its_gap(duckdb):
    table = pa.table({"x": [*NUMBERS, np.nan, -999]})
    duckdb.load(table)
    model = ds.fit(table, k=3, missing="drop", missing_values="-999")
    for rule in rules_of(model):
        assert duckdb.values_of(f"({rule['where']}) IS TRUE").count(True) == 30


def test_cosine_has_no_rules_on_numbers_that_it_has_scaled(database):
    lengths = np.linspace(1, 100, 90)
    table = pa.table({"x": lengths * np.cos(GROUP), "y": lengths * np.sin(GROUP)})
    model = ds.fit(table, k=3, metric="cosine")
    assert rules_of(model) == [None] * 3
    database.load(table)
    assert_same_labels(model, table, database)


@pytest.mark.parametrize(
    ("name", "values", "options", "reason"),
    [
        ("v", [f"[{number}, {-number}]" for number in NUMBERS], {}, "not stored as lists"),
        ("", NUMBERS, {}, "no way to write its name"),
        ("tags", [["a"] * n for n in GROUP], {}, "not stored as text"),
        ("raw", [bytes([200 + n]) for n in GROUP], {}, "not stored as text"),
        ("at", GROUP.astype("datetime64[s]"), {"categorical": "at"}, "not stored as text"),
    ],
)
def test_a_column_that_sql_cannot_read_is_refused_and_in_no_rule(name, values, options, reason):
    table = pa.table({name: values, "x": NUMBERS})
    model = ds.fit(table, k=3, columns=[name, "x"], **options)
    with pytest.raises(ds.InputError, match=reason):
        model.to_sql()
    for rule in rules_of(model):
        assert Where(rule["where"], table.schema).columns == ["x"]


def test_a_field_of_a_lists_element(database):
    table = pa.table({"a": [[{"b": 1}, {"b": 2}], [{"b": 3}], None]})
    column = Column(("a", 1, "b"), "number")
    reference = SqlSpeller(database.dialect, [column], MissingValues(())).reference(column)
    database.load(table)
    assert database.values_of(reference) == [2, None, None]


@pytest.mark.parametrize(
    ("start", "in_spark", "refused_by"),
    [
        (datetime(2024, 1, 1, tzinfo=UTC), "UNIX_MICROS(`t`) / 1e6", ["hive", "redshift"]),
        (datetime(2024, 1, 1), "`t` - TIMESTAMP_NTZ '1970-01-01 00:00:00'", ["hive", "trino"]),
        (date(2024, 1, 1), "DATEDIFF(`t`, '1970-01-01') * 864e2", ["sqlite"]),
    ],
)
def test_other_dialects_do_not_ask_the_session_for_its_zone(start, in_spark, refused_by):
    model = ds.fit({"t": [start + timedelta(days) for days in range(9)]}, k=2)
    assert in_spark in model.to_sql("spark")
    for dialect in refused_by:
        with pytest.raises(ds.InputError, match=f"no form in {dialect} that holds in every time"):
            model.to_sql(dialect)


def test_the_command_pipes_escapes_whole_and_shows_none(duckdb, run, tmp_path, monkeypatch):
    table = pa.table({"\x1b[1mc": np.array(["\x1b[31mred", "red", "\x1b[0m"])[GROUP]})
    model = ds.fit(table, k=3)
    model.save(tmp_path / "m")
    _, expression, _ = run("sql", tmp_path / "m")
    duckdb.load(table)
    assert duckdb.values_of(expression) == labels_of(model, table)

    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    status, shown, message = run("sql", tmp_path / "m")
    assert (status, shown) == (2, "")
    assert "a file or a pipe" in message
