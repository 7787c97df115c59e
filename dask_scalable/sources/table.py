"""What the engine needs of any table."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import pyarrow as pa

from dask_scalable.models.clustering import SourceFile

# Enough work to hide a task's overhead, and little enough to spread over many workers.
PARTITION_ROWS = 2**18
PARTITION_BYTES = 256 * 10**6


class Partition(Protocol):
    """Some rows of a table, small enough to send to a worker and read there."""

    @property
    def rows(self) -> int: ...

    def batches(
        self, columns: Sequence[str] | None, batch_rows: int, prefetch_bytes: int
    ) -> Iterator[tuple[str, pa.RecordBatch]]:
        """(name of the file, batch). A batch lacks the columns that its file lacks. None means all columns."""
        ...


class Table(Protocol):
    name: str
    schema: pa.Schema
    rows: int

    @property
    def files(self) -> tuple[SourceFile, ...]: ...

    def check(self, columns: Sequence[str]) -> list[str]:
        """Refuse columns that the files disagree on, and return notes on lesser differences."""
        ...

    def partitions(self, width: int, seed: int | None) -> Sequence[Partition]:
        """For reading `width` columns: in a seeded random order, or with None in the table's own."""
        ...

    def integer_range(self, column: str) -> tuple[int, int] | None:
        """Least and greatest value, if they are known without a scan."""
        ...

    def list_length(self, column: str) -> int | None:
        """The length of a list column's lists, if it may be the same in every row."""
        ...

    def page_bytes(self, columns: Sequence[str]) -> int:
        """What reading these columns holds in memory, however small the batches."""
        ...


def partition_rows(width: int) -> int:
    return max(min(PARTITION_ROWS, PARTITION_BYTES // (8 * max(width, 1))), 1)
