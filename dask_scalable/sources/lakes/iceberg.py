"""Read an Iceberg table's metadata, with pyiceberg, through the same file system as its rows.

A metadata file lists the table's snapshots, which are its versions. A snapshot has manifests, and
those list its data files, and the delete files that take rows out of them.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types
from pyiceberg.conversions import from_bytes
from pyiceberg.io import FileIO, InputFile, OutputFile
from pyiceberg.io.fsspec import FsspecInputFile
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestEntry
from pyiceberg.schema import Schema as IcebergSchema
from pyiceberg.table import FileScanTask, ManifestGroupPlanner
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.snapshots import Snapshot as IcebergSnapshot
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import PrimitiveType

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError
from dask_scalable.history import TableVersion
from dask_scalable.notes import Note
from dask_scalable.sources.arrow_types.projection import (
    FIELD_ID,
    default_of,
    with_children,
    with_default,
    with_identity,
)
from dask_scalable.sources.lakes.iceberg_metadata import latest_metadata, read_metadata
from dask_scalable.sources.lakes.log import Compaction, LiveFile, PartitionKey, Snapshot
from dask_scalable.sources.lakes.roots import bare_path, is_iceberg_metadata, location_near
from dask_scalable.sources.storage.data_file import TableEntry, display_name, lake_file
from dask_scalable.sources.storage.hive import Constants
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.sources.table import ValueRange, no_rows_error


class IcebergLog:
    """The `Log` of an Iceberg table, as one metadata file has it, or the latest in a folder."""

    def __init__(self, metadata_place: Location) -> None:
        system, path = metadata_place.open()
        with storage_errors("read the Iceberg metadata at", metadata_place, CHECK_ACCESS):
            if is_iceberg_metadata(path):
                metadata_file = read_metadata(system, path)
            else:
                metadata_file = latest_metadata(system, path)
        self._metadata = metadata_file.content
        table_folder = system._strip_protocol(metadata_file.table_folder())
        self._root = location_near(metadata_place, table_folder)
        self._io = _RelocatingFileIO(self._root, written_at=self._metadata.location)
        # One delete file may apply to many data files.
        self._cached_delete_file = cache(self._read_delete_file)

        self.location = str(self._root)
        self.notes: Sequence[Note] = ()
        if not metadata_file.is_certain:
            name = display_name(system, metadata_file.path)
            self.notes = [Note.of("unconfirmed_metadata", files=[name])]

    def snapshot(self, version: int | None, schema_id: int | None = None) -> Snapshot:
        """Return the snapshot with this id, or with None the current one.

        By default, the current one has the table's current schema, and any other the one it had.
        """
        stored_snapshot = self._find_snapshot(version)
        snapshot_id = stored_snapshot.snapshot_id
        if schema_id is None and version is not None:
            schema_id = stored_snapshot.schema_id
        iceberg_schema = self._find_schema(schema_id)
        table_version = TableVersion(
            "iceberg",
            self.location,
            str(self._metadata.table_uuid),
            version=snapshot_id,
            schema=iceberg_schema.schema_id,
        )
        with storage_errors("read the Iceberg manifests of", self._root, CHECK_ACCESS):
            schema = self._arrow_schema(iceberg_schema)
            files = {}
            for task in self._scan_tasks(stored_snapshot):
                live = self._live_file(task, table_version, iceberg_schema, schema)
                files[table_version.path_of(live.file.name)] = live
        return Snapshot(table_version, schema, files)

    def compactions(self, since: int, until: int) -> list[Compaction]:
        """Return the compactions after snapshot `since` and up to `until`, oldest first."""
        newest_first = []
        snapshot_id = until
        while snapshot_id != since:
            snapshot = self._metadata.snapshot_by_id(snapshot_id)
            if snapshot is None or snapshot.parent_snapshot_id is None:
                raise InputError(
                    f"{self._root} does not descend from snapshot {since}, which the model holds: "
                    "it was rolled back or replaced, or snapshots have expired. Fit anew.",
                    file=self._root,
                )
            parent_id = snapshot.parent_snapshot_id
            if snapshot.summary and snapshot.summary.operation == Operation.REPLACE:
                newest_first.append(Compaction(version_before=parent_id, version_after=snapshot_id))
            snapshot_id = parent_id
        return newest_first[::-1]

    def _find_snapshot(self, snapshot_id: int | None) -> IcebergSnapshot:
        """Return pyiceberg's snapshot with this id, or with None the current one."""
        if snapshot_id is None:
            current = self._metadata.current_snapshot()
            if current is None:
                raise no_rows_error(self._root)
            return current
        snapshot = self._metadata.snapshot_by_id(snapshot_id)
        if snapshot is None:
            raise InputError(
                f"The Iceberg table {self._root} has no snapshot {snapshot_id}, or it has expired. "
                "Give another <<table_version>>, or fit anew.",
                file=self._root,
            )
        return snapshot

    def _find_schema(self, schema_id: int | None) -> IcebergSchema:
        """Return the schema with this id or, failing that, the current one."""
        if schema_id is None:
            return self._metadata.schema()
        return self._metadata.schema_by_id(schema_id) or self._metadata.schema()

    def _arrow_schema(self, iceberg_schema: IcebergSchema) -> pa.Schema:
        """Return the schema in Arrow, with the ids and names that data files know its fields by."""
        name_mapping = self._metadata.name_mapping()
        names_by_id = _mapped_names(name_mapping.root) if name_mapping else {}
        fields = iceberg_schema.as_arrow()
        return pa.schema(_marked(field, iceberg_schema, names_by_id) for field in fields)

    def _scan_tasks(self, snapshot: IcebergSnapshot) -> list[FileScanTask]:
        """Return each data file with its position deletes. Refuse deletes by value that apply."""
        data_entries = []
        equality_deletes = []

        def can_be_planned(entry: ManifestEntry) -> bool:
            if entry.data_file.content == DataFileContent.EQUALITY_DELETES:
                equality_deletes.append(entry)
                return False
            if entry.data_file.content == DataFileContent.DATA:
                data_entries.append(entry)
            return True

        planner = ManifestGroupPlanner(self._metadata, self._io)
        tasks = list(planner.plan_files(snapshot.manifests(self._io), can_be_planned))
        if self._any_applies(equality_deletes, data_entries):
            raise InputError(
                f"The Iceberg table {self._root} has equality deletes, which cannot be applied "
                "here. Compact it first, as with rewrite_data_files.",
                file=self._root,
            )
        return tasks

    def _any_applies(
        self, equality_deletes: Sequence[ManifestEntry], data_entries: Sequence[ManifestEntry]
    ) -> bool:
        """Return whether a delete is newer than a data file of its partition.

        One that was written without a partitioning applies to every partition.
        """
        specs = self._metadata.specs()
        newest_deletes: dict[PartitionKey | None, int] = {}
        for entry in equality_deletes:
            is_global = specs[entry.data_file.spec_id].is_unpartitioned()
            scope = None if is_global else _partition_of(entry.data_file)
            newest_deletes[scope] = max(newest_deletes.get(scope, 0), entry.sequence_number or 0)
        for entry in data_entries:
            for scope in (None, _partition_of(entry.data_file)):
                if newest_deletes.get(scope, 0) > (entry.sequence_number or 0):
                    return True
        return False

    def _live_file(
        self,
        task: FileScanTask,
        version: TableVersion,
        iceberg_schema: IcebergSchema,
        schema: pa.Schema,
    ) -> LiveFile:
        """Return the file of a scan task, which is one data file and its delete files."""
        data_file = task.file
        if data_file.file_format != FileFormat.PARQUET:
            raise InputError(
                f"The Iceberg table {self._root} has {data_file.file_format.name} files. "
                "Rewrite them as Parquet.",
                file=self._root,
            )
        deleted = self._deleted_rows(task)
        file = lake_file(
            self._root,
            self._io.system,
            self._io.current_path(data_file.file_path),
            size=data_file.file_size_in_bytes,
            constants=self._constants(data_file, schema),
            entry=TableEntry(version, schema, deleted),
        )
        n_deleted = 0 if deleted is None else len(deleted)
        return LiveFile(
            file,
            range_of=partial(_column_range, data_file, iceberg_schema, schema),
            n_rows=data_file.record_count - n_deleted,
            partition=_partition_of(data_file),
        )

    def _constants(self, data_file: DataFile, schema: pa.Schema) -> Constants:
        """Return partition values and defaults, which count only where the file lacks a column."""
        partition_spec = self._metadata.specs()[data_file.spec_id]
        partition_values = {
            partition_field.source_id: data_file.partition[position]
            for position, partition_field in enumerate(partition_spec.fields)
            if isinstance(partition_field.transform, IdentityTransform)
        }
        constants = []
        for field in schema:
            field_id = int(field.metadata[FIELD_ID])
            if field_id in partition_values:
                value = pa.scalar(partition_values[field_id], field.type)
            else:
                value = default_of(field)
            if value is not None and value.is_valid:
                constants.append((field.name, value))
        return tuple(constants)

    def _deleted_rows(self, task: FileScanTask) -> Ints | None:
        """Return the sorted numbers of the rows deleted from the task's data file, if any are."""
        parts = []
        for delete_file in task.delete_files:
            rows_by_url = self._cached_delete_file(delete_file.file_path, delete_file.file_format)
            rows = rows_by_url.get(task.file.file_path)
            if rows is not None and len(rows):
                parts.append(rows)
        if not parts:
            return None
        return np.unique(np.concatenate(parts, dtype=np.int64))

    def _read_delete_file(self, url: str, file_format: FileFormat) -> dict[str, Ints]:
        """Return the numbers of the rows that a delete file deletes, by their data file's URL."""
        with self._io.new_input(url).open() as stream:
            content = stream.read()
        if file_format == FileFormat.PUFFIN:
            return _parse_deletion_vectors(content)
        if file_format == FileFormat.PARQUET:
            return _parse_position_deletes(content)
        raise InputError(
            f"The Iceberg table {self._root} has {file_format.name} delete files. "
            "Compact it first.",
            file=url,
        )


