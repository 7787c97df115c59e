"""Laying out a request as a cross-tab that can be raked: one whose margins the subtotals know.

Each column that has subtotals becomes a side, which is one axis of the cross-tab. A side holds the
sets that were asked for, and then one set of all other values, so that the cells cover every row.
All other columns share a last axis: their groups, and then the rows that fail their conditions.

To rake is to scale the mixture's estimates until they agree with a cube's exact subtotals. Those
are by dimensions (columns of few values) and by binned columns, whose values or bins are levels. A
box is a condition on each of some columns, and a split is one column's groups.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from operator import or_
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.exact import is_in_set, set_numbers_of
from dask_scalable.queries.estimation.level_tables import LevelTables
from dask_scalable.queries.estimation.subtotals import ColumnPair, TwoWay
from dask_scalable.queries.regions import ANY, Box, ValueSet
from dask_scalable.queries.request import Request, Split

# A column that is only filtered doubles the cells, so only this many become sides.
_MAX_FILTER_SIDES = 4
_MAX_CELLS = 400_000
# A binned column with more groups than this is left to the mixture.
_MAX_BINNED_SETS = 100


class CrossTabSide(NamedTuple):
    """One axis of a cross-tab: the sets that were asked for, and last all other values."""

    column: int
    sets: list[ValueSet]
    # (n_sets, n_levels): the share of each level's rows in each set. Only a binned column has
    # other shares than 0 and 1.
    shares: Floats
    is_binned: bool


class SidePair(NamedTuple):
    """Two sides whose columns have a two-way table. Only the second can be binned."""

    axes: tuple[int, int]
    first: CrossTabSide
    second: CrossTabSide
    columns: ColumnPair
    stored: TwoWay

    def by_sets(self, by_levels: Floats, second_shares: Floats | None = None) -> Floats:
        """Add up a table of the two columns' levels into one of the sides' sets: (n_sets, n_sets).

        `second_shares` takes the place of the second side's shares, if it is given.
        """
        if self.first.column > self.second.column:
            by_levels = by_levels.T
        if second_shares is None:
            second_shares = self.second.shares
        return self.first.shares @ by_levels @ second_shares.T


class CrossTab(NamedTuple):
    """The layout of one box of a request. Its cells are (n_sets of each side, ..., n_last)."""

    request: Request  # without its column if that is only counted and has no nulls
    sides: list[CrossTabSide]  # dimensions first, and then binned columns
    pairs: list[SidePair]
    other_splits: list[Split]  # of the columns that are no sides
    other_conditions: Box  # likewise

    @property
    def has_other_columns(self) -> bool:
        """Whether any column is no side. If none is, the last axis has length 1."""
        return bool(self.other_splits or self.other_conditions)

    @property
    def n_axes(self) -> int:
        """The number of axes: one for each side, and the last."""
        return len(self.sides) + 1

    @property
    def dimension_sides(self) -> list[CrossTabSide]:
        """The sides whose totals are known exactly. They are the first axes."""
        return [side for side in self.sides if not side.is_binned]

    def requested_groups(self, sums: Floats) -> Floats:
        """Pick the groups out of all cells, from (n_lines, *cells) to (n_lines, n_groups)."""
        n_sets = {split.column: len(split.sets) for split in self.request.splits}
        # Leave out the last set of each axis. A side that is only filtered then needs no axis.
        side_index = [slice(-1) if side.column in n_sets else 0 for side in self.sides]
        last_index = slice(-1) if self.has_other_columns else slice(None)
        sums = sums[:, *side_index, last_index]

        axis_columns = [side.column for side in self.sides if side.column in n_sets]
        axis_columns += [split.column for split in self.other_splits]
        sums = sums.reshape(len(sums), *[n_sets[column] for column in axis_columns])
        split_axes = [1 + axis_columns.index(column) for column in n_sets]
        return sums.transpose(0, *split_axes).reshape(len(sums), -1)


def asks_single_values(request: Request, box: Box, tables: LevelTables) -> bool:
    """Return whether a request groups by a dimension, or its box picks single values of one.

    Such a request is worth raking even by one dimension, and its intervals are calibrated apart
    from those of ranges.

    Any condition does that is not one range over two values or more.
    """
    for column in tables.dimensions.intersection(box):
        cuts = box[column].cuts
        if len(cuts) != 2:
            return True
        low, stop = cuts
        knots = tables.marginal(column).knots
        if bisect_left(knots, stop) - bisect_left(knots, low) < 2:
            return True
    return any(split.column in tables.dimensions for split in request.splits)


def lay_out(request: Request, box: Box, tables: LevelTables) -> CrossTab | None:
    """Return a box's cross-tab, or None if the subtotals know little more than the mixture does."""
    splits = {split.column: split for split in request.splits}
    side_columns = _side_columns(request, splits, box, tables)
    if not side_columns:
        return None
    other_splits = [split for split in request.splits if split.column not in side_columns]
    other_conditions = {column: box[column] for column in box if column not in side_columns}

    target = request.column
    if target is not None and not request.is_summed and not tables.fields[target].has_nulls:
        # Counting a column without nulls is counting all rows.
        request = request._replace(column=None)
    if len(side_columns) == 1 and (other_splits or other_conditions) and request.column is None:
        # The mixture has the rows of a single dimension right already, from its marginal.
        return None
    sides = [_side(column, splits.get(column), box.get(column), tables) for column in side_columns]
    return CrossTab(request, sides, _stored_pairs(sides, tables), other_splits, other_conditions)


