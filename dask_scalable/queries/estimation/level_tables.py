"""The full tables of a column or a pair, worked out from the subtotals when first needed.

A level is a value of a dimension, a bin of another column, or null; a combination is a level of
each of two columns. A cube has exact totals by single columns. Of a pair it may have only which
combinations occur, and it never has their nulls. What is missing is estimated here, so that raking
always has a full table to agree with.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.lines import ROWS, TOTAL
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.proportional_fitting import (
    margin,
    one_way_margins,
    scale_to_margins,
    shift_to_margins,
)
from dask_scalable.queries.estimation.subtotals import ColumnPair, Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.regions import NULL, Box, ValueSet
from dask_scalable.queries.request import Request, Split

_N_SWEEPS = 60
# Where a combination occurs, the mixture is taken to give it at least this many rows.
_MIN_SEED_ROWS = 0.1
# At least this share of a combination's rows are taken not to be null.
_MIN_KNOWN_SHARE = 0.01

# Returns the mixture's sums for a request within a box: (N_MIXTURE_LINES, n_groups).
MixtureSums = Callable[[Request, Box], Floats]


class PairSums(NamedTuple):
    """A column's sum in each combination of a pair: (n_levels, n_levels)."""

    sums: Floats
    rounding: Floats  # the variance that the rounding of their means has given them


class PairEstimates(NamedTuple):
    """What the mixture alone says of each combination of a pair: (n_levels, n_levels)."""

    rows: Floats
    sums: Floats


def split_by_levels(column: int, levels: Floats) -> Split:
    """Return the split with a set for each level. One reaches up to the next, and NaN is null."""
    starts = levels[~np.isnan(levels)].tolist()
    sets = [ValueSet(ends) for ends in pairwise([*starts, math.inf])]
    n_null_levels = len(levels) - len(starts)
    return Split(column, sets + [NULL] * n_null_levels)


class LevelTables:
    """Counts and sums by the levels of one column or two, and the mixture that fills their gaps.

    Each table is of the rows in which the column `target` is not null, or with None of all rows.
    Sums are of the target, less its marginal's centre.
    """

    def __init__(
        self,
        subtotals: Subtotals,
        fields: Fields,
        marginal: Callable[[int], Marginal],
        mixture_sums: MixtureSums,
    ) -> None:
        self.subtotals = subtotals
        self.dimensions = subtotals.dimensions
        self.fields = fields
        self.marginal = marginal
        self.mixture_sums = mixture_sums
        self.levels = {
            column: subtotals.levels(column, fields[column], marginal(column))
            for column in subtotals.one_way
        }
        # These are kept for later queries.
        self.pair_rows = cache(self._pair_rows)
        self.pair_estimates = cache(self._pair_estimates)
        self._pair_means = cache(subtotals.means)

    def one_way_rows(self, column: int, target: int | None) -> Floats:
        """Return the true rows of each level of a column: (n_levels,)."""
        table = self.subtotals.one_way[column]
        return table.rows if target is None else table.known[target]

    def one_way_sums(self, column: int, target: int) -> Floats:
        """Return the true sum of each level of a column: (n_levels,)."""
        table = self.subtotals.one_way[column]
        return table.sums[target] + table.known[target] * self._origin_less_centre(target)

    def pair_sums(self, columns: ColumnPair, target: int) -> PairSums:
        """Return the sum in each combination of a pair whose means are stored."""
        subtotals = self.subtotals
        rows = subtotals.two_way[columns].rows
        occurs = rows > 0
        means, steps = np.zeros((2, *rows.shape))
        means[occurs] = self._pair_means(columns)[target] + self._origin_less_centre(target)
        steps[occurs] = subtotals.residual_units(rows) * math.hypot(
            subtotals.step, subtotals.earlier_error
        )

        known_rows = self.pair_rows(columns, target)
        # Rounding to a step gives an even error, whose variance is a twelfth of the step's square.
        rounding = (known_rows * steps * subtotals.scale[target]) ** 2 / 12
        return PairSums(known_rows * means, rounding)

    def _origin_less_centre(self, target: int) -> float:
        """Return what to add to a value that is measured from the subtotals' origin."""
        return float(self.subtotals.origin[target] - self.marginal(target).centre)

    def _pair_estimates(self, columns: ColumnPair, target: int | None) -> PairEstimates:
        """Return the mixture's own rows and sums in each combination of a pair."""
        splits = [split_by_levels(column, self.levels[column]) for column in columns]
        is_summed = target is not None and self.fields[target].has_sum
        request = Request([{}], splits, target, is_summed)
        sums = self.mixture_sums(request, {})
        return PairEstimates(sums[ROWS].reshape(request.shape), sums[TOTAL].reshape(request.shape))

    def _pair_rows(self, columns: ColumnPair, target: int | None) -> Floats:
        """Return each combination's rows, estimated unless counted: (n_levels, n_levels)."""
        if target is not None and self.fields[target].has_nulls:
            return self._known_rows(columns, target)
        if target is not None:
            return self.pair_rows(columns, None)
        table = self.subtotals.two_way[columns]
        if table.is_counted:
            return table.rows

        # A combination that occurs has a row at least, so only the further rows are fitted.
        occurs = table.rows
        further_rows = [
            self.one_way_rows(column, None) - margin(occurs, axis)
            for axis, column in enumerate(columns)
        ]
        seed = np.maximum(self.pair_estimates(columns, None).rows, _MIN_SEED_ROWS) * occurs
        return occurs + _fit_to_margins(seed, further_rows)

    def _known_rows(self, columns: ColumnPair, target: int) -> Floats:
        """Estimate each combination's rows with a value, by fitting those or the nulls if fewer."""
        rows = self.pair_rows(columns, None)
        first, second = columns
        first_known = self.one_way_rows(first, target)
        second_known = self.one_way_rows(second, target)
        if first_known.sum() < rows.sum() / 2:
            return np.minimum(_fit_to_margins(rows, [first_known, second_known]), rows)

        first_nulls = self.one_way_rows(first, None) - first_known
        second_nulls = self.one_way_rows(second, None) - second_known
        nulls = _fit_to_margins(rows, [first_nulls, second_nulls])
        # Only the one-way totals can tell that a combination has no values at all.
        may_have_values = np.outer(first_known > 0, second_known > 0)
        return np.maximum(rows - nulls, _MIN_KNOWN_SHARE * rows) * may_have_values


def _fit_to_margins(seed: Floats, totals_by_axis: Sequence[Floats]) -> Floats:
    """Return a table like `seed` that has these totals along its axes, and no negative cell."""
    margins = one_way_margins([np.maximum(totals, 0.0) for totals in totals_by_axis])
    table = scale_to_margins(seed, margins, _N_SWEEPS)
    return np.maximum(shift_to_margins(table, table, totals_by_axis), 0.0)
