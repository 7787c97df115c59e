"""The scaled space that models live in, and rows and cells as points of it."""

from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.asinh import put_asinh
from dask_scalable.kernels.columns import rescale
from dask_scalable.kernels.points import Points
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows, typical_values
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary


@dataclass(frozen=True)
class Space:
    """A value x lies at (x - origin - centre) / scale. Two offsets, so that a huge one cancels exactly."""

    origin: Floats
    centre: Floats
    scale: Floats
    vocabulary: Vocabulary
    log_scale: Floats  # s where x stands for asinh(x / s), and otherwise 0
    category_weight: Floats  # of each categorical column in distances

    @staticmethod
    def of(stored: Summary, standard: bool) -> "Space":
        """Of a summary's features."""
        summary, log_scales = stored.features, dict(stored.geometry.log_scales)
        variance, (weight, category_weight) = summary.whole.variance[0], summary.weights
        scale = (np.sqrt(np.where(variance > 0, variance, 1.0)) if standard else 1.0) / np.sqrt(
            weight
        )
        log_scale = np.array(
            [log_scales.get(j, 0.0) for j in np.flatnonzero(stored.weights[0]).tolist()]
        )
        return Space(
            summary.origin,
            typical_values(summary.cells.mean_with_gaps()),
            scale,
            summary.vocabulary,
            log_scale,
            category_weight,
        )

    def transformed(self, values: Floats, inverse: bool = False) -> Floats:
        """The table's values as features, before scaling; or back."""
        columns = np.flatnonzero(self.log_scale)
        if len(columns):
            values, s = values.astype(np.float64, order="C"), self.log_scale[columns]
            if inverse:
                values[:, columns] = np.sinh(values[:, columns]) * s
            else:
                put_asinh(values, columns, s, values, columns)
        return values

    @property
    def zero(self) -> Floats:
        """Where a row of zeros lies."""
        return -(self.origin + self.centre) / self.scale

    @property
    def level_weight(self) -> Floats:
        return self.category_weight[self.vocabulary.column_of]

    @property
    def is_scaled(self) -> bool:
        return bool((self.scale != 1).any())

    def unscale(self, values: Floats) -> Floats:
        return self.origin + (self.centre + values * self.scale)

    def rescale_values(self, values: Floats) -> Floats:
        scaled = np.empty(values.shape)
        rescale(np.ascontiguousarray(values), self.origin, self.centre, 1 / self.scale, scaled)
        return scaled

    def scaled(self, rows: Rows) -> Rows:
        return replace(rows, values=self.rescale_values(rows.values))

    def carry(self, means: Floats, shares: Floats, new: "Space") -> tuple[Floats, Floats]:
        """Centres of this space, in another over the same columns."""
        moved = np.zeros((len(shares), len(new.vocabulary)))
        np.add.at(moved.T, self.vocabulary.levels_in(new.vocabulary), shares.T)
        if not np.array_equal(self.log_scale, new.log_scale):
            return new.rescale_values(
                new.transformed(self.transformed(self.unscale(means), inverse=True))
            ), moved
        return (
            means * self.scale + (self.centre + (self.origin - new.origin) - new.centre)
        ) / new.scale, moved

    def points_of_rows(self, rows: Rows) -> Points:
        return self.points_of_scaled(self.scaled(rows))

    def points_of_scaled(self, rows: Rows) -> Points:
        points = Points.of_values(rows.values, rows.gaps)._replace(weight=rows.weight)
        if not self.vocabulary.columns:
            return points
        (n, columns), absent = rows.codes.shape, np.flatnonzero(rows.codes < 0)
        level = (np.delete(rows.codes, absent) if len(absent) else rows.codes.ravel()).astype(
            np.int64
        )
        return points._replace(
            level_start=np.concatenate(
                [[0], np.cumsum(columns - np.bincount(absent // columns, minlength=n))]
            ),
            level=level,
            level_share=self.level_weight[level],
            level_column=self.vocabulary.column_of,
        )

    def points_of_cells(self, cells: Cells) -> Points:
        values = (cells.mean_with_gaps() - self.centre) / self.scale
        points = Points.of_values(values, cells.column_weight is not None)._replace(
            rows=cells.rows.astype(np.float64),
            weight=cells.weight,
            variance=cells.variance / self.scale**2,
        )
        if cells.column_weight is not None:
            points = points._replace(presence=cells.column_weight / cells.weight[:, None])
        if cells.cross is not None:
            covariance = (
                cells.cross / cells.weight[:, None, None] / np.outer(self.scale, self.scale)
            )
            diagonal = np.arange(len(self.scale))
            # With gaps the cross products are too small on the diagonal, and the scatter is exact.
            covariance[:, diagonal, diagonal] = np.maximum(
                covariance[:, diagonal, diagonal], points.variance
            )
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


def per_column(table: Floats, level_column: Floats) -> Floats:
    """(k, levels): for each level, the sum of `table` over the levels of its column."""
    columns = int(level_column.max(initial=-1)) + 1
    place = np.arange(len(table))[:, None] * columns + level_column
    return np.bincount(place.ravel(), table.ravel())[place].astype(np.float64)
