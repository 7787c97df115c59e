"""Seeding and local search for K-means, which is what beats restarts.

A point's cost is its squared distance from its centre. Its impurity, or `least_cost`, is the part
of that which comes from a cell's own mix of categories, and which no centre can remove.
"""

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.kmeans import squared_distances_between
from dask_scalable.kernels.points import Points, round_up_to_vectors
from dask_scalable.models.base import TINY
from dask_scalable.models.kmeans.exact import LloydResult, fit_kmeans
from dask_scalable.models.kmeans.model import KMeans, impurity
from dask_scalable.models.search_depth import SearchDepth
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary

# Places that are tried for a new centre, of each kind.
_N_CANDIDATES = 8
# A share of the error.
_TOLERANCE = 1e-4
_SECONDS_TO_SETTLE = 2.0
_STEPS_AFTER_ADDING = 6
_STEPS_PER_TRIAL = 25
# Choosing the centres to add and to drop takes one pass over the points each.
_PASSES_TO_CHOOSE = 2

_MAX_SWAPS = 8
_MAX_K_FOR_SWAPS = 2048
_SECONDS_FOR_SWAPS = 1.0
_STEP_COSTS_PER_SWAP = 4
# A swap is tried if, before any step, the new centre gains this share of what the join costs.
_PROMISING_SHARE = 0.7


def step_cost(points: Points, k: int) -> float:
    """Estimate the seconds of one step with k centres.

    It is a formula, not a clock, so that results do not depend on timing. Its factors are
    nanoseconds: for each value and centre, for each value, for each point, and for the call.
    """
    cost_per_value = 1.5 if len(points.presence) else 1
    per_centre = points.values.size * cost_per_value + 2 * len(points.level)
    to_assign = 0.13 * round_up_to_vectors(k) * per_centre
    nanoseconds = to_assign + 1.5 * per_centre + 12 * points.size + 100_000
    return 1e-9 * nanoseconds


def affordable_steps(seconds: float, points: Points, k: int, min_steps: int, max_steps: int) -> int:
    """Return how many steps fit into `seconds`, within these bounds."""
    return int(np.clip(seconds / step_cost(points, k), min_steps, max_steps))


def seed_centres(
    points: Points, k: int, random: np.random.Generator, start: KMeans | None = None
) -> KMeans:
    """Add centres to `start` by weighted greedy k-means++ until there are k.

    The result has fewer if there are fewer distinct points.
    """
    model = start or KMeans.at_points(points, _draw_by_weight(points.weight, 1, random))
    cost = model.assign(points).cost
    # A little more than the impurity, so that rounding does not pass for error.
    least_cost = impurity(points) * (1 + 1e-9)
    picks = []
    for _ in range(k - len(model)):
        excess = _removable_error(points, cost, least_cost)
        if not excess.any():
            break
        candidates = _draw_by_weight(excess, _N_CANDIDATES, random)
        costs = np.minimum(
            KMeans.at_points(points, candidates).squared_distances(points), cost[:, None]
        )
        best = np.einsum("n,nc->c", points.weight, costs).argmin()
        cost = costs[:, best].copy()
        picks.append(candidates[best])
    return model.joined(KMeans.at_points(points, np.array(picks, np.int64)))


def seed_by_merging(summary: Summary, space: Space, k: int) -> KMeans:
    """Return centres on the k cells that Ward's merges leave."""
    merged = shrink(summary, k, space.is_scaled).summary
    points = space.points_of_cells(merged.cells)
    return KMeans.at_points(points, np.arange(points.size))


def search(
    points: Points, model: KMeans, random: np.random.Generator, seconds: float, patience: int
) -> LloydResult:
    """Add centres where the error is, step, drop as many of the least useful, and step again.

    Whatever is better is kept. The search ends after `patience` failures in a row with one or two
    centres, or after about `seconds` of work.
    """
    k = len(model)
    least_cost = impurity(points)
    first_steps = affordable_steps(_SECONDS_TO_SETTLE, points, k, min_steps=3, max_steps=50)
    best = fit_kmeans(points, model, first_steps, _TOLERANCE)
    depth = SearchDepth(_first_depth(k))
    passes_left = seconds / step_cost(points, k) - best.n_passes
    while k > 1 and depth.n_failures < patience and passes_left > 0:
        added = _new_centres(points, best.model, least_cost, depth.n_clusters, random)
        if not len(added):
            break
        grown = fit_kmeans(points, best.model.joined(added), _STEPS_AFTER_ADDING, 5 * _TOLERANCE)
        pruned = without_least_useful(points, grown.model, len(added))
        trial = fit_kmeans(points, pruned, _STEPS_PER_TRIAL, _TOLERANCE)
        passes_left -= grown.n_passes + trial.n_passes + _PASSES_TO_CHOOSE
        depth.record(has_improved=trial.error < best.error * (1 - 2 * _TOLERANCE))
        if trial.error < best.error:
            best = trial
    return best


