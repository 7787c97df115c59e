"""Where a cluster lies on a circle or in an order, as a span such as "22:30 to 01:30".

"High" and "low" mean nothing in a column that wraps, and one level says little of an ordered one.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, weighted_quantiles
from dask_scalable.features.rulers import Turn
from dask_scalable.formatting import clock_time
from dask_scalable.models.results.membership import Membership
from dask_scalable.schema import Column

# A span on a circle reaches from and to these quantiles, and then on to round values.
_END_QUANTILES = np.array([0.05, 0.95])
_MIN_STEPS_IN_A_SPAN = 5
_CLOCK_STEPS = (3600, 1800, 900, 300, 60)


class Span(NamedTuple):
    """A stretch of values, both ends included, and the shares of all rows that lie within it."""

    words: str
    share: float  # of the cluster
    table_share: float


def span_on_circle(membership: Membership, position: int, cluster: int) -> Span | None:
    """Return the span that holds most of a cluster, or None if that goes all the way round.

    The cluster must have values in the numeric column at `position`.
    """
    column = membership.schema.numeric[position]
    turn = membership.turns[position]
    members = membership.members[cluster]
    weight = membership.rows.weight
    values = membership.rows.values[:, position]
    unwrapped = turn.unwrapped(values[members], weight[members])
    low, high = weighted_quantiles(unwrapped, weight[members], _END_QUANTILES).tolist()
    if math.isnan(low):
        return None
    step = _round_step(column, high - low, turn)
    ends = np.array([math.floor(round(low / step, 6)), math.ceil(round(high / step, 6))]) * step
    if ends[1] - ends[0] >= turn.period:
        return None

    # These are the very numbers that the words spell.
    first, last = (float(f"{end:.12g}") for end in turn.wrapped(ends))
    if not turn.holds_all:
        values = turn.wrapped(values)
    if first <= last:
        is_within = (values >= first) & (values <= last)
    else:
        is_within = (values >= first) | (values <= last)
    return Span(
        words=" to ".join(dict.fromkeys(_spelled(column, end) for end in (first, last))),
        share=float(np.average(is_within[members], weights=weight[members])),
        table_share=float(np.average(is_within, weights=weight)),
    )


def _round_step(column: Column, width: float, turn: Turn) -> float:
    """Return the step that the ends of a span of this width are multiples of."""
    largest = max(width, turn.period * 1e-6) / _MIN_STEPS_IN_A_SPAN
    if column.is_time_of_day:
        return next((step for step in _CLOCK_STEPS if step <= largest), _CLOCK_STEPS[-1])
    step = 10.0 ** math.floor(math.log10(largest))
    return max(step, 1.0) if column.stored == "integer" else step


def _spelled(column: Column, value: float) -> str:
    return clock_time(value) if column.is_time_of_day else f"{value:z.12g}"


def levels_of_span(shares: Floats, table_shares: Floats) -> Ints:
    """Return the neighbouring levels in which a cluster leads the table by most.

    shares, table_shares: (n_levels,), from the lowest level. The result has positions in those.
    """
    lead_below = np.append(0.0, np.cumsum(shares - table_shares))
    last = int(np.argmax(lead_below[1:] - np.minimum.accumulate(lead_below[:-1])))
    first = int(np.argmin(lead_below[: last + 1]))
    return np.arange(first, last + 1)
