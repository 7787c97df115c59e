"""Comparing fitted models, and choosing one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.features.space import Space
from dask_scalable.formatting import ONLY_MODEL
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import TINY, ClusterModel
from dask_scalable.models.family import ChosenFit, Fit, family_named
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.settings import FAMILIES
from dask_scalable.summary.summary import Summary

_SILHOUETTE_ROWS = 1000
# Of the shares of all levels, in the centres that are held at a time.
_MAX_SHARES = 2**21


class Silhouette:
    """The mean silhouette, estimated on the same few rows for every model."""

    def __init__(self, summary: Summary, space: Space) -> None:
        points = _silhouette_points(summary, space)
        squares = _squared_distances_among(points)
        distances = np.sqrt(squares, out=squares)
        distances *= points.weight[:, None]
        np.fill_diagonal(distances, 0.0)
        self._points = points
        # (n_points, n_points): the distance from i to j, times the weight of i.
        self._weighted_distances = distances

    def of(self, model: ClusterModel) -> float | None:
        """Return the model's silhouette, or None if the rows all fall into one cluster."""
        points = self._points
        used, label = np.unique(model.label(points), return_inverse=True)
        if len(used) < 2:
            return None
        # (n_used, n_points): each point's summed distances to the members of each cluster.
        totals = np.stack(
            [self._weighted_distances[label == cluster].sum(axis=0) for cluster in range(len(used))]
        )
        own_cluster = (label, np.arange(points.size))
        cluster_weight = np.bincount(label, points.weight)
        has_peers = np.bincount(label)[label] > 1
        peer_weight = np.where(has_peers, cluster_weight[label] - points.weight, 0.0)

        within = totals[own_cluster] / np.where(peer_weight > 0, peer_weight, 1.0)
        totals[own_cluster] = np.inf
        to_nearest_other = (totals / cluster_weight[:, None]).min(axis=0)
        larger = np.maximum(np.maximum(to_nearest_other, within), TINY)
        widths = np.where(peer_weight > 0, (to_nearest_other - within) / larger, 0.0)
        return float((widths * points.weight).sum() / points.weight.sum())


def _squared_distances_among(points: Points) -> Floats:
    """Return (n_points, n_points) the cost of each point at a centre on each other point.

    A centre has a share of every level. So only the levels that these points have are kept, and
    the centres are made a block at a time.
    """
    used_levels, levels = np.unique(points.level, return_inverse=True)
    if len(used_levels):
        points = points._replace(level=levels, level_column=points.level_column[used_levels])
    block_size = max(_MAX_SHARES // max(len(points.level_column), 1), 1)
    blocks = []
    for start in range(0, points.size, block_size):
        picks = np.arange(start, min(start + block_size, points.size))
        blocks.append(KMeans.at_points(points, picks).squared_distances(points))
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def _silhouette_points(summary: Summary, space: Space) -> Points:
    """Return a uniform part of the sample, or without a sample, evenly spaced cells."""
    sample = summary.sample
    if len(sample):
        picks = np.argsort(sample.key)[:_SILHOUETTE_ROWS]
        return space.points_of_rows(sample.rows.take(picks))
    n_cells = len(summary.cells)
    stride = math.ceil(n_cells / _SILHOUETTE_ROWS)
    return space.points_of_cells(summary.cells.take(np.arange(0, n_cells, stride)))


def choose_fit(fits: Sequence[Fit[Any]], scale: Floats, n_sampled: int) -> ChosenFit:
    """Choose one fit: each family names its best, and the silhouette decides among those.

    `scale` (d,) is the space's, and `n_sampled` the number of rows in the summary's sample.
    """
    finalists = []
    # Scores of different families cannot be compared, but silhouettes can.
    # On a tie, the family that is listed last wins.
    for name in reversed(FAMILIES):
        positions = [place for place, fit in enumerate(fits) if fit.candidate.algorithm == name]
        if positions:
            best = family_named(name).best([fits[place] for place in positions], scale, n_sampled)
            finalists.append(ChosenFit(positions[best.position], best.reason))
    winner = max(finalists, key=lambda finalist: fits[finalist.position].silhouette_or_lowest)

    reasons = [winner.reason] if winner.reason else []
    for finalist in finalists:
        if finalist is not winner:
            noun = fits[finalist.position].family.noun
            reasons.append(f"a silhouette no lower than the best {noun}'s")
    return ChosenFit(winner.position, ", and ".join(reasons) or ONLY_MODEL)
