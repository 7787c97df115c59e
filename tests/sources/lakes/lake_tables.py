"""A Delta and an Iceberg table of sales, with the same few operations on each."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable, WriterProperties, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import _dataframe_to_data_files
from pyiceberg.table.snapshots import Operation, Summary

REGIONS = ("a", "b", "c")
_GROUP_ROWS = 10
_SMALL_GROUPS = WriterProperties(max_row_group_size=_GROUP_ROWS)


def sales_in(regions, start, stop):
    """Return the rows that n numbers from `start` up to `stop`, dealt out to these regions."""
    n = np.arange(start, stop)
    region = np.array(list(regions))[n % len(regions)]
    return pa.table({"n": n * 1.0, "amount": n**2 % 1009 * 1.0, "region": region})


class DeltaSales:
    def __init__(self, folder):
        self.source = folder / "sales"

    def folder_of(self, region):
        return self.source / f"region={region}"

    def append(self, rows):
        write_deltalake(
            self.source,
            rows,
            partition_by=["region"],
            mode="append",
            writer_properties=_SMALL_GROUPS,
        )

    def delete(self, condition):
        DeltaTable(self.source).delete(condition)

    def compact(self, regions=REGIONS):
        partitions = [("region", "in", list(regions))]
        DeltaTable(self.source).optimize.compact(partitions, writer_properties=_SMALL_GROUPS)

    def live_files(self):
        return [Path(uri) for uri in DeltaTable(self.source).file_uris()]

    def rows(self):
        batches = pa.RecordBatchReader.from_stream(DeltaTable(self.source).scan())
        return batches.read_all().to_pylist()

    def expire_history(self):
        """Leave only the current version in the log."""
        table = DeltaTable(self.source)
        table.create_checkpoint()
        for file in (self.source / "_delta_log").glob("0*"):
            if int(file.name[:20]) < table.version():
                file.unlink()

    def close(self):
        pass


class IcebergSales:
    def __init__(self, folder):
        self._catalog = SqlCatalog("c", uri=f"sqlite:///{folder}/c.db", warehouse=str(folder))
        self._catalog.create_namespace("shop")
        small_groups = {"write.parquet.row-group-limit": _GROUP_ROWS}
        schema = sales_in("a", 0, 1).schema
        self.table = self._catalog.create_table("shop.sales", schema, properties=small_groups)
        with self.table.update_spec() as spec:
            spec.add_identity("region")
        self.source = Path(self.table.location())

    def folder_of(self, region):
        return self.source / "data" / f"region={region}"

    def append(self, rows):
        self.table.append(rows)

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self, regions=REGIONS):
        """Rewrite the regions' files in a snapshot of the kind "replace", as Spark would."""
        scan = self.table.scan(f"region IN ({', '.join(map(repr, regions))})")
        old_files = [task.file for task in scan.plan_files()]
        if not old_files:
            return
        new_files = _dataframe_to_data_files(self.table.metadata, scan.to_arrow(), self.table.io)
        with (
            self.table.transaction() as transaction,
            transaction.update_snapshot().overwrite() as rewrite,
        ):
            summarise = rewrite._summary
            rewrite._summary = lambda properties: Summary(
                Operation.REPLACE, **summarise(properties).additional_properties
            )
            for file in old_files:
                rewrite.delete_data_file(file)
            for file in new_files:
                rewrite.append_data_file(file)

    def live_files(self):
        return [Path(task.file.file_path) for task in self.table.scan().plan_files()]

    def rows(self):
        return self.table.scan().to_arrow().to_pylist()

    def expire_history(self):
        """Leave only the current snapshot in the metadata."""
        *older, _ = [snapshot.snapshot_id for snapshot in self.table.snapshots()]
        self.table.maintenance.expire_snapshots().by_ids(older).commit()

    def close(self):
        self._catalog.close()


def vacuum(lake):
    """Remove the data files that are no longer live."""
    live_files = lake.live_files()
    for region in REGIONS:
        for file in lake.folder_of(region).glob("*.parquet"):
            if file not in live_files:
                file.unlink()
