import json
import struct
import uuid
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from helpers import write
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import (
    DataFile,
    DataFileContent,
    FileFormat,
    ManifestContent,
    ManifestWriterV2,
)
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType
from pyroaring import BitMap

import dask_scalable as ds
from dask_scalable.engine.running.control import Control
from dask_scalable.settings import Settings
from dask_scalable.sources.opening import open_table


def sales(start, stop):
    n = np.arange(start, stop)
    return pa.table(
        {"n": n * 1.0, "amount": 100.0 * (n % 3), "region": np.array(["north", "s outh/é"])[n % 2]}
    )


def rows_of(source, **settings):
    table = open_table(source, settings=Settings.of(settings).reading)
    batches = [
        batch for part in table.partitions(3) for _, batch in part.batches(None, 1000, 10**6)
    ]
    return sorted(
        (row for batch in batches for row in batch.to_pylist()), key=lambda row: row.get("n", 0)
    )


def numbers_of(source, **settings):
    return [int(row["n"]) for row in rows_of(source, **settings)]


def held(model):
    """(rows, the sum of n)."""
    found = model.describe()
    return found["rows"], round(
        sum(c["n"] * w for c, w in zip(found["centers"], found["weights"], strict=True))
    )


@pytest.fixture(params=["local", "s3"])
def place(request, tmp_path):
    """(a URL, deltalake's options for it)."""
    if request.param == "local":
        return str(tmp_path / "sales"), None
    endpoint = request.getfixturevalue("s3").endpoint
    return f"s3://bucket/{uuid.uuid4().hex}", {
        "aws_endpoint_url": endpoint,
        "aws_allow_http": "true",
    }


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
    write_deltalake(
        delta,
        sales(600, 602).append_column("tip", [[1.5, 2.5]]),
        mode="append",
        schema_mode="merge",
    )
    assert [row.get("tip") for row in rows_of(delta)[598:]] == [None, None, 1.5, 2.5]


def commit(folder, version, *actions):
    (folder / "_delta_log").mkdir(parents=True, exist_ok=True)
    (folder / "_delta_log" / f"{version:020d}.json").write_text("\n".join(map(json.dumps, actions)))


def described(fields, partitions=(), **configuration):
    schema = json.dumps({"type": "struct", "fields": fields})
    facts = {
        "id": "1" * 32,
        "format": {"provider": "parquet", "options": {}},
        "configuration": configuration,
    }
    return {"metaData": facts | {"schemaString": schema, "partitionColumns": list(partitions)}}


def added(path, **more):
    facts = {
        "path": path.name,
        "size": path.stat().st_size,
        "modificationTime": 0,
        "dataChange": True,
    }
    return {"add": facts | {"partitionValues": {}} | more}


def test_delta_column_mapping_follows_renames_and_swaps(tmp_path):
    def columns(*names):
        known = [
            {"delta.columnMapping.id": j + 1, "delta.columnMapping.physicalName": f"col-{j}"}
            for j in range(3)
        ]
        fields = [
            {"name": n, "type": "double", "nullable": True, "metadata": known[j]}
            for j, n in enumerate(names)
        ]
        mapping = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "3"}
        return described(fields, [names[2]], **mapping)

    file = write({"col-0": [1.0], "col-1": [2.0]}, tmp_path / "a.parquet")
    protocol = {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}
    commit(
        tmp_path, 0, protocol, columns("n", "m", "p"), added(file, partitionValues={"col-2": "3.0"})
    )
    commit(tmp_path, 1, columns("m", "n", "q"))
    assert rows_of(tmp_path, table_version=0) == [{"n": 1.0, "m": 2.0, "p": 3.0}]
    assert (
        rows_of(tmp_path)
        == rows_of(tmp_path, where="n = 2 AND q = 3")
        == [{"m": 1.0, "n": 2.0, "q": 3.0}]
    )


