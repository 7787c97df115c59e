"""Finding a cube's declared measures where a query spells them out."""

from collections.abc import Mapping
from typing import Any

from sqlglot import exp

from dask_scalable.queries.parsing.syntax import Node, bare

Measures = Mapping[Any, str]  # their names, by normal form


def normal_form(node: Any) -> Any:
    """Equal for spellings that differ in parentheses, case of names, table names, or the order of terms and factors."""
    if isinstance(node, list):
        return tuple(map(normal_form, node))
    if not hasattr(node, "args"):
        return node
    kind = type(node := bare(node))
    if kind is exp.Column:
        return "column", node.name.lower()
    if kind is exp.Literal and not node.is_string:
        return "number", float(node.this)
    if kind in (exp.Add, exp.Mul):
        return node.key, *sorted(map(normal_form, _operands(node)), key=repr)
    return node.key, *(
        (name, normal_form(part)) for name, part in sorted(node.args.items()) if part
    )


def _operands(node: Node) -> list[Node]:
    sides = bare(node.this), bare(node.expression)
    return [
        own for side in sides for own in (_operands(side) if type(side) is type(node) else [side])
    ]


def with_measures(select: Node, measures: Measures) -> Node:
    """With each measure's expression replaced by its column."""
    kinds = {form[0] for form in measures} - {"column"}

    def replaced(node: Node) -> Node:
        name = measures.get(normal_form(node)) if node.key in kinds else None
        return node if name is None else exp.column(name, quoted=True)

    return select.transform(replaced)
