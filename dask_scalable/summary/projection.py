"""The space in which compression decides what is near: scaled, centred, and float32 where safe.

It only decides which rows share a cell. The cells' statistics are exact whatever it does. Its
dimensions are the numeric features, and then a few *axes* on which the categories lie.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned_array
from dask_scalable.kernels.columns import add_level_points, rescale, rescale_columns
from dask_scalable.kernels.mixed_route import LevelPoints, MixedPoints
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.rows import Rows, typical_values
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

_PRIVATE_AXES = 32
_SHARED_AXES = 16
# Every way to lie on two shared axes: (first axis, second axis, first sign, second sign).
_SIGNED_PAIRS = np.array(
    [
        (*axes, *signs)
        for axes in combinations(range(_SHARED_AXES), 2)
        for signs in product((-1, 1), repeat=2)
    ]
)
# A column that has been constant, or a category never seen, puts a row far from every cell.
_FAR = 1e12

_MAX_EXAMPLE_CELLS = 255
# The choice of precision looks at no more than this many rows, and as many columns.
_MAX_PRECISION_EXAMPLES = 64
_MIN_PRECISION_EXAMPLES = 16
# Points may lie this many times further from the centre than from each other, in float32.
_MAX_FLOAT32_RATIO = 1e5


@dataclass(frozen=True)
class Projection:
    """Maps rows and cells to points. A numeric feature x becomes (x - origin - centre) * factor."""

    centre: Floats  # (n_features,), from the summary's origin
    factor: Floats  # (n_features,)
    level_points: Floats  # (n_levels, n_axes): a row lies at the sum of its categories' points
    unit: float  # what a distance of 1 here is in the model's scaled units
    dtype: Any  # of the points
    columns: Ints | None  # the summary's numeric columns that are features, or None for all

    @staticmethod
    def from_moments(
        whole: Cells,
        vocabulary: Vocabulary,
        geometry: Geometry,
        is_standardised: bool,
        examples: Floats,
    ) -> "Projection":
        """Return a projection for rows like those of the single cell `whole`.

        is_standardised: whether numeric features are divided by their standard deviations.
        examples: (n_examples, width), from the origin and with NaN at gaps. They decide the centre
            and the precision.
        """
        width = whole.mean.shape[1]
        weights = geometry.weights(width, vocabulary.n_columns)
        columns = geometry.feature_columns(width)
        variance = whole.variance[0, columns]
        unit_variance = geometry.unit_variances(whole.variance[0])[columns]
        varies = unit_variance > 0

        deviation = np.sqrt(np.where(varies, unit_variance, 1.0)) if is_standardised else 1.0
        scale = deviation / np.sqrt(weights.numeric[weights.numeric > 0])
        total_variance = (variance / scale**2).sum() + weights.categorical.sum()
        unit = math.sqrt(total_variance) or 1.0
        factor = 1 / (scale * unit)
        if is_standardised:
            factor[~varies] = _FAR

        examples = examples[:, columns]
        centre = typical_values(examples)
        stride = len(examples) // _MAX_PRECISION_EXAMPLES + 1
        example_points = (examples[::stride] - centre) * factor
        level_weight = weights.categorical[vocabulary.column_of]
        return Projection(
            centre=centre,
            factor=factor,
            level_points=_weighted_level_points(whole, level_weight) / unit,
            unit=unit,
            dtype=np.float64 if _too_fine_for_float32(example_points) else np.float32,
            columns=None if geometry.uses_all else columns,
        )

    @staticmethod
    def for_cells(cells: Cells, summary: Summary, is_standardised: bool) -> "Projection":
        """Return a projection on the scale of `summary`, centred among `cells`."""
        stride = len(cells) // _MAX_EXAMPLE_CELLS + 1
        examples = cells.take(np.arange(0, len(cells), stride)).mean_with_gaps()
        return Projection.from_moments(
            summary.whole, summary.vocabulary, summary.geometry, is_standardised, examples
        )

    def project_rows(self, rows: Rows, origin: Floats) -> Floats:
        """Return the rows as points, (n_rows, n_dimensions), with NaN at gaps.

        A level that is newer than this projection counts as its column's "other".
        """
        points = self._project_numbers(rows.values, origin, spare_columns=self._n_axes)
        if len(self.level_points):
            add_level_points(rows.codes, self.level_points.astype(self.dtype), points)
        return points

    def is_sparse_for(self, rows: Rows) -> bool:
        """Return whether a row's categories lie on at most half of the axes."""
        if not self._n_axes:
            return False
        # A level has two entries for each axis that it lies on.
        entries_per_row = rows.codes.shape[1] * self._sparse_levels.entries.shape[1]
        return 0 < entries_per_row <= self._n_axes

    def sparse_points(self, rows: Rows, origin: Floats) -> MixedPoints:
        """Return the same points as `project_rows`, with only the axes that each lies on."""
        levels = self._sparse_levels
        room = levels.room(rows.codes.shape[1])
        values = self._project_numbers(rows.values, origin, spare_columns=room)
        return MixedPoints.of(values, rows.codes, levels)

    def project_cells(self, cells: Cells) -> Floats:
        """Return the cells' means as points, (n_cells, n_dimensions), with NaN at gaps."""
        no_origin = np.zeros(cells.mean.shape[1])
        points = self._project_numbers(
            cells.mean_with_gaps(), no_origin, spare_columns=self._n_axes
        )
        if cells.counts is not None:
            points[:, len(self.centre) :] = cells.shares @ self.level_points
        return points

    def variances(self, cells: Cells) -> Floats:
        """Return the variance of each cell's rows in this space, (n_cells, n_dimensions).

        Categorical columns are taken as independent.
        """
        variance = cells.variance if self.columns is None else cells.variance[:, self.columns]
        on_features = variance * self.factor**2
        if cells.counts is None:
            return on_features
        shares = cells.shares
        on_axes = shares @ self.level_points**2 - (shares @ self.level_points) ** 2
        return np.hstack([on_features, np.maximum(on_axes, 0)])

    @property
    def _n_axes(self) -> int:
        return int(self.level_points.shape[1])

    @cached_property
    def _sparse_levels(self) -> LevelPoints:
        """The levels' points as lists of the one or two axes that each lies on."""
        n_private_axes = self._n_axes
        has_shared_axes = np.count_nonzero(self.level_points, axis=1).max(initial=0) > 1
        if has_shared_axes:
            n_private_axes -= _SHARED_AXES
        return LevelPoints.of(self.level_points.astype(self.dtype), n_private_axes)

    def _project_numbers(self, values: Floats, origin: Floats, spare_columns: int) -> Floats:
        """Return the projected features, followed by `spare_columns` that are not filled."""
        points = aligned_array((len(values), len(self.centre) + spare_columns), self.dtype)
        if self.columns is None:
            rescale(values, origin, self.centre, self.factor, points)
        else:
            feature_origin = origin[self.columns]
            rescale_columns(values, self.columns, feature_origin, self.centre, self.factor, points)
        return points


