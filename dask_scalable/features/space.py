"""The scaled space that models live in, and rows and cells as points of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.asinh import put_asinh
from dask_scalable.kernels.columns import rescale
from dask_scalable.kernels.points import Points
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows, typical_values
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary


class CarriedCentres(NamedTuple):
    """Centres that were taken from one space into another."""

    means: Floats  # (k, n_numeric)
    shares: Floats  # (k, n_levels)


@dataclass(frozen=True)
class Space:
    """The coordinates of a model: a value x lies at (x - origin - centre) / scale.

    There are two offsets so that a huge one, the origin, cancels exactly. A category is a level
    of the vocabulary.
    """

    origin: Floats  # (n_numeric,)
    centre: Floats  # (n_numeric,)
    scale: Floats  # (n_numeric,)
    vocabulary: Vocabulary
    log_scale: Floats  # (n_numeric,) s where x stands for asinh(x / s), and otherwise 0
    category_weight: Floats  # (n_categorical,) each column's weight in distances

    @staticmethod
    def of_summary(stored: Summary, is_standardised: bool) -> "Space":
        """Return the space of a summary's features, in standard deviations or the table's units."""
        summary = stored.features
        variance = summary.geometry.unit_variances(summary.whole.variance[0])
        numeric_weight, category_weight = summary.column_weights
        unit = np.sqrt(np.where(variance > 0, variance, 1.0)) if is_standardised else 1.0
        return Space(
            origin=summary.origin,
            centre=typical_values(summary.cells.mean_with_gaps()),
            scale=unit / np.sqrt(numeric_weight),
            vocabulary=summary.vocabulary,
            log_scale=_log_scales_of_features(stored),
            category_weight=category_weight,
        )

    @property
    def zero(self) -> Floats:
        """Where a row of zeros lies: (n_numeric,)."""
        return -(self.origin + self.centre) / self.scale

    @property
    def level_weight(self) -> Floats:
        """The weight of each level's column in distances: (n_levels,)."""
        return self.category_weight[self.vocabulary.column_of]

    @property
    def is_scaled(self) -> bool:
        """Whether any column's unit differs from the table's."""
        return bool((self.scale != 1).any())

    def transformed(self, values: Floats, inverse: bool = False) -> Floats:
        """Return `values` (n_rows, n_numeric) with asinh applied to the skewed columns, or undone.

        This comes before scaling.
        """
        columns = np.flatnonzero(self.log_scale)
        if not len(columns):
            return values
        values = values.astype(np.float64, order="C")
        log_scale = self.log_scale[columns]
        if inverse:
            values[:, columns] = np.sinh(values[:, columns]) * log_scale
        else:
            put_asinh(values, columns, log_scale, values, columns)
        return values

    def scale_values(self, values: Floats) -> Floats:
        """Return the coordinates of transformed `values` (n_rows, n_numeric) in this space."""
        scaled = np.empty(values.shape)
        rescale(np.ascontiguousarray(values), self.origin, self.centre, 1 / self.scale, scaled)
        return scaled

    def unscale_values(self, values: Floats) -> Floats:
        """Undo `scale_values`. Skewed columns stay transformed."""
        return self.origin + (self.centre + values * self.scale)

    def scaled(self, rows: Rows) -> Rows:
        """Return transformed rows with their numbers as coordinates of this space."""
        return replace(rows, values=self.scale_values(rows.values))

    def carry_centres(self, means: Floats, shares: Floats, new: "Space") -> CarriedCentres:
        """Express centres of this space in a `new` one over the same columns.

        means: (k, n_numeric); shares: (k, n_levels).
        """
        new_shares = np.zeros((len(shares), len(new.vocabulary)))
        np.add.at(new_shares.T, self.vocabulary.levels_in(new.vocabulary), shares.T)
        if np.array_equal(self.log_scale, new.log_scale):
            offset = self.centre + (self.origin - new.origin) - new.centre
            new_means = (means * self.scale + offset) / new.scale
        else:
            in_table_units = self.transformed(self.unscale_values(means), inverse=True)
            new_means = new.scale_values(new.transformed(in_table_units))
        return CarriedCentres(new_means, new_shares)

    def points_of_rows(self, rows: Rows) -> Points:
        """Return a point for each transformed row."""
        return self.points_of_scaled(self.scaled(rows))

    def points_of_scaled(self, rows: Rows) -> Points:
        """Return a point for each row whose numbers are already scaled.

        A point lists its categories as a sparse row, without gaps, each at its column's weight.
        """
        points = Points.from_values(rows.values, rows.gaps)._replace(weight=rows.weight)
        if not self.vocabulary.n_columns:
            return points
        n_rows, n_columns = rows.codes.shape
        gaps = np.flatnonzero(rows.codes < 0)
        known_codes = np.delete(rows.codes, gaps) if len(gaps) else rows.codes.ravel()
        level = known_codes.astype(np.int64)
        levels_per_row = n_columns - np.bincount(gaps // n_columns, minlength=n_rows)
        return points._replace(
            level_start=np.concatenate([[0], np.cumsum(levels_per_row)]),
            level=level,
            level_share=self.level_weight[level],
            level_column=self.vocabulary.column_of,
        )

    def points_of_cells(self, cells: Cells) -> Points:
        """Return a point at each cell's mean, with the cell's weight, spread and categories."""
        values = (cells.mean_with_gaps() - self.centre) / self.scale
        points = Points.from_values(values, gaps=cells.column_weight is not None)._replace(
            rows=cells.rows.astype(np.float64),
            weight=cells.weight,
            variance=cells.variance / self.scale**2,
        )
        if cells.column_weight is not None:
            points = points._replace(presence=cells.column_weight / cells.weight[:, None])
        if cells.cross is not None:
            covariance = self._covariances(cells.cross, cells.weight, points.variance)
            points = points._replace(covariance=covariance)
        if cells.counts is None:
            return points
        shares = cells.shares
        return points._replace(
            level_start=shares.indptr.astype(np.int64),
            level=shares.indices.astype(np.int64),
            level_share=shares.data * self.level_weight[shares.indices],
            level_column=self.vocabulary.column_of,
        )

    def _covariances(self, cross: Floats, weight: Floats, variance: Floats) -> Floats:
        """Return the cells' scaled covariances (n_cells, n_numeric, n_numeric)."""
        covariance = cross / weight[:, None, None] / np.outer(self.scale, self.scale)
        # With gaps the cross products are too small on the diagonal, and the variance is exact.
        diagonal = np.arange(len(self.scale))
        covariance[:, diagonal, diagonal] = np.maximum(covariance[:, diagonal, diagonal], variance)
        return covariance


def _log_scales_of_features(stored: Summary) -> Floats:
    """Return each clustered numeric column's s of asinh(x / s), or 0 if it is not transformed."""
    log_scales = dict(stored.geometry.log_scales)
    numeric_weight = stored.column_weights.numeric
    clustered_columns = np.flatnonzero(numeric_weight).tolist()
    return np.array([log_scales.get(column, 0.0) for column in clustered_columns])


def sums_within_columns(table: Floats, level_column: Floats) -> Floats:
    """Return, in each level's place, the sum of `table` over all levels of that level's column.

    table and the result: (k, n_levels); level_column: (n_levels,).
    """
    n_columns = int(level_column.max(initial=-1)) + 1
    row_and_column = np.arange(len(table))[:, None] * n_columns + level_column
    sums = np.bincount(row_and_column.ravel(), table.ravel())
    return sums[row_and_column].astype(np.float64)
