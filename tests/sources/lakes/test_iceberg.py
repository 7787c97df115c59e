import json
import struct
import uuid
import warnings
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from helpers import write
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.exceptions import TableAlreadyExistsError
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
from source_helpers import content_of, count_and_sum, numbers_of, open_with, rows_of, sales

import dask_scalable as ds


@pytest.fixture
def iceberg(place, tmp_path):
    url, options = place
    store = {}
    if options:
        store = {
            "s3.endpoint": options["aws_endpoint_url"],
            "s3.region": "us-east-1",
            "s3.access-key-id": "testing",
            "s3.secret-access-key": "testing",
        }
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=url, **store)
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", sales(0, 1).schema)
    with table.update_spec() as spec:
        spec.add_identity("region")
    table.append(sales(0, 600))
    yield table
    catalog.close()


def test_iceberg_by_folder_metadata_file_or_table(iceberg):
    first_snapshot = iceberg.current_snapshot().snapshot_id
    first_metadata = iceberg.metadata_location
    iceberg.delete("n >= 400")
    folder = iceberg.location()
    for source in (iceberg, folder, iceberg.metadata_location, f"{folder}/data"):
        assert rows_of(source) == sales(0, 400).to_pylist()
    assert numbers_of(first_metadata) == list(range(600))
    assert numbers_of(iceberg, table_version=first_snapshot) == list(range(600))
    assert numbers_of(f"{folder}/data/region=north/*") == list(range(0, 400, 2))
    assert len(open_with(iceberg, where="region = 'north'").files) == 1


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
    assert count_and_sum(model) == (700, sum(range(700)))
    iceberg.delete("n = 5")
    with pytest.raises(ds.InputError, match="deleted or changed"):
        model.update(iceberg)


def add_delete_file(table, content, rows, monkeypatch, region="north"):
    """Commit a delete file, which pyiceberg does not write itself. Bytes make a Puffin file."""
    is_puffin = isinstance(rows, bytes)
    url = f"{table.location()}/data/{uuid.uuid4()}.parquet"
    with table.io.new_output(url).create() as stream:
        stream.write(rows if is_puffin else content_of(rows))
    file = DataFile.from_args(
        content=content,
        file_path=url,
        file_size_in_bytes=len(table.io.new_input(url)),
        file_format=FileFormat.PUFFIN if is_puffin else FileFormat.PARQUET,
        partition=Record(region),
        record_count=len(rows),
    )
    file.spec_id = table.spec().spec_id
    with (
        monkeypatch.context() as patch,
        table.transaction() as transaction,
        transaction.update_snapshot().fast_append() as append,
    ):
        patch.setattr(ManifestWriterV2, "content", lambda self: ManifestContent.DELETES)
        append.append_data_file(file)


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


local_only = pytest.mark.parametrize("place", ["local"], indirect=True)


def puffin_of(deleted_by_url):
    """Return a Puffin file with a deletion vector for each data file."""
    content = b"PFA1"
    blobs = []
    for url, deleted in deleted_by_url.items():
        vector = b"\xd1\xd3\x39\x64" + struct.pack("<QI", 1, 0) + BitMap(deleted).serialize()
        blob = struct.pack(">I", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
        blobs.append(
            {
                "type": "deletion-vector-v1",
                "fields": [],
                "snapshot-id": -1,
                "sequence-number": -1,
                "offset": len(content),
                "length": len(blob),
                "properties": {"referenced-data-file": url, "cardinality": str(len(deleted))},
            }
        )
        content += blob
    footer = json.dumps({"blobs": blobs}).encode()
    return content + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1"


@local_only
def test_each_vector_of_a_puffin_file_applies_to_its_own_data_file(iceberg, monkeypatch):
    iceberg.append(sales(600, 700))
    tasks = iceberg.scan("region = 'north'").plan_files()
    small, large = sorted((task.file for task in tasks), key=lambda file: file.record_count)
    model = ds.fit(iceberg, k=2, columns=["n", "amount"])
    puffin = puffin_of({large.file_path: [0, 299], small.file_path: [1]})
    add_delete_file(iceberg, DataFileContent.POSITION_DELETES, puffin, monkeypatch)
    assert numbers_of(iceberg) == sorted(set(range(700)) - {0, 598, 602})
    with pytest.raises(ds.InputError, match="deleted or changed"):
        model.update(iceberg)


@local_only
def test_equality_deletes_count_only_for_older_files_of_their_partition(iceberg, monkeypatch):
    deleted = pa.table({"n": [600.0]})
    add_delete_file(iceberg, DataFileContent.EQUALITY_DELETES, deleted, monkeypatch, "west")
    iceberg.append(pa.table({"n": [600.0], "amount": [1.0], "region": ["west"]}))
    assert numbers_of(iceberg) == list(range(601))
    add_delete_file(iceberg, DataFileContent.EQUALITY_DELETES, deleted, monkeypatch, "west")
    with pytest.raises(ds.InputError, match="equality deletes"):
        rows_of(iceberg)


@pytest.fixture
def catalog(tmp_path):
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=str(tmp_path))
    catalog.create_namespace("shop")
    yield catalog
    catalog.close()


def create(catalog, *appended, **properties):
    """Return a new table, to which each of these tables of rows has been appended."""
    table = catalog.create_table("shop.sales", appended[0].schema, properties=properties)
    for rows in appended:
        table.append(rows)
    return table