def test_delta_deletion_vectors_are_honoured(tmp_path):
    file = write({"n": np.arange(100.0)}, tmp_path / "a.parquet", row_group_size=30)
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    protocol = {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features}
    stats = json.dumps({"numRecords": 100})
    fields = [{"name": "n", "type": "double", "nullable": True, "metadata": {}}]
    commit(tmp_path, 0, protocol, described(fields), added(file, stats=stats))
    model, gone = ds.fit(tmp_path, k=2), [0, 29, *range(30, 60), 98]
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(gone).serialize()
    (tmp_path / "v.bin").write_bytes(
        b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    )
    vector = {"storageType": "p", "pathOrInlineDv": (tmp_path / "v.bin").as_uri(), "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(gone)}
    removed = {"remove": {"path": file.name, "dataChange": True, "deletionTimestamp": 1}}
    commit(tmp_path, 1, removed, added(file, stats=stats, deletionVector=vector))
    assert numbers_of(tmp_path) == numbers_of(file) == sorted(set(range(100)) - set(gone))
    assert ds.fit(tmp_path, k=2).describe()["rows"] == 100 - len(gone)
    with pytest.raises(ds.InputError, match="deleted or changed after version 0"):
        model.update(tmp_path)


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
        assert held(model) == (stop, sum(range(stop)))
    DeltaTable(url, storage_options=options).optimize.compact()
    assert held(model.update(url)) == held(model)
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
    for start in range(0, 24_000, 2000):
        write_deltalake(tmp_path / "t", sales(start, start + 2000), mode="append")
    with monkeypatch.context() as patch:
        patch.setattr(Control, "wants_to_stop", lambda self: True)
        run(
            "fit",
            tmp_path / "t",
            "-k",
            3,
            "--columns",
            "n,amount",
            "-o",
            tmp_path / "m.model",
            "--checkpoint",
            tmp_path / "m.checkpoint",
        )
    DeltaTable(tmp_path / "t").delete("n < 12000")
    assert ds.load(tmp_path / "m.model").describe()["rows"] < 24_000
    assert run("resume", tmp_path / "m.checkpoint", "-o", tmp_path / "m.model")[0] == 0
    assert held(ds.load(tmp_path / "m.model")) == (24_000, sum(range(24_000)))


@pytest.fixture
def iceberg(place, tmp_path):
    url, options = place
    store = (
        {"s3.endpoint": options["aws_endpoint_url"], "s3.region": "us-east-1"} if options else {}
    )
    store |= {"s3.access-key-id": "testing", "s3.secret-access-key": "testing"} if options else {}
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=url, **store)
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", sales(0, 1).schema)
    with table.update_spec() as spec:
        spec.add_identity("region")
    table.append(sales(0, 600))
    yield table
    catalog.close()


def test_iceberg_by_folder_metadata_file_or_table(iceberg):
    first, metadata = iceberg.current_snapshot().snapshot_id, iceberg.metadata_location
    iceberg.delete("n >= 400")
    for source in (
        iceberg,
        iceberg.location(),
        iceberg.metadata_location,
        iceberg.location() + "/data",
    ):
        assert rows_of(source) == sales(0, 400).to_pylist()
    assert numbers_of(metadata) == numbers_of(iceberg, table_version=first) == list(range(600))
    assert numbers_of(iceberg.location() + "/data/region=north/*") == list(range(0, 400, 2))
    assert (
        len(open_table(iceberg, settings=Settings.of({"where": "region = 'north'"}).reading).files)
        == 1
    )


def test_iceberg_columns_are_followed_by_number(iceberg):
    with iceberg.update_schema() as schema:
        schema.rename_column("amount", "net")
    with iceberg.update_schema() as schema:
        schema.add_column("amount", DoubleType())
    iceberg.append(pa.table({"n": [600.0], "net": [1.0], "region": ["north"], "amount": [2.0]}))
    assert [(row["net"], row.get("amount")) for row in rows_of(iceberg)[599:]] == [
        (200.0, None),
        (1.0, 2.0),
    ]


def test_iceberg_update_takes_appends_and_refuses_deletes(iceberg):
    model = ds.fit(iceberg, k=3, columns=["n", "amount"])
    iceberg.append(sales(600, 700))
    model = model.update(iceberg.location())
    assert held(model) == (700, sum(range(700)))
    iceberg.delete("n = 5")
    with pytest.raises(ds.InputError, match="deleted or changed"):
        model.update(iceberg)


