"""Seeding and local search for K-means, which is what beats restarts."""

from dataclasses import replace

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.kmeans import between
from dask_scalable.kernels.lloyd import step_among_neighbours
from dask_scalable.kernels.points import Points, whole_vectors
from dask_scalable.models.kmeans import KMeans, LloydResult, impurity, lloyd
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary

_CANDIDATES = 8
_MOST_NEIGHBOURS, _STEPS_BETWEEN_LOOKS = 24, 4
_TOLERANCE, _SECONDS_TO_SETTLE = 1e-4, 2.0
_MOST_SWAPS, _MOST_K_FOR_SWAPS, _SECONDS_FOR_SWAPS = 8, 2048, 1.0


def draw(weight: Floats, count: int, random: np.random.Generator) -> Ints:
    """Indexes, with replacement, each as likely as its weight."""
    cumulative = np.cumsum(weight)
    return np.minimum(
        np.searchsorted(cumulative, random.random(count) * cumulative[-1], side="right"),
        len(weight) - 1,
    )


def seed(
    points: Points, k: int, random: np.random.Generator, start: KMeans | None = None
) -> KMeans:
    """Weighted greedy k-means++, adding to `start`. Has fewer than k centres if there are fewer distinct points."""
    model = start or KMeans.at(points, draw(points.weight, 1, random))
    cost, floor, picks = model.assign(points)[1], impurity(points) * (1 + 1e-9), []
    for _ in range(k - len(model)):
        excess = points.weight * np.maximum(cost - floor, 0.0)
        if not excess.any():
            break
        candidates = draw(excess, _CANDIDATES, random)
        costs = np.minimum(KMeans.at(points, candidates).assign(points, "all")[2], cost[:, None])
        best = np.einsum("n,nc->c", points.weight, costs).argmin()
        cost = costs[:, best].copy()
        picks.append(candidates[best])
    return model.joined(KMeans.at(points, np.array(picks, np.int64)))


def seed_by_merging(summary: Summary, space: Space, k: int) -> KMeans:
    """The k cells that Ward's merges leave."""
    points = space.points_of_cells(shrink(summary, k, space.is_scaled)[0].cells)
    return KMeans.at(points, np.arange(points.size))


def step_cost(points: Points, k: int) -> float:
    """Roughly the seconds of one step. A formula, not a clock, so that results do not depend on timing."""
    per_centre = points.values.size * (1.5 if len(points.presence) else 1) + 2 * len(points.level)
    return 1e-9 * (
        0.13 * whole_vectors(k) * per_centre + 1.5 * per_centre + 12 * points.size + 100_000
    )


def steps_in(seconds: float, points: Points, k: int, fewest: int, most: int) -> int:
    return int(np.clip(seconds / step_cost(points, k), fewest, most))


