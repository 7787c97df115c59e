"""A condition as the region in which it is true, by SQL's three-valued logic.

Where a condition is null it is neither true nor false, so NOT is no complement. Instead, every
function here is told which truth value is `wanted`, and NOT asks for the other.

A region is a list of boxes, each with the allowed values of some columns. So `[]` has no rows, and
`[{}]` has all of them.
"""

import math
from fnmatch import fnmatchcase
from functools import reduce

from sqlglot import exp

from dask_scalable.queries.fields import Field, Fields
from dask_scalable.queries.parsing.syntax import (
    Node,
    check_parts,
    column_of,
    constant_value,
    unsupported,
    without_parentheses,
)
from dask_scalable.queries.regions import (
    NOT_NULL,
    NULL,
    Region,
    ValueSet,
    intersection_of,
    next_float,
    union_of,
)

_OPERATORS = {exp.EQ: "=", exp.NEQ: "<>", exp.LT: "<", exp.LTE: "<=", exp.GT: ">", exp.GTE: ">="}
_MIRRORED_OPERATORS = {"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_LIKE_TO_GLOB = str.maketrans({"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"})
_HELP = (
    "Conditions compare a column with constants by =, <>, <, <=, >, >=, BETWEEN, IN, LIKE or "
    "IS NULL."
)


def region_of(node: Node, fields: Fields, *, wanted: bool = True) -> Region:
    """Return the region in which a condition has the `wanted` truth value."""
    node = without_parentheses(node)
    kind = type(node)
    if kind is exp.Not:
        return region_of(node.this, fields, wanted=not wanted)
    if kind in (exp.And, exp.Or):
        # `a AND b AND c` is a tree that leans left. A loop walks it, since it can be very deep.
        right_to_left = []
        while type(node) is kind:
            right_to_left.append(region_of(node.expression, fields, wanted=wanted))
            node = node.this
        right_to_left.append(region_of(node, fields, wanted=wanted))
        # AND is true where all its operands are, and OR is false where all its operands are.
        needs_all = wanted if kind is exp.And else not wanted
        combine = intersection_of if needs_all else union_of
        return reduce(combine, reversed(right_to_left))
    if kind in (exp.Boolean, exp.Null):
        return [{}] if constant_value(node) is wanted else []

    if node.args.get("negate"):
        wanted = not wanted
    if kind in _OPERATORS:
        return _region_of_comparison(node, fields, wanted)
    column = column_of(node if kind is exp.Column else node.this, fields)
    if column is None:
        raise unsupported(node, _HELP)
    return region_of_values(fields, column, _values_of_test(node, fields[column], wanted))


def region_of_values(fields: Fields, column: int, values: ValueSet) -> Region:
    """Return the region in which a column has one of these values.

    A set that misses or spans all that the column holds puts no condition on it: the region then
    has no rows, or all.
    """
    field = fields[column]
    stop = next_float(field.high)
    held = values & ValueSet.between(field.low, stop, null=field.has_nulls)
    if not held:
        return []
    # A range that reaches an end of the column is left open at that end.
    cuts = list(held.cuts)
    if cuts and cuts[0] == field.low:
        cuts[0] = -math.inf
    if cuts and cuts[-1] == stop:
        cuts[-1] = math.inf
    allowed = ValueSet(tuple(cuts), held.null)
    if allowed.cuts == NOT_NULL.cuts and allowed.null == field.has_nulls:
        return [{}]
    return [{column: allowed}]


def _region_of_comparison(node: Node, fields: Fields, wanted: bool) -> Region:
    """Return the region for `column < constant` and the like, with the column on either side."""
    operator = _OPERATORS[type(node)]
    column = column_of(node.this, fields)
    other_side = node.expression
    if column is None:
        operator = _MIRRORED_OPERATORS[operator]
        column = column_of(node.expression, fields)
        other_side = node.this
    if column is None:
        raise unsupported(node, _HELP)
    literal = constant_value(other_side)
    # A comparison with NULL is neither true nor false.
    if literal is None:
        return []
    matching = fields[column].compared(operator, literal)
    return region_of_values(fields, column, matching if wanted else NOT_NULL - matching)


def _values_of_test(node: Node, field: Field, wanted: bool) -> ValueSet:
    """Return the values for which BETWEEN, IN, IS, LIKE or a boolean column is as `wanted`."""
    kind = type(node)
    if kind is exp.Between:
        return _values_between(node, field, wanted)
    if kind is exp.In:
        return _values_in(node, field, wanted)
    if kind is exp.Is and type(node.expression) is exp.Null:
        return NULL if wanted else NOT_NULL
    if field.column.kind == "boolean" and kind is exp.Column:
        matching = field.among([True])
        return matching if wanted else NOT_NULL - matching
    if field.column.kind == "boolean" and kind is exp.Is and type(node.expression) is exp.Boolean:
        matching = field.among([node.expression.this])
        # IS TRUE and IS FALSE are never null: for null, they are false.
        return matching if wanted else (NOT_NULL - matching) | NULL
    if field.column.kind == "text" and kind in (exp.Like, exp.ILike):
        return _values_like(node, field, wanted)
    raise unsupported(node, _HELP)


def _values_between(node: Node, field: Field, wanted: bool) -> ValueSet:
    """Read BETWEEN. With a null end it is never true, but the other end can make it false."""
    check_parts(node, "this", "low", "high")
    low = constant_value(node.args["low"])
    high = constant_value(node.args["high"])
    not_ruled_out = NOT_NULL
    if low is not None:
        not_ruled_out &= field.compared(">=", low)
    if high is not None:
        not_ruled_out &= field.compared("<=", high)
    if not wanted:
        return NOT_NULL - not_ruled_out
    if low is None or high is None:
        return ValueSet()
    return not_ruled_out


def _values_in(node: Node, field: Field, wanted: bool) -> ValueSet:
    """Read IN. With a null in its list it is never false."""
    check_parts(node, "this", "expressions", "negate")
    literals = [constant_value(item) for item in node.expressions]
    matching = field.among([literal for literal in literals if literal is not None])
    if wanted:
        return matching
    if None in literals:
        return ValueSet()
    return NOT_NULL - matching


def _values_like(node: Node, field: Field, wanted: bool) -> ValueSet:
    """Read LIKE or ILIKE, by matching its pattern against each of the column's categories."""
    pattern = constant_value(node.expression)
    if not isinstance(pattern, str):
        raise unsupported(node, _HELP)
    field.check_unfolded("matched by LIKE")
    if type(node) is exp.ILike:
        glob = pattern.lower().translate(_LIKE_TO_GLOB)
        texts = [text for text in field.texts if fnmatchcase(text.lower(), glob)]
    else:
        glob = pattern.translate(_LIKE_TO_GLOB)
        texts = [text for text in field.texts if fnmatchcase(text, glob)]
    matching = field.among(texts)
    return matching if wanted else NOT_NULL - matching
