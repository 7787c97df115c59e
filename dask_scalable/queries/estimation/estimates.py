"""From totals to the value of a count, sum or mean, and to its 95% interval.

`Intervals` says what a way of making intervals must offer. Those of a model and of a cube of format
version 1 are here, and those of later cubes in `calibrated.py`.

Totals are of values less a centre, the column's median knot. A row is in doubt if its component
lies only partly in a group. A marginal is one column's distribution. An inflation is the factor
from a count's standard deviation to half its interval.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.regions import ANY, extent_in
from dask_scalable.queries.request import GroupTotals, Request

TOTAL_FUNCTIONS = ("count", "sum", "avg")
# Queries on more columns than this are calibrated together.
MAX_CALIBRATED_COLUMNS = 3
# Half the width of a normal distribution's 95% interval, in deviations.
NORMAL_95 = 1.96
# A group with no more rows than this is empty.
NO_ROWS = 1e-9
# So large that an interval spans all that is possible.
UNBOUNDED_INFLATION = 1e9
# A sampled row is taken to stand for this much more than its even share of the mixture.
_SAMPLE_ALLOWANCE = 1.5


class GroupBounds(NamedTuple):
    """A low and a high end for each group: (n_groups,), or one number for all groups."""

    low: Floats | float
    high: Floats | float


class Intervals(Protocol):
    """A way of telling how far a density's estimates may be from the truth."""

    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> GroupBounds | None:
        """Return the 95% interval of a count, sum or mean, or None if `value` is exact."""
        ...

    def inflation(self, request: Request, rows: Floats | float) -> Floats | float:
        """Return the factor from a count's deviation to half its interval, for each group.

        It is for counts in bins of the request's column, within groups of so many `rows`.
        """
        ...

    @property
    def is_counted(self) -> bool:
        """Whether the marginals are of all rows, not of a sample."""
        ...


def value_of(function: str, totals: GroupTotals, centre: float) -> Floats:
    """Return each group's count, sum or mean. The sum and mean of no rows are NaN, SQL's null."""
    if function == "count":
        return totals.rows
    rows = np.where(totals.rows > NO_ROWS, totals.rows, np.nan)
    if function == "sum":
        return totals.total + centre * rows
    return centre + totals.total / rows


def snap_to_whole(values: Floats) -> Floats:
    """Return the values, with each that only rounding keeps from a whole number made whole."""
    whole = np.rint(values)
    # Near 0 there is no tolerance, since a very small sum can be true.
    tolerance = np.where(whole == 0, 0.0, 1e-11 * np.abs(whole) + 1e-9)
    is_near = np.abs(values - whole) < np.minimum(tolerance, 0.01)
    return np.where(is_near, whole, values)


def deviation_of(
    function: str, totals: GroupTotals, centre: float, variance: float, extra_weight: float = 1.0
) -> Floats:
    """Return each group's standard deviation if a coin decided on each row in doubt: (n_groups,).

    One typical row, of `extra_weight` and the column's `variance`, is always in doubt too.
    """
    doubt_rows, doubt_total, doubt_squares = totals.doubt
    if function == "count":
        return np.sqrt(np.maximum(doubt_rows, 0.0) + extra_weight**2)

    # A row moves a sum by its distance from 0, and a mean by its distance from that mean. Like
    # the totals, that origin is taken less the centre.
    rows = np.maximum(totals.rows, NO_ROWS)
    origin = -centre if function == "sum" else totals.total / rows
    squares = np.maximum(doubt_squares - 2 * origin * doubt_total + origin**2 * doubt_rows, 0.0)
    deviation = np.sqrt(squares + extra_weight**2 * (variance + origin**2))
    return deviation if function == "sum" else deviation / rows


def typical_variance(density: Density, request: Request) -> float:
    """Return the variance of the column that a request sums, or 0 if it only counts."""
    if request.is_summed and request.column is not None:
        return density.marginal(request.column).variance
    return 0.0