def search(
    points: Points, model: KMeans, random: np.random.Generator, effort: float, patience: int
) -> LloydResult:
    """Add centres where the error is, step, drop as many of the least useful, step; keep what is better.

    Ends after `patience` failures in a row with one centre, or after about `effort` seconds of work.
    """
    k, floor = len(model), impurity(points)
    best = lloyd(points, model, steps_in(_SECONDS_TO_SETTLE, points, k, 3, 50), _TOLERANCE)
    depth, failures = min(max(k // 6, 2), max(k // 24, 16)), 0
    steps_left = effort / step_cost(points, k) - best.cost
    while k > 1 and failures < patience and steps_left > 0:
        extra = _new_centres(points, best.model, floor, depth, random)
        if not len(extra):
            break
        grown = lloyd(points, best.model.joined(extra), 6, 5 * _TOLERANCE)
        trial = lloyd(points, without_least_useful(points, grown.model, len(extra)), 25, _TOLERANCE)
        steps_left -= grown.cost + trial.cost + 2
        improved = trial.error < best.error * (1 - 2 * _TOLERANCE)
        failures = 0 if improved else failures + (depth <= 2)
        depth = depth if improved else depth * 2 // 3 if depth > 2 else 3 - depth
        best = min(best, trial, key=lambda solution: solution.error)
    return best


def with_swaps(points: Points, best: LloydResult, random: np.random.Generator) -> LloydResult:
    """A small, far group adds little to the error of the cluster that it falls in, so the search can overlook it."""
    floor, k = impurity(points), len(best.model)
    for _ in range(
        steps_in(_SECONDS_FOR_SWAPS / 4, points, k, 0, _MOST_SWAPS)
        if 1 < k <= _MOST_K_FOR_SWAPS
        else 0
    ):
        swapped = _swapped(points, best, floor, random)
        if swapped is None or (trial := lloyd(points, swapped, 25, _TOLERANCE)).error >= best.error:
            break
        best = trial
    return best


def _swapped(
    points: Points, solution: LloydResult, floor: Floats, random: np.random.Generator
) -> KMeans | None:
    """With the cheapest pair of clusters joined, and a centre where it gains most, if that nearly pays already."""
    model, cost = solution.model, solution.model.assign(points)[1]
    excess = points.weight * np.maximum(cost - floor, 0.0)
    tops = [
        np.argpartition(values, -min(_CANDIDATES, len(values)))[-_CANDIDATES:]
        for values in (cost, excess)
    ]
    candidates = KMeans.at(points, np.concatenate([*tops, draw(excess, _CANDIDATES, random)]))
    gains = np.einsum(
        "n,nc->c",
        points.weight,
        np.maximum(cost[:, None] - candidates.assign(points, "all")[2], 0.0),
    )
    weight = np.bincount(solution.label, points.weight, len(model)) + 1e-300
    joining = between(model.places, model.places) / (1 / weight + 1 / weight[:, None])
    np.fill_diagonal(joining, np.inf)
    pair = np.array(np.unravel_index(joining.argmin(), joining.shape))
    if gains.max() <= 0.7 * joining.min():
        return None
    pull = weight[pair] / weight[pair].sum()
    joined = KMeans(
        (pull @ model.means[pair])[None], (pull @ model.shares[pair])[None], model.level_column
    )
    return (
        model.take(np.setdiff1d(np.arange(len(model)), pair))
        .joined(joined)
        .joined(candidates.take(gains.argmax(keepdims=True)))
    )


def _new_centres(
    points: Points, model: KMeans, floor: Floats, count: int, random: np.random.Generator
) -> KMeans:
    """A centre in each of `count` clusters with much error, on a point drawn by its error."""
    label, cost, _ = model.assign(points)
    excess = points.weight * np.maximum(cost - floor, 0.0)
    error = np.bincount(label, excess, len(model))
    # The noise keeps a failed move from being tried again and again.
    worst = np.argsort(-error * np.exp(0.5 * random.standard_normal(len(model))), kind="stable")[
        :count
    ]
    picks = [
        draw(excess * (label == cluster), 1, random)[0] for cluster in worst if error[cluster] > 0
    ]
    return KMeans.at(points, np.array(picks, np.int64))


def without_least_useful(points: Points, model: KMeans, count: int) -> KMeans:
    """Drop the centres whose members would lose least, but not two neighbours: each is useless only given the other."""
    label, cost, second = model.assign(points, "second")
    usefulness = np.bincount(label, points.weight * (second - cost), len(model))
    place = model.places
    kept, spared = np.ones(len(model), bool), np.zeros(len(model), bool)
    for _ in range(count):
        open_ = np.flatnonzero(kept & ~spared if (kept & ~spared).any() else kept)
        dropped = open_[usefulness[open_].argmin()]
        kept[dropped] = False
        spared[np.where(kept, ((place - place[dropped]) ** 2).sum(axis=1), np.inf).argmin()] = True
    return model.take(np.flatnonzero(kept))


def neighbour_steps(points: Points, model: KMeans, label: Ints, steps: int) -> KMeans:
    """Lloyd steps on complete numbers, in which a point meets only the centres nearest to its own. `label` changes."""
    means, count = model.means, min(4 + 2 * model.means.shape[1], _MOST_NEIGHBOURS, len(model))
    for step in range(steps):
        if step % _STEPS_BETWEEN_LOOKS == 0:
            near = np.ascontiguousarray(
                scipy.spatial.cKDTree(means).query(means, range(1, count + 1))[1], np.int64
            )
        sums, sizes = np.zeros(means.shape), np.zeros(len(means))
        step_among_neighbours(points.values, points.weight, means, near, label, sums, sizes)
        means = np.where(sizes[:, None] > 0, sums / np.maximum(sizes, 1e-300)[:, None], means)
    return replace(model, means=means)
