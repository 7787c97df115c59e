import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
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


def stream_of(*batches):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batches[0].schema) as writer:
        for batch in batches:
            writer.write(batch)
    return sink.getvalue().to_pybytes()


def test_streams_that_were_joined_are_all_read(tmp_path, s3):
    path = tmp_path / "t.arrows"
    parts = [TABLE[:0], TABLE[:1000], TABLE[1000:1001], TABLE[1001:]]
    joined = b"".join(map(stream_of, parts))
    path.write_bytes(joined + bytes(8))
    s3.files.pipe("bucket/joined.arrows", joined)
    assert read(path) == read("s3://bucket/joined.arrows") == TABLE.to_pylist()
    assert ds.fit(path, k=3, columns="kind").describe()["counts"] == [1000] * 3

    path.write_bytes(joined + stream_of(TABLE.rename_columns(["x", "other"])))
    with pytest.raises(ds.InputError, match=r"t\.arrows holds several .* whose columns differ"):
        ds.fit(path, k=3, columns="x", unreadable="skip")
    path.write_bytes(joined + stream_of(TABLE)[:20])
    with pytest.raises(ds.InputError, match=r"Cannot read .*t\.arrows"):
        read(path)


@pytest.mark.parametrize("last_word", ["last", None])
def test_dictionaries_that_replace_each_other(last_word, tmp_path):
    batches = []
    for letter in "abc":
        words = [f"{letter}{number}" for number in range(59)] + [last_word]
        coded = pa.DictionaryArray.from_arrays(pa.array(range(60), pa.int8()), words[::-1])
        batches.append(pa.record_batch({"x": TABLE["x"][:60].combine_chunks(), "word": coded}))
    path = tmp_path / "t.arrows"
    path.write_bytes(stream_of(*batches))
    words = [word for batch in batches for word in batch["word"].to_pylist()]
    assert [row["word"] for row in read(path)] == words
    ds.fit(path, k=3, columns="x,word").predict(path, output=tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["word"].to_pylist() == words

    structs = [pa.record_batch({"s": batch.to_struct_array()}) for batch in batches]
    path.write_bytes(stream_of(*structs))
    assert [row["s"]["word"] for row in read(path)] == words
