"""What each Arrow type is to a model."""

from typing import Any

import pyarrow as pa
from pyarrow import types

CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


def plain_type(found: pa.DataType) -> pa.DataType:
    """Without dictionary coding or an extension's wrapping."""
    if isinstance(found, pa.BaseExtensionType):
        return plain_type(found.storage_type)
    return plain_type(found.value_type) if types.is_dictionary(found) else found


def viewless(found: pa.DataType) -> pa.DataType:
    """Polars writes text as views, which few of Arrow's functions take."""
    if types.is_dictionary(found):
        return pa.dictionary(found.index_type, viewless(found.value_type), found.ordered)
    if types.is_struct(found):
        return pa.struct([part.with_type(viewless(part.type)) for part in found])
    if is_list(found) and (inner := viewless(found.value_type)) != found.value_type:
        return pa.large_list(inner)
    return {pa.string_view().id: pa.large_string(), pa.binary_view().id: pa.large_binary()}.get(
        found.id, found
    )


def viewless_schema(schema: pa.Schema) -> pa.Schema:
    changed = {found: viewless(found) for found in set(schema.types) if "_view" in str(found)}
    return (
        pa.schema(
            [own.with_type(changed.get(own.type, own.type)) for own in schema], schema.metadata
        )
        if changed
        else schema
    )


def without_views(batch: pa.RecordBatch) -> pa.RecordBatch:
    schema = batch.schema
    return batch if (wanted := viewless_schema(schema)) is schema else batch.cast(wanted)


def is_list(found: pa.DataType) -> bool:
    return bool(
        types.is_list(found) or types.is_large_list(found) or types.is_fixed_size_list(found)
    )


def is_text(found: pa.DataType) -> bool:
    found = plain_type(found)
    return bool(
        types.is_string(found) or types.is_large_string(found) or types.is_string_view(found)
    )


def has_zone(found: pa.DataType) -> bool | None:
    """None for all but timestamps."""
    return plain_type(found).tz is not None if types.is_timestamp(plain_type(found)) else None


def stored_as(found: pa.DataType) -> str:
    """For `schema.Column`."""
    tests = {"integer": types.is_integer, "float32": types.is_float32, "date": types.is_date}
    return next((name for name, test in tests.items() if test(plain_type(found))), "")


def kind_of(found: pa.DataType) -> str:
    """A kind of `schema.Column`, or "nested", or "empty" for the null type."""
    found = plain_type(found)
    if types.is_integer(found) or types.is_floating(found) or types.is_decimal(found):
        return "number"
    if types.is_timestamp(found) or types.is_date(found):
        return "timestamp"
    if types.is_duration(found) or types.is_time(found):
        return "duration"
    if types.is_boolean(found):
        return "boolean"
    if types.is_null(found):
        return "empty"
    return "nested" if types.is_nested(found) or types.is_interval(found) else "text"


def as_arrow(numbers: Any, kind: str) -> pa.Array:
    """A model's numbers, in which times are seconds, as a column of that kind."""
    time = {"timestamp": pa.timestamp("us"), "duration": pa.duration("us")}.get(kind)
    return pa.array(numbers) if time is None else pa.array((numbers * 1e6).astype("int64"), time)
