import json
import struct
import zlib

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, convert_to_deltalake, write_deltalake
from helpers import write
from pyroaring import BitMap
from source_helpers import count_and_sum, numbers_of, rows_of, sales

import dask_scalable as ds
from dask_scalable.engine.running.control import Control


@pytest.fixture
def delta(tmp_path):
    write_deltalake(tmp_path / "sales", sales(0, 600), partition_by=["region"])
    return tmp_path / "sales"


def test_delta_gives_live_rows_and_older_versions(place):
    url, options = place
    write_deltalake(url, sales(0, 600), partition_by=["region"], storage_options=options)
    DeltaTable(url, storage_options=options).delete("n >= 400")
    assert rows_of(url) == sales(0, 400).to_pylist()
    assert numbers_of(url, table_version=0) == list(range(600))
    assert numbers_of(DeltaTable(url, version=0, storage_options=options)) == list(range(600))
    assert (
        numbers_of(f"{url}/region=north")
        == numbers_of(f"{url}/*=north/*.parquet")
        == list(range(0, 400, 2))
    )
    assert ds.fit(url, k=2).describe()["table_versions"][0]["version"] == 1
    with pytest.raises(ds.InputError, match="version 7"):
        rows_of(url, table_version=7)


def test_a_path_to_deleted_rows_or_above_the_table_names_the_root(delta):
    dead = next(delta.glob("region=north/*.parquet"))
    DeltaTable(delta).delete("n >= 400")
    for source in (dead, delta.parent, delta.parent / "*" / "*" / "*.parquet"):
        with pytest.raises(ds.InputError) as refusal:
            rows_of(source)
        assert refusal.value.files == (str(delta),)


def test_where_leaves_ruled_out_files_unopened(delta):
    write_deltalake(delta, sales(600, 700), mode="append")
    for uri in DeltaTable(delta, version=0).file_uris():
        write({"broken": [1]}, delta / "junk").replace(uri)
    assert numbers_of(delta, where="n >= 650 AND region = 'north'") == list(range(650, 700, 2))


def test_delta_columns_that_come_later_are_missing_before(delta):
    with_tips = sales(600, 602).append_column("tip", [[1.5, 2.5]])
    write_deltalake(delta, with_tips, mode="append", schema_mode="merge")
    assert [row.get("tip") for row in rows_of(delta)[598:]] == [None, None, 1.5, 2.5]


def commit(folder, version, *actions):
    (folder / "_delta_log").mkdir(parents=True, exist_ok=True)
    (folder / "_delta_log" / f"{version:020d}.json").write_text("\n".join(map(json.dumps, actions)))


def metadata_action(fields, partitions=(), **configuration):
    metadata = {
        "id": "1" * 32,
        "format": {"provider": "parquet", "options": {}},
        "configuration": configuration,
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": list(partitions),
    }
    return {"metaData": metadata}


def add_action(path, **overrides):
    action = {
        "path": path.name,
        "size": path.stat().st_size,
        "modificationTime": 0,
        "dataChange": True,
        "partitionValues": {},
    }
    return {"add": action | overrides}


def test_delta_column_mapping_follows_renames_and_swaps(tmp_path):
    def columns(*names):
        fields = []
        for position, name in enumerate(names):
            identity = {
                "delta.columnMapping.id": position + 1,
                "delta.columnMapping.physicalName": f"col-{position}",
            }
            fields.append({"name": name, "type": "double", "nullable": True, "metadata": identity})
        mapping = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "3"}
        return metadata_action(fields, partitions=[names[2]], **mapping)

    file = write({"col-0": [1.0], "col-1": [2.0]}, tmp_path / "a.parquet")
    protocol = {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}
    addition = add_action(file, partitionValues={"col-2": "3.0"})
    commit(tmp_path, 0, protocol, columns("n", "m", "p"), addition)
    commit(tmp_path, 1, columns("m", "n", "q"))
    assert rows_of(tmp_path, table_version=0) == [{"n": 1.0, "m": 2.0, "p": 3.0}]
    renamed = [{"m": 1.0, "n": 2.0, "q": 3.0}]
    assert rows_of(tmp_path) == renamed
    assert rows_of(tmp_path, where="n = 2 AND q = 3") == renamed


