"""Raking: correcting the mixture's cross-tab by the true totals of its dimensions.

The mixture gives a first estimate of every cell, the seed. Its rows are scaled until they agree
with the subtotals, and then its sums are shifted until they do too. `cross_tab.py` lays out the
cells; "cells" in a shape below stands for all their axes.

A side is an axis for one column that has subtotals: a dimension, whose totals are exact, or a
binned column. It has the sets that were asked for, and one of all other values. All other columns
share the last axis. A margin is the table's sum over all but some axes. The target is the column
that is counted or summed. Rows are in doubt if their component lies only partly in a cell, and
intervals are made from them.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Mask
from dask_scalable.queries.estimation.cross_tab import CrossTab, SidePair, lay_out
from dask_scalable.queries.estimation.level_tables import LevelTables
from dask_scalable.queries.estimation.lines import (
    DOUBT,
    DOUBT_ROWS,
    DOUBT_SQUARES,
    DOUBT_TOTAL,
    N_MIXTURE_LINES,
    N_SUM_LINES,
    ROUNDING,
    ROWS,
    ROWS_VARY,
    TOTAL,
    TOTAL_VARIES,
)
from dask_scalable.queries.estimation.proportional_fitting import (
    KnownMargin,
    broadcastable,
    margin,
    one_way_margins,
    scale_to_margins,
    shift_to_margins,
)
from dask_scalable.queries.estimation.subtotals import ColumnPair
from dask_scalable.queries.regions import ANY, Box, ValueSet
from dask_scalable.queries.request import Request, Split

_N_SWEEPS = 4
# Every cell starts with this share of what independence would give it, since a cell of 0 could
# never be filled.
_FLOOR_SHARE = 1e-3
# At least this share of a cell's rows is in doubt, whatever the mixture says.
_MIN_DOUBT_SHARE = 0.05
# A cell's variance is at least this share of its column's.
_MIN_VARIANCE_SHARE = 1e-4
# Added to the mixture's rows where they divide, since they can be all but 0.
_SMOOTHING_ROWS = 0.1


class _RakedRows(NamedTuple):
    """The rows of each cell after raking, and what they were raked from and to."""

    rows: Floats  # (cells)
    floor: Floats  # (cells): what was added to the seed
    start: Floats  # (cells): the seed's rows with that floor
    total_rows: float  # of all cells, or 1 if there are none
    exact_margins: list[KnownMargin]  # of each dimension
    pair_margins: list[KnownMargin]  # of each of the cross-tab's pairs
    last_axis_rows: Floats  # the margin of the axis of the other columns


class _Freedom(NamedTuple):
    """The share of each cell's doubt that known totals leave: (cells).

    This is the finite population correction: a cell that is most of a known total can hardly vary.
    """

    by_dimensions: Floats  # the least that any one dimension leaves
    by_pair: dict[ColumnPair, Floats]  # for the pairs that are counted


def raked_sums(request: Request, box: Box, tables: LevelTables) -> Floats | None:
    """Return the sums of a request's groups within a box: (N_SUM_LINES, n_groups).

    Return None if the subtotals know little more about them than the mixture does.
    """
    cross_tab = lay_out(request, box, tables)
    if cross_tab is None:
        return None
    sums = _look_up(cross_tab, tables)
    if sums is None:
        sums = _rake(cross_tab, tables)
    return cross_tab.requested_groups(sums)


def _look_up(cross_tab: CrossTab, tables: LevelTables) -> Floats | None:
    """Return the cells' sums if one table has them exactly, or else None: (N_SUM_LINES, cells)."""
    if cross_tab.has_other_columns:
        return None
    target = cross_tab.request.column
    if len(cross_tab.sides) == 1:
        (side,) = cross_tab.sides
        sums = np.zeros((N_SUM_LINES, len(side.sets), 1))
        sums[ROWS, :, 0] = side.shares @ tables.one_way_rows(side.column, target)
        if cross_tab.request.is_summed and target is not None:
            sums[TOTAL, :, 0] = side.shares @ tables.one_way_sums(side.column, target)
        return sums
    if target is None and _is_counted_pair(cross_tab):
        (pair,) = cross_tab.pairs
        sums = np.zeros((N_SUM_LINES, len(pair.first.sets), len(pair.second.sets), 1))
        sums[ROWS, :, :, 0] = pair.by_sets(pair.stored.rows)
        return sums
    return None


