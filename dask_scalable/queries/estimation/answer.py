"""A query's answer as a table: the selected columns, then each estimate's interval.

A grouping is one list of keys; ROLLUP makes several. Each value has four lines: the estimate, the
ends of its interval, and the truth if the query is verified. `density.dimensions` are the columns
by which a cube has exact subtotals.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.estimation.aggregate_values import estimate_statistic, estimate_total
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.estimation.estimates import Intervals, snap_to_whole, value_of
from dask_scalable.queries.estimation.formulas import GroupValues
from dask_scalable.queries.estimation.groups import label_places, rolled_up_totals, sort_groups
from dask_scalable.queries.estimation.histograms import distribution_of
from dask_scalable.queries.estimation.lines import ESTIMATE, HIGH, LOW, N_VALUE_LINES, TRUE
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.request import (
    ORDER_STATISTICS,
    Aggregate,
    GroupTotals,
    Query,
    Request,
    RequestId,
    Term,
    count_groups,
    refusing_deep_nesting,
)

# A group with fewer rows than this is more likely absent, and SQL lists no empty groups.
_MIN_GROUP_ROWS = 0.5
_INTERVAL_SUFFIXES = {LOW: "_low", HIGH: "_high"}
_VERIFIED_SUFFIXES = {**_INTERVAL_SUFFIXES, TRUE: "_exact"}


class Truth(NamedTuple):
    """The true results of a query's requests, from a pass over the table."""

    totals: Mapping[RequestId, GroupTotals]
    distributions: Mapping[RequestId, Distribution]


class Answer(NamedTuple):
    """The table that answers a query, and what its columns are."""

    columns: dict[str, Any]  # lists of labels or times, and arrays in which NaN is null
    # The names of each estimate's further columns: low, high and, if verified, exact.
    estimates: dict[str, list[str]]
    totals: frozenset[str]  # the estimates that are a plain count, sum or mean
    n_undecided: int = 0  # the number of groups whose intervals leave HAVING open


@refusing_deep_nesting()
def answer_query(
    query: Query, density: Density, intervals: Intervals, truth: Truth | None = None
) -> Answer:
    """Estimate a query's aggregates in each group, and apply its HAVING, ORDER BY and LIMIT.

    With `truth`, the true values stand beside the estimates, and a group that either of them lists
    is kept.
    """
    is_verified = truth is not None
    groups = _estimate_groups(query, density, intervals, truth)
    kept = sort_groups(query, groups)

    n_undecided = 0
    if query.having is not None:
        # A condition is 1 where true. Its low line says that it surely holds, its high that it may.
        is_met = groups.evaluate(query.having) == 1
        passes = is_met[ESTIMATE]
        if is_verified:
            passes = passes | is_met[TRUE]
        kept = kept[passes[kept]]
        n_undecided = int((is_met[LOW] != is_met[HIGH]).sum())

    suffixes = _VERIFIED_SUFFIXES if is_verified else _INTERVAL_SUFFIXES
    table = _tabulate(query, density.fields, groups, kept[query.rows_kept], suffixes)
    return table._replace(n_undecided=n_undecided)


def _estimate_groups(
    query: Query, density: Density, intervals: Intervals, truth: Truth | None
) -> GroupValues:
    """Return the labels and aggregates of the groups that have rows, of all groupings in turn."""
    totals = _estimate_totals(density, query.total_requests)
    if len(query.groupings) > 1 and density.dimensions:
        # Each grouping is corrected by other subtotals, so they would not add up otherwise.
        totals |= rolled_up_totals(query, totals)
    distributions = {}
    for request_id, request in query.distribution_requests.items():
        by_value = "distinct" in query.functions_of(request_id)
        distributions[request_id] = distribution_of(density, intervals, request, by_value=by_value)

    labels_by_grouping = []
    values_by_grouping = []
    for grouping, splits in enumerate(query.splits):
        values = np.full((len(query.aggregates), N_VALUE_LINES, count_groups(splits)), np.nan)
        for aggregate, lines in zip(query.aggregates, values, strict=True):
            request_id = RequestId(grouping, aggregate.region, aggregate.column)
            if aggregate.is_total:
                request = query.total_requests[request_id]
                lines[:TRUE] = estimate_total(
                    aggregate.function, request, totals[request_id], density, intervals
                )
            else:
                request = query.distribution_requests[request_id]
                lines[:TRUE] = estimate_statistic(
                    aggregate, request, distributions[request_id], density, intervals
                )
            if truth is not None:
                lines[TRUE] = _true_value(aggregate, truth, request_id, density.centre(request))

        # Without keys there is one group, and SQL lists it even if it is empty.
        present = _present_groups(grouping, totals, density, truth) if splits else np.arange(1)
        labels_by_grouping.append(label_places(splits, len(query.keys), present))
        values_by_grouping.append(values[:, :, present])

    all_values = np.concatenate(values_by_grouping, axis=2)
    return GroupValues(
        labels=np.concatenate(labels_by_grouping, axis=1),
        aggregates=dict(zip(query.aggregates, all_values, strict=True)),
    )


