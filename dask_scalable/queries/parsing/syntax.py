"""Reading sqlglot's trees strictly: whatever is not understood is refused, never ignored."""

import math
from datetime import date, datetime, timedelta
from typing import Any

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.fields import Fields

# For its defaults, which are the standard's too: names in double quotes, and nulls sorted last.
DIALECT = "duckdb"

Node = Any
_ARITHMETIC = {exp.Add: float.__add__, exp.Sub: float.__sub__, exp.Mul: float.__mul__}
_TYPE = exp.DataType.Type


def spelled(node: Node) -> str:
    text = node.sql(DIALECT) if hasattr(node, "sql") else str(node)
    return text if len(text) <= 80 else text[:77] + "..."


def unsupported(node: Node, remedy: str) -> InputError:
    return InputError(f"{spelled(node)} is not supported here. {remedy}", "query")


def only(node: Node, *allowed: str) -> None:
    """Refuse a node that has other parts than these."""
    for name, part in node.args.items():
        if part and name not in allowed:
            clause = name.rstrip("_").upper()
            raise InputError(
                f"The query's {clause} part is not supported, in: {spelled(node)}. Leave it out.",
                "query",
            )


def bare(node: Node) -> Node:
    while type(node) is exp.Paren:
        node = node.this
    return node


def column_of(node: Node, fields: Fields) -> int | None:
    """The position of the column that the node names; None if it is something else."""
    node = bare(node)
    if type(node) is not exp.Column or type(node.this) is not exp.Identifier:
        return None
    if node.args.get("table"):
        # A struct's field, or else a column with its table's name before it.
        parts = [part.name for part in node.parts]
        dotted = fields.find(".".join(parts))
        return fields.position(".".join(parts[1:])) if dotted is None else dotted
    return fields.position(node.this.this)


def constant(node: Node) -> Any:
    """A literal's Python value; None is NULL."""
    kind = type(node := bare(node))
    if kind is exp.Cast and node.find(exp.Column):
        raise unsupported(node, "Compare the column as it is, without a cast.")
    try:
        if kind is exp.Literal:
            return node.this if node.args["is_string"] else float(node.this)
        if kind is exp.Neg:
            return -_number(node.this)
        if kind in (exp.Boolean, exp.Null):
            return node.args.get("this")
        if kind in _ARITHMETIC:
            return _ARITHMETIC[kind](_number(node.this), _number(node.expression))
        if kind is exp.Interval:
            return timedelta(
                **{node.text("unit").lower().rstrip("s") + "s": float(constant(node.this))}
            )
        if kind is exp.Cast:
            return _cast(constant(node.this), node.to.this)
    except (TypeError, ValueError, OverflowError) as problem:
        if isinstance(problem, InputError):
            raise
    raise unsupported(
        node, "Compare a plain column with a number, 'text', DATE '2013-05-01', TRUE or FALSE."
    )


def _number(node: Node) -> float:
    value = constant(node)
    if type(value) is not float:
        raise TypeError
    return value


def _cast(value: Any, wanted: Any) -> Any:
    if wanted == _TYPE.DATE:
        return date.fromisoformat(value)
    if wanted in (_TYPE.TIMESTAMP, _TYPE.TIMESTAMPNTZ, _TYPE.TIMESTAMPTZ, _TYPE.DATETIME):
        return datetime.fromisoformat(value)
    if wanted == _TYPE.DOUBLE:
        return float(value)
    if wanted == _TYPE.TIME and isinstance(value, str):
        return value
    raise TypeError


def finite_number(node: Node) -> float:
    value = constant(node)
    if type(value) is not float or not math.isfinite(value):
        raise unsupported(node, "Give a number.")
    return value


def whole_number(node: Node) -> int:
    value = finite_number(node)
    if value < 0 or not value.is_integer():
        raise unsupported(node, "Give a whole number, from 0 up.")
    return int(value)
