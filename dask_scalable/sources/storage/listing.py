"""Finding a table's files, and the values that their paths give to partition columns."""

import glob
import hashlib
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple
from urllib.parse import unquote

import fsspec
import pyarrow as pa

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError, without_secrets
from dask_scalable.history import SourceFile, TableVersion
from dask_scalable.sources.storage.local_files import is_hidden, local_files
from dask_scalable.sources.storage.locations import (
    CHECK_ACCESS,
    Location,
    is_local,
    is_web,
    storage_errors,
)
from dask_scalable.sources.storage.web import web_files
from dask_scalable.sources.table import ValueRange

_HIVE_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
_HIVE_TYPES: list[tuple[str, Any, pa.DataType]] = [
    # 007 stays text, but months and hours are often padded to two digits.
    (r"0\d?|-?[1-9]\d{0,17}", int, pa.int64()),
    (r"-?(0|[1-9]\d{0,14})(\.\d+)?", float, pa.float64()),
    (r"\d{4}-\d\d-\d\d", date.fromisoformat, pa.date32()),
    (r"(?i)true|false", lambda text: text.lower() == "true", pa.bool_()),
]
_MARKED_BYTES = 4096
_NO_DATA = (
    ".crc",
    "/",
    "_$folder$",
    ".model",
    ".cube",
    ".checkpoint",
    ".lock",
    ".metadata.json",
    "/dataset_info.json",
    "/state.json",
    "/dataset_dict.json",
)


class TableEntry(NamedTuple):
    """What a lake table's log says of one of its files."""

    version: TableVersion
    schema: pa.Schema  # the table's, as `projection` marks it
    deleted: Ints | None  # the numbers of rows, sorted


