"""Comparing fitted models, and choosing one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.features.space import Space
from dask_scalable.formatting import ONLY_MODEL
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Fit, family_named
from dask_scalable.models.kmeans import KMeans
from dask_scalable.settings import FAMILIES
from dask_scalable.summary.summary import Summary

_SILHOUETTE_ROWS = 1000


class Silhouette:
    """The mean silhouette, estimated on the same few rows for every model."""

    def __init__(self, summary: Summary, space: Space) -> None:
        sample = summary.sample
        if len(sample):
            points = space.points_of_rows(
                sample.rows.take(np.argsort(sample.key)[:_SILHOUETTE_ROWS])
            )
        else:
            step = -(-len(summary.cells) // _SILHOUETTE_ROWS)
            points = space.points_of_cells(
                summary.cells.take(np.arange(0, len(summary.cells), step))
            )
        squares = KMeans.at(points, np.arange(points.size)).assign(points, "all")[2]
        self._points, self._weighted = points, np.sqrt(squares, out=squares)
        self._weighted *= points.weight[:, None]
        np.fill_diagonal(self._weighted, 0.0)

    def of(self, model: ClusterModel) -> float | None:
        points, every = self._points, np.arange(self._points.size)
        used, label = np.unique(model.label(points), return_inverse=True)
        if len(used) < 2:
            return None
        totals = np.stack(
            [self._weighted[label == cluster].sum(axis=0) for cluster in range(len(used))]
        )
        weight = np.bincount(label, points.weight)
        others = np.where(np.bincount(label)[label] > 1, weight[label] - points.weight, 0.0)
        own = totals[label, every] / np.where(others > 0, others, 1.0)
        totals[label, every] = np.inf
        nearest = (totals / weight[:, None]).min(axis=0)
        width = np.where(
            others > 0, (nearest - own) / np.maximum(np.maximum(nearest, own), 1e-300), 0.0
        )
        return float((width * points.weight).sum() / points.weight.sum())


def choose(fits: Sequence[Fit[Any]], scale: Floats, sampled: int) -> tuple[int, str]:
    """The best fit's position, and the reason in words: each family names its best, and the silhouette decides."""
    finalists = []
    for name in FAMILIES[::-1]:
        if own := [
            position for position, fit in enumerate(fits) if fit.candidate.algorithm == name
        ]:
            best, reason = family_named(name).best(
                [fits[position] for position in own], scale, sampled
            )
            finalists.append((own[best], reason))
    chosen, reason = max(finalists, key=lambda finalist: fits[finalist[0]].separation)
    rivals = [
        f"a silhouette no lower than the best {fits[i].family.noun}'s"
        for i, _ in finalists
        if i != chosen
    ]
    return chosen, ", and ".join(filter(None, [reason, *rivals])) or ONLY_MODEL
