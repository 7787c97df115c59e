"""How much of each cluster comes back when the rows are resampled and clustered again.

This is Hennig's bootstrap (2007).
"""

from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Family
from dask_scalable.models.kmeans.search import step_cost

# A cluster with a lower stability is reported as unstable.
MIN_STABILITY = 0.6

# Where a fresh start would take longer than this, resamples start from the model, which flatters
# it.
_MAX_SECONDS_AFRESH = 0.15
_RESAMPLES_AFRESH = 10
_RESAMPLES_FROM_MODEL = 2
# Keeps these random numbers apart from others of the same seed.
_RESAMPLING_STREAM = 9


def stabilities(
    family: Family[Any], model: ClusterModel, points: Points, label: Ints, seed: int
) -> Floats:
    """Return each cluster's mean Jaccard index with its best match in a resample: (k,).

    `label` (n_points,) is each point's cluster in the model.
    """
    k = len(model)
    if k == 1:
        return np.ones(1)
    # Seeding tries 8 places for each centre, and about 20 steps follow.
    seconds_afresh = k * step_cost(points, 8) + 20 * step_cost(points, k)
    afresh = seconds_afresh < _MAX_SECONDS_AFRESH
    n_resamples = _RESAMPLES_AFRESH if afresh else _RESAMPLES_FROM_MODEL

    random = np.random.default_rng([seed, _RESAMPLING_STREAM])
    indexes = []
    for _ in range(n_resamples):
        # The Bayesian bootstrap: no row drops out, so every one can be compared.
        resampled = points._replace(weight=points.weight * random.exponential(size=points.size))
        new_label = family.relabel(model, resampled, random, afresh=afresh)
        indexes.append(_best_jaccard(label, new_label, points.weight, k))
    return np.minimum(np.mean(indexes, axis=0), 1.0)


def _best_jaccard(label: Ints, new_label: Ints, weight: Floats, k: int) -> Floats:
    """Return the highest Jaccard index of each of the k clusters with any new cluster: (k,)."""
    new_k = new_label.max() + 1
    pairs, pair_of_point = np.unique(label * new_k + new_label, return_inverse=True)
    cluster, new_cluster = np.divmod(pairs, new_k)
    shared = np.bincount(pair_of_point, weight)
    size = np.bincount(label, weight)[cluster]
    new_size = np.bincount(new_label, weight)[new_cluster]
    best = np.zeros(k)
    np.maximum.at(best, cluster, shared / (size + new_size - shared))
    return best
