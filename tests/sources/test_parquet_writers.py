"""Parquet as its writers make it, and --where."""

import datetime as dt
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import PUBLIC_DATA, shop_table, write

from dask_scalable import InputError, fit
from dask_scalable.settings import Settings
from dask_scalable.sources.opening import open_table


def mean_of(source, **options):
    return fit(source, k=1, **options).describe()


@pytest.mark.parametrize("writer", ["pandas", "duckdb", "polars", "spark"])
def test_hive_partitions_are_columns(writer, tmp_path, run):
    frame = pd.DataFrame(
        {
            "x": np.arange(60) / 2,
            "year": np.repeat([2023, 2025], 30),
            "zone": ["007", "a b/c", None] * 20,
        }
    )
    folder = tmp_path / "t"
    if writer == "duckdb":
        duckdb.sql(f"COPY frame TO '{folder}' (FORMAT parquet, PARTITION_BY (year, zone))")
    elif writer == "polars":
        pl.from_pandas(frame).write_parquet(folder, partition_by=["year", "zone"])
    else:
        frame.to_parquet(folder, partition_cols=["year", "zone"])
    if writer == "spark":
        for name in (
            "_SUCCESS",
            "._SUCCESS.crc",
            "year=2023/.part-0.parquet.crc",
            "_temporary/0/x",
            "year=2023/000000_0",
        ):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(b"" if name.endswith("_0") else b"junk")
        write(
            {"x": pa.array([], pa.float64())}, folder / "year=2025" / "zone=007" / "empty.parquet"
        )
    found = mean_of(folder)
    assert (found["rows"], found["centers"][0]["year"], found["gaps"]) == (60, 2024, {"zone": 20})
    assert {entry["value"] for entry in found["categories"][0]["zone"]} == {"007", "a b/c"}
    fit(folder, k=2).save(tmp_path / "m")
    assert (
        run(
            "predict",
            tmp_path / "m",
            folder,
            "-o",
            tmp_path / "out",
            "--where",
            "year = 2025 AND zone = '007'",
        )[0]
        == 0
    )
    assert (
        pq.read_table(tmp_path / "out")["x"].to_pylist()
        == frame.query("year == 2025 and zone == '007'")["x"].tolist()
    )


def test_a_column_without_values_may_have_any_type(tmp_path, run):
    write({"x": [1, 2], "c": ["a", "b"]}, tmp_path / "t" / "a.parquet")
    write(
        {"c": pa.nulls(2, pa.int32()), "x": pa.nulls(2, pa.string())}, tmp_path / "t" / "b.parquet"
    )
    write({"x": pa.array([4.5], pa.float32())}, tmp_path / "t" / "c.parquet")
    model = fit(tmp_path / "t", k=1)
    assert (model.describe()["centers"][0]["x"], model.describe()["gaps"]) == (
        2.5,
        {"x": 2, "c": 3},
    )
    model.save(tmp_path / "m")
    assert run("predict", tmp_path / "m", tmp_path / "t", "-o", tmp_path / "out")[0] == 0
    assert pq.read_table(tmp_path / "out")["x"].to_pylist() == [1, 2, None, None, 4.5]


def test_a_named_pandas_index_is_left_out_and_embeddings_beside_labels_are_used(tmp_path):
    frame = pd.DataFrame(
        {"topic": ["a", "b"] * 20, "vector": list(np.arange(320, dtype=np.float32).reshape(40, 8))}
    )
    frame.set_axis(pd.Index(np.arange(40) * 1.5, name="moment")).to_parquet(tmp_path / "t.parquet")
    found = mean_of(tmp_path / "t.parquet")
    assert found["columns"] == ["topic", *(f"vector[{j}]" for j in range(8))]
    assert found["centers"][0]["vector[7]"] == 163


TESTING = sorted(PUBLIC_DATA.glob("parquet-testing/*.parquet"))