def _is_counted_pair(cross_tab: CrossTab) -> bool:
    """Return whether the cross-tab is of two dimensions alone, whose combinations are counted."""
    if len(cross_tab.sides) != 2 or not cross_tab.pairs or cross_tab.has_other_columns:
        return False
    (pair,) = cross_tab.pairs
    return pair.stored.is_counted and not pair.second.is_binned


def _rake(cross_tab: CrossTab, tables: LevelTables) -> Floats:
    """Return the mixture's sums for the cells, corrected by the subtotals: (N_SUM_LINES, cells)."""
    seed = _seed(cross_tab, tables)
    raked = _rake_rows(cross_tab, tables, seed[ROWS])
    rows = raked.rows
    sums = np.zeros((N_SUM_LINES, *rows.shape))
    sums[ROWS] = rows

    # The same share of a cell's rows is in doubt as in the seed, less what known totals pin down.
    # Two-way tables do not count the target's nulls, so those are in doubt whatever the pairs say.
    freedom = _freedom(cross_tab, raked)
    doubt_share = np.clip((seed[DOUBT_ROWS] + raked.floor) / raked.start, _MIN_DOUBT_SHARE, 1.0)
    rows_in_doubt = rows * doubt_share
    null_share = _null_share(cross_tab, tables, raked.total_rows)
    row_freedom = reduce(np.minimum, freedom.by_pair.values(), freedom.by_dimensions)
    sums[DOUBT_ROWS] = rows_in_doubt * row_freedom + rows * null_share * freedom.by_dimensions

    # A cell that cannot have rows is exactly 0.
    can_have_rows = _can_have_rows(cross_tab, raked)
    sums[TOTAL_VARIES] = can_have_rows
    if null_share or not _is_counted_pair(cross_tab):
        sums[ROWS_VARY] = can_have_rows

    target = cross_tab.request.column
    if not cross_tab.request.is_summed or target is None:
        return sums
    column_variance = tables.marginal(target).variance
    variance = _cell_variance(seed, raked.floor, column_variance)
    variance = np.minimum(variance, _max_variance(cross_tab, target))
    # A cell's sum moves in proportion to its rows and to the deviation of its values.
    mobility = rows * np.sqrt(variance + 1e-12 * column_variance + 1e-200)
    _rake_totals(sums, cross_tab, tables, seed, raked, mobility)

    # Only the pairs that have means pin down a cell's mean.
    mean_freedom = freedom.by_dimensions
    for pair in cross_tab.pairs:
        if pair.stored.has_means:
            mean_freedom = np.minimum(mean_freedom, freedom.by_pair[pair.columns])
    mean = sums[TOTAL] / np.maximum(rows, 1e-9)
    sums[DOUBT_TOTAL] = sums[DOUBT_ROWS] * mean
    sums[DOUBT_SQUARES] = sums[DOUBT_ROWS] * mean**2 + rows_in_doubt * variance * mean_freedom
    return sums


def _seed(cross_tab: CrossTab, tables: LevelTables) -> Floats:
    """Return the mixture's own sums for every cell: (N_MIXTURE_LINES, cells)."""
    side_splits = [Split(side.column, side.sets) for side in cross_tab.sides]
    by_sides = cross_tab.request._replace(splits=side_splits)
    shape = (N_MIXTURE_LINES, *by_sides.shape)
    seed = tables.mixture_sums(by_sides, {}).reshape(*shape, 1)
    if cross_tab.has_other_columns:
        by_all = cross_tab.request._replace(splits=[*side_splits, *cross_tab.other_splits])
        inside = tables.mixture_sums(by_all, cross_tab.other_conditions).reshape(*shape, -1)
        outside = seed - inside.sum(axis=-1, keepdims=True)
        seed = np.concatenate([inside, outside], axis=-1)
        # A row that may or may not be inside is in doubt outside too.
        seed[DOUBT, ..., -1] = np.maximum(seed[DOUBT, ..., -1], inside[DOUBT].sum(axis=-1))
    seed[ROWS] = np.maximum(seed[ROWS], 0.0)
    return seed


