"""A column's estimated distribution in each group.

The column is cut into thin slices, and neighbouring slices are joined into bins. The density counts
each group's rows in each bin. Within a bin, those are spread over its slices as the marginal is.

The marginal is the column's distribution over all of the mixture's rows. It has exact counts at its
knots, and is exact if it has no rows between them. Quantiles, ends, spreads and distinct counts are
read from the result.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.estimation.estimates import Intervals
from dask_scalable.queries.estimation.exact import ExactRows, set_numbers_of
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.regions import ValueSet
from dask_scalable.queries.request import Request, Split

# The limit on slices times groups.
_MAX_ENTRIES = 2_000_000
_MAX_SLICES = 512
_SLICES_PER_BIN = 8
_MAX_DISTINCT_VALUES = 1024
# At least this share of an estimated count is in doubt.
_MIN_DOUBT_SHARE = 0.05


class _ColumnSlices(NamedTuple):
    """Thin ranges of a column that hold rows, ascending. All arrays are (n_slices,)."""

    start: Floats
    rows: Floats  # by the marginal
    value: Floats  # that of the middle row
    least: Floats  # no row of the slice lies below this
    greatest: Floats


class _BinCounts(NamedTuple):
    """The rows in each bin, for each group of the other columns.

    All arrays but the first are (n_other_groups * n_bins,), in which the bins run fastest.
    """

    first_slices: Ints  # (n_bins,): the slice with which each bin starts
    rows: Floats
    doubt: Floats  # the variance of `rows`, before calibration
    is_exact: Mask


def distribution_of(
    density: Density, intervals: Intervals, request: Request, *, by_value: bool
) -> Distribution:
    """Return the distribution of a request's column, over the mixture and the exact rows.

    With `by_value`, every value is kept apart, or else the request is refused.
    """
    column = request.column
    assert column is not None
    of_exact_rows = density.exact.distribution(request, density.row_weight)
    if not density.has_mixture or not request.region or not request.n_groups:
        return of_exact_rows
    marginal = density.marginal(column)
    if not marginal.rows:
        return of_exact_rows

    is_alone = request.columns == {column}
    keeps_apart = _keeps_values_apart(
        density, intervals, request, is_alone=is_alone, is_required=by_value
    )
    cuts = _cuts_on_column(request, column)
    if keeps_apart:
        slices = _slices_by_value(marginal)
    else:
        n_slices = min(_MAX_SLICES, max(_MAX_ENTRIES // request.n_groups, 2 * _SLICES_PER_BIN))
        starts = _slice_starts(marginal, cuts, n_slices, at_all_knots=is_alone)
        slices = _slices_from(marginal, starts)

    if is_alone:
        counts = _count_by_marginal(intervals, request, column, slices)
    else:
        slices_per_bin = 1 if keeps_apart else _SLICES_PER_BIN
        first_slices = _first_slices_of_bins(slices, cuts, slices_per_bin)
        counts = _count_by_density(density, request, column, slices, first_slices)
    return of_exact_rows.joined(_spread_over_slices(density, request, slices, counts))


def _keeps_values_apart(
    density: Density, intervals: Intervals, request: Request, *, is_alone: bool, is_required: bool
) -> bool:
    """Return whether each value gets a slice of its own. Refuse if that must be, and cannot.

    `is_alone` says that the request involves no other column than its own.
    """
    assert request.column is not None
    field = density.fields[request.column]
    marginal = density.marginal(request.column)
    n_values = len(marginal.knots)
    fits = n_values * request.n_groups <= _MAX_ENTRIES
    has_few_values = fits and (is_alone or n_values <= _MAX_DISTINCT_VALUES)
    # A sample's marginal may lack some of the numbers that occur, but none of the categories.
    lists_all_values = marginal.is_exact and (intervals.is_counted or field.is_category)
    if not is_required:
        is_cheap = is_alone or request.column in density.dimensions
        return lists_all_values and has_few_values and is_cheap

    has_room_for_few = marginal.is_exact and field.most_values <= _MAX_DISTINCT_VALUES
    if has_few_values and (lists_all_values or has_room_for_few):
        return True
    raise InputError(
        f"The distinct values of {field.name!r} cannot be counted: it has too many, or there are "
        "too many groups. Ask a cube about a column of few values.",
        column=field.name,
    )


def _cuts_on_column(request: Request, column: int) -> Floats:
    """Return the finite bounds of a request's groups and conditions on one column."""
    sets = []
    for split in request.splits:
        if split.column == column:
            sets += split.sets
    sets += [box[column] for box in request.region if column in box]
    return np.array([cut for values in sets for cut in values.cuts if math.isfinite(cut)])


