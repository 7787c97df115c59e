"""The plain Python form of a query."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.estimates import FUNCTIONS
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.queries.parsing.aggregates import aggregate_of
from dask_scalable.queries.parsing.conditions import within
from dask_scalable.queries.regions import KNOWN, NULL, Region, Values, both
from dask_scalable.queries.request import Query


class Estimate(NamedTuple):
    """An approximate answer and its 95% interval."""

    value: float | None
    low: float | None
    high: float | None


def query_of(function: str, column: str | None, where: Mapping[str, Any], fields: Fields) -> Query:
    if function not in FUNCTIONS or (column is None and function != "count"):
        raise InputError(
            "Ask for estimate('count'), or for 'count', 'sum' or 'avg' with a column's name."
        )
    region: Region = [{}]
    for name, wanted in where.items():
        position = fields.position(name)
        region = both(region, within(fields, position, _values(fields[position], wanted)))
    return Query(
        [region],
        [("", aggregate_of(function, None if column is None else fields.position(column), fields))],
    )


def _values(field: Field, wanted: Any) -> Values:
    if isinstance(wanted, tuple):
        if len(wanted) != 2:
            raise InputError(
                f"The range of {field.name!r} must be (low, high). For several values give a list."
            )
        low, high = (
            KNOWN if end is None else field.compared(o, end)
            for o, end in zip((">=", "<="), wanted, strict=True)
        )
        return low & high
    listed = list(wanted) if isinstance(wanted, list | set | frozenset | range) else [wanted]
    known = field.among([value for value in listed if value is not None])
    return known | NULL if any(value is None for value in listed) else known
