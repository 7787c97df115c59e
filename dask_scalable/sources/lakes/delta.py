"""Read a Delta table's log, through deltalake.

The log is a series of commits. Each has actions, of which "add" and "remove" name data files.
"""

import json
import os
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import Any
from urllib.parse import unquote

import fsspec
import numpy as np
import pyarrow as pa
from pyarrow import types

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError, join_names, needs_extra
from dask_scalable.history import TableVersion
from dask_scalable.notes import Note
from dask_scalable.sources.arrow_types.projection import STORED_NAMES, with_children, with_identity
from dask_scalable.sources.lakes.log import Compaction, LiveFile, PartitionKey, Snapshot
from dask_scalable.sources.lakes.roots import bare_path
from dask_scalable.sources.storage.data_file import TableEntry, lake_file
from dask_scalable.sources.storage.hive import Constants
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.sources.table import ValueRange

_SUPPORTED_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
# deltalake's name for each of fsspec's options for S3.
_DELTALAKE_S3_NAMES = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "profile": "aws_profile",
    "anon": "aws_skip_signature",
    "requester_pays": "aws_request_payer",
}
_COMMITS_AT_A_TIME = 64


class DeltaLog:
    """The `Log` of the Delta table at `root`."""

    def __init__(self, root: Location) -> None:
        reason = f"{root} is a Delta table, whose folder also holds deleted rows. Reading it"
        with needs_extra("delta", reason):
            from deltalake import DeltaTable
        self.location = str(root)
        self.notes: Sequence[Note] = ()
        self._root = root
        self._open_table = partial(DeltaTable, root.url, storage_options=_deltalake_options(root))
        self._table: Any = None

    def snapshot(self, version: int | None, schema_id: int | None = None) -> Snapshot:
        """Return a version, or with None the latest. In Delta, the version fixes the schema."""
        if version is None:
            action = "read the Delta log of"
            remedy = CHECK_ACCESS
        else:
            action = f"read version {version} of"
            remedy = "If the log does not hold it, give another <<table_version>>, or fit anew."
        with storage_errors(action, self._root, remedy):
            if self._table is None or version is None:
                self._table = self._open_table(version=version)
            else:
                self._table.load_as_version(version)
            return _snapshot_of(self._table, self._root)

    def compactions(self, since: int, until: int) -> list[Compaction]:
        """Return the compactions after version `since` and up to `until`, oldest first."""
        system, folder = self._root.open()
        versions = range(since + 1, until + 1)
        action = f"read the commits after version {since} of"
        with storage_errors(action, self._root, "If they have expired, fit anew."):
            commits = _read_commits(system, folder, versions)
            return [
                Compaction(version_before=version - 1, version_after=version)
                for version, commit in zip(versions, commits, strict=True)
                if _is_compaction(commit)
            ]


def _deltalake_options(root: Location) -> dict[str, str]:
    """Return the location's options for fsspec, as deltalake's own client spells them."""
    protocol, _, _ = root.url.partition("://")
    protocol = protocol.replace("s3a", "s3")
    fsspec_options = {**fsspec.config.conf.get(protocol, {}), **root.options}
    client_options = fsspec_options.pop("client_kwargs", {})
    new_names = _DELTALAKE_S3_NAMES if protocol == "s3" else {}

    options = {}
    for name, value in {**client_options, **fsspec_options}.items():
        deltalake_name = new_names.get(name, name)
        if isinstance(value, bool):
            options[deltalake_name] = str(value).lower()
        elif isinstance(value, str):
            options[deltalake_name] = value
    if protocol == "s3":
        return _endpoint_defaults(options.get("aws_endpoint_url")) | options
    return options


def _endpoint_defaults(given_endpoint: str | None) -> dict[str, str]:
    """Return what deltalake needs for an S3 endpoint that is given, or is in the environment."""
    endpoint = given_endpoint or os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL")
    if not endpoint:
        return {}
    region = os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION") or "us-east-1"
    return {"aws_endpoint_url": endpoint, "aws_allow_http": "true", "aws_region": region}


def _read_commits(
    system: fsspec.AbstractFileSystem, folder: str, versions: range
) -> Iterator[bytes]:
    """Yield the content of the commit of each version, fetching several at a time."""
    for start in range(0, len(versions), _COMMITS_AT_A_TIME):
        next_versions = versions[start : start + _COMMITS_AT_A_TIME]
        paths = [f"{folder}/_delta_log/{version:020d}.json" for version in next_versions]
        starts = [0] * len(paths)
        stops = [None] * len(paths)
        yield from system.cat_ranges(paths, starts, stops, on_error="raise")


def _is_compaction(commit: bytes) -> bool:
    """Return whether a commit adds or removes files, and says of each that no data changes."""
    changes_data = []
    for line in commit.splitlines():
        if not line.strip():
            continue
        action = json.loads(line)
        if file_action := action.get("add") or action.get("remove"):
            changes_data.append(file_action.get("dataChange", True))
    return bool(changes_data) and not any(changes_data)


def _snapshot_of(table: Any, root: Location) -> Snapshot:
    """Return the schema and the live files of the version that a `DeltaTable` has loaded."""
    metadata = table.metadata()
    _refuse_unsupported_features(table, root)
    mapping_mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    fields = pa.schema(table.schema().to_arrow())
    schema = pa.schema(_with_identity(field, mapping_mode) for field in fields)
    version = TableVersion("delta", str(root), str(metadata.id), int(table.version()))

    actions = _AddActions(table, schema, metadata.partition_columns)
    system, folder = root.open()
    files = {}
    for position in range(actions.n_files):
        file = lake_file(
            root,
            system,
            actions.url(position, folder),
            size=actions.sizes[position],
            entry=TableEntry(version, schema, actions.deleted_rows(position)),
            constants=actions.constants(position),
        )
        files[version.path_of(file.name)] = LiveFile(
            file,
            range_of=partial(actions.range_of, position),
            n_rows=actions.n_rows(position),
            partition=actions.partition(position),
        )
    return Snapshot(version, schema, files)


