"""Which of a summary's columns count in distances, how much, and on which scale.

A summary always holds the table's columns as they are, so that centres, profiles and queries are in
the table's units. A skewed column gets a second, transformed *copy* after those, which stands in
for it in distances. The columns that count in distances are the *features*. Here a ruler's
stand-ins are columns like any other, but that they share one unit and get no copies.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.asinh import put_asinh
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample

# Where a cell's standard deviation is below this share of its distance from zero, the transform is
# all but straight.
_NARROW_SHARE = 0.3


class TableColumnWeights(NamedTuple):
    """How much each of the table's columns counts in distances. Copies are not listed."""

    numeric: Floats
    categorical: Floats


class _CopyMoments(NamedTuple):
    """The estimated moments of the transformed copies in each cell."""

    mean: Floats  # (n_cells, n_copies)
    variance: Floats  # (n_cells, n_copies)


@dataclass(frozen=True)
class Geometry:
    """The weights of a table's columns, and the transforms of its skewed ones."""

    # Each column's weight, or nothing if all are 1. A column of weight 0 is only described.
    numeric: tuple[float, ...] = ()
    categorical: tuple[float, ...] = ()
    # (column, s) for each copy, which holds asinh(x / s).
    log_scales: tuple[tuple[int, float], ...] = ()
    # The numeric columns that are the axes of each ruler.
    axes: tuple[tuple[int, ...], ...] = ()

    @staticmethod
    def from_weights(
        numeric: Iterable[float],
        categorical: Iterable[float],
        log_scales: Iterable[tuple[int, float]] = (),
        axes: Iterable[Iterable[int]] = (),
    ) -> "Geometry":
        """Return a geometry in its normal form, without copies of columns that do not count."""
        numeric_weights = _unless_all_one(numeric)
        ruler_axes = tuple(tuple(map(int, columns)) for columns in axes)
        axis_columns = {column for columns in ruler_axes for column in columns}
        kept_scales = tuple(
            (int(column), float(scale))
            for column, scale in log_scales
            if (not numeric_weights or numeric_weights[column]) and column not in axis_columns
        )
        return Geometry(numeric_weights, _unless_all_one(categorical), kept_scales, ruler_axes)

    def with_weights(self, numeric: Floats, categorical: Floats) -> "Geometry":
        """Return the same copies and axes, with these weights."""
        return Geometry.from_weights(numeric, categorical, self.log_scales, self.axes)

    def with_log_scales(self, log_scales: Iterable[tuple[int, float]]) -> "Geometry":
        """Return the same weights and axes, with these copies."""
        return Geometry.from_weights(self.numeric, self.categorical, log_scales, self.axes)

    def axes_among(self, columns: Ints) -> list[list[int]]:
        """Return the `axes` as positions among these numeric columns, less any that they lack."""
        new_column = {old: new for new, old in enumerate(columns.tolist())}
        kept = [[new_column[old] for old in axes if old in new_column] for axes in self.axes]
        return [axes for axes in kept if axes]

    def unit_variances(self, variance: Floats) -> Floats:
        """Return the variance that each column is standardised by, from its own: (width,).

        A ruler's axes share their sum, so that a circle stays round and weighs as one column.
        """
        shared = variance.copy()
        for axes in map(list, self.axes):
            shared[axes] = variance[axes].sum()
        return shared

    @property
    def uses_all(self) -> bool:
        """Whether the features are just the summary's columns."""
        return not self.log_scales and all(self.numeric) and all(self.categorical)

    def weights(self, width: int, categorical: int) -> TableColumnWeights:
        """Return the weights of the table's columns, also where all are 1.

        The summary has `width` numeric columns, copies included, and `categorical` others.
        """
        n_numeric = width - len(self.log_scales)
        return TableColumnWeights(
            numeric=np.array(self.numeric or [1.0] * n_numeric),
            categorical=np.array(self.categorical or [1.0] * categorical),
        )

    def feature_columns(self, width: int) -> Ints:
        """Return where each numeric feature stands among a summary's `width` numeric columns."""
        first_copy = width - len(self.log_scales)
        stand_in = np.arange(first_copy)
        stand_in[self._copied_columns] = np.arange(first_copy, width)
        weights = self.weights(width, categorical=0).numeric
        return stand_in[np.flatnonzero(weights)]

    def extend_rows(self, rows: Rows) -> Rows:
        """Return rows of the table's columns, with the copies after them."""
        if not self.log_scales:
            return rows
        return replace(rows, values=self.extend_values(rows.values))

    def extend_values(self, values: Floats) -> Floats:
        """Return `values`, (n_rows, n_numeric) or one row (n_numeric,), with the copies added."""
        if not self.log_scales:
            return values
        matrix = np.atleast_2d(values)
        n_rows, n_numeric = matrix.shape
        width = n_numeric + len(self.log_scales)
        extended = np.empty((n_rows, width))
        extended[:, :n_numeric] = matrix
        copy_places = np.arange(n_numeric, width)
        put_asinh(matrix, self._copied_columns, self._scales, extended, copy_places)
        return extended if values.ndim == 2 else extended[0]

    def extend_totals(self, totals: Totals) -> Totals:
        """Return totals of the table's columns, with those of the copies after them."""
        all_categorical = np.arange(len(totals.distinct))
        extended = totals.select_columns(self._source_columns(len(totals.low)), all_categorical)
        low = self.extend_values(totals.low)
        high = self.extend_values(totals.high)
        return replace(extended, low=low, high=high)

    def extend_cells(self, cells: Cells, origin: Floats, sample: Sample) -> Cells:
        """Return cells that were formed without the copies, with estimates of them added.

        The estimates are exact for a cell whose rows are all in `sample`.
        """
        if not self.log_scales:
            return cells
        copies = self._estimate_copies(cells, origin, sample)
        known_weight = cells.known_weight[:, self._copied_columns]
        sources = self._source_columns(len(origin))

        column_weight = cross = None
        if cells.column_weight is not None:
            column_weight = cells.column_weight.take(sources, axis=1)
        if cells.cross is not None:
            # A copy varies with the other columns as its source does, but by its own deviation.
            source_variance = np.maximum(cells.variance[:, self._copied_columns], 1e-300)
            copy_slopes = np.sqrt(copies.variance / source_variance)
            slopes = np.hstack([np.ones(cells.mean.shape), copy_slopes])
            cross = cells.cross[:, sources][:, :, sources] * slopes[:, :, None] * slopes[:, None, :]
            cross = np.ascontiguousarray(cross)
        return replace(
            cells,
            mean=np.hstack([cells.mean, copies.mean * (known_weight > 0)]).copy("C"),
            scatter=np.hstack([cells.scatter, copies.variance * known_weight]).copy("C"),
            column_weight=column_weight,
            cross=cross,
        )

    def _estimate_copies(self, cells: Cells, origin: Floats, sample: Sample) -> _CopyMoments:
        """Estimate the copies from each cell's moments, or from its sampled rows if better."""
        columns = self._copied_columns
        source_mean = cells.mean[:, columns] + origin[columns]
        source_variance = cells.variance[:, columns]

        # As if the cell were log-normal, which is right to the second order for any narrow one.
        distance = np.hypot(source_mean, self._scales)
        variance = np.log1p(source_variance / distance**2)
        mean = np.arcsinh(source_mean / self._scales) - variance / 2 * source_mean / distance

        copy_values = self.extend_values(sample.rows.values)[:, len(origin) :]
        copy_rows = replace(sample.rows, values=np.ascontiguousarray(copy_values))
        sampled = Cells.from_rows(
            copy_rows, np.zeros(len(columns)), sample.cell, len(cells), n_levels=0
        )

        is_all_sampled = (sampled.rows == cells.rows)[:, None]
        has_several_sampled = (sampled.rows >= 2)[:, None]
        is_wide = source_variance > (_NARROW_SHARE * distance) ** 2
        is_sample_better = is_all_sampled | (has_several_sampled & is_wide)
        is_sample_better &= sampled.known_weight > 0
        return _CopyMoments(
            mean=np.where(is_sample_better, sampled.mean, mean),
            variance=np.where(is_sample_better, sampled.variance, variance),
        )

    @property
    def _copied_columns(self) -> Ints:
        return np.array([column for column, _ in self.log_scales], np.int64)

    @property
    def _scales(self) -> Floats:
        return np.array([scale for _, scale in self.log_scales])

    def _source_columns(self, n_columns: int) -> Ints:
        """Return the positions of `n_columns` columns, and then of the source of each copy."""
        return np.append(np.arange(n_columns), self._copied_columns)


def _unless_all_one(weights: Iterable[float]) -> tuple[float, ...]:
    """Return the weights as a tuple of floats, which is empty if all of them are 1."""
    floats = tuple(float(weight) for weight in weights)
    return () if all(weight == 1 for weight in floats) else floats
