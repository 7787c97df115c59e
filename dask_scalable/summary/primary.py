"""Primary compression against the models' clusters: which rows are settled enough for DS, and whose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.kmeans import assign
from dask_scalable.kernels.points import Points
from dask_scalable.settings import ScanSettings
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.projection import Projection


@dataclass(frozen=True)
class Clusters:
    """One model's clusters, in the projection."""

    centre: Floats  # (k, dimensions)
    variance: Floats  # (k, dimensions)
    rows: Ints

    @staticmethod
    def of(cells: Cells, cluster: Ints, projection: Projection) -> "Clusters":
        joined = cells.grouped(cluster, int(cluster.max()) + 1)
        joined = joined.take(np.flatnonzero(joined.rows))
        centre = np.nan_to_num(projection.of_cells(joined)).astype(np.float64)
        return Clusters(centre, projection.variances(joined), joined.rows)


@dataclass(frozen=True)
class PrimaryRule:
    models: Sequence[Clusters]
    settings: ScanSettings
    unit: float  # of the projection

    @property
    def owners(self) -> Ints:
        """The model of each slot. Slots number the clusters of all models in turn."""
        return np.repeat(np.arange(len(self.models)), [len(model.rows) for model in self.models])

    def slots(self, projected: Floats) -> Ints:
        """For each point the cluster that it fits best among those that accept it, or -1."""
        points = Points.of_values(projected.astype(np.float64))
        slot, fit, first_slot = np.full(len(projected), -1), np.full(len(projected), np.inf), 0
        for model in self.models:
            cluster, distance, second = assign(
                points, model.centre, np.empty((len(model.rows), 0)), "second"
            )
            offset = np.abs(np.nan_to_num(projected - model.centre[cluster]))
            # The floor keeps a cluster that is flat in one column from refusing rows for a rounding error.
            mahalanobis = np.einsum(
                "nd,nd,nd->n", offset, offset, (1 / (model.variance + 1e-9))[cluster]
            )
            better = mahalanobis < fit
            if self.settings.primary == "confidence":
                better &= _stays_in_worst_case(
                    projected, offset, cluster, second, model, self.settings.confidence
                )
            elif self.settings.primary == "radius":
                typical = (model.variance.sum(axis=1) * model.rows).sum() / model.rows.sum()
                radius = self.settings.radius
                better &= distance <= (typical if radius is None else (radius / self.unit) ** 2)
            slot[better], fit[better] = first_slot + cluster[better], mahalanobis[better]
            first_slot += len(model.rows)
        if self.settings.primary == "mahalanobis":
            slot[np.argsort(fit, kind="stable")[int(len(fit) * self.settings.primary_share) :]] = -1
        elif self.settings.primary == "codebook":
            dimensions = projected.shape[1]
            slot[fit > dimensions + 4 * math.sqrt(2 * dimensions)] = -1
        return slot


def _stays_in_worst_case(
    points: Floats,
    offset: Floats,
    cluster: Ints,
    second: Floats,
    model: Clusters,
    confidence: float,
) -> Mask:
    """Whether a point keeps its cluster when, within their intervals, its centre flees and all others approach."""
    from scipy.special import stdtrit

    # Two-sided, and shared among the dimensions (Bonferroni).
    quantile = stdtrit(np.maximum(model.rows - 1, 1), 1 - (1 - confidence) / (2 * points.shape[1]))
    slack = quantile[:, None] * np.sqrt(model.variance / model.rows[:, None])
    own = (np.where(points == points, offset + slack[cluster], 0.0) ** 2).sum(axis=1)
    stays = np.sqrt(own) < np.sqrt(second) - np.sqrt((slack**2).sum(axis=1).max())
    unsure = np.flatnonzero(~stays & (own < second))
    rival, doubtful = np.full(len(unsure), np.inf), points[unsure]
    for other, centre in enumerate(model.centre):
        closest = (np.fmax(np.abs(doubtful - centre) - slack[other], 0.0) ** 2).sum(axis=1)
        rival = np.where(cluster[unsure] == other, rival, np.minimum(rival, closest))
    stays[unsure] = own[unsure] < rival
    return stays