def _side_columns(
    request: Request, splits: Mapping[int, Split], box: Box, tables: LevelTables
) -> list[int]:
    """Return the columns that become sides, dimensions first, or none if raking does not pay."""
    asked = list({**splits, **box})
    columns = [column for column in asked if column in tables.dimensions]
    if not columns:
        return []
    if len(columns) == 1 and len(asked) > 1 and not asks_single_values(request, box, tables):
        return []

    two_way = tables.subtotals.two_way
    for binned in tables.subtotals.bins.keys() & asked:
        is_paired = any(_ascending(binned, column) in two_way for column in columns)
        has_few_sets = binned not in splits or len(splits[binned].sets) <= _MAX_BINNED_SETS
        if is_paired and has_few_sets:
            columns.append(binned)

    n_doublings = int(math.log2(_MAX_CELLS / request.n_groups))
    max_filters = max(min(_MAX_FILTER_SIDES, n_doublings), 1)
    filtered = [column for column in columns if column not in splits]
    left_out = filtered[max_filters:]
    return [column for column in columns if column not in left_out]


def _side(
    column: int, split: Split | None, condition: ValueSet | None, tables: LevelTables
) -> CrossTabSide:
    """Return the side of a column that has a split, a condition, or both."""
    allowed = ANY if condition is None else condition
    if split is None:
        sets = [allowed]
    elif condition is None:
        sets = split.sets
    else:
        sets = [values & condition for values in split.sets]

    if column in tables.subtotals.bins:
        sets = [*sets, ANY - reduce(or_, sets)]
        return CrossTabSide(column, sets, _shares_of_bins(column, sets, tables), is_binned=True)

    levels = tables.levels[column]
    if split is None:
        is_inside = is_in_set(allowed, levels)
        shares = np.array([is_inside, ~is_inside], np.float64)
        return CrossTabSide(column, [allowed, ANY - allowed], shares, is_binned=False)

    set_of_level = set_numbers_of(Split(column, sets), levels)
    is_left_over = set_of_level < 0
    set_of_level[is_left_over] = len(sets)
    sets = [*sets, _set_of_levels(levels[is_left_over])]
    shares = (set_of_level == np.arange(len(sets))[:, None]).astype(np.float64)
    return CrossTabSide(column, sets, shares, is_binned=False)


def _set_of_levels(levels: Floats) -> ValueSet:
    """Return the set of just these values of a dimension, in which NaN is null."""
    is_null = np.isnan(levels)
    known = ValueSet.among(levels[~is_null].tolist())
    return ValueSet(known.cuts, null=bool(is_null.any()))


def _shares_of_bins(column: int, sets: Sequence[ValueSet], tables: LevelTables) -> Floats:
    """Return the share of each bin's rows in each set, by the marginal: (n_sets, n_levels)."""
    marginal = tables.marginal(column)
    bin_starts = tables.subtotals.bins[column]
    n_bins = len(bin_starts)
    edge_ranks = np.array([0.0, *map(marginal.rank, bin_starts[1:].tolist()), marginal.rows])
    bin_rows = np.maximum(np.diff(edge_ranks), 1e-9)

    shares = np.zeros((len(sets), len(tables.levels[column])))
    for set_shares, values in zip(shares, sets, strict=True):
        cut_ranks = np.array([marginal.rank(cut) for cut in values.cuts])
        # (n_cuts, n_bins): each cut, moved into each bin.
        ranks_in_bins = np.clip(cut_ranks[:, None], edge_ranks[:-1], edge_ranks[1:])
        rows_inside = (ranks_in_bins[1::2] - ranks_in_bins[::2]).sum(axis=0)
        set_shares[:n_bins] = rows_inside / bin_rows
        # A level after the bins is null.
        set_shares[n_bins:] = values.null
    return shares


def _stored_pairs(sides: Sequence[CrossTabSide], tables: LevelTables) -> list[SidePair]:
    """Return the pairs of sides for which the cube has a two-way table."""
    pairs = []
    for (first_axis, first), (second_axis, second) in combinations(enumerate(sides), 2):
        columns = _ascending(first.column, second.column)
        stored = tables.subtotals.two_way.get(columns)
        if stored is not None:
            pairs.append(SidePair((first_axis, second_axis), first, second, columns, stored))
    return pairs


def _ascending(first: int, second: int) -> ColumnPair:
    return (min(first, second), max(first, second))
