"""What is needed of a lake table's log: the live files of each version, and its compactions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol

import pyarrow as pa

from dask_scalable.history import TableVersion
from dask_scalable.notes import Note
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.table import RangeLookup


class PartitionKey(NamedTuple):
    """The partition of a table that a file belongs to."""

    scheme: Hashable  # tells apart the ways in which the table has been partitioned
    values: tuple[Hashable, ...]


class LiveFile(NamedTuple):
    """A file that is part of the table at some version."""

    file: ListedFile
    range_of: RangeLookup  # from the log's statistics
    n_rows: int | None  # without the deleted ones, if the log tells
    partition: PartitionKey


class Snapshot(NamedTuple):
    """A table as it is at one version."""

    version: TableVersion
    schema: pa.Schema
    files: Mapping[str, LiveFile]  # by path from the table's folder

    def has_file(self, path: str, mark: str) -> bool:
        """Return whether this file is live, with the same rows deleted as the mark says."""
        if path not in self.files:
            return False
        file = self.files[path].file
        if mark.startswith("table"):
            return file.mark() == mark
        # It was read as a plain file, with all its rows.
        return file.lake_entry is not None and file.lake_entry.deleted is None


class Compaction(NamedTuple):
    """A commit that only moved rows to other files."""

    version_before: int
    version_after: int


class Log(Protocol):
    """The history of a Delta or Iceberg table."""

    location: str  # of the table's folder, as its versions have it
    notes: Sequence[Note]  # doubts about what the latest version is

    def snapshot(self, version: int | None, schema_id: int | None = None) -> Snapshot:
        """Return a version, or with None the latest, by default with the schema that it had."""
        ...

    def compactions(self, since: int, until: int) -> list[Compaction]:
        """Return the compactions after version `since` and up to `until`, oldest first."""
        ...
