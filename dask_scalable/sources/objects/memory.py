"""A table that is already in memory, and the conversion of frames and arrays into one."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.kinds import schema_without_views, type_without_views
from dask_scalable.sources.table import (
    N_FIRST_VALUES,
    KeyedBatches,
    Piece,
    ReadOptions,
    Table,
    ValueRange,
)

# What messages call a table that has no location.
IN_MEMORY_NAME = "the table"

_CONVERT_IT = "Convert it to numbers or to text."
_UNITS_ABOVE_SECONDS = ("Y", "M", "W", "D", "h", "m")


@dataclass(frozen=True)
class MemorySlice(Piece):
    """Some neighbouring rows of a table in memory."""

    table: pa.Table
    key: tuple[str, int]
    start_row: int | None = None

    @property
    def n_rows(self) -> int:  # type: ignore[override]
        """The exact number of rows."""
        return int(self.table.num_rows)

    def batches(self, reading: ReadOptions) -> KeyedBatches:
        """Yield the rows in full batches, so that no result depends on how the table is chunked."""
        table = self.table
        if reading.columns is not None:
            present = set(table.schema.names)
            table = table.select([name for name in reading.columns if name in present])
        for start in range(0, self.n_rows, reading.batch_rows):
            contiguous = table.slice(start, reading.batch_rows).combine_chunks()
            for batch in contiguous.to_batches():
                yield self.key, batch

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would carry the buffers of the whole table, so its rows are copied.
        table = self.table.cast(schema_without_views(self.table.schema))
        return MemorySlice, (table.take(np.arange(self.n_rows)), self.key, self.start_row)


class MemoryTable(Table):
    """An Arrow table, which is cut into slices without a copy."""

    name = IN_MEMORY_NAME

    def __init__(self, table: pa.Table) -> None:
        if len(set(table.schema.names)) < table.num_columns:
            raise InputError("The table has two columns of one name. Rename one.")
        self.table = table
        self.schema = table.schema

    def pieces(self, rows: int) -> Sequence[Piece]:
        """Return slices of this many rows. The last may have fewer."""
        starts = range(0, self.table.num_rows, rows)
        return [
            MemorySlice(self.table.slice(start, rows), (self.name, number), start)
            for number, start in enumerate(starts)
        ]

    def integer_range(self, column: str) -> ValueRange | None:
        """Return the range of all the column's values."""
        return range_in(self.table[column])

    def first_values(self, column: str, n_values: int = N_FIRST_VALUES) -> pa.Array:
        """Return the first values that are not null, looking at the first rows before the rest."""
        values = self.table[column]
        viewless_type = type_without_views(values.type)
        if viewless_type != values.type:
            values = values[: 64 * n_values].cast(viewless_type)
        valid_values = values[: 4 * n_values].drop_null()
        if not len(valid_values):
            valid_values = values.drop_null()
        return valid_values[:n_values].combine_chunks()


def range_in(values: pa.ChunkedArray | pa.Array) -> ValueRange | None:
    """Return the least and the greatest of the values, or None if all are null."""
    bounds = pc.min_max(values).as_py()
    if bounds["min"] is None:
        return None
    return ValueRange(bounds["min"], bounds["max"], len(values))


def is_frame(data: Any) -> bool:
    """Tell whether `data` has named columns, as a data frame or a dict of columns does."""
    if hasattr(data, "columns"):
        return True
    # One of SciPy's sparse matrices is a dict too.
    return isinstance(data, Mapping) and not hasattr(data, "toarray")


def without_labels(data: Any) -> Any:
    """Return the NumPy or Dask array inside an xarray `DataArray`, and anything else as it is."""
    if hasattr(type(data), "dims") and hasattr(type(data), "data"):
        return data.data
    return data


def to_arrow(data: Any, names: Sequence[str] | None = None) -> pa.Table:
    """Convert a frame or an array into an Arrow table.

    A frame keeps its column names. An array's columns get `names`, or x0, x1 and so on.
    """
    if isinstance(data, pa.Table):
        return data
    data = without_labels(data)
    try:
        if is_frame(data):
            return _table_of_frame(data)
        if hasattr(data, "toarray"):
            raise InputError("Sparse input is not supported. Convert it with toarray().")
        array = data if np.ma.isMaskedArray(data) else np.asarray(data)
        return _table_of_array(array, names)
    except InputError:
        raise
    except (pa.ArrowException, ValueError, TypeError) as problem:
        raise InputError(
            f"Cannot read the table: {problem}. "
            "Give a location, a data frame or an array of numbers."
        ) from None


def _table_of_frame(frame: Any) -> pa.Table:
    """Convert a frame of pandas or Polars, or anything else that Arrow takes for a table."""
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        names = [str(name) for name in frame.columns]
        arrays = [_array_of_series(name, frame.iloc[:, j]) for j, name in enumerate(names)]
        return pa.Table.from_arrays(arrays, names)
    if hasattr(frame, "to_arrow"):
        # Otherwise Polars would hand over string views, which few of Arrow's functions take.
        return frame.to_arrow()
    return pa.table(frame)


