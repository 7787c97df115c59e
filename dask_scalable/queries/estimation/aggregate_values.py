"""One aggregate's estimate and interval in each group, kept within what its column allows.

A cube's dimensions are the columns by which it has exact subtotals, and raking is the scaling of
estimates to agree with those. `intervals.is_counted` is false if the columns' distributions come
from a sample.
"""

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.estimation.estimates import (
    Intervals,
    aggregate_limits,
    column_limits,
    snap_to_whole,
    value_of,
)
from dask_scalable.queries.estimation.lines import ESTIMATE, HIGH, LOW
from dask_scalable.queries.request import ORDER_STATISTICS, Aggregate, GroupTotals, Request


def estimate_total(
    function: str, request: Request, totals: GroupTotals, density: Density, intervals: Intervals
) -> list[Floats]:
    """Return the estimate, low end and high end of a count, sum or mean, each (n_groups,).

    Where the answer is exact, the three are equal, and a count or sum loses the rounding error that
    keeps it from a whole number.
    """
    limits = aggregate_limits(function, density, request)
    value = value_of(function, totals, density.centre(request))
    value = np.minimum(np.maximum(value, limits.low), limits.high)
    if function == "sum" and density.dimensions and request.column in request.selecting_columns:
        # Raking can move a sum beyond what the query's own bounds on the column allow.
        row_limits = column_limits(density, request)
        value = np.clip(value, totals.rows * row_limits.low, totals.rows * row_limits.high)

    interval = intervals.around(function, request, totals, value)
    if interval is None:
        exact_value = value if function == "avg" else snap_to_whole(value)
        return [exact_value, exact_value, exact_value]

    lines = [value, np.maximum(interval.low, limits.low), np.minimum(interval.high, limits.high)]
    if density.dimensions and function != "avg":
        is_exact = np.equal(interval.low, interval.high)
        if is_exact.any():
            exact_value = snap_to_whole(value)
            return [np.where(is_exact, exact_value, line) for line in lines]
    return lines


def estimate_statistic(
    aggregate: Aggregate,
    request: Request,
    distribution: Distribution,
    density: Density,
    intervals: Intervals,
) -> Floats:
    """Return the estimate, low end and high end of any other aggregate: (3, n_groups)."""
    if not density.has_mixture or not request.region:
        # Only real rows count, or none at all, so the answer is exact.
        return distribution.statistic(aggregate)

    assert request.column is not None
    field = density.fields[request.column]
    lines = distribution.statistic(aggregate, intervals.inflation(request, distribution.size))
    if aggregate.function == "distinct" and not intervals.is_counted:
        # A sample may have missed some values.
        lines[HIGH] = np.maximum(lines[HIGH], np.rint(field.most_values))
    if aggregate.function not in ORDER_STATISTICS:
        return lines

    limits = column_limits(density, request)
    if aggregate.function in ("min", "max"):
        is_max = aggregate.function == "max"
        limit = limits.high if is_max else limits.low
        # Adding 0 times the estimate leaves it null in an empty group.
        outer_end = limit + 0 * lines[ESTIMATE]
        if request.region == [{}] and not request.splits and field.low <= field.high:
            # The ends of the whole column are known.
            return np.array([outer_end, outer_end, outer_end])
        if not intervals.is_counted:
            # A sample may have missed the furthest rows, so only the limit is certain.
            lines[HIGH if is_max else LOW] = outer_end
        elif is_max:
            lines[HIGH] = np.minimum(lines[HIGH], outer_end)
        else:
            lines[LOW] = np.maximum(lines[LOW], outer_end)
    return np.clip(lines, limits.low, limits.high)