def _slice_starts(marginal: Marginal, cuts: Floats, n_slices: int, *, at_all_knots: bool) -> Floats:
    """Return where about `n_slices` slices start, and a further one at each of `cuts`.

    Slices are thinner in the tails. A value that many rows have is a slice of its own, and with
    `at_all_knots` so is every knot.
    """
    # Five eighths are evenly spaced in rank, and the others in log-odds.
    even_shares = np.linspace(0, 1, n_slices * 5 // 8)
    tail_shares = 1 / (1 + np.exp(np.linspace(-12, 12, n_slices * 3 // 8)))
    quantiles = marginal.quantile(np.append(even_shares, tail_shares) * marginal.rows)
    knots = marginal.knots if at_all_knots else np.intersect1d(quantiles, marginal.knots)
    after_knots = np.nextafter(knots, np.inf)
    return np.unique(np.concatenate([marginal.knots[:1], quantiles, cuts, knots, after_knots]))


def _slices_by_value(marginal: Marginal) -> _ColumnSlices:
    """Return a slice for each value of an exact marginal that has rows."""
    rows = np.diff(_edge_ranks(marginal, marginal.knots))
    has_rows = rows > 1e-9
    values = marginal.knots[has_rows]
    return _ColumnSlices(values, rows[has_rows], value=values, least=values, greatest=values)


def _slices_from(marginal: Marginal, starts: Floats) -> _ColumnSlices:
    """Return the slices that reach from each start to the next, but for those without rows."""
    edge_ranks = _edge_ranks(marginal, starts)
    rows = np.diff(edge_ranks)
    has_rows = rows > 1e-9
    starts = starts[has_rows]
    start_ranks = edge_ranks[:-1][has_rows]
    rows = rows[has_rows]
    value = np.maximum(marginal.quantile(start_ranks + rows / 2), starts)
    least, greatest = marginal.enclosing_knots(start_ranks, start_ranks + rows)
    return _ColumnSlices(starts, rows, value, least, greatest)


def _edge_ranks(marginal: Marginal, starts: Floats) -> Floats:
    """Return the rows below each start, and then all rows: (n_starts + 1,)."""
    return np.array([*map(marginal.rank, starts.tolist()), marginal.rows])


def _first_slices_of_bins(slices: _ColumnSlices, cuts: Floats, slices_per_bin: int) -> Ints:
    """Return the slices that start a bin: one at regular steps, and the first after each cut."""
    n_cuts_below = np.searchsorted(np.sort(cuts), slices.value, "right")
    follows_cut = np.diff(n_cuts_below, prepend=-1) > 0
    is_regular = np.arange(len(slices.rows)) % slices_per_bin == 0
    return np.flatnonzero(follows_cut | is_regular)


def _count_by_marginal(
    intervals: Intervals, request: Request, column: int, slices: _ColumnSlices
) -> _BinCounts:
    """Count for a request that involves no other column. Each slice is then a bin."""
    n_slices = len(slices.rows)
    is_inside = ExactRows(n_slices, {column: slices.value}).inside(request.region)
    rows = slices.rows * is_inside
    # The intervals give a factor of 0 if the marginal's counts are exact.
    is_estimated = intervals.inflation(request, 0.0) > 0
    doubt = rows if is_estimated else np.zeros(n_slices)
    return _BinCounts(np.arange(n_slices), rows, doubt, is_exact=rows == 0)


def _count_by_density(
    density: Density, request: Request, column: int, slices: _ColumnSlices, first_slices: Ints
) -> _BinCounts:
    """Count the mixture's rows in a cross-tab of the other columns' groups with the bins."""
    edges = [-math.inf, *slices.start[first_slices[1:]].tolist(), math.inf]
    splits = [split for split in request.splits if split.column != column]
    splits.append(Split(column, [ValueSet(ends) for ends in pairwise(edges)]))
    counting = Request(request.region, splits, column=None, is_summed=False)
    totals = density.totals(counting, with_exact_rows=False)

    is_exact = np.broadcast_to(totals.is_exact.rows, totals.rows.shape)
    doubt = np.maximum(totals.doubt[0], _MIN_DOUBT_SHARE * totals.rows)
    return _BinCounts(first_slices, totals.rows, np.where(is_exact, 0.0, doubt), is_exact)


def _spread_over_slices(
    density: Density, request: Request, slices: _ColumnSlices, counts: _BinCounts
) -> Distribution:
    """Return an entry for each slice of each group, with its share of its bin. It is unordered."""
    n_slices = len(slices.rows)
    n_bins = len(counts.first_slices)
    last_slices = np.append(counts.first_slices[1:], n_slices) - 1
    bin_of_slice = np.searchsorted(counts.first_slices, np.arange(n_slices), "right") - 1
    share_of_bin = slices.rows / np.bincount(bin_of_slice, slices.rows)[bin_of_slice]
    # A group's rows may lie anywhere in their bin.
    least = slices.least[counts.first_slices][bin_of_slice]
    greatest = slices.greatest[last_slices][bin_of_slice]

    # These are (n_other_groups, n_slices).
    bin_rows = counts.rows.reshape(-1, n_bins)[:, bin_of_slice]
    bin_doubt = counts.doubt.reshape(-1, n_bins)[:, bin_of_slice]
    is_exact = counts.is_exact.reshape(-1, n_bins)[:, bin_of_slice]
    group = _group_of_slices(request, slices.value)
    knows_combinations = density.knows_combinations(request)
    surely_occurs = (bin_rows > 0.5) & (knows_combinations | (bin_doubt == 0))
    surely_empty = (bin_rows < 1e-6) & (knows_combinations | is_exact)
    is_kept = (group >= 0) & ~surely_empty

    def kept(by_slice: Floats) -> Floats:
        return np.broadcast_to(by_slice, is_kept.shape)[is_kept]

    return Distribution(
        request.n_groups,
        group=group[is_kept],
        value=kept(slices.value),
        rows=(bin_rows * share_of_bin / density.row_weight)[is_kept],
        least=kept(least),
        greatest=kept(greatest),
        doubt=(bin_doubt * share_of_bin)[is_kept],
        occurs=surely_occurs[is_kept].astype(np.float64),
    )


def _group_of_slices(request: Request, values: Floats) -> Ints:
    """Return the request's group for each slice, or -1 if none: (n_other_groups, n_slices).

    It depends on the slice's value only if the request groups by its own column too.
    """
    groups = np.arange(request.n_groups).reshape(request.shape)
    for axis, split in enumerate(request.splits):
        if split.column == request.column:
            groups_by_set = np.moveaxis(groups, axis, -1).reshape(-1, len(split.sets))
            set_of_slice = set_numbers_of(split, values)
            return np.where(set_of_slice < 0, -1, groups_by_set[:, set_of_slice])
    return np.repeat(groups.reshape(-1, 1), len(values), axis=1)
