"""--measure: a column of numbers that is computed from others as the table is read."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
from sqlglot import exp

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.queries.parsing.sql import expression_of
from dask_scalable.queries.parsing.syntax import Node, bare, constant, only, unsupported
from dask_scalable.sources.arrow_types.kinds import kind_of
from dask_scalable.sources.decoding.decode import numbers_of
from dask_scalable.sources.table import Table
from dask_scalable.sources.where import Expression, Term

_HELP = (
    "Use columns, numbers, + - * / %, abs, sqrt, ln, exp, power, round, floor, ceil, least, greatest, coalesce, nullif "
    "and CASE WHEN."
)
_FUNCTIONS = {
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
}
_TESTS = (exp.Predicate, exp.And, exp.Or, exp.Not)


class Measure(Expression):
    """Times count in seconds, and a condition as 1 or 0."""

    def __init__(self, name: str, text: str, schema: pa.Schema) -> None:
        super().__init__(schema)
        self.name = name
        try:
            if name.lower() in map(str.lower, schema.names):
                raise InputError("the table has a column of that name. Choose another.")
            self._term = self._number(expression_of(text))
            self.values_of(pa.record_batch([], names=[]))
        except RecursionError:
            raise InputError(f"<<measure>> {name!r} is nested too deeply. Simplify it.") from None
        except InputError as problem:
            raise InputError(f"<<measure>> {name!r}: {problem.template}", problem.code) from None

    def values_of(self, batch: pa.RecordBatch) -> pa.Array:
        with np.errstate(all="ignore"):
            return pa.array(self._computed(self._term, batch) + np.zeros(len(batch)))

    def _number(self, node: Node) -> Term:
        kind = type(node := bare(node))
        if kind is exp.Column:
            name = self._column(node.name)
            if kind_of(self._schema.field(name).type) in ("text", "nested"):
                raise InputError(
                    f"column {name!r} holds no numbers. Use it in a condition of CASE WHEN.",
                    column=name,
                )
            return "read", ("column", name)
        if isinstance(node, _TESTS):
            return "read", self._condition(node)
        if kind is exp.Case and not node.this:
            found = self._number(node.args.get("default") or exp.null())
            for branch in node.args["ifs"][::-1]:
                found = (
                    "if",
                    ("read", self._condition(branch.this)),
                    self._number(branch.args["true"]),
                    found,
                )
            return found
        if kind is exp.Cast and node.to.is_type("double", "float"):
            return self._number(node.this)
        if kind in _FUNCTIONS or kind in (exp.Coalesce, exp.Nullif, exp.Round):
            only(
                node,
                "this",
                "expression",
                "expressions",
                "ignore_nulls",
                "typed",
                "safe",
                *["decimals"] * (kind is exp.Round),
            )
            parts = [
                node.this,
                node.args.get("expression") or node.args.get("decimals"),
                *node.expressions,
            ]
            return _FUNCTIONS.get(kind, node.key), *(
                self._number(part) for part in parts if part is not None
            )
        if kind is exp.Null or (kind is exp.Literal and not node.is_string):
            return "number", np.nan if kind is exp.Null else constant(node)
        raise unsupported(node, _HELP)

    def _computed(self, term: Term, batch: pa.RecordBatch) -> Floats:
        function, *arguments = term
        if function == "number":
            return np.array(arguments[0])
        if function == "read":
            return numbers_of(self._evaluated(arguments[0], batch))
        found, *others = (self._computed(argument, batch) for argument in arguments)
        if function == "if":
            return np.where(found == 1, *others)
        if function == "round":
            scale = 10.0 ** (others[0] if others else 0)
            return np.copysign(np.floor(np.abs(found) * scale + 0.5), found) / scale
        for other in others:
            if function in ("coalesce", "nullif"):
                found = (
                    np.where(found == found, found, other)
                    if function == "coalesce"
                    else np.where(found == other, np.nan, found)
                )
            else:
                found = function(found, other)
        return found if others or isinstance(function, str) else function(found)


def measures_of(table: Table, declared: Iterable[Sequence[str]]) -> tuple[Measure, ...]:
    return tuple(Measure(name, text, table.schema) for name, text in declared)
