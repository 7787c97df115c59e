"""The intervals of a cube, calibrated for each family of queries.

A family is a kind of query and a number of columns. Families are numbered by kind, and within a
kind by the number of columns, from 1 to `FAMILIES_PER_KIND`.

Test queries with known answers gave each family its factors when the cube was built. A dimension is
a column by which the cube has exact subtotals. Rows are in doubt if their component lies only
partly in a group. They are unseen if a condition is finer than the mixture can tell, such as one
value of a key; the marginal then only bounds their number.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import (
    NO_ROWS,
    NORMAL_95,
    UNBOUNDED_INFLATION,
    GroupBounds,
    column_limits,
    columns_that_matter,
    count_estimated_columns,
    depends_on_marginals,
    deviation_of,
    sampling_half_width,
    sampling_inflation,
    typical_variance,
)
from dask_scalable.queries.estimation.resolution import UnseenRows, unseen_rows
from dask_scalable.queries.request import GroupTotals, Request, Split

# The kinds of query. All but the first ask about single values of dimensions.
_RANGES = 0
_DIMENSIONS_ALONE = 1
_WITH_OTHER_COLUMNS = 2
_STORED_PAIR = 3
# With GROUP BY, each of those three is another kind, numbered this much higher.
_GROUPED_OFFSET = 3
_N_KINDS = 7

# Queries on more columns than this are calibrated together.
FAMILIES_PER_KIND = 5
FIRST_GROUPED_FAMILY = (_DIMENSIONS_ALONE + _GROUPED_OFFSET) * FAMILIES_PER_KIND
N_QUERY_FAMILIES = _N_KINDS * FAMILIES_PER_KIND

# How far the mean of rows that the cube cannot tell apart may lie from its estimate, in the
# column's deviations.
_UNSEEN_DEVIATIONS = 3.0


class ErrorSources(NamedTuple):
    """The two parts of the error of a cube's count, sum or mean in each group: (n_groups,)."""

    deviation: Floats  # from the rows in doubt, before calibration
    rounding: Floats  # half the 95% interval that the rounding of stored means gives


def family_of(density: Density, request: Request) -> int:
    """Return a request's family, by its number of columns and what the subtotals know of them."""
    n_columns = len(columns_that_matter(density, request))
    if not density.asks_single_values(request):
        return _family(_RANGES, n_columns)

    selecting_columns = request.selecting_columns
    are_all_dimensions = selecting_columns <= density.dimensions
    table = density.two_way_table(selecting_columns)
    if table is not None and table.is_counted and (table.has_means or not request.is_summed):
        kind = _STORED_PAIR
        # This kind has just two families: two dimensions, and a dimension with a binned column.
        n_columns = 1 if are_all_dimensions else FAMILIES_PER_KIND
    elif are_all_dimensions:
        kind = _DIMENSIONS_ALONE
    else:
        kind = _WITH_OTHER_COLUMNS
    if request.splits:
        kind += _GROUPED_OFFSET
    return _family(kind, n_columns)


def _family(kind: int, n_columns: int) -> int:
    """Return the number of the family of this kind and number of columns."""
    return kind * FAMILIES_PER_KIND + min(n_columns, FAMILIES_PER_KIND) - 1


def error_sources(
    function: str, density: Density, request: Request, totals: GroupTotals
) -> ErrorSources:
    """Return the part of an estimate's error that is to be calibrated, and the part that is not."""
    variance = typical_variance(density, request)
    deviation = deviation_of(function, totals, density.centre(request), variance)
    if function == "count":
        return ErrorSources(deviation, rounding=np.zeros(len(deviation)))
    rounding = NORMAL_95 * np.sqrt(totals.rounding)
    if function == "avg":
        rounding = rounding / np.maximum(totals.rows, NO_ROWS)
    return ErrorSources(deviation, rounding)


