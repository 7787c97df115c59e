"""From the whole table's counts to a cube that fits its size: outliers are set apart, and the rest is rounded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.cube.counting import CubeCounts, RowCounter
from dask_scalable.cube.mixture import Beams, Components
from dask_scalable.cube.parts import Codes, CubeParts
from dask_scalable.cube.scoring import Scorer
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search
from dask_scalable.models.kmeans import lloyd
from dask_scalable.query.marginal import Marginal

OUTLIERS_IN_A_CLUSTER = 8
_COARSENESS = [round(1.06**step, 3) for step in range(-12, 16)]


def codes_of(components: Components, scorer: Scorer, coarseness: float = 1.0) -> Codes:
    components = components.take(np.flatnonzero(components.rows > 0.01))
    return Codes.of(components.rows, *components.gaussians(len(scorer.knots)), components.levels, coarseness)


def marginals_of(scorer: Scorer, bin_rows: list[Floats], bin_sums: list[Floats]) -> list[Marginal]:
    marginals = []
    for field, knots, rows, sums in zip(scorer.fields, scorer.knots, bin_rows, bin_sums, strict=False):
        at, between = rows[:-1:2].astype(np.float64), rows[1:-1:2].astype(np.float64)
        width = np.diff(knots) - field.step
        middle = (sums[1::2] / np.maximum(between, 1) - field.step / 2) / np.where(width > 0, width, 1.0)
        marginals.append(Marginal(knots, at, between, np.where(between > 0, np.clip(middle, 0, 1), 0.5), field.step))
    categories = zip(scorer.fields[len(marginals) :], bin_rows[len(marginals) :], strict=True)
    return marginals + [Marginal.of_counts(field.points, rows[:-1]) for field, rows in categories]


def set_outliers_apart(
    counter: RowCounter, counted: CubeCounts, most_exact: int, random: np.random.Generator
) -> tuple[Components, list[Marginal], Floats]:
    """(components, marginals, exact rows). The furthest outliers are exact; the others get components of their own."""
    scorer, components = counter.scorer, counted.components
    exact, rest = (np.ascontiguousarray(part) for part in np.split(counted.far, [most_exact], axis=1))
    counter = replace(counter, probes=())
    gone = counter.count(exact)
    components = components.plus(gone.components, -1)
    if rest.size:
        rows = scorer.scored(rest, scorer.bins(rest))
        points = Points.of_values(rows.scores[:, : len(scorer.knots)].astype(np.float64), True)
        k = -(-rest.shape[1] // OUTLIERS_IN_A_CLUSTER)
        label = lloyd(points, kmeans_search.seed(points, k, random), 20, 1e-3).label
        own = Components.zeros(k, rows.scores.shape[1], components.levels.shape[1]).add(rows, Beams.hard(label))
        components = components.plus(counter.count(rest).components, -1).joined(own)
    bin_rows = [rows - taken for rows, taken in zip(counted.bin_rows, gone.bin_rows, strict=True)]
    bin_sums = [sums - taken for sums, taken in zip(counted.bin_sums, gone.bin_sums, strict=True)]
    return components, marginals_of(scorer, bin_rows, bin_sums), exact


def within_size(
    cube: CubeParts, components: Components, scorer: Scorer, fits: Callable[[CubeParts], bool]
) -> CubeParts:
    """With the components at the finest rounding that fits, or if none does, without the lightest."""
    while True:
        low, high, best = 0, len(_COARSENESS), None
        while low < high:
            trial = replace(cube, codes=codes_of(components, scorer, _COARSENESS[middle := (low + high) // 2]))
            low, high, best = (low, middle, trial) if fits(trial) else (middle + 1, high, best)
        if best is not None or len(components) == 1:
            return best or trial
        components = components.take(np.sort(np.argsort(-components.rows)[: len(components) * 3 // 4]))
