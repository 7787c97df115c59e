"""Arithmetic and conditions on aggregates, by interval arithmetic.

The bounds of a result hold wherever those of its operands do. Every operand and result is
(N_VALUE_LINES, n_groups): the estimate, its low and high ends, and the true value. NaN is null. A
condition is 1 where true, 0 where false and 0.5 where null, which makes AND a minimum and OR a
maximum.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.estimation.lines import ESTIMATE, HIGH, LOW, N_VALUE_LINES, TRUE
from dask_scalable.queries.request import Aggregate, KeyCondition, NumberTerm, Term

_ENDS = slice(LOW, HIGH + 1)
_POINTS = [ESTIMATE, TRUE]
# For an operand that the result falls with: its high end gives the result's low end.
_ENDS_SWAPPED = [ESTIMATE, HIGH, LOW, TRUE]
_ESTIMATE_AT_ENDS = [ESTIMATE, ESTIMATE, ESTIMATE, TRUE]


class GroupValues(NamedTuple):
    """The labels and the aggregates of an answer's groups, from which any term follows."""

    labels: Ints  # (n_keys, n_groups): each group's place in each key's labels, or -1 if rolled up
    aggregates: Mapping[Aggregate, Floats]  # each (N_VALUE_LINES, n_groups)

    def evaluate(self, term: Term) -> Floats:
        """Return a term's value in each group: (N_VALUE_LINES, n_groups)."""
        if isinstance(term, Aggregate):
            return self.aggregates[term]
        if isinstance(term, NumberTerm):
            n_groups = self.labels.shape[1]
            return np.full((N_VALUE_LINES, n_groups), term.value)
        if isinstance(term, KeyCondition):
            truth = np.array(term.truth_by_label)[self.labels[term.key]]
            return np.tile(truth, (N_VALUE_LINES, 1))
        operands = [self.evaluate(operand) for operand in term.operands]
        with np.errstate(all="ignore"):
            return _OPERATORS[term.operator](*operands)


def _subtract(left: Floats, right: Floats) -> Floats:
    """Return the difference, whose low end is the left's low end less the right's high end."""
    return left - right[_ENDS_SWAPPED]


def _multiply(left: Floats, right: Floats) -> Floats:
    """Return the product, whose ends are the least and greatest of the ends' four products."""
    products = []
    for left_end in left[_ENDS]:
        for right_end in right[_ENDS]:
            # An endless bound times 0 is 0.
            has_zero = (left_end == 0) | (right_end == 0)
            products.append(np.where(has_zero, 0.0, left_end * right_end))
    corners = np.array(products)
    is_null = np.isnan(left[LOW] + right[LOW]) & np.isnan(left[HIGH] + right[HIGH])
    low = np.where(is_null, np.nan, corners.min(axis=0))
    high = np.where(is_null, np.nan, corners.max(axis=0))
    return np.array([left[ESTIMATE] * right[ESTIMATE], low, high, left[TRUE] * right[TRUE]])


def _divide(dividend: Floats, divisor: Floats) -> Floats:
    """Return the quotient. Division by 0 gives null, and an interval that holds 0 no bound."""
    inverse = 1 / divisor[_ENDS_SWAPPED]
    nears_zero_from_below = (divisor[LOW] < 0) & (divisor[HIGH] >= 0)
    nears_zero_from_above = (divisor[LOW] <= 0) & (divisor[HIGH] > 0)
    inverse[LOW] = np.where(nears_zero_from_below, -np.inf, inverse[LOW])
    inverse[HIGH] = np.where(nears_zero_from_above, np.inf, inverse[HIGH])
    quotient = _multiply(dividend, inverse)

    # Multiplying by the inverse rounds twice, so whatever is a single number is divided directly.
    direct = np.where(divisor == 0, np.nan, dividend / divisor)
    quotient[_POINTS] = direct[_POINTS]
    is_exact = (dividend[LOW] == dividend[HIGH]) & (divisor[LOW] == divisor[HIGH])
    quotient[_ENDS] = np.where(is_exact, direct[ESTIMATE], quotient[_ENDS])
    return quotient


def _absolute(operand: Floats) -> Floats:
    """Return the absolute value. Its low end is 0 if the interval holds 0."""
    low = np.maximum(np.maximum(operand[LOW], -operand[HIGH]), 0)
    high = np.maximum(-operand[LOW], operand[HIGH])
    return np.array([abs(operand[ESTIMATE]), low, high, abs(operand[TRUE])])


def _square_root(operand: Floats) -> Floats:
    """Return the root. That of a negative number is null, but a low end stops at 0."""
    radicand = operand.copy()
    radicand[LOW] = np.maximum(operand[LOW], 0)
    return np.sqrt(radicand)


def _round(operand: Floats, digits: Floats) -> Floats:
    """Round to so many decimal places. Halves go away from 0, as in SQL."""
    scale = 10**digits
    return np.copysign(np.floor(abs(operand) * scale + 0.5), operand) / scale


def _coalesce(first: Floats, *fallbacks: Floats) -> Floats:
    """Return the first operand that is not null, line by line."""
    result = first
    for fallback in fallbacks:
        result = np.where(np.isnan(result), fallback, result)
    return result


def _null_if(operand: Floats, other: Floats) -> Floats:
    """Return `operand`, or null where it equals `other`. Its ends go by its estimate."""
    is_equal = operand[_ESTIMATE_AT_ENDS] == other[_ESTIMATE_AT_ENDS]
    return np.where(is_equal, np.nan, operand)


def _null_without_rows(total: Floats, rows: Floats) -> Floats:
    """Return `total`, or null where it is of no rows. Its ends stay while there may be some.

    A sum of a CASE is worked out from counts, and would otherwise be 0 where SQL gives null.
    """
    is_empty = rows[[ESTIMATE, HIGH, HIGH, TRUE]] == 0
    return np.where(is_empty, np.nan, total)


def _any(*conditions: Floats) -> Floats:
    """Return the OR of any number of conditions, as IN needs it."""
    return np.max(conditions, axis=0)


def _less(left: Floats, right: Floats) -> Floats:
    """Return `left < right`, whose low end says if it surely holds, and high end if it may."""
    swapped_left = left[_ENDS_SWAPPED]
    is_null = np.isnan(swapped_left) | np.isnan(right)
    return np.where(is_null, 0.5, swapped_left < right)


def _negate(condition: Floats) -> Floats:
    """Return NOT, which surely holds where the condition cannot. Null stays null."""
    return 1 - condition[_ENDS_SWAPPED]


def _equal(left: Floats, right: Floats) -> Floats:
    """Return `left = right`: neither is less. It may hold wherever the intervals overlap."""
    differs = np.maximum(_less(left, right), _less(right, left))
    return _negate(differs)


def _is_null(operand: Floats) -> Floats:
    return np.isnan(operand).astype(np.float64)


_OPERATORS: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": _subtract,
    "*": _multiply,
    "/": _divide,
    "abs": _absolute,
    "sqrt": _square_root,
    "round": _round,
    "coalesce": _coalesce,
    "nullif": _null_if,
    "null without rows": _null_without_rows,
    "<": _less,
    "=": _equal,
    "not": _negate,
    "and": np.minimum,
    "or": _any,
    "is null": _is_null,
}
