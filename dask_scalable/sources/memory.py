"""A table that is already in memory, and telling such tables from locations."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError
from dask_scalable.models.clustering import SourceFile
from dask_scalable.sources.locations import Location
from dask_scalable.sources.parquet import ParquetTable
from dask_scalable.sources.table import Table, partition_rows

_NAME = "the table"


@dataclass(frozen=True)
class MemoryPartition:
    table: pa.Table

    @property
    def rows(self) -> int:
        return int(self.table.num_rows)

    def batches(
        self, columns: Sequence[str] | None, batch_rows: int, prefetch_bytes: int
    ) -> Iterator[tuple[str, pa.RecordBatch]]:
        table = (
            self.table if columns is None else self.table.select([n for n in columns if n in self.table.schema.names])
        )
        for start in range(0, self.rows, batch_rows):
            # Whole batches, so that the result does not depend on how the table happens to be chunked.
            yield from ((_NAME, batch) for batch in table.slice(start, batch_rows).combine_chunks().to_batches())

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would carry the buffers of the whole table.
        return MemoryPartition, (self.table.take(np.arange(self.rows)),)


class MemoryTable:
    name = _NAME
    files: tuple[SourceFile, ...] = ()

    def __init__(self, table: pa.Table) -> None:
        if len(set(table.schema.names)) < table.num_columns:
            raise InputError("The table has two columns of one name. Rename one.")
        self.table, self.schema, self.rows = table, table.schema, table.num_rows

    def check(self, columns: Sequence[str]) -> list[str]:
        return []

    def partitions(self, width: int, seed: int | None) -> list[MemoryPartition]:
        size = partition_rows(width)
        starts = np.arange(0, self.rows, size)
        if seed is not None:
            starts = np.random.default_rng([seed, 0]).permutation(starts)
        return [MemoryPartition(self.table.slice(start, size)) for start in starts]

    def integer_range(self, column: str) -> tuple[int, int] | None:
        bounds = pc.min_max(self.table[column]).as_py()
        return None if bounds["min"] is None else (bounds["min"], bounds["max"])

    def list_length(self, column: str) -> int | None:
        return pc.max(pc.list_value_length(self.table[column])).as_py()

    def page_bytes(self, columns: Sequence[str]) -> int:
        return 0


def is_location(source: Any) -> bool:
    places = source if isinstance(source, list | tuple) and len(source) else [source]
    return all(isinstance(place, str | os.PathLike) for place in places)


def to_arrow(data: Any, names: Sequence[str] | None = None) -> pa.Table:
    """A frame keeps its column names. An array's columns get `names`, or x0, x1 and so on."""
    if isinstance(data, pa.Table):
        return data
    if hasattr(data, "__dask_graph__"):
        raise InputError("A Dask collection cannot be read directly. Write it to Parquet and give that location.")
    try:
        if hasattr(data, "iloc") and hasattr(data, "columns"):
            columns = [_series(str(name), data.iloc[:, j]) for j, name in enumerate(data.columns)]
            return pa.Table.from_arrays(columns, [str(name) for name in data.columns])
        if hasattr(data, "__arrow_c_stream__") or isinstance(data, Mapping):
            return pa.table(data)
        array = np.asarray(data)
        if array.ndim != 2:
            raise InputError(f"Expected a 2-D array of rows and columns, not shape {array.shape}. Reshape your data.")
        array = array if array.dtype.kind in "fiu" else array.astype(np.float64)
    except InputError:
        raise
    except (pa.ArrowException, ValueError, TypeError) as problem:
        raise InputError(
            f"Cannot read the table: {problem}. Give a location, a data frame or an array of numbers."
        ) from None
    names = names or [f"x{j}" for j in range(array.shape[1])]
    if len(names) != array.shape[1]:
        raise InputError(f"The array has {array.shape[1]} columns, but the model was fitted on {len(names)}.")
    return pa.Table.from_arrays([pa.array(column) for column in array.T], list(names))


def _series(name: str, series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except pa.ArrowException as problem:
        raise InputError(f"Column {name!r} mixes types: {problem}. Convert it to numbers or to text.") from None


def open_table(
    source: Any, storage_options: Mapping[str, Any] | None = None, names: Sequence[str] | None = None
) -> Table:
    if isinstance(source, ParquetTable | MemoryTable):
        return source
    if is_location(source):
        places = source if isinstance(source, list | tuple) else [source]
        return ParquetTable([Location.of(place, storage_options) for place in places])
    return MemoryTable(to_arrow(source, names))
