"""The compression rules of the original one-scan algorithm, all of them optional.

Each class is a variant of a default in `primary.py` or `secondary.py`. A scan with the default
settings uses none of them; `primary_for` and `secondary_for` make that choice.

`labels` has one (n_cells,) array for each model that guides the scan. Slots number the clusters of
all those models in turn, and a `SlotFinder` gives a row the slot of the cluster that takes it under
the rule, or -1.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.nearest import Router, route
from dask_scalable.settings import ScanSettings
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.codebook import build_codebook
from dask_scalable.summary.primary import (
    ChiSquareRule,
    DiscardRule,
    NearestClusters,
    Placement,
    PrimaryCompression,
    SlotFinder,
)
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.secondary import Reduced, SecondaryCompression
from dask_scalable.summary.shrink import merge_dense
from dask_scalable.summary.summary import Summary, compact_labels


def primary_for(settings: ScanSettings, is_standardised: bool) -> PrimaryCompression:
    """Return the primary compression that `primary` and `ds_cells` ask for."""
    rule = discard_rule_for(settings)
    if settings.ds_cells == "one":
        return OneCellPrimary(rule, is_standardised)
    if settings.primary != "codebook":
        return RuledPrimary(rule, is_standardised)
    return PrimaryCompression(rule, is_standardised)


def discard_rule_for(settings: ScanSettings) -> DiscardRule:
    """Return the rule that `primary` names."""
    if settings.primary == "mahalanobis":
        return NearestShareRule(settings.primary_share)
    if settings.primary == "confidence":
        return ConfidenceRule(settings.confidence)
    if settings.primary == "radius":
        return RadiusRule(settings.radius)
    return ChiSquareRule()


def secondary_for(
    settings: ScanSettings, max_cells: int, is_standardised: bool
) -> SecondaryCompression:
    """Return the secondary compression that `secondary` names."""
    if settings.secondary == "density":
        return DensitySecondary(
            max_cells,
            is_standardised,
            tolerance=settings.density_tolerance,
            min_cell_rows=settings.min_cell_rows,
            rows_per_cell=settings.rows_per_cell,
        )
    return SecondaryCompression(max_cells, is_standardised)


@dataclass(frozen=True)
class NearestShareRule(DiscardRule):
    """Takes a fixed share of the points, the nearest by Mahalanobis distance first."""

    share: float

    def too_far(self, mahalanobis: Floats, n_dimensions: int) -> Ints:
        """Return the points beyond the share."""
        n_taken = int(len(mahalanobis) * self.share)
        return np.argsort(mahalanobis, kind="stable")[n_taken:]


@dataclass(frozen=True)
class RadiusRule(DiscardRule):
    """Takes the points within a radius of their centre: by default, the RMS distance."""

    radius: float | None

    def accepts(self, nearest: NearestClusters) -> Mask:
        """Return (n_points,) whether each point is within the radius."""
        clusters = nearest.clusters
        if self.radius is None:
            total_scatter = (clusters.variances.sum(axis=1) * clusters.sizes).sum()
            return nearest.squared_distances <= total_scatter / clusters.sizes.sum()
        return nearest.squared_distances <= (self.radius / clusters.unit) ** 2


@dataclass(frozen=True)
class ConfidenceRule(DiscardRule):
    """Takes the points that keep their cluster in the worst case.

    In that case, within their confidence intervals, a point's own centre moves away from it and
    all other centres move toward it.
    """

    level: float

    def accepts(self, nearest: NearestClusters) -> Mask:
        """Return (n_points,) whether each point stays with its cluster."""
        points = nearest.points
        slack = self._half_widths(nearest)
        worst_offsets = np.where(points == points, nearest.offsets + slack[nearest.labels], 0.0)
        worst = (worst_offsets**2).sum(axis=1)

        # A bound that needs only the second-nearest centre settles most points.
        longest_move = np.sqrt((slack**2).sum(axis=1).max())
        stays = np.sqrt(worst) < np.sqrt(nearest.second_squared_distances) - longest_move

        unsure = np.flatnonzero(~stays & (worst < nearest.second_squared_distances))
        unsure_points = points[unsure]
        rival = np.full(len(unsure), np.inf)
        for cluster, centre in enumerate(nearest.clusters.centres):
            closest_offsets = np.fmax(np.abs(unsure_points - centre) - slack[cluster], 0.0)
            closest = (closest_offsets**2).sum(axis=1)
            rival = np.where(nearest.labels[unsure] == cluster, rival, np.minimum(rival, closest))
        stays[unsure] = worst[unsure] < rival
        return stays

    def _half_widths(self, nearest: NearestClusters) -> Floats:
        """Return (k, n_dimensions) the half-widths of Student's intervals around the centres."""
        from scipy.special import stdtrit

        clusters = nearest.clusters
        # Two-sided, and shared among the dimensions (Bonferroni).
        probability = 1 - (1 - self.level) / (2 * nearest.points.shape[1])
        quantiles = stdtrit(np.maximum(clusters.sizes - 1, 1), probability)
        return quantiles[:, None] * np.sqrt(clusters.variances / clusters.sizes[:, None])


