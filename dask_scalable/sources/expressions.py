"""Translate SQL on a table's columns into terms, and evaluate those on Arrow batches.

A term is a tuple of an operation's name and its operands, most of which are terms again:

    ("column", path)                        a column, or a field or a position inside one
    ("constant", value)
    ("float", term)                         the term as float64
    ("nullif", term, condition)             the term, but null where the condition holds
    ("like", term, pattern, ignores_case)
    (name of an Arrow function, *terms)     such as ("less", ("column", ("x",)), ("constant", 3))

Arrow's "and_kleene" and "or_kleene" are SQL's AND and OR, with their rules for null.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types
from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.parsing.syntax import (
    Node,
    check_parts,
    constant_value,
    unsupported,
    whole_number,
    without_parentheses,
)
from dask_scalable.schema import ColumnPath, path_name, unicode_forms
from dask_scalable.sources.arrow_types.kinds import kind_of, plain_type
from dask_scalable.sources.column_paths import REFERENCES, TypedPath, resolve_path, values_at

Term = tuple[Any, ...]

# Arrow's function for each kind of SQL node.
_COMPARISONS = {
    exp.EQ: "equal",
    exp.NEQ: "not_equal",
    exp.LT: "less",
    exp.LTE: "less_equal",
    exp.GT: "greater",
    exp.GTE: "greater_equal",
}
_CONNECTIVES = {exp.And: "and_kleene", exp.Or: "or_kleene"}
_ARITHMETIC = {exp.Add: "add", exp.Sub: "subtract", exp.Mul: "multiply", exp.Div: "divide"}
_NUMBER_FUNCTIONS = {exp.Neg: "negate", exp.Floor: "floor"}
_TEXT_FUNCTIONS = {
    exp.Lower: "utf8_lower",
    exp.Upper: "utf8_upper",
    exp.Trim: "utf8_trim_whitespace",
}
_UNARY_FUNCTIONS = ("invert", "is_null", *_NUMBER_FUNCTIONS.values(), *_TEXT_FUNCTIONS.values())
# The comparison that means the same once its two sides are swapped.
_MIRRORED = {
    "equal": "equal",
    "not_equal": "not_equal",
    "less": "greater",
    "less_equal": "greater_equal",
    "greater": "less",
    "greater_equal": "less_equal",
}
# The constants that need no converting, by the kind of column that they are compared with.
_PLAIN_CONSTANTS = {"text": str, "boolean": bool, "duration": timedelta}
_INFINITE_TIME_SIGNS = {"infinity": 1, "-infinity": -1}
_INT64_LIMIT = 2**63
# It holds every uint64. Arrow would compare those with a constant as int64, which does not.
_WIDE_INTEGER = pa.decimal128(20, 0)
_HELP = (
    "Use columns, constants, + - * /, FLOOR, comparisons, BETWEEN, IN, LIKE, LOWER, UPPER, TRIM, "
    "NULLIF, IS NULL, AND, OR and NOT."
)


class Expression:
    """The base of --where and --measure: makes terms, and remembers the columns that they read.

    As in queries, NaN counts as null.
    """

    def __init__(self, schema: pa.Schema) -> None:
        self.schema = schema
        # The type that each column met so far is evaluated in.
        self._column_types: dict[ColumnPath, pa.DataType] = {}

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the expression reads."""
        return list(dict.fromkeys(str(path[0]) for path in self._column_types))

    def evaluate(self, term: Term, batch: pa.RecordBatch) -> pa.Array:
        """Return the term's value for each row of the batch."""
        try:
            columns = {
                path: _column_values(batch, path, column_type)
                for path, column_type in self._column_types.items()
            }
            result = _evaluate(term, columns)
            if isinstance(result, pa.Scalar):
                return pa.repeat(result, len(batch))
            return result
        except pa.ArrowException as problem:
            raise InputError(
                f"Its types do not go together ({problem}). Check the condition."
            ) from None

    def condition_term(self, node: Node) -> Term:
        """Return the term of a condition: predicates that are joined by AND, OR and NOT."""
        node = without_parentheses(node)
        node_type = type(node)
        if node_type is exp.Not:
            return ("invert", self.condition_term(node.this))
        if node_type in _CONNECTIVES:
            return (_CONNECTIVES[node_type], *map(self.condition_term, node.flatten()))
        predicate = self._predicate(node)
        if node.args.get("negate"):
            return ("invert", predicate)
        return predicate

    def _predicate(self, node: Node) -> Term:
        """Return the term of one comparison, BETWEEN, IN, IS NULL, LIKE or boolean value."""
        node_type = type(node)
        if node_type in _COMPARISONS:
            return self._comparison(_COMPARISONS[node_type], node.this, node.expression)
        if node_type is exp.Between:
            check_parts(node, "this", "low", "high")
            from_low = self._comparison("greater_equal", node.this, node.args["low"])
            to_high = self._comparison("less_equal", node.this, node.args["high"])
            return ("and_kleene", from_low, to_high)
        if node_type is exp.In and node.expressions:
            equalities = [self._comparison("equal", node.this, item) for item in node.expressions]
            return ("or_kleene", *equalities)
        if node_type is exp.Is and type(node.expression) is exp.Null:
            return ("is_null", self._value(node.this))
        if node_type in (exp.Like, exp.ILike):
            pattern = constant_value(node.expression)
            if isinstance(pattern, str):
                # To Arrow a backslash is an escape.
                escaped_pattern = pattern.replace("\\", "\\\\")
                ignores_case = node_type is exp.ILike
                return ("like", self._value(node.this), escaped_pattern, ignores_case)
        if node_type in (*REFERENCES, exp.Boolean):
            return self._comparison("equal", node, exp.true())
        raise unsupported(node, _HELP)

    def _comparison(self, function: str, left_node: Node, right_node: Node) -> Term:
        """Return the term of a comparison, with any constant on the right, in the column's type."""
        left = self._value(left_node)
        right = self._value(right_node)
        if _is_constant(left):
            left, right = right, left
            function = _MIRRORED[function]
        if not _is_constant(right):
            return (function, left, right)

        _, value = right
        path = _column_under(left)
        if path is not None:
            value = _constant_for_column(value, self._column_types[path], path_name(path))
        if function in ("equal", "not_equal") and isinstance(value, str):
            # Composed and decomposed Unicode are the same text.
            tests = [(function, left, ("constant", text)) for text in unicode_forms(value)]
            connective = "or_kleene" if function == "equal" else "and_kleene"
            return (connective, *tests)
        return (function, left, ("constant", value))

    def _value(self, node: Node) -> Term:
        """Return the term of a column, a constant, or a calculation with those."""
        node = without_parentheses(node)
        node_type = type(node)
        if node_type in REFERENCES:
            return ("column", self.use_column(node).path)
        if node_type in _ARITHMETIC:
            left = ("float", self._value(node.this))
            right = ("float", self._value(node.expression))
            return (_ARITHMETIC[node_type], left, right)
        if node_type in _TEXT_FUNCTIONS:
            check_parts(node, "this")
            return (_TEXT_FUNCTIONS[node_type], self._value(node.this))
        if node_type is exp.Nullif:
            value = self._value(node.this)
            return ("nullif", value, self._comparison("equal", node.this, node.expression))
        if node_type in _NUMBER_FUNCTIONS and node.find(exp.Column):
            check_parts(node, "this")
            return (_NUMBER_FUNCTIONS[node_type], ("float", self._value(node.this)))
        return ("constant", _exact_constant(node))

    def use_column(self, node: Node) -> TypedPath:
        """Return what a name in the SQL means, and remember that it is read."""
        column = resolve_path(node, self.schema)
        self._column_types[column.path] = _evaluation_type(column.data_type)
        return column