def _rake_rows(cross_tab: CrossTab, tables: LevelTables, seed_rows: Floats) -> _RakedRows:
    """Scale the seed to the one-way and two-way margins, and then meet the former exactly."""
    target = cross_tab.request.column
    rows_by_axis = [
        side.shares @ tables.one_way_rows(side.column, target) for side in cross_tab.dimension_sides
    ]
    n_dimensions = len(rows_by_axis)
    total_rows = rows_by_axis[0].sum() or 1.0
    # The other columns' totals stay the mixture's, which has them from their marginals.
    to_true_total = total_rows / (seed_rows.sum() or 1.0)
    for axis in range(n_dimensions, cross_tab.n_axes):
        rows_by_axis.append(margin(seed_rows, axis) * to_true_total)

    shares_by_axis = [axis_rows / total_rows for axis_rows in rows_by_axis]
    independent_shares = reduce(np.multiply.outer, shares_by_axis)
    floor = _FLOOR_SHARE * total_rows * independent_shares + 1e-300
    start = seed_rows + floor

    axis_margins = one_way_margins(rows_by_axis)
    pair_margins = [
        KnownMargin(pair.axes, _pair_rows(pair, tables, seed_rows, target))
        for pair in cross_tab.pairs
    ]
    rows = scale_to_margins(start, axis_margins + pair_margins, _N_SWEEPS)
    rows = np.maximum(shift_to_margins(rows, rows, rows_by_axis), 0.0)
    return _RakedRows(
        rows=rows,
        floor=floor,
        start=start,
        total_rows=total_rows,
        exact_margins=axis_margins[:n_dimensions],
        pair_margins=pair_margins,
        last_axis_rows=rows_by_axis[-1],
    )


def _pair_rows(
    pair: SidePair, tables: LevelTables, seed_rows: Floats, target: int | None
) -> Floats:
    """Return the rows that the cells should have along a pair of sides: (n_sets, n_sets)."""
    rows = pair.by_sets(tables.pair_rows(pair.columns, target))
    if not pair.second.is_binned:
        return rows
    # Where a set cuts a bin, the mixture says how its rows divide. So they are scaled by the ratio
    # of its estimate for the sets themselves to that from whole bins.
    direct = margin(seed_rows, *pair.axes)
    from_bins = pair.by_sets(tables.pair_estimates(pair.columns, target).rows)
    return rows * (direct + _SMOOTHING_ROWS) / (np.maximum(from_bins, 0.0) + _SMOOTHING_ROWS)


def _can_have_rows(cross_tab: CrossTab, raked: _RakedRows) -> Mask:
    """Return which cells have rows in every margin that is known for sure: (cells)."""
    margins = list(raked.exact_margins)
    for pair, pair_margin in zip(cross_tab.pairs, raked.pair_margins, strict=True):
        if not pair.second.is_binned:
            margins.append(pair_margin)
    can_have_rows = np.ones(raked.rows.shape, bool)
    for axes, totals in margins:
        can_have_rows &= broadcastable(totals, axes, cross_tab.n_axes) > 0
    return can_have_rows


def _null_share(cross_tab: CrossTab, tables: LevelTables, known_rows: float) -> float:
    """Return the share of all rows in which the request's column is null."""
    if cross_tab.request.column is None:
        return 0.0
    all_rows = tables.one_way_rows(cross_tab.sides[0].column, None).sum()
    return 1 - known_rows / (all_rows or 1.0)


def _freedom(cross_tab: CrossTab, raked: _RakedRows) -> _Freedom:
    """Return how free each cell is to vary, given the margins that were counted."""
    by_dimension = [_share_outside_cell(raked.rows, known) for known in raked.exact_margins]
    by_pair = {}
    for pair, pair_margin in zip(cross_tab.pairs, raked.pair_margins, strict=True):
        if not pair.stored.is_counted:
            continue
        pair_freedom = _share_outside_cell(raked.rows, pair_margin)
        if pair.second.is_binned:
            pair_freedom += broadcastable(_share_in_cut_bins(pair), pair.axes, cross_tab.n_axes)
        by_pair[pair.columns] = pair_freedom
    return _Freedom(reduce(np.minimum, by_dimension), by_pair)


def _share_outside_cell(rows: Floats, known: KnownMargin) -> Floats:
    """Return, for each cell, the share of its known total that lies in other cells: (cells)."""
    totals = broadcastable(known.totals, known.axes, rows.ndim)
    return np.maximum(1 - rows / (totals + 1e-9), 0.0)


def _share_in_cut_bins(pair: SidePair) -> Floats:
    """Return roughly the share of rows that lie in bins which their set cuts: (n_sets, n_sets)."""
    shares = pair.second.shares
    cut_rows = pair.by_sets(pair.stored.rows, second_shares=shares * np.maximum(1 - shares, 0.0))
    return cut_rows / (pair.by_sets(pair.stored.rows) + 1e-9)


def _cell_variance(seed: Floats, floor: Floats, column_variance: float) -> Floats:
    """Return the variance of the summed column among each cell's rows in doubt: (cells)."""
    doubt_rows = np.maximum(seed[DOUBT_ROWS], 0.0) + floor
    mean_square = (seed[DOUBT_SQUARES] + floor * column_variance) / doubt_rows
    mean = seed[DOUBT_TOTAL] / doubt_rows
    return np.maximum(mean_square - mean**2, _MIN_VARIANCE_SHARE * column_variance)


