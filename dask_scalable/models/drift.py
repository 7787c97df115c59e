"""From a model to its successor on more rows: which cluster is which, and what has drifted."""

from itertools import zip_longest

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.features.space import Space
from dask_scalable.history import ClusterDrift, Drift
from dask_scalable.kernels.kmeans import between
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.expansion import expand_cells
from dask_scalable.models.family import Fit
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.training import TrainingSet
from dask_scalable.summary.summary import Summary


def _overlap(
    old: ClusterModel, old_space: Space, new: ClusterModel, summary: Summary, space: Space
) -> Floats:
    """(old clusters, new clusters): the weight of the summary's rows that both claim."""
    points = expand_cells(summary, space, matched=False)[0]
    pairs = old.in_space(old_space, space).label(points) * len(new) + new.label(points)
    return np.bincount(pairs, points.weight, len(old) * len(new)).reshape(len(old), len(new))


def match_labels(fit: Fit, old: ClusterModel, old_space: Space, data: TrainingSet) -> Fit:
    """With each cluster under the number of the old one that it shares most with. Further ones come last."""
    from scipy.optimize import linear_sum_assignment

    shared = _overlap(old, old_space, fit.model, data.summary, data.space)
    # As shares, so that a small cluster keeps its number too.
    union = shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared
    # Rows of a new group all fall to some old cluster. Its number belongs to the nearer successor.
    moved = old.in_space(old_space, data.space).means
    apart = np.sqrt(between(moved, fit.model.means))
    nearness = 1 / (1 + apart / np.sqrt(fit.variance.sum(axis=1).mean() + 1e-300))
    heirs = linear_sum_assignment(shared / np.maximum(union, 1e-300) + 2 * nearness, maximize=True)[
        1
    ]
    return fit.take(np.concatenate([heirs, np.setdiff1d(np.arange(len(fit.model)), heirs)]))


def drift_of(before: Clustering, new: Summary, new_files: int, after: Clustering) -> Drift | None:
    if not new.rows:
        return None
    space, model, k = after.space, after.fit.model, len(after.fit.model)
    old, new = (
        summary.in_frame_of(after.scan.stored).features for summary in (before.scan.stored, new)
    )
    centres = KMeans(
        *before.space.carry(before.fit.model.means, before.fit.model.shares, space),
        space.vocabulary.column_of,
    )
    errors, shares = [], []
    for summary in (old, new):
        points = expand_cells(summary, space, matched=True)[0]
        errors.append(centres.measure(points).total / points.weight.sum())
        shares.append(np.bincount(model.label(points), points.weight, k) / points.weight.sum())
    shared = _overlap(before.fit.model, before.space, model, old, space)
    radius = np.sqrt(
        (before.fit.variance * (before.space.scale / space.scale) ** 2).sum(axis=1)
        + space.vocabulary.columns
    )
    clusters = []
    for c in range(k):
        moved = kept = None
        if c < len(centres):
            step = ((model.means[c] - centres.means[c]) ** 2).sum() + (
                (model.shares[c] - centres.shares[c]) ** 2
            ).sum()
            moved = float(np.sqrt(step) / (radius[c] or radius.mean() or 1.0))
            kept = float(shared[c, c] / shared[c].sum()) if shared[c].any() else None
        clusters.append(ClusterDrift(moved, kept, float(shares[0][c]), float(shares[1][c])))
    ratio = float(min(errors[1] / max(errors[0], 1e-300), 1e12)) if errors[1] else 1.0
    return Drift(
        new.rows, new_files, ratio, float(np.abs(shares[0] - shares[1]).sum() / 2), clusters
    )


def drift_of_cells(before: Clustering, decay: float, new_files: int, after: Clustering) -> Drift:
    """With one cell a cluster: the new rows are what the sums have gained, and old rows move only as whole cells."""
    space, fit, k = after.space, after.fit, len(after.fit.model)
    old, whole = before.scan.summary.in_frame_of(after.scan.summary).cells, after.scan.summary.cells
    was, now, weight = (
        before.cell_labels(),
        fit.model.label(space.points_of_cells(old)),
        old.weight * decay,
    )
    earlier, stayed = np.bincount(now, weight, k), np.bincount(was, weight * (was == now), k)
    gained = np.maximum(fit.weight - earlier, 1e-300)
    errors = (
        decay * (old.scatter @ space.scale**-2.0).sum(),
        (whole.scatter @ space.scale**-2.0).sum(),
    )
    ratio = max(errors[1] - errors[0], 0.0) / gained.sum() / max(errors[0] / weight.sum(), 1e-300)
    shares = earlier / earlier.sum(), gained / gained.sum()
    centres = before.fit.model.in_space(before.space, space).means[:k]
    radius = np.sqrt(before.fit.variance @ (before.space.scale / space.scale) ** 2)[:k]
    moved = np.linalg.norm(fit.model.means[: len(centres)] - centres, axis=1) / np.where(
        radius > 0, radius, radius.mean() or 1.0
    )
    kept = (stayed / np.maximum(np.bincount(was, weight, k), 1e-300))[: len(centres)]
    clusters = [
        ClusterDrift(*own)
        for own in zip_longest(moved.tolist(), kept.tolist(), *(s.tolist() for s in shares))
    ]
    rows = after.scan.summary.rows - before.scan.summary.rows
    return Drift(
        rows,
        new_files,
        float(min(ratio, 1e12)),
        float(np.abs(shares[0] - shares[1]).sum() / 2),
        clusters,
    )