def _is_constant(term: Term) -> bool:
    operation, *_ = term
    return operation == "constant"


def _column_under(term: Term) -> ColumnPath | None:
    """Return the column's path if the term is a column, perhaps inside NULLIF."""
    match term:
        case ("column", path):
            return path
        case ("nullif", value, _):
            return _column_under(value)
    return None


def _exact_constant(node: Node) -> Any:
    """Return a constant's value, and an integer's from its spelling: a float would round an id."""
    if type(node) in (exp.DPipe, exp.Chr):
        return _text_constant(node)
    if type(node) is exp.Cast and node.to.is_type("float"):
        as_double = constant_value(exp.cast(node.this, "double"))
        return pa.scalar(as_double).cast(pa.float32(), safe=False).as_py()
    value = constant_value(node)
    is_integer = isinstance(value, float) and node.sql().lstrip("-").isdigit()
    if is_integer and abs(value) <= 2 * _INT64_LIMIT:
        return int(node.sql())
    return value


def _text_constant(node: Node) -> str:
    """Return the value of texts and CHR(number) that are joined by ||."""
    node = without_parentheses(node)
    if type(node) is exp.DPipe:
        return "".join(map(_text_constant, node.flatten()))
    if type(node) is exp.Literal and node.is_string:
        return str(node.this)
    if type(node) is exp.Chr and len(node.expressions) == 1:
        with suppress(ValueError, OverflowError):
            character = chr(whole_number(node.expressions[0]))
            character.encode()  # This fails for a surrogate, which is no character.
            return character
    raise unsupported(node, "Join only 'text' and CHR(number) with ||.")


def _evaluation_type(stored_type: pa.DataType) -> pa.DataType:
    """Return the type that a column is cast to before a term is evaluated on it."""
    value_type = plain_type(stored_type)
    if kind_of(value_type) == "text":
        return pa.large_string()
    if value_type == pa.float16():
        return pa.float32()
    if value_type == pa.uint64():
        return _WIDE_INTEGER
    return value_type


