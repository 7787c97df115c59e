"""--where: a SQL condition that filters rows, and tells which pieces need not be read."""

import operator
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types
from sqlglot import exp

from dask_scalable.arrays import Mask
from dask_scalable.errors import InputError, suggestion
from dask_scalable.queries.parsing.sql import condition_of
from dask_scalable.queries.parsing.syntax import Node, bare, constant, only, unsupported
from dask_scalable.schema import unicode_forms
from dask_scalable.sources.arrow_types.kinds import kind_of, plain_type
from dask_scalable.sources.table import ValueRange

# (the name of an Arrow function, its arguments...), ("column", name) or ("constant", value)
Term = tuple[Any, ...]

_COMPARISONS = {
    exp.EQ: "equal",
    exp.NEQ: "not_equal",
    exp.LT: "less",
    exp.LTE: "less_equal",
    exp.GT: "greater",
    exp.GTE: "greater_equal",
}
_ARITHMETIC = {exp.Add: "add", exp.Sub: "subtract", exp.Mul: "multiply", exp.Div: "divide"}
_TEXT_FUNCTIONS = {
    exp.Lower: "utf8_lower",
    exp.Upper: "utf8_upper",
    exp.Trim: "utf8_trim_whitespace",
}
_MIRRORED = {
    "less": "greater",
    "less_equal": "greater_equal",
    "greater": "less",
    "greater_equal": "less_equal",
}
_OPPOSITE = {"less": "greater_equal", "less_equal": "greater", "equal": "not_equal"}
_OPPOSITE |= {second: first for first, second in _OPPOSITE.items()}
_HELP = (
    "Use columns, constants, + - * /, comparisons, BETWEEN, IN, LIKE, LOWER, UPPER, TRIM, NULLIF, IS NULL, AND, OR "
    "and NOT."
)


class Expression:
    """SQL on a table's columns. As in queries, NaN counts as null."""

    def __init__(self, schema: pa.Schema) -> None:
        self._schema, self._types = schema, dict[str, pa.DataType]()

    @property
    def columns(self) -> list[str]:
        return list(self._types)

    def _evaluated(self, term: Term, batch: pa.RecordBatch) -> pa.Array:
        try:
            columns = {}
            for name, kind in self._types.items():
                values = batch[name] if name in batch.schema.names else pa.nulls(len(batch), kind)
                if not (types.is_integer(kind) and types.is_floating(values.type)):
                    values = values.cast(kind, safe=False)
                columns[name] = (
                    pc.if_else(pc.is_nan(values), None, values)
                    if types.is_floating(values.type)
                    else values
                )
            found = _evaluated(term, columns)
            return pa.repeat(found, len(batch)) if isinstance(found, pa.Scalar) else found
        except pa.ArrowException as problem:
            raise InputError(
                f"Its types do not go together ({problem}). Check the condition."
            ) from None

    def _condition(self, node: Node) -> Term:
        kind = type(node := bare(node))
        if kind is exp.Not:
            return "invert", self._condition(node.this)
        if kind in (exp.And, exp.Or):
            return f"{node.key}_kleene", *map(self._condition, node.flatten())
        term = self._test(node)
        return ("invert", term) if node.args.get("negate") else term

    def _test(self, node: Node) -> Term:
        kind = type(node)
        if kind in _COMPARISONS:
            return self._compared(_COMPARISONS[kind], node.this, node.expression)
        if kind is exp.Between:
            only(node, "this", "low", "high")
            low, high = node.args["low"], node.args["high"]
            return (
                "and_kleene",
                self._compared("greater_equal", node.this, low),
                self._compared("less_equal", node.this, high),
            )
        if kind is exp.In and node.expressions:
            return "or_kleene", *(
                self._compared("equal", node.this, item) for item in node.expressions
            )
        if kind is exp.Is and type(node.expression) is exp.Null:
            return "is_null", self._value(node.this)
        if kind in (exp.Like, exp.ILike) and isinstance(pattern := constant(node.expression), str):
            return "like", self._value(node.this), pattern.replace("\\", "\\\\"), kind is exp.ILike
        if kind in (exp.Column, exp.Boolean):
            return self._compared("equal", node, exp.true())
        raise unsupported(node, _HELP)

    def _compared(self, function: str, left: Node, right: Node) -> Term:
        first, second = self._value(left), self._value(right)
        if first[0] == "constant":
            function, first, second = _MIRRORED.get(function, function), second, first
        inner = first
        while inner[0] == "nullif":
            inner = inner[1]
        if inner[0] == "column" and second[0] == "constant":
            second = "constant", _as_type(second[1], self._types[inner[1]], inner[1])
        if (
            function in ("equal", "not_equal")
            and second[0] == "constant"
            and isinstance(second[1], str)
        ):
            tests = [(function, first, ("constant", text)) for text in unicode_forms(second[1])]
            return "or_kleene" if function == "equal" else "and_kleene", *tests
        return function, first, second

    def _value(self, node: Node) -> Term:
        kind = type(node := bare(node))
        if kind is exp.Column:
            return "column", self._column(node.name)
        if kind in _ARITHMETIC:
            return (
                _ARITHMETIC[kind],
                ("float", self._value(node.this)),
                ("float", self._value(node.expression)),
            )
        if kind in _TEXT_FUNCTIONS:
            only(node, "this")
            return _TEXT_FUNCTIONS[kind], self._value(node.this)
        if kind is exp.Nullif:
            return (
                "nullif",
                self._value(node.this),
                self._compared("equal", node.this, node.expression),
            )
        if kind is exp.Neg and node.find(exp.Column):
            return "negate", ("float", self._value(node.this))
        value = constant(node)
        # From its spelling, since a float would round a long identifier.
        return "constant", int(node.sql()) if isinstance(value, float) and node.sql().lstrip(
            "-"
        ).isdigit() else value

    def _column(self, name: str) -> str:
        names = self._schema.names
        alike = (
            [name] if name in names else [known for known in names if known.lower() == name.lower()]
        )
        if len(alike) != 1:
            raise InputError(
                f"there is no column {name!r}. {suggestion(name, names)} Text goes in single quotes.",
                column=name,
            )
        found = plain_type(self._schema.field(alike[0]).type)
        is_text = kind_of(found) == "text"
        self._types[alike[0]] = (
            pa.large_string() if is_text else pa.float32() if found == pa.float16() else found
        )
        return alike[0]


