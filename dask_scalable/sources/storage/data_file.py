"""One file of a table: where it is, what its path adds to its rows, and how to know it again."""

import hashlib
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import fsspec
import pyarrow as pa

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError, without_secrets
from dask_scalable.history import SourceFile, TableVersion
from dask_scalable.sources.storage.hive import Constants, partition_texts
from dask_scalable.sources.storage.locations import CHECK_ACCESS, Location, is_local, storage_errors
from dask_scalable.sources.table import ValueRange

# A content mark hashes samples of this size. Models store marks, so the size cannot change.
_SAMPLE_BYTES = 4096
_HASH_DIGITS = 20


class FileFacts(NamedTuple):
    """What a listing tells of a file."""

    size: int
    etag: str = ""
    version: str = ""  # anything of a store's that a write changes, such as an ETag or a time


class DiskState(NamedTuple):
    """What the operating system tells of a file, without a read."""

    size: int
    modified_ns: int  # set by a write, or by a touch
    changed_ns: int  # also by a new link, name or owner
    inode: int
    mount: str  # the machine and the device


class DiskStamp(NamedTuple):
    """How a file on a disk was when a job planned it."""

    state: DiskState
    taken_ns: int
    content_mark: str
    checksum: bytes | None  # of all its bytes, if the table is small


class TableEntry(NamedTuple):
    """What a lake table's log says of one of its files."""

    version: TableVersion
    schema: pa.Schema  # the table's, with the field ids and stored names of `projection.py`
    deleted: Ints | None  # the numbers of the file's deleted rows, sorted


@dataclass(frozen=True)
class ListedFile:
    """A file that holds some of a table's rows."""

    location: Location  # under which it was found
    path: str = field(repr=False)  # in the location's file system; it may hold secrets
    name: str  # the path or URL without secrets, for messages and stored files
    size: int
    etag: str  # empty if the store gives none
    constants: Constants = ()  # its partition columns
    lake_entry: TableEntry | None = field(default=None, repr=False, compare=False)
    # What `changes.py` knows it by while a job runs, in a store and on a disk. Neither is stored.
    version: str = field(default="", compare=False)
    stamp: DiskStamp | None = field(default=None, repr=False, compare=False)

    @property
    def is_remote(self) -> bool:
        """Whether it is in a store or on a server, and not on a disk."""
        return "://" in self.name

    def with_constants(
        self, batch: pa.RecordBatch, columns: Sequence[str] | None
    ) -> pa.RecordBatch:
        """Return the batch with the partition columns that it lacks, of `columns` or of all."""
        names = list(batch.schema.names)
        constant_arrays = []
        for name, value in self.constants:
            is_wanted = columns is None or name in columns
            if is_wanted and name not in names:
                names.append(name)
                constant_arrays.append(pa.repeat(value, batch.num_rows))
        if not constant_arrays:
            return batch
        arrays = [*batch.columns, *constant_arrays]
        return pa.record_batch(arrays, names, metadata=batch.schema.metadata)

    def constant_range(self, column: str, rows: int) -> ValueRange:
        """Return the range of a column that the content lacks: its partition value, or null."""
        for name, scalar in self.constants:
            if name == column:
                value = scalar.as_py()
                return ValueRange(value, value, rows)
        return ValueRange(None, None, rows)

    def record(self, telling: bytes, rows: int | None) -> SourceFile:
        """Return what a model remembers of this file.

        `telling` is content that was read anyway, such as a footer, and goes into the digest.
        """
        partition_values = sorted(partition_texts(self.path).items())
        digest = _short_hash(telling + repr(partition_values).encode())
        version = None if self.lake_entry is None else self.lake_entry.version
        return SourceFile(self.name, self.size, rows, digest, self.mark(), table=version)

    def mark(self) -> str:
        """Return a text that changes when the file's rows do, or "" if a store offers none."""
        if self.lake_entry is not None:
            # A table never rewrites a file, and equal rows in another file are more rows.
            identity = posixpath.basename(self.path).encode()
            if self.lake_entry.deleted is not None:
                identity += self.lake_entry.deleted.tobytes()
            return "table " + _short_hash(identity)
        if self.stamp is not None:
            return self.stamp.content_mark
        if not self.is_remote:
            return self.content_mark()
        if self.etag:
            return f"etag {self.etag}"
        return ""

    def content_mark(self) -> str:
        """Return a hash of samples from the start, the end and each quarter of the file."""
        last_start = max(self.size - _SAMPLE_BYTES, 0)
        starts = sorted({last_start * quarter // 4 for quarter in range(5)})
        with storage_errors("read", self.name, CHECK_ACCESS):
            samples = self._read_samples(starts)
        return "bytes " + _short_hash(b"".join(samples))

    def _read_samples(self, starts: Sequence[int]) -> list[bytes]:
        """Return up to `_SAMPLE_BYTES` of content from each of these offsets."""
        if not self.is_remote:
            with pa.OSFile(self.path) as stream:
                return [stream.read_at(_SAMPLE_BYTES, start) for start in starts]
        system = self.location.open().system
        return [
            system.cat_file(self.path, start=start, end=min(start + _SAMPLE_BYTES, self.size))
            for start in starts
        ]


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_HASH_DIGITS]


def display_name(system: fsspec.AbstractFileSystem, path: str) -> str:
    """Return the `name` of a file: a local path as it is, and otherwise a URL without secrets."""
    if is_local(system):
        return path
    return without_secrets(system.unstrip_protocol(path))


def lake_file(
    root: Location,
    system: fsspec.AbstractFileSystem,
    url: str,
    *,
    size: int,
    entry: TableEntry,
    constants: Constants,
) -> ListedFile:
    """Return a file that the log of the table at `root` names.

    It must be in the table's kind of store, since the table's credentials go to no other.
    """
    protocols = (system.protocol,) if isinstance(system.protocol, str) else system.protocol
    # A single letter is a drive of Windows.
    scheme = re.match(r"(?P<protocol>\w{2,}):/", url)
    if scheme and scheme["protocol"] not in protocols:
        raise InputError(
            f"{root} has files in another kind of store, such as {url}. Copy them into the table.",
            file=root,
        )
    path = system._strip_protocol(url)
    name = display_name(system, path)
    return ListedFile(root, path, name, size, etag="", constants=constants, lake_entry=entry)
