"""From a model to its successor on more rows: which cluster is which, and what has drifted."""

from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.features.space import Space
from dask_scalable.history import ClusterDrift, Drift
from dask_scalable.kernels.kmeans import squared_distances_between
from dask_scalable.models.base import TINY, ClusterModel
from dask_scalable.models.expansion import expand_cells
from dask_scalable.models.family import Fit
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.training import TrainingSet
from dask_scalable.summary.summary import Summary

_MAX_ERROR_RATIO = 1e12
# In matching clusters, their nearness counts this many times as much as the rows that they share.
_NEARNESS_WEIGHT = 2


class _RowsUnderModels(NamedTuple):
    """How the old rows, or the new ones, lie under both models."""

    error: float  # the mean squared distance from the old centres
    shares: Floats  # (k,) of the weight, in each new cluster


def match_labels(fit: Fit[Any], old: ClusterModel, old_space: Space, data: TrainingSet) -> Fit[Any]:
    """Give each cluster the number of the `old` one that it is most like. Others come last."""
    from scipy.optimize import linear_sum_assignment

    old = old.in_space(old_space, data.space)
    shared = _shared_weight(old, fit.model, data.summary, data.space)
    # As a share of the union, so that a small cluster keeps its number too.
    union = shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared
    jaccard = shared / np.maximum(union, TINY)
    # Rows of a new group all fall to some old cluster. Its number belongs to the nearer successor.
    distances = np.sqrt(squared_distances_between(old.means, fit.model.means))
    radius = np.sqrt(fit.variance.sum(axis=1).mean() + TINY)
    nearness = 1 / (1 + distances / radius)

    _, heirs = linear_sum_assignment(jaccard + _NEARNESS_WEIGHT * nearness, maximize=True)
    newcomers = np.setdiff1d(np.arange(len(fit.model)), heirs)
    return fit.take(np.concatenate([heirs, newcomers]))


def _shared_weight(old: ClusterModel, new: ClusterModel, summary: Summary, space: Space) -> Floats:
    """Return the weight of the rows that both of two clusters claim: (old k, new k)."""
    points = expand_cells(summary, space, matched=False).points
    pairs = old.label(points) * len(new) + new.label(points)
    return np.bincount(pairs, points.weight, len(old) * len(new)).reshape(len(old), len(new))


def measure_drift(
    before: Clustering, new: Summary, new_files: int, after: Clustering
) -> Drift | None:
    """Measure how the `new` rows, and the model with them, differ; None if there are none."""
    if not new.rows:
        return None
    space = after.space
    model = after.fit.model
    old_model = before.fit.model
    old_summary = before.scan.full_summary.in_frame_of(after.scan.full_summary).features
    new_summary = new.in_frame_of(after.scan.full_summary).features
    means, shares = before.space.carry_centres(old_model.means, old_model.shares, space)
    old_centres = KMeans(means, shares, space.vocabulary.column_of)

    old_rows = _measure_rows(old_summary, space, old_centres, model)
    new_rows = _measure_rows(new_summary, space, old_centres, model)
    shared = _shared_weight(old_model.in_space(before.space, space), model, old_summary, space)
    old_variance = before.fit.variance * (before.space.scale / space.scale) ** 2
    # Moves are given in the old cluster's radius, in which a categorical column counts as 1.
    radius = np.sqrt(old_variance.sum(axis=1) + space.vocabulary.n_columns)

    clusters = []
    for cluster in range(len(model)):
        moved = None
        kept = None
        if cluster < len(old_centres):
            unit = radius[cluster] or radius.mean() or 1.0
            moved = float(_distance_moved(old_centres, model, cluster) / unit)
            if shared[cluster].any():
                kept = float(shared[cluster, cluster] / shared[cluster].sum())
        old_share = float(old_rows.shares[cluster])
        new_share = float(new_rows.shares[cluster])
        clusters.append(ClusterDrift(moved, kept, old_share, new_share))

    error_ratio = 1.0
    if new_rows.error:
        error_ratio = float(min(new_rows.error / max(old_rows.error, TINY), _MAX_ERROR_RATIO))
    shift = _total_variation(old_rows.shares, new_rows.shares)
    return Drift(new_summary.rows, new_files, error_ratio, shift, clusters)


