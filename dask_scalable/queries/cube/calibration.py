"""From the true answers of probes to the factors of a cube's intervals, and to its measured accuracy."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.parts import Accuracy
from dask_scalable.queries.estimation.calibrated import (
    FAMILIES,
    FIRST_GROUPED,
    MOST_COLUMNS,
    deviations_of,
    family_of,
)
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import (
    FUNCTIONS,
    NORMAL_95,
    columns_at_play,
    value_of,
)
from dask_scalable.queries.request import Request

_LEVEL, _FEWEST_PROBES, _FEWEST_SHARE, _FEWEST_IN_A_GROUP = 0.95, 20, 0.001, 100
_SHARE_OF_GROUPS = 0.8
_TURNS = np.array([1e12, 1e8, *10.0 ** np.arange(6, 0, -0.5)])

Factors = dict[str, list[float]]


def calibrate(
    density: Density, probes: Sequence[Request], answers: Floats, rows: int
) -> tuple[Factors, dict[str, Accuracy]]:
    """Accuracy is on ranges that match a thousandth of the rows or more, and on groups of 100 rows or more."""
    ratios: dict[str, list[list[Floats]]] = {
        name: [[] for _ in range(FAMILIES)] for name in FUNCTIONS
    }
    errors: dict[str, list[float]] = {name: [] for name in (*FUNCTIONS, "grouped")}
    for probe, true in zip(
        probes, np.split(answers, np.cumsum([p.groups for p in probes])), strict=False
    ):
        inside, known, total = true.T
        counted = probe._replace(column=None, summed=False)
        cases = [("count", counted, density.totals(counted), inside)]
        if probe.summed and known.any():
            totals, known = density.totals(probe), np.where(known > 0.5, known, np.nan)
            cases += [
                ("sum", probe, totals, total + 0 * known),
                ("avg", probe, totals, total / known),
            ]
        for function, request, totals, truth in cases:
            error = np.abs(
                np.nan_to_num(value_of(function, totals, density.centre(request))) - truth
            )
            deviation, rounding = deviations_of(function, density, request, totals)
            is_judged = (
                (error == error) & (deviation > 0) & (np.maximum(totals.rows, inside) >= 0.5)
            )
            is_judged &= np.logical_not(totals.is_exact[request.summed])
            if is_judged.any() and columns_at_play(density, request):
                beyond = (
                    np.sqrt(np.maximum(error**2 - rounding**2, 0.0))[is_judged]
                    / deviation[is_judged]
                )
                ratios[function][family_of(density, request)].append(
                    np.array([beyond, totals.rows[is_judged]])
                )
            counts = (inside >= (_FEWEST_IN_A_GROUP if probe.splits else _FEWEST_SHARE * rows)) & (
                np.abs(truth) > 0
            )
            errors["grouped" if probe.splits else function] += (
                error[counts] / np.abs(truth[counts])
            ).tolist()
    factors = {
        name: [n for family in range(FAMILIES) for n in _fitted(every, family)]
        for name, every in ratios.items()
    }
    return factors, {
        name: accuracy_of(len(found), *np.quantile(found, [0.5, 0.95]))
        for name, found in errors.items()
        if found
    }


def accuracy_of(queries: int, median: float, p95: float) -> Accuracy:
    return Accuracy(queries, float(f"{median:.3g}"), float(f"{p95:.3g}"))


def _fitted(every: Sequence[list[Floats]], family: int) -> tuple[float, float]:
    """The (factor, rows) of the narrowest intervals that cover. A family of few probes borrows from its neighbours."""
    first, own = family - family % MOST_COLUMNS, list[Floats]()
    is_grouped = family >= FIRST_GROUPED
    kin = sorted(
        range(FAMILIES),
        key=lambda other: (
            (other >= FIRST_GROUPED) != is_grouped,
            not 0 <= other - first < MOST_COLUMNS,
            abs(other - family),
        ),
    )
    for other in kin:
        own += every[other] * (len(own) < _FEWEST_PROBES)
    if len(own) < _FEWEST_PROBES:
        return NORMAL_95, _TURNS[0]
    level, rows, found = min(_LEVEL * (1 + 1 / len(own)), 0.99), np.hstack(own)[1], []
    # The groups of one query err together, so it is queries that must be covered, each in most of its groups.
    needs = [
        np.sort(ratio / np.sqrt(1 + size / _TURNS[:, None]))[:, int(_SHARE_OF_GROUPS * len(size))]
        for ratio, size in own
    ]
    for turn, need in zip(
        _TURNS, np.quantile(needs, level, axis=0, method="higher").tolist(), strict=True
    ):
        factor = max(need, NORMAL_95 if first else 0.05)
        found.append((math.log(factor) + np.log1p(rows / turn).mean() / 2, factor, turn))
    return min(found)[1:]


def combined(parts: Sequence[tuple[float, Mapping[str, Sequence[float]]]]) -> Factors:
    """For errors that add up, each part's by its weight."""
    found = {}
    for function in FUNCTIONS:
        pairs = [(weight, *np.reshape(factors[function], (-1, 2)).T) for weight, factors in parts]
        noise = sum(weight * factor**2 for weight, factor, _ in pairs)
        bias = sum(weight * factor**2 / turn for weight, factor, turn in pairs)
        found[function] = np.column_stack([np.sqrt(noise), noise / bias]).ravel().tolist()
    return found