def columns_that_matter(density: Density, request: Request) -> set[int]:
    """Return a request's columns, but for one that is only counted and has no nulls."""
    if request.is_summed or request.column is None or density.fields[request.column].has_nulls:
        return request.columns
    return request.selecting_columns


def count_estimated_columns(density: Density, request: Request) -> int:
    """Return how many columns a cube's answer depends on, up to a limit, or 0 if it is exact."""
    if _is_exact(density, request, lambda column: density.marginal(column).is_exact):
        return 0
    return min(len(columns_that_matter(density, request)), MAX_CALIBRATED_COLUMNS)


def _is_exact(
    density: Density, request: Request, has_exact_marginal: Callable[[int], bool]
) -> bool:
    """Return whether a request's answer is exact even without subtotals.

    It is if the mixture has no part in it, or if it depends on one column only, and either takes
    that column's values all together or finds them in an exact marginal.
    """
    if not request.region or not density.has_mixture:
        return True
    columns = columns_that_matter(density, request)
    if len(columns) > 1:
        return False
    conditions = [values for box in request.region for values in box.values()]
    asks_only_about_nulls = all(values.cuts in ((), ANY.cuts) for values in conditions)
    if asks_only_about_nulls and not request.splits:
        return True
    return all(has_exact_marginal(column) for column in columns)


def depends_on_marginals(function: str, request: Request) -> bool:
    """Return whether an answer rests on the marginals, as all do but a count of no or all rows."""
    if not request.region:
        return False
    return function != "count" or bool(request.columns)


def sampling_inflation(expansion: float) -> float:
    """Return the inflation that is due to counting only one row in `expansion`."""
    if expansion == 1:
        return 0.0
    return NORMAL_95 * math.sqrt(expansion)


def sampling_half_width(
    function: str, density: Density, request: Request, totals: GroupTotals, expansion: float
) -> Floats:
    """Return half the interval that is due to counting only one row in `expansion`: (n_groups,)."""
    rows = totals.rows + expansion
    if function == "count":
        squares = rows
    elif function == "sum":
        mean = density.centre(request) + totals.total / rows
        squares = rows * (typical_variance(density, request) + mean**2)
    else:
        squares = typical_variance(density, request) / rows
    return NORMAL_95 * np.sqrt(expansion * squares)


def aggregate_limits(function: str, density: Density, request: Request) -> GroupBounds:
    """Return the limits that no true count, sum or mean can pass.

    A sum is limited only by the sign of its column's values.
    """
    if function == "count" or request.column is None:
        return GroupBounds(0.0, math.inf)
    if function == "avg":
        return column_limits(density, request)
    field = density.fields[request.column]
    low = 0.0 if field.low >= 0 else -math.inf
    high = 0.0 if field.high <= 0 else math.inf
    return GroupBounds(low, high)


def column_limits(density: Density, request: Request) -> GroupBounds:
    """Return the least and greatest value that the request's column can have in each group."""
    assert request.column is not None
    field = density.fields[request.column]
    extent = extent_in(request.region, request.column)
    low = max(extent.low, field.low)
    high = min(extent.high, field.high)
    for axis, split in enumerate(request.splits):
        if split.column != request.column:
            continue
        # The column is grouped by, too, so each group has narrower limits.
        cuts_by_set = [values.cuts or ANY.cuts for values in split.sets]
        ends_by_set = np.array([(cuts[0], cuts[-1]) for cuts in cuts_by_set]).reshape(-1, 2)
        set_of_group = np.indices(request.shape)[axis].ravel()
        starts, stops = ends_by_set[set_of_group].T
        return GroupBounds(np.maximum(low, starts), np.minimum(high, np.nextafter(stops, -np.inf)))
    return GroupBounds(low, high)