def _max_variance(cross_tab: CrossTab, target: int) -> Floats | float:
    """Return a limit on each cell's variance, where the query confines the summed column itself.

    The result broadcasts against the cells.
    """
    for axis, side in enumerate(cross_tab.sides):
        if side.column == target:
            return broadcastable(_uniform_variances(side.sets), [axis], cross_tab.n_axes)

    splits = cross_tab.other_splits
    conditions = cross_tab.other_conditions
    if target not in conditions and all(split.column != target for split in splits):
        return math.inf
    shape = [len(split.sets) for split in splits]
    by_group = np.full(shape, _uniform_variance(conditions.get(target, ANY)))
    for axis, split in enumerate(splits):
        if split.column == target:
            by_set = broadcastable(_uniform_variances(split.sets), [axis], len(splits))
            by_group = np.minimum(by_group, by_set)
    # The rows that fail the conditions, at the end of the last axis, can have any value.
    return np.append(by_group, np.inf)


def _uniform_variance(values: ValueSet) -> float:
    """Return the variance of values that are spread evenly from one end of a set to the other."""
    if not values.cuts:
        return 0.0
    # The limit keeps the square of an endless width finite.
    width = min(values.cuts[-1] - values.cuts[0], 1e150)
    return width**2 / 12


def _uniform_variances(sets: Sequence[ValueSet]) -> Floats:
    """Return `_uniform_variance` of each set: (n_sets,)."""
    return np.array([_uniform_variance(values) for values in sets])


def _rake_totals(
    sums: Floats,
    cross_tab: CrossTab,
    tables: LevelTables,
    seed: Floats,
    raked: _RakedRows,
    mobility: Floats,
) -> None:
    """Fill in the lines TOTAL and ROUNDING of `sums`.

    Each cell starts with the seed's mean. The sums are shifted to those of each pair that has
    means, and last to those of the dimensions. Each cell moves in proportion to its `mobility`.
    """
    target = cross_tab.request.column
    assert target is not None
    n_axes = cross_tab.n_axes
    total = raked.rows * seed[TOTAL] / raked.start
    for pair in cross_tab.pairs:
        if not pair.stored.has_means:
            continue
        stored = tables.pair_sums(pair.columns, target)
        means = _pair_means(pair, tables, stored.sums, seed, target)
        shortfall = means * margin(raked.rows, *pair.axes) - margin(total, *pair.axes)
        pair_mobility = margin(mobility, *pair.axes) + 1e-300
        share = mobility / broadcastable(pair_mobility, pair.axes, n_axes)
        total += share * broadcastable(shortfall, pair.axes, n_axes)
        sums[ROUNDING] += share**2 * broadcastable(pair.by_sets(stored.rounding), pair.axes, n_axes)

    sums_by_axis = [
        side.shares @ tables.one_way_sums(side.column, target) for side in cross_tab.dimension_sides
    ]
    if len(sums_by_axis) == len(cross_tab.sides) and cross_tab.has_other_columns:
        # The last axis keeps the mixture's sums, with their error dealt out by rows.
        mixture_sums = margin(seed[TOTAL], n_axes - 1)
        error = sums_by_axis[0].sum() - mixture_sums.sum()
        sums_by_axis.append(mixture_sums + error * raked.last_axis_rows / raked.total_rows)
    sums[TOTAL] = shift_to_margins(total, mobility, sums_by_axis)


def _pair_means(
    pair: SidePair, tables: LevelTables, sums_by_level: Floats, seed: Floats, target: int
) -> Floats:
    """Return the means that the cells should have along a pair of sides: (n_sets, n_sets)."""
    rows = pair.by_sets(tables.pair_rows(pair.columns, target))
    means = pair.by_sets(sums_by_level) / (rows + 1e-9)
    if not pair.second.is_binned:
        return means
    # Where a set cuts a bin, the mixture says how its mean differs from that of whole bins.
    direct_rows = margin(seed[ROWS], *pair.axes)
    direct_means = margin(seed[TOTAL], *pair.axes) / (direct_rows + _SMOOTHING_ROWS)
    estimates = tables.pair_estimates(pair.columns, target)
    rows_from_bins = np.maximum(pair.by_sets(estimates.rows), 0.0)
    means_from_bins = pair.by_sets(estimates.sums) / (rows_from_bins + _SMOOTHING_ROWS)
    return means + (direct_means - means_from_bins)
