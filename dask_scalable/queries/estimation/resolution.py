"""Conditions that are finer than a cube can see, such as one value of a key.

The mixture knows nothing about the rows of so thin a range in particular. All that can be said of
their number comes from the knots of the column's marginal around it.

A marginal is one column's distribution, with exact counts at its knots. A dimension has exact
subtotals, so all its values are seen. Intervals are widened to hold the bounds that are found here.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.fields import Field
from dask_scalable.queries.regions import ValueSet, next_float
from dask_scalable.queries.request import Request

# To be seen, a range must hold this share of the rows from it to the nearer end of the column,
# since components are thinner in the tails.
_THINNEST_RANGE = 0.015
# A single value must hold this share of all the column's rows.
_RAREST_VALUE = 0.05
# In a column of no more values than this, every value is seen.
_FEW_VALUES = 20


class UnseenRows(NamedTuple):
    """How far each group's rows may be from their estimate: (n_groups,), NaN where it is seen."""

    most_missing: Floats
    most_extra: Floats


class _Slack(NamedTuple):
    """The same as `UnseenRows`, for one set of one column's values."""

    most_missing: float
    most_extra: float


def unseen_rows(density: Density, request: Request, n_doubtful_knots: int) -> UnseenRows | None:
    """Return the doubt about groups whose conditions are too fine to see, or None if none are.

    `n_doubtful_knots` is the number of knots on each side of a range whose counts are in doubt too.
    """
    columns = request.selecting_columns
    tightest = None
    for column in columns - density.dimensions:
        marginal = density.marginal(column)
        n_knots = len(marginal.knots)
        if n_knots == 0 or (marginal.is_exact and n_knots <= _FEW_VALUES):
            continue
        slack = _slack_by_group(density, request, column, n_doubtful_knots)
        if slack is not None:
            tightest = slack if tightest is None else np.fmin(tightest, slack)
    if tightest is None:
        return None
    most_missing, most_extra = tightest
    if len(columns) > 1:
        # The other columns' conditions may leave none of the rows. NaN stays NaN.
        most_missing = most_missing + math.inf
    return UnseenRows(most_missing, most_extra)


def _slack_by_group(
    density: Density, request: Request, column: int, n_doubtful_knots: int
) -> Floats | None:
    """Return the slack that one column leaves each group, or None if all of them are seen.

    It is (2, n_groups), with the fields of `_Slack` as its lines, and NaN for a group that is seen.
    """
    field = density.fields[column]
    marginal = density.marginal(column)
    conditions = [box[column] for box in request.region if column in box]
    grouped_columns = [split.column for split in request.splits]
    if column not in grouped_columns:
        distinct_conditions = dict.fromkeys(conditions)
        slacks = [
            _slack(field, marginal, values, n_doubtful_knots) for values in distinct_conditions
        ]
        unseen = [slack for slack in slacks if slack is not None]
        if not unseen:
            return None
        return np.sum(unseen, axis=0)[:, None] + np.zeros(request.n_groups)

    axis = grouped_columns.index(column)
    sets = request.splits[axis].sets
    if len(conditions) == len(request.region) == 1:
        sets = [values & conditions[0] for values in sets]
    slack_by_set = np.full((2, len(sets)), np.nan)
    for place, values in enumerate(sets):
        slack = _slack(field, marginal, values, n_doubtful_knots)
        if slack is not None:
            slack_by_set[0, place] = slack.most_missing
            slack_by_set[1, place] = slack.most_extra
    if np.isnan(slack_by_set).all():
        return None
    set_of_group = np.indices(request.shape)[axis].ravel()
    return slack_by_set[:, set_of_group]


def _slack(
    field: Field, marginal: Marginal, values: ValueSet, n_doubtful_knots: int
) -> _Slack | None:
    """Return how far the rows in a set of values may be from their estimate, or None if seen."""
    if values.null or not values.cuts:
        return None
    ranges = list(zip(values.cuts[::2], values.cuts[1::2], strict=True))
    rows_by_range = []
    rows_by_seen_range = []
    for low, stop in ranges:
        low_rank = marginal.rank(low)
        stop_rank = marginal.rank(stop)
        if _is_single_value(field, low, stop):
            min_rows = _RAREST_VALUE * marginal.rows
        else:
            min_rows = _THINNEST_RANGE * min(stop_rank, marginal.rows - low_rank)
        rows = stop_rank - low_rank
        rows_by_range.append(rows)
        if rows >= min_rows:
            rows_by_seen_range.append(rows)

    # One hour of every day is many thin ranges, of which only those at the column's ends are seen.
    # So a set is seen only if half its rows are.
    estimated_rows = sum(rows_by_range)
    if rows_by_seen_range and 2 * sum(rows_by_seen_range) >= estimated_rows:
        return None
    bounds = [marginal.row_bounds(low, stop, n_doubtful_knots) for low, stop in ranges]
    fewest_rows = sum(bound.fewest for bound in bounds)
    most_rows = sum(bound.most for bound in bounds)
    return _Slack(max(estimated_rows - fewest_rows, 0.0), min(most_rows, marginal.rows))


def _is_single_value(field: Field, low: float, stop: float) -> bool:
    """Return whether a range has room for just one of a field's values."""
    low = max(low, field.low)
    stop = min(stop, next_float(field.high))
    spacing = 1.0 if field.column.kind == "text" else field.step
    return stop <= next_float(low) or stop - low < spacing