def add_delete_file(table, content, rows, monkeypatch):
    """pyiceberg writes no delete files itself."""
    url = f"{table.location()}/data/{uuid.uuid4()}.parquet"
    with table.io.new_output(url).create() as stream:
        pq.write_table(rows, stream)
    facts = {
        "file_format": FileFormat.PARQUET,
        "partition": Record("north"),
        "record_count": len(rows),
    }
    file = DataFile.from_args(
        content=content, file_path=url, file_size_in_bytes=len(table.io.new_input(url)), **facts
    )
    file.spec_id = table.spec().spec_id
    with (
        monkeypatch.context() as patch,
        table.transaction() as change,
        change.update_snapshot().fast_append() as more,
    ):
        patch.setattr(ManifestWriterV2, "content", lambda self: ManifestContent.DELETES)
        more.append_data_file(file)


def test_iceberg_position_deletes_are_honoured_and_equality_deletes_refused(iceberg, monkeypatch):
    north = next(iter(iceberg.scan("region = 'north'").plan_files())).file.file_path
    positions = pa.table({"file_path": [north] * 2, "pos": [0, 2]})
    add_delete_file(iceberg, DataFileContent.POSITION_DELETES, positions, monkeypatch)
    assert numbers_of(iceberg) == [1, 2, 3, *range(5, 600)]
    add_delete_file(iceberg, DataFileContent.EQUALITY_DELETES, pa.table({"n": [6.0]}), monkeypatch)
    with pytest.raises(ds.InputError, match="equality deletes"):
        rows_of(iceberg)


@pytest.mark.parametrize("place", ["local"], indirect=True)
def test_a_moved_iceberg_table_is_read_where_it_is(iceberg, tmp_path):
    (tmp_path / "sales").rename(tmp_path / "moved")
    assert numbers_of(tmp_path / "moved" / "shop" / "sales") == list(range(600))


def test_hudi_is_refused_by_its_root(tmp_path):
    file = write(sales(0, 5), tmp_path / "t" / "2024" / "a.parquet")
    (tmp_path / "t" / ".hoodie").mkdir()
    (tmp_path / "t" / ".hoodie" / "hoodie.properties").write_text("hoodie.table.name=t")
    for source in (tmp_path / "t", file, tmp_path):
        with pytest.raises(ds.InputError, match="Hudi") as refusal:
            rows_of(source)
        assert refusal.value.files == (str(tmp_path / "t"),)


def test_a_spark_sink_gives_its_committed_files(tmp_path):
    files = [write(sales(5 * j, 5 * j + 5), tmp_path / f"part-{j}.parquet") for j in range(3)]
    (tmp_path / "_spark_metadata").mkdir()
    for batch in (0, 1):
        entry = json.dumps({"path": files[batch].as_uri(), "action": "add"})
        (tmp_path / "_spark_metadata" / str(batch)).write_text(f"v1\n{entry}")
    assert numbers_of(tmp_path) == numbers_of(tmp_path / "*.parquet") == list(range(10))


def test_linked_folders_are_followed_once(tmp_path):
    write(sales(0, 5), tmp_path / "t" / "own" / "a.parquet")
    write(sales(5, 9), tmp_path / "elsewhere" / "b.parquet")
    for name, target in {
        "far": "elsewhere",
        "again": "elsewhere",
        "twin": "t/own",
        "loop": "t",
    }.items():
        (tmp_path / "t" / name).symlink_to(tmp_path / target)
    assert numbers_of(tmp_path / "t") == list(range(9))


def test_update_refuses_a_column_that_another_has_replaced(iceberg):
    model = ds.fit(iceberg, k=3, columns=["n", "amount"])
    assert len(rows_of(iceberg.scan(row_filter="n < 10"))) == 10
    with iceberg.update_schema() as schema:
        schema.rename_column("amount", "net")
    with iceberg.update_schema() as schema:
        schema.add_column("amount", DoubleType())
    iceberg.append(pa.table({"n": [600.0], "net": [1.0], "region": ["north"], "amount": [2.0]}))
    with pytest.raises(ds.InputError, match=r"'amount' of .* was renamed"):
        model.update(iceberg)
