"""From a model to its successor on more rows: where it starts, which cluster is which, and what has drifted."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.history import ClusterDrift, Drift
from dask_scalable.models.compare import labels_of
from dask_scalable.models.fitting import Fit, Fitter
from dask_scalable.models.guides import carried
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.space import Space
from dask_scalable.models.unfold import unfold
from dask_scalable.summary.summary import Summary

if TYPE_CHECKING:
    from dask_scalable.models.clustering import Clustering


def _centres(model: KMeans | Mixture, space: Space) -> KMeans:
    return KMeans(model.means, model.shares, space.vocabulary.column_of)


def _in_space(model: KMeans | Mixture, old: Space, new: Space) -> KMeans | Mixture:
    """For placing points. A mixture's prior stays the old one."""
    moved = carried(_centres(model, old), old, new)
    if isinstance(model, KMeans):
        return moved
    ratio = old.scale / new.scale
    covariances = model.covariances * (np.outer(ratio, ratio) if model.is_full else ratio**2)
    return replace(model, means=moved.means, covariances=covariances, shares=moved.shares)


def with_vocabulary(model: KMeans | Mixture, old: Space, new: Space) -> KMeans | Mixture:
    """In a space that differs only in its levels."""
    shares, column = carried(_centres(model, old), old, new).shares, new.vocabulary.column_of
    if isinstance(model, KMeans):
        return KMeans(model.means, shares, column)
    level_share = np.bincount(old.vocabulary.levels_in(new.vocabulary), model.prior.level_share, len(column))
    return replace(model, shares=shares, prior=replace(model.prior, level_share=level_share * 1.0, level_column=column))


def start_in(model: KMeans | Mixture, old: Space, fitter: Fitter) -> KMeans | Mixture:
    moved = _in_space(model, old, fitter.space)
    return replace(moved, prior=fitter.prior) if isinstance(moved, Mixture) else moved


def _overlap(old: KMeans | Mixture, old_space: Space, new: KMeans | Mixture, summary: Summary, space: Space) -> Floats:
    """(old clusters, new clusters): the weight of the summary's rows that both claim."""
    points = unfold(summary, space, matched=False)[0]
    pairs = labels_of(_in_space(old, old_space, space), points) * len(new) + labels_of(new, points)
    return np.bincount(pairs, points.weight, len(old) * len(new)).reshape(len(old), len(new))


def numbered_like(fit: Fit, old: KMeans | Mixture, old_space: Space, fitter: Fitter) -> Fit:
    """With each cluster under the number of the old one that it shares most with. Further ones come last."""
    from scipy.optimize import linear_sum_assignment

    shared = _overlap(old, old_space, fit.model, fitter.summary, fitter.space)
    # As shares, so that a small cluster keeps its number too.
    union = shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared
    # Rows of a new group all fall to some old cluster. Its number belongs to the nearer successor.
    moved = _in_space(old, old_space, fitter.space).means
    apart = np.sqrt(
        np.maximum(
            (moved**2).sum(axis=1)[:, None] - 2 * moved @ fit.model.means.T + (fit.model.means**2).sum(axis=1), 0
        )
    )
    nearness = 1 / (1 + apart / np.sqrt(fit.variance.sum(axis=1).mean() + 1e-300))
    heirs = linear_sum_assignment(shared / np.maximum(union, 1e-300) + 2 * nearness, maximize=True)[1]
    return fit.take(np.concatenate([heirs, np.setdiff1d(np.arange(len(fit.model)), heirs)]))


def drift_of(before: "Clustering", new: Summary, new_files: int, after: "Clustering") -> Drift | None:
    if not new.rows:
        return None
    space, model, k = after.space, after.fit.model, len(after.fit.model)
    old, new = (summary.in_frame_of(after.scan.summary) for summary in (before.scan.summary, new))
    centres = carried(_centres(before.fit.model, before.space), before.space, space)
    errors, shares = [], []
    for summary in (old, new):
        points = unfold(summary, space, matched=True)[0]
        errors.append(centres.measure(points).total / points.weight.sum())
        shares.append(np.bincount(labels_of(model, points), points.weight, k) / points.weight.sum())
    shared = _overlap(before.fit.model, before.space, model, old, space)
    radius = np.sqrt(
        (before.fit.variance * (before.space.scale / space.scale) ** 2).sum(axis=1) + space.vocabulary.columns
    )
    clusters = []
    for c in range(k):
        moved = kept = None
        if c < len(centres):
            step = ((model.means[c] - centres.means[c]) ** 2).sum() + ((model.shares[c] - centres.shares[c]) ** 2).sum()
            moved = float(np.sqrt(step) / (radius[c] or radius.mean() or 1.0))
            kept = float(shared[c, c] / shared[c].sum()) if shared[c].any() else None
        clusters.append(ClusterDrift(moved, kept, float(shares[0][c]), float(shares[1][c])))
    ratio = float(min(errors[1] / max(errors[0], 1e-300), 1e12)) if errors[1] else 1.0
    return Drift(new.rows, new_files, ratio, float(np.abs(shares[0] - shares[1]).sum() / 2), clusters)
