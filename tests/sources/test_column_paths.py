"""Names of fields and positions, and awkward constants, in `where` and in measures."""

import pyarrow as pa
import pytest
from awkward_tables import DuckDB
from helpers import write

import dask_scalable as ds
from dask_scalable.sources.decoding.measures import Measure
from dask_scalable.sources.where import Where

BATCH = pa.record_batch(
    {
        "x": [90, 10, 20, 30],
        "s": [{"x": 1, "on": True}, {"x": 60, "on": False}, {"x": 70, "on": True}, None],
        "a": [[{"b": 1}, {"b": 2}], [{"b": 2}], [], None],
        "i": [2**62, -1, 0, None],
        "u": pa.array([2**64 - 1, 2**64 - 2, 0, None], pa.uint64()),
        "c": ["a\x1b", "a", "", None],
    }
)


@pytest.mark.parametrize(
    "condition",
    [
        "s.x > 50",
        '("S")."X" > 50 AND x < 15',
        "t.x > 50",
        "t.s.x IS NULL",
        's."on"',
        "a[1].b = 2",
        "a[2].b IS NULL",
        "a[9].b IS NULL",
        "-i < 99999999999999999999",
        "-i > -9223372036854775808 AND i + 1 < 18446744073709551615",
        "i > 0.5 AND i < 99999999999999999999",
        "u = 18446744073709551615",
        "u > 0.5 AND u > -1 AND u < 1e300",
        "c = 'a' || CHR(27)",
    ],
)
def test_where_keeps_the_rows_that_duckdb_does(condition):
    database = DuckDB()
    database.load(pa.table(BATCH))
    expected = database.values_of(f"({condition}) IS TRUE")
    assert Where(condition, BATCH.schema).mask_of(BATCH).tolist() == expected


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("s.y > 1", "'s' has no field 'y'"),
        ("ss.x > 1", "no column 'ss'"),
        ("i.x > 1", "'i' is int64, and has no field 'x'"),
        ("a[0].b = 1", "counted from 1"),
        ("a[x].b = 1", "counted from 1"),
        ("x[1] = 1", "position of a list"),
        ("c = CHR(55296)", "CHR"),
        ("c = c || 'a'", "Join only"),
    ],
)
def test_what_cannot_be_resolved_is_refused(condition, message):
    with pytest.raises(ds.InputError, match=message):
        Where(condition, BATCH.schema)


def test_a_field_is_not_judged_by_the_statistics_of_a_column_of_its_name(tmp_path):
    path = write(BATCH, tmp_path / "t.parquet", row_group_size=1)
    document = ds.fit(path, k=1, columns="x", where="s.x > 50").describe()
    assert document["centers"] == [{"x": 15}]


def test_a_column_with_a_dot_in_its_name_comes_before_a_tables_name():
    batch = pa.record_batch({"s.x": [1, 9], "x": [9, 1]})
    assert Where("s.x > 5", batch.schema).mask_of(batch).tolist() == [False, True]


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("least(x)", [90, 10, 20, 30]),
        ("greatest(x)", [90, 10, 20, 30]),
        ("coalesce(s.x, 0) + x", [91, 70, 90, 30]),
    ],
)
def test_measures(sql, expected):
    assert Measure("m", sql, BATCH.schema).values_of(BATCH).to_pylist() == expected
