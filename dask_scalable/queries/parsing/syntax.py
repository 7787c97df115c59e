"""Reading sqlglot's trees strictly: whatever is not understood is refused, never ignored.

In those trees, `node.this` is a node's first operand, `node.expression` its second, and `node.args`
has all its parts by name. Nodes are told apart by `type(node)`, so that no subclass with another
meaning passes for its base.
"""

import math
import operator
from datetime import date, datetime, timedelta
from fractions import Fraction
from typing import Any

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.fields import Fields

# For its defaults, which are the standard's too: names in double quotes, and nulls sorted last.
DIALECT = "duckdb"

Node = Any

_ARITHMETIC = {exp.Add: operator.add, exp.Sub: operator.sub, exp.Mul: operator.mul}
_SQL_TYPE = exp.DataType.Type
_TIMESTAMP_TYPES = (
    _SQL_TYPE.TIMESTAMP,
    _SQL_TYPE.TIMESTAMPNTZ,
    _SQL_TYPE.TIMESTAMPTZ,
    _SQL_TYPE.DATETIME,
)


def excerpt(node: Node) -> str:
    """Return a node's SQL, cut to 80 characters for a message."""
    text = node.sql(DIALECT) if hasattr(node, "sql") else str(node)
    if len(text) > 80:
        return text[:77] + "..."
    return text


def unsupported(node: Node, remedy: str) -> InputError:
    """Return the error that refuses a node, for the caller to raise."""
    return InputError(f"{excerpt(node)} is not supported here. {remedy}", "query")


def check_parts(node: Node, *allowed: str) -> None:
    """Refuse a node that has other parts than those named."""
    for name, part in node.args.items():
        if part and name not in allowed:
            clause = name.rstrip("_").upper()
            raise InputError(
                f"The query's {clause} part is not supported, in: {excerpt(node)}. Leave it out.",
                "query",
            )


def without_parentheses(node: Node) -> Node:
    """Return a node without the parentheses around it."""
    while type(node) is exp.Paren:
        node = node.this
    return node


def has_aggregate(node: Node) -> bool:
    """Return whether an aggregate function is called anywhere in a node."""
    return type(node) is not exp.Column and node.find(exp.AggFunc) is not None


def is_arithmetic_on_numbers(node: Node) -> bool:
    """Return whether a node is a literal, or only adds, subtracts and multiplies literals."""
    kinds = (exp.Literal, exp.Paren, exp.Neg, *_ARITHMETIC)
    return all(type(part) in kinds for part in node.walk())


def column_of(node: Node, fields: Fields) -> int | None:
    """Return the position of the column that a node names, or None if the node is no name."""
    node = without_parentheses(node)
    if type(node) is not exp.Column or type(node.this) is not exp.Identifier:
        return None
    if not node.args.get("table"):
        return fields.position(node.this.this)
    # A dotted name is a struct's field, or else a column with its table's name before it.
    names = [part.name for part in node.parts]
    struct_field = fields.find(".".join(names))
    if struct_field is not None:
        return struct_field
    return fields.position(".".join(names[1:]))


def columns_in(node: Node, fields: Fields) -> set[int | None]:
    """Return the positions of all columns in a node, with None for one such as `t.*`."""
    return {column_of(column, fields) for column in node.find_all(exp.Column)}


def constant_value(node: Node) -> Any:
    """Return the Python value of a literal, or of arithmetic or a cast on literals.

    Every number is a float, and NULL is None. Anything that is no constant is refused.
    """
    node = without_parentheses(node)
    kind = type(node)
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
            return float(_arithmetic(node))
        if kind is exp.Interval:
            return _interval(node)
        if kind is exp.Cast:
            return _cast(constant_value(node.this), node.to.this)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        pass  # It is refused below, like any other node.
    raise unsupported(
        node, "Compare a plain column with a number, 'text', DATE '2013-05-01', TRUE or FALSE."
    )


def finite_number(node: Node) -> float:
    """Return the value of a constant, and refuse any but a finite number."""
    value = constant_value(node)
    if type(value) is not float or not math.isfinite(value):
        raise unsupported(node, "Give a number.")
    return value


def whole_number(node: Node) -> int:
    """Return the value of a constant, and refuse any but 0, 1, 2 and so on."""
    value = finite_number(node)
    if value < 0 or not value.is_integer():
        raise unsupported(node, "Give a whole number, from 0 up.")
    return int(value)


def _number(node: Node) -> float:
    """Return a constant's value, or raise TypeError if it is no number."""
    value = constant_value(node)
    if type(value) is not float:
        raise TypeError
    return value


def _arithmetic(node: Node) -> Fraction | float:
    """Return the value of arithmetic on numbers.

    In SQL a number without an exponent is an exact decimal, so that 0.7 + 0.1 is just 0.8.
    """
    node = without_parentheses(node)
    kind = type(node)
    if kind in _ARITHMETIC:
        return _ARITHMETIC[kind](_arithmetic(node.this), _arithmetic(node.expression))
    if kind is exp.Neg:
        return -_arithmetic(node.this)
    if kind is exp.Literal and not node.is_string and "e" not in node.this.lower():
        return Fraction(node.this)
    return _number(node)


def _interval(node: Node) -> timedelta:
    """Read `INTERVAL 3 HOUR` and the like. A unit that `timedelta` lacks raises TypeError."""
    plural_unit = node.text("unit").lower().rstrip("s") + "s"
    amount = float(constant_value(node.this))
    return timedelta(**{plural_unit: amount})


def _cast(value: Any, sql_type: Any) -> Any:
    """Convert a constant to a SQL type, or raise TypeError or ValueError."""
    if sql_type == _SQL_TYPE.DATE:
        return date.fromisoformat(value)
    if sql_type in _TIMESTAMP_TYPES:
        return datetime.fromisoformat(value)
    if sql_type == _SQL_TYPE.DOUBLE:
        return float(value)
    if sql_type == _SQL_TYPE.TIME and isinstance(value, str):
        return value
    raise TypeError
