"""Tables that are neither Parquet nor CSV: each gives the rows that were written."""

import gzip
import json
import pickle
import subprocess
import sys
from datetime import datetime

import dask.dataframe as dd
import datasets
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import sqlalchemy
from distributed import Client
from helpers import same_partition, write
from sqlalchemy.orm import Session

import dask_scalable as ds
from dask_scalable.settings import Settings
from dask_scalable.sources.opening import open_table

GROUP = np.arange(3000) % 3
VALUES = (10.0 * GROUP[:, None] + np.random.default_rng(0).normal(size=(3000, 4))).astype(
    np.float32
)
TABLE = pa.table({"x": VALUES[:, 0].astype(float), "kind": np.array(list("abc"))[GROUP]})


def read(source, **settings):
    table = open_table(source, settings=Settings.of(settings).reading)
    table.check(table.schema.names)
    partitions = pickle.loads(pickle.dumps(list(table.partitions(4))))
    return [
        row
        for own in partitions
        for _, batch in own.batches(None, 700, 0)
        for row in batch.to_pylist()
    ]


def matrix(source):
    return np.array([list(row.values()) for row in read(source)])


@pytest.mark.parametrize(
    "array",
    [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f8"), VALUES.astype("i1")],
    ids=["c", "fortran", "big-endian", "int8"],
)
def test_npy_locally_and_on_s3(array, tmp_path, s3, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.npy._PIECE_ROWS", 1100)
    np.save(tmp_path / "t.npy", array)
    s3.files.pipe("bucket/t.npy", (tmp_path / "t.npy").read_bytes())
    for source in (tmp_path / "t.npy", "s3://bucket/t.npy"):
        np.testing.assert_array_equal(matrix(source), array)


def test_npy_is_fitted_updated_and_labelled(tmp_path, run):
    (tmp_path / "t").mkdir()
    np.save(tmp_path / "t/a.npy", VALUES[:1500])
    model = ds.fit(tmp_path / "t", k=3)
    np.save(tmp_path / "t/b.npy", VALUES[1500:])
    model.update(tmp_path / "t").save(tmp_path / "m")
    assert ds.load(tmp_path / "m").describe()["counts"] == [1000] * 3
    assert run("predict", tmp_path / "m", tmp_path / "t", "-o", tmp_path / "out")[0] == 0
    assert same_partition(pq.read_table(tmp_path / "out")["cluster"].to_numpy(), GROUP)
    np.save(
        tmp_path / "records.npy",
        TABLE.to_pandas().to_records(index=False, column_dtypes={"kind": "U1"}),
    )
    assert read(tmp_path / "records.npy") == TABLE.to_pylist()


@pytest.mark.parametrize(
    ("array", "change", "message"),
    [
        (VALUES.astype(object), bytes, "Python objects"),
        (VALUES.reshape(-1, 2, 2), bytes, r"shape \(3000, 2, 2\)"),
        (VALUES, lambda content: content[:-4], "cut short"),
        (VALUES, lambda content: 2 * content, "more than one array"),
        (VALUES, lambda content: content[3:], "Cannot read"),
    ],
)
def test_npy_that_is_no_table_is_refused(array, change, message, tmp_path):
    np.save(path := tmp_path / "t.npy", array)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ds.InputError, match=message):
        ds.fit(path, k=2)


def test_views_of_a_memmap_and_its_unsaved_changes(tmp_path):
    np.save(tmp_path / "t.npy", VALUES)
    mapped = np.load(tmp_path / "t.npy", mmap_mode="r")
    for view in (mapped, mapped[2000:], mapped[::-3, 1:3], mapped[:50].T, mapped * 2):
        np.testing.assert_array_equal(matrix(view), view)
    changed = np.load(tmp_path / "t.npy", mmap_mode="c")
    changed[0] = 7
    assert matrix(changed)[0].tolist() == [7] * 4
    assert same_partition(ds.ScalableKMeans(3).fit(mapped).labels_, GROUP)


@pytest.mark.parametrize("source", ["path", "np.load(path, mmap_mode='r')"])
def test_an_array_on_disk_stays_within_memory(source, tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "t.npy", "w+", np.float64, (2_400_000, 32))
    for start in range(0, len(mapped), 3000):
        mapped[start : start + 3000] = np.tile(VALUES, 8)
    program = f"""
import re, sys, numpy as np, dask_scalable as ds
peak, path = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]), sys.argv[1]
ds.fit(np.load(path, mmap_mode="r")[:9000], k=3)
before = peak()
print(ds.fit({source}, k=3, memory="200MB").describe()["rows"], peak() - before)
"""
    rows, kilobytes = subprocess.check_output(
        [sys.executable, "-c", program, tmp_path / "t.npy"]
    ).split()
    assert int(rows) == len(mapped)
    assert int(kilobytes) < 200_000


@pytest.mark.parametrize("writer", [pa.ipc.new_file, pa.ipc.new_stream])
def test_arrow_ipc_locally_and_on_s3_and_when_cut_short(writer, tmp_path, s3, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.ipc._PIECE_BYTES", 9000)
    path = tmp_path / "t.arrow"
    with writer(path, TABLE.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as stream:
        stream.write_table(TABLE, 170)
    s3.files.pipe("bucket/t.arrow", path.read_bytes())
    assert read(path) == read("s3://bucket/t.arrow") == TABLE.to_pylist()
    assert ds.fit(path, k=3, columns="kind", where="x > -100").describe()["counts"] == [1000] * 3
    path.write_bytes(path.read_bytes()[:-999])
    with pytest.raises(ds.InputError, match=r"Cannot read .*t\.arrow"):
        ds.fit(path, k=3)


def lines(path, rows):
    content = "".join(json.dumps(row) + "\n" for row in rows).encode()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


@pytest.mark.parametrize("name", ["t.jsonl", "t.ndjson.gz"])
def test_json_lines_in_stretches(name, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.formats.text.lines.STRETCH_BYTES", 9000)
    assert read(lines(tmp_path / name, TABLE.to_pylist())) == TABLE.to_pylist()


def test_json_lines_types(tmp_path):
    rows = [
        {
            "n": 1,
            "at": "2024-01-02T03:04:05Z",
            "zip": "01234",
            "price": "1.50",
            "v": [1, 2],
            "s": {"a": 1},
        },
        {"n": "NA", "at": None, "zip": "99999", "price": "2", "v": [0.5, 1], "ok": True},
    ]
    assert [tuple(row.values()) for row in read(lines(tmp_path / "t.jsonl", rows))] == [
        (1, datetime(2024, 1, 2, 3, 4, 5), "01234", 1.5, [1, 2], {"a": 1}, None),
        (None, None, "99999", 2, [0.5, 1], None, True),
    ]


def test_json_lines_that_change_after_the_first_lines(tmp_path):
    start, path = [{"x": 1, "y": 1}] * 80_000, tmp_path / "t.jsonl"
    with pytest.warns(ds.DataWarning, match="first lines lack them: z"):
        model = ds.fit(lines(path, [*start, {"x": 0.5, "y": 1, "z": 2}]), k=1)
    assert model.centers()[0, 0] == pytest.approx(1 - 0.5 / 80_001, abs=1e-12)
    with pytest.raises(ds.InputError, match=r"'y'.*'many'"):
        ds.fit(lines(path, [*start, {"x": 1, "y": "many"}]), k=1)
    for rows in ([*start, [1, 2]], [start[:2]]):
        with pytest.raises(ds.InputError, match="not one JSON object"):
            ds.fit(lines(path, rows), k=1)


@pytest.mark.parametrize("held", [0, 10**8])
def test_datasets_and_relations_whether_held_or_streamed(held, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.objects.streams._HELD_BYTES", held)
    dataset = pyarrow.dataset.dataset(write(TABLE, tmp_path / "t.parquet"))
    labelled = datasets.Dataset(TABLE).class_encode_column("kind")
    labelled.save_to_disk(tmp_path / "saved")
    for source in (
        dataset,
        dataset.scanner(),
        duckdb.connect().from_arrow(TABLE),
        labelled,
        labelled.to_iterable_dataset(),
    ):
        assert read(source) == TABLE.to_pylist()
    assert read(labelled.select([5, 1])) == TABLE.take([5, 1]).to_pylist()
    assert read(dataset.filter(pyarrow.dataset.field("kind") == "a")) == TABLE.to_pylist()[::3]
    datasets.load_from_disk(tmp_path / "saved").map(lambda row: {"x": row["x"] + 1})
    assert read(tmp_path / "saved") == TABLE.to_pylist()
    assert same_partition(ds.ScalableKMeans(3).fit_predict(dataset), GROUP)
    with pytest.raises(ds.InputError, match="splits: 'train'"):
        ds.fit(datasets.DatasetDict(train=labelled))


def test_duckdb_views_and_files(tmp_path):
    with duckdb.connect(tmp_path / "t.db") as connection:
        connection.register("frame", TABLE)
        connection.sql("CREATE TABLE t AS FROM frame; CREATE TEMP VIEW v AS FROM frame")
        assert read(connection, sql="FROM v") == read(connection.view("v")) == TABLE.to_pylist()
        estimator = ds.ScalableKMeans(3).fit(connection.view("v"), sample_weight=np.ones(3000))
        assert same_partition(estimator.labels_, GROUP)
    assert read(f"duckdb:///{tmp_path}/t.db", sql="FROM t") == TABLE.to_pylist()


def test_sqlalchemy_engines_connections_sessions_and_results(tmp_path):
    engine, sql = (
        sqlalchemy.create_engine(f"sqlite:///{tmp_path}/t.db"),
        "SELECT * FROM t WHERE kind NOT LIKE ':z%'",
    )
    TABLE.to_pandas().to_sql("t", engine, index=False)
    with engine.connect() as connection, Session(engine) as session:
        for source in (engine, connection, session):
            assert read(source, sql=sql) == TABLE.to_pylist()
        assert len(read(connection, sql=sqlalchemy.text("SELECT x FROM t"))) == 3000
        assert read(connection.exec_driver_sql(sql)) == TABLE.to_pylist()
        with pytest.raises(ds.InputError, match="no such table"):
            ds.fit(connection, sql="SELECT * FROM absent")
    engine.dispose()


def test_dask_frames_with_lists_structs_and_bytes(tmp_path):
    table = pa.table(
        {
            "v": [None if n == 0 else row for n, row in enumerate(np.tile(VALUES, 4))],
            "s": [{"a": float(row[0])} for row in VALUES],
            "b": [bytes([255, group]) for group in GROUP],
        }
    )
    path = write(table, tmp_path / "t.parquet")
    for frame in (
        dd.read_parquet(path),
        dd.read_parquet(path, dtype_backend="pyarrow").repartition(npartitions=2),
    ):
        for column in table.schema.names:
            model = ds.fit(frame, k=3, columns=column)
            assert same_partition(
                model.predict(frame)["cluster"].compute().to_numpy()[1:], GROUP[1:]
            )


def test_the_values_of_a_mixed_frame():
    frame = TABLE.to_pandas().assign(flag=GROUP == 1, when=pd.Timestamp("2024-01-01"))
    for values in (frame.values, dd.from_pandas(frame, 2).values):
        model = ds.fit(values, k=3)
        assert sorted((round(own["x0"]), own["x1"]) for own in model.describe()["centers"]) == [
            (0, "a"),
            (10, "b"),
            (20, "c"),
        ]
    assert same_partition(ds.ScalableKMeans(3).fit(frame.values).predict(frame.values), GROUP)


def test_spherical_covariances_keep_their_columns_when_scaled():
    mixture = ds.ScalableGaussianMixture(
        3, covariance_type="spherical", settings={"scale": "standard"}
    )
    variances = mixture.fit(VALUES[:, :2] * [1, 100]).covariances_
    np.testing.assert_allclose(variances[:, 1] / variances[:, 0], 1e4, rtol=0.05)


def test_text_that_polars_holds_as_views(tmp_path, processes):
    frame = pl.from_arrow(TABLE).with_columns(
        coded=pl.col("kind").cast(pl.Categorical), s=pl.struct("kind")
    )
    frame.write_ipc(tmp_path / "t.arrow")
    for n, source in enumerate((tmp_path / "t.arrow", pa.table(frame))):
        with Client(processes):
            model = ds.fit(
                source, k=3, columns="kind,coded,s", where="x > -100", missing_values="z"
            )
            assert model.predict(source, output=tmp_path / f"out{n}")["counts"] == [1000] * 3
