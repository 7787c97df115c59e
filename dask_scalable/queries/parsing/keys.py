"""The expressions of GROUP BY, as labelled sets of one column's values."""

import math
from datetime import datetime, timedelta
from functools import reduce
from itertools import pairwise
from typing import Any

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import hull
from dask_scalable.queries.fields import Field
from dask_scalable.queries.parsing.conditions import region_of
from dask_scalable.queries.parsing.syntax import (
    Node,
    bare,
    column_of,
    constant,
    finite_number,
    only,
    unsupported,
    whole_number,
)
from dask_scalable.queries.regions import ANY, NULL, Region, Values, after
from dask_scalable.queries.request import Key, Request
from dask_scalable.schema import OTHER

MOST_LABELS = 10_000
_HELP = (
    "Group by a column, or by its bins: floor(x / 100) * 100, width_bucket(x, 0, 1000, 20), bin(x, 0, 10, 50), "
    "CASE WHEN x < 10 THEN 'low' ELSE 'high' END, year(d), month(d) or date_trunc('month', d)."
)
_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_SECONDS_IN = {"week": 7 * 86400, "day": 86400, "hour": 3600, "minute": 60}
_EPOCH = datetime(1970, 1, 1)

KeyGroups = list[tuple[Any, Values]]


class KeyMaker:
    """Makes only the groups that the query's `region` leaves."""

    def __init__(self, density: Density, region: Region) -> None:
        self._density, self._fields, self._region = density, density.fields, region

    def key(self, node: Node) -> Key:
        node = bare(node)
        columns = {column_of(found, self._fields) for found in node.find_all(exp.Column)}
        if len(columns) != 1 or (column := columns.pop()) is None:
            raise unsupported(node, _HELP)
        field, (low, high) = (
            self._fields[column],
            hull(Request(self._region, (), None, False), column),
        )
        low, high = max(low, field.low), min(high, field.high)
        if type(node) is exp.Case:
            groups = self._cases(node, column)
        elif type(node) is exp.Column:
            groups = [*self._values(column, low, high), (None, NULL)]
        else:
            field.check_unfolded("cut into bins")
            groups = [
                *self._bins(node, field, low, max(low, high) if low < math.inf else low),
                (None, NULL),
            ]
        sets: dict[Any, Values] = {}
        for label, values in groups:
            sets[label] = sets[label] | values if label in sets else values
        labels = [
            label for label, values in sets.items() if values.cuts or (values.null and field.nulls)
        ]
        if type(node) is not exp.Column:
            labels.sort(key=lambda label: (label is None, label))
        return Key(column, labels, [sets[label] for label in labels])

    def _values(self, column: int, low: float, high: float) -> KeyGroups:
        field = self._fields[column]
        points = self._density.distinct(column, low, high, MOST_LABELS) if low <= high else ()
        if points is None:
            bins = (
                "date_trunc('month', x)"
                if field.column.kind == "timestamp"
                else "floor(x / 100) * 100"
            )
            raise InputError(
                f"Column {field.name!r} has too many values to group by. Group by its bins, as in {bins}, "
                "or narrow it with WHERE.",
                column=field.name,
            )
        labels = [field.shown(float(point)) for point in points]
        if OTHER in labels:
            labels = list(map(str, labels))
        return [
            (label, Values((point, after(point))))
            for label, point in zip(labels, map(float, points), strict=True)
        ]

    def _cases(self, node: Node, column: int) -> KeyGroups:
        only(node, "ifs", "default")
        groups, left = [], ANY
        for branch in node.args["ifs"]:
            boxes = region_of(branch.this, self._fields)
            values = reduce(Values.__or__, (box.get(column, ANY) for box in boxes), Values()) & left
            groups.append((constant(branch.args["true"]), values))
            left -= values
        groups.append((constant(node.args["default"]) if node.args.get("default") else None, left))
        labels = [label for label, _ in groups if label is not None]
        if len(set(map(type, labels))) > 1:
            raise unsupported(node, "Make its results all text or all numbers.")
        whole = all(
            type(label) is float and label.is_integer() and abs(label) < 2**53 for label in labels
        )
        return [
            (int(label) if whole and label is not None else label, values)
            for label, values in groups
        ]

    def _bins(self, node: Node, field: Field, low: float, high: float) -> KeyGroups:
        kind = type(node)
        if field.column.kind == "timestamp" and kind is not exp.Anonymous:
            return self._periods(node, field, low, high)
        if field.column.kind in ("text", "boolean"):
            raise unsupported(node, _HELP)
        if kind is exp.Anonymous and node.name.lower() == "bin" and len(node.expressions) > 1:
            self._check_plain(node.expressions[0], node)
            edges = [field.number(constant(edge)) for edge in node.expressions[1:]]
            if any(a >= b for a, b in pairwise(edges)):
                raise unsupported(node, "Give its edges in ascending order.")
            return _between(range(len(edges) + 1), [-math.inf, *edges, math.inf])
        if kind is exp.WidthBucket and node.args.get("num_buckets"):
            self._check_plain(node.this, node)
            start, end = (finite_number(node.args[name]) for name in ("min_value", "max_value"))
            count = _checked(whole_number(node.args["num_buckets"]), node)
            if not start < end or not count:
                raise unsupported(node, "Give a low end, a higher end, and at least one bucket.")
            edges = [start + (end - start) * i / count for i in range(count)]
            return _between(range(count + 2), [-math.inf, *edges, end, math.inf])
        return self._floors(node, low, high)

    def _floors(self, whole: Node, low: float, high: float) -> KeyGroups:
        """floor(x), floor(x / width), and either times a number."""
        node, factor, width = whole, 1.0, 1.0
        if type(node) is exp.Mul:
            first, second = bare(node.this), bare(node.expression)
            node, factor = (
                (first, finite_number(second))
                if type(first) is exp.Floor
                else (second, finite_number(first))
            )
        if type(node) is not exp.Floor:
            raise unsupported(whole, _HELP)
        only(node, "this")
        inner = bare(node.this)
        if type(inner) is exp.Div:
            inner, width = inner.this, finite_number(inner.expression)
        self._check_plain(inner, whole)
        if width <= 0:
            raise unsupported(whole, "Divide by a number above 0.")
        if low == math.inf:
            return []
        _checked(max((high - low) / width, abs(high / width) / 2**37), whole)
        numbers = range(math.floor(low / width), math.floor(high / width) + 2)
        return _between(
            [number * factor for number in numbers],
            [_first_with(number, width) for number in numbers],
        )

    def _periods(self, node: Node, field: Field, low: float, high: float) -> KeyGroups:
        kind = type(node)
        if kind in (exp.DateTrunc, exp.TimestampTrunc):
            inner, unit = node.this, node.text("unit").lower()
        elif kind is exp.Extract:
            inner, unit = node.expression, node.name.lower()
        else:
            inner, unit = node.this, kind.__name__.lower()
            only(node, "this")
        self._check_plain(inner, node)
        truncated = kind in (exp.DateTrunc, exp.TimestampTrunc)
        if unit not in _MONTHS_IN and unit not in (_SECONDS_IN if truncated else ("day", "hour")):
            raise unsupported(node, _HELP)
        if low == math.inf:
            return []
        try:
            starts = _period_starts(
                node, unit, *(_EPOCH + timedelta(seconds=end) for end in (low, high))
            )
        except (OverflowError, ValueError) as problem:
            raise (
                problem
                if isinstance(problem, InputError)
                else unsupported(node, "Narrow it with WHERE.")
            ) from None
        edges = [(start - _EPOCH).total_seconds() for start in starts]
        if truncated:
            return _between([field.shown(edge) for edge in edges], edges)
        return _between(
            [(s.month + 2) // 3 if unit == "quarter" else getattr(s, unit) for s in starts], edges
        )

    def _check_plain(self, node: Node, whole: Node) -> None:
        if column_of(node, self._fields) is None:
            raise unsupported(whole, _HELP)


def _checked(count: Any, node: Node) -> Any:
    if not count <= MOST_LABELS:
        raise unsupported(
            node,
            f"It makes more than {MOST_LABELS:,} bins: widen them, or narrow the column with WHERE.",
        )
    return count


def _between(labels: Any, edges: list[float]) -> KeyGroups:
    return [
        (label, Values.between(*ends)) for label, ends in zip(labels, pairwise(edges), strict=False)
    ]


def _first_with(number: int, width: float) -> float:
    """The least x for which floor(x / width) is `number`, in floating point as a database has it."""
    edge = number * width
    while number and math.nextafter(edge, -math.inf) / width >= number:
        edge = math.nextafter(edge, -math.inf)
    while edge / width < number:
        edge = after(edge)
    return edge


def _period_starts(node: Node, unit: str, first: datetime, last: datetime) -> list[datetime]:
    """From the period that holds `first` to the one after that which holds `last`."""
    if unit in _MONTHS_IN:
        months = _MONTHS_IN[unit]
        low, high = ((moment.year * 12 + moment.month - 1) // months for moment in (first, last))
        _checked(high - low, node)
        return [datetime(n * months // 12, n * months % 12 + 1, 1) for n in range(low, high + 2)]
    monday, length = datetime(1970, 1, 5), timedelta(seconds=_SECONDS_IN[unit])
    low, high = ((moment - monday) // length for moment in (first, last))
    _checked(high - low, node)
    return [monday + n * length for n in range(low, high + 2)]
