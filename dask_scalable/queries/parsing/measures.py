"""Finding a cube's measures, its computed columns, where a query spells out their expressions."""

from collections.abc import Mapping
from typing import Any

from sqlglot import exp

from dask_scalable.queries.parsing.syntax import Node, constant_value, without_parentheses

# The name of each measure, by the normal form of its expression.
Measures = Mapping[Any, str]


def normal_form(node: Any) -> Any:
    """Return a hashable form of an expression: nested tuples, each of which starts with its kind.

    It is equal for spellings that differ in parentheses, the case of names, table names, or the
    order of terms and factors.
    """
    if isinstance(node, list):
        return tuple(map(normal_form, node))
    if not hasattr(node, "args"):
        return node  # A plain part of a node, such as a flag or a name.
    node = without_parentheses(node)
    kind = type(node)
    if kind is exp.Column:
        return ("column", node.name.lower())
    if kind is exp.Literal and not node.is_string:
        return ("number", constant_value(node))
    if kind in (exp.Add, exp.Mul):
        parts = sorted(map(normal_form, _chained_operands(node)), key=repr)
    else:
        parts = [(name, normal_form(part)) for name, part in sorted(node.args.items()) if part]
    return (node.key, *parts)


def with_measures(select: Node, measures: Measures) -> Node:
    """Return a copy of a SELECT in which each measure's expression is replaced by its column."""
    # Only a node of the same kind as a measure's outermost one can match it.
    outermost_kinds = {kind for kind, *_ in measures} - {"column"}

    def replace_measure(node: Node) -> Node:
        if node.key not in outermost_kinds:
            return node
        name = measures.get(normal_form(node))
        return node if name is None else exp.column(name, quoted=True)

    return select.transform(replace_measure)


def _chained_operands(node: Node) -> list[Node]:
    """Return all terms of a sum, or all factors of a product, however they are bracketed."""
    operands = []
    for side in (without_parentheses(node.this), without_parentheses(node.expression)):
        if type(side) is type(node):
            operands += _chained_operands(side)
        else:
            operands.append(side)
    return operands
