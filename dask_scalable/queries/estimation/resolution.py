"""Conditions that are finer than a cube can see, such as one value of a key."""

import math

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.regions import Values, after
from dask_scalable.queries.request import Request

# A range must hold this share of the rows from it to the nearer end, since components are thinner in the tails.
_THINNEST_RANGE, _RAREST_VALUE, _FEW_VALUES = 0.015, 0.05, 20


def unseen_rows(density: Density, request: Request, margin: int) -> tuple[Floats, Floats] | None:
    """For each group, how many rows it may have (fewer, more) than estimated; NaN where its conditions are seen.

    `margin` is the number of further stretches between knots whose counts are in doubt.
    """
    splits, found = {split.column: split for split in request.splits}, None
    shape, is_alone = (
        [len(split.sets) for split in request.splits],
        len(request._replace(column=None).columns) == 1,
    )
    for j in {*splits}.union(*request.region) - density.dimensions:
        marginal = density.marginal(j)
        if not len(marginal.knots) or (marginal.is_exact and len(marginal.knots) <= _FEW_VALUES):
            continue
        asked = [box[j] for box in request.region if j in box]
        if j in splits:
            sets = [
                values & asked[0] if len(asked) == len(request.region) == 1 else values
                for values in splits[j].sets
            ]
            slack = (
                np.array([_slack(density, j, values, margin) for values in sets]).reshape(-1, 2).T
            )
            slack = slack[:, np.indices(shape)[list(splits).index(j)].ravel()]
        else:
            every = [
                own
                for values in dict.fromkeys(asked)
                if (own := _slack(density, j, values, margin))[0] >= 0
            ]
            if not every:
                continue
            slack = np.sum(every, axis=0)[:, None] + np.zeros(request.groups)
        found = slack if found is None else np.fmin(found, slack)
    if found is None or np.isnan(found).all():
        return None
    return (found[0] if is_alone else found[0] + math.inf), found[1]


def _slack(density: Density, column: int, values: Values, margin: int) -> tuple[float, float]:
    """(the rows that may be absent, the most that there can be)."""
    field, marginal, ranges = density.fields[column], density.marginal(column), []
    for low, stop in zip(values.cuts[::2], values.cuts[1::2], strict=True):
        start, end = marginal.rank(low), marginal.rank(stop)
        first, last = max(low, field.low), min(stop, after(field.high))
        is_value = last <= after(first) or (last - first) < (
            1.0 if field.column.kind == "text" else field.step
        )
        least = (
            _RAREST_VALUE * marginal.rows
            if is_value
            else _THINNEST_RANGE * min(end, marginal.rows - start)
        )
        ranges.append((low, stop, end - start, end - start >= least))
    rows, seen = sum(own[2] for own in ranges), [own[2] for own in ranges if own[3]]
    # One hour of every day is many thin ranges, of which only those at the column's ends are seen.
    if values.null or not ranges or (seen and 2 * sum(seen) >= rows):
        return math.nan, math.nan
    fewest, most = map(
        sum, zip(*(marginal.row_bounds(low, stop, margin) for low, stop, *_ in ranges), strict=True)
    )
    return max(rows - fewest, 0.0), min(most, marginal.rows)
