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
from dask_scalable.selection import tuning
from dask_scalable.selection.growth.valleys import Group, separation
from dask_scalable.selection.sample import SelectionSample

# The E-step drops smaller responsibilities, so this stands in for a density of zero.
_TINY_DENSITY = 1e-7


class Step(NamedTuple):
    """A mixture after one round's splits."""

    model: Mixture
    split: Ints  # the components that were split, as the model before numbered them
    promising: Ints  # those with a good cut, whether it was made or not


class _Pruned(NamedTuple):
    """A mixture after some pairs of components were tried for a merge."""

    model: Mixture
    is_merged: Mask  # (n_pairs,)


def normalised(model: Mixture) -> Mixture:
    """Return the mixture with weights that add up to 1."""
    return replace(model, weights=model.weights / model.weights.sum())


def added_outright(
    points: Points, model: Mixture, seeds: Mixture, nominated: Mask, room: int
) -> Step:
    """Take the patent's step: add the seeds of the `room` heaviest nominated components."""
    heaviest_first = np.argsort(-model.weights[nominated], kind="stable")
    parents = np.flatnonzero(nominated)[heaviest_first][:room]
    grown = normalised(model.joined(seeds.take(parents)))
    grown = settle(points, grown, tuning.PATENT_EM_STEPS, tuning.PATENT_EM_TOLERANCE)
    return Step(grown, split=parents, promising=parents)


def split_if_better(
    evidence: SelectionSample,
    model: Mixture,
    seeds: Mixture,
    nominated: Mask,
    *,
    room: int,
    at_valleys: bool,
    random: np.random.Generator,
) -> Step:
    """Split at most `room` nominated components, and keep the splits that pay.

    With `at_valleys`, any component is split whose cut shows a valley, and those come first.
    """
    points = evidence.points
    price = _price_of_a_component(points, model)
    cuts = _best_cuts(points, model, seeds, price, random)
    promising = np.flatnonzero(cuts.gain >= tuning.GOOD_CUT_IN_PRICES * price)
    has_valley = np.zeros(len(model), bool)
    if at_valleys:
        has_valley = _cuts_at_valleys(evidence, model, cuts, price)

    may_split = (nominated | has_valley) & np.isfinite(cuts.gain)
    best_first = np.lexsort((-cuts.gain, ~has_valley))
    parents = best_first[may_split[best_first]][:room]
    if not len(parents):
        return Step(model, parents, promising)

    n_steps = tuning.EM_STEPS_AFTER_SPLITS
    if has_valley[parents].all():
        n_steps = tuning.EM_STEPS_AFTER_VALLEYS
    grown = run_em(points, cuts.split(parents), n_steps, tuning.EM_TOLERANCE).model
    first_halves, second_halves = np.arange(len(model) - len(parents), len(grown)).reshape(2, -1)
    pruned = _merge_idle_pairs(points, grown, first_halves, second_halves)
    return Step(pruned.model, parents[~pruned.is_merged], promising)


def _best_cuts(
    points: Points, model: Mixture, seeds: Mixture, price: float, random: np.random.Generator
) -> Cuts:
    """Cut each component toward its seed, at random, and toward its least likely row."""
    cuts = Cuts(points, model)
    cuts.try_toward(seeds.means, seeds.shares)
    cuts.try_random(tuning.N_RANDOM_CUTS, random, only="members")
    cuts.sharpen()

    # Tiles cannot see a few far rows. Of the rows written to one place, the last stays.
    likeliest_first = np.argsort(-cuts.log_density, kind="stable")
    least_likely = np.zeros(len(model), np.int64)
    least_likely[cuts.label[likeliest_first]] = likeliest_first
    far_seeds = KMeans.at_points(points, least_likely)
    cuts.is_open = cuts.gain < tuning.GOOD_CUT_IN_PRICES * price
    cuts.try_toward(far_seeds.means, far_seeds.shares)

    cuts.is_open[:] = True
    cuts.sharpen()
    return cuts


def _cuts_at_valleys(evidence: SelectionSample, model: Mixture, cuts: Cuts, price: float) -> Mask:
    """Tell which components have a cut that gains the `price`, and whose halves are apart."""
    has_valley = np.zeros(len(model), bool)
    halves = members_by_cluster(2 * cuts.label + cuts.side, 2 * len(model))
    for component in np.flatnonzero(cuts.gain > price):
        first = Group(evidence.rows, halves[2 * component], model.prior)
        second = Group(evidence.rows, halves[2 * component + 1], model.prior)
        has_valley[component] = separation(first, second, []).is_apart
    return has_valley


