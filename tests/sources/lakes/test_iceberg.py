import uuid

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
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
from source_helpers import count_and_sum, numbers_of, open_with, rows_of, sales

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


def add_delete_file(table, content, rows, monkeypatch):
    """Commit a delete file, which pyiceberg does not write itself."""
    url = f"{table.location()}/data/{uuid.uuid4()}.parquet"
    with table.io.new_output(url).create() as stream:
        pq.write_table(rows, stream)
    file = DataFile.from_args(
        content=content,
        file_path=url,
        file_size_in_bytes=len(table.io.new_input(url)),
        file_format=FileFormat.PARQUET,
        partition=Record("north"),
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
