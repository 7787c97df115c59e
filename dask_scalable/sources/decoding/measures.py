"""The `measure` setting: a column of numbers that is computed from others as the table is read.

Its SQL is parsed once into a term, a tuple of an operation and its operands:

- `("number", value)` is a constant;
- `("read", term)` is a column or a condition, which Arrow evaluates as it does for `where`;
- `(operation, *terms)` applies a NumPy function, or "if", "round", "coalesce" or "nullif".
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.queries.parsing.sql import parse_expression
from dask_scalable.queries.parsing.syntax import (
    Node,
    check_parts,
    constant_value,
    unsupported,
    without_parentheses,
)
from dask_scalable.schema import path_name
from dask_scalable.sources.arrow_types.kinds import kind_of
from dask_scalable.sources.column_paths import REFERENCES
from dask_scalable.sources.decoding.arrow_numbers import numbers_of
from dask_scalable.sources.expressions import Expression, Term
from dask_scalable.sources.table import Table

_HELP = (
    "Use columns, numbers, + - * / %, abs, sqrt, ln, exp, power, round, floor, ceil, least, "
    "greatest, coalesce, nullif and CASE WHEN."
)
_OPERATIONS = {
    exp.Add: np.add,
    exp.Sub: np.subtract,
    exp.Mul: np.multiply,
    exp.Div: np.divide,
    exp.Mod: np.fmod,
    exp.Pow: np.power,
    exp.Neg: np.negative,
    exp.Abs: np.abs,
    exp.Sqrt: np.sqrt,
    exp.Ln: np.log,
    exp.Exp: np.exp,
    exp.Floor: np.floor,
    exp.Ceil: np.ceil,
    exp.Least: np.fmin,
    exp.Greatest: np.fmax,
    exp.Coalesce: "coalesce",
    exp.Nullif: "nullif",
    exp.Round: "round",
}
_CONDITIONS = (exp.Predicate, exp.And, exp.Or, exp.Not)


class Measure(Expression):
    """A named SQL expression with a number for each row. Times are seconds, conditions 1 or 0."""

    def __init__(self, name: str, text: str, schema: pa.Schema) -> None:
        super().__init__(schema)
        self.name = name
        try:
            if name.lower() in map(str.lower, schema.names):
                raise InputError("the table has a column of that name. Choose another.")
            self._term = self._number_term(parse_expression(text))
            # An empty batch shows now whether the types go together.
            self.values_of(pa.record_batch([], names=[]))
        except RecursionError:
            raise InputError(f"<<measure>> {name!r} is nested too deeply. Simplify it.") from None
        except InputError as problem:
            raise InputError(f"<<measure>> {name!r}: {problem.template}", problem.code) from None

    def values_of(self, batch: pa.RecordBatch) -> pa.Array:
        """Return the measure of each row as float64, with NaN where it has none."""
        with np.errstate(all="ignore"):
            # Adding zeros gives a constant one value for each row.
            return pa.array(self._compute(self._term, batch) + np.zeros(len(batch)))

    def _number_term(self, node: Node) -> Term:
        """Translate SQL that has a number for each row into a term."""
        node = without_parentheses(node)
        node_type = type(node)
        if node_type in REFERENCES:
            return self._column_term(node)
        if isinstance(node, _CONDITIONS):
            return "read", self.condition_term(node)
        if node_type is exp.Case and not node.this:
            return self._case_term(node)
        if node_type is exp.Cast and node.to.is_type("double", "float"):
            return self._number_term(node.this)
        if node_type in _OPERATIONS:
            return self._operation_term(node)
        return "number", _constant_number(node)

    def _column_term(self, node: Node) -> Term:
        path, data_type = self.use_column(node)
        if kind_of(data_type) in ("text", "nested"):
            name = path_name(path)
            raise InputError(
                f"column {name!r} holds no numbers. Use it in a condition of CASE WHEN.",
                column=name,
            )
        return "read", ("column", path)

    def _operation_term(self, node: Node) -> Term:
        operands = map(self._number_term, _operands_of(node))
        return _OPERATIONS[type(node)], *operands

    def _case_term(self, node: Node) -> Term:
        """Translate CASE WHEN into nested "if" terms, from the last branch outwards."""
        term = self._number_term(node.args.get("default") or exp.null())
        for branch in reversed(node.args["ifs"]):
            condition = ("read", self.condition_term(branch.this))
            term = ("if", condition, self._number_term(branch.args["true"]), term)
        return term

    def _compute(self, term: Term, batch: pa.RecordBatch) -> Floats:
        """Return a term's values: (n_rows,), or a single number if it reads no column."""
        operation, *operands = term
        if operation == "number":
            return np.array(operands[0])
        if operation == "read":
            return numbers_of(self.evaluate(operands[0], batch))
        return _apply(operation, [self._compute(operand, batch) for operand in operands])


def parse_measures(table: Table, declared: Iterable[Sequence[str]]) -> tuple[Measure, ...]:
    """Parse each declared pair of a name and its SQL against the table's columns."""
    return tuple(Measure(name, text, table.schema) for name, text in declared)


def _operands_of(node: Node) -> list[Node]:
    """Return the operands of an operator or function. Refuse any clause that would be ignored."""
    allowed = ["this", "expression", "expressions", "ignore_nulls", "typed", "safe"]
    if type(node) is exp.Round:
        allowed.append("decimals")
    check_parts(node, *allowed)
    second = node.args.get("expression") or node.args.get("decimals")
    return [operand for operand in (node.this, second, *node.expressions) if operand is not None]


def _constant_number(node: Node) -> Any:
    """Return the value of a number, or NaN for NULL. Refuse anything else."""
    if type(node) is exp.Null:
        return np.nan
    if type(node) is exp.Literal and not node.is_string:
        return constant_value(node)
    raise unsupported(node, _HELP)


def _apply(operation: Any, operands: list[Floats]) -> Floats:
    """Apply a term's operation to the values of its operands."""
    if operation == "if":
        condition, if_true, otherwise = operands
        return np.where(condition == 1, if_true, otherwise)
    if operation == "round":
        return _round_half_away_from_zero(*operands)
    if operation == "coalesce":
        return reduce(_coalesce, operands)
    if operation == "nullif":
        return reduce(_null_if, operands)
    if operation.nin == 1:
        return operation(operands[0])
    return reduce(operation, operands)


def _round_half_away_from_zero(values: Floats, decimals: Floats | int = 0) -> Floats:
    scale = 10.0**decimals
    return np.copysign(np.floor(np.abs(values) * scale + 0.5), values) / scale


def _coalesce(values: Floats, fallback: Floats) -> Floats:
    return np.where(values == values, values, fallback)


def _null_if(values: Floats, unwanted: Floats) -> Floats:
    return np.where(values == unwanted, np.nan, values)
