"""From a batch's numeric columns to one row-major matrix of float64."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.arrays import Floats, Ints, Mask, aligned_array
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.kernels.columns import Interleaved, interleave
from dask_scalable.kernels.products import squared_lengths
from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.kinds import is_list, plain_type, storage_of
from dask_scalable.sources.arrow_types.vectors import as_lists
from dask_scalable.sources.decoding.arrow_numbers import (
    array_of_column,
    uncopied_numbers,
    vectors_of,
)
from dask_scalable.sources.decoding.screening import (
    column_maxima,
    column_minima,
    count_missing,
    is_clustered,
)
from dask_scalable.sources.decoding.stand_ins import stand_in_values


class DecodedNumbers(NamedTuple):
    """A batch's numbers, and what was measured while they were copied."""

    values: Floats  # (n_rows, n_numeric), NaN where missing
    low: Floats  # (n_numeric,)
    high: Floats  # (n_numeric,)
    n_missing: Ints  # (n_numeric,)
    n_zero_vectors: int = 0  # rows without a direction, under the cosine metric


class _ListColumn(NamedTuple):
    """A column of the table whose lists fill neighbouring columns of the matrix."""

    name: str
    start: int  # the matrix column of its first element
    length: int


class NumberDecoder:
    """Copies the numeric columns of batch after batch into rows."""

    def __init__(self, features: Features) -> None:
        columns = features.schema.numeric
        self._n_columns = len(columns)
        self._list_columns = _list_columns_among(columns)
        self._scalar_positions = [j for j, column in enumerate(columns) if not _is_in_list(column)]
        self._scalar_columns = [columns[j] for j in self._scalar_positions]
        self._cosine_columns = is_clustered(columns, features) if features.is_cosine else None

    def decode(self, arrays: Mapping[str, pa.Array], n_rows: int, file: str) -> DecodedNumbers:
        """Return the numbers of a batch, whose columns are in `arrays` by name."""
        lists = self._checked_lists(arrays, file)
        if self._list_columns:
            numbers = self._copy_scalars_and_lists(arrays, lists, n_rows, file)
        else:
            numbers = DecodedNumbers(*self._copy_scalars(arrays, n_rows, file))
        if self._cosine_columns is None:
            return numbers
        return _scale_to_unit_length(numbers, self._cosine_columns)

    def _checked_lists(self, arrays: Mapping[str, pa.Array], file: str) -> dict[str, pa.Array]:
        """Return the batch's vector columns as Arrow lists. Refuse lists of another length."""
        present = [column for column in self._list_columns if column.name in arrays]
        lists = {name: as_lists(arrays[name], name, file) for name, _, _ in present}
        for column in present:
            if _has_other_length(lists[column.name], column.length):
                raise InputError(
                    f"The lists in column {column.name!r} of {file} differ in length. "
                    "Pad them, or leave it out.",
                    column=column.name,
                    file=file,
                )
        return lists

    def _copy_scalars(self, arrays: Mapping[str, pa.Array], n_rows: int, file: str) -> Interleaved:
        """Copy the columns that have one number a row into a matrix of their own."""
        buffers = []
        for column in self._scalar_columns:
            if column.ruler is None:
                buffers.append(uncopied_numbers(array_of_column(arrays, column, n_rows)))
            else:
                buffers.append(stand_in_values(arrays, column.ruler, column.axis, n_rows, file))
        return interleave(buffers, n_rows)

    def _copy_scalars_and_lists(
        self, arrays: Mapping[str, pa.Array], lists: Mapping[str, pa.Array], n_rows: int, file: str
    ) -> DecodedNumbers:
        """Copy all columns. A list column's rows already lie together in its buffer."""
        values = aligned_array((n_rows, self._n_columns))
        low = np.empty(self._n_columns)
        high = np.empty(self._n_columns)
        n_missing = np.zeros(self._n_columns, np.int64)
        numbers = DecodedNumbers(values, low, high, n_missing)

        _fill_scalars(numbers, self._scalar_positions, self._copy_scalars(arrays, n_rows, file))
        for column in self._list_columns:
            vectors = vectors_of(lists.get(column.name), n_rows, column.length)
            _fill_vectors(numbers, slice(column.start, column.start + column.length), vectors)
        return numbers


