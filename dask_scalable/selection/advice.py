"""Whether a call that gives K alone would do better with the weights that `auto` gives columns."""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.kmeans.search import seed_centres
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection import tuning
from dask_scalable.selection.scoring.overlaps import Overlaps
from dask_scalable.summary.fair_weights import flag_weights, near_copies
from dask_scalable.summary.summary import compact_labels

_ADVICE_STREAM = 16
_STARTS = 2
_MAX_STEPS = 20
_TOLERANCE = 1e-3


def columns_at_fault(data: TrainingSet, model: ClusterModel) -> Ints:
    """Return the flags and near copies that lead the model astray, counting numeric ones first.

    There are none unless fair weights give clearly other clusters of the sample, and better ones.
    """
    summary = data.summary
    n_numeric = len(summary.origin)
    n_columns = n_numeric + summary.vocabulary.n_columns
    no_columns = np.empty(0, np.int64)
    sample = summary.sample.at_most(tuning.ROWS_FOR_ADVICE)
    has_rows = len(sample) >= tuning.ROWS_PER_CLUSTER_FOR_ADVICE * len(model)
    if len(model) < 2 or not has_rows or n_columns > tuning.MAX_COLUMNS:
        return no_columns

    weights = np.append(flag_weights(summary), np.ones(n_columns - n_numeric))
    for copies in near_copies(replace(summary, sample=sample)):
        weights[copies] /= len(copies)
    if (weights == 1).all():
        return no_columns

    label = compact_labels(model.label(data.space.points_of_rows(sample.rows)))
    points = _reweighted(data.space, weights).points_of_rows(sample.rows)
    random = np.random.default_rng([data.settings.seed, _ADVICE_STREAM])
    seeds = (seed_centres(points, len(model), random) for _ in range(_STARTS))
    results = (fit_kmeans(points, centres, _MAX_STEPS, _TOLERANCE) for centres in seeds)
    fair = min(results, key=lambda result: result.error)

    agreement = Overlaps.of([label, compact_labels(fair.label)], points.weight).agreement[0, 1]
    is_better = fair.error < (1 - tuning.MIN_GAIN_FOR_ADVICE) * _error(points, label)
    if agreement < tuning.DIFFERENT_AGREEMENT and is_better:
        return np.flatnonzero(weights < 1)
    return no_columns


def _reweighted(space: Space, weights: Floats) -> Space:
    numeric, categorical = np.split(weights, [len(space.scale)])
    scale = space.scale / np.sqrt(numeric)
    return replace(space, scale=scale, category_weight=space.category_weight * categorical)


def _error(points: Points, label: Ints) -> float:
    """Return the squared error of the points around the means of their clusters."""
    centres = KMeans.at_points(points, np.zeros(label.max() + 1, np.int64))
    centres = centres.updated(centres.measure_labelled(points, label).sums)
    return centres.measure_labelled(points, label).total