def write_deletion_vector(path, deleted_rows):
    """Write the vector's file, and return what the log says of it."""
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(deleted_rows).serialize()
    length = struct.pack(">I", len(bitmap))
    checksum = struct.pack(">I", zlib.crc32(bitmap))
    path.write_bytes(b"\1" + length + bitmap + checksum)
    return {
        "storageType": "p",
        "pathOrInlineDv": path.as_uri(),
        "offset": 1,
        "sizeInBytes": len(bitmap),
        "cardinality": len(deleted_rows),
    }


def test_delta_deletion_vectors_are_honoured(tmp_path):
    file = write({"n": np.arange(100.0)}, tmp_path / "a.parquet", row_group_size=30)
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    protocol = {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features}
    stats = json.dumps({"numRecords": 100})
    fields = [{"name": "n", "type": "double", "nullable": True, "metadata": {}}]
    commit(tmp_path, 0, protocol, metadata_action(fields), add_action(file, stats=stats))
    model = ds.fit(tmp_path, k=2)

    deleted = [0, 29, *range(30, 60), 98]
    vector = write_deletion_vector(tmp_path / "v.bin", deleted)
    removed = {"remove": {"path": file.name, "dataChange": True, "deletionTimestamp": 1}}
    commit(tmp_path, 1, removed, add_action(file, stats=stats, deletionVector=vector))
    assert numbers_of(tmp_path) == numbers_of(file) == sorted(set(range(100)) - set(deleted))
    assert ds.fit(tmp_path, k=2).describe()["rows"] == 100 - len(deleted)
    with pytest.raises(ds.InputError, match="deleted or changed after version 0"):
        model.update(tmp_path)


def double(name, **metadata):
    return {"name": name, "type": "double", "nullable": True, "metadata": metadata}


def test_files_of_one_base_name_have_their_own_deletion_vectors(tmp_path):
    folder = tmp_path / "my tablé"
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    protocol = {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features}
    additions = []
    for part, deleted in [(0, [1, 2]), (1, [7])]:
        file = write({"n": np.arange(10.0) + 10 * part}, folder / f"p {part}" / "part-0.parquet")
        vector = write_deletion_vector(tmp_path / f"{part}.bin", deleted)
        addition = add_action(file, stats=json.dumps({"numRecords": 10}), deletionVector=vector)
        addition["add"]["path"] = f"p%20{part}/part-0.parquet"
        additions.append(addition)
    commit(folder, 0, protocol, metadata_action([double("n")]), *additions)
    assert numbers_of(folder) == sorted(set(range(20)) - {1, 2, 17})


def test_an_equal_file_of_the_same_base_name_has_more_rows(tmp_path):
    protocol = {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}
    additions = []
    for part in ("monday", "tuesday"):
        addition = add_action(write({"n": np.arange(10.0)}, tmp_path / part / "part-0.parquet"))
        addition["add"]["path"] = f"{part}/part-0.parquet"
        additions.append(addition)
    commit(tmp_path, 0, protocol, metadata_action([double("n")]), additions[0])
    model = ds.fit(tmp_path, k=2)
    commit(tmp_path, 1, additions[1])
    assert count_and_sum(model.update(tmp_path)) == (20, 90)


@pytest.mark.parametrize(("mode", "n"), [("name", 1.0), ("id", 2.0)])
def test_the_mapping_mode_says_whether_names_or_ids_count(tmp_path, mode, n):
    def column(name, number):
        identity = {
            "delta.columnMapping.id": number,
            "delta.columnMapping.physicalName": f"col-{number}",
        }
        return double(name, **identity)

    swapped_ids = [
        pa.field(name, pa.float64(), metadata={"PARQUET:field_id": number})
        for name, number in [("col-1", "2"), ("col-2", "1")]
    ]
    file = write(pa.table([[1.0, 1.0], [2.0, 2.0]], schema=pa.schema(swapped_ids)), tmp_path / "a")
    protocol = {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}
    mapping = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "2"}
    columns = metadata_action([column("n", 1), column("m", 2)], **mapping)
    commit(tmp_path, 0, protocol, columns, add_action(file))
    assert rows_of(tmp_path) == [{"n": n, "m": 3 - n}] * 2

    model = ds.fit(tmp_path, k=1, columns=["n"])
    commit(tmp_path, 1, metadata_action([column("n", 1), column("other", 2)], **mapping))
    assert count_and_sum(model.update(tmp_path)) == (2, 2 * n)
    commit(tmp_path, 2, metadata_action([column("m", 1), column("n", 2)], **mapping))
    with pytest.raises(ds.InputError, match=r"'n' of .* was renamed"):
        model.update(tmp_path)