def _estimate_totals(
    density: Density, requests: Mapping[RequestId, Request]
) -> dict[RequestId, GroupTotals]:
    """Return the totals of every request, and count no rows twice without need."""
    totals = {}
    # The totals of a column without nulls have counted all rows already.
    row_counts = {}
    for request_id, request in requests.items():
        if request.column is not None:
            totals[request_id] = density.totals(request)
            if not density.fields[request.column].has_nulls:
                row_counts[request_id.grouping, request_id.region] = totals[request_id]

    for request_id, request in requests.items():
        if request.column is not None:
            continue
        counted = row_counts.get((request_id.grouping, request_id.region))
        # With subtotals, a count by two columns can be exact if it is asked for alone.
        if counted is None or (density.dimensions and len(request.columns) == 2):
            counted = density.totals(request)
        totals[request_id] = counted
    return totals


def _true_value(aggregate: Aggregate, truth: Truth, request_id: RequestId, centre: float) -> Floats:
    """Return an aggregate's true value in each group: (n_groups,)."""
    if not aggregate.is_total:
        return truth.distributions[request_id].statistic(aggregate)[ESTIMATE]
    value = value_of(aggregate.function, truth.totals[request_id], centre)
    return value if aggregate.function == "avg" else snap_to_whole(value)


def _present_groups(
    grouping: int, totals: Mapping[RequestId, GroupTotals], density: Density, truth: Truth | None
) -> Ints:
    """Return the numbers of a grouping's groups that probably have rows, or truly have."""
    request_id = RequestId.for_rows(grouping)
    # Without a mixture the counts are exact, and any weight at all means a row.
    min_rows = _MIN_GROUP_ROWS * density.row_weight if density.has_mixture else 1e-300
    is_present = totals[request_id].rows >= min_rows
    if truth is not None:
        is_present |= truth.totals[request_id].rows > 0
    return np.flatnonzero(is_present)


def _tabulate(
    query: Query, fields: Fields, groups: GroupValues, kept: Ints, suffixes: Mapping[int, str]
) -> Answer:
    """Return the table of the `kept` groups. `suffixes` names the further lines of estimates."""
    columns: dict[str, Any] = {}
    lines_of_estimate = {}
    plain_totals = set()
    for item in query.items:
        name = _unused_name(item.name, columns)
        if isinstance(item.output, int):
            # A key that is rolled up has place -1, and so gets the None at the end.
            labels = [*query.keys[item.output].labels, None]
            places = groups.labels[item.output, kept].tolist()
            columns[name] = [labels[place] for place in places]
            continue
        lines = _as_shown(groups.evaluate(item.output)[:, kept], item.output, fields)
        columns[name] = lines[ESTIMATE]
        lines_of_estimate[name] = lines
        if isinstance(item.output, Aggregate) and item.output.is_total:
            plain_totals.add(name)

    further_names: dict[str, list[str]] = {}
    for name, lines in lines_of_estimate.items():
        further_names[name] = []
        for line, suffix in suffixes.items():
            further_name = _unused_name(name + suffix, columns)
            columns[further_name] = lines[line]
            further_names[name].append(further_name)
    return Answer(columns, further_names, frozenset(plain_totals))


def _as_shown(lines: Floats, term: Term, fields: Fields) -> Floats | list[list[Any]]:
    """Return a term's lines as they are, or as lists of dates or times if it picks a timestamp."""
    if not isinstance(term, Aggregate) or term.function not in ORDER_STATISTICS:
        return lines
    assert term.column is not None
    field = fields[term.column]
    if field.column.kind != "timestamp":
        return lines
    return [
        [field.shown(seconds) if seconds == seconds else None for seconds in line]
        for line in lines.tolist()
    ]


def _unused_name(name: str, columns: Mapping[str, Any]) -> str:
    """Return `name`, or if a column has it, the first free one of `name_2`, `name_3` and so on."""
    candidate = name
    number = 1
    while candidate in columns:
        number += 1
        candidate = f"{name}_{number}"
    return candidate
