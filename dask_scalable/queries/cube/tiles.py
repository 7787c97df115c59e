"""The tile test for all of a cube's components at once, which tells which ones to split and how.

Within a component the columns should be independent. Its telling direction is that in which they
depend on each other most, and its tiles are slices across that direction that would be equally
likely if they were independent.

A direction has one feature for each numeric column, and then one for each level (a category, or
a null). Numbers are normal scores of ranks, so `ndtr` turns them back into ranks.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.beam import power_step
from dask_scalable.queries.cube.mixture import BLUR, Beams, Components
from dask_scalable.queries.cube.scoring import ScoredRows, Scorer

_N_TILES = 4
_POWER_ITERATIONS = 6
# Added to a level's share before scaling by it, so that rare levels do not outweigh the rest.
_RARE_SHARE = 0.1
_OWN_VARIANCE_LEFT_OUT = 0.7


class Misfit(NamedTuple):
    """How badly each component fits its rows, and how it would be split."""

    # (n_components,): the rows in the wrong tile, times the chance that a query cuts between them
    urgency: Floats
    side: Mask  # (n_rows,): the half of its component that each row should start in


class _RowsAlongDirections(NamedTuple):
    """Rows projected on their components' directions, around the mean of each component's rows."""

    positions: Floats  # (n_rows,)
    covariance: Floats  # (n_components, n_features), of the positions with each scaled feature


class _ComponentProjector:
    """Projects each row on a direction of its component, after scaling the features."""

    def __init__(self, rows: ScoredRows, labels: Ints, model: Components, scorer: Scorer) -> None:
        self._rows = rows
        self._labels = labels
        self._n_numeric = scorer.n_numeric
        self._n_padding = scorer.width - scorer.n_numeric
        self.n_members = np.maximum(np.bincount(labels, minlength=len(model)), 1)

        mean, variance = model.score_moments(scorer.n_numeric)
        shares = model.smoothed_shares()
        self._centres = np.pad(mean, ((0, 0), (0, self._n_padding))).astype(np.float32)
        self._scale = _feature_scales(mean, variance, shares, scorer)
        level_variance = shares * np.maximum(1 - shares, 0)
        # (n_components, n_features), of the scaled features under the model
        self.feature_variance = self._scale**2 * np.hstack([variance, level_variance])

        # The kernel measures from the model's means. The labelled rows' own means lie this far off.
        members = Components.of(rows, Beams.of_labels(labels), len(model), scorer)
        known_rows = members.moments[:, 0, : scorer.n_numeric]
        sums = members.moments[:, 1, : scorer.n_numeric]
        offset_sums = np.hstack([sums - known_rows * mean, members.levels])
        self._mean_offsets = offset_sums / self.n_members[:, None]

    def along(self, directions: Floats) -> _RowsAlongDirections:
        """Project the rows on `directions`, (n_components, n_features).

        The covariance with each feature is the next direction of a power iteration.
        """
        coefficients = directions * self._scale
        # The kernel has the scores' padding between the numeric columns and the levels.
        padding = slice(self._n_numeric, self._n_numeric + self._n_padding)
        padded = np.insert(
            coefficients.astype(np.float32), [self._n_numeric] * self._n_padding, 0.0, axis=1
        )
        positions = np.empty(len(self._labels), np.float32)
        products = np.zeros_like(padded)
        rows = self._rows
        power_step(
            rows.scores, rows.codes, self._labels, self._centres, padded, positions, products
        )

        mean_position = (coefficients * self._mean_offsets).sum(axis=1)
        mean_products = np.delete(products, padding, axis=1) / self.n_members[:, None]
        covariance = (mean_products - mean_position[:, None] * self._mean_offsets) * self._scale
        return _RowsAlongDirections(positions - mean_position[self._labels], covariance)


def measure_misfit(
    rows: ScoredRows, labels: Ints, model: Components, scorer: Scorer, random: np.random.Generator
) -> Misfit:
    """Test each component on the rows that have its label. labels: (n_rows,)."""
    projector = _ComponentProjector(rows, labels, model, scorer)
    directions = _telling_directions(projector, random)
    positions = projector.along(directions).positions

    # The deviation that the positions would have if the columns were independent.
    variance = (projector.feature_variance * directions**2).sum(axis=1)
    deviation = np.sqrt(np.maximum(variance, 1e-12))
    ranks = ndtr(positions / deviation[labels])
    tiles = np.minimum((ranks * _N_TILES).astype(np.int64), _N_TILES - 1)

    tile_rows = np.bincount(labels * _N_TILES + tiles, minlength=len(model) * _N_TILES)
    tile_shares = tile_rows.reshape(len(model), _N_TILES) / projector.n_members[:, None]
    misplaced_share = np.abs(tile_shares - 1 / _N_TILES).sum(axis=1) / 2
    return Misfit(urgency=model.rows * misplaced_share * deviation, side=positions > 0)


def _feature_scales(mean: Floats, variance: Floats, shares: Floats, scorer: Scorer) -> Floats:
    """Return what each feature is multiplied by in each component, (n_components, n_features)."""
    # A column counts by how much of its ranks the component spans.
    deviation = np.sqrt(variance + BLUR**2 / 4)
    span = (ndtr(mean + deviation) - ndtr(mean - deviation)) * scorer.numeric_importance
    numeric_scales = np.sqrt(span) / deviation
    level_scales = np.sqrt(0.5 * scorer.level_importance / (shares + _RARE_SHARE))
    return np.hstack([numeric_scales, level_scales])


def _telling_directions(projector: _ComponentProjector, random: np.random.Generator) -> Floats:
    """Return a unit vector for each component, (n_components, n_features), by power iteration."""
    variance = projector.feature_variance
    directions = random.standard_normal(variance.shape) * np.sqrt(variance)
    for _ in range(_POWER_ITERATIONS):
        covariance = projector.along(directions).covariance
        # Less most of each column's own variance, so that dependence outweighs mere width.
        directions = covariance - _OWN_VARIANCE_LEFT_OUT * variance * directions
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-30)
    return directions
