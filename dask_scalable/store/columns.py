"""A column as the manifests of models, checkpoints and cubes have it."""

from dataclasses import asdict

from dask_scalable.schema import CATEGORY_KINDS, NUMERIC_KINDS, Column
from dask_scalable.store.archive import CorruptFile, Entry

# These are seldom true, and left out otherwise, since a cube counts its bytes.
_OPTIONAL_FLAGS = ("has_namesake", "is_made_text")


def write_column(column: Column) -> Entry:
    """Return a column's entry in a manifest."""
    fields = asdict(column)
    return {key: value for key, value in fields.items() if value or key not in _OPTIONAL_FLAGS}


def read_column(entry: Entry) -> Column:
    """Read a column from its entry in a manifest, and refuse one of an unknown kind."""
    column = Column(
        path=tuple(entry["path"]),
        kind=entry["kind"],
        stored=str(entry["stored"]),
        unit=str(entry.get("unit", "")),
        has_namesake=bool(entry.get("has_namesake", False)),
        is_made_text=bool(entry.get("is_made_text", False)),
    )
    if not column.path or column.kind not in NUMERIC_KINDS + CATEGORY_KINDS:
        raise CorruptFile("a column is of no known kind")
    return column
