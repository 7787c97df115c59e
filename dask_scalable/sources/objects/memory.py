"""A table that is already in memory."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.kinds import viewless, viewless_schema
from dask_scalable.sources.table import FIRST_VALUES, Batches, Piece, Reading, Table, ValueRange

NAME = "the table"


@dataclass(frozen=True)
class Slice(Piece):
    table: pa.Table
    key: tuple[str, int]
    start_row: int | None = None

    @property
    def rows(self) -> int:  # type: ignore[override]
        return int(self.table.num_rows)

    def batches(self, reading: Reading) -> Batches:
        table = self.table
        if reading.columns is not None:
            names = set(table.schema.names)
            table = table.select([name for name in reading.columns if name in names])
        for start in range(0, self.rows, reading.batch_rows):
            # Whole batches, so that the result does not depend on how the table happens to be chunked.
            whole = table.slice(start, reading.batch_rows).combine_chunks()
            yield from ((self.key, batch) for batch in whole.to_batches())

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would carry the buffers of the whole table.
        table = self.table.cast(viewless_schema(self.table.schema))
        return Slice, (table.take(np.arange(self.rows)), self.key, self.start_row)


class MemoryTable(Table):
    name = NAME

    def __init__(self, table: pa.Table) -> None:
        if len(set(table.schema.names)) < table.num_columns:
            raise InputError("The table has two columns of one name. Rename one.")
        self.table, self.schema = table, table.schema

    def pieces(self, rows: int) -> Sequence[Piece]:
        starts = enumerate(range(0, self.table.num_rows, rows))
        return [
            Slice(self.table.slice(start, rows), (self.name, number), start)
            for number, start in starts
        ]

    def integer_range(self, column: str) -> ValueRange | None:
        return range_in(self.table[column])

    def first_values(self, column: str) -> pa.Array:
        values = self.table[column]
        if viewless(values.type) != values.type:
            values = values[: 64 * FIRST_VALUES].cast(viewless(values.type))
        found = values[: 4 * FIRST_VALUES].drop_null()
        return (found if len(found) else values.drop_null())[:FIRST_VALUES].combine_chunks()


def range_in(values: pa.ChunkedArray | pa.Array) -> ValueRange | None:
    bounds = pc.min_max(values).as_py()
    return None if bounds["min"] is None else ValueRange(bounds["min"], bounds["max"], len(values))


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or (isinstance(data, Mapping) and not hasattr(data, "toarray"))


def to_arrow(data: Any, names: Sequence[str] | None = None) -> pa.Table:
    """A frame keeps its column names. An array's columns get `names`, or x0, x1 and so on."""
    if isinstance(data, pa.Table):
        return data
    try:
        if hasattr(data, "iloc") and hasattr(data, "columns"):
            columns = [_series(str(name), data.iloc[:, j]) for j, name in enumerate(data.columns)]
            return pa.Table.from_arrays(columns, [str(name) for name in data.columns])
        if is_frame(data):
            # Polars would hand over string views, which few of Arrow's functions take.
            return data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
        if hasattr(data, "toarray"):
            raise InputError("Sparse input is not supported. Convert it with toarray().")
        return _of_array(data if np.ma.isMaskedArray(data) else np.asarray(data), names)
    except InputError:
        raise
    except (pa.ArrowException, ValueError, TypeError) as problem:
        raise InputError(
            f"Cannot read the table: {problem}. Give a location, a data frame or an array of numbers."
        ) from None


def _of_array(array: Any, names: Sequence[str] | None) -> pa.Table:
    if array.dtype.names and array.ndim == 1:
        return pa.table({name: _column(name, array[name]) for name in array.dtype.names})
    if array.ndim != 2:
        raise InputError(
            f"Expected a 2-D array of rows and columns, not shape {array.shape}. Reshape your data."
        )
    names = array_names(array.shape[1], names)
    if array.dtype.kind not in "fiu":
        # Otherwise each column has a type of its own, as in the values of a mixed frame.
        with suppress(ValueError, TypeError):
            array = array.astype(np.float64)
    if vector := vector_named(names):
        return pa.table({vector: _column(vector, array)})
    return pa.Table.from_arrays(list(map(_column, names, array.T)), names)


def _column(name: str, values: Any) -> pa.Array:
    if values.ndim == 2:
        return pa.FixedSizeListArray.from_arrays(_column(name, values.ravel()), values.shape[1])
    if values.dtype.kind == "O":
        return of_objects(name, values.tolist(), "Convert it to numbers or to text.")
    native = values.dtype.newbyteorder("=")
    return pa.array(values if values.dtype == native else values.astype(native))


def array_names(width: int, names: Sequence[str] | None) -> list[str]:
    if names and len(names) != width:
        raise InputError(
            f"The array has {width} columns, but the model was fitted on {len(names)}."
        )
    return list(names or (f"x{j}" for j in range(width)))


def vector_named(names: Sequence[str]) -> str | None:
    """The list column whose positions these are, if they are that."""
    source = names[0].removesuffix("[0]") if names else ""
    return source if all(name == f"{source}[{j}]" for j, name in enumerate(names)) else None


def _series(name: str, series: Any) -> pa.Array:
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    elif str(getattr(getattr(series.dtype, "categories", None), "dtype", "")).startswith(
        ("interval", "period")
    ):
        series = series.cat.rename_categories(str)
    if (
        series.dtype == object
        and len(known := series.dropna())
        and hasattr(known.iloc[0], "toArray")
    ):
        # Spark's vectors, from toPandas.
        series = series.map(lambda vector: vector.toArray(), na_action="ignore")
    return of_objects(name, series, "Convert it to numbers or to text.")


def of_objects(name: str, values: Any, remedy: str) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError) as problem:
        raise InputError(f"Column {name!r} mixes types: {problem}. {remedy}", column=name) from None
    # Arrow would take the first value's zone for all.
    may_differ = pa.types.is_timestamp(array.type) and getattr(values, "dtype", object) == np.dtype(
        object
    )
    if (
        may_differ
        and len({own.tzinfo is None for own in values if isinstance(own, datetime) and own == own})
        > 1
    ):
        raise mixed_zones(name)
    return array


def mixed_zones(column: str) -> InputError:
    return InputError(
        f"Column {column!r} has times with a zone and times without. Give them all their zone.",
        column=column,
    )