@pytest.mark.skipif(not TESTING, reason="the public tables are not in ../shared/data")
@pytest.mark.parametrize("path", TESTING, ids=lambda path: path.stem)
def test_each_file_of_parquet_testing_has_pyarrows_values_or_is_refused_with_the_reason(path):
    table = pq.ParquetFile(path, coerce_int96_timestamp_unit="us").read()
    flat = [
        c.name
        for c in table.schema
        if not pa.types.is_nested(c.type) and table[c.name].null_count < len(table)
    ]
    if path.stem == "map_no_value":
        assert list(mean_of(path)["centers"][0].values()) == [4, 5, 6]
        return
    if not flat or path.stem == "single_nan":
        with pytest.raises(
            InputError, match=r"no usable column.*(nested|empty)|differ in length|has no rows"
        ):
            mean_of(path)
        return
    try:
        assert mean_of(path)["rows"] == len(table)
    except InputError as refusal:
        assert "Left out, as identifiers" in str(refusal)
    found = mean_of(path, columns=flat, max_categories=20_000)
    assert found["rows"] == len(table)
    for name in flat:
        kind = table[name].type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            values = np.array(
                [np.nan if value is None else float(value) for value in table[name].to_pylist()]
            )
            values = values[np.isfinite(values)]
            assert found["centers"][0][name] == pytest.approx(
                values.mean(), abs=1e-9 * np.abs(values).max()
            )
        elif found["column_kinds"][name] != "timestamp" and name in found["categories"][0]:
            counts = pa.chunked_array(
                [getattr(c, "storage", c) for c in table[name].drop_null().chunks]
            ).value_counts()
            share = max(counts.field("counts").to_pylist()) / (len(table) - table[name].null_count)
            assert found["categories"][0][name][0]["share"] == pytest.approx(share)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    table = shop_table(6000).sort_by("day")
    moments = [dt.datetime(2024, 1, 1, tzinfo=dt.UTC) + dt.timedelta(hours=i) for i in range(6000)]
    table = table.append_column("at", pa.array(moments)).append_column(
        "long", pa.array(2**60 + np.arange(6000))
    )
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
    rows, mean = duckdb.sql(
        f"SELECT count(*), avg(units) FROM '{shop}' WHERE {condition}"
    ).fetchall()[0]
    found = mean_of(shop, columns="units", where=condition)
    assert (found["rows"], found["centers"][0]["units"]) == (rows, pytest.approx(mean))
    partitions = open_table(shop, None, Settings.of({"where": condition}).reading).partitions(1)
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
        mean_of(shop, where=condition)


def test_a_narrow_filter_still_fills_the_sample(small_partitions, tmp_path):
    path = write(
        {"x": np.random.default_rng(0).random(400_000)}, tmp_path / "t.parquet", row_group_size=4000
    )
    assert mean_of(path, where="x < 0.02", cells=64, sample=1000)["summary"][
        "sample_rows"
    ] == pytest.approx(1000, rel=0.2)


def test_tiny_files_on_s3_take_one_request_to_plan_and_one_to_read(s3):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"x": [1.0, 3.0], "y": [Decimal("0.5")] * 2}), sink)
    s3.files.pipe(
        {f"bucket/tiny/{number:04d}.parquet": sink.getvalue().to_pybytes() for number in range(200)}
    )
    s3.served.clear()
    assert mean_of("s3://bucket/tiny")["rows"] == 400
    assert len(s3.served) == 2 * 200 + 32


def test_a_damaged_file_stops_the_job_by_name_or_is_skipped_and_listed(tmp_path, run):
    paths = [
        write(
            {"x": np.full(1000, n) + np.arange(1000) / 1e4},
            tmp_path / "t" / f"{n}.parquet",
            row_group_size=500,
        )
        for n in range(4)
    ]
    paths[1].write_bytes(paths[1].read_bytes()[:-20])
    with pytest.raises(InputError, match=r"1\.parquet is not a whole.*unreadable='skip'"):
        mean_of(tmp_path / "t")
    paths[2].write_bytes(b"PAR1" + b"\xff" * 40 + paths[2].read_bytes()[44:])
    with pytest.raises(InputError, match=r"Cannot read .*2\.parquet.*unreadable='skip'"):
        mean_of([paths[0], paths[2]])
    found = fit(tmp_path / "t", k=1, unreadable="skip", refine=1)
    assert found.describe()["rows"] == 2500
    assert ["1.parquet" in why or "2.parquet" in why for why in found.describe()["skipped"]] == [
        True,
        True,
    ]
    found.save(tmp_path / "m")
    status, _, err = run(
        "predict", tmp_path / "m", tmp_path / "t", "-o", tmp_path / "out", "--unreadable", "skip"
    )
    assert (status, pq.read_table(tmp_path / "out").num_rows, err.count("Skipped")) == (0, 2500, 2)
