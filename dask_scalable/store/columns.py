"""A column as the manifests of models, checkpoints and cubes have it."""

from dask_scalable.schema import CATEGORY_KINDS, NUMERIC_KINDS, Column
from dask_scalable.store.archive import CorruptFile, Entry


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
