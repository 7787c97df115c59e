"""Primary compression: which rows are settled enough for the discard set, and whose they are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.kmeans import assign
from dask_scalable.kernels.points import Points
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.codebook import build_codebook
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.quantizer import CodebookPlacer, RowPlacer
from dask_scalable.summary.summary import Summary

# Keeps a cluster that is flat in one column from refusing rows for a rounding error.
_VARIANCE_FLOOR = 1e-9


@dataclass(frozen=True)
class ProjectedClusters:
    """One model's clusters, in the space in which compression measures distances."""

    centres: Floats  # (k, n_dimensions)
    variances: Floats  # (k, n_dimensions)
    sizes: Ints  # (k,) rows
    unit: float = 1.0  # the length, in scaled units, of a distance of 1 here

    @staticmethod
    def of(cells: Cells, labels: Ints, projection: Projection) -> "ProjectedClusters":
        """Return the clusters that `labels`, (n_cells,), make of the cells, less empty ones."""
        clusters = cells.grouped(labels, int(labels.max()) + 1)
        clusters = clusters.take(np.flatnonzero(clusters.rows))
        centres = np.nan_to_num(projection.project_cells(clusters)).astype(np.float64)
        variances = projection.variances(clusters)
        return ProjectedClusters(centres, variances, clusters.rows, projection.unit)


class NearestClusters(NamedTuple):
    """How some points lie to the nearest of one model's clusters."""

    points: Floats  # (n_points, n_dimensions)
    clusters: ProjectedClusters
    labels: Ints  # (n_points,)
    offsets: Floats  # (n_points, n_dimensions) from that centre, without sign; 0 at gaps
    squared_distances: Floats  # (n_points,)
    second_squared_distances: Floats  # (n_points,) to the next nearest centre


class DiscardRule:
    """Decides which points belong to a cluster plainly enough. This base rule takes them all."""

    def accepts(self, nearest: NearestClusters) -> Mask:
        """Return (n_points,) whether one model's nearest cluster would take each point."""
        return np.ones(len(nearest.labels), bool)

    def too_far(self, mahalanobis: Floats, n_dimensions: int) -> Ints:
        """Return the positions of points to refuse, given each one's best squared distance."""
        return np.empty(0, np.int64)


class ChiSquareRule(DiscardRule):
    """The default: refuses a point that is unusually far for a Gaussian cluster."""

    def too_far(self, mahalanobis: Floats, n_dimensions: int) -> Ints:
        """Return the points more than four standard deviations above a chi-square's mean."""
        return np.flatnonzero(mahalanobis > n_dimensions + 4 * math.sqrt(2 * n_dimensions))


@dataclass(frozen=True)
class SlotFinder:
    """Finds the one cluster that takes a point. Slots number the clusters of all models in turn."""

    models: Sequence[ProjectedClusters]
    rule: DiscardRule

    @property
    def model_of_slot(self) -> Ints:
        """(n_slots,) the position of the model that each slot belongs to."""
        return np.repeat(np.arange(len(self.models)), [len(model.sizes) for model in self.models])

    def slots(self, projected: Floats) -> Ints:
        """Return (n_points,) the slot that each point fits best among those that accept it, or -1.

        projected: (n_points, n_dimensions), NaN at gaps.
        """
        points = Points.from_values(projected.astype(np.float64))
        slots = np.full(len(projected), -1)
        best = np.full(len(projected), np.inf)
        first_slot = 0
        for model in self.models:
            no_levels = np.empty((len(model.sizes), 0))
            labels, distances, second = assign(points, model.centres, no_levels, "second")
            offsets = np.abs(np.nan_to_num(projected - model.centres[labels]))
            precisions = 1 / (model.variances + _VARIANCE_FLOOR)
            mahalanobis = np.einsum("nd,nd,nd->n", offsets, offsets, precisions[labels])
            nearest = NearestClusters(projected, model, labels, offsets, distances, second)
            is_better = (mahalanobis < best) & self.rule.accepts(nearest)
            slots[is_better] = first_slot + labels[is_better]
            best[is_better] = mahalanobis[is_better]
            first_slot += len(model.sizes)
        slots[self.rule.too_far(best, projected.shape[1])] = -1
        return slots


class Placement(NamedTuple):
    """A way of placing rows, and what its words stand for."""

    placer: RowPlacer
    cell_of_word: Ints | None  # (n_words,); None if the words are clusters instead of cells


@dataclass(frozen=True)
class PrimaryCompression:
    """The default: a row joins the nearest of the driver's cells, if it is within reach.

    Throughout, `labels` has one (n_cells,) array for each model that guides the scan.
    """

    rule: DiscardRule
    is_standardised: bool

    # Whether rows are tested against every model, so that all must follow the scan.
    asks_every_model: ClassVar[bool] = False

    def projection_of(self, summary: Summary) -> Projection:
        """Return the space in which rows are compared with this summary's cells."""
        return Projection.for_cells(summary.cells, summary, self.is_standardised)

    def slot_finder(self, cells: Cells, labels: list[Ints], projection: Projection) -> SlotFinder:
        """Return the rule applied to the models that give the cells these labels."""
        models = [ProjectedClusters.of(cells, of_model, projection) for of_model in labels]
        return SlotFinder(models, self.rule)

    def placement(self, summary: Summary, labels: list[Ints], seed: int) -> Placement:
        """Return how the workers are to place rows among this summary's cells."""
        projection = self.projection_of(summary)
        finest_labels = max(labels, key=np.max)
        codebook, cell_of_word = build_codebook(summary.cells, projection, finest_labels, seed)
        return Placement(CodebookPlacer(codebook, projection), cell_of_word)

    def before_round(self, summary: Summary, labels: list[Ints]) -> Summary:
        """Return the driver's summary as it is to be while a round is out."""
        return summary

    def after_round(self, part: Summary, labels: list[Ints]) -> Summary:
        """Return a round's summary, ready to be added to the driver's."""
        return part

    def with_owners(self, summary: Summary, labels: list[Ints]) -> Summary:
        """Give each settled cell of several rows to the one model that it fits best."""
        owners = np.full(len(summary.cells), -1)
        candidates = np.flatnonzero(summary.cells.rows > 1)
        owners[candidates] = self.owners_of(candidates, summary, labels)
        return replace(summary, owner=owners)

    def owners_of(self, cells: Ints, summary: Summary, labels: list[Ints]) -> Ints:
        """Return the model that takes each of the cells at these positions, or -1."""
        projection = self.projection_of(summary)
        finder = self.slot_finder(summary.cells, labels, projection)
        slots = finder.slots(projection.project_cells(summary.cells.take(cells)))
        return np.where(slots >= 0, finder.model_of_slot[slots], -1)