def _first_depth(k: int) -> int:
    """Return how many centres the first move replaces: a sixth, or fewer at a large K."""
    limit = max(k // 24, 16)
    return min(max(k // 6, 2), limit)


def _new_centres(
    points: Points, model: KMeans, least_cost: Floats, count: int, random: np.random.Generator
) -> KMeans:
    """Return a centre in each of `count` clusters with much error, on a point drawn by error."""
    label, cost, _ = model.assign(points)
    excess = _removable_error(points, cost, least_cost)
    cluster_error = np.bincount(label, excess, len(model))
    # The noise keeps a failed move from being tried again and again.
    noise = np.exp(0.5 * random.standard_normal(len(model)))
    worst_clusters = np.argsort(-cluster_error * noise, kind="stable")[:count]
    picks: list[int] = []
    for cluster in worst_clusters:
        if cluster_error[cluster] > 0:
            picks.extend(_draw_by_weight(excess * (label == cluster), 1, random))
    return KMeans.at_points(points, np.array(picks, np.int64))


def without_least_useful(points: Points, model: KMeans, count: int) -> KMeans:
    """Drop the `count` centres whose members would lose least by going to their next nearest.

    A dropped centre's nearest neighbour is spared: each of the two is useless only given the other.
    """
    label, cost, second_cost = model.assign(points, "second")
    usefulness = np.bincount(label, points.weight * (second_cost - cost), len(model))
    places = model.as_vectors
    is_kept = np.ones(len(model), bool)
    is_spared = np.zeros(len(model), bool)
    for _ in range(count):
        droppable = np.flatnonzero(is_kept & ~is_spared)
        if not len(droppable):
            droppable = np.flatnonzero(is_kept)
        dropped = droppable[usefulness[droppable].argmin()]
        is_kept[dropped] = False
        distances = ((places - places[dropped]) ** 2).sum(axis=1)
        neighbour = np.where(is_kept, distances, np.inf).argmin()
        is_spared[neighbour] = True
    return model.take(np.flatnonzero(is_kept))


def with_swaps(points: Points, best: LloydResult, random: np.random.Generator) -> LloydResult:
    """Move one centre at a time to where it gains most, for as long as the error falls.

    A small, far group adds little to the error of the cluster that it falls in, so `search` can
    overlook it.
    """
    k = len(best.model)
    if not 1 < k <= _MAX_K_FOR_SWAPS:
        return best
    least_cost = impurity(points)
    seconds = _SECONDS_FOR_SWAPS / _STEP_COSTS_PER_SWAP
    for _ in range(affordable_steps(seconds, points, k, min_steps=0, max_steps=_MAX_SWAPS)):
        swapped = _swap_one_centre(points, best, least_cost, random)
        if swapped is None:
            break
        trial = fit_kmeans(points, swapped, _STEPS_PER_TRIAL, _TOLERANCE)
        if trial.error >= best.error:
            break
        best = trial
    return best


def _swap_one_centre(
    points: Points, result: LloydResult, least_cost: Floats, random: np.random.Generator
) -> KMeans | None:
    """Join the cheapest pair of clusters, and put a centre where it gains most.

    Return None unless that nearly pays already.
    """
    model = result.model
    cost = model.assign(points).cost
    excess = _removable_error(points, cost, least_cost)
    picks = [_largest(cost), _largest(excess), _draw_by_weight(excess, _N_CANDIDATES, random)]
    candidates = KMeans.at_points(points, np.concatenate(picks))
    savings = np.maximum(cost[:, None] - candidates.squared_distances(points), 0.0)
    gains = np.einsum("n,nc->c", points.weight, savings)

    # Ward's cost of joining each pair.
    sizes = np.bincount(result.label, points.weight, len(model)) + TINY
    join_costs = squared_distances_between(model.as_vectors, model.as_vectors) / (
        1 / sizes + 1 / sizes[:, None]
    )
    np.fill_diagonal(join_costs, np.inf)
    if gains.max() <= _PROMISING_SHARE * join_costs.min():
        return None
    pair = np.array(np.unravel_index(join_costs.argmin(), join_costs.shape))
    best_candidate = candidates.take(gains.argmax(keepdims=True))
    return _join_pair(model, pair, sizes[pair]).joined(best_candidate)


def _join_pair(model: KMeans, pair: Ints, sizes: Floats) -> KMeans:
    """Return the other centres, and then the weighted mean of this pair. pair, sizes: (2,)."""
    pull = sizes / sizes.sum()
    mean = pull @ model.means[pair]
    shares = pull @ model.shares[pair]
    others = model.take(np.setdiff1d(np.arange(len(model)), pair))
    return others.joined(KMeans(mean[None], shares[None], model.level_column))


def _largest(values: Floats) -> Ints:
    """Return the positions of the `_N_CANDIDATES` largest values, in no order."""
    count = min(_N_CANDIDATES, len(values))
    return np.argpartition(values, -count)[-count:]


def _removable_error(points: Points, cost: Floats, least_cost: Floats) -> Floats:
    """Return the error that a centre on each point would take off that point: (n_points,)."""
    return points.weight * np.maximum(cost - least_cost, 0.0)


def _draw_by_weight(weight: Floats, count: int, random: np.random.Generator) -> Ints:
    """Draw `count` positions, with replacement, each as likely as its weight."""
    cumulative = np.cumsum(weight)
    positions = np.searchsorted(cumulative, random.random(count) * cumulative[-1], side="right")
    return np.minimum(positions, len(weight) - 1)
