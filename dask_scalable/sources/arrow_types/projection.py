"""A lake table's columns in one of its files, which may know them by other names, or lack them."""

import json
from collections.abc import Callable, Iterable

import pyarrow as pa
from pyarrow import types

from dask_scalable.sources.arrow_types.kinds import is_list

# Keys in a field's metadata: its number, and as JSON the names that it has in files without numbers.
FIELD_ID, STORED_NAMES = b"PARQUET:field_id", b"stored names"


def identified(field: pa.Field, number: int | None, names: Iterable[str]) -> pa.Field:
    known = {STORED_NAMES: json.dumps(list(names))} | (
        {} if number is None else {FIELD_ID: str(number)}
    )
    return field.with_metadata(known)


def counterparts(wanted: Iterable[pa.Field], stored: Iterable[pa.Field]) -> dict[str, str]:
    """The stored name of each wanted field that is there."""
    stored = list(stored)
    by_number = {
        own.metadata[FIELD_ID]: own.name for own in stored if FIELD_ID in (own.metadata or {})
    }
    by_name = {own.name.lower(): own.name for own in stored} | {
        own.name: own.name for own in stored
    }
    found = {}
    for field in wanted:
        known = field.metadata or {}
        if by_number and FIELD_ID in known:
            found[field.name] = by_number.get(known[FIELD_ID])
        else:
            names = json.loads(known[STORED_NAMES]) if STORED_NAMES in known else [field.name]
            found[field.name] = next(
                filter(None, (by_name.get(n) or by_name.get(n.lower()) for n in names)), None
            )
    return {name: own for name, own in found.items() if own is not None}


def projected(array: pa.Array, wanted: pa.DataType) -> pa.Array:
    """With the fields of its structs, at any depth, as `wanted` has them."""
    if not _has_struct(wanted) or not types.is_nested(array.type):
        return array
    nulls = array.is_null() if array.null_count else None
    if types.is_struct(wanted):
        names, parts = (
            counterparts(wanted, array.type),
            dict(zip(array.type.names, array.flatten(), strict=True)),
        )
        children = [
            projected(parts[names[own.name]], own.type)
            if own.name in names
            else pa.nulls(len(array), own.type)
            for own in wanted
        ]
        return pa.StructArray.from_arrays(children, wanted.names, mask=nulls)
    # Offsets with nulls in them are the one form that every kind of list takes, sliced or not.
    offsets = pa.array(
        array.offsets.to_numpy(),
        mask=pa.concat_arrays([array.is_null(), pa.array([False])]).to_numpy(False),
    )
    if types.is_map(wanted):
        keys, items = (
            projected(array.keys, wanted.key_type),
            projected(array.items, wanted.item_type),
        )
        return pa.MapArray.from_arrays(offsets, keys, items)
    return type(array).from_arrays(offsets, projected(array.values, wanted.value_type))


def _has_struct(found: pa.DataType) -> bool:
    if types.is_map(found):
        return _has_struct(found.key_type) or _has_struct(found.item_type)
    return _has_struct(found.value_type) if is_list(found) else bool(types.is_struct(found))


def with_children(field: pa.Field, change: Callable[[pa.Field], pa.Field]) -> pa.Field:
    """With the fields of its struct, map or list changed."""
    found = field.type
    if types.is_struct(found):
        return field.with_type(pa.struct(map(change, found)))
    if types.is_map(found):
        return field.with_type(pa.map_(change(found.key_field), change(found.item_field)))
    return field.with_type(pa.list_(change(found.value_field))) if is_list(found) else field


def plain_field(field: pa.Field) -> pa.Field:
    """Without the numbers and stored names, which mean nothing outside the table."""
    found = field.type
    if types.is_struct(found):
        found = pa.struct(map(plain_field, found))
    elif types.is_map(found):
        found = pa.map_(plain_field(found.key_field).type, plain_field(found.item_field).type)
    elif is_list(found):
        found = pa.list_(plain_field(found.value_field).type)
    return pa.field(field.name, found)
