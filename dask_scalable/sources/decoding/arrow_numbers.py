"""Reading one Arrow array into NumPy, without a copy where that is possible.

The functions here go to Arrow's buffers directly. Arrow's own conversions to and from NumPy
import pandas, which takes a third of a second.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dask_scalable.arrays import Floats
from dask_scalable.kernels.columns import Nullable
from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.kinds import storage_of

_TICKS_IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SECONDS_IN_A_DAY = 86400.0
# The decimal digits that a float64 always keeps.
_FLOAT_DIGITS = 15


def array_of_column(arrays: Mapping[str, pa.Array], column: Column, n_rows: int) -> pa.Array:
    """Return a model column's values, following its path into structs and lists.

    `arrays` has a batch's columns by name. If the column is absent, the values are all null.
    """
    array = arrays.get(column.source)
    for step in column.path[1:]:
        if array is None or array.null_count == n_rows:
            break
        if isinstance(step, int):
            array = pc.list_element(storage_of(array), step)
        else:
            array = pc.struct_field(storage_of(array), step)
    if array is None or array.null_count == n_rows:
        return pa.nulls(n_rows, pa.float64())
    return storage_of(array)


def numbers_of(array: pa.Array) -> Floats:
    """Return the values as contiguous float64, with NaN for null and times in seconds.

    A float64 array without nulls is not copied.
    """
    if types.is_dictionary(array.type):
        array = array.dictionary_decode()
    data_type = array.type
    if array.null_count == len(array):
        return np.full(len(array), np.nan)
    if types.is_temporal(data_type):
        return _seconds_of(array)
    if types.is_decimal(data_type) and 0 < data_type.scale <= _FLOAT_DIGITS:
        return _nearest_floats(array)
    if not _is_plain_number(data_type):
        array = array.cast(pa.float64(), safe=False)
    return to_numpy(array, np.float64, null_value=np.nan)


def uncopied_numbers(array: pa.Array) -> Floats | Nullable:
    """Return integers and floats as views of Arrow's buffers, and other types as float64."""
    if not _is_plain_number(array.type) or array.null_count == len(array):
        return numbers_of(array)
    values = _stored_values(array)
    if not array.null_count:
        return values
    return Nullable(values, _validity_bitmap(array), array.offset)


def vectors_of(lists: pa.Array | None, n_rows: int, length: int) -> Floats:
    """Return lists of one length as a matrix, (n_rows, length), with NaN for a null list.

    Plain float32 or float64 is not copied.
    """
    if lists is None or lists.null_count == n_rows:
        return np.full((n_rows, length), np.nan, np.float32)
    lists = storage_of(lists)
    elements = lists.flatten()
    is_narrow = types.is_float32(elements.type) or types.is_float16(elements.type)
    if is_narrow and elements.null_count < len(elements):
        numbers = to_numpy(elements, np.float32, null_value=np.nan)
    else:
        numbers = numbers_of(elements)
    valid_vectors = numbers.reshape(-1, length)
    if not lists.null_count:
        return valid_vectors
    vectors = np.full((n_rows, length), np.nan, valid_vectors.dtype)
    vectors[np.asarray(lists.is_valid())] = valid_vectors
    return vectors


def to_numpy(array: pa.Array, dtype: Any, *, null_value: float) -> Floats:
    """Return an array of integers or floats as `dtype`, with `null_value` in place of nulls."""
    with np.errstate(invalid="ignore"):
        values = _stored_values(array).astype(dtype, copy=False)
    if not array.null_count:
        return values
    bits = np.unpackbits(_validity_bitmap(array), bitorder="little")
    is_valid = bits[array.offset : array.offset + len(array)].view(bool)
    return np.where(is_valid, values, null_value)


def _seconds_of(times: pa.Array) -> Floats:
    """Return dates, timestamps, times of day or durations as seconds."""
    time_type = times.type
    tick_type = pa.int32() if time_type.bit_width == 32 else pa.int64()
    ticks = numbers_of(times.view(tick_type))
    # DuckDB and PostgreSQL store an infinite time as the largest integer.
    is_infinite = np.abs(ticks) >= 2.0 ** (time_type.bit_width - 1) - 1
    if is_infinite.any():
        ticks = np.where(is_infinite, np.copysign(np.inf, ticks), ticks)
    if types.is_date32(time_type):
        return ticks * _SECONDS_IN_A_DAY
    if types.is_date64(time_type):
        return ticks / _TICKS_IN_A_SECOND["ms"]
    return ticks / _TICKS_IN_A_SECOND[time_type.unit]


def _nearest_floats(decimals: pa.Array) -> Floats:
    """Return the float64 nearest to each decimal, wherever a float can hold all its digits.

    Arrow's cast can miss the nearest float, and a query for 0.07 would then miss the row.
    """
    scale = decimals.type.scale
    numbers = numbers_of(decimals.cast(pa.float64(), safe=False))
    has_all_digits = np.abs(numbers) < 10.0 ** (_FLOAT_DIGITS - scale)
    return np.where(has_all_digits, np.round(numbers, scale), numbers)


def _is_plain_number(data_type: pa.DataType) -> bool:
    return bool(types.is_floating(data_type) or types.is_integer(data_type))


def _validity_bitmap(array: pa.Array) -> Floats:
    """Return the bytes whose bits, from bit `array.offset` on, are set where a value is valid."""
    return np.frombuffer(array.buffers()[0], np.uint8)


def _stored_values(array: pa.Array) -> Floats:
    """Return a view of the buffer of values, with whatever lies in the places of nulls."""
    if types.is_floating(array.type):
        dtype_letter = "f"
    elif types.is_signed_integer(array.type):
        dtype_letter = "i"
    else:
        dtype_letter = "u"
    dtype = f"{dtype_letter}{array.type.byte_width}"
    values = np.frombuffer(array.buffers()[1], dtype, count=array.offset + len(array))
    return values[array.offset :]