class Where(Expression):
    def __init__(self, text: str, schema: pa.Schema) -> None:
        super().__init__(schema)
        try:
            self._term = self._condition(condition_of(text))
            self.mask_of(pa.record_batch([], names=[]))
        except RecursionError:
            raise InputError(
                "<<where>> is nested too deeply. Use IN for a column's values."
            ) from None
        except InputError as problem:
            raise InputError(f"<<where>>: {problem.template}", problem.code) from None

    def mask_of(self, batch: pa.RecordBatch) -> Mask:
        return np.asarray(pc.fill_null(self._evaluated(self._term, batch).cast(pa.bool_()), False))

    def may_hold(self, range_of: Callable[[str], ValueRange | None]) -> bool:
        return _may_be(self._term, True, range_of)


def _as_type(value: Any, kind: pa.DataType, column: str) -> Any:
    """A constant as it compares with a column of this type."""
    wanted = kind_of(kind)
    try:
        if value is None or wanted == "empty":
            return None
        if wanted == "number" and not isinstance(value, bool):
            number = value if isinstance(value, int) and abs(value) < 2**63 else float(value)
            if types.is_floating(kind):
                return pa.scalar(float(number)).cast(kind, safe=False).as_py()
            return Decimal(repr(number)) if types.is_decimal(kind) else number
        if wanted == "timestamp" and isinstance(value, str | date):
            moment = datetime.fromisoformat(str(value))
            moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
            if types.is_date(kind) and moment.time() == time():
                return moment.date()
            return moment if getattr(kind, "tz", None) else moment.replace(tzinfo=None)
        if types.is_time(kind):
            return time.fromisoformat(value)
        if isinstance(value, {"text": str, "boolean": bool, "duration": timedelta}.get(wanted, ())):
            return value
    except (TypeError, ValueError, ArithmeticError):
        pass
    raise InputError(
        f"column {column!r} is {kind}, and cannot be compared with {value!r}. Check the constant.",
        column=column,
    )


def _evaluated(term: Term, columns: dict[str, pa.Array]) -> Any:
    function, *arguments = term
    if function in ("column", "constant"):
        return columns[arguments[0]] if function == "column" else pa.scalar(arguments[0])
    found = _evaluated(arguments[0], columns)
    if function == "float":
        return found.cast(pa.float64(), safe=False)
    if function == "nullif":
        return pc.if_else(pc.fill_null(_evaluated(arguments[1], columns), False), None, found)
    if function == "like":
        return pc.match_like(found, arguments[1], ignore_case=arguments[2])
    if function in ("invert", "is_null", "negate", *_TEXT_FUNCTIONS.values()):
        return pc.call_function(function, [found])
    for argument in arguments[1:]:
        other = _evaluated(argument, columns)
        is_null = pa.null() in (found.type, other.type) and function in _OPPOSITE
        found = (
            pa.scalar(None, pa.bool_()) if is_null else pc.call_function(function, [found, other])
        )
    return found


def _may_be(term: Term, wanted: bool, range_of: Callable[[str], ValueRange | None]) -> bool:
    """False only if no row can give the condition this value."""
    function, *arguments = term
    if function == "invert":
        return _may_be(arguments[0], not wanted, range_of)
    if function in ("and_kleene", "or_kleene"):
        needs = all if (function == "and_kleene") == wanted else any
        return needs(_may_be(part, wanted, range_of) for part in arguments)
    if function not in _OPPOSITE or (arguments[0][0], arguments[1][0]) != ("column", "constant"):
        return True
    known, value = range_of(arguments[0][1]), arguments[1][1]
    if known is None:
        return True
    if known.low is None or value is None:
        return False
    tests = {
        "less": operator.lt,
        "less_equal": operator.le,
        "greater": operator.gt,
        "greater_equal": operator.ge,
    }
    function = function if wanted else _OPPOSITE[function]
    try:
        if function in tests:
            return bool(tests[function](known.low, value) or tests[function](known.high, value))
        return bool(
            known.low <= value <= known.high
            if function == "equal"
            else not known.low == known.high == value
        )
    except TypeError:
        return True