@dataclass(frozen=True)
class CubeIntervals:
    """The intervals of a cube: deviations times what it took to cover its test queries.

    Each family has a factor and a number of rows. In groups smaller than that, its errors are like
    noise. In larger ones, they grow with the rows.
    """

    density: Density
    factors: Mapping[str, Sequence[float]]  # for each function, the pairs of all families in turn
    expansion: float  # above 1 if the true answers, and the marginals, were only a sample's
    is_merged: bool  # if so, counts at the knots of a column of many values are estimates

    @property
    def is_counted(self) -> bool:
        """Whether the marginals are of all rows, not of a sample."""
        return self.expansion == 1

    def inflation(self, request: Request, rows: Floats | float) -> Floats:
        """Return the factor from a count's deviation to half its interval, for each group.

        It is for the counts in bins of the request's column, from which quantiles, ends and spreads
        follow.
        """
        assert request.column is not None
        from_sampling = sampling_inflation(self.expansion)
        if len(request.columns) == 1:
            is_estimated = self.is_merged and not self.density.marginal(request.column).is_exact
            from_merging = NORMAL_95 if is_estimated else 0.0
            return np.full(np.shape(rows), np.hypot(from_sampling, from_merging))

        # The bins of the column are one more key. The family does not depend on their sets.
        splits = [*request.splits, Split(request.column, sets=[])]
        counts_in_bins = Request(request.region, splits, column=None, is_summed=False)
        inflation = np.hypot(from_sampling, self._factor("count", counts_in_bins, rows))
        unseen = self._unseen_rows(request)
        if unseen is None:
            return inflation
        is_seen = np.isnan(unseen.most_extra)
        return np.where(is_seen, inflation, UNBOUNDED_INFLATION)

    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> GroupBounds | None:
        """Return the 95% interval of a count, sum or mean, or None if `value` is exact."""
        request = request._replace(is_summed=function != "count")
        half_width = self._half_width(function, request, totals)
        if half_width is None:
            return None
        low = value - half_width
        high = value + half_width
        unseen = self._unseen_rows(request)
        if unseen is not None:
            # fmin and fmax pass over the NaN of groups whose conditions are seen.
            possible = _bounds_if_unseen(function, self.density, request, totals, unseen)
            is_estimated = half_width > 0
            low = np.where(is_estimated, np.fmin(low, possible.low), low)
            high = np.where(is_estimated, np.fmax(high, possible.high), high)
        return GroupBounds(low, high)

    def _half_width(self, function: str, request: Request, totals: GroupTotals) -> Floats | None:
        """Return half of each group's interval, or None if all groups are exact."""
        is_exact = totals.is_exact.total if request.is_summed else totals.is_exact.rows
        from_model = None
        if not np.all(is_exact) and count_estimated_columns(self.density, request):
            errors = error_sources(function, self.density, request, totals)
            calibrated = self._factor(function, request, totals.rows) * errors.deviation
            from_model = np.where(is_exact, 0.0, np.hypot(calibrated, errors.rounding))
        if self.is_counted or not depends_on_marginals(function, request):
            return from_model
        from_sampling = sampling_half_width(function, self.density, request, totals, self.expansion)
        if from_model is None:
            return from_sampling
        return np.hypot(from_model, from_sampling)

    def _factor(self, function: str, request: Request, rows: Floats | float) -> Floats:
        """Return the calibrated factor of the request's family, for groups of so many rows."""
        family = family_of(self.density, request)
        factor, turning_rows = self.factors[function][2 * family : 2 * family + 2]
        return factor * np.sqrt(1 + rows / turning_rows)

    def _unseen_rows(self, request: Request) -> UnseenRows | None:
        """Return how far off groups with too fine conditions may be, or None if there are none."""
        n_doubtful_knots = 1 if self.is_merged else 0
        return unseen_rows(self.density, request, n_doubtful_knots)


def _bounds_if_unseen(
    function: str, density: Density, request: Request, totals: GroupTotals, unseen: UnseenRows
) -> GroupBounds:
    """Return all that a count, sum or mean could be where its conditions are too fine to see.

    The bounds are NaN in the other groups.
    """
    table_rows = density.weight.sum() + density.exact.size
    fewest_rows = np.maximum(totals.rows - unseen.most_missing - 1e-6, 0.0)
    most_rows = np.minimum(totals.rows + unseen.most_extra, table_rows)
    if function == "count":
        return GroupBounds(fewest_rows, most_rows)

    # Such rows may all be alike, so their number does not narrow their mean.
    mean = density.centre(request) + totals.total / np.maximum(totals.rows, NO_ROWS)
    deviation = math.sqrt(typical_variance(density, request))
    half_width = np.where(np.isnan(unseen.most_extra), np.nan, _UNSEEN_DEVIATIONS * deviation)
    limits = column_limits(density, request)
    low_mean, high_mean = np.clip([mean - half_width, mean + half_width], limits.low, limits.high)
    if function == "avg":
        return GroupBounds(low_mean, high_mean)
    low_sum = np.minimum(fewest_rows * low_mean, most_rows * low_mean)
    high_sum = np.maximum(fewest_rows * high_mean, most_rows * high_mean)
    return GroupBounds(low_sum, high_sum)