def nested(start, stop):
    n = np.arange(start, stop) * 1.0
    return pa.table({"n": n, "s": pa.StructArray.from_arrays([n + 1, n + 2], ["x", "y"])})


def test_files_without_ids_are_read_by_the_name_mapping(catalog, tmp_path):
    table = catalog.create_table("shop.sales", nested(0, 1).schema)
    table.add_files([str(write(nested(0, 1), tmp_path / "imported" / "a.parquet"))])
    with table.update_schema() as schema:
        schema.rename_column("n", "m")
        schema.rename_column("s.y", "z")
    assert rows_of(table) == table.scan().to_arrow().to_pylist()
    assert rows_of(table) == [{"m": 0.0, "s": {"x": 1.0, "z": 2.0}}]


def test_fields_have_their_defaults_in_older_files(catalog):
    table = create(catalog, nested(0, 1))
    with table.update_schema() as schema:
        schema.add_column("tip", DoubleType(), default_value=2.5)
        schema.add_column(("s", "z"), DoubleType(), default_value=7.5)
    table.append(pa.table({"n": [1.0], "s": [{"x": 0.0, "y": 0.0, "z": 3.0}], "tip": [4.0]}))
    assert [(row["tip"], row["s"]["z"]) for row in rows_of(table)] == [(2.5, 7.5), (4.0, 3.0)]


def test_update_takes_a_new_nested_field_and_refuses_a_renamed_one(catalog):
    table = create(catalog, nested(0, 10))
    model = ds.fit(table, k=2, columns=["n", "s"])
    with table.update_schema() as schema:
        schema.add_column(("s", "z"), DoubleType())
    table.append(pa.table({"n": [10.0], "s": [{"x": 0.0, "y": 1.0, "z": 3.0}]}))
    assert count_and_sum(model.update(table)) == (11, 55)
    for old, new in [("s.x", "w"), ("s.z", "x")]:
        with table.update_schema() as schema:
            schema.rename_column(old, new)
        with pytest.raises(ds.InputError, match=r"'s.x' of .* was renamed"):
            model.update(table)


@pytest.mark.parametrize("metadata_folder", ["shop/sales/meta", "logs", "other/metadata"])
def test_metadata_may_be_kept_anywhere(catalog, tmp_path, metadata_folder):
    properties = {"write.metadata.path": str(tmp_path / metadata_folder)}
    table = create(catalog, sales(0, 100), **properties)
    table.delete("n >= 10")
    assert numbers_of(table) == numbers_of(table.metadata_location) == list(range(10))
    model = ds.fit(table, k=2, columns=["n", "amount"])
    assert model.describe()["table_versions"][0]["location"] == table.location()
    if metadata_folder.startswith("shop/sales"):
        assert numbers_of(table.location()) == list(range(10))
    else:
        with pytest.warns(ds.DataWarning, match="give its metadata file"):
            ds.fit(table.location(), k=2)


def test_a_folder_is_read_with_a_warning_since_its_last_commit_may_have_failed(catalog):
    table = create(catalog, sales(0, 10))
    with warnings.catch_warnings(action="error", category=ds.DataWarning):
        model = ds.fit(table, k=2, columns=["n", "amount"])
    table.append(sales(10, 20))
    for job in (model.update, lambda folder: ds.fit(folder, k=2)):
        with pytest.warns(ds.DataWarning, match=Path(table.metadata_location).name):
            job(table.location())


def test_a_failed_commit_is_passed_over_once_another_follows(catalog):
    table = create(catalog, sales(0, 10))
    committed = table.metadata_location
    table.append(sales(100, 110))
    # The catalog goes back, as if it had never taken that commit.
    catalog.drop_table("shop.sales")
    table = catalog.register_table("shop.sales", committed)
    table.append(sales(10, 20))
    with pytest.raises(ds.InputError, match="which of its metadata files"):
        rows_of(table.location())
    table.append(sales(20, 30))
    with pytest.raises(TableAlreadyExistsError):
        create(catalog, sales(0, 1))
    assert numbers_of(table.location()) == list(range(30))


@pytest.mark.parametrize("n_kept", [1, 2, 9])
def test_a_table_is_told_from_one_that_was_dropped_in_its_folder(catalog, n_kept):
    properties = {
        "write.metadata.delete-after-commit.enabled": "true",
        "write.metadata.previous-versions-max": n_kept,
    }
    dropped = create(catalog, *[sales(100, 110)] * 4, **properties)
    model = ds.fit(dropped, k=2)
    catalog.drop_table("shop.sales")
    folder = create(catalog, sales(0, 10)).location()
    assert numbers_of(folder) == list(range(10))
    with pytest.raises(ds.InputError, match="replaced by another table"):
        model.update(folder)


@pytest.mark.parametrize("name", ["v1.metadata.json", "about/2024-01.metadata.json"])
def test_a_users_own_metadata_makes_no_iceberg_table(tmp_path, name):
    write(sales(0, 10), tmp_path / "a.parquet")
    (tmp_path / "about").mkdir()
    (tmp_path / name).write_text('{"n": 5}')
    assert numbers_of(tmp_path) == list(range(10))
    assert numbers_of(tmp_path / name) == [5]
