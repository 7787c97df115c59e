"""A query's answer as a table: the selected columns, then each estimate's interval."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.query.density import Density
from dask_scalable.query.estimates import Intervals, limits, snapped, value_of
from dask_scalable.query.request import Aggregate, GroupTotals, Query, Request

# A group with fewer rows than this is more likely absent, and SQL lists no empty groups.
_FEWEST_ROWS = 0.5

TrueTotals = Mapping[tuple[int, int | None], GroupTotals]


class Answer(NamedTuple):
    columns: dict[str, Any]  # lists of labels, and arrays in which NaN is null
    estimates: dict[str, list[str]]  # each estimate's further columns: low, high and, if verified, exact


def answer(query: Query, density: Density, intervals: Intervals, truth: TrueTotals | None = None) -> Answer:
    labels, measures = [], []
    for number in range(len(query.groupings)):
        requests = {column: request for (at, column), request in query.requests.items() if at == number}
        totals = _totals(density, requests)
        lines = np.full((len(query.aggregates), 4, next(iter(requests.values())).groups), np.nan)
        for line, (function, column) in zip(lines, query.aggregates, strict=True):
            request, centre = requests[column], density.centre(requests[column])
            least, most = limits(function, density, request)
            value = np.minimum(np.maximum(value_of(function, totals[column], centre), least), most)
            interval = intervals.around(function, request, totals[column], value)
            if interval is None:
                line[:3] = value if function == "avg" else snapped(value)
            else:
                line[0], line[1], line[2] = value, np.maximum(interval[0], least), np.minimum(interval[1], most)
            if truth is not None:
                true = value_of(function, truth[number, column], centre)
                line[3] = true if function == "avg" else snapped(true)
        if not query.groupings[number]:
            labels.append(np.full((len(query.keys), 1), -1))
            measures.append(lines)
            continue
        likely = totals[None].rows >= (_FEWEST_ROWS * density.row_weight if len(density.weight) else 1e-300)
        there = np.flatnonzero(likely if truth is None else likely | (truth[number, None].rows > 0))
        labels.append(_labels(requests[None], len(query.keys), there))
        measures.append(lines[:, :, there])
    label, measure = np.concatenate(labels, axis=1), np.concatenate(measures, axis=2)
    kept = _ordered(query, label, measure[:, 0])[query.rows_kept] if query.keys else query.rows_kept
    return _columns(query, label[:, kept], measure[:, :, kept], ("_low", "_high", "_exact")[: 2 + (truth is not None)])


def _totals(density: Density, requests: Mapping[int | None, Request]) -> dict[int | None, GroupTotals]:
    totals: dict[int | None, GroupTotals] = {
        j: density.totals(request) for j, request in requests.items() if j is not None
    }
    if None in requests:
        # A column without nulls has counted the rows already.
        counted = [found for j, found in totals.items() if j is not None and not density.fields[j].nulls]
        totals[None] = counted[0] if counted else density.totals(requests[None])
    return totals


def _labels(request: Request, keys: int, groups: Ints) -> Ints:
    """(keys, groups): each group's place in each key's labels, or -1 where it is rolled up."""
    label = np.full((keys, len(groups)), -1)
    places = np.unravel_index(groups, [len(split.sets) for split in request.splits]) if len(groups) else ()
    for split, place in zip(request.splits, places, strict=False):
        label[split.keys] = np.array(split.labels)[place].T
    return label


def _ordered(query: Query, label: Ints, values: Floats) -> Ints:
    """By ORDER BY, and then by the keys, with each subtotal after its groups."""
    ranks = []
    for order in query.order:
        if isinstance(order.by, Aggregate):
            rank = values[query.aggregates.index(order.by)]
        else:
            places = [np.nan if shown is None else i for i, shown in enumerate(query.keys[order.by].labels)]
            rank = np.array([*places, np.nan])[label[order.by]]
        ranks += [np.isnan(rank) != order.nulls_first, np.nan_to_num(-rank if order.descending else rank)]
    return np.lexsort([*ranks, *np.where(label < 0, np.inf, label)][::-1])


def _columns(query: Query, label: Ints, measure: Floats, suffixes: tuple[str, ...]) -> Answer:
    columns: dict[str, Any] = {}

    def add(name: str, values: Any) -> str:
        free = name if name not in columns else next(n for i in range(2, 999) if (n := f"{name}_{i}") not in columns)
        columns[free] = values
        return free

    estimated = []
    for name, output in query.outputs:
        if isinstance(output, Aggregate):
            lines = measure[query.aggregates.index(output)]
            estimated.append((add(name, lines[0]), lines))
        else:
            shown = [*query.keys[output].labels, None]
            add(name, [shown[place] for place in label[output].tolist()])
    further = {
        name: [add(name + s, line) for s, line in zip(suffixes, lines[1:], strict=False)] for name, lines in estimated
    }
    return Answer(columns, further)
