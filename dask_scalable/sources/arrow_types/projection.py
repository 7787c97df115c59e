"""Finding a lake table's columns in one of its files, which may have other names or lack them."""

import json
from collections.abc import Callable, Iterable, Mapping

import pyarrow as pa
from pyarrow import types

from dask_scalable.sources.arrow_types.kinds import is_list

# Keys in a field's metadata.
FIELD_ID = b"PARQUET:field_id"  # its number
STORED_NAMES = b"stored names"  # as JSON, the names that it has in files without numbers
_DEFAULT = b"default"  # as a batch of one value, what it holds in files that lack it


def with_identity(field: pa.Field, number: int | None, names: Iterable[str]) -> pa.Field:
    """Return the field with the number and the names by which `match_fields` finds it."""
    metadata = {STORED_NAMES: json.dumps(list(names))}
    if number is not None:
        metadata[FIELD_ID] = str(number)
    return field.with_metadata(metadata)


def identity_of(field: pa.Field) -> bytes:
    """Return what tells a field of `with_identity` from its siblings, even once it is renamed."""
    return bytes(field.metadata.get(FIELD_ID) or field.metadata[STORED_NAMES])


def with_default(field: pa.Field, value: object) -> pa.Field:
    """Return the field with the value that it has in files that lack it."""
    batch = pa.record_batch([pa.array([value], field.type)], names=["default"])
    return field.with_metadata({**field.metadata, _DEFAULT: batch.serialize().to_pybytes()})


def default_of(field: pa.Field) -> pa.Scalar | None:
    """Return the value that `with_default` gave the field, if any."""
    content = (field.metadata or {}).get(_DEFAULT)
    if content is None:
        return None
    batch = pa.ipc.read_record_batch(content, pa.schema([("default", field.type)]))
    return batch["default"][0]


def match_fields(wanted: Iterable[pa.Field], stored: Iterable[pa.Field]) -> dict[str, str]:
    """Map the name of each wanted field to its name among the stored fields, if it is there.

    Fields are matched by number if both sides have numbers, and otherwise by name.
    """
    stored = list(stored)
    by_number = {
        field.metadata[FIELD_ID]: field.name
        for field in stored
        if FIELD_ID in (field.metadata or {})
    }
    by_name = {field.name.lower(): field.name for field in stored}
    by_name.update({field.name: field.name for field in stored})

    stored_names = {}
    for field in wanted:
        metadata = field.metadata or {}
        if by_number and FIELD_ID in metadata:
            stored_name = by_number.get(metadata[FIELD_ID])
        else:
            stored_name = _match_by_name(field, by_name)
        if stored_name is not None:
            stored_names[field.name] = stored_name
    return stored_names


def _match_by_name(field: pa.Field, by_name: Mapping[str, str]) -> str | None:
    """Return the stored name for the first of the field's names that `by_name` has, in any case."""
    metadata = field.metadata or {}
    names = json.loads(metadata[STORED_NAMES]) if STORED_NAMES in metadata else [field.name]
    for name in names:
        stored_name = by_name.get(name) or by_name.get(name.lower())
        if stored_name:
            return stored_name
    return None


def projected(array: pa.Array, wanted: pa.DataType) -> pa.Array:
    """Return the array with the fields of its structs, at any depth, as `wanted` has them."""
    if not _has_struct(wanted) or not types.is_nested(array.type):
        return array
    if types.is_struct(wanted):
        return _projected_structs(array, wanted)
    offsets = _offsets_with_nulls(array)
    if types.is_map(wanted):
        keys = projected(array.keys, wanted.key_type)
        items = projected(array.items, wanted.item_type)
        return pa.MapArray.from_arrays(offsets, keys, items)
    return type(array).from_arrays(offsets, projected(array.values, wanted.value_type))


def _projected_structs(structs: pa.StructArray, wanted: pa.StructType) -> pa.StructArray:
    """Return structs with the wanted fields. One that is not stored has its default, or null."""
    stored_names = match_fields(wanted, structs.type)
    stored_children = dict(zip(structs.type.names, structs.flatten(), strict=True))
    children = []
    for field in wanted:
        if field.name in stored_names:
            children.append(projected(stored_children[stored_names[field.name]], field.type))
        elif (default := default_of(field)) is not None:
            children.append(pa.repeat(default, len(structs)))
        else:
            children.append(pa.nulls(len(structs), field.type))
    is_null = structs.is_null() if structs.null_count else None
    return pa.StructArray.from_arrays(children, wanted.names, mask=is_null)


def _offsets_with_nulls(lists: pa.Array) -> pa.Array:
    """Return the offsets of lists or maps, (len(lists) + 1,), with null for a null list.

    That is the one form that every kind of list can be built from, sliced or not.
    """
    is_null = pa.concat_arrays([lists.is_null(), pa.array([False])])
    return pa.array(lists.offsets.to_numpy(), mask=is_null.to_numpy(zero_copy_only=False))


def _has_struct(data_type: pa.DataType) -> bool:
    """Tell whether the type is a struct, or holds one at any depth."""
    if types.is_map(data_type):
        return _has_struct(data_type.key_type) or _has_struct(data_type.item_type)
    if is_list(data_type):
        return _has_struct(data_type.value_type)
    return bool(types.is_struct(data_type))


def with_children(field: pa.Field, change: Callable[[pa.Field], pa.Field]) -> pa.Field:
    """Return the field with `change` applied to the fields of its struct, map or list."""
    data_type = field.type
    if types.is_struct(data_type):
        return field.with_type(pa.struct(map(change, data_type)))
    if types.is_map(data_type):
        return field.with_type(pa.map_(change(data_type.key_field), change(data_type.item_field)))
    if is_list(data_type):
        return field.with_type(pa.list_(change(data_type.value_field)))
    return field


def without_identity(field: pa.Field) -> pa.Field:
    """Return the field without numbers and stored names, which mean nothing outside the table."""
    data_type = field.type
    if types.is_struct(data_type):
        data_type = pa.struct(map(without_identity, data_type))
    elif types.is_map(data_type):
        key_type = without_identity(data_type.key_field).type
        item_type = without_identity(data_type.item_field).type
        data_type = pa.map_(key_type, item_type)
    elif is_list(data_type):
        data_type = pa.list_(without_identity(data_type.value_field).type)
    return pa.field(field.name, data_type)
