import polars as pl
import pyarrow as pa
import pytest
from distributed import Client
from source_helpers import TABLE, read

import dask_scalable as ds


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