def _refuse_unsupported_features(table: Any, root: Location) -> None:
    """Refuse a table whose protocol asks more of its readers than is done here."""
    required = set(table.protocol().reader_features or ())
    if unsupported := sorted(required - _SUPPORTED_FEATURES):
        raise InputError(
            f"The Delta table {root} uses {join_names(unsupported)}, which cannot be read here. "
            "Export it to plain Parquet.",
            file=root,
        )


def _with_identity(field: pa.Field, mapping_mode: str) -> pa.Field:
    """Mark a field, and those inside it, with the id and the name that data files know it by.

    With column mapping, those stay the same when the column is renamed. In the mode "name", any ids
    that the files have are another program's.
    """
    field = with_children(field, partial(_with_identity, mapping_mode=mapping_mode))
    if mapping_mode == "none" or not field.metadata:
        return with_identity(field, None, [field.name])
    id_text = field.metadata.get(b"delta.columnMapping.id")
    physical_name = field.metadata.get(b"delta.columnMapping.physicalName")
    field_id = int(id_text) if id_text and mapping_mode == "id" else None
    stored_name = physical_name.decode() if physical_name else field.name
    return with_identity(field, field_id, [stored_name])


class _AddActions:
    """What the log says of a version's live files, each of which has a position here."""

    def __init__(self, table: Any, schema: pa.Schema, partition_names: Sequence[str]) -> None:
        actions = pa.table(table.get_add_actions())
        self.n_files = len(actions)
        self.sizes = actions["size_bytes"].to_pylist()
        self._uris = actions["path"].to_pylist()
        self._table_uri = unquote(table.table_uri).rstrip("/")
        self._schema = schema
        self._columns = {name: actions[name].combine_chunks() for name in actions.schema.names}

        self._partition_values = {}
        if self.n_files:
            for name in partition_names:
                self._partition_values[name] = self._columns["partition"].field(name)

        self._deletion_vectors = self._columns.get("deletion_vector")
        self._deleted_by_path: dict[str, Ints] = {}
        if self._deletion_vectors is not None and self._deletion_vectors.null_count < self.n_files:
            self._deleted_by_path = _read_deletion_vectors(table)

    def url(self, position: int, table_folder: str) -> str:
        """Return a file's whole path or URL. The log may give it from the table's folder."""
        uri = self._uris[position]
        is_absolute = ":/" in uri or uri.startswith("/")
        return unquote(uri) if is_absolute else f"{table_folder}/{unquote(uri)}"

    def constants(self, position: int) -> Constants:
        """Return a file's partition values."""
        return tuple((name, values[position]) for name, values in self._partition_values.items())

    def deleted_rows(self, position: int) -> Ints | None:
        """Return the sorted numbers of a file's deleted rows, if it has a deletion vector."""
        if self._deletion_vectors is None or not self._deletion_vectors[position].is_valid:
            return None
        return self._deleted_by_path[bare_path(self.url(position, self._table_uri))]

    def n_rows(self, position: int) -> int | None:
        """Return how many live rows a file has, if the log tells."""
        n_written: int | None = self._columns["num_records"][position].as_py()
        deleted = self.deleted_rows(position)
        if n_written is None or deleted is None:
            return n_written
        return n_written - len(deleted)

    def partition(self, position: int) -> PartitionKey:
        """Return the partition that a file belongs to."""
        # As text, since NaN would not equal itself.
        texts = tuple(str(values[position]) for values in self._partition_values.values())
        return PartitionKey(tuple(self._partition_values), texts)

    def range_of(self, position: int, column: str) -> ValueRange | None:
        """Return a column's range in a file, if the log has one that can be trusted."""
        field = self._schema.field(column)
        # The log cuts long text short, rounds decimals, and has times to the millisecond.
        is_timestamp = types.is_timestamp(field.type)
        is_exact = (
            types.is_integer(field.type)
            or types.is_float64(field.type)
            or types.is_date(field.type)
        )
        if not (is_exact or is_timestamp):
            return None

        (stored_name,) = json.loads(field.metadata[STORED_NAMES])
        low = self._statistic("min", position, stored_name)
        high = self._statistic("max", position, stored_name)
        if low is None or high is None or not low <= high:
            return None
        if is_timestamp:
            high += timedelta(milliseconds=1)
        return ValueRange(low, high, n_rows=0)

    def _statistic(self, statistic: str, position: int, stored_name: str) -> Any:
        """Return the "min" or "max" of a column in a file, or None if the log lacks it."""
        if statistic not in self._columns:
            return None
        values_by_column = self._columns[statistic][position].as_py() or {}
        return values_by_column.get(stored_name)


def _read_deletion_vectors(table: Any) -> dict[str, Ints]:
    """Return the numbers of each file's deleted rows, by its whole path without a protocol."""
    deleted_by_path = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for path, selection in zip(batch["filepath"], batch["selection_vector"], strict=True):
            is_kept = selection.values.to_numpy(zero_copy_only=False)
            deleted_by_path[bare_path(unquote(path.as_py()))] = np.flatnonzero(~is_kept)
    return deleted_by_path
