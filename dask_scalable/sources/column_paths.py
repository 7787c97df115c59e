"""The column, struct field or list position that a name in SQL means, and its values in a batch."""

from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types
from sqlglot import exp

from dask_scalable.errors import InputError, did_you_mean
from dask_scalable.queries.parsing.syntax import Node, unsupported, without_parentheses
from dask_scalable.schema import ColumnPath, path_name
from dask_scalable.sources.arrow_types.kinds import is_list, plain_type, storage_of

# The kinds of node that name a column, or a part of one.
REFERENCES = (exp.Column, exp.Dot, exp.Bracket)
_USUAL_TABLE_NAME = "t"  # as in queries


class TypedPath(NamedTuple):
    """A path as the table spells it, and the type of the values at its end."""

    path: ColumnPath
    data_type: pa.DataType


def resolve_path(node: Node, schema: pa.Schema) -> TypedPath:
    """Return what a name such as `x`, `address.city` or `scores[1]` means, or refuse it."""
    node = without_parentheses(node)
    if type(node) is exp.Column:
        return _resolve_dotted_name([part.name for part in node.parts], schema)
    if type(node) is exp.Dot and type(node.expression) is exp.Identifier:
        return _field_of(resolve_path(node.this, schema), node.name)
    if type(node) is exp.Bracket:
        return _element_of(resolve_path(node.this, schema), node)
    raise unsupported(node, "Name a column, a struct's field or a list's position.")


def _resolve_dotted_name(names: list[str], schema: pa.Schema) -> TypedPath:
    """Resolve a column and its fields, a column with dots in its name, or `table.column`."""
    first_name, *field_names = names
    if field_names and _spelling_among(first_name, schema.names) is None:
        if _spelling_among(".".join(names), schema.names) is not None:
            return _column_of(schema, ".".join(names))
        # Before the name of some struct's field, it is more likely that struct misspelled.
        is_a_field = _spelling_among(field_names[0], _names_of_struct_fields(schema)) is not None
        if first_name == _USUAL_TABLE_NAME or not is_a_field:
            return _resolve_dotted_name(field_names, schema)
    resolved = _column_of(schema, first_name)
    for name in field_names:
        resolved = _field_of(resolved, name)
    return resolved


def _names_of_struct_fields(schema: pa.Schema) -> set[str]:
    column_types = map(plain_type, schema.types)
    return {field.name for struct in filter(types.is_struct, column_types) for field in struct}


def _spelling_among(name: str, names: Iterable[str]) -> str | None:
    """Return the name if it is among `names`, or else the only one that differs just in case."""
    matches = [candidate for candidate in names if candidate.lower() == name.lower()]
    if name in matches:
        return name
    return matches[0] if len(matches) == 1 else None


def _column_of(schema: pa.Schema, name: str) -> TypedPath:
    spelling = _spelling_among(name, schema.names)
    if spelling is None:
        raise InputError(
            f"there is no column {name!r}. {did_you_mean(name, schema.names)} "
            "Text goes in single quotes.",
            column=name,
        )
    return TypedPath((spelling,), schema.field(spelling).type)


def _field_of(parent: TypedPath, name: str) -> TypedPath:
    """Return the field of this name in a struct, or refuse it."""
    struct = plain_type(parent.data_type)
    parent_name = path_name(parent.path)
    if not types.is_struct(struct):
        raise InputError(
            f"column {parent_name!r} is {struct}, and has no field {name!r}. "
            "A name with a dot in it goes in double quotes.",
            column=parent_name,
        )
    field_names = [field.name for field in struct]
    spelling = _spelling_among(name, field_names)
    if spelling is None:
        raise InputError(
            f"column {parent_name!r} has no field {name!r}. {did_you_mean(name, field_names)}",
            column=parent_name,
        )
    return TypedPath((*parent.path, spelling), struct.field(spelling).type)


def _element_of(parent: TypedPath, bracket: Node) -> TypedPath:
    list_type = plain_type(parent.data_type)
    positions = bracket.expressions
    is_one_position = len(positions) == 1 and positions[0].sql().isdecimal()
    if not (is_list(list_type) and is_one_position):
        raise unsupported(bracket, "Brackets take one position of a list, counted from 1.")
    # The parser has already counted it from 0.
    position = int(positions[0].sql())
    return TypedPath((*parent.path, position), list_type.value_type)


def values_at(batch: pa.RecordBatch, path: ColumnPath) -> pa.Array:
    """Return each row's value at a path. It is null where the batch or the row has none."""
    if path[0] not in batch.schema.names:
        return pa.nulls(len(batch))
    values = batch[path[0]]
    for step in path[1:]:
        values = storage_of(values)
        if isinstance(step, int):
            values = _elements_at(values, step)
        else:
            values = _field_values(values, step)
    return values


def _elements_at(lists: pa.Array, position: int) -> pa.Array:
    if not is_list(lists.type):
        return pa.nulls(len(lists))
    lengths = pc.list_value_length(lists)
    if position >= (pc.max(lengths).as_py() or 0):
        return pa.nulls(len(lists))
    long_enough = pc.if_else(pc.greater(lengths, position), lists, None)
    return pc.list_element(long_enough, position)


def _field_values(structs: pa.Array, name: str) -> pa.Array:
    if not types.is_struct(structs.type) or structs.type.get_field_index(name) < 0:
        return pa.nulls(len(structs))
    return pc.struct_field(structs, [structs.type.get_field_index(name)])
