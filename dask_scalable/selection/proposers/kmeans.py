"""Candidates from K-means, which suits round groups of like size."""

from collections.abc import Sequence

import numpy as np

from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.selection.proposal import Proposal

_PATIENCE = 2
_TOLERANCE = 1e-6
_MAX_STEPS = 50


def search_centres(
    evidence: Evidence, ks: Sequence[int], random: np.random.Generator
) -> list[KMeans]:
    """Return a model for each K: the best of as many short searches as its time allows.

    The nearer they come to the best centres, the less the answer hangs on the seed.
    """
    points = evidence.fitted_points
    models = []
    for k in ks:
        seconds = tuning.PASSES_PER_KMEANS_START * kmeans_search.step_cost(points, k)
        n_starts = 1
        if k <= tuning.MAX_MIXTURE_K:
            n_starts = int(np.clip(tuning.SECONDS_FOR_ONE_K / seconds, 1, tuning.MAX_KMEANS_STARTS))
        results = []
        for _ in range(n_starts):
            seeds = kmeans_search.seed_centres(points, k, random)
            results.append(kmeans_search.search(points, seeds, random, seconds, _PATIENCE))
        best = min(results, key=lambda result: result.error)
        models.append(fit_kmeans(points, best.model, _MAX_STEPS, _TOLERANCE).model)
    return models


def propose_kmeans(evidence: Evidence, models: Sequence[KMeans]) -> list[Proposal]:
    """Label the scored rows by each model."""
    points = evidence.scored.exact_points
    return [Proposal.of("kmeans", model.label(points), points.weight) for model in models]
