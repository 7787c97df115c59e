"""Parquet as its writers make it, whole or damaged."""

from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import PUBLIC_DATA, write
from source_helpers import centre, content_of, describe_as_one_cluster

from dask_scalable import InputError, fit


def add_sparks_leftovers(folder):
    for name in ("_SUCCESS", "._SUCCESS.crc", "year=2023/.part-0.parquet.crc", "_temporary/0/x"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"junk")
    (folder / "year=2023" / "000000_0").touch()
    write({"x": pa.array([], pa.float64())}, folder / "year=2025" / "zone=007" / "empty.parquet")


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
        add_sparks_leftovers(folder)

    document = describe_as_one_cluster(folder)
    assert document["rows"] == 60
    assert document["centers"][0]["year"] == 2024
    assert document["gaps"] == {"zone": 20}
    assert {entry["value"] for entry in document["categories"][0]["zone"]} == {"007", "a b/c"}

    fit(folder, k=2).save(tmp_path / "m")
    output = tmp_path / "out"
    condition = "year = 2025 AND zone = '007'"
    status, _, _ = run("predict", tmp_path / "m", folder, "-o", output, "--where", condition)
    assert status == 0
    expected = frame.query("year == 2025 and zone == '007'")
    assert pq.read_table(output)["x"].to_pylist() == expected["x"].tolist()


TESTING = sorted(PUBLIC_DATA.glob("parquet-testing/*.parquet"))


def finite_values(column):
    values = np.array([np.nan if value is None else float(value) for value in column.to_pylist()])
    return values[np.isfinite(values)]


def share_of_commonest(column):
    chunks = [getattr(chunk, "storage", chunk) for chunk in column.drop_null().chunks]
    counts = pa.chunked_array(chunks).value_counts().field("counts").to_pylist()
    return max(counts) / len(column)


@pytest.mark.skipif(not TESTING, reason="the public tables are not in ../shared/data")
@pytest.mark.parametrize("path", TESTING, ids=lambda path: path.stem)
def test_each_file_of_parquet_testing_has_pyarrows_values_or_is_refused_with_the_reason(path):
    table = pq.ParquetFile(path, coerce_int96_timestamp_unit="us").read()
    flat_columns = [
        field.name
        for field in table.schema
        if not pa.types.is_nested(field.type) and table[field.name].null_count < len(table)
    ]
    if path.stem == "map_no_value":
        assert list(centre(path).values()) == [4, 5, 6]
        return
    if not flat_columns or path.stem == "single_nan":
        reasons = r"no usable column.*(nested|empty)|differ in length|has no rows"
        with pytest.raises(InputError, match=reasons):
            describe_as_one_cluster(path)
        return
    try:
        assert describe_as_one_cluster(path)["rows"] == len(table)
    except InputError as refusal:
        if "Left out, as identifiers" not in str(refusal):
            raise

    document = describe_as_one_cluster(path, columns=flat_columns, max_categories=20_000)
    assert document["rows"] == len(table)
    (means,) = document["centers"]
    for name in flat_columns:
        kind = table[name].type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            values = finite_values(table[name])
            assert means[name] == pytest.approx(values.mean(), abs=1e-9 * np.abs(values).max())
        elif document["column_kinds"][name] != "timestamp" and name in document["categories"][0]:
            commonest = document["categories"][0][name][0]
            assert commonest["share"] == pytest.approx(share_of_commonest(table[name]))


def test_tiny_files_on_s3_take_one_request_to_plan_and_one_to_read(s3):
    content = content_of(pa.table({"x": [1.0, 3.0], "y": [Decimal("0.5")] * 2}))
    s3.files.pipe({f"bucket/tiny/{number:04d}.parquet": content for number in range(200)})
    s3.served.clear()
    assert describe_as_one_cluster("s3://bucket/tiny")["rows"] == 400
    assert len(s3.served) == 2 * 200 + 32


def test_a_damaged_file_stops_the_job_by_name_or_is_skipped_and_listed(tmp_path, run):
    folder = tmp_path / "t"
    paths = []
    for number in range(4):
        values = number + np.arange(1000) / 1e4
        paths.append(write({"x": values}, folder / f"{number}.parquet", row_group_size=500))
    paths[1].write_bytes(paths[1].read_bytes()[:-20])
    with pytest.raises(InputError, match=r"1\.parquet is not a whole.*unreadable='skip'"):
        describe_as_one_cluster(folder)
    paths[2].write_bytes(b"PAR1" + b"\xff" * 40 + paths[2].read_bytes()[44:])
    with pytest.raises(InputError, match=r"Cannot read .*2\.parquet.*unreadable='skip'"):
        describe_as_one_cluster([paths[0], paths[2]])

    model = fit(folder, k=1, unreadable="skip", refine=1)
    assert model.describe()["rows"] == 2500
    reasons = model.describe()["skipped"]
    assert len(reasons) == 2
    assert all("1.parquet" in reason or "2.parquet" in reason for reason in reasons)

    model.save(tmp_path / "m")
    output = tmp_path / "out"
    status, _, err = run("predict", tmp_path / "m", folder, "-o", output, "--unreadable", "skip")
    assert status == 0
    assert pq.read_table(output).num_rows == 2500
    assert err.count("Skipped") == 2
