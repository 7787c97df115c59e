"""From totals to an aggregate's value and its 95% interval."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.regions import ANY
from dask_scalable.queries.request import GroupTotals, Request

FUNCTIONS = ("count", "sum", "avg")
# Queries on more columns than this are calibrated together.
MOST_COLUMNS_APART = 3
_NO_ROWS = 1e-9
NORMAL_95 = 1.96

Interval = tuple[Floats, Floats] | None


def value_of(function: str, totals: GroupTotals, centre: float) -> Floats:
    """NaN stands for null, which is SQL's sum and mean of no rows."""
    if function == "count":
        return totals.rows
    rows = np.where(totals.rows > _NO_ROWS, totals.rows, np.nan)
    return totals.total + centre * rows if function == "sum" else centre + totals.total / rows


def snapped(values: Floats) -> Floats:
    """What only rounding keeps from a whole number is that number."""
    whole = np.rint(values)
    return np.where(
        np.abs(values - whole) < np.minimum(1e-11 * np.abs(whole) + 1e-9 * (whole != 0), 0.01),
        whole,
        values,
    )


def deviation_of(
    function: str, totals: GroupTotals, centre: float, variance: float, unseen: float = 1.0
) -> Floats:
    """The deviation if each row in doubt were a coin, and with them one typical row of weight `unseen`."""
    rows, first, second = totals.doubt
    if function == "count":
        return np.sqrt(np.maximum(rows, 0.0) + unseen**2)
    present = np.maximum(totals.rows, _NO_ROWS)
    around = -centre if function == "sum" else totals.total / present
    squares = np.maximum(second - 2 * around * first + around**2 * rows, 0.0) + unseen**2 * (
        variance + around**2
    )
    return np.sqrt(squares) / (1.0 if function == "sum" else present)


class Intervals(Protocol):
    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> Interval:
        """(low, high), or None if the value is exact."""
        ...

    def inflation(self, request: Request, rows: Floats | float) -> Floats | float:
        """From the deviation of the counts in bins of the request's column, in groups of `rows`, to their reach."""
        ...

    @property
    def is_counted(self) -> bool:
        """Whether the marginals are of all rows, not of a sample."""
        ...


def columns_that_matter(density: Density, request: Request) -> set[int]:
    if request.summed or request.column is None or density.fields[request.column].nulls:
        return request.columns
    return request._replace(column=None).columns


def _is_known(density: Density, request: Request, is_counted: Callable[[int], bool]) -> bool:
    """Whether the answer is exact: if the mixture has no part in it, and it cuts only a marginal that `is_counted`."""
    if not request.region or not len(density.weight):
        return True
    if len(columns := columns_that_matter(density, request)) > 1:
        return False
    whole = not request.splits and all(
        v.cuts in ((), ANY.cuts) for box in request.region for v in box.values()
    )
    return whole or all(map(is_counted, columns))


def columns_at_play(density: Density, request: Request) -> int:
    """How many columns a cube's answer depends on, or 0 if it is exact."""
    if _is_known(density, request, lambda column: density.marginal(column).is_exact):
        return 0
    return min(len(columns_that_matter(density, request)), MOST_COLUMNS_APART)


def typical_variance(density: Density, request: Request) -> float:
    return (
        density.marginal(request.column).variance
        if request.summed and request.column is not None
        else 0.0
    )


def sampling_reach(
    function: str, density: Density, request: Request, totals: GroupTotals, expansion: float
) -> Floats:
    """Of a cube in which each counted row stands for `expansion` rows."""
    rows, variance = totals.rows + expansion, typical_variance(density, request)
    mean = density.centre(request) + totals.total / rows
    squares = {"count": rows, "sum": rows * (variance + mean**2), "avg": variance / rows}[function]
    return NORMAL_95 * np.sqrt(expansion * squares)