class _RelocatingFileIO(FileIO):
    """Gives pyiceberg read-only access to a table, even if its folder was moved or copied.

    Metadata holds whole URLs. Those under the place where the table was written are looked for
    where it is now.
    """

    def __init__(self, root: Location, written_at: str) -> None:
        super().__init__({})
        self.system, self._folder = root.open()
        self._original_folder = bare_path(written_at)

    def current_path(self, url: str) -> str:
        """Return where the file is now that the metadata knows by this URL."""
        path = bare_path(url)
        if path.startswith(f"{self._original_folder}/"):
            return self._folder + path.removeprefix(self._original_folder)
        return url

    def new_input(self, location: str) -> InputFile:
        return FsspecInputFile(self.current_path(location), self.system)

    def new_output(self, location: str) -> OutputFile:
        raise PermissionError("The table is only read")

    def delete(self, location: str | InputFile | OutputFile) -> None:
        raise PermissionError("The table is only read")


def _partition_of(file: DataFile) -> PartitionKey:
    """Return the partition of a data file or a delete file."""
    # As text, since NaN would not equal itself.
    texts = tuple(repr(file.partition[position]) for position in range(len(file.partition)))
    return PartitionKey(file.spec_id, texts)


def _parse_deletion_vectors(content: bytes) -> dict[str, Ints]:
    """Return the deleted rows in a Puffin file, by the URL of their data file."""
    from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
    from pyiceberg.table.puffin import PuffinFile

    vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
    return {
        vector.referenced_data_file: vector.to_vector().to_numpy().astype(np.int64)
        for vector in vectors
    }


