"""From the call of an aggregate function, with its FILTER or CASE, to the term that it asks for.

A term is an aggregate, a number, or a formula of terms. A region is the rows that meet a condition.
An aggregate names its region by number: WHERE's is first, and each FILTER or CASE narrows it to a
further one.
"""

from typing import NamedTuple

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.queries.parsing.conditions import region_of
from dask_scalable.queries.parsing.syntax import (
    DIALECT,
    Node,
    check_parts,
    column_of,
    constant_value,
    excerpt,
    finite_number,
    has_aggregate,
    unsupported,
    without_parentheses,
)
from dask_scalable.queries.regions import Region, intersection_of
from dask_scalable.queries.request import (
    ORDER_STATISTICS,
    WHERE_REGION,
    Aggregate,
    Formula,
    NumberTerm,
    Term,
)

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
# The kinds of node that `AggregateReader.read` takes.
AGGREGATE_NODES = frozenset({*_FUNCTIONS, exp.Filter, exp.WithinGroup, exp.CountIf})
SELECT_HELP = (
    "Select count, sum, avg, min, max, median, quantile_cont, stddev or variance of a column, "
    "arithmetic on those, and the expressions of GROUP BY."
)
ZERO = NumberTerm(0.0)


class _AggregateCall(NamedTuple):
    function: str
    argument: Node
    share: float = 0.0  # of a quantile


class AggregateReader:
    """Reads aggregates, and collects in `regions` the distinct regions that they cover."""

    def __init__(self, fields: Fields, where: Region) -> None:
        self._fields = fields
        self.regions = [where]

    def read(self, node: Node) -> Term:
        """Return the term for one of the `AGGREGATE_NODES`. Only a CASE can make it a formula."""
        region = WHERE_REGION
        if type(node) is exp.Filter:
            region = self._narrow(region, node.expression.this)
            node = node.this
        if type(node) is exp.CountIf:
            return Aggregate("count", None, self._narrow(region, node.this))

        call = _read_call(node)
        if call.function == "count" and call.argument is None:
            return Aggregate("count", None, region)
        if call.function == "count" and type(call.argument) in (exp.Star, exp.Literal):
            check_parts(call.argument, "this", "is_string")
            return Aggregate("count", None, region)
        argument = without_parentheses(call.argument)
        if type(argument) in (exp.Case, exp.If):
            return self._read_case(call, argument, region)
        return self._on_column(call, argument, region)

    def _narrow(self, region: int, condition: Node) -> int:
        """Return the number of the part of a region in which a condition holds too."""
        narrowed = intersection_of(self.regions[region], region_of(condition, self._fields))
        if narrowed not in self.regions:
            self.regions.append(narrowed)
        return self.regions.index(narrowed)

    def _on_column(self, call: _AggregateCall, argument: Node, region: int) -> Aggregate:
        """Return the call's function of `argument`, which must be a column that has one."""
        column = column_of(argument, self._fields)
        if column is None:
            raise _not_a_column(call.function, argument)
        check_aggregate(call.function, self._fields[column])
        return Aggregate(call.function, column, region, call.share)

    def _read_case(self, call: _AggregateCall, case: Node, region: int) -> Term:
        """Read a call on `CASE WHEN c THEN x [ELSE number] END`, the older spelling of FILTER."""
        branches = case.args["ifs"] if type(case) is exp.Case else [case]
        else_node = case.args.get("default") or case.args.get("false")
        has_subject = type(case) is exp.Case and case.this  # as in CASE x WHEN 1 THEN ...
        if len(branches) > 1 or has_subject or (else_node and else_node.find(exp.Column)):
            raise _not_a_column(call.function, case)

        (branch,) = branches
        then_region = self._narrow(region, branch.this)
        then_node = branch.args["true"]
        then_is_constant = type(without_parentheses(then_node)) is exp.Literal
        else_value = None
        if else_node is not None and constant_value(else_node) is not None:
            else_value = finite_number(else_node)
        then_rows = Aggregate("count", None, then_region)
        all_rows = Aggregate("count", None, region)

        # Without ELSE the other rows are null, and so they do not count.
        if else_value is None and not then_is_constant:
            return self._on_column(call, then_node, then_region)
        if else_value is None and call.function == "count":
            return then_rows

        if call.function == "sum" and then_is_constant:
            return _sum_of_constants(finite_number(then_node), else_value, then_rows, all_rows)
        if call.function == "sum" and else_value is not None:
            then_sum = self._on_column(call, then_node, then_region)
            return _sum_with_default(then_sum, else_value, then_rows, all_rows)
        if call.function == "avg" and then_is_constant and else_value is not None:
            total = _sum_of_constants(finite_number(then_node), else_value, then_rows, all_rows)
            return Formula("/", (total, all_rows))
        raise _not_a_column(call.function, case)