def _table_of_array(array: Any, names: Sequence[str] | None) -> pa.Table:
    """Convert a NumPy array of (n_rows, n_columns), or a structured one of (n_rows,)."""
    if array.dtype.names and array.ndim == 1:
        return pa.table({name: _array_of_numpy(name, array[name]) for name in array.dtype.names})
    if array.ndim != 2:
        raise InputError(
            f"Expected a 2-D array of rows and columns, not shape {array.shape}. Reshape your data."
        )
    names = array_names(array.shape[1], names)
    if array.dtype.kind not in "fiucmM":
        # If this fails, each column has a type of its own, as in the values of a mixed frame.
        with suppress(ValueError, TypeError):
            array = array.astype(np.float64)
    if vector_name := vector_name_of(names):
        return pa.table({vector_name: _array_of_numpy(vector_name, array)})
    arrays = [_array_of_numpy(name, column) for name, column in zip(names, array.T, strict=True)]
    return pa.Table.from_arrays(arrays, names)


def _array_of_numpy(name: str, values: Any) -> pa.Array:
    """Convert one column. Values of (n_rows, length) become lists."""
    if values.ndim == 2:
        elements = _array_of_numpy(name, values.ravel())
        return pa.FixedSizeListArray.from_arrays(elements, values.shape[1])
    if values.dtype.kind == "O":
        return array_of_objects(name, values.tolist(), remedy=_CONVERT_IT)
    if values.dtype.kind == "c":
        raise InputError(
            f"Column {name!r} holds complex numbers. Give their real and imaginary parts a column "
            "each.",
            column=name,
        )
    if values.dtype.kind in "mM":
        values = _in_arrow_units(values)
    native_dtype = values.dtype.newbyteorder("=")
    if values.dtype != native_dtype:
        values = values.astype(native_dtype)
    return pa.array(values)


def _in_arrow_units(times: Any) -> Any:
    """Return NumPy's times or durations in seconds, if Arrow lacks their unit, such as months."""
    unit, n_units = np.datetime_data(times.dtype)
    are_dates = times.dtype.kind == "M" and unit == "D"
    if n_units == 1 and (are_dates or unit not in _UNITS_ABOVE_SECONDS):
        return times
    if unit in _UNITS_ABOVE_SECONDS:
        unit = "s"
    return times.astype(f"{times.dtype.kind}8[{unit}]")


def array_names(width: int, names: Sequence[str] | None) -> list[str]:
    """Return the names for an array of `width` columns: a model's `names`, or x0, x1 and so on."""
    if not names:
        return [f"x{j}" for j in range(width)]
    if len(names) != width:
        raise InputError(
            f"The array has {width} columns, but the model was fitted on {len(names)}."
        )
    return list(names)


def vector_name_of(names: Sequence[str]) -> str | None:
    """Return "v" if the names are "v[0]", "v[1]" and so on, and otherwise None."""
    source = names[0].removesuffix("[0]") if names else ""
    are_positions = all(name == f"{source}[{j}]" for j, name in enumerate(names))
    return source if are_positions else None


def _array_of_series(name: str, series: Any) -> pa.Array:
    """Convert a pandas column. Periods become times, and categories of intervals become text."""
    categories = getattr(series.dtype, "categories", None)
    category_dtype = str(getattr(categories, "dtype", ""))
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    elif category_dtype.startswith(("interval", "period")):
        series = series.cat.rename_categories(str)
    if _holds_spark_vectors(series):
        series = series.map(lambda vector: vector.toArray(), na_action="ignore")
    return array_of_objects(name, series, remedy=_CONVERT_IT)


def _holds_spark_vectors(series: Any) -> bool:
    """Tell whether a pandas column holds vector objects, as Spark's `toPandas` leaves them."""
    if series.dtype != object:
        return False
    valid_values = series.dropna()
    return len(valid_values) > 0 and hasattr(valid_values.iloc[0], "toArray")


def array_of_objects(name: str, values: Any, *, remedy: str) -> pa.Array:
    """Convert a series or a sequence of Python values. Refuse one that mixes types."""
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError) as problem:
        raise InputError(f"Column {name!r} mixes types: {problem}. {remedy}", column=name) from None
    # Arrow would take the first value's zone for all.
    if pa.types.is_timestamp(array.type):
        are_objects = getattr(values, "dtype", object) == np.dtype(object)
        if are_objects and _has_zoned_and_naive_times(values):
            raise mixed_zones_error(name)
    return array


def _has_zoned_and_naive_times(values: Iterable[Any]) -> bool:
    # NaT is a datetime too, but is not equal to itself.
    times = (value for value in values if isinstance(value, datetime) and value == value)
    return len({time.tzinfo is None for time in times}) > 1


def mixed_zones_error(column: str) -> InputError:
    """Return the error for a column in which only some times have a zone."""
    return InputError(
        f"Column {column!r} has times with a zone and times without. Give them all their zone.",
        column=column,
    )
