"""Know a lake table's columns again in another version, where they may have other names."""

from collections.abc import Iterable
from dataclasses import replace

import pyarrow as pa
from pyarrow import types

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.kinds import is_list
from dask_scalable.sources.arrow_types.projection import default_of, identity_of
from dask_scalable.sources.lakes.log import LiveFile, Snapshot
from dask_scalable.sources.table import ValueRange

# A table's column, and then any struct fields or list positions inside it.
ColumnPath = tuple[str | int, ...]


def as_part_of(current: Snapshot, earlier: Snapshot, live: LiveFile) -> LiveFile:
    """Return a file of an earlier version, with the columns called as they are now."""
    name_by_identity = {identity_of(field): field.name for field in earlier.schema}
    earlier_names = {
        field.name: name_by_identity[identity_of(field)]
        for field in current.schema
        if identity_of(field) in name_by_identity
    }
    # A column that was added since has its default in this file.
    earlier_constants = dict(live.file.constants)
    constants = []
    for field in current.schema:
        value = earlier_constants.get(earlier_names.get(field.name, ""), default_of(field))
        if value is not None:
            constants.append((field.name, value))
    assert live.file.lake_entry is not None
    entry = live.file.lake_entry._replace(version=current.version, schema=current.schema)

    def range_of(column: str) -> ValueRange | None:
        if column not in earlier_names:
            return None
        return live.range_of(earlier_names[column])

    file = replace(live.file, constants=tuple(constants), lake_entry=entry)
    return live._replace(file=file, range_of=range_of)


def refuse_renamed_columns(
    earlier: Snapshot, current: Snapshot, used_columns: Iterable[ColumnPath]
) -> None:
    """Refuse a table in which a name that the model read now means another column, or none."""
    if earlier.schema.equals(current.schema, check_metadata=True):
        return
    for path in used_columns:
        identities = _identities_along(path, earlier.schema)
        if identities is None or identities == _identities_along(path, current.schema):
            continue
        column = ".".join(step for step in path if isinstance(step, str))
        raise InputError(
            f"Column {column!r} of {current.version.location} was renamed or dropped after the "
            "model read it. Fit anew.",
            column=column,
        )


def _identities_along(path: ColumnPath, schema: pa.Schema) -> list[bytes] | None:
    """Return the identity of each named field on the path, or None if the schema lacks one."""
    identities = []
    data_type = pa.struct(schema)
    for step in path:
        if isinstance(step, int):
            if is_list(data_type):
                data_type = data_type.value_type
            continue
        if not types.is_struct(data_type) or step not in data_type.names:
            return None
        field = data_type.field(step)
        identities.append(identity_of(field))
        data_type = field.type
    return identities
