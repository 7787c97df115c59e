"""A query's answer as a table: the selected columns, then each estimate's interval."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.estimation.estimates import Intervals, limits, snapped, value_of
from dask_scalable.queries.estimation.formulas import evaluated
from dask_scalable.queries.estimation.histograms import distribution_of
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.request import (
    ORDERING,
    Aggregate,
    Asked,
    Formula,
    GroupTotals,
    Query,
    Request,
    Split,
)

# A group with fewer rows than this is more likely absent, and SQL lists no empty groups.
_FEWEST_ROWS = 0.5

Evaluator = Callable[[Aggregate | Formula], Floats]


class Truth(NamedTuple):
    totals: Mapping[Asked, GroupTotals]
    distributions: Mapping[Asked, Distribution]


class Answer(NamedTuple):
    columns: dict[str, Any]  # lists of labels or times, and arrays in which NaN is null
    estimates: dict[
        str, list[str]
    ]  # each estimate's further columns: low, high and, if verified, exact
    totals: frozenset[str]  # the estimates that are a plain count, sum or mean
    undecided: int = 0  # groups whose intervals leave HAVING open


def answer(
    query: Query, density: Density, intervals: Intervals, truth: Truth | None = None
) -> Answer:
    totals = _totals(density, query.requests)
    if len(query.groupings) > 1 and density.dimensions:
        totals |= _rolled_up(query, totals)
    distributions = {
        asked: distribution_of(density, intervals, request, "distinct" in query.functions_of(asked))
        for asked, request in query.distributions.items()
    }
    labels, measures = [], []
    for number, splits in enumerate(query.splits):
        lines = np.full(
            (len(query.aggregates), 4, math.prod(len(split.sets) for split in splits)), np.nan
        )
        for line, aggregate in zip(lines, query.aggregates, strict=True):
            asked, function = (number, aggregate.where, aggregate.column), aggregate.function
            if aggregate.is_total:
                line[:3] = _total(
                    function, query.requests[asked], totals[asked], density, intervals
                )
            else:
                line[:3] = _statistic(
                    aggregate, query.distributions[asked], distributions[asked], density, intervals
                )
            if truth is not None and aggregate.is_total:
                true = value_of(
                    function, truth.totals[asked], density.centre(query.requests[asked])
                )
                line[3] = true if function == "avg" else snapped(true)
            elif truth is not None:
                line[3] = truth.distributions[asked].statistic(aggregate)[0]
        there = np.arange(1)
        if splits:
            likely = totals[number, 0, None].rows >= (
                _FEWEST_ROWS * density.row_weight if len(density.weight) else 1e-300
            )
            there = np.flatnonzero(
                likely if truth is None else likely | (truth.totals[number, 0, None].rows > 0)
            )
        labels.append(_labels(splits, len(query.keys), there))
        measures.append(lines[:, :, there])
    label = np.concatenate(labels, axis=1)
    value = partial(
        evaluated,
        found=dict(zip(query.aggregates, np.concatenate(measures, axis=2), strict=True)),
        label=label,
    )
    kept, undecided = _ordered(query, label, value) if query.keys else np.arange(1), 0
    if query.having is not None:
        holds = value(query.having) == 1
        kept, undecided = (
            kept[(holds[0] | (holds[3] & (truth is not None)))[kept]],
            int((holds[1] != holds[2]).sum()),
        )
    kept, suffixes = kept[query.rows_kept], ("_low", "_high", "_exact")[: 2 + (truth is not None)]
    return _columns(
        query, density.fields, label[:, kept], lambda term: value(term)[:, kept], suffixes
    )._replace(undecided=undecided)


def _total(
    function: str, request: Request, totals: GroupTotals, density: Density, intervals: Intervals
) -> list[Floats]:
    least, most = limits(function, density, request)
    value = np.minimum(np.maximum(value_of(function, totals, density.centre(request)), least), most)
    if (
        function == "sum"
        and density.dimensions
        and request.column in request._replace(column=None).columns
    ):
        value = np.clip(value, *(totals.rows * end for end in limits("avg", density, request)))
    interval = intervals.around(function, request, totals, value)
    if interval is None:
        return [value if function == "avg" else snapped(value)] * 3
    lines = [value, np.maximum(interval[0], least), np.minimum(interval[1], most)]
    if density.dimensions and function != "avg" and (is_exact := interval[0] == interval[1]).any():
        return [np.where(is_exact, snapped(value), line) for line in lines]
    return lines


def _statistic(
    aggregate: Aggregate,
    request: Request,
    found: Distribution,
    density: Density,
    intervals: Intervals,
) -> Floats:
    is_modelled = bool(len(density.weight) and request.region)
    lines = found.statistic(
        aggregate, intervals.inflation(request, found.size) if is_modelled else 0.0
    )
    if aggregate.function in ("min", "max") and is_modelled:
        is_top, field = aggregate.function == "max", density.fields[request.column or 0]
        end = limits("avg", density, request)[is_top] + 0 * lines[0]
        if request.region == [{}] and not request.splits and field.low <= field.high:
            return np.array([end] * 3)
        lines[1 + is_top] = (
            (np.minimum if is_top else np.maximum)(lines[1 + is_top], end)
            if intervals.is_counted
            else end
        )
    if aggregate.function == "distinct" and is_modelled and not intervals.is_counted:
        # A sample may have missed some values.
        lines[2] = np.maximum(lines[2], np.rint(density.fields[request.column or 0].most_values))
    if aggregate.function in ORDERING and is_modelled:
        return np.clip(lines, *limits("avg", density, request))
    return lines


def _totals(density: Density, requests: Mapping[Asked, Request]) -> dict[Asked, GroupTotals]:
    totals = {
        asked: density.totals(request)
        for asked, request in requests.items()
        if asked[2] is not None
    }
    # A column without nulls has counted the rows already, but with subtotals a count alone can be exact.
    counted = {
        asked[:2]: found
        for asked, found in totals.items()
        if not density.fields[asked[2] or 0].nulls
    }
    for asked in requests.keys() - totals.keys():
        known = counted.get(asked[:2])
        totals[asked] = (
            known
            if known and (not density.dimensions or len(requests[asked].columns) != 2)
            else density.totals(requests[asked])
        )
    return totals


def _rolled_up(query: Query, totals: Mapping[Asked, GroupTotals]) -> dict[Asked, GroupTotals]:
    """Each grouping is corrected by other subtotals. To add up, the coarser ones are the sums of the finest."""
    found, finest = (
        {},
        _labels(query.splits[0], len(query.keys), np.arange(query.requests[0, 0, None].groups)),
    )
    for (number, *rest), own in totals.items():
        if number and (0, *rest) in totals:
            keys = list(query.groupings[number])
            coarse = _labels(query.splits[number], len(query.keys), np.arange(len(own.rows)))
            group_of = {
                tuple(labels): group for group, labels in enumerate(coarse[keys].T.tolist())
            }
            group = np.array(
                [group_of[tuple(labels)] for labels in finest[keys].T.tolist()], np.int64
            )
            rows, total = (
                np.where(is_exact, mine, np.bincount(group, line, len(mine)))
                for is_exact, mine, line in zip(
                    own.is_exact, own[:2], totals[0, rest[0] or 0, rest[1]][:2], strict=True
                )
            )
            found[number, rest[0] or 0, rest[1]] = own._replace(rows=rows, total=total)
    return found


def _labels(splits: Sequence[Split], keys: int, groups: Ints) -> Ints:
    """(keys, groups): each group's place in each key's labels, or -1 where it is rolled up."""
    label = np.full((keys, len(groups)), -1)
    places = (
        np.unravel_index(groups, [len(split.sets) for split in splits])
        if len(groups) and splits
        else ()
    )
    for split, place in zip(splits, places, strict=False):
        label[split.keys] = np.array(split.labels)[place].T
    return label


def _ordered(query: Query, label: Ints, value: Evaluator) -> Ints:
    """By ORDER BY, and then by the keys, with each subtotal after its groups."""
    ranks = []
    for order in query.order:
        if not isinstance(order.by, int):
            rank = value(order.by)[0]
        else:
            places = [
                np.nan if shown is None else i
                for i, shown in enumerate(query.keys[order.by].labels)
            ]
            rank = np.array([*places, np.nan])[label[order.by]]
        ranks += [
            np.isnan(rank) != order.nulls_first,
            np.nan_to_num(-rank if order.descending else rank),
        ]
    return np.lexsort([*ranks, *np.where(label < 0, np.inf, label)][::-1])


def _columns(
    query: Query, fields: Fields, label: Ints, value: Evaluator, suffixes: tuple[str, ...]
) -> Answer:
    columns: dict[str, Any] = {}

    def add(name: str, values: Any) -> str:
        free = (
            name
            if name not in columns
            else next(n for i in range(2, 999) if (n := f"{name}_{i}") not in columns)
        )
        columns[free] = values
        return free

    estimated, totals = [], set()
    for name, output in query.outputs:
        if not isinstance(output, int):
            lines: Any = value(output)
            if isinstance(output, Aggregate) and output.function in ORDERING:
                field = fields[output.column or 0]
                if field.column.kind == "timestamp":
                    lines = [
                        [field.shown(v) if v == v else None for v in line]
                        for line in lines.tolist()
                    ]
            estimated.append((add(name, lines[0]), lines))
            totals |= (
                {estimated[-1][0]} if isinstance(output, Aggregate) and output.is_total else set()
            )
        else:
            shown = [*query.keys[output].labels, None]
            add(name, [shown[place] for place in label[output].tolist()])
    further = {
        name: [add(name + s, line) for s, line in zip(suffixes, lines[1:], strict=False)]
        for name, lines in estimated
    }
    return Answer(columns, further, frozenset(totals))
