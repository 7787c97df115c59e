"""--where: a SQL condition that filters rows, and tells which pieces need not be read.

`expressions.py` explains the terms that the condition is made of, and evaluates them.
"""

import operator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.arrays import Mask
from dask_scalable.errors import InputError
from dask_scalable.queries.parsing.sql import parse_condition
from dask_scalable.sources.expressions import Expression, Term
from dask_scalable.sources.table import RangeLookup, ValueRange

# The comparison that is true where another is false.
_OPPOSITE = {
    "equal": "not_equal",
    "not_equal": "equal",
    "less": "greater_equal",
    "less_equal": "greater",
    "greater": "less_equal",
    "greater_equal": "less",
}
_ORDER_TESTS = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
}


class Where(Expression):
    """A `RowFilter` that is written in SQL."""

    def __init__(self, text: str, schema: pa.Schema) -> None:
        super().__init__(schema)
        try:
            self._term = self.condition_term(parse_condition(text))
            # A trial on no rows finds types that do not go together, before the scan would.
            self.mask_of(pa.record_batch([], names=[]))
        except RecursionError:
            raise InputError(
                "<<where>> is nested too deeply. Use IN for a column's values."
            ) from None
        except InputError as problem:
            raise InputError(f"<<where>>: {problem.template}", problem.code) from None

    def mask_of(self, batch: pa.RecordBatch) -> Mask:
        """Return which rows meet the condition, with shape (n_rows,). Null counts as false."""
        outcomes = self.evaluate(self._term, batch).cast(pa.bool_())
        return np.asarray(pc.fill_null(outcomes, False))

    def may_match(self, range_of: RangeLookup) -> bool:
        """Return False only if no row within these ranges can meet the condition."""
        return _may_give(self._term, range_of, outcome=True)


def _may_give(condition: Term, range_of: RangeLookup, *, outcome: bool) -> bool:
    """Return False only if no row within the ranges can give the condition this outcome."""
    match condition:
        case ("invert", operand):
            return _may_give(operand, range_of, outcome=not outcome)
        case ("and_kleene", *operands):
            possible = (_may_give(operand, range_of, outcome=outcome) for operand in operands)
            return all(possible) if outcome else any(possible)
        case ("or_kleene", *operands):
            possible = (_may_give(operand, range_of, outcome=outcome) for operand in operands)
            return any(possible) if outcome else all(possible)
        case (function, ("column", (name,)), ("constant", value)) if function in _OPPOSITE:
            comparison = function if outcome else _OPPOSITE[function]
            return _may_compare(range_of(name), comparison, value)
    return True


def _may_compare(value_range: ValueRange | None, comparison: str, constant: Any) -> bool:
    """Return False only if no value in the range compares with the constant in this way."""
    if value_range is None:
        return True
    low, high, _ = value_range
    if low is None or constant is None:
        # A comparison with null is neither true nor false.
        return False
    try:
        if comparison == "equal":
            is_possible = low <= constant <= high
        elif comparison == "not_equal":
            is_possible = not (low == high == constant)
        else:
            is_in_order = _ORDER_TESTS[comparison]
            is_possible = is_in_order(low, constant) or is_in_order(high, constant)
        return bool(is_possible)
    except TypeError:
        # The statistics are of a type that says nothing about this constant.
        return True
