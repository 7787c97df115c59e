"""From SQL to aggregates, to arithmetic on them, and to the conditions of HAVING."""

import math
from collections.abc import Callable
from functools import reduce

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.parsing.conditions import region_of
from dask_scalable.queries.parsing.syntax import (
    DIALECT,
    Node,
    bare,
    column_of,
    constant,
    finite_number,
    only,
    spelled,
    unsupported,
)
from dask_scalable.queries.regions import ANY, both
from dask_scalable.queries.request import ORDERING, Aggregate, Formula, Query

Value = Aggregate | Formula

_FUNCTIONS = {
    exp.Count: "count",
    exp.Sum: "sum",
    exp.Avg: "avg",
    exp.Min: "min",
    exp.Max: "max",
    exp.Median: "quantile",
    exp.PercentileCont: "quantile",
    exp.ApproxQuantile: "quantile",
    exp.Quantile: "quantile_disc",
    exp.PercentileDisc: "quantile_disc",
    exp.Stddev: "stddev",
    exp.StddevSamp: "stddev",
    exp.StddevPop: "stddev_pop",
    exp.Variance: "variance",
    exp.VariancePop: "variance_pop",
    exp.ApproxDistinct: "distinct",
}
_OPERATORS = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*", exp.Div: "/", exp.Nullif: "nullif"}
_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)
_FLOATS = (exp.DataType.Type.DOUBLE, exp.DataType.Type.FLOAT)
HELP = (
    "Select count, sum, avg, min, max, median, quantile_cont, stddev or variance of a column, arithmetic on those, "
    "and the expressions of GROUP BY."
)


def aggregate_of(
    function: str, column: int | None, fields: Fields, where: int = 0, share: float = 0.0
) -> Aggregate:
    if function != "count" and column is not None:
        field, is_ordering = fields[column], function in ORDERING
        if function != "distinct" and field.column.kind in ("text", "timestamp")[: 2 - is_ordering]:
            raise InputError(
                f"Column {field.name!r} holds no numbers, so it has no {function}. Use count.",
                column=field.name,
            )
        field.check_unfolded("added up" if function in ("sum", "avg") else "summarised")
    return Aggregate(function, column, where, share)


def has_aggregate(node: Node) -> bool:
    return type(node) is not exp.Column and node.find(exp.AggFunc) is not None


def _number(value: float) -> Formula:
    return Formula("constant", (value,))


