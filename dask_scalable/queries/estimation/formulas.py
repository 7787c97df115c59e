"""Arithmetic and conditions on aggregates, by interval arithmetic: the bounds hold wherever those of the parts do.

Values are lines (4, groups): the estimate, its low and high ends, and the true value. NaN is null. A condition is 1
where true, 0 where false and 0.5 where null, which makes AND a minimum and OR a maximum.
"""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.request import Aggregate, Formula

_SWAPPED = [0, 2, 1, 3]


def evaluated(term: Aggregate | Formula, found: Mapping[Aggregate, Floats], label: Ints) -> Floats:
    """`label` (keys, groups) is each group's place among each key's labels, or -1."""
    if isinstance(term, Aggregate):
        return found[term]
    if term.operator == "constant":
        return np.full((4, label.shape[1]), term.parts[0])
    if term.operator == "key":
        return np.tile(np.array(term.parts[1])[label[term.parts[0]]], (4, 1))
    with np.errstate(all="ignore"):
        return _OPERATORS[term.operator](*(evaluated(part, found, label) for part in term.parts))


def _times(a: Floats, b: Floats) -> Floats:
    # An endless bound times 0 is 0.
    corners = np.array([np.where((x == 0) | (y == 0), 0.0, x * y) for x in a[1:3] for y in b[1:3]])
    is_null = np.isnan(a[1] + b[1]) & np.isnan(a[2] + b[2])
    low, high = (np.where(is_null, np.nan, end(corners, axis=0)) for end in (np.min, np.max))
    return np.array([a[0] * b[0], low, high, a[3] * b[3]])


def _over(a: Floats, b: Floats) -> Floats:
    """Division by 0 gives null."""
    inverse = 1 / b[_SWAPPED]
    inverse[1] = np.where((b[1] < 0) & (b[2] >= 0), -np.inf, inverse[1])
    inverse[2] = np.where((b[1] <= 0) & (b[2] > 0), np.inf, inverse[2])
    found, plain = _times(a, inverse), np.where(b == 0, np.nan, a / b)
    found[[0, 3]] = plain[[0, 3]]
    found[1:3] = np.where((a[1] == a[2]) & (b[1] == b[2]), plain[0], found[1:3])
    return found


def _absolute(a: Floats) -> Floats:
    return np.array(
        [abs(a[0]), np.maximum(np.maximum(a[1], -a[2]), 0), np.maximum(-a[1], a[2]), abs(a[3])]
    )


def _rounded(a: Floats, digits: Floats) -> Floats:
    """Halves go away from 0, as in SQL."""
    return np.copysign(np.floor(abs(a) * 10**digits + 0.5), a) / 10**digits


def _below(a: Floats, b: Floats) -> Floats:
    return np.where(np.isnan(a[_SWAPPED]) | np.isnan(b), 0.5, a[_SWAPPED] < b)


def _negated(a: Floats) -> Floats:
    return 1 - a[_SWAPPED]


def _equal(a: Floats, b: Floats) -> Floats:
    return _negated(np.maximum(_below(a, b), _below(b, a)))


_OPERATORS: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": lambda a, b: a - b[_SWAPPED],
    "*": _times,
    "/": _over,
    "abs": _absolute,
    "sqrt": lambda a: np.sqrt(np.where([[0], [1], [0], [0]], np.maximum(a, 0), a)),
    "round": _rounded,
    "coalesce": lambda *parts: reduce(lambda a, b: np.where(np.isnan(a), b, a), parts),
    "nullif": lambda a, b: np.where(a[[0, 0, 0, 3]] == b[[0, 0, 0, 3]], np.nan, a),
    "<": _below,
    "=": _equal,
    "not": _negated,
    "and": np.minimum,
    "or": np.maximum,
    "is null": lambda a: np.isnan(a) * 1.0,
}