@dataclass(frozen=True)
class Calibrated:
    """Version 1: deviations times what it took to cover true answers, for each function and number of columns."""

    density: Density
    factors: Mapping[str, Sequence[float]]
    expansion: float  # above 1 if those answers, and the marginals, were only a sample's

    @property
    def is_counted(self) -> bool:
        return self.expansion == 1

    def inflation(self, request: Request, rows: Floats | float) -> Floats | float:
        columns = min(len(request.columns), MOST_COLUMNS_APART)
        # Its factors are those of ranges, and groups are far less certain.
        factor = (columns > 1) * self.factors["count"][columns - 1] * np.sqrt(1 + rows / 100)
        return np.hypot(factor, (not self.is_counted) * NORMAL_95 * math.sqrt(self.expansion))

    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> Interval:
        columns = columns_at_play(self.density, request._replace(summed=function != "count"))
        is_sampled = (
            self.expansion > 1 and request.region and (function != "count" or request.columns)
        )
        if not columns and not is_sampled:
            return None
        centre, variance = self.density.centre(request), typical_variance(self.density, request)
        reach = (columns and self.factors[function][columns - 1]) * deviation_of(
            function, totals, centre, variance
        )
        if is_sampled:
            reach = np.hypot(
                reach, sampling_reach(function, self.density, request, totals, self.expansion)
            )
        return value - reach, value + reach


@dataclass(frozen=True)
class BySample:
    """A sample's own interval for the same query, stretched to hold the estimate. Without one there is none."""

    density: Density
    sample: ExactRows | None
    exact_columns: frozenset[int]  # whose marginals are true, not sampled
    is_counted = False

    def inflation(self, request: Request, rows: Floats | float) -> float:
        if request.columns <= self.exact_columns and len(request.columns) == 1:
            return 0.0
        weight = float(self.density.weight.sum()) / self.density.row_weight
        return 1.5 * NORMAL_95 * math.sqrt(weight / self.sample.size) if self.sample else 1e9

    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> Interval:
        density = self.density
        if _is_known(
            density, request._replace(summed=function != "count"), self.exact_columns.__contains__
        ):
            return None
        if self.sample is None or self.sample.weight is None:
            return value * np.nan, value * np.nan
        centre = density.centre(request)
        seen = self.sample.totals(request, centre, squares=True)
        unseen = 1.5 * float(density.weight.sum()) / self.sample.size
        reach = NORMAL_95 * deviation_of(
            function, seen, centre, typical_variance(density, request), unseen
        )
        middle = value_of(function, seen, centre)
        middle = np.where(np.isnan(middle), 0.0 if function == "sum" else value, middle)
        return np.minimum(middle - reach, value), np.maximum(middle + reach, value)


def limits(
    function: str, density: Density, request: Request
) -> tuple[Floats | float, Floats | float]:
    """What no true answer can pass."""
    if function == "count" or request.column is None:
        return 0.0, math.inf
    field = density.fields[request.column]
    if function == "sum":
        return 0.0 if field.low >= 0 else -math.inf, 0.0 if field.high <= 0 else math.inf
    low, high = hull(request, request.column)
    low, high = max(low, field.low), min(high, field.high)
    shape = [len(split.sets) for split in request.splits]
    for position, split in enumerate(request.splits):
        if split.column == request.column:
            own = np.array(
                [(v.cuts[0], v.cuts[-1]) if v.cuts else ANY.cuts for v in split.sets]
            ).reshape(-1, 2)
            own = own[np.indices(shape)[position].ravel()]
            return np.maximum(low, own[:, 0]), np.minimum(high, np.nextafter(own[:, 1], -np.inf))
    return low, high


def hull(request: Request, column: int) -> tuple[float, float]:
    """The least and greatest value that the region allows in a column."""
    cuts = [box.get(column, ANY).cuts for box in request.region]
    low, stop = (
        min((c[0] for c in cuts if c), default=0.0),
        max((c[-1] for c in cuts if c), default=0.0),
    )
    return low, math.nextafter(stop, -math.inf)