def _is_in_list(column: Column) -> bool:
    """Tell whether the column is one position of a list column of the table."""
    return len(column.path) == 2 and isinstance(column.path[1], int)


def _list_columns_among(columns: Sequence[Column]) -> list[_ListColumn]:
    """Return the table's list columns whose positions are among these numeric columns."""
    starts: dict[str, int] = {}
    lengths: dict[str, int] = {}
    for j, column in enumerate(columns):
        if _is_in_list(column):
            starts.setdefault(column.source, j)
            lengths[column.source] = int(column.path[1]) + 1
    return [_ListColumn(name, start, lengths[name]) for name, start in starts.items()]


def _has_other_length(lists: pa.Array, length: int) -> bool:
    """Tell whether the array holds a list that does not have this length."""
    if not is_list(plain_type(lists.type)):
        return False
    bounds = pc.min_max(pc.list_value_length(storage_of(lists))).as_py()
    if bounds["min"] is None:
        return False
    return bool(bounds["min"] != length or bounds["max"] != length)


def _fill_scalars(numbers: DecodedNumbers, positions: list[int], scalars: Interleaved) -> None:
    """Copy `scalars` into these columns of `numbers`."""
    numbers.values[:, positions] = scalars.values
    numbers.low[positions] = scalars.low
    numbers.high[positions] = scalars.high
    numbers.n_missing[positions] = scalars.missing


def _fill_vectors(numbers: DecodedNumbers, positions: slice, vectors: Floats) -> None:
    """Copy `vectors`, (n_rows, length), into these columns of `numbers`, and measure them."""
    with np.errstate(invalid="ignore"):
        numbers.values[:, positions] = vectors
        numbers.low[positions] = vectors.min(axis=0, initial=np.inf)
        numbers.high[positions] = vectors.max(axis=0, initial=-np.inf)
    if np.isfinite(numbers.low[positions]).all() and np.isfinite(numbers.high[positions]).all():
        return
    # A NaN has spread to the ranges, or may have, so they are measured again without it.
    copied = numbers.values[:, positions]
    copied[np.isnan(vectors)] = np.nan  # replaces signalling NaNs
    numbers.low[positions] = column_minima(copied)
    numbers.high[positions] = column_maxima(copied)
    numbers.n_missing[positions] = count_missing(copied)


def _scale_to_unit_length(numbers: DecodedNumbers, in_vector: Mask) -> DecodedNumbers:
    """Scale each row to length 1 in place, and measure the columns again.

    `in_vector`, (n_numeric,), marks the columns that are scaled. Zero vectors become missing.
    """
    values = numbers.values
    n_zero_vectors = _divide_by_lengths(values, in_vector)
    n_missing = numbers.n_missing
    if n_zero_vectors or n_missing.any():
        n_missing = count_missing(values)
    low = column_minima(values)
    high = column_maxima(values)
    return DecodedNumbers(values, low, high, n_missing, n_zero_vectors)


def _divide_by_lengths(values: Floats, in_vector: Mask) -> int:
    """Divide the marked columns of each row by their length, and count the zero vectors."""
    # A slice gives a view, where a mask would copy.
    columns = slice(None) if in_vector.all() else in_vector
    vectors = values[:, columns]
    squares = squared_lengths(vectors)
    if not np.isfinite(squares).all():
        squares = squared_lengths(np.where(np.isfinite(vectors), vectors, 0.0))
    # A row of nothing but missing values has no length either, but is not a zero vector.
    without_length = vectors[np.flatnonzero(squares == 0)]
    n_zero_vectors = int((without_length == 0).any(axis=1).sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        values[:, columns] = vectors / np.sqrt(squares)[:, None]
    return n_zero_vectors
