"""Computing a batch's stand-ins from the columns that their rulers measure."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.features.rulers import axis_values
from dask_scalable.schema import Column, Ruler
from dask_scalable.sources.decoding.arrow_numbers import array_of_column, numbers_of, to_numpy
from dask_scalable.sources.decoding.categorical_columns import dictionary_encoded, texts_of

_DEGREE_LIMITS = (("latitude", 90), ("longitude", 360))


def stand_in_values(
    arrays: Mapping[str, pa.Array], ruler: Ruler, axis: int, n_rows: int, file: str
) -> Floats:
    """Return one axis of a ruler, (n_rows,), for a batch whose columns are in `arrays` by name."""
    measured = [array_of_column(arrays, column, n_rows) for column in ruler.columns]
    if ruler.kind == "order":
        return _ranks(measured[0], ruler)
    values = [numbers_of(array) for array in measured]
    if ruler.kind == "globe" and axis == 0:
        _check_degrees(ruler.columns, values, file)
    return axis_values(ruler, axis, values)


def _ranks(array: pa.Array, ruler: Ruler) -> Floats:
    """Return each value's place among the levels, or NaN if it is null or not among them."""
    if array.null_count == len(array):
        return np.full(len(array), np.nan)
    (column,) = ruler.columns
    array = dictionary_encoded(array)
    rank_of = {level: rank for rank, level in enumerate(ruler.levels)}
    # The last entry is for nulls.
    ranks = np.full(len(array.dictionary) + 1, np.nan)
    for entry, text in enumerate(texts_of(array.dictionary)):
        if text is not None:
            ranks[entry] = rank_of.get(column.category_of(text), np.nan)
    entries = to_numpy(array.indices, np.int64, null_value=len(array.dictionary))
    # A damaged index is refused where the categories themselves are decoded.
    return ranks.take(entries, mode="clip")


def _check_degrees(columns: tuple[Column, ...], values: list[Floats], file: str) -> None:
    """Refuse a latitude or a longitude that is on no globe."""
    for column, degrees, (meaning, limit) in zip(columns, values, _DEGREE_LIMITS, strict=True):
        beyond = degrees[np.isfinite(degrees) & (np.abs(degrees) > limit)]
        if len(beyond):
            raise InputError(
                f"<<coordinates>>: column {column.name!r} of {file} has {beyond[0]:g}, which is no "
                f"{meaning}. Name the latitude first, in degrees. If the value means missing, add "
                "it to <<missing_values>>.",
                column=column.name,
                file=file,
            )