def rearranged(
    points: Points, model: Mixture, room: int, random: np.random.Generator
) -> Mixture | None:
    """Return a larger and better mixture that no single split leads to, or None.

    K-means places several more centres at once, and those that do not pay are merged away. Rings
    and grids of clusters need this.
    """
    min_added = tuning.MIN_ADDED_CENTRES if model.is_full else tuning.MIN_ADDED_DIAGONAL_CENTRES
    n_wanted = max(len(model) // tuning.COMPONENTS_PER_ADDED_CENTRE, min_added)
    k = len(model) + min(n_wanted, room, points.size // tuning.MIN_ROWS_PER_ADDED_CENTRE)
    centres = kmeans_search.seed_centres(points, k, random, model.centres)
    seconds = tuning.REARRANGING_PASSES * kmeans_search.step_cost(points, k)
    search = kmeans_search.search(points, centres, random, seconds, tuning.REARRANGING_PATIENCE)
    trial = from_kmeans(points, search.model, model.prior)
    trial = settle(points, trial, tuning.EM_STEPS_AFTER_SPLITS, tuning.EM_TOLERANCE)
    trial = _without_idle_components(points, trial)

    n_added = len(trial) - len(model)
    if n_added <= 0:
        return None
    gain = (trial.measure(points).total - model.measure(points).total) / points.weight.sum()
    # One price more, since further steps alone would have gained a little.
    if gain > _price_of_a_component(points, model) * (n_added + 1):
        return trial
    return None


def _price_of_a_component(points: Points, model: Mixture) -> float:
    """Return the mean log-likelihood that one more component has to gain."""
    return tuning.NATS_PER_PARAMETER * (model.parameter_count + 1) / len(model) / points.size


def settle(points: Points, model: Mixture, max_steps: int, tolerance: float) -> Mixture:
    """Take EM steps, and drop the components that are left without rows."""
    result = run_em(points, model, max_steps, tolerance)
    return result.model.take(np.flatnonzero(result.rows > tuning.MIN_LIVE_ROWS))


def _without_idle_components(points: Points, model: Mixture) -> Mixture:
    """Merge neighbouring components, until even the cheapest pairs are worth their price."""
    while len(model) > 1:
        pairs = merge_costs(model)
        max_pairs = max(len(model) // tuning.COMPONENTS_PER_TRIED_MERGE, 1)
        cheapest = disjoint_pairs(pairs.first, pairs.second, pairs.cost, max_pairs)
        pruned = _merge_idle_pairs(points, model, pairs.first[cheapest], pairs.second[cheapest])
        model = pruned.model
        if not pruned.is_merged.any():
            break
    return model


def _merge_idle_pairs(points: Points, model: Mixture, first: Ints, second: Ints) -> _Pruned:
    """Merge those of the disjoint pairs that gain less than a component's price by being two."""
    is_idle = _loss_if_merged(points, model, first, second) < _price_of_a_component(points, model)
    first = first[is_idle]
    second = second[is_idle]
    others = model.take(np.setdiff1d(np.arange(len(model)), np.concatenate([first, second])))
    merged = others.joined(merged_pairs(model, first, second))
    n_steps = tuning.EM_STEPS_AFTER_MERGES if is_idle.any() else 1
    return _Pruned(settle(points, merged, n_steps, tuning.EM_TOLERANCE), is_idle)


def _loss_if_merged(points: Points, model: Mixture, first: Ints, second: Ints) -> Floats:
    """Return the mean log-likelihood that is lost if one pair alone is merged: (n_pairs,)."""
    k = len(model)
    n_pairs = len(first)
    # With the pairs' unions as further components, one E-step gives all densities on one scale.
    with_unions = model.joined(merged_pairs(model, first, second))
    pair_of = np.full(k + n_pairs, -1)
    pair_of[first] = pair_of[second] = pair_of[k:] = np.arange(n_pairs)
    # A merge takes away the densities of the two, and adds that of their union.
    sign = np.repeat([-1.0, 1.0], [k, n_pairs])

    loss = np.zeros(n_pairs)
    for block in with_unions.expect(points):
        point, component, share = block.members
        density = np.bincount(point, share * (component < k), block.points.size)

        # Sum the change in density for each point and pair that meet.
        paired = np.flatnonzero(pair_of[component] >= 0)
        key = point[paired] * n_pairs + pair_of[component[paired]]
        distinct_keys, key_number = np.unique(key, return_inverse=True)
        change = np.bincount(key_number, share[paired] * sign[component[paired]])
        changed_point, pair = np.divmod(distinct_keys, n_pairs)

        ratio = 1 + change / np.maximum(density[changed_point], _TINY_DENSITY)
        log_ratio = np.log(np.maximum(ratio, _TINY_DENSITY))
        loss -= np.bincount(pair, block.points.weight[changed_point] * log_ratio, n_pairs)
    return loss / points.weight.sum()
