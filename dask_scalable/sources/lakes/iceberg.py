"""An Iceberg table's metadata, read by pyiceberg through the same file system as its rows."""

import re
from collections import Counter
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types
from pyiceberg.conversions import from_bytes
from pyiceberg.io import FileIO, InputFile, OutputFile
from pyiceberg.io.fsspec import FsspecInputFile
from pyiceberg.manifest import FileFormat, ManifestContent
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import DataScan
from pyiceberg.transforms import IdentityTransform

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError
from dask_scalable.history import TableVersion
from dask_scalable.sources.arrow_types.projection import FIELD_ID, identified, with_children
from dask_scalable.sources.lakes.log import LiveFile, Snapshot
from dask_scalable.sources.storage.listing import TableEntry, file_at
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.sources.table import ValueRange, no_rows_in

_METADATA_FILE = re.compile(r"(?:v(\d+)|(\d+)-[^.]*)(?:\.gz)?\.metadata\.json")
_EQUALITY_DELETES = 2


class _Files(FileIO):
    """Metadata holds whole URLs. Those under the place where the table was written are looked for where it is now."""

    def __init__(self, root: Location) -> None:
        super().__init__({})
        (self.system, self._folder), self.written_at = root.open(), ""

    def path_of(self, url: str) -> str:
        bare, home = (re.sub(r"^\w+:/*|^/|/$", "", own) for own in (url, self.written_at))
        return self._folder + bare[len(home) :] if home and bare.startswith(f"{home}/") else url

    def new_input(self, location: str) -> InputFile:
        return FsspecInputFile(self.path_of(location), self.system)

    def new_output(self, location: str) -> OutputFile:
        raise PermissionError("The table is only read")

    def delete(self, location: str | InputFile | OutputFile) -> None:
        raise PermissionError("The table is only read")


def _latest_metadata(root: Location) -> str:
    """Only the catalog knows for certain. Without it, the file of the highest number stands, if no other rivals it."""
    system, folder = root.open()
    names = [name.rpartition("/")[2] for name in system.ls(f"{folder}/metadata", detail=False)]
    numbers = {
        name: int(found[1] or found[2])
        for name in names
        if (found := _METADATA_FILE.fullmatch(name))
    }
    if "version-hint.text" in names:
        hint = system.cat_file(f"{folder}/metadata/version-hint.text").decode().strip()
        if hinted := next(
            (name for name in (hint, f"{hint}.metadata.json") if name in names), None
        ):
            return f"{folder}/metadata/{hinted}"
    counts = Counter(numbers.values())
    if not counts or counts[max(counts)] > 1 or counts[min(counts)] > 1:
        raise InputError(
            f"The folder of the Iceberg table {root} does not show which of its metadata files is current. Give that "
            "file, as its catalog names it.",
            file=root,
        )
    return f"{folder}/metadata/{max(numbers, key=numbers.__getitem__)}"


