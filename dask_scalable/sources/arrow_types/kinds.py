"""What each Arrow type is to a model, and how to get at the plain type under a wrapping."""

from typing import Any

import pyarrow as pa
from pyarrow import types

from dask_scalable.schema import SECONDS_IN_A_DAY, Column

CODED_TEXT = pa.dictionary(pa.int32(), pa.string())

_MICROSECONDS_IN_A_SECOND = 1e6


def kind_of(data_type: pa.DataType) -> str:
    """Return a kind of `schema.Column`, or "nested", or "empty" for the null type."""
    data_type = plain_type(data_type)
    if types.is_integer(data_type) or types.is_floating(data_type) or types.is_decimal(data_type):
        return "number"
    if types.is_timestamp(data_type) or types.is_date(data_type):
        return "timestamp"
    if types.is_duration(data_type) or types.is_time(data_type):
        return "duration"
    if types.is_boolean(data_type):
        return "boolean"
    if types.is_null(data_type):
        return "empty"
    is_nested = types.is_nested(data_type) or types.is_interval(data_type)
    return "nested" if is_nested else "text"


def stored_as(data_type: pa.DataType) -> str:
    """Return the `stored` field of a `schema.Column` whose values have this type."""
    data_type = plain_type(data_type)
    if types.is_integer(data_type):
        return "integer"
    if types.is_float32(data_type):
        return "float32"
    if types.is_date(data_type):
        return "date"
    if types.is_time(data_type):
        return "time"
    return ""


def plain_type(data_type: pa.DataType) -> pa.DataType:
    """Return the type without dictionary coding or an extension's wrapping."""
    if isinstance(data_type, pa.BaseExtensionType):
        return plain_type(data_type.storage_type)
    if types.is_dictionary(data_type):
        return plain_type(data_type.value_type)
    return data_type


def storage_of(array: pa.Array) -> pa.Array:
    """Return the array that an extension array wraps, or any other array as it is."""
    return getattr(array, "storage", array)


def is_list(data_type: pa.DataType) -> bool:
    """Tell whether the type is a plain, large or fixed-size list."""
    return bool(
        types.is_list(data_type)
        or types.is_large_list(data_type)
        or types.is_fixed_size_list(data_type)
    )


def is_text(data_type: pa.DataType) -> bool:
    """Tell whether the type holds strings, in any of Arrow's layouts."""
    data_type = plain_type(data_type)
    return bool(
        types.is_string(data_type)
        or types.is_large_string(data_type)
        or types.is_string_view(data_type)
    )


def has_zone(data_type: pa.DataType) -> bool | None:
    """Tell whether a timestamp type has a time zone. Return None for other types."""
    data_type = plain_type(data_type)
    if not types.is_timestamp(data_type):
        return None
    return data_type.tz is not None


def type_without_views(data_type: pa.DataType) -> pa.DataType:
    """Return the type with ordinary strings and bytes in place of views, at any depth.

    Polars writes text as views, which few of Arrow's functions take.
    """
    if types.is_dictionary(data_type):
        value_type = type_without_views(data_type.value_type)
        return pa.dictionary(data_type.index_type, value_type, data_type.ordered)
    if types.is_struct(data_type):
        return pa.struct([field.with_type(type_without_views(field.type)) for field in data_type])
    if is_list(data_type):
        value_type = type_without_views(data_type.value_type)
        return data_type if value_type == data_type.value_type else pa.large_list(value_type)
    if types.is_string_view(data_type):
        return pa.large_string()
    if types.is_binary_view(data_type):
        return pa.large_binary()
    return data_type


def schema_without_views(schema: pa.Schema) -> pa.Schema:
    """Return the schema with each view type replaced, or the very same object if it has none."""
    replacements = {
        data_type: type_without_views(data_type)
        for data_type in set(schema.types)
        if "_view" in str(data_type)
    }
    if not replacements:
        return schema
    fields = [field.with_type(replacements.get(field.type, field.type)) for field in schema]
    return pa.schema(fields, schema.metadata)


def without_views(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the batch with `type_without_views` types. One that has no views is not copied."""
    schema = batch.schema
    new_schema = schema_without_views(schema)
    return batch if new_schema is schema else batch.cast(new_schema)


def numbers_to_arrow(numbers: Any, column: Column) -> pa.Array:
    """Return a model's numbers, in which times are seconds, as values of that column's kind."""
    if column.kind not in ("timestamp", "duration"):
        return pa.array(numbers)
    time_type = pa.timestamp("us") if column.kind == "timestamp" else pa.duration("us")
    if column.is_time_of_day:
        time_type = pa.time64("us")
        numbers = numbers % SECONDS_IN_A_DAY
    microseconds = (numbers * _MICROSECONDS_IN_A_SECOND).astype("int64")
    return pa.array(microseconds, time_type)
