"""A prior on a mixture's spreads.

Without one, the likeliest components are those that sit on single values.
"""

from dataclasses import dataclass

import numpy as np

from dask_scalable.arrays import Floats, Ints, weighted_quantiles

# Added to weights, so that a mean is defined where all of them are zero.
TINY_WEIGHT = 1e-200

# Shares of the pooled covariance, not counts of rows, so that the prior does not fade as the table
# grows.
_POOLED_SHARE_WITH_TIES = 0.1
_POOLED_SHARE_WITHOUT_TIES = 1e-4
# The chance that two rows have the same value, from which on a component could sit on one.
_MIN_TIE_CHANCE = 0.005
# The pooled covariance counts for at least this many of a component's rows.
_PSEUDO_ROWS = 5.0
_MAX_ROWS = 20_000


@dataclass(frozen=True)
class Shrinkage:
    """Draws each component's covariance toward the pooled one, and keeps it above a floor."""

    share: Floats  # (d,) of each component's variance that is the pooled within-cluster variance
    least: Floats  # (d,) the variance of a deviation of half the step between values

    @staticmethod
    def from_rows(values: Floats, weight: Floats) -> "Shrinkage":
        """Choose each column's prior by the ties among sampled rows.

        values: (n_rows, d) in the scaled space, with NaN at gaps; weight: (n_rows,).
        """
        stride = len(values) // _MAX_ROWS + 1
        values = values[::stride]
        weight = np.maximum(weight, 1.0)[::stride]
        share = np.full(values.shape[1], _POOLED_SHARE_WITH_TIES)
        step = np.zeros(values.shape[1])
        for position, column in enumerate(values.T):
            is_known = ~np.isnan(column)
            distinct, which_value = np.unique(column[is_known], return_inverse=True)
            counts = np.bincount(which_value, weight[is_known])
            tied_pairs = (counts * (counts - 1)).sum()
            if tied_pairs < _MIN_TIE_CHANCE * counts.sum() ** 2:
                share[position] = _POOLED_SHARE_WITHOUT_TIES
            elif 1 < len(distinct) < counts.sum() / 2:
                step[position] = common_step(distinct, counts)
        return Shrinkage(share, least=(step / 2) ** 2)

    def applied(self, covariances: Floats, weight: Floats, rows: Floats) -> Floats:
        """Return `covariances`, (k, d) or (k, d, d), blended with their pooled mean.

        weight: (k, d), each component's part in each column's mean; rows: (k,), its size.
        """
        share = np.maximum(self.share, _PSEUDO_ROWS / (rows[:, None] + _PSEUDO_ROWS))
        weight = weight + TINY_WEIGHT
        weight = weight / weight.sum(axis=0)
        if covariances.ndim == 2:
            pooled = (weight * covariances).sum(axis=0)
            return np.maximum((1 - share) * covariances + share * pooled, self.least)

        pooled = _scale_variances(covariances, weight).sum(axis=0)
        blend = _scale_variances(covariances, 1 - share) + _scale_variances(pooled, share)
        diagonal = np.arange(len(self.least))
        blend[:, diagonal, diagonal] = np.maximum(blend[:, diagonal, diagonal], self.least)
        return blend


def _scale_variances(matrices: Floats, factor: Floats) -> Floats:
    """Multiply the variances in `matrices` by `factor` (k, d), and keep the correlations."""
    return matrices * np.sqrt(factor[:, :, None] * factor[:, None, :])


def common_step(distinct: Floats, counts: Ints) -> float:
    """Return the spacing of the sorted `distinct` values where many rows are.

    On a log scale that is far wider than among the rare large counts.
    """
    spacings = np.diff(distinct)
    if len(spacings) > 1:
        # A spacing far wider than both its neighbours parts groups, and is no step.
        with_ends = np.pad(spacings, 1)
        wider_neighbour = np.maximum(with_ends[:-2], with_ends[2:])
        spacings = np.minimum(spacings, 2 * wider_neighbour)
    with_ends = np.pad(spacings, 1, constant_values=np.inf)
    to_nearest_value = np.minimum(with_ends[:-1], with_ends[1:])
    (upper_quartile,) = weighted_quantiles(to_nearest_value, counts, [0.75])
    return float(upper_quartile)
