"""Choosing among K-means, a diagonal mixture and a full mixture at one K."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_from
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.model import Mixture, run_em
from dask_scalable.models.mixture.search import from_labels, step_cost
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection.sample import draw_selection_samples

_WORTHWHILE = 0.1  # nats a row, that a richer family must gain
_SAME_GROUPS = 0.95
# Beyond this, a full covariance makes SQL that no database would parse.
_MOST_FULL_COLUMNS = 64
_SECONDS, _FEWEST_STEPS, _MOST_STEPS, _TOLERANCE = 0.5, 3, 60, 3e-4


class FamilyChoice(NamedTuple):
    algorithm: str
    model: ClusterModel
    reason: str
    score: float  # held-out log-likelihood of the best family


def with_best_family(data: TrainingSet, kmeans: Fit[KMeans]) -> tuple[Fit[Any], str]:
    """This K-means fit or a mixture that begins at it, and the reason in words."""
    random = np.random.default_rng([data.settings.seed, 10])
    points = draw_selection_samples(data.summary, data.space, random)[0].exact_points
    choice = choose_family(points, kmeans.model, data)
    return kmeans if choice.algorithm == "kmeans" else fit_from(
        data, replace(kmeans.candidate, algorithm=choice.algorithm), choice.model
    ), choice.reason


def choose_family(
    points: Points,
    centres: KMeans,
    data: TrainingSet,
    start: Ints | None = None,
    accepts: Callable[[Floats], bool] = lambda _: True,
) -> FamilyChoice:
    """`points` are rows in random order.

    Mixtures begin at the labels `start`, or else at those of `centres`.

    A mixture is passed over unless it `accepts` the weights of its clusters.
    """
    k, d = centres.means.shape
    if data.settings.column_weights:
        return FamilyChoice(
            "kmeans", centres, "a mixture would not heed the columns' weights", -np.inf
        )
    plain = centres.label(points)
    prior = replace(data.prior, covariance="diag", pseudo_weight=0.5)
    spheres = from_labels(points, plain, centres.means, prior)
    if d:
        spheres = replace(
            spheres, covariances=np.full((k, d), (spheres.weights @ spheres.covariances).mean())
        )
    base = best = float(np.average(spheres.classify(points)[2], weights=points.weight))
    choice = FamilyChoice(
        "kmeans", centres, "no mixture gives a better fit with usable clusters", base
    )
    least = (data.settings.min_share or 0.0) * points.weight.sum()
    for covariance in ("diag", "full")[
        : (1 + (1 < d <= _MOST_FULL_COLUMNS)) * (1 < k < points.size // 2)
    ]:
        family = replace(prior, covariance=covariance)
        steps = int(
            _SECONDS / step_cost(points, Mixture.wide_at(centres.means[:1], family)) / (1 + k / 16)
        )
        if covariance == "full" and steps < _FEWEST_STEPS:
            break
        model = from_labels(points, plain if start is None else start, centres.means, family)
        model = run_em(
            points, model, int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS)), _TOLERANCE
        ).model
        label, score = model.classify(points)[0], _held_out_likelihood(points, model)
        weight = np.bincount(label, points.weight, k)
        if not (score > best + _WORTHWHILE and weight.min() > least and accepts(weight)):
            continue
        best, same = score, label == plain
        # Cluster by cluster, or a mixture would get no credit for finding a small group.
        shared = np.bincount(label, points.weight * same) / weight
        if min(shared.mean(), np.average(shared, weights=weight)) >= _SAME_GROUPS:
            choice = FamilyChoice(
                "kmeans", centres, "the best mixture gives nearly the same groups as K-means", score
            )
        else:
            shape = "correlations" if model.is_full else "spreads and shares"
            gain = f"better than K-means does, by a log-likelihood of {score - base:.1f} a row"
            choice = FamilyChoice(
                "em", model, f"clusters with their own {shape} predict held-out rows {gain}", score
            )
    return choice


def folds(points: Points) -> list[tuple[Points, Points]]:
    """(training, held-out) halves, both ways."""
    first, second = points.part(0, points.size // 2), points.part(points.size // 2, points.size)
    return [(first, second), (second, first)]


def _held_out_likelihood(points: Points, model: Mixture) -> float:
    """Of each half, with the parameters estimated again on the other."""
    total = sum(
        model.updated(model.measure(seen).sums).measure(unseen).total
        for seen, unseen in folds(points)
    )
    return total / float(points.weight.sum())