@dataclass(frozen=True)
class _RuledPlacer:
    """The rule decides whether a row is placed, and the code book where."""

    finder: SlotFinder
    codebook: Router  # without a limit on its cells' reach
    projection: Projection

    @property
    def n_words(self) -> int:
        return len(self.codebook.reach)

    def place(self, rows: Rows, origin: Floats) -> Ints:
        """Return (n_rows,) the word of each row's nearest cell, or -1 if the rule refuses it."""
        points = self.projection.project_rows(rows, origin)
        return np.where(self.finder.slots(points) < 0, -1, route(points, self.codebook))


class RuledPrimary(PrimaryCompression):
    """A row that passes the rule joins its nearest cell, however far that is."""

    asks_every_model: ClassVar[bool] = True

    def placement(self, summary: Summary, labels: list[Ints], seed: int) -> Placement:
        """Return a placer that tests each row against every model."""
        projection = self.projection_of(summary)
        finder = self.slot_finder(summary.cells, labels, projection)
        finest_labels = max(labels, key=np.max)
        codebook, cell_of_word = build_codebook(summary.cells, projection, finest_labels, seed)
        boundless = codebook._replace(reach=np.full_like(codebook.reach, np.inf))
        return Placement(_RuledPlacer(finder, boundless, projection), cell_of_word)


@dataclass(frozen=True)
class _SlotPlacer:
    """A row's word is the cluster that takes it."""

    finder: SlotFinder
    projection: Projection

    @property
    def n_words(self) -> int:
        return len(self.finder.model_of_slot)

    def place(self, rows: Rows, origin: Floats) -> Ints:
        """Return (n_rows,) the slot of the cluster that takes each row, or -1."""
        return self.finder.slots(self.projection.project_rows(rows, origin))


class OneCellPrimary(PrimaryCompression):
    """Each cluster has a single cell in the discard set, and its rows never leave it."""

    asks_every_model: ClassVar[bool] = True

    def placement(self, summary: Summary, labels: list[Ints], seed: int) -> Placement:
        """Return a placer whose words are the clusters of all models."""
        projection = self.projection_of(summary)
        finder = self.slot_finder(summary.cells, labels, projection)
        return Placement(_SlotPlacer(finder, projection), cell_of_word=None)

    def before_round(self, summary: Summary, labels: list[Ints]) -> Summary:
        """Return the summary with its settled cells joined, which makes room for the round's."""
        return self.with_owners(summary, labels)

    def after_round(self, part: Summary, labels: list[Ints]) -> Summary:
        """Return the round's summary, with each word's cell owned by that word's model."""
        n_clusters = [len(np.unique(of_model)) for of_model in labels]
        model_of_word = np.repeat(np.arange(len(labels)), n_clusters)
        return replace(part, owner=np.where(part.word >= 0, model_of_word[part.word], -1))

    def with_owners(self, summary: Summary, labels: list[Ints]) -> Summary:
        """Offer the models every cell that has no owner yet, and join each cluster's cells."""
        owners = summary.owner.copy()
        unowned = np.flatnonzero(owners < 0)
        owners[unowned] = self.owners_of(unowned, summary, labels)

        cells = np.arange(len(owners))
        max_k = max(int(of_model.max()) for of_model in labels) + 1
        slots = owners * max_k + np.stack(labels)[owners, cells]
        kept_apart = len(labels) * max_k + cells
        groups = compact_labels(np.where(owners >= 0, slots, kept_apart))
        return replace(summary, owner=owners).regrouped(groups)


@dataclass(frozen=True)
class DensitySecondary(SecondaryCompression):
    """Only dense groups of rows become cells. The others stay single rows while there is room."""

    tolerance: float  # a cell's widest standard deviation, as a share of its column's
    min_cell_rows: int
    rows_per_cell: int

    def n_new_cells(self, n_rows: int, rows_so_far: int) -> int:
        """Return the number of candidate cells, once the rows outnumber the budget."""
        if rows_so_far > self.max_cells:
            return max(n_rows // self.rows_per_cell, 1)
        return super().n_new_cells(n_rows, rows_so_far)

    def checked(self, cell_of_row: Ints, rows: Rows, origin: Floats, whole: Cells) -> Ints:
        """Return (n_rows,) each row's cell, with too wide or too small cells broken into rows."""
        n_cells = int(cell_of_row.max()) + 1
        cells = Cells.from_rows(rows, origin, cell_of_row, n_cells, n_levels=0)
        is_dense = (cells.variance <= self._widest_variance(whole)).all(axis=1)
        is_kept = is_dense & (cells.rows >= self.min_cell_rows)
        alone = n_cells + np.arange(len(rows))
        return compact_labels(np.where(is_kept[cell_of_row], cell_of_row, alone))

    def reduce(self, summary: Summary, is_free: Mask) -> Reduced:
        """Merge cells that stay dense together, and only then as the budget demands."""
        if summary.rows <= self.max_cells:
            return super().reduce(summary, is_free)
        is_loose = is_free & (summary.owner < 0)
        widest = self._widest_variance(summary.whole)
        summary, dense_cell = merge_dense(summary, is_loose, widest, self.is_standardised)
        reduced = super().reduce(summary, np.bincount(dense_cell, is_free) > 0)
        return Reduced(reduced.summary, reduced.new_cell[dense_cell])

    def _widest_variance(self, whole: Cells) -> Floats:
        """Return the most variance that a dense cell may have in each column."""
        return whole.variance[0] * self.tolerance**2
