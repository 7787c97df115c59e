"""Merging a mixture's components, by their parameters alone."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.models.mixture.splits import code_lengths

# A component is paired with this many neighbours, or with more while the pairs stay few.
_MIN_NEIGHBOURS = 6
_PAIRS_WORTH_TRYING = 400
# A random merge may pass over this many cheaper pairs.
_RANK_NOISE = 4


class ComponentPairs(NamedTuple):
    """Pairs of components that could be merged."""

    first: Ints  # (n_pairs,)
    second: Ints  # (n_pairs,)
    cost: Floats  # (n_pairs,) the nats a row of the table that the merge loses


def merge_down(model: Mixture, k: int, random: np.random.Generator | None = None) -> Mixture:
    """Merge the cheapest pairs until k components are left.

    With `random`, the very cheapest may be passed over.
    """
    while len(model) > k:
        pairs = merge_costs(model)
        rank = np.argsort(np.argsort(pairs.cost, kind="stable")).astype(np.float64)
        if random is not None:
            rank += _RANK_NOISE * random.random(len(rank))
        chosen = disjoint_pairs(pairs.first, pairs.second, rank, max_pairs=len(model) - k)
        first = pairs.first[chosen]
        second = pairs.second[chosen]
        is_merged = np.isin(np.arange(len(model)), [first, second])
        model = model.take(np.flatnonzero(~is_merged)).joined(merged_pairs(model, first, second))
    return model


def merge_costs(model: Mixture) -> ComponentPairs:
    """Return the pairs of neighbouring components, each once, and the cost of merging them."""
    k = len(model)
    neighbours = _nearest_components(model)
    components = np.repeat(np.arange(k), neighbours.shape[1])
    lower, higher = np.sort(np.stack([components, neighbours.ravel()]), axis=0)
    first, second = np.divmod(np.unique(lower * k + higher), k)
    # A code length is a component's part of the negative log-likelihood, for each row.
    lengths = code_lengths(model)
    cost = code_lengths(merged_pairs(model, first, second)) - lengths[first] - lengths[second]
    return ComponentPairs(first, second, cost)


def _nearest_components(model: Mixture) -> Ints:
    """Return each component's nearest others, in the table's deviations: (k, n_neighbours)."""
    from scipy.spatial.distance import cdist

    k = len(model)
    deviation = np.sqrt(model.prior.variance + model.prior.floor)
    places = np.hstack([model.means / deviation, model.shares])
    distances = cdist(places, places, "sqeuclidean") + np.diag(np.full(k, np.inf))
    n_neighbours = min(k - 1, max(_MIN_NEIGHBOURS, _PAIRS_WORTH_TRYING // k))
    return np.argsort(distances, axis=1, kind="stable")[:, :n_neighbours]


def disjoint_pairs(first: Ints, second: Ints, cost: Floats, max_pairs: int) -> list[int]:
    """Return the positions of up to `max_pairs` pairs that share no member, cheapest first."""
    used: set[int] = set()
    chosen: list[int] = []
    for pair in np.argsort(cost, kind="stable").tolist():
        if len(chosen) >= max_pairs:
            break
        members = (first[pair], second[pair])
        if used.isdisjoint(members):
            used.update(members)
            chosen.append(pair)
    return chosen


def merged_pairs(model: Mixture, first: Ints, second: Ints) -> Mixture:
    """Return each pair of components as one, with the pair's weight, mean and covariance."""
    left = model.take(first)
    right = model.take(second)
    weights = left.weights + right.weights
    pull = (right.weights / weights)[:, None]
    step = right.means - left.means
    if model.is_full:
        within = left.covariances + pull[:, :, None] * (right.covariances - left.covariances)
        between = (pull * (1 - pull) * step)[:, :, None] * step[:, None, :]
    else:
        within = left.covariances + pull * (right.covariances - left.covariances)
        between = pull * (1 - pull) * step**2
    covariances = within + between
    if not model.is_full and model.prior.covariance == "spherical" and step.size:
        covariances[:] = covariances.mean(axis=1, keepdims=True)
    return Mixture(
        weights=weights,
        means=left.means + pull * step,
        covariances=covariances,
        shares=left.shares + pull * (right.shares - left.shares),
        prior=model.prior,
    )
