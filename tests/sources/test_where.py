import datetime as dt

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from helpers import shop_table, write
from source_helpers import describe_as_one_cluster, open_with

from dask_scalable import InputError


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    start = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
    moments = [start + dt.timedelta(hours=hour) for hour in range(6000)]
    table = shop_table(6000).sort_by("day")
    table = table.append_column("at", pa.array(moments))
    table = table.append_column("long", pa.array(2**60 + np.arange(6000)))
    return write(table, tmp_path_factory.mktemp("where") / "t.parquet", row_group_size=100)


@pytest.mark.parametrize(
    ("condition", "most_groups"),
    [
        ("day < '2024-02-01'", 7),
        ("NOT (day >= DATE '2024-02-01' OR units = 1)", 7),
        ("day BETWEEN '2024-03-01' AND '2024-03-03' OR day IN ('2024-07-01', NULL)", 4),
        ("\"at\" > '2024-09-01 12:00:00+02:00' AND city <> 'Oslo'", 3),
        (f"long = {2**60 + 1}", 1),
        ("price > 3 * units + 1 AND NOT member", 60),
        ("city NOT IN ('Oslo', 'O''Hare') OR price IS NULL", 60),
        ("city ILIKE 'o%' AND rate = 0.07", 60),
        ("0.3 >= size AND Units <> 2.5", 60),
    ],
)
def test_where_keeps_duckdbs_rows_and_skips_row_groups(shop, condition, most_groups):
    query = f"SELECT count(*), avg(units) FROM '{shop}' WHERE {condition}"
    n_rows, mean = duckdb.sql(query).fetchall()[0]
    document = describe_as_one_cluster(shop, columns="units", where=condition)
    assert document["rows"] == n_rows
    assert document["centers"][0]["units"] == pytest.approx(mean)
    partitions = open_with(shop, where=condition).partitions(1)
    assert sum(len(partition.pieces) for partition in partitions) <= most_groups


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("prize > 1", "Did you mean 'price'"),
        ("city > 3", "cannot be compared"),
        ("price > ", "not a SQL condition"),
        ("abs(price) > 1", "not supported"),
        ("price > city", "do not go together"),
        ("true LIMIT 3", "LIMIT"),
        ("price < 0", "No row of .* meets `where`"),
    ],
)
def test_a_bad_where_is_refused(shop, condition, message):
    with pytest.raises(InputError, match=message):
        describe_as_one_cluster(shop, where=condition)


def test_a_narrow_filter_still_fills_the_sample(small_partitions, tmp_path):
    values = np.random.default_rng(0).random(400_000)
    path = write({"x": values}, tmp_path / "t.parquet", row_group_size=4000)
    document = describe_as_one_cluster(path, where="x < 0.02", cells=64, sample=1000)
    assert document["summary"]["sample_rows"] == pytest.approx(1000, rel=0.2)
