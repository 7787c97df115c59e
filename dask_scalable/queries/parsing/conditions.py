"""A condition as the region in which it is true, by SQL's three-valued logic."""

import math
from fnmatch import fnmatchcase
from functools import reduce
from typing import Any

from sqlglot import exp

from dask_scalable.queries.fields import Field, Fields
from dask_scalable.queries.parsing.syntax import Node, bare, column_of, constant, only, unsupported
from dask_scalable.queries.regions import KNOWN, NULL, Region, Values, after, both, either

_OPERATORS = {exp.EQ: "=", exp.NEQ: "<>", exp.LT: "<", exp.LTE: "<=", exp.GT: ">", exp.GTE: ">="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_WILDCARDS = str.maketrans({"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"})
_HELP = "Conditions compare a column with constants by =, <>, <, <=, >, >=, BETWEEN, IN, LIKE or IS NULL."


def region_of(node: Node, fields: Fields, wanted: bool = True) -> Region:
    """Where the condition is `wanted`. Where it is null, it is neither true nor false."""
    kind = type(node := bare(node))
    if kind is exp.Not:
        return region_of(node.this, fields, not wanted)
    if kind is exp.And or kind is exp.Or:
        parts = []
        while type(node) is kind:
            parts.append(region_of(node.expression, fields, wanted))
            node = node.this
        return reduce(
            both if (kind is exp.And) == wanted else either,
            parts[::-1],
            region_of(node, fields, wanted),
        )
    if kind in (exp.Boolean, exp.Null):
        return [{}] if constant(node) is wanted else []
    column, true, false = _test(node, fields)
    return within(fields, column, true if wanted != bool(node.args.get("negate")) else false())


def within(fields: Fields, column: int, values: Values) -> Region:
    """The rows with these values. A set that misses or spans all the column's values is no condition on it."""
    field = fields[column]
    stop = after(field.high)
    held = values & Values((field.low, stop) if field.low < stop else (), field.nulls)
    if not held:
        return []
    cuts = tuple(
        -math.inf if cut == field.low else math.inf if cut == stop else cut for cut in held.cuts
    )
    return (
        [{}]
        if cuts == KNOWN.cuts and held.null == field.nulls
        else [{column: Values(cuts, held.null)}]
    )


def _test(node: Node, fields: Fields) -> tuple[int, Values, Any]:
    """(column, where the test is true, a function for where it is false)."""
    kind = type(node)
    column = column_of(node if kind is exp.Column else node.this, fields)
    if kind in _OPERATORS:
        operator, other = _OPERATORS[kind], node.expression
        if column is None:
            column, operator, other = (
                column_of(other, fields),
                _MIRRORED.get(operator, operator),
                node.this,
            )
        if column is not None:
            value = constant(other)
            true = Values() if value is None else fields[column].compared(operator, value)
            return column, true, lambda: Values() if value is None else KNOWN - true
    if column is None:
        raise unsupported(node, _HELP)
    field = fields[column]
    if kind is exp.Between:
        only(node, "this", "low", "high")
        ends = [(">=", constant(node.args["low"])), ("<=", constant(node.args["high"]))]
        sides = [field.compared(operator, value) for operator, value in ends if value is not None]
        allowed = reduce(Values.__and__, sides, KNOWN)
        return column, allowed if len(sides) == 2 else Values(), lambda: KNOWN - allowed
    if kind is exp.In:
        only(node, "this", "expressions", "negate")
        values = [constant(item) for item in node.expressions]
        true = field.among([value for value in values if value is not None])
        return column, true, lambda: Values() if None in values else KNOWN - true
    if kind is exp.Is and type(node.expression) is exp.Null:
        return column, NULL, lambda: KNOWN
    if field.column.kind == "boolean" and (
        kind is exp.Column or (kind is exp.Is and type(node.expression) is exp.Boolean)
    ):
        true = field.among([kind is exp.Column or node.expression.this])
        return column, true, lambda: Values((KNOWN - true).cuts, kind is exp.Is)
    if (
        kind in (exp.Like, exp.ILike)
        and field.column.kind == "text"
        and isinstance(constant(node.expression), str)
    ):
        true = _like(field, constant(node.expression), any_case=kind is exp.ILike)
        return column, true, lambda: KNOWN - true
    raise unsupported(node, _HELP)


def _like(field: Field, pattern: str, any_case: bool) -> Values:
    field.check_unfolded("matched by LIKE")
    fold = str.lower if any_case else str
    glob = fold(pattern).translate(_WILDCARDS)
    return field.among([text for text in field.texts if fnmatchcase(fold(text), glob)])
