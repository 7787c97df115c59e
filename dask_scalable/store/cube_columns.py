"""A column in a cube's file: its entry in the manifest, and the arrays of its marginal."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.fields import Field
from dask_scalable.store.archive import CorruptFile
from dask_scalable.store.columns import read_column, write_column
from dask_scalable.store.packed_arrays import Unpacker

# Where the mean of the rows between two knots lies is stored in hundredths of the way.
_MIDDLE_STEPS = 100


class CubeColumn(NamedTuple):
    """A column as it is read from a cube's file."""

    field: Field
    marginal: Marginal


def column_entry(field: Field, marginal: Marginal) -> dict[str, Any]:
    """Return a column's entry in the manifest."""
    entry = write_column(field.column)
    # Bytes are scarce, and only the unit of a text column decides how its values are read.
    if field.column.kind != "text" or not field.column.unit:
        del entry["unit"]
    entry["nulls"] = field.has_nulls
    if field.is_category:
        entry["texts"] = field.texts
        entry["folded"] = field.is_folded
    else:
        entry["step"] = field.step
        entry["ends"] = [field.low, field.high] if field.low <= field.high else []
        entry["between"] = None if marginal.is_exact else _offset_between_knots(marginal)
    return entry


def marginal_arrays(field: Field, marginal: Marginal) -> list[Floats]:
    """Return the arrays that hold a column's marginal."""
    if field.is_category:
        return [marginal.rows_at_knots]
    inner_knots = marginal.knots[1:-1]
    if marginal.is_exact:
        return [marginal.rows_at_knots, inner_knots]
    middles = np.minimum(np.floor(marginal.middle * _MIDDLE_STEPS), _MIDDLE_STEPS - 1)
    return [marginal.rows_at_knots, inner_knots, marginal.rows_between, middles]


def read_cube_column(entry: dict[str, Any], arrays: Unpacker) -> CubeColumn:
    """Read and check the column that has this entry, and whose arrays come next."""
    column = read_column(entry)
    has_nulls = bool(entry["nulls"])
    rows_at_knots = arrays.read()
    has_categories = "texts" in entry
    if has_categories:
        texts = [str(text) for text in entry["texts"]]
        is_folded = bool(entry["folded"])
        field = Field.from_categories(column, texts, is_folded, has_nulls)
        marginal = Marginal.from_counts(field.category_numbers, rows_at_knots)
    else:
        low, high = map(float, entry["ends"] or (math.inf, -math.inf))
        field = Field(column, low, high, has_nulls=has_nulls, step=float(entry["step"]))
        marginal = _read_numeric_marginal(field, rows_at_knots, entry["between"], arrays)

    knots = marginal.knots
    has_valid_step = 0 <= field.step < math.inf
    if (
        field.is_category != has_categories
        or len(knots) != len(marginal.rows_at_knots)
        or not has_valid_step
    ):
        raise CorruptFile(f"column {field.name!r} is not as its kind demands")
    counts = np.append(marginal.rows_at_knots, marginal.rows_between)
    if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all() and (counts >= 0).all()):
        raise CorruptFile(f"the distribution of {field.name!r} is out of order")
    return CubeColumn(field, marginal)


def _read_numeric_marginal(
    field: Field, rows_at_knots: Floats, true_offset: float | None, arrays: Unpacker
) -> Marginal:
    """Read the rest of a numeric column's marginal. It is exact if `true_offset` is None."""
    n_knots = len(rows_at_knots)
    # A constant column has one knot, and a column of nulls has none.
    knots = np.array([field.low, *arrays.read(), field.high][:n_knots])
    if true_offset is None:
        return Marginal.from_counts(knots, rows_at_knots)
    rows_between = arrays.read(n_knots - 1)
    middles = (arrays.read(n_knots - 1) + 0.5) / _MIDDLE_STEPS
    marginal = Marginal(knots, rows_at_knots, rows_between, middles, field.step)

    # The middles were rounded. Moving all alike, by less than half a step, gives the column its
    # exact sum again.
    start, end = marginal.stretches
    shift = (true_offset - _offset_between_knots(marginal)) / (rows_between @ (end - start))
    return replace(marginal, middle=np.clip(middles + shift, 0, 1))


def _offset_between_knots(marginal: Marginal) -> float:
    """Return the sum, over the rows between knots, of their distance from their stretch's start."""
    start, end = marginal.stretches
    return float((marginal.rows_between * marginal.middle * (end - start)).sum())