@dataclass(frozen=True)
class File:
    location: Location
    path: str = field(repr=False)
    name: str
    size: int
    etag: str
    constants: tuple[tuple[str, pa.Scalar], ...] = ()  # its partition columns
    in_table: TableEntry | None = field(default=None, repr=False, compare=False)

    @property
    def is_remote(self) -> bool:
        return "://" in self.name

    def with_constants(
        self, batch: pa.RecordBatch, columns: Sequence[str] | None
    ) -> pa.RecordBatch:
        names, arrays = batch.schema.names, batch.columns
        for name, value in self.constants:
            if name not in names and (columns is None or name in columns):
                names, arrays = [*names, name], [*arrays, pa.repeat(value, batch.num_rows)]
        return (
            batch
            if len(names) == batch.num_columns
            else pa.record_batch(arrays, names, metadata=batch.schema.metadata)
        )

    def range_of(self, column: str, rows: int) -> ValueRange:
        """Of a column that the file's content lacks."""
        value = next((value.as_py() for name, value in self.constants if name == column), None)
        return ValueRange(value, value, rows)

    def record(self, telling: bytes, rows: int | None) -> SourceFile:
        """`telling` is content that was read anyway."""
        digest = _hashed(telling + repr(sorted(_partition_values(self.path).items())).encode())
        return SourceFile(
            self.name,
            self.size,
            rows,
            digest,
            self.mark(),
            table=self.in_table and self.in_table.version,
        )

    def mark(self) -> str:
        if self.in_table is not None:
            # A table never rewrites a file, and equal rows in another file are more rows.
            deleted = b"" if self.in_table.deleted is None else self.in_table.deleted.tobytes()
            return "table " + _hashed(posixpath.basename(self.path).encode() + deleted)
        return self.etag and f"etag {self.etag}" if self.is_remote else self.content_mark()

    def content_mark(self) -> str:
        starts = sorted({max(self.size - _MARKED_BYTES, 0) * quarter // 4 for quarter in range(5)})
        with storage_errors("read", self.name, CHECK_ACCESS):
            if self.is_remote:
                system, _ = self.location.open()
                parts = [
                    system.cat_file(self.path, start=at, end=min(at + _MARKED_BYTES, self.size))
                    for at in starts
                ]
            else:
                with pa.OSFile(self.path) as stream:
                    parts = [stream.read_at(_MARKED_BYTES, start) for start in starts]
        return "bytes " + _hashed(b"".join(parts))


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _name_of(system: fsspec.AbstractFileSystem, path: str) -> str:
    return path if is_local(system) else without_secrets(system.unstrip_protocol(path))


def file_at(
    root: Location,
    system: fsspec.AbstractFileSystem,
    url: str,
    size: int,
    entry: TableEntry,
    constants: Any,
) -> File:
    """A file that a table's log names. The table's credentials go to no other kind of store."""
    protocols = (system.protocol,) if isinstance(system.protocol, str) else system.protocol
    if (found := re.match(r"(\w+):/", url)) and found[1] not in protocols:
        raise InputError(
            f"{root} has files in another kind of store, such as {url}. Copy them into the table.",
            file=root,
        )
    path = system._strip_protocol(url)
    return File(root, path, _name_of(system, path), size, "", constants, entry)


class Listing(NamedTuple):
    files: list[File]  # in name order
    passed_over: list[str]  # the paths of hidden files and of metadata
    entrances: list[
        str
    ]  # folders that a glob or a link led into, whose own parents were not listed


def _is_glob(system: fsspec.AbstractFileSystem, path: str) -> bool:
    return glob.has_magic(path) and "://" not in path and not system.exists(path)


def fixed_part(system: fsspec.AbstractFileSystem, path: str) -> str:
    """Of a glob, the folder that holds all its matches."""
    return re.split(r"[*?[]", path)[0].rpartition("/")[0] if _is_glob(system, path) else path


def list_files(location: Location) -> Listing:
    """Of a file, folder or glob."""
    system, path = location.open()
    with storage_errors("read", location, CHECK_ACCESS):
        root = fixed_part(system, path)
        found, links = (
            local_files(path, root) if is_local(system) else (_stored_files(system, path, root), [])
        )
    files = [
        File(
            location,
            name,
            _name_of(system, name),
            facts["size"],
            str(facts.get("ETag") or facts.get("etag") or "").strip('"'),
        )
        for name, facts in sorted(found.items())
        if name == path or _is_data(name[len(root) :])
    ]
    entrances = [
        *links,
        *dict.fromkeys(posixpath.dirname(file.path) for file in files if root != path),
    ]
    return Listing(files, sorted(found.keys() - {file.path for file in files}), entrances)


def _stored_files(system: fsspec.AbstractFileSystem, path: str, root: str) -> dict[str, Any]:
    if is_web(system):
        return web_files(system, path)
    found: dict[str, Any] = {}
    for name, facts in (
        system.glob(path, detail=True) if root != path else {path: system.info(path)}
    ).items():
        found.update(
            system.find(name, detail=True) if facts["type"] == "directory" else {name: facts}
        )
    return found


def _is_data(relative: str) -> bool:
    # Hugging Face keeps the results of map and filter beside a dataset's own files.
    if re.search(r"(^|/)cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow$", relative):
        return False
    return not any(map(is_hidden, relative.split("/"))) and not relative.endswith(_NO_DATA)


def _partition_values(path: str) -> dict[str, str | None]:
    path = path.partition("?")[0] if "://" in path else path
    pairs = (
        map(unquote, folder.split("=", 1)) for folder in path.split("/")[:-1] if "=" in folder[1:]
    )
    return {name: None if text in _HIVE_NULLS else text for name, text in pairs}


def with_partition_columns(files: Sequence[File], as_text: Sequence[str] = ()) -> list[File]:
    """Folders named column=value give columns, of the first type that holds every file's value."""
    texts, scalars = [_partition_values(file.path) for file in files], {}
    for name in dict.fromkeys(name for own in texts for name in own):
        distinct = {own.get(name) for own in texts}
        for pattern, read, kind in [
            *(_HIVE_TYPES if name not in as_text else ()),
            (r"(?s).*", str, pa.string()),
        ]:
            try:
                if all(text is None or re.fullmatch(pattern, text) for text in distinct):
                    scalars[name] = {
                        text: pa.scalar(text and read(text), kind) for text in distinct
                    }
                    break
            except ValueError:
                continue
    return [
        replace(file, constants=tuple((name, scalars[name][text]) for name, text in own.items()))
        for file, own in zip(files, texts, strict=True)
    ]