def _measure_rows(
    summary: Summary, space: Space, old_centres: KMeans, model: ClusterModel
) -> _RowsUnderModels:
    """Return the error of a summary's rows at the old centres, and their shares in `model`."""
    points = expand_cells(summary, space, matched=True).points
    total_weight = points.weight.sum()
    error = old_centres.measure(points).total / total_weight
    sizes = np.bincount(model.label(points), points.weight, len(model))
    return _RowsUnderModels(error, sizes / total_weight)


def _distance_moved(old: ClusterModel, new: ClusterModel, cluster: int) -> float:
    """Return the distance between a cluster's old and new centre, categories included."""
    in_numbers = ((new.means[cluster] - old.means[cluster]) ** 2).sum()
    in_categories = ((new.shares[cluster] - old.shares[cluster]) ** 2).sum()
    return np.sqrt(in_numbers + in_categories)


def _total_variation(old_shares: Floats, new_shares: Floats) -> float:
    """Return the share of the rows that would have to change cluster to make the shares equal."""
    return float(np.abs(old_shares - new_shares).sum() / 2)


def measure_drift_of_cells(
    before: Clustering, decay: float, new_files: int, after: Clustering
) -> Drift:
    """Measure the drift where each cluster is one cell, and old rows count `decay` times.

    The new rows are what the sums have gained, and old rows move only as whole cells.
    """
    space = after.space
    k = len(after.fit.model)
    old_cells = before.scan.summary.in_frame_of(after.scan.summary).cells
    cell_weight = old_cells.weight * decay
    old_label = before.cell_labels()
    new_label = after.fit.model.label(space.points_of_cells(old_cells))

    old_weight = np.bincount(new_label, cell_weight, k)
    new_weight = np.maximum(after.fit.weight - old_weight, TINY)
    old_shares = old_weight / old_weight.sum()
    new_shares = new_weight / new_weight.sum()

    old_error = decay * (old_cells.scatter @ space.scale**-2.0).sum()
    whole_error = (after.scan.summary.cells.scatter @ space.scale**-2.0).sum()
    new_mean_error = max(whole_error - old_error, 0.0) / new_weight.sum()
    error_ratio = new_mean_error / max(old_error / cell_weight.sum(), TINY)

    moved = _moves_in_radii(before, after)
    stayed_weight = np.bincount(old_label, cell_weight * (old_label == new_label), k)
    kept = stayed_weight / np.maximum(np.bincount(old_label, cell_weight, k), TINY)
    # Clusters that are new have None for `moved` and `kept`.
    figures = zip_longest(
        moved.tolist(), kept[: len(moved)].tolist(), old_shares.tolist(), new_shares.tolist()
    )
    return Drift(
        after.scan.summary.rows - before.scan.summary.rows,
        new_files,
        float(min(error_ratio, _MAX_ERROR_RATIO)),
        _total_variation(old_shares, new_shares),
        [ClusterDrift(*of_cluster) for of_cluster in figures],
    )


def _moves_in_radii(before: Clustering, after: Clustering) -> Floats:
    """Return how far each cluster that both models have has moved, over its old radius."""
    means = after.fit.model.means
    k = len(means)
    old_means = before.fit.model.in_space(before.space, after.space).means[:k]
    radius = np.sqrt(before.fit.variance @ (before.space.scale / after.space.scale) ** 2)[:k]
    distances = np.linalg.norm(means[: len(old_means)] - old_means, axis=1)
    return distances / np.where(radius > 0, radius, radius.mean() or 1.0)