def check_aggregate(function: str, field: Field) -> None:
    """Refuse a function that a field's values do not have, such as the mean of texts."""
    if function == "count":
        return
    if function == "distinct":
        refused_kinds: tuple[str, ...] = ()
    elif function in ORDER_STATISTICS:
        refused_kinds = ("text",)
    else:
        refused_kinds = ("text", "timestamp")
    if field.column.kind in refused_kinds:
        raise InputError(
            f"Column {field.name!r} holds no numbers, so it has no {function}. Use count.",
            column=field.name,
        )
    field.check_unfolded("added up" if function in ("sum", "avg") else "summarised")


def _read_call(node: Node) -> _AggregateCall:
    """Return the function that a node calls, under this package's name, and its argument."""
    call = node.this if type(node) is exp.WithinGroup else node
    function = _FUNCTIONS.get(type(call))
    if function is None:
        raise unsupported(node, SELECT_HELP)
    if function.startswith("quantile") and type(node) is not exp.Median:
        return _read_quantile_call(function, node, call)

    check_parts(node, "this", "big_int")
    argument = node.this
    if argument is None and function != "count":
        raise unsupported(node, "Give it a column.")
    if type(node) is exp.Median:
        return _AggregateCall(function, argument, share=0.5)
    if function == "count" and type(argument) is exp.Distinct and len(argument.expressions) == 1:
        return _AggregateCall("distinct", argument.expressions[0])
    return _AggregateCall(function, argument)


def _read_quantile_call(function: str, node: Node, call: Node) -> _AggregateCall:
    """Read `quantile_cont(x, 0.9)`, or `percentile_cont(0.9) WITHIN GROUP (ORDER BY x)`.

    `node` is the whole of it, and `call` is the part before WITHIN GROUP.
    """
    check_parts(call, "this", "expression", "quantile")
    if type(node) is exp.WithinGroup:
        share = call.this
        order = node.expression.expressions
        is_one_ascending = len(order) == 1 and not order[0].args.get("desc")
        argument = order[0].this if is_one_ascending else None
    else:
        share = call.args.get("quantile") or call.args.get("expression")
        argument = call.this
    if argument is None or share is None or not 0 <= finite_number(share) <= 1:
        raise unsupported(
            node, "Give a column and a share from 0 to 1, as in quantile_cont(x, 0.9)."
        )
    return _AggregateCall(function, argument, finite_number(share))


def _sum_of_constants(
    then_value: float, else_value: float | None, then_rows: Aggregate, all_rows: Aggregate
) -> Formula:
    """Return `sum(CASE WHEN c THEN number [ELSE number] END)` in terms of counts."""
    if else_value is None:
        # The sum of no rows is null, not 0.
        rows_or_null = Formula("nullif", (then_rows, ZERO))
        return Formula("*", (rows_or_null, NumberTerm(then_value)))
    surplus = Formula("*", (then_rows, NumberTerm(then_value - else_value)))
    total = surplus
    if else_value != 0:
        total = Formula("+", (surplus, Formula("*", (all_rows, NumberTerm(else_value)))))
    return Formula("null without rows", (total, all_rows))


def _sum_with_default(
    then_sum: Aggregate, else_value: float, then_rows: Aggregate, all_rows: Aggregate
) -> Formula:
    """Return `sum(CASE WHEN c THEN column ELSE number END)` in terms of a sum and counts."""
    else_rows = Formula("-", (all_rows, then_rows))
    total = Formula("coalesce", (then_sum, ZERO))
    if else_value != 0:
        total = Formula("+", (total, Formula("*", (else_rows, NumberTerm(else_value)))))
    known_rows = Formula("+", (then_sum._replace(function="count"), else_rows))
    return Formula("null without rows", (total, known_rows))


def _not_a_column(function: str, argument: Node) -> InputError:
    """Return the error for an argument that is no column. It names a measure where that helps."""
    if type(argument) in (exp.Distinct, exp.Star, exp.Order) or has_aggregate(argument):
        return unsupported(argument, f"Give {function} one plain column.")
    return InputError(
        f"{excerpt(argument)} is no column. To aggregate it, build a cube that declares it as a "
        f"measure: <<measure=name={argument.sql(DIALECT)[:200]}>>",
        "query",
    )
