"""Random range queries whose true answers calibrate a cube's intervals and measure its accuracy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.cube.parts import Accuracy
from dask_scalable.query.conditions import within
from dask_scalable.query.density import Density
from dask_scalable.query.estimates import (
    FUNCTIONS,
    MOST_COLUMNS_APART,
    columns_at_play,
    deviation_of,
    typical_variance,
    value_of,
)
from dask_scalable.query.exact import ExactRows
from dask_scalable.query.fields import Fields
from dask_scalable.query.regions import NULL, Region, Values, after, both
from dask_scalable.query.request import GroupTotals, Request

_LEVEL, _FEWEST_FOR_A_FACTOR, _FEWEST_SHARE = 0.95, 20, 0.001
_UNCALIBRATED = 1.96


def draw_probes(fields: Fields, sample: Floats, count: int, random: np.random.Generator) -> list[Request]:
    """Each has ranges around one sampled row on 1 to 4 columns, spanning 2% to 50% of their ranks."""
    ordered = [np.sort(column[column == column][:50_000]) for column in sample]
    summable = [j for j, field in enumerate(fields) if field.column.kind == "number"]
    probes = []
    for row in sample.T[random.integers(sample.shape[1], size=count)].tolist():
        region: Region = [{}]
        for j in random.permutation(len(fields))[: random.integers(1, 5)].tolist():
            low = high = row[j]
            if low == low and not fields[j].is_category:
                span = random.uniform(0.02, 0.5) * len(ordered[j])
                start = random.uniform(*(np.searchsorted(ordered[j], low, side) for side in ("left", "right")))
                start = max(min(start - span * random.random(), len(ordered[j]) - span), 0)
                ends = ordered[j][[int(start), min(int(start + span), len(ordered[j]) - 1)]].tolist()
                low, high = min(low, ends[0]), max(high, ends[1])
            region = both(region, within(fields, j, Values((low, after(high))) if low == low else NULL))
        target = summable[random.integers(len(summable))] if summable else None
        probes.append(Request(region, (), target, target is not None))
    return probes


def true_answers(probes: Sequence[Request], values: Floats) -> Floats:
    """(probes, 3): the rows in the ranges, those among them that have the summed column, and its sum."""
    rows, answers = ExactRows(values.shape[1], dict(enumerate(values))), np.zeros((len(probes), 3))
    known = {j: np.nan_to_num(column) for j, column in enumerate(values) if np.isnan(column).any()}
    for answer, probe in zip(answers, probes, strict=True):
        inside = rows.inside(probe.region)
        answer[:2] = np.count_nonzero(inside)
        if (j := probe.column) is not None:
            answer[2] = np.einsum("n,n->", known.get(j, values[j]), inside)
            if j in known:
                answer[1] = np.count_nonzero(inside & (values[j] == values[j]))
    return answers


def calibrate(
    density: Density, probes: Sequence[Request], answers: Floats, rows: int
) -> tuple[dict[str, list[float]], dict[str, Accuracy]]:
    """(factors for the intervals, accuracy on the probes that match a thousandth of the rows or more)."""
    ratios: dict[str, list[list[float]]] = {name: [[] for _ in range(MOST_COLUMNS_APART)] for name in FUNCTIONS}
    errors: dict[str, list[float]] = {name: [] for name in FUNCTIONS}

    def judge(function: str, request: Request, totals: GroupTotals, truth: float, counts: bool) -> None:
        centre = density.centre(request)
        error = abs(float(np.nan_to_num(value_of(function, totals, centre)[0])) - truth)
        deviation = float(deviation_of(function, totals, centre, typical_variance(density, request))[0])
        if (columns := columns_at_play(density, request)) and deviation:
            ratios[function][columns - 1].append(error / deviation)
        if counts and truth:
            errors[function].append(error / abs(truth))

    for probe, (inside, known, total) in zip(probes, answers.tolist(), strict=True):
        counted, counts = probe._replace(column=None, summed=False), inside >= _FEWEST_SHARE * rows
        judge("count", counted, density.totals(counted), inside, counts)
        if probe.summed and known:
            totals = density.totals(probe)
            judge("sum", probe, totals, total, counts)
            judge("avg", probe, totals, total / known, counts)
    factors = {name: [_factor(own, every) for own in every] for name, every in ratios.items()}
    accuracy = {
        name: Accuracy(len(found), _short(np.median(found)), _short(np.quantile(found, 0.95)))
        for name, found in errors.items()
        if found
    }
    return factors, accuracy


def _factor(own: list[float], every: list[list[float]]) -> float:
    """The ratio that a fresh query stays below with the wanted chance. With too few of its own kind, of all kinds."""
    ratios = sorted(own if len(own) >= _FEWEST_FOR_A_FACTOR else [ratio for kind in every for ratio in kind])
    if len(ratios) < _FEWEST_FOR_A_FACTOR:
        return _UNCALIBRATED
    return _short(ratios[math.ceil(_LEVEL * (len(ratios) + 1)) - 1])


def _short(number: Any) -> float:
    return float(f"{number:.3g}")