class ValueReader:
    """`resolved` gives what an alias stands for."""

    def __init__(self, query: Query, fields: Fields, resolved: Callable[[Node], Node]) -> None:
        self._query, self._fields, self._resolved = query, fields, resolved

    def value(self, node: Node) -> Value:
        kind = type(node := bare(self._resolved(bare(node))))
        if kind is exp.Filter:
            return self._aggregate(node.this, self._filtered(0, node.expression.this))
        if kind in _FUNCTIONS or kind in (exp.WithinGroup, exp.CountIf):
            return self._aggregate(node, 0)
        if kind in _OPERATORS:
            return Formula(_OPERATORS[kind], (self.value(node.this), self.value(node.expression)))
        if kind is exp.Neg:
            return Formula("-", (_number(0.0), self.value(node.this)))
        if kind in (exp.Abs, exp.Sqrt):
            return Formula(node.key, (self.value(node.this),))
        if kind is exp.Round:
            only(node, "this", "decimals")
            digits = finite_number(node.args["decimals"]) if node.args.get("decimals") else 0.0
            return Formula(
                "round", (self.value(node.this), _number(float(min(max(int(digits), -20), 20))))
            )
        if kind is exp.Coalesce:
            return Formula("coalesce", tuple(map(self.value, [node.this, *node.expressions])))
        if kind is exp.Cast and node.to.this in _FLOATS:
            return self.value(node.this)
        if kind in (exp.Literal, exp.Null):
            return _number(math.nan if kind is exp.Null else finite_number(node))
        if column_of(node, self._fields) is not None:
            raise InputError(
                f"{spelled(node)} is neither in GROUP BY nor inside count, sum or avg. Add it to one.",
                "query",
            )
        raise unsupported(node, HELP)

    def condition(self, node: Node) -> Formula:
        kind = type(node := bare(node))
        if kind is exp.Not:
            return Formula("not", (self.condition(node.this),))
        if kind in (exp.And, exp.Or):
            return Formula(node.key, (self.condition(node.this), self.condition(node.expression)))
        if not has_aggregate(node) and not any(
            has_aggregate(self._resolved(c)) for c in node.find_all(exp.Column)
        ):
            return self._of_a_key(node)
        if kind in _COMPARISONS:
            found = self._compared(kind, node.this, node.expression)
        elif kind is exp.Between:
            only(node, "this", "low", "high")
            ends = ((exp.GTE, node.args["low"]), (exp.LTE, node.args["high"]))
            found = Formula("and", tuple(self._compared(how, node.this, end) for how, end in ends))
        elif kind is exp.In and node.expressions:
            tests = [self._compared(exp.EQ, node.this, item) for item in node.expressions]
            found = reduce(lambda a, b: Formula("or", (a, b)), tests)
        elif kind is exp.Is and type(node.expression) is exp.Null:
            found = Formula("is null", (self.value(node.this),))
        else:
            raise unsupported(
                node, "HAVING compares aggregates by =, <>, <, <=, >, >=, BETWEEN, IN or IS NULL."
            )
        return Formula("not", (found,)) if node.args.get("negate") else found

    def _compared(self, kind: type, left: Node, right: Node) -> Formula:
        parts = self.value(left), self.value(right)
        found = Formula(
            "=" if kind in (exp.EQ, exp.NEQ) else "<",
            parts[:: -1 if kind in (exp.GT, exp.LTE) else 1],
        )
        return Formula("not", (found,)) if kind in (exp.NEQ, exp.LTE, exp.GTE) else found

    def _of_a_key(self, node: Node) -> Formula:
        regions = [region_of(node, self._fields, wanted) for wanted in (True, False)]
        columns = {column_of(found, self._fields) for found in node.find_all(exp.Column)}
        for number, key in enumerate(self._query.keys):
            truth = [
                [any(box.get(key.column, ANY) & values for box in region) for region in regions]
                for values in key.sets
            ]
            if columns == {key.column} and not any(map(all, truth)):
                return Formula("key", (number, (*(0.5 + (yes - no) / 2 for yes, no in truth), 0.5)))
        raise unsupported(node, "Move it to WHERE.")

    def _filtered(self, where: int, condition: Node, wanted: bool = True) -> int:
        """The number of the region in which the condition holds too."""
        regions = self._query.regions
        region = both(regions[where], region_of(condition, self._fields, wanted))
        if region not in regions:
            regions.append(region)
        return regions.index(region)

    def _aggregate(self, node: Node, where: int) -> Value:
        if type(node) is exp.CountIf:
            return Aggregate("count", None, self._filtered(where, node.this))
        function, argument, share = self._call(node)
        if (
            type(argument) is exp.Distinct
            and function == "count"
            and len(argument.expressions) == 1
        ):
            function, argument = "distinct", argument.expressions[0]
        if function == "count" and (argument is None or type(argument) in (exp.Star, exp.Literal)):
            if argument is not None:
                only(argument, "this", "is_string")
            return Aggregate(function, None, where)
        if type(argument := bare(argument)) in (exp.Case, exp.If):
            return self._of_a_case(function, argument, where, share)
        return self._of_a_column(function, argument, where, share)

    def _of_a_column(self, function: str, argument: Node, where: int, share: float) -> Aggregate:
        if (column := column_of(argument, self._fields)) is not None:
            return aggregate_of(function, column, self._fields, where, share)
        if type(argument) in (exp.Distinct, exp.Star, exp.Order) or has_aggregate(argument):
            raise unsupported(argument, f"Give {function} one plain column.")
        raise InputError(
            f"{spelled(argument)} is no column. To aggregate it, build a cube that declares it as a measure: "
            f"<<measure=name={argument.sql(DIALECT)[:200]}>>",
            "query",
        )

    @staticmethod
    def _call(node: Node) -> tuple[str, Node, float]:
        """(function, its argument, a quantile's share)."""
        call, kind = node.this if type(node) is exp.WithinGroup else node, type(node)
        function = _FUNCTIONS.get(type(call))
        if function is None:
            raise unsupported(node, HELP)
        if not function.startswith("quantile") or kind is exp.Median:
            only(node, "this", "big_int")
            return function, node.this, 0.5 * (kind is exp.Median)
        only(call, "this", "expression", "quantile")
        argument, share = call.this, call.args.get("quantile") or call.args.get("expression")
        if kind is exp.WithinGroup:
            order, share = node.expression.expressions, call.this
            argument = order[0].this if len(order) == 1 and not order[0].args.get("desc") else None
        if argument is None or share is None or not 0 <= finite_number(share) <= 1:
            raise unsupported(
                node, "Give a column and a share from 0 to 1, as in quantile_cont(x, 0.9)."
            )
        return function, argument, finite_number(share)

    def _of_a_case(self, function: str, case: Node, where: int, share: float) -> Value:
        """CASE WHEN c THEN x [ELSE number] END is the older spelling of FILTER."""
        branches = case.args["ifs"] if type(case) is exp.Case else [case]
        otherwise = case.args.get("default") or case.args.get("false")
        if (
            len(branches) > 1
            or (type(case) is exp.Case and case.this)
            or (otherwise and otherwise.find(exp.Column))
        ):
            return self._of_a_column(function, case, where, share)
        inside, then = self._filtered(where, branches[0].this), branches[0].args["true"]
        rest = (
            None if otherwise is None or constant(otherwise) is None else finite_number(otherwise)
        )
        is_constant, rows = type(bare(then)) is exp.Literal, Aggregate("count", None, inside)
        if rest is None and not is_constant:
            return self._of_a_column(function, then, inside, share)
        if function == "count" and rest is None:
            return rows
        if function not in ("sum", "avg") or (
            function == "avg" and (rest is None or not is_constant)
        ):
            return self._of_a_column(function, case, where, share)
        every, zero = Aggregate("count", None, where), _number(0.0)
        if is_constant:
            rows_there = rows if rest is not None else Formula("nullif", (rows, zero))
            total = Formula("*", (rows_there, _number(finite_number(then) - (rest or 0.0))))
            total = Formula("+", (total, Formula("*", (every, _number(rest))))) if rest else total
        else:
            total = Formula("coalesce", (self._of_a_column("sum", then, inside, 0.0), zero))
            total = (
                Formula("+", (total, Formula("*", (Formula("-", (every, rows)), _number(rest)))))
                if rest
                else total
            )
        return Formula("/", (total, every)) if function == "avg" else total
