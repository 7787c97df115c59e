"""From SQL to terms: arithmetic on aggregates, and the conditions of HAVING.

A term has one value for each group: it is an aggregate, a number, or a formula of terms. A
condition is 1 where true, 0 where false and 0.5 where null. A key is one expression of GROUP BY,
with a label and a set of its column's values for each of its groups.
"""

import math
from collections.abc import Callable, Sequence

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.parsing.aggregates import (
    AGGREGATE_NODES,
    SELECT_HELP,
    ZERO,
    AggregateReader,
)
from dask_scalable.queries.parsing.conditions import region_of
from dask_scalable.queries.parsing.syntax import (
    Node,
    check_parts,
    column_of,
    columns_in,
    excerpt,
    finite_number,
    has_aggregate,
    is_arithmetic_on_numbers,
    unsupported,
    without_parentheses,
)
from dask_scalable.queries.regions import ANY, Region
from dask_scalable.queries.request import Formula, Key, KeyCondition, NumberTerm, Term

_BINARY_OPERATORS = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*", exp.Div: "/", exp.Nullif: "nullif"}
_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)
_FLOAT_TYPES = (exp.DataType.Type.DOUBLE, exp.DataType.Type.FLOAT)
_MAX_ROUNDING_DIGITS = 20
_NULL_TRUTH = 0.5


class TermReader:
    """Reads expressions that have one value for each group.

    `resolve_alias` returns the expression that a name stands for, and any other node as it is.
    """

    def __init__(
        self, fields: Fields, aggregates: AggregateReader, resolve_alias: Callable[[Node], Node]
    ) -> None:
        self._fields = fields
        self._aggregates = aggregates
        self._resolve_alias = resolve_alias

    def read_value(self, node: Node) -> Term:
        """Return the term for an aggregate, a number, or arithmetic on those."""
        node = without_parentheses(self._resolve_alias(without_parentheses(node)))
        kind = type(node)
        if kind in AGGREGATE_NODES:
            return self._aggregates.read(node)
        if is_arithmetic_on_numbers(node):
            return NumberTerm(finite_number(node))
        if kind in _BINARY_OPERATORS:
            left = self.read_value(node.this)
            right = self.read_value(node.expression)
            return Formula(_BINARY_OPERATORS[kind], (left, right))
        if kind is exp.Null:
            return NumberTerm(math.nan)
        if column_of(node, self._fields) is not None:
            raise InputError(
                f"{excerpt(node)} is neither in GROUP BY nor inside count, sum or avg. "
                "Add it to one.",
                "query",
            )
        return self._read_function(node)

    def read_condition(self, node: Node, keys: Sequence[Key]) -> Term:
        """Return the term for a condition of HAVING, on aggregates or on the `keys` of GROUP BY."""
        node = without_parentheses(node)
        kind = type(node)
        if kind is exp.Not:
            return Formula("not", (self.read_condition(node.this, keys),))
        if kind in (exp.And, exp.Or):
            left = self.read_condition(node.this, keys)
            right = self.read_condition(node.expression, keys)
            return Formula(node.key, (left, right))
        if not self._uses_aggregate(node):
            return _read_key_condition(node, self._fields, keys)
        test = self._read_test(node)
        if node.args.get("negate"):
            return Formula("not", (test,))
        return test

    def _read_function(self, node: Node) -> Term:
        """Read a minus sign, abs, sqrt, round, coalesce or a cast to a float."""
        kind = type(node)
        if kind is exp.Neg:
            return Formula("-", (ZERO, self.read_value(node.this)))
        if kind in (exp.Abs, exp.Sqrt):
            return Formula(node.key, (self.read_value(node.this),))
        if kind is exp.Round:
            check_parts(node, "this", "decimals")
            decimals = node.args.get("decimals")
            digits = int(finite_number(decimals)) if decimals else 0
            digits = min(max(digits, -_MAX_ROUNDING_DIGITS), _MAX_ROUNDING_DIGITS)
            return Formula("round", (self.read_value(node.this), NumberTerm(float(digits))))
        if kind is exp.Coalesce:
            arguments = [node.this, *node.expressions]
            return Formula("coalesce", tuple(map(self.read_value, arguments)))
        if kind is exp.Cast and node.to.this in _FLOAT_TYPES:
            return self.read_value(node.this)
        raise unsupported(node, SELECT_HELP)

    def _uses_aggregate(self, node: Node) -> bool:
        """Return whether a node calls an aggregate, or names one by its alias."""
        if has_aggregate(node):
            return True
        return any(has_aggregate(self._resolve_alias(name)) for name in node.find_all(exp.Column))

    def _read_test(self, node: Node) -> Formula:
        """Read a comparison, BETWEEN, IN or IS NULL on aggregates."""
        kind = type(node)
        if kind in _COMPARISONS:
            return self._read_comparison(kind, node.this, node.expression)
        if kind is exp.Between:
            check_parts(node, "this", "low", "high")
            from_low = self._read_comparison(exp.GTE, node.this, node.args["low"])
            up_to_high = self._read_comparison(exp.LTE, node.this, node.args["high"])
            return Formula("and", (from_low, up_to_high))
        if kind is exp.In and node.expressions:
            tests = [self._read_comparison(exp.EQ, node.this, item) for item in node.expressions]
            return Formula("or", tuple(tests))
        if kind is exp.Is and type(node.expression) is exp.Null:
            return Formula("is null", (self.read_value(node.this),))
        raise unsupported(
            node, "HAVING compares aggregates by =, <>, <, <=, >, >=, BETWEEN, IN or IS NULL."
        )

    def _read_comparison(self, kind: type, left_node: Node, right_node: Node) -> Formula:
        """Return any of the six comparisons in terms of `=`, `<` and `not`."""
        left = self.read_value(left_node)
        right = self.read_value(right_node)
        if kind in (exp.EQ, exp.NEQ):
            test = Formula("=", (left, right))
        elif kind in (exp.LT, exp.GTE):
            test = Formula("<", (left, right))
        else:
            test = Formula("<", (right, left))
        if kind in (exp.NEQ, exp.GTE, exp.LTE):
            return Formula("not", (test,))
        return test


