"""What is needed of a lake table's log: the live files of each version, and its compactions."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import pyarrow as pa

from dask_scalable.history import TableVersion
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.table import RangeLookup


class LiveFile(NamedTuple):
    """A file that is part of the table at some version."""

    file: ListedFile
    range_of: RangeLookup  # from the log's statistics


class Snapshot(NamedTuple):
    """A table as it is at one version."""

    version: TableVersion
    schema: pa.Schema
    files: Mapping[str, LiveFile]  # by name


class Compaction(NamedTuple):
    """A commit that only moved rows to other files."""

    version_before: int
    version_after: int


class Log(Protocol):
    """The history of a Delta or Iceberg table."""

    def snapshot(self, version: int | None, schema_id: int | None = None) -> Snapshot:
        """Return a version, or with None the latest, by default with the schema that it had."""
        ...

    def compactions(self, since: int, until: int) -> list[Compaction]:
        """Return the compactions after version `since` and up to `until`, oldest first."""
        ...
