"""How much of each cluster comes back when the rows are resampled and clustered again (Hennig's bootstrap, 2007)."""

from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Family

UNSTABLE = 0.6
_RESAMPLES = 10
# Where a fresh start would take longer than this, resamples start from the model, which flatters it.
_SECONDS_AFRESH = 0.15


def stabilities(
    family: Family[Any], model: ClusterModel, points: Points, label: Ints, seed: int
) -> Floats:
    """For each cluster, the mean Jaccard index with the most similar cluster of a resample."""
    k, weight, random, found = len(model), points.weight, np.random.default_rng([seed, 9]), []
    afresh = (
        k * kmeans_search.step_cost(points, 8) + 20 * kmeans_search.step_cost(points, k)
        < _SECONDS_AFRESH
    )
    for _ in range(0 if k == 1 else _RESAMPLES if afresh else 2):
        # The Bayesian bootstrap: no row drops out, so every one can be compared.
        other = family.relabel(
            model,
            points._replace(weight=weight * random.exponential(size=len(weight))),
            random,
            afresh,
        )
        pairs, place = np.unique(label * (width := other.max() + 1) + other, return_inverse=True)
        shared, (own, theirs), best = (
            np.bincount(place, weight),
            np.divmod(pairs, width),
            np.zeros(k),
        )
        np.maximum.at(
            best,
            own,
            shared
            / (np.bincount(label, weight)[own] + np.bincount(other, weight)[theirs] - shared),
        )
        found.append(best)
    return np.minimum(np.mean(found, axis=0), 1.0) if found else np.ones(1)