@dataclass(frozen=True)
class Version1Intervals:
    """The intervals of a cube of format version 1.

    A deviation is multiplied by what it took to cover the true answers of test queries with the
    same function and number of columns.
    """

    density: Density
    factors: Mapping[str, Sequence[float]]  # for each function, by number of columns from 1
    expansion: float  # above 1 if those answers, and the marginals, were only a sample's

    @property
    def is_counted(self) -> bool:
        """Whether the marginals are of all rows, not of a sample."""
        return self.expansion == 1

    def inflation(self, request: Request, rows: Floats | float) -> Floats | float:
        """Return the factor from a count's deviation to half its interval, for each group."""
        n_columns = min(len(request.columns), MAX_CALIBRATED_COLUMNS)
        range_factor = self.factors["count"][n_columns - 1] if n_columns > 1 else 0.0
        # Its factors are those of ranges, and groups are far less certain.
        group_factor = range_factor * np.sqrt(1 + rows / 100)
        return np.hypot(group_factor, sampling_inflation(self.expansion))

    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> GroupBounds | None:
        """Return the 95% interval of a count, sum or mean, or None if `value` is exact."""
        density = self.density
        n_columns = count_estimated_columns(
            density, request._replace(is_summed=function != "count")
        )
        is_sampled = self.expansion > 1 and depends_on_marginals(function, request)
        if n_columns == 0 and not is_sampled:
            return None
        factor = self.factors[function][n_columns - 1] if n_columns else 0.0
        variance = typical_variance(density, request)
        half_width = factor * deviation_of(function, totals, density.centre(request), variance)
        if is_sampled:
            from_sampling = sampling_half_width(function, density, request, totals, self.expansion)
            half_width = np.hypot(half_width, from_sampling)
        return GroupBounds(value - half_width, value + half_width)


@dataclass(frozen=True)
class SampleIntervals:
    """The intervals of a clustering model.

    Each is that of the sample's own answer to the query, stretched to hold the estimate. Without a
    sample there is none.
    """

    density: Density
    sample: ExactRows | None
    exact_columns: frozenset[int]  # whose marginals are true, not sampled

    @property
    def is_counted(self) -> bool:
        """Whether the marginals are of all rows, which a model's are not."""
        return False

    def inflation(self, request: Request, rows: Floats | float) -> float:
        """Return the factor from a count's deviation to half its interval, for all groups."""
        columns = request.columns
        if len(columns) == 1 and columns <= self.exact_columns:
            return 0.0
        if self.sample is None:
            return UNBOUNDED_INFLATION
        mixture_rows = float(self.density.weight.sum()) / self.density.row_weight
        return _SAMPLE_ALLOWANCE * NORMAL_95 * math.sqrt(mixture_rows / self.sample.size)

    def around(
        self, function: str, request: Request, totals: GroupTotals, value: Floats
    ) -> GroupBounds | None:
        """Return the 95% interval of a count, sum or mean, or None if `value` is exact."""
        density = self.density
        as_needed = request._replace(is_summed=function != "count")
        if _is_exact(density, as_needed, lambda column: column in self.exact_columns):
            return None
        if self.sample is None or self.sample.weight is None:
            unknown = np.full_like(value, np.nan)
            return GroupBounds(unknown, unknown)

        centre = density.centre(request)
        sample_totals = self.sample.totals(request, centre, with_doubt=True)
        variance = typical_variance(density, request)
        extra_weight = _SAMPLE_ALLOWANCE * float(density.weight.sum()) / self.sample.size
        deviation = deviation_of(function, sample_totals, centre, variance, extra_weight)
        half_width = NORMAL_95 * deviation

        sample_value = value_of(function, sample_totals, centre)
        if_none_sampled = 0.0 if function == "sum" else value
        middle = np.where(np.isnan(sample_value), if_none_sampled, sample_value)
        low = np.minimum(middle - half_width, value)
        high = np.maximum(middle + half_width, value)
        return GroupBounds(low, high)