def test_a_folder_that_is_named_like_text_is_still_a_table(tmp_path):
    folder = tmp_path / "events.json"
    for n_rows in (100, 10):
        rows = pa.table({"n": np.arange(n_rows) * 1.0, "origin": ["a.csv"] * n_rows})
        write_deltalake(folder, rows, mode="overwrite", partition_by=["origin"])
    assert numbers_of(folder) == numbers_of(folder / "origin=a.csv") == list(range(10))
    with pytest.raises(ds.InputError, match="reaches into the Delta table"):
        rows_of(folder / "*.csv")
    (folder / "notes.csv").write_text("n\n5\n")
    assert numbers_of(folder / "notes.csv") == [5]


def test_a_table_object_may_have_any_letters_in_its_path(place):
    url, options = place
    url += "/my salés"
    write_deltalake(url, sales(0, 10), partition_by=["region"], storage_options=options)
    table = DeltaTable(url, storage_options=options)
    assert rows_of(table) == rows_of(url) == sales(0, 10).to_pylist()


def test_a_model_of_plain_files_follows_them_into_a_table(tmp_path):
    for start in (0, 100):
        write(sales(start, start + 100), tmp_path / f"{start}.parquet")
    model = ds.fit(tmp_path, k=2, columns=["n", "amount"])
    convert_to_deltalake(tmp_path)
    write_deltalake(tmp_path, sales(200, 300), mode="append")
    model = model.update(tmp_path)
    DeltaTable(tmp_path).optimize.compact()
    write_deltalake(tmp_path, sales(300, 400), mode="append")
    assert count_and_sum(model.update(tmp_path)) == (400, sum(range(400)))


def test_update_reads_only_added_rows_through_compactions(place):
    url, options = place

    def append(start, stop):
        write_deltalake(
            url, sales(start, stop), partition_by=["region"], mode="append", storage_options=options
        )

    append(0, 300)
    model = ds.fit(url, k=3, columns=["n", "amount"])
    for stop in (400, 500):
        append(stop - 100, stop - 50)
        DeltaTable(url, storage_options=options).optimize.compact()
        append(stop - 50, stop)
        model = model.update(url)
        assert count_and_sum(model) == (stop, sum(range(stop)))
    DeltaTable(url, storage_options=options).optimize.compact()
    assert count_and_sum(model.update(url)) == count_and_sum(model)
    DeltaTable(url, storage_options=options).update({"amount": "7"}, predicate="n = 3")
    with pytest.raises(ds.InputError, match=r"deleted or changed.*fit anew"):
        model.update(url)


@pytest.mark.parametrize("unreadable", ["stop", "skip"])
def test_update_says_when_a_vacuum_took_the_files_with_the_added_rows(delta, unreadable):
    model = ds.fit(delta, k=2)
    write_deltalake(delta, sales(600, 700), mode="append")
    DeltaTable(delta).optimize.compact()
    DeltaTable(delta).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(ds.InputError, match=r"vacuum.*Fit anew"):
        model.update(delta, unreadable=unreadable)


def test_resume_keeps_the_version_that_the_job_began_with(
    tmp_path, small_partitions, monkeypatch, run
):
    folder = tmp_path / "t"
    output = tmp_path / "m.model"
    checkpoint = tmp_path / "m.checkpoint"
    for start in range(0, 24_000, 2000):
        write_deltalake(folder, sales(start, start + 2000), mode="append")
    with monkeypatch.context() as patch:
        patch.setattr(Control, "wants_to_stop", lambda self: True)
        run(
            "fit",
            folder,
            "-k",
            3,
            "--columns",
            "n,amount",
            "-o",
            output,
            "--checkpoint",
            checkpoint,
        )
    DeltaTable(folder).delete("n < 12000")
    assert ds.load(output).describe()["rows"] < 24_000
    status, _, _ = run("resume", checkpoint, "-o", output)
    assert status == 0
    assert count_and_sum(ds.load(output)) == (24_000, sum(range(24_000)))
