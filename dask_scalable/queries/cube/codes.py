"""A cube's mixture, rounded to the small whole numbers that its file holds.

A component is a Gaussian over the normal scores of each numeric column's ranks, with a share of
each level: a category, or a null. Coarser steps give smaller numbers, which take fewer bytes.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask

# What one unit of each code stands for, at a coarseness of 1.
_LOG_WEIGHT_STEP = 0.05
_LOG_DEVIATION_STEP = 0.2
_MEAN_STEP = 0.25  # in the component's own deviations
_ROOT_SHARE_STEP = 0.05

_MIN_DEVIATION = 0.02
# A level's share is stored if it is this large, or this many times the level's share of the table.
_MIN_STORED_SHARE = 0.03
_MIN_STORED_LIFT = 8
_MAX_LOGARITHM = 60


class ScoreGaussians(NamedTuple):
    """Each component's Gaussian over the scores of one numeric column."""

    mean: Floats  # (n_components,)
    deviation: Floats  # (n_components,)


class Codes(NamedTuple):
    """The components, rounded to steps that are `coarseness` times the usual."""

    coarseness: float
    weight: Ints  # (n_components,) logarithms
    deviation: Ints  # (n_numeric, n_components) logarithms
    mean: Ints  # (n_numeric, n_components), in steps that follow the deviation
    share: Ints  # (n_levels, n_components) square roots; 0 leaves the share to the marginals

    @staticmethod
    def of(
        *,
        rows: Floats,
        mean: Floats,
        variance: Floats,
        level_rows: Floats,
        is_rare: Mask,
        coarseness: float,
    ) -> "Codes":
        """Round the components' parameters. Of a level that `is_rare`, only large shares are kept.

        rows: (n_components,)
        mean, variance: (n_components, n_numeric)
        level_rows: (n_components, n_levels)
        is_rare: (n_levels,), true in a column whose rarer categories were folded into one
        """

        def in_steps(values: Floats, step: Floats | float) -> Ints:
            return np.rint(values / (step * coarseness)).astype(np.int64)

        deviation = np.sqrt(np.maximum(variance.T, _MIN_DEVIATION**2))
        deviation_codes = in_steps(np.log(deviation / _MIN_DEVIATION), _LOG_DEVIATION_STEP)
        mean_steps = _MEAN_STEP * _decoded_deviations(deviation_codes, coarseness)
        shares = _shares_worth_storing(rows, level_rows, is_rare, coarseness)
        return Codes(
            coarseness=coarseness,
            weight=in_steps(np.log(rows), _LOG_WEIGHT_STEP),
            deviation=deviation_codes,
            mean=in_steps(mean.T, mean_steps),
            share=in_steps(np.sqrt(shares), _ROOT_SHARE_STEP),
        )

    @property
    def are_in_range(self) -> bool:
        """Whether the numbers that these codes stand for are finite. A file is checked by this."""
        if not 0.1 < self.coarseness < 10:
            return False
        logarithms = (self.weight * _LOG_WEIGHT_STEP, self.deviation * _LOG_DEVIATION_STEP)
        return all((np.abs(part) * self.coarseness < _MAX_LOGARITHM).all() for part in logarithms)

    def without_components(self) -> "Codes":
        """Return the codes of an empty mixture on the same columns."""
        return Codes(
            coarseness=self.coarseness,
            weight=self.weight[:0],
            deviation=self.deviation[:, :0],
            mean=self.mean[:, :0],
            share=self.share[:, :0],
        )

    def decoded_weights(self) -> Floats:
        """Return the components' rows, (n_components,). Rounding has changed their sum."""
        return np.exp(self.weight * (_LOG_WEIGHT_STEP * self.coarseness))

    def decoded_gaussians(self, column: int) -> ScoreGaussians:
        """Return the components' means and deviations in a numeric column."""
        deviation = _decoded_deviations(self.deviation[column], self.coarseness)
        mean = self.mean[column] * (_MEAN_STEP * self.coarseness) * deviation
        return ScoreGaussians(mean, deviation)

    def decoded_shares(self, levels: slice) -> Floats:
        """Return the stored shares of these levels, (n_levels, n_components); 0 where none is."""
        return (self.share[levels] * (_ROOT_SHARE_STEP * self.coarseness)) ** 2


def _decoded_deviations(codes: Ints, coarseness: float) -> Floats:
    """Return the deviations that these rounded logarithms stand for."""
    return _MIN_DEVIATION * np.exp(codes * (_LOG_DEVIATION_STEP * coarseness))


def _shares_worth_storing(
    rows: Floats, level_rows: Floats, is_rare: Mask, coarseness: float
) -> Floats:
    """Return the shares that are large or far above the table's, (n_levels, n_components).

    The others are 0.
    """
    shares = level_rows.T / rows
    table_shares = level_rows.sum(axis=0)[:, None] / (rows.sum() or 1.0)
    is_large = shares > _MIN_STORED_SHARE * coarseness
    is_unusual = (shares > _MIN_STORED_LIFT * table_shares) & (level_rows.T > 0.5)
    is_stored = is_large | (is_unusual & ~is_rare[:, None])
    return shares * is_stored