class IcebergLog:
    def __init__(self, root: Location, metadata_file: str | None) -> None:
        self._root, self._io, self._deletes = root, _Files(root), cache(self._deleted_rows)
        with storage_errors("read the Iceberg metadata of", root, CHECK_ACCESS):
            self._metadata = FromInputFile.table_metadata(
                self._io.new_input(metadata_file or _latest_metadata(root))
            )
        self._io.written_at = self._metadata.location

    def _found(self, version: int) -> Any:
        if (snapshot := self._metadata.snapshot_by_id(version)) is None:
            raise InputError(
                f"The Iceberg table {self._root} has no snapshot {version}, or it has expired. Give another "
                "<<table_version>>, or fit anew.",
                file=self._root,
            )
        return snapshot

    def snapshot(self, version: int | None, schema: int | None = None) -> Snapshot:
        metadata, root = self._metadata, self._root
        found = metadata.current_snapshot() if version is None else self._found(version)
        if found is None:
            raise no_rows_in(root)
        schema = found.schema_id if schema is None and version is not None else schema
        columns = (None if schema is None else metadata.schema_by_id(schema)) or metadata.schema()
        pinned = TableVersion(
            "iceberg", str(root), str(metadata.table_uuid), found.snapshot_id, columns.schema_id
        )
        with storage_errors("read the Iceberg manifests of", root, CHECK_ACCESS):
            mapping = metadata.name_mapping()
            names = dict(_mapped_names(mapping.root if mapping else ()))
            arrow = pa.schema(_identified(field, names) for field in columns.as_arrow())
            self._refuse_equality_deletes(found)
            tasks = DataScan(metadata, self._io, snapshot_id=found.snapshot_id).plan_files()
            files = [self._live(task, columns, TableEntry(pinned, arrow, None)) for task in tasks]
        return Snapshot(pinned, arrow, {live.file.name: live for live in files})

    def _refuse_equality_deletes(self, snapshot: Any) -> None:
        for manifest in snapshot.manifests(self._io):
            entries = (
                manifest.fetch_manifest_entry(self._io)
                if manifest.content == ManifestContent.DELETES
                else ()
            )
            if any(entry.data_file.content == _EQUALITY_DELETES for entry in entries):
                raise InputError(
                    f"The Iceberg table {self._root} has equality deletes, which cannot be applied here. Compact it "
                    "first, as with rewrite_data_files.",
                    file=self._root,
                )

    def _live(self, task: Any, columns: Any, entry: TableEntry) -> LiveFile:
        data, schema = task.file, entry.schema
        if data.file_format != FileFormat.PARQUET:
            raise InputError(
                f"The Iceberg table {self._root} has {data.file_format.name} files. Rewrite them as Parquet.",
                file=self._root,
            )
        spec = self._metadata.specs()[data.spec_id]
        values = {
            own.source_id: data.partition[j]
            for j, own in enumerate(spec.fields)
            if isinstance(own.transform, IdentityTransform)
        }
        # Either counts only where the file lacks the column.
        known = {own.name: values.get(own.field_id, own.initial_default) for own in columns.fields}
        constants = tuple(
            (name, pa.scalar(value, schema.field(name).type))
            for name, value in known.items()
            if value is not None
        )
        parts = [
            self._deletes(own.file_path, own.file_format).get(data.file_path, ())
            for own in task.delete_files
        ]
        deleted = np.unique(np.concatenate([np.zeros(0, np.int64), *filter(len, parts)]))
        entry = entry._replace(deleted=deleted if len(deleted) else None)
        file = file_at(
            self._root,
            self._io.system,
            self._io.path_of(data.file_path),
            data.file_size_in_bytes,
            entry,
            constants,
        )
        return LiveFile(file, partial(_range, data, columns, schema))

    def _deleted_rows(self, url: str, kind: FileFormat) -> dict[str, Ints]:
        """By the URL of the data file."""
        with self._io.new_input(url).open() as stream:
            content = stream.read()
        if kind == FileFormat.PUFFIN:
            from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
            from pyiceberg.table.puffin import PuffinFile

            vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
            return {
                own.referenced_data_file: own.to_vector().to_numpy().astype(np.int64)
                for own in vectors
            }
        if kind != FileFormat.PARQUET:
            raise InputError(
                f"The Iceberg table {self._root} has {kind.name} delete files. Compact it first.",
                file=url,
            )
        groups = pq.read_table(pa.BufferReader(content), columns=["file_path", "pos"]).group_by(
            "file_path"
        )
        found = groups.aggregate([("pos", "list")])
        return {
            path.as_py(): rows.values.to_numpy()
            for path, rows in zip(found["file_path"], found["pos_list"], strict=True)
        }

    def compactions(self, since: int, until: int) -> list[tuple[int, int]]:
        found = []
        while until != since:
            snapshot = self._metadata.snapshot_by_id(until)
            if snapshot is None or snapshot.parent_snapshot_id is None:
                raise InputError(
                    f"{self._root} does not descend from snapshot {since}, which the model holds: it was rolled back "
                    "or replaced, or snapshots have expired. Fit anew.",
                    file=self._root,
                )
            if snapshot.summary and snapshot.summary.operation.value == "replace":
                found.append((snapshot.parent_snapshot_id, until))
            until = snapshot.parent_snapshot_id
        return found[::-1]


def _mapped_names(fields: Any) -> list[tuple[int, list[str]]]:
    return [
        pair for own in fields for pair in [(own.field_id, own.names), *_mapped_names(own.fields)]
    ]


def _identified(field: pa.Field, names: dict[int, list[str]]) -> pa.Field:
    number, field = (
        int(field.metadata[FIELD_ID]),
        with_children(field, lambda own: _identified(own, names)),
    )
    return identified(field, number, names.get(number, () if names else [field.name]))


def _range(data: Any, columns: Any, schema: pa.Schema, name: str) -> ValueRange | None:
    field, kind = columns.find_field(name), schema.field(name).type
    bounds: list[Any] = [
        (own or {}).get(field.field_id) for own in (data.lower_bounds, data.upper_bounds)
    ]
    if None in bounds or types.is_nested(kind):
        return None
    try:
        low, high = (pa.scalar(from_bytes(field.field_type, own), kind).as_py() for own in bounds)
    except Exception:  # bounds from before the type was widened have another length
        return None
    return ValueRange(low, high, 0) if low <= high else None