def _read_key_condition(node: Node, fields: Fields, keys: Sequence[Key]) -> KeyCondition:
    """Read a condition on one column, for which some key must decide it in every group."""
    true_region = region_of(node, fields, wanted=True)
    false_region = region_of(node, fields, wanted=False)
    columns = columns_in(node, fields)
    for position, key in enumerate(keys):
        if columns != {key.column}:
            continue
        truths = _truth_by_label(key, true_region, false_region)
        if truths is not None:
            # Where the key is rolled up it is null, even if the column never is.
            return KeyCondition(position, (*truths, _truth_for_null(node)))
    raise unsupported(node, "Move it to WHERE.")


def _truth_for_null(test: Node) -> float:
    """Return the truth of one test on a column that is null. Only IS gives a true or a false."""
    if type(test) is not exp.Is:
        return _NULL_TRUTH
    is_true = type(test.expression) is exp.Null
    if test.args.get("negate"):
        is_true = not is_true
    return float(is_true)


def _truth_by_label(key: Key, true_region: Region, false_region: Region) -> list[float] | None:
    """Return a condition's truth under each label, or None if it varies under one of them."""
    truths = []
    for values in key.sets:
        can_be_true = any(box.get(key.column, ANY) & values for box in true_region)
        can_be_false = any(box.get(key.column, ANY) & values for box in false_region)
        if can_be_true and can_be_false:
            return None
        if can_be_true:
            truths.append(1.0)
        elif can_be_false:
            truths.append(0.0)
        else:
            truths.append(_NULL_TRUTH)
    return truths
