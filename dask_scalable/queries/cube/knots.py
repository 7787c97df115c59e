"""Choosing the knots of a numeric column: the values at which its marginal has exact counts.

A marginal is one column's distribution. Of a stretch, the space between two knots, it knows only
the rows and their mean. A `budget` is the bytes for one marginal.
"""

import numpy as np
from scipy.special import ndtr

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.dimensions import MAX_DIMENSION_LEVELS
from dask_scalable.queries.estimation.marginal import rounded_to
from dask_scalable.queries.fields import Field

_MARGINALS_SHARE = 0.12  # of a cube's bytes
_BYTES_PER_KNOT = 6.0
_BYTES_PER_STEPPED_KNOT = 1.0  # if every value is a knot, and a multiple of the column's step
_MIN_QUANTILES = 16
_MAX_QUANTILES = 2048
_MAX_WIDE_GAPS = 4
_FURTHEST_SCORE = 4.5  # of a quantile, in standard deviations of a Gaussian


def marginal_budgets(importance: Floats, size: int) -> Floats:
    """Return the bytes for each numeric column's marginal in a cube of `size` bytes."""
    return _MARGINALS_SHARE * size * importance / importance.sum()


def can_list_values(field: Field, n_distinct: int, *, budget: float, size: int) -> bool:
    """Return whether each distinct value can be a knot, with `budget` of a cube's `size` bytes."""
    knot_bytes = _BYTES_PER_STEPPED_KNOT if field.step else _BYTES_PER_KNOT
    # A column of few values gets more than its share, so that it can be a dimension.
    as_dimension = min(MAX_DIMENSION_LEVELS, size / 50 / knot_bytes)
    return n_distinct <= max(budget / knot_bytes, 4 * _MIN_QUANTILES, as_dimension)


def quantile_knots(field: Field, sorted_sample: Floats, budget: float) -> Floats:
    """Return the column's two ends and quantiles of its sample, closer together in the tails.

    sorted_sample: (n_sampled,), without nulls
    """
    knots = np.zeros(0)
    if len(sorted_sample):
        knots = _quantiles(sorted_sample, budget)
        if not field.step and len(knots) > 1:
            _shorten_decimals(knots, sorted_sample)
        knots = np.append(knots, _ends_of_wide_gaps(sorted_sample))
    inner = knots[(knots > field.low) & (knots < field.high)]
    return np.unique([field.low, *inner, field.high])


def _quantiles(sorted_sample: Floats, budget: float) -> Floats:
    """Return distinct quantiles: three quarters evenly spaced in rank, and the rest in score."""
    n_quantiles = int(np.clip(budget / _BYTES_PER_KNOT, _MIN_QUANTILES, _MAX_QUANTILES))
    even_ranks = np.linspace(0, 1, n_quantiles * 3 // 4)
    tail_ranks = ndtr(np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, n_quantiles // 4))
    ranks = np.concatenate([even_ranks, tail_ranks])
    places = (ranks * (len(sorted_sample) - 1)).astype(np.int64)
    return np.unique(sorted_sample[places])


def _shorten_decimals(knots: Floats, sorted_sample: Floats) -> None:
    """Round the knots in place, by less than their spacing, since short decimals take few bytes."""
    repeats = np.searchsorted(sorted_sample, knots, "right") - np.searchsorted(sorted_sample, knots)
    # A value that repeats stays, or its rows would be spread out.
    may_move = repeats < 3
    spacings = np.gradient(knots)[may_move]
    for place, spacing in zip(np.flatnonzero(may_move), spacings, strict=True):
        step = 10.0 ** np.floor(np.log10(spacing / 2))
        if step > 1e-12:
            knots[place] = rounded_to(knots[place], step)


def _ends_of_wide_gaps(sorted_sample: Floats) -> Floats:
    """Return the values on both sides of the widest gaps, such as those before outliers.

    Without knots there, a stretch would spread its rows over values that never occur.
    """
    gaps = np.diff(sorted_sample)
    # The bulk is the middle nine tenths.
    n_in_tail = len(sorted_sample) // 20
    width_of_bulk = np.ptp(sorted_sample[n_in_tail : len(sorted_sample) - n_in_tail])
    wide = np.flatnonzero(gaps > 4 * width_of_bulk)
    widest = wide[np.argsort(-gaps[wide], kind="stable")[:_MAX_WIDE_GAPS]]
    return np.column_stack([sorted_sample[widest], sorted_sample[widest + 1]]).ravel()
