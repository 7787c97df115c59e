"""The expressions that cut a column into bins: by edges, by width, or by the calendar."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from sqlglot import exp

from dask_scalable.errors import InputError
from dask_scalable.queries.fields import Field
from dask_scalable.queries.parsing.syntax import (
    Node,
    check_parts,
    constant_value,
    finite_number,
    unsupported,
    whole_number,
    without_parentheses,
)
from dask_scalable.queries.regions import ValueSet, next_float

MAX_LABELS = 10_000
GROUP_BY_HELP = (
    "Group by a column, or by its bins: floor(x / 100) * 100, width_bucket(x, 0, 1000, 20), "
    "bin(x, 0, 10, 50), CASE WHEN x < 10 THEN 'low' ELSE 'high' END, year(d), month(d) or "
    "date_trunc('month', d)."
)

_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_SECONDS_IN = {"week": 7 * 86400, "day": 86400, "hour": 3600, "minute": 60}
_EXTRACTED_UNITS = (*_MONTHS_IN, "day", "hour")
_TRUNCATED_UNITS = (*_MONTHS_IN, *_SECONDS_IN)
_EPOCH = datetime(1970, 1, 1)
# Periods of fixed length are counted from here, so that weeks start on Mondays.
_FIRST_MONDAY = datetime(1970, 1, 5)
# A bin's number may reach MAX_LABELS times this, where floats still tell neighbours apart.
_BIN_NUMBERS_PER_LABEL = 2**37

# Pairs of a label and the values under it. A label may occur more than once.
LabelledSets = list[tuple[Any, ValueSet]]


def bins_of(node: Node, field: Field, low: float, high: float) -> LabelledSets:
    """Return the bins that an expression makes of a field, to cover `low` to `high` at least.

    `low` is infinite if the field has no values.
    """
    kind = type(node)
    # sqlglot knows no function `bin`, and calls such a function anonymous.
    if field.column.kind == "timestamp" and kind is not exp.Anonymous:
        return _calendar_bins(node, field, low, high)
    if field.column.kind in ("text", "boolean"):
        raise unsupported(node, GROUP_BY_HELP)
    if kind is exp.Anonymous and node.name.lower() == "bin" and len(node.expressions) > 1:
        return _bins_between_edges(node, field)
    if kind is exp.WidthBucket and node.args.get("num_buckets"):
        return _width_buckets(node)
    return _floor_bins(node, low, high)


def _bins_between_edges(node: Node, field: Field) -> LabelledSets:
    """Read `bin(x, edge, ...)`, whose label is the number of edges at or below x."""
    argument, *edge_nodes = node.expressions
    _check_is_column(argument, node)
    edges = [field.number(constant_value(edge)) for edge in edge_nodes]
    if any(lower >= upper for lower, upper in pairwise(edges)):
        raise unsupported(node, "Give its edges in ascending order.")
    return _label_ranges(range(len(edges) + 1), [-math.inf, *edges, math.inf])


def _width_buckets(node: Node) -> LabelledSets:
    """Read `width_bucket(x, start, end, n)`. Buckets 0 and n + 1 have the values outside."""
    _check_is_column(node.this, node)
    start = finite_number(node.args["min_value"])
    end = finite_number(node.args["max_value"])
    n_buckets = whole_number(node.args["num_buckets"])
    _check_bin_count(n_buckets, node)
    if start >= end or n_buckets == 0:
        raise unsupported(node, "Give a low end, a higher end, and at least one bucket.")
    edges = [start + (end - start) * bucket / n_buckets for bucket in range(n_buckets)]
    return _label_ranges(range(n_buckets + 2), [-math.inf, *edges, end, math.inf])


def _floor_bins(node: Node, low: float, high: float) -> LabelledSets:
    """Read `floor(x)` or `floor(x / width)`, either of which may be multiplied by a number."""
    floor = node
    factor = 1.0
    if type(node) is exp.Mul:
        floor = without_parentheses(node.this)
        multiplier = without_parentheses(node.expression)
        if type(floor) is not exp.Floor:
            floor, multiplier = multiplier, floor
        factor = finite_number(multiplier)
    if type(floor) is not exp.Floor:
        raise unsupported(node, GROUP_BY_HELP)
    check_parts(floor, "this")

    argument = without_parentheses(floor.this)
    width = 1.0
    if type(argument) is exp.Div:
        width = finite_number(argument.expression)
        argument = argument.this
    _check_is_column(argument, node)
    if width <= 0:
        raise unsupported(node, "Divide by a number above 0.")
    if low == math.inf:
        return []

    _check_bin_count((high - low) / width, node)
    # Bins that are few, but very far from 0, cannot be told apart in floats.
    _check_bin_count(abs(high / width) / _BIN_NUMBERS_PER_LABEL, node)
    bin_numbers = range(math.floor(low / width), math.floor(high / width) + 2)
    labels = [number * factor for number in bin_numbers]
    edges = [_start_of_bin(number, width) for number in bin_numbers]
    return _label_ranges(labels, edges)


def _start_of_bin(number: int, width: float) -> float:
    """Return the least x for which `floor(x / width)` is `number`, as a database rounds it."""
    edge = number * width
    while number != 0 and math.nextafter(edge, -math.inf) / width >= number:
        edge = math.nextafter(edge, -math.inf)
    while edge / width < number:
        edge = next_float(edge)
    return edge


def _calendar_bins(node: Node, field: Field, low: float, high: float) -> LabelledSets:
    """Read `date_trunc('month', d)`, `extract(month FROM d)`, `month(d)` and the like."""
    is_truncation = type(node) in (exp.DateTrunc, exp.TimestampTrunc)
    unit = _calendar_unit(node, is_truncation=is_truncation)
    if low == math.inf:
        return []
    try:
        first = _EPOCH + timedelta(seconds=low)
        last = _EPOCH + timedelta(seconds=high)
        starts = _period_starts(node, unit, first, last)
    except InputError:
        raise
    except (OverflowError, ValueError):
        raise unsupported(node, "Narrow it with WHERE.") from None

    edges = [(start - _EPOCH).total_seconds() for start in starts]
    if is_truncation:
        labels = [field.shown(edge) for edge in edges]
    elif unit == "quarter":
        labels = [(start.month + 2) // 3 for start in starts]
    else:
        labels = [getattr(start, unit) for start in starts]
    return _label_ranges(labels, edges)


def _calendar_unit(node: Node, *, is_truncation: bool) -> str:
    """Return the unit, such as "month", by which an expression bins a plain column of times."""
    if is_truncation:
        argument = node.this
        unit = node.text("unit").lower()
    elif type(node) is exp.Extract:
        argument = node.expression
        unit = node.name.lower()
    else:
        check_parts(node, "this")
        argument = node.this
        unit = type(node).__name__.lower()
    _check_is_column(argument, node)
    known_units = _TRUNCATED_UNITS if is_truncation else _EXTRACTED_UNITS
    if unit not in known_units:
        raise unsupported(node, GROUP_BY_HELP)
    return unit


def _period_starts(node: Node, unit: str, first: datetime, last: datetime) -> list[datetime]:
    """Return the starts of the periods from that of `first` to the one after that of `last`."""
    if unit in _MONTHS_IN:
        n_months = _MONTHS_IN[unit]
        first_period = _months_since_year_zero(first) // n_months
        last_period = _months_since_year_zero(last) // n_months
        _check_bin_count(last_period - first_period, node)
        months = [period * n_months for period in range(first_period, last_period + 2)]
        return [datetime(month // 12, month % 12 + 1, 1) for month in months]
    length = timedelta(seconds=_SECONDS_IN[unit])
    first_period = (first - _FIRST_MONDAY) // length
    last_period = (last - _FIRST_MONDAY) // length
    _check_bin_count(last_period - first_period, node)
    return [_FIRST_MONDAY + period * length for period in range(first_period, last_period + 2)]


def _months_since_year_zero(moment: datetime) -> int:
    return moment.year * 12 + moment.month - 1


def _label_ranges(labels: Iterable[Any], edges: list[float]) -> LabelledSets:
    """Pair each label with the range from its edge up to the next. A spare label is dropped."""
    ranges = [ValueSet.between(low, stop) for low, stop in pairwise(edges)]
    return list(zip(labels, ranges, strict=False))


def _check_is_column(argument: Node, expression: Node) -> None:
    """Refuse an expression of GROUP BY whose argument is not a plain column."""
    if type(without_parentheses(argument)) is not exp.Column:
        raise unsupported(expression, GROUP_BY_HELP)


def _check_bin_count(n_bins: float, expression: Node) -> None:
    """Refuse an expression of GROUP BY that makes too many bins."""
    if n_bins > MAX_LABELS or math.isnan(n_bins):
        raise unsupported(
            expression,
            f"It makes more than {MAX_LABELS:,} bins: widen them, or narrow the column with WHERE.",
        )