def _parse_position_deletes(content: bytes) -> dict[str, Ints]:
    """Return the deleted rows in a Parquet delete file, by the URL of their data file."""
    deletes = pq.read_table(pa.BufferReader(content), columns=["file_path", "pos"])
    by_file = deletes.group_by("file_path").aggregate([("pos", "list")])
    return {
        url.as_py(): rows.values.to_numpy()
        for url, rows in zip(by_file["file_path"], by_file["pos_list"], strict=True)
    }


def _mapped_names(mapped_fields: Iterable[Any]) -> dict[int, list[str]]:
    """Return the names that a name mapping gives each field, at any depth, by the field's id."""
    names_by_id = {}
    for mapped_field in mapped_fields:
        names_by_id[mapped_field.field_id] = mapped_field.names
        names_by_id.update(_mapped_names(mapped_field.fields))
    return names_by_id


def _marked(
    field: pa.Field, iceberg_schema: IcebergSchema, names_by_id: Mapping[int, list[str]]
) -> pa.Field:
    """Mark a field, and those inside it, with its id, default and names in files without ids."""
    field_id = int(field.metadata[FIELD_ID])
    mark_child = partial(_marked, iceberg_schema=iceberg_schema, names_by_id=names_by_id)
    names = names_by_id.get(field_id, []) if names_by_id else [field.name]
    field = with_identity(with_children(field, mark_child), field_id, names)
    default = iceberg_schema.find_field(field_id).initial_default
    if default is None:
        return field
    return with_default(field, default)


def _column_range(
    data_file: DataFile, iceberg_schema: IcebergSchema, schema: pa.Schema, column: str
) -> ValueRange | None:
    """Return a column's range in a data file, if its manifest has one that can be read."""
    field = iceberg_schema.find_field(column)
    arrow_type = schema.field(column).type
    low_bytes = (data_file.lower_bounds or {}).get(field.field_id)
    high_bytes = (data_file.upper_bounds or {}).get(field.field_id)
    if low_bytes is None or high_bytes is None or types.is_nested(arrow_type):
        return None
    iceberg_type = cast(PrimitiveType, field.field_type)
    try:
        low = pa.scalar(from_bytes(iceberg_type, low_bytes), arrow_type).as_py()
        high = pa.scalar(from_bytes(iceberg_type, high_bytes), arrow_type).as_py()
    except Exception:
        # Bounds from before the type was widened have another length.
        return None
    if low <= high:
        return ValueRange(low, high, n_rows=0)
    return None
