"""The space in which compression decides what is near: scaled, centred, and float32 where that is safe.

It only decides which rows share a cell. The cells' statistics are exact whatever it does.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned
from dask_scalable.kernels.columns import add_level_points, rescale, rescale_columns
from dask_scalable.kernels.mixed_route import LevelPoints, MixedPoints
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.rows import Rows, typical_values
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

_LEVEL_AXES = 32
_SHARED_AXES = 16
# A column that has been constant, or a category never seen, puts a row far from every cell.
_FAR = 1e12
_PAIRS = np.array(
    [
        (*axes, *signs)
        for axes in combinations(range(_SHARED_AXES), 2)
        for signs in product((-1, 1), repeat=2)
    ]
)


@dataclass(frozen=True)
class Projection:
    centre: Floats  # (d,), from the summary's origin
    factor: Floats  # (d,)
    level_points: Floats  # (levels, axes): a row lies at the sum of its categories' points
    unit: float  # what a distance of 1 here is in the model's scaled units
    dtype: Any
    columns: Ints | None  # the summary's numeric columns that count, or None for all

    @staticmethod
    def fitting(
        whole: Cells, vocabulary: Vocabulary, geometry: Geometry, standard: bool, some: Floats
    ) -> "Projection":
        """For rows like `whole`, centred among `some` values, which have NaN at gaps."""
        width = whole.mean.shape[1]
        weight, category_weight = geometry.weights(width, vocabulary.columns)
        columns = geometry.feature_columns(width)
        variance = whole.variance[0, columns]
        some = some[:, columns]
        level_weight = category_weight[vocabulary.column_of]
        varies = variance > 0
        scale = (np.sqrt(np.where(varies, variance, 1.0)) if standard else 1.0) / np.sqrt(
            weight[weight > 0]
        )
        unit = math.sqrt((variance / scale**2).sum() + category_weight.sum()) or 1.0
        factor = np.where(varies | (not standard), 1 / (scale * unit), _FAR)
        share = (
            np.zeros(0) if whole.counts is None else whole.shares.toarray()[0] * (level_weight > 0)
        )
        level_points = _level_points(share) * np.sqrt(level_weight[: len(share), None]) / unit
        projection = Projection(
            typical_values(some),
            factor,
            level_points,
            unit,
            np.float32,
            None if geometry.uses_all else columns,
        )
        points = (some[:: len(some) // 64 + 1] - projection.centre) * factor
        return (
            replace(projection, dtype=np.float64) if _too_fine_for_float32(points) else projection
        )

    @staticmethod
    def for_cells(cells: Cells, summary: Summary, standard: bool) -> "Projection":
        some = cells.take(np.arange(0, len(cells), len(cells) // 255 + 1))
        return Projection.fitting(
            summary.whole, summary.vocabulary, summary.geometry, standard, some.mean_with_gaps()
        )

    def of_rows(self, rows: Rows, origin: Floats) -> Floats:
        """(n, dimensions). A level newer than this projection counts as its column's "other"."""
        points = self._numeric(rows.values, origin, self.level_points.shape[1])
        if len(self.level_points):
            add_level_points(rows.codes, self.level_points.astype(self.dtype), points)
        return points

    @cached_property
    def _sparse_levels(self) -> LevelPoints:
        is_shared = np.count_nonzero(self.level_points, axis=1).max(initial=0) > 1
        return LevelPoints.of(
            self.level_points.astype(self.dtype),
            self.level_points.shape[1] - _SHARED_AXES * is_shared,
        )

    def is_sparse_for(self, rows: Rows) -> bool:
        """Whether a row's categories lie on at most half of their axes."""
        axes = self.level_points.shape[1]
        return axes > 0 and 0 < rows.codes.shape[1] * self._sparse_levels.entries.shape[1] <= axes

    def sparse_points(self, rows: Rows, origin: Floats) -> MixedPoints:
        """The same points as `of_rows` gives."""
        levels = self._sparse_levels
        return MixedPoints.of(
            self._numeric(rows.values, origin, levels.room(rows.codes.shape[1])), rows.codes, levels
        )

    def of_cells(self, cells: Cells) -> Floats:
        points = self._numeric(
            cells.mean_with_gaps(), np.zeros(cells.mean.shape[1]), self.level_points.shape[1]
        )
        if cells.counts is not None:
            points[:, len(self.centre) :] = cells.shares @ self.level_points
        return points

    def variances(self, cells: Cells) -> Floats:
        """(n, dimensions): the variance of each cell's rows here, categorical columns taken as independent."""
        numeric = (
            cells.variance if self.columns is None else cells.variance[:, self.columns]
        ) * self.factor**2
        if cells.counts is None:
            return numeric
        shares = cells.shares
        return np.hstack(
            [
                numeric,
                np.maximum(shares @ self.level_points**2 - (shares @ self.level_points) ** 2, 0),
            ]
        )

    def _numeric(self, values: Floats, origin: Floats, spare_columns: int) -> Floats:
        points = aligned((len(values), len(self.centre) + spare_columns), self.dtype)
        if self.columns is None:
            rescale(values, origin, self.centre, self.factor, points)
        else:
            rescale_columns(
                values, self.columns, origin[self.columns], self.centre, self.factor, points
            )
        return points


def _level_points(share: Floats) -> Floats:
    """An axis each for the commonest levels, as in one-hot coding; a pair of shared axes for each other level."""
    ranked = np.argsort(-share, kind="stable")[: np.count_nonzero(share)]
    own_axis = len(ranked) if len(ranked) <= _LEVEL_AXES + _SHARED_AXES else _LEVEL_AXES
    common, rare = ranked[:own_axis], ranked[own_axis:]
    points = np.zeros(
        (len(share), max(own_axis + (_SHARED_AXES if len(rare) else 0), min(len(share), 1)))
    )
    points[common, np.arange(own_axis)] = 1.0
    if len(rare):
        # A level with few rows seldom defines a cluster, and at full length would only scatter the cells.
        length = np.clip(np.sqrt(16 * share[rare]), 0.25, 1.0)
        pairs = np.random.default_rng(0).permutation(_PAIRS)[np.arange(len(rare)) % len(_PAIRS)]
        points[rare[:, None], own_axis + pairs[:, :2]] = (
            pairs[:, 2:] * length[:, None] / math.sqrt(2)
        )
    points[share == 0, :1] = _FAR
    return points


def _too_fine_for_float32(points: Floats) -> bool:
    """Whether neighbours are so close, for their distance from the centre, that float32 would blur them."""
    if len(points) < 16 or not points.shape[1]:
        return False
    points = np.nan_to_num(points[:, :: points.shape[1] // 64 + 1])
    gaps = np.abs(points[:, None] - points).max(axis=2)
    nearest = np.sort(np.where(gaps > 0, gaps, np.inf).min(axis=1))
    most = len(points) * 9 // 10
    return bool(np.sort(np.abs(points).max(axis=1))[most] > 1e5 * nearest[most])
