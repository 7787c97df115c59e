"""Growing a mixture by one round: the tiles nominate, and the likelihood decides."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, members_by_cluster
from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.merges import disjoint_pairs, merge_costs, merged_pairs
from dask_scalable.models.mixture.model import Mixture, run_em
from dask_scalable.models.mixture.search import from_kmeans
from dask_scalable.models.mixture.splits import Cuts
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.valleys import Group, separation

_STEPS, _TOLERANCE = 8, 1e-3
# Nats that a component must gain for each of its parameters: BIC's price at 150 rows, whatever the
# table's size.
_PENALTY = 2.5


class Step(NamedTuple):
    model: Mixture
    split: Ints  # components of the model before


def added_outright(
    points: Points, model: Mixture, seeds: Mixture, nominated: Mask, room: int
) -> Step:
    """The patent's step: a new component in every failing cluster."""
    parents = np.flatnonzero(nominated)[np.argsort(-model.weights[nominated], kind="stable")][:room]
    grown = model.joined(seeds.take(parents))
    return Step(
        _settled(points, replace(grown, weights=grown.weights / grown.weights.sum()), 100, 1e-5),
        parents,
    )


def split_if_better(
    evidence: SelectionSample,
    model: Mixture,
    seeds: Mixture,
    nominated: Mask,
    room: int,
    at_valleys: bool,
    random: np.random.Generator,
) -> Step:
    """Split at most `room` nominated components, and keep the splits that pay.

    With `at_valleys`, any component is split where a cut shows a valley.
    """
    points, penalty = evidence.points, _penalty(evidence.points, model)
    cuts = _best_cuts(points, model, seeds, penalty, random)
    parted = np.zeros(len(model), bool)
    if at_valleys:
        halves = members_by_cluster(2 * cuts.label + cuts.side, 2 * len(model))
        for c in np.flatnonzero(cuts.gain > penalty):
            a, b = (
                Group(evidence.rows, members, model.prior) for members in halves[2 * c : 2 * c + 2]
            )
            parted[c] = separation(a, b, []).strength >= 1
    ranked = np.lexsort((-cuts.gain, ~parted))
    parents = ranked[((nominated | parted) & np.isfinite(cuts.gain))[ranked]][:room]
    if not len(parents):
        return Step(model, parents)
    grown = run_em(
        points, cuts.split(parents), 2 if parted[parents].all() else _STEPS, _TOLERANCE
    ).model
    first = len(grown) - 2 * len(parents) + np.arange(len(parents))
    grown, undone = _merged_if_idle(points, grown, first, first + len(parents))
    return Step(grown, parents[~undone])


def _best_cuts(
    points: Points, model: Mixture, seeds: Mixture, penalty: float, random: np.random.Generator
) -> Cuts:
    cuts = Cuts(points, model)
    cuts.try_toward(seeds.means, seeds.shares)
    cuts.try_random(2, random, only="members")
    cuts.sharpen()
    # Tiles cannot see a few far rows, so the least likely row is a seed too. Even cuts come first:
    # they grow faster.
    cuts.is_open = cuts.gain < 2 * penalty
    furthest = np.zeros(len(model), np.int64)
    order = np.argsort(-cuts.log_density, kind="stable")
    furthest[cuts.label[order]] = order
    far = KMeans.at_points(points, furthest)
    cuts.try_toward(far.means, far.shares)
    cuts.is_open[:] = True
    cuts.sharpen()
    return cuts


def rearranged(
    points: Points, model: Mixture, room: int, random: np.random.Generator
) -> Mixture | None:
    """A better mixture that no single split leads to, or None.

    Rings and grids of clusters need this.

    K-means places several more centres at once, and those that do not pay are merged away.
    """
    k = len(model) + min(max(len(model) // 5, 7), room, points.size // 20)
    centres = kmeans_search.seed_centres(points, k, random, model.centres)
    centres = kmeans_search.search(
        points, centres, random, 60 * kmeans_search.step_cost(points, k), patience=2
    ).model
    trial = _settled(points, from_kmeans(points, centres, model.prior), _STEPS, _TOLERANCE)
    while len(trial) > 1:
        first, second, cost = merge_costs(trial)
        pairs = disjoint_pairs(first, second, cost, max(len(trial) // 3, 1))
        trial, merged = _merged_if_idle(points, trial, first[pairs], second[pairs])
        if not merged.any():
            break
    gain = (trial.measure(points).total - model.measure(points).total) / points.weight.sum()
    return (
        trial
        if gain > _penalty(points, model) * (len(trial) - len(model) + 1)
        and len(trial) > len(model)
        else None
    )


def _penalty(points: Points, model: Mixture) -> float:
    """The mean log-likelihood that one more component has to gain."""
    return _PENALTY * (model.parameter_count + 1) / len(model) / points.size


def _settled(points: Points, model: Mixture, most_steps: int, tolerance: float) -> Mixture:
    estimate = run_em(points, model, most_steps, tolerance)
    return estimate.model.take(np.flatnonzero(estimate.rows > 0.5))


def _merged_if_idle(
    points: Points, model: Mixture, first: Ints, second: Ints
) -> tuple[Mixture, Mask]:
    """Merge the disjoint pairs that gain less than the penalty by being two. Also returns which."""
    idle = _loss_if_merged(points, model, first, second) < _penalty(points, model)
    kept = np.setdiff1d(np.arange(len(model)), np.concatenate([first[idle], second[idle]]))
    merged = model.take(kept).joined(merged_pairs(model, first[idle], second[idle]))
    return _settled(points, merged, _STEPS // 2 if idle.any() else 1, _TOLERANCE), idle


def _loss_if_merged(points: Points, model: Mixture, first: Ints, second: Ints) -> Floats:
    """Mean log-likelihood lost if each pair, alone, were one component."""
    k, pairs = len(model), len(first)
    pair, sign = np.full(k + pairs, -1), np.repeat([-1.0, 1.0], [k, pairs])
    pair[first] = pair[second] = pair[k:] = np.arange(pairs)
    loss = np.zeros(pairs)
    # With the unions as further components, one E-step gives every density on a common scale.
    for part, _, _, members in model.joined(merged_pairs(model, first, second)).expect(points):
        own = np.bincount(members.point, members.share * (members.cluster < k), part.size)
        paired = np.flatnonzero(pair[members.cluster] >= 0)
        cluster = members.cluster[paired]
        place, entry = np.unique(members.point[paired] * pairs + pair[cluster], return_inverse=True)
        point, which = np.divmod(place, pairs)
        ratio = 1 + np.bincount(entry, members.share[paired] * sign[cluster]) / np.maximum(
            own[point], 1e-7
        )
        loss -= np.bincount(which, part.weight[point] * np.log(np.maximum(ratio, 1e-7)), pairs)
    return loss / points.weight.sum()
