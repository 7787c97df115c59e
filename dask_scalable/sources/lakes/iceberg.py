"""Read an Iceberg table's metadata, with pyiceberg, through the same file system as its rows.

A metadata file lists the table's snapshots, which are its versions. A snapshot has manifests, and
those list its data files, and the delete files that take rows out of them.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache, partial
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types
from pyiceberg.conversions import from_bytes
from pyiceberg.io import FileIO, InputFile, OutputFile
from pyiceberg.io.fsspec import FsspecInputFile
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestContent
from pyiceberg.schema import Schema as IcebergSchema
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import DataScan, FileScanTask
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.snapshots import Snapshot as IcebergSnapshot
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import PrimitiveType

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError
from dask_scalable.history import TableVersion
from dask_scalable.sources.arrow_types.projection import FIELD_ID, with_children, with_identity
from dask_scalable.sources.lakes.log import Compaction, LiveFile, Snapshot
from dask_scalable.sources.storage.data_file import TableEntry, lake_file
from dask_scalable.sources.storage.hive import Constants
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    Location,
    last_part,
    storage_errors,
)
from dask_scalable.sources.table import ValueRange, no_rows_error

# Such as "v3.metadata.json" or "00003-UUID.metadata.json".
_METADATA_FILE = re.compile(r"(?:v(?P<plain>\d+)|(?P<padded>\d+)-[^.]*)(?:\.gz)?\.metadata\.json")


class IcebergLog:
    """The `Log` of the Iceberg table at `root`, as one metadata file has it, or the latest."""

    def __init__(self, root: Location, metadata_file: str | None) -> None:
        self._root = root
        self._io = _RelocatingFileIO(root)
        # One delete file may apply to many data files.
        self._cached_delete_file = cache(self._read_delete_file)
        with storage_errors("read the Iceberg metadata of", root, CHECK_ACCESS):
            metadata_input = self._io.new_input(metadata_file or _latest_metadata_file(root))
            self._metadata = FromInputFile.table_metadata(metadata_input)
        self._io.written_at = self._metadata.location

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
            str(self._root),
            str(self._metadata.table_uuid),
            version=snapshot_id,
            schema=iceberg_schema.schema_id,
        )
        with storage_errors("read the Iceberg manifests of", self._root, CHECK_ACCESS):
            schema = self._arrow_schema(iceberg_schema)
            self._refuse_equality_deletes(stored_snapshot)
            files = {}
            for task in DataScan(self._metadata, self._io, snapshot_id=snapshot_id).plan_files():
                live = self._live_file(task, table_version, iceberg_schema, schema)
                files[live.file.name] = live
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
        return pa.schema(_with_identity(field, names_by_id) for field in iceberg_schema.as_arrow())

    def _refuse_equality_deletes(self, snapshot: IcebergSnapshot) -> None:
        """Refuse a snapshot that deletes rows by their values, and not by their positions."""
        for manifest in snapshot.manifests(self._io):
            if manifest.content != ManifestContent.DELETES:
                continue
            for entry in manifest.fetch_manifest_entry(self._io):
                if entry.data_file.content == DataFileContent.EQUALITY_DELETES:
                    raise InputError(
                        f"The Iceberg table {self._root} has equality deletes, which cannot be "
                        "applied here. Compact it first, as with rewrite_data_files.",
                        file=self._root,
                    )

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
        file = lake_file(
            self._root,
            self._io.system,
            self._io.current_path(data_file.file_path),
            size=data_file.file_size_in_bytes,
            constants=self._constants(data_file, iceberg_schema, schema),
            entry=TableEntry(version, schema, self._deleted_rows(task)),
        )
        return LiveFile(file, partial(_column_range, data_file, iceberg_schema, schema))

    def _constants(
        self, data_file: DataFile, iceberg_schema: IcebergSchema, schema: pa.Schema
    ) -> Constants:
        """Return partition values and defaults, which count only where the file lacks a column."""
        partition_spec = self._metadata.specs()[data_file.spec_id]
        partition_values = {
            partition_field.source_id: data_file.partition[position]
            for position, partition_field in enumerate(partition_spec.fields)
            if isinstance(partition_field.transform, IdentityTransform)
        }
        constants = []
        for field in iceberg_schema.fields:
            value = partition_values.get(field.field_id, field.initial_default)
            if value is not None:
                constants.append((field.name, pa.scalar(value, schema.field(field.name).type)))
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

    def __init__(self, root: Location) -> None:
        super().__init__({})
        self.system, self._folder = root.open()
        self.written_at = ""  # known once the metadata is read

    def current_path(self, url: str) -> str:
        """Return where the file is now that the metadata knows by this URL."""
        path = _bare_path(url)
        original_folder = _bare_path(self.written_at)
        if original_folder and path.startswith(f"{original_folder}/"):
            return self._folder + path.removeprefix(original_folder)
        return url

    def new_input(self, location: str) -> InputFile:
        return FsspecInputFile(self.current_path(location), self.system)

    def new_output(self, location: str) -> OutputFile:
        raise PermissionError("The table is only read")

    def delete(self, location: str | InputFile | OutputFile) -> None:
        raise PermissionError("The table is only read")


def _bare_path(url: str) -> str:
    """Return a URL or path without its protocol, and without a slash at either end."""
    return re.sub(r"^\w+:/*|^/|/$", "", url)


def _latest_metadata_file(root: Location) -> str:
    """Return the path of the table's current metadata file, as far as its folder shows that.

    Only the catalog knows for certain. Without it, a hint file decides, or else the file of the
    highest number stands, if no other rivals it.
    """
    system, table_folder = root.open()
    folder = f"{table_folder}/metadata"
    names = [last_part(path) for path in system.ls(folder, detail=False)]
    if "version-hint.text" in names:
        hint = system.cat_file(f"{folder}/version-hint.text").decode().strip()
        for name in (hint, f"{hint}.metadata.json"):
            if name in names:
                return f"{folder}/{name}"

    numbers = {}
    for name in names:
        if match := _METADATA_FILE.fullmatch(name):
            numbers[name] = int(match["plain"] or match["padded"])
    n_files_by_number = Counter(numbers.values())
    if (
        not numbers
        or n_files_by_number[max(numbers.values())] > 1
        or n_files_by_number[min(numbers.values())] > 1
    ):
        raise InputError(
            f"The folder of the Iceberg table {root} does not show which of its metadata files is "
            "current. Give that file, as its catalog names it.",
            file=root,
        )
    latest_name = max(numbers, key=lambda name: numbers[name])
    return f"{folder}/{latest_name}"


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


def _with_identity(field: pa.Field, names_by_id: Mapping[int, list[str]]) -> pa.Field:
    """Mark a field, and those inside it, with its id and its names in files that have no ids."""
    field_id = int(field.metadata[FIELD_ID])
    field = with_children(field, partial(_with_identity, names_by_id=names_by_id))
    if not names_by_id:
        return with_identity(field, field_id, [field.name])
    return with_identity(field, field_id, names_by_id.get(field_id, ()))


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
