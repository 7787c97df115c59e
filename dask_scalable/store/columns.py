"""A column as stored files have it."""

from typing import Any

from dask_scalable.schema import CATEGORY_KINDS, NUMERIC_KINDS, Column
from dask_scalable.store.archive import CorruptFile


def column_of(entry: dict[str, Any]) -> Column:
    column = Column(
        tuple(entry["path"]), entry["kind"], str(entry["stored"]), str(entry.get("unit", ""))
    )
    if not column.path or column.kind not in NUMERIC_KINDS + CATEGORY_KINDS:
        raise CorruptFile("a column is of no known kind")
    return column
