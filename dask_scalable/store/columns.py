"""A column as the manifests of models, checkpoints and cubes have it."""

from dataclasses import asdict

from dask_scalable.schema import CATEGORY_KINDS, NUMERIC_KINDS, RULER_AXES, Column, Ruler
from dask_scalable.store.archive import CorruptFile, Entry

# These are seldom true, and left out otherwise, since a cube counts its bytes.
_OPTIONAL_FLAGS = ("has_namesake", "is_made_text")
_MIN_PERIOD = 1e-50
_MAX_PERIOD = 1e50


def write_column(column: Column) -> Entry:
    """Return a column's entry in a manifest."""
    fields = asdict(column)
    left_out = [key for key in _OPTIONAL_FLAGS if not fields[key]]
    if column.ruler is None:
        left_out += ["ruler", "axis"]
    else:
        fields["ruler"]["columns"] = [write_column(own) for own in column.ruler.columns]
    return {key: value for key, value in fields.items() if key not in left_out}


def read_column(entry: Entry) -> Column:
    """Read a column from its entry in a manifest, and refuse one of an unknown kind."""
    if "ruler" in entry:
        return _read_ruler(entry["ruler"]).stand_ins[entry["axis"]]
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


def _read_ruler(entry: Entry) -> Ruler:
    """Read a stand-in's ruler, and refuse one that does not suit its columns."""
    ruler = Ruler(
        kind=entry["kind"],
        columns=tuple(map(read_column, entry["columns"])),
        period=float(entry["period"]),
        levels=tuple(map(str, entry["levels"])),
        is_declared=bool(entry["is_declared"]),
    )
    n_columns = len({position for _, position in RULER_AXES[ruler.kind]})
    if ruler.kind == "order":
        kinds = CATEGORY_KINDS
        has_extent = len(ruler.levels) > 1
    else:
        kinds = NUMERIC_KINDS
        has_extent = _MIN_PERIOD < ruler.period < _MAX_PERIOD
    suits_columns = all(own.kind in kinds and own.ruler is None for own in ruler.columns)
    if len(ruler.columns) != n_columns or not suits_columns or not has_extent:
        raise CorruptFile("a column's ruler is impossible")
    for level in ruler.levels:
        # This raises for a code that is no number.
        ruler.columns[0].to_json_value(level)
    return ruler