def _constant_for_column(value: Any, column_type: pa.DataType, column: str) -> Any:
    """Return a constant in the form that compares rightly with a column, or refuse it."""
    kind = kind_of(column_type)
    if value is None or kind == "empty":
        return None
    with suppress(TypeError, ValueError, ArithmeticError):
        if kind == "number" and not isinstance(value, bool):
            return _number_for_column(value, column_type)
        if kind == "timestamp" and value in _INFINITE_TIME_SIGNS:
            return _infinite_time(_INFINITE_TIME_SIGNS[value], column_type)
        if kind == "timestamp" and isinstance(value, str | date):
            return _moment_for_column(value, column_type)
        if types.is_time(column_type):
            return time.fromisoformat(value)
        if kind in _PLAIN_CONSTANTS and isinstance(value, _PLAIN_CONSTANTS[kind]):
            return value
    raise InputError(
        f"column {column!r} is {column_type}, and cannot be compared with {value!r}. "
        "Check the constant.",
        column=column,
    )


def _number_for_column(value: Any, column_type: pa.DataType) -> int | float | Decimal | None:
    """Return a number as the column would hold it, so that 0.1 equals a float32's 0.1."""
    number = value if isinstance(value, int) else float(value)
    if math.isnan(number):
        return None
    if types.is_floating(column_type):
        return pa.scalar(float(number)).cast(column_type, safe=False).as_py()
    if types.is_decimal(column_type) and abs(number) < 10**column_type.precision:
        return Decimal(repr(number))
    return number


def _infinite_time(sign: int, column_type: pa.DataType) -> pa.Scalar:
    """Return an infinite time as DuckDB and PostgreSQL store it: as the largest integer."""
    return pa.scalar(sign * (2 ** (column_type.bit_width - 1) - 1), column_type)


def _moment_for_column(value: str | date, column_type: pa.DataType) -> date:
    """Return a date, or a time in UTC that has a zone only if the column has one."""
    moment = datetime.fromisoformat(str(value))
    moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    is_midnight = moment.time() == time()
    if types.is_date(column_type) and is_midnight:
        return moment.date()
    if getattr(column_type, "tz", None):
        return moment
    return moment.replace(tzinfo=None)


def _column_values(batch: pa.RecordBatch, path: ColumnPath, column_type: pa.DataType) -> pa.Array:
    """Return a column in its type for evaluation, with nulls for NaN or if the batch lacks it."""
    values = values_at(batch, path)
    is_whole = types.is_integer(column_type) or column_type == _WIDE_INTEGER
    would_lose_fractions = is_whole and types.is_floating(values.type)
    if not would_lose_fractions:
        values = values.cast(column_type, safe=False)
    if types.is_floating(values.type):
        return pc.if_else(pc.is_nan(values), None, values)
    return values


def _evaluate(term: Term, columns: Mapping[ColumnPath, pa.Array]) -> pa.Array | pa.Scalar:
    """Return a term's value: an array, or a scalar if it is the same for every row."""
    match term:
        case ("column", path):
            result = columns[path]
        case ("constant", value):
            result = _as_scalar(value)
        case ("float", operand):
            result = _evaluate(operand, columns).cast(pa.float64(), safe=False)
        case ("nullif", operand, condition):
            values = _evaluate(operand, columns)
            becomes_null = pc.fill_null(_evaluate(condition, columns), False)
            result = pc.if_else(becomes_null, None, values)
        case ("like", operand, pattern, ignores_case):
            texts = _evaluate(operand, columns)
            result = pc.match_like(texts, pattern, ignore_case=ignores_case)
        case (function, operand) if function in _UNARY_FUNCTIONS:
            result = pc.call_function(function, [_evaluate(operand, columns)])
        case (function, first_operand, *other_operands):
            result = _evaluate(first_operand, columns)
            for operand in other_operands:
                result = _call_binary(function, [result, _evaluate(operand, columns)])
    return result


def _as_scalar(value: Any) -> pa.Scalar:
    if isinstance(value, pa.Scalar):
        return value
    if isinstance(value, int) and abs(value) >= _INT64_LIMIT:
        return pa.scalar(float(value))
    return pa.scalar(value)


def _call_binary(function: str, operands: Sequence[Any]) -> pa.Array | pa.Scalar:
    """Apply an Arrow function to two operands. A comparison with NULL gives null."""
    has_null_operand = any(operand.type == pa.null() for operand in operands)
    if has_null_operand and function in _COMPARISONS.values():
        return pa.scalar(None, pa.bool_())
    has_float = any(types.is_floating(operand.type) for operand in operands)
    has_integer = any(types.is_integer(operand.type) for operand in operands)
    if has_float and has_integer:
        # Arrow's own cast refuses an integer that a float would round.
        operands = [operand.cast(pa.float64(), safe=False) for operand in operands]
    return pc.call_function(function, operands)
