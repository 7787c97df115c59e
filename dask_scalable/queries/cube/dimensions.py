"""Choosing the columns by which a cube has subtotals.

A dimension is a column of few values. Some other numeric columns are cut into bins, so that they
can be paired with the dimensions too.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.fields import Fields

MAX_DIMENSION_LEVELS = 256  # unless the setting `max_categories` is larger
# Every pair is counted, so the work and the memory grow with the squares of these two.
_MAX_DIMENSIONS = 64
_MAX_LEVELS_IN_ALL = 3000
_MAX_BINNED_COLUMNS = 8
_N_BINS = 32


def candidate_dimensions(
    fields: Fields, marginals: Sequence[Marginal], importance: Floats, max_categories: int
) -> list[int]:
    """Return the positions of the columns of few values, by importance and then smallest first.

    A column qualifies if its marginal lists every value, and none of its categories was folded into
    "other".
    """
    max_values = max(max_categories, MAX_DIMENSION_LEVELS)
    n_values_of = {}
    for j, (field, marginal) in enumerate(zip(fields, marginals, strict=True)):
        n_values = len(marginal.knots)
        if field.is_category:
            n_values -= 1  # the knot for "other"
        if marginal.is_exact and not field.is_folded and 0 < n_values <= max_values:
            n_values_of[j] = n_values

    ranked = sorted(n_values_of, key=lambda j: (-importance[j], n_values_of[j]))[:_MAX_DIMENSIONS]
    running_levels = list(accumulate(n_values_of[j] for j in ranked))
    return ranked[: bisect_right(running_levels, _MAX_LEVELS_IN_ALL)]


def choose_bins(
    fields: Fields, marginals: Sequence[Marginal], importance: Floats, dimensions: Sequence[int]
) -> dict[int, Floats]:
    """Return where the bins start, for the most important numeric columns of many values."""
    if not dimensions:
        return {}
    candidates = [
        j
        for j, field in enumerate(fields)
        if j not in dimensions and not field.is_category and marginals[j].rows
    ]
    # At equal importance, plain numbers go before times.
    candidates.sort(key=lambda j: (-importance[j], fields[j].column.kind != "number"))
    return {j: _bin_starts(marginals[j]) for j in candidates[:_MAX_BINNED_COLUMNS]}


def _bin_starts(marginal: Marginal) -> Floats:
    """Return minus infinity, and then the knots that cut the rows into nearly equal bins.

    A value that many rows have gets a bin to itself.
    """
    knots = marginal.knots
    rows_per_bin = marginal.rows / _N_BINS
    even_places = np.searchsorted(marginal.rows_up_to, np.arange(1, _N_BINS) * rows_per_bin)
    common_places = np.flatnonzero(marginal.rows_at_knots > rows_per_bin / 2)
    places_after_common = np.minimum(common_places + 1, len(knots) - 1)
    starts = np.unique(knots[np.concatenate([even_places, common_places, places_after_common])])
    return np.append(-np.inf, starts[starts > knots[0]])