def _weighted_level_points(whole: Cells, level_weight: Floats) -> Floats:
    """Return (n_levels, n_axes): a point for each level, stretched by the weight of its column."""
    if whole.counts is None:
        return np.zeros((0, 0))
    share = np.where(level_weight > 0, whole.shares.toarray()[0], 0.0)
    return _level_points(share) * np.sqrt(level_weight[:, None])


def _level_points(share: Floats) -> Floats:
    """Return (n_levels, n_axes), a point for each level with this `share` of the rows.

    The commonest get an axis each, as in one-hot coding. Each other gets a pair of shared axes.
    """
    n_seen = int(np.count_nonzero(share))
    commonest_first = np.argsort(-share, kind="stable")[:n_seen]
    n_private = n_axes = n_seen
    if n_seen > _PRIVATE_AXES + _SHARED_AXES:
        n_private = _PRIVATE_AXES
        n_axes = _PRIVATE_AXES + _SHARED_AXES
    if len(share) and not n_axes:
        n_axes = 1  # for the levels that were never seen
    common = commonest_first[:n_private]
    rare = commonest_first[n_private:]

    points = np.zeros((len(share), n_axes))
    points[common, np.arange(n_private)] = 1.0
    if len(rare):
        # A level with few rows seldom defines a cluster, and at full length would only scatter
        # the cells.
        length = np.clip(np.sqrt(16 * share[rare]), 0.25, 1.0)
        shuffled_pairs = np.random.default_rng(0).permutation(_SIGNED_PAIRS)
        pairs = shuffled_pairs[np.arange(len(rare)) % len(shuffled_pairs)]
        axes = n_private + pairs[:, :2]
        signs = pairs[:, 2:]
        points[rare[:, None], axes] = signs * length[:, None] / math.sqrt(2)
    points[share == 0, :1] = _FAR
    return points


def _too_fine_for_float32(points: Floats) -> bool:
    """Return whether float32 would blur neighbours, given their distance from the centre."""
    n_points, n_features = points.shape
    if n_points < _MIN_PRECISION_EXAMPLES or not n_features:
        return False
    stride = n_features // _MAX_PRECISION_EXAMPLES + 1
    points = np.nan_to_num(points[:, ::stride])
    distances = np.abs(points[:, None] - points).max(axis=2)
    to_neighbour = np.where(distances > 0, distances, np.inf).min(axis=1)
    to_centre = np.abs(points).max(axis=1)
    ninth_decile = n_points * 9 // 10
    limit = _MAX_FLOAT32_RATIO * np.sort(to_neighbour)[ninth_decile]
    return bool(np.sort(to_centre)[ninth_decile] > limit)
