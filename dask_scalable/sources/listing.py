"""Finding a table's files, and the values that their paths give to partition columns."""

import glob
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dask_scalable.errors import InputError, without_secrets
from dask_scalable.history import SourceFile
from dask_scalable.sources.locations import CHECK_ACCESS, Location, is_local, storage_errors

_HIVE_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
_HIVE_TYPES: list[tuple[str, Any, pa.DataType]] = [
    # 007 stays text, but months and hours are often padded to two digits.
    (r"0\d?|-?[1-9]\d{0,17}", int, pa.int64()),
    (r"-?(0|[1-9]\d{0,14})(\.\d+)?", float, pa.float64()),
    (r"\d{4}-\d\d-\d\d", date.fromisoformat, pa.date32()),
    (r"(?i)true|false", lambda text: text.lower() == "true", pa.bool_()),
]
_MARKED_BYTES = 4096


@dataclass(frozen=True)
class File:
    location: Location
    path: str = field(repr=False)
    name: str
    size: int
    etag: str
    constants: tuple[tuple[str, pa.Scalar], ...] = ()  # its partition columns

    @property
    def is_remote(self) -> bool:
        return "://" in self.name

    def with_constants(self, batch: pa.RecordBatch, columns: Sequence[str] | None) -> pa.RecordBatch:
        names, arrays = batch.schema.names, batch.columns
        for name, value in self.constants:
            if name not in names and (columns is None or name in columns):
                names, arrays = [*names, name], [*arrays, pa.repeat(value, batch.num_rows)]
        return (
            batch if len(names) == batch.num_columns else pa.record_batch(arrays, names, metadata=batch.schema.metadata)
        )

    def record(self, telling: bytes, rows: int | None) -> SourceFile:
        """`telling` is content that was read anyway."""
        digest = _hashed(telling + repr(sorted(_partition_values(self.path).items())).encode())
        return SourceFile(self.name, self.size, rows, digest, self.mark())

    def mark(self) -> str:
        if self.is_remote:
            return self.etag and f"etag {self.etag}"
        with storage_errors("read", self.name, CHECK_ACCESS), pa.OSFile(self.path) as stream:
            starts = {max(self.size - _MARKED_BYTES, 0) * quarter // 4 for quarter in range(5)}
            return "bytes " + _hashed(b"".join(stream.read_at(_MARKED_BYTES, start) for start in sorted(starts)))


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def list_files(location: Location) -> list[File]:
    """The data files of a file, folder or glob, in name order."""
    system, path = location.open()
    with storage_errors("read", location, CHECK_ACCESS):
        if glob.has_magic(path) and "://" not in path and not system.exists(path):
            matches, root = system.glob(path, detail=True), re.split(r"[*?[]", path)[0].rpartition("/")[0]
        else:
            matches, root = {path: system.info(path)}, path
        found: dict[str, Any] = {}
        for name, facts in matches.items():
            found.update(system.find(name, detail=True) if facts["type"] == "directory" else {name: facts})
        files = [
            File(
                location,
                name,
                name if is_local(system) else without_secrets(system.unstrip_protocol(name)),
                # The size of a link is not that of its file.
                system.size(name) if facts.get("islink") else facts["size"],
                str(facts.get("ETag") or facts.get("etag") or "").strip('"'),
            )
            for name, facts in sorted(found.items())
            if name == path or _is_data(name[len(root) :])
        ]
    if any("/_delta_log/" in name for name in found):
        raise InputError(
            f"{location} is a Delta table, whose folder also holds deleted rows. Export it to plain Parquet, "
            "or give its current files.",
            file=location,
        )
    if not files:
        raise InputError(
            f"No data files in {location}. Give a file, a folder of them, or a glob that matches.", file=location
        )
    return files


def _is_data(relative: str) -> bool:
    hidden = any(part.startswith(("_", ".")) and "=" not in part for part in relative.split("/"))
    return not hidden and not relative.endswith((".crc", "/", "_$folder$", ".model", ".cube", ".checkpoint", ".lock"))


def _partition_values(path: str) -> dict[str, str | None]:
    pairs = (map(unquote, folder.split("=", 1)) for folder in path.split("/")[:-1] if "=" in folder[1:])
    return {name: None if text in _HIVE_NULLS else text for name, text in pairs}


def with_partition_columns(files: Sequence[File], as_text: Sequence[str] = ()) -> list[File]:
    """Folders named column=value give columns, of the first type that holds every file's value."""
    texts, scalars = [_partition_values(file.path) for file in files], {}
    for name in dict.fromkeys(name for own in texts for name in own):
        distinct = {own.get(name) for own in texts}
        for pattern, read, kind in [*(_HIVE_TYPES if name not in as_text else ()), (r"(?s).*", str, pa.string())]:
            try:
                if all(text is None or re.fullmatch(pattern, text) for text in distinct):
                    scalars[name] = {text: pa.scalar(text and read(text), kind) for text in distinct}
                    break
            except ValueError:
                continue
    return [
        replace(file, constants=tuple((name, scalars[name][text]) for name, text in own.items()))
        for file, own in zip(files, texts, strict=True)
    ]
