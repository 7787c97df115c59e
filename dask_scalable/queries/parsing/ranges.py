"""The form of a query without SQL: the arguments and the result of `estimate`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.estimates import TOTAL_FUNCTIONS
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.queries.parsing.aggregates import check_aggregate
from dask_scalable.queries.parsing.conditions import region_of_values
from dask_scalable.queries.regions import NOT_NULL, NULL, Region, ValueSet, intersection_of
from dask_scalable.queries.request import Aggregate, Query, SelectItem


class Estimate(NamedTuple):
    """An approximate answer and its 95% interval."""

    value: float | None
    low: float | None
    high: float | None


def query_of(function: str, column: str | None, where: Mapping[str, Any], fields: Fields) -> Query:
    """Return the query for one count, sum or mean of the rows that meet all of `where`.

    For each column, `where` has a tuple for a range, a list of values, or a single value.
    """
    if function not in TOTAL_FUNCTIONS or (column is None and function != "count"):
        raise InputError(
            "Ask for estimate('count'), or for 'count', 'sum' or 'avg' with a column's name."
        )
    region: Region = [{}]
    for name, condition in where.items():
        position = fields.position(name)
        if isinstance(condition, tuple):
            allowed = _values_in_range(fields[position], condition)
        else:
            allowed = _values_listed(fields[position], condition)
        region = intersection_of(region, region_of_values(fields, position, allowed))

    target = None
    if column is not None:
        target = fields.position(column)
        check_aggregate(function, fields[target])
    item = SelectItem(name="", output=Aggregate(function, target))
    return Query(regions=[region], items=[item])


def _values_in_range(field: Field, ends: tuple[Any, ...]) -> ValueSet:
    """Return the values in a closed range, in which None is an open end."""
    if len(ends) != 2:
        raise InputError(
            f"The range of {field.name!r} must be (low, high). For several values give a list."
        )
    low, high = ends
    from_low = NOT_NULL if low is None else field.compared(">=", low)
    up_to_high = NOT_NULL if high is None else field.compared("<=", high)
    return from_low & up_to_high


def _values_listed(field: Field, condition: Any) -> ValueSet:
    """Return the values that equal a literal, or any in a collection of them. None is null."""
    is_collection = isinstance(condition, list | set | frozenset | range)
    literals = list(condition) if is_collection else [condition]
    values = field.among([literal for literal in literals if literal is not None])
    if any(literal is None for literal in literals):
        return values | NULL
    return values
