"""Datasets, relations, connections and frames: each gives the rows that were put in."""

import dask.dataframe as dd
import datasets
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
import sqlalchemy
from helpers import same_partition, write
from source_helpers import GROUP, TABLE, VALUES, read
from sqlalchemy.orm import Session

import dask_scalable as ds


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
    engine = sqlalchemy.create_engine(f"sqlite:///{tmp_path}/t.db")
    sql = "SELECT * FROM t WHERE kind NOT LIKE ':z%'"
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
        centres = ds.fit(values, k=3).describe()["centers"]
        rounded = sorted((round(centre["x0"]), centre["x1"]) for centre in centres)
        assert rounded == [(0, "a"), (10, "b"), (20, "c")]
    assert same_partition(ds.ScalableKMeans(3).fit(frame.values).predict(frame.values), GROUP)


def test_a_data_array_of_xarray_is_read_as_the_array_inside():
    xarray = pytest.importorskip("xarray")
    labelled = xarray.DataArray(VALUES, dims=("rows", "features"))
    assert read(labelled) == read(VALUES)
    assert same_partition(ds.ScalableKMeans(3).fit(labelled).predict(labelled), GROUP)
    in_blocks = labelled.chunk({"rows": 1000, "features": 2})
    labels = ds.fit(in_blocks, k=3).predict(in_blocks)["cluster"].compute()
    assert same_partition(labels, GROUP)
    with pytest.raises(ds.InputError, match="Expected a 2-D array"):
        ds.fit(labelled.expand_dims("time"), k=3)
    with pytest.raises(ds.InputError, match="Cannot read the table"):
        ds.fit(labelled.to_dataset(name="values"), k=3)
