"""A prior on a mixture's spreads. Without one, the likeliest components are those that sit on single values."""

from dataclasses import dataclass

import numpy as np

from dask_scalable.arrays import Floats, Ints, weighted_quantiles

# Shares of the pooled covariance, not counts of rows, so that the prior does not fade as the table grows.
_WITH_TIES, _WITHOUT_TIES = 0.1, 1e-4
_TIES = (
    0.005  # the chance that two rows have the same value, from which a component could sit on one
)
_PSEUDO_ROWS = 5.0
_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Shrinkage:
    share: Floats  # (d,) of each component's variance that is the pooled within-cluster variance
    least: Floats  # (d,) a deviation of half the step between values

    @staticmethod
    def of(values: Floats, weight: Floats) -> "Shrinkage":
        """From sampled rows in the scaled space, with NaN at gaps."""
        share, step = np.full(values.shape[1], _WITH_TIES), np.zeros(values.shape[1])
        values, weight = (
            part[:: len(part) // _MOST_ROWS + 1] for part in (values, np.maximum(weight, 1.0))
        )
        for j, column in enumerate(values.T):
            distinct, place = np.unique(column[column == column], return_inverse=True)
            counts = np.bincount(place, weight[column == column])
            if (counts * (counts - 1)).sum() < _TIES * counts.sum() ** 2:
                share[j] = _WITHOUT_TIES
            elif 1 < len(distinct) < counts.sum() / 2:
                step[j] = common_step(distinct, counts)
        return Shrinkage(share, (step / 2) ** 2)

    def applied(self, covariances: Floats, weight: Floats, rows: Floats) -> Floats:
        """`covariances` is (k, d) or (k, d, d), and `weight` (k, d) is each component's say in each column."""
        share = np.maximum(self.share, _PSEUDO_ROWS / (rows[:, None] + _PSEUDO_ROWS))
        say = (weight + 1e-200) / (weight + 1e-200).sum(axis=0)
        if covariances.ndim == 2:
            return np.maximum(
                (1 - share) * covariances + share * (say * covariances).sum(axis=0), self.least
            )

        def scaled(matrices: Floats, factor: Floats) -> Floats:
            return matrices * np.sqrt(factor[:, :, None] * factor[:, None, :])

        blend = scaled(covariances, 1 - share) + scaled(scaled(covariances, say).sum(axis=0), share)
        diagonal = np.arange(len(self.least))
        blend[:, diagonal, diagonal] = np.maximum(blend[:, diagonal, diagonal], self.least)
        return blend


def common_step(distinct: Floats, counts: Ints) -> float:
    """The spacing of values where many rows are. On a log scale that is far wider than among the rare large counts."""
    gaps = np.diff(distinct)
    if len(gaps) > 1:
        # A gap far wider than both its neighbours parts groups, and is no step.
        beside = np.pad(gaps, 1)
        gaps = np.minimum(gaps, 2 * np.maximum(beside[:-2], beside[2:]))
    beside = np.pad(gaps, 1, constant_values=np.inf)
    return float(weighted_quantiles(np.minimum(beside[:-1], beside[1:]), counts, [0.75])[0])
