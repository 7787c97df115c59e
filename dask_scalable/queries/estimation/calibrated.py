"""The intervals of a cube, calibrated for each family of queries."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import (
    NORMAL_95,
    Interval,
    columns_at_play,
    columns_that_matter,
    deviation_of,
    limits,
    sampling_reach,
    typical_variance,
)
from dask_scalable.queries.estimation.resolution import unseen_rows
from dask_scalable.queries.request import GroupTotals, Request, Split

# Ranges; then single values of dimensions alone, with other columns, or in a stored pair; then those three in GROUP BY.
_RANGES, _DIMENSIONS, _MIXED, _PAIR, _IF_GROUPED = 0, 1, 2, 3, 3
MOST_COLUMNS = 5
FIRST_GROUPED, FAMILIES = 4 * MOST_COLUMNS, 7 * MOST_COLUMNS
# How far the mean of rows that the cube cannot tell apart may lie from its estimate, in the column's deviations.
_UNSEEN_DEVIATIONS = 3.0


def family_of(density: Density, request: Request) -> int:
    """By the number of columns, and by what the subtotals know of them."""
    asked = request._replace(column=None).columns
    table, is_of_dimensions = density.table_of(asked), asked <= density.dimensions
    kind, columns = (
        _DIMENSIONS if is_of_dimensions else _MIXED,
        len(columns_that_matter(density, request)),
    )
    if not density.asks_single_values(request):
        kind = _RANGES
    elif (
        table is not None
        and table.is_counted
        and (table.residuals is not None or not request.summed)
    ):
        kind, columns = _PAIR, 1 if is_of_dimensions else MOST_COLUMNS
    return (
        (kind + _IF_GROUPED * bool(kind and request.splits)) * MOST_COLUMNS
        + min(columns, MOST_COLUMNS)
        - 1
    )


def deviations_of(
    function: str, density: Density, request: Request, totals: GroupTotals
) -> tuple[Floats, Floats]:
    """(what is to be calibrated, the reach of the rounding of stored means)."""
    deviation = deviation_of(
        function, totals, density.centre(request), typical_variance(density, request)
    )
    rounding = NORMAL_95 * np.sqrt(totals.rounding * (function != "count"))
    return deviation, rounding / np.maximum(totals.rows, 1e-9) if function == "avg" else rounding


@dataclass(frozen=True)
class CalibratedByFamily:
    """A family's (factor, rows): its errors are like noise in smaller groups, and grow with the rows in larger ones."""

    density: Density
    factors: Mapping[str, Sequence[float]]  # for each function, the pairs of all families in turn
    expansion: float  # above 1 if the true answers, and the marginals, were only a sample's
    is_merged: bool  # if so, counts at the knots of a column of many values are estimates

    @property
    def is_counted(self) -> bool:
        return self.expansion == 1

    def _factor(self, function: str, request: Request, rows: Floats | float) -> Floats:
        family = family_of(self.density, request)
        factor, turn = self.factors[function][2 * family : 2 * family + 2]
        return factor * np.sqrt(1 + rows / turn)

    def inflation(self, request: Request, rows: Floats | float) -> Floats:
        sampled = 0.0 if self.is_counted else NORMAL_95 * math.sqrt(self.expansion)
        if len(request.columns) == 1:
            is_guess = self.is_merged and not self.density.marginal(request.column or 0).is_exact
            found = np.hypot(sampled, NORMAL_95 * is_guess) + 0 * rows
        else:
            # The bins of the column are one more key.
            splits = [*request.splits, Split(request.column or 0, [], [], [])]
            found = np.hypot(
                sampled, self._factor("count", Request(request.region, splits, None, False), rows)
            )
        unseen = (
            unseen_rows(self.density, request, self.is_merged) if len(request.columns) > 1 else None
        )
        return found if unseen is None else np.where(np.isnan(unseen[1]), found, 1e9)

    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> Interval:
        density, request = self.density, request._replace(summed=function != "count")
        is_sampled = (
            not self.is_counted and request.region and (function != "count" or request.columns)
        )
        is_exact = totals.is_exact[request.summed]
        reach = None
        if not np.all(is_exact) and columns_at_play(density, request):
            deviation, rounding = deviations_of(function, density, request, totals)
            reach = np.where(
                is_exact,
                0.0,
                np.hypot(self._factor(function, request, totals.rows) * deviation, rounding),
            )
        if is_sampled:
            reach = np.hypot(
                0.0 if reach is None else reach,
                sampling_reach(function, density, request, totals, self.expansion),
            )
        if reach is None:
            return None
        low, high = value - reach, value + reach
        if (unseen := unseen_rows(density, request, self.is_merged)) is not None:
            least, most = self._unseen(function, request, totals, *unseen)
            low, high = (
                np.where(reach > 0, np.fmin(low, least), low),
                np.where(reach > 0, np.fmax(high, most), high),
            )
        return low, high

    def _unseen(
        self, function: str, request: Request, totals: GroupTotals, fewer: Floats, most: Floats
    ) -> Floats:
        """Such rows may all be alike, so their number does not narrow their mean."""
        every = self.density.weight.sum() + self.density.exact.size
        rows = np.array(
            [np.maximum(totals.rows - fewer - 1e-6, 0.0), np.minimum(totals.rows + most, every)]
        )
        if function == "count":
            return rows
        mean = self.density.centre(request) + totals.total / np.maximum(totals.rows, 1e-9)
        reach = _UNSEEN_DEVIATIONS * math.sqrt(typical_variance(self.density, request)) + 0 * most
        means = np.clip([mean - reach, mean + reach], *limits("avg", self.density, request))
        return (
            means
            if function == "avg"
            else np.array([(rows * means[0]).min(axis=0), (rows * means[1]).max(axis=0)])
        )
