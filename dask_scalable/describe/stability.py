"""How much of each cluster comes back when the rows are resampled and clustered again (Hennig's bootstrap, 2007)."""

import numpy as np

from dask_scalable.models import kmeans_search
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.membership import Membership

UNSTABLE = 0.6
_RESAMPLES, _ROWS, _FEWEST_OF_A_CLUSTER = 8, 4000, 25
# Where a fresh start would take longer than this, resamples start from the model, which flatters it.
_SECONDS_AFRESH = 0.15


def stabilities(clustering: Clustering, membership: Membership) -> list[float]:
    """For each cluster, the mean Jaccard index with the most similar cluster of a resample."""
    fit, k = clustering.fit, len(clustering.fit.model)
    picks, weight = membership.stratified(_ROWS, min(_FEWEST_OF_A_CLUSTER, _ROWS // k + 4))
    is_kept = ~membership.is_outlier[membership.cell[picks]]
    picks, weight = picks[is_kept], weight[is_kept]
    points, label = clustering.space.points_of_scaled(membership.features.take(picks)), membership.label[picks]
    cost = k * kmeans_search.step_cost(points, 8) + 20 * kmeans_search.step_cost(points, k)
    random, found = np.random.default_rng([clustering.settings.seed, 9]), []
    for _ in range(0 if k == 1 else _RESAMPLES if cost < _SECONDS_AFRESH else 2):
        # The Bayesian bootstrap: no row drops out, so every one can be compared.
        resampled = points._replace(weight=weight * random.exponential(size=len(picks)))
        other = fit.family.relabel(fit.model, resampled, random, cost < _SECONDS_AFRESH)
        pairs, place = np.unique(label * (width := other.max() + 1) + other, return_inverse=True)
        shared, (own, theirs), best = np.bincount(place, weight), np.divmod(pairs, width), np.zeros(k)
        np.maximum.at(
            best, own, shared / (np.bincount(label, weight)[own] + np.bincount(other, weight)[theirs] - shared)
        )
        found.append(best)
    return np.minimum(np.mean(found, axis=0), 1.0).round(3).tolist() if found else [1.0]
