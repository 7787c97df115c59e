"""A Delta table's log, read by deltalake."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any
from urllib.parse import unquote

import fsspec
import numpy as np
import pyarrow as pa
from pyarrow import types

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError, listed, needs_extra
from dask_scalable.history import TableVersion
from dask_scalable.sources.arrow_types.projection import STORED_NAMES, identified, with_children
from dask_scalable.sources.lakes.log import LiveFile, Snapshot
from dask_scalable.sources.storage.listing import TableEntry, file_at
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, storage_errors
from dask_scalable.sources.table import ValueRange

_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}
_S3_NAMES = {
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


def _store_options(root: Location) -> dict[str, str]:
    """fsspec's options, as deltalake's own client spells them."""
    protocol = root.url.partition("://")[0].replace("s3a", "s3")
    given = {**fsspec.config.conf.get(protocol, {}), **root.options}
    given = {**given.pop("client_kwargs", {}), **given}
    names = _S3_NAMES if protocol == "s3" else {}
    options = {
        names.get(name, name): str(value).lower() if isinstance(value, bool) else value
        for name, value in given.items()
        if isinstance(value, str | bool)
    }
    endpoint = (
        options.get("aws_endpoint_url")
        or os.getenv("AWS_ENDPOINT_URL_S3")
        or os.getenv("AWS_ENDPOINT_URL")
    )
    if protocol == "s3" and endpoint:
        region = os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION") or "us-east-1"
        options = {
            "aws_endpoint_url": endpoint,
            "aws_allow_http": "true",
            "aws_region": region,
        } | options
    return options


class DeltaLog:
    def __init__(self, root: Location) -> None:
        with needs_extra(
            "delta", f"{root} is a Delta table, whose folder also holds deleted rows. Reading it"
        ):
            from deltalake import DeltaTable
        self._root, self._open = (
            root,
            partial(DeltaTable, root.url, storage_options=_store_options(root)),
        )
        self._table: Any = None

    @contextmanager
    def _errors(self, version: int | None) -> Iterator[None]:
        what = "the Delta log" if version is None else f"version {version}"
        remedy = (
            CHECK_ACCESS
            if version is None
            else "If the log does not hold it, give another <<table_version>>, or fit anew."
        )
        with storage_errors(f"read {what} of", self._root, remedy):
            yield

    def snapshot(self, version: int | None, schema: int | None = None) -> Snapshot:
        with self._errors(version):
            if self._table is None or version is None:
                self._table = self._open(version=version)
            else:
                self._table.load_as_version(version)
            return self._snapshot(self._table)

    def _snapshot(self, table: Any) -> Snapshot:
        root, metadata = self._root, table.metadata()
        if unknown := sorted(set(table.protocol().reader_features or ()) - _FEATURES):
            raise InputError(
                f"The Delta table {root} uses {listed(unknown)}, which cannot be read here. Export it to plain "
                "Parquet.",
                file=root,
            )
        mode = metadata.configuration.get("delta.columnMapping.mode", "none")
        schema = pa.schema(
            _identified(field, mode) for field in pa.schema(table.schema().to_arrow())
        )
        version = TableVersion("delta", str(root), str(metadata.id), int(table.version()))
        actions = pa.table(table.get_add_actions())
        columns = {name: actions[name].combine_chunks() for name in actions.schema.names}
        has_deletions = "deletion_vector" in columns and columns[
            "deletion_vector"
        ].null_count < len(actions)
        deleted, (system, folder), files = (
            _deleted_rows(table) if has_deletions else {},
            root.open(),
            {},
        )
        partitions = [
            (name, columns["partition"].field(name))
            for name in metadata.partition_columns
            if len(actions)
        ]
        for position, (uri, size) in enumerate(
            zip(*actions.select(["path", "size_bytes"]).to_pydict().values(), strict=True)
        ):
            path = unquote(uri)
            is_deleted_from = has_deletions and columns["deletion_vector"][position].is_valid
            entry = TableEntry(
                version, schema, deleted[path.rpartition("/")[2]] if is_deleted_from else None
            )
            constants = tuple((name, values[position]) for name, values in partitions)
            file = file_at(
                root,
                system,
                path if ":/" in uri or uri[0] == "/" else f"{folder}/{path}",
                size,
                entry,
                constants,
            )
            files[file.name] = LiveFile(file, partial(_range, columns, schema, position))
        return Snapshot(version, schema, files)

    def compactions(self, since: int, until: int) -> list[tuple[int, int]]:
        (system, folder), found = self._root.open(), []
        for first in range(since + 1, until + 1, _COMMITS_AT_A_TIME):
            versions = range(first, min(first + _COMMITS_AT_A_TIME, until + 1))
            paths = [f"{folder}/_delta_log/{version:020d}.json" for version in versions]
            with storage_errors(
                f"read the commits after version {since} of",
                self._root,
                "If they have expired, fit anew.",
            ):
                commits = system.cat_ranges(
                    paths, [0] * len(paths), [None] * len(paths), on_error="raise"
                )
                for version, content in zip(versions, commits, strict=True):
                    actions = (json.loads(line) for line in content.splitlines() if line.strip())
                    changes = [
                        own.get("dataChange", True)
                        for a in actions
                        if (own := a.get("add") or a.get("remove"))
                    ]
                    found += [(version - 1, version)] * bool(changes and not any(changes))
        return found


def _identified(field: pa.Field, mode: str) -> pa.Field:
    field = with_children(field, lambda own: _identified(own, mode))
    known = {} if mode == "none" else field.metadata or {}
    number, name = (
        known.get(b"delta.columnMapping.id"),
        known.get(b"delta.columnMapping.physicalName"),
    )
    return identified(
        field, int(number) if number else None, [name.decode() if name else field.name]
    )


def _deleted_rows(table: Any) -> dict[str, Ints]:
    """By the last part of each file's path, which is unique."""
    return {
        unquote(path.as_py()).rpartition("/")[2]: np.flatnonzero(
            ~kept.values.to_numpy(zero_copy_only=False)
        )
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors())
        for path, kept in zip(batch["filepath"], batch["selection_vector"], strict=True)
    }


def _range(
    columns: dict[str, pa.Array], schema: pa.Schema, position: int, name: str
) -> ValueRange | None:
    """The log cuts long text short, rounds decimals, and has times to the millisecond."""
    field = schema.field(name)
    stored = json.loads(field.metadata[STORED_NAMES])[0]
    is_time = types.is_timestamp(field.type)
    if not (
        is_time
        or types.is_integer(field.type)
        or types.is_float64(field.type)
        or types.is_date(field.type)
    ):
        return None
    low, high = (
        (columns[end][position].as_py() or {}).get(stored) if end in columns else None
        for end in ("min", "max")
    )
    if low is None or high is None or not low <= high:
        return None
    return ValueRange(low, high + timedelta(milliseconds=1) if is_time else high, 0)
