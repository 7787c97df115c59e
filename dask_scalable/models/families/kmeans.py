"""K-means as a model family.

The coarse points are merged cells, to search on. In the fine points a cell is opened: its sampled
rows take its place, matched to its exact mean and variance. A lossless summary still has every row.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points, Sums
from dask_scalable.models.base import TINY, Statistics
from dask_scalable.models.expansion import expand_cells, label_cells
from dask_scalable.models.family import (
    FOLLOWER_EFFORT,
    STUCK_MARGIN,
    Candidate,
    ChosenFit,
    DecisionRule,
    Family,
    Fit,
    ModelComplexity,
    Outputs,
    Parameters,
    ReadArray,
    StoredParameters,
)
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import LloydResult, fit_kmeans
from dask_scalable.models.kmeans.loop import run_lloyd
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.kmeans.variants import (
    GapPenaltyAssigner,
    NeighbourAssigner,
    SphereAssigner,
)
from dask_scalable.models.training import TrainingSet

# Seconds, as the step-cost formulas count them.
_SEARCH_SECONDS = 0.2
_FINISHING_SECONDS = 3.0
# A share of the error, at the usual effort.
_FINISHING_TOLERANCE = 2e-6
# A table of up to this many rows is stepped until no row changes its cluster.
_ALWAYS_EXACT_ROWS = 8192
_MAX_EXACT_STEPS = 1000
_STEPS_WITH_GAPS = 8
_NEIGHBOUR_STEPS = 12
_MIN_VARIANCE = 1e-12


class NearestCentreFamily(Family[Parameters]):
    """Compares fits in which a row goes whole to its nearest centre, scored by squared error."""

    def log_likelihood(self, fit: Fit[Any]) -> float:
        """Read the fit as equal spherical Gaussians with hard members, and multinomials."""
        known_weight = fit.known_weight.sum()
        total_weight = fit.weight.sum()
        numeric_error = (fit.variance * fit.known_weight).sum()
        variance = max(numeric_error / max(known_weight, TINY), _MIN_VARIANCE)
        numbers_cost = 0.5 * known_weight / total_weight * (math.log(2 * math.pi * variance) + 1)

        shares = fit.model.shares
        sizes = fit.weight / total_weight
        log_levels = (shares * np.log(np.maximum(shares, TINY))).sum(axis=1)
        log_labels_and_levels = (sizes * (np.log(sizes) + log_levels)).sum()
        return float(log_labels_and_levels - numbers_cost)

    def complexity(self, fit: Fit[Any], n_sampled: int) -> ModelComplexity:
        """Count a size, the means and the free shares of each cluster, against all rows."""
        model = fit.model
        column_of_used_level = model.level_column[model.shares.any(axis=0)]
        free_shares = len(column_of_used_level) - len(np.unique(column_of_used_level))
        per_cluster = 1 + model.means.shape[1] + free_shares
        return ModelComplexity(len(model) * per_cluster, float(fit.rows.sum()))

    def gain(self, fit: Fit[Any], other: Fit[Any]) -> float:
        """Return the share of the other's error that `fit` saves."""
        if not other.score:
            return 0.0
        return 1 - fit.score / other.score

    def best(self, fits: Sequence[Fit[Any]], scale: Floats, n_sampled: int) -> ChosenFit:
        """Choose the lowest error at each K, and among those the highest silhouette."""
        best_at_k: dict[int, int] = {}
        for position in sorted(range(len(fits)), key=lambda position: fits[position].score):
            best_at_k.setdefault(fits[position].candidate.k, position)
        chosen = max(
            sorted(best_at_k.values()), key=lambda position: fits[position].silhouette_or_lowest
        )

        reasons = []
        if len(best_at_k) > 1:
            reasons.append(f"the highest silhouette of K-means at {len(best_at_k)} values of K")
        n_starts = len(fits) // len(best_at_k)
        if n_starts > 1:
            reasons.append(f"the lowest error of {n_starts} starts")
        return ChosenFit(chosen, ", and ".join(reasons))


class KMeansFamily(NearestCentreFamily[KMeans]):
    """Clusters of one centre each."""

    noun = "K-means"
    stream = 0

    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, effort: float
    ) -> KMeans:
        """Search on the coarse cells, for longer at a larger K. At a very large one, only seed."""
        if data.suits_neighbour_steps(k):
            return kmeans_search.seed_by_merging(data.summary, data.space, k)
        # The usual time up to K = 50, twice that at K = 100, and from there as the root of K.
        growth_with_k = max(1.0, min(k / 50, math.sqrt(k / 25)))
        return data.search_kmeans(k, start, random, _SEARCH_SECONDS * effort * growth_with_k)

    def start_from(self, data: TrainingSet, model: Any) -> KMeans:
        """Return centres at the means and shares of any model."""
        return KMeans(model.means, model.shares, data.space.vocabulary.column_of)

    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: KMeans,
        random: np.random.Generator,
        *,
        effort: float,
        is_alone: bool,
    ) -> Fit[KMeans]:
        """Take Lloyd's steps on the fine points, and measure the clusters that they give."""
        points = data.fine.points
        if data.init is None and len(model) < candidate.k:
            model = kmeans_search.seed_centres(points, candidate.k, random, model)
        result = _converge(data, model, candidate.k, effort if is_alone else FOLLOWER_EFFORT)
        model = _with_gap_penalty(result)
        if data.settings.metric == "cosine":
            return _finish_on_sphere(data, candidate, model, result.steps)

        label = result.label
        has_gaps = len(points.presence) > 0
        if has_gaps:
            placed = _place_incomplete_rows(points, model, label, moves=data.init is None)
            model = placed.model
            label = placed.label

        if data.summary.is_lossless:
            measured = model.measure(points)
        elif has_gaps or len(points.level):
            measured = _measure_by_whole_cells(data, model, label)
        else:
            # The last step has measured these very members, and moved the centres to them.
            measured = Statistics(result.sums, result.error)
            return Fit.from_statistics(
                candidate, model, measured, data.basis, result.steps, move=False
            )
        return Fit.from_statistics(candidate, model, measured, data.basis, result.steps)

    def relabel(
        self, model: KMeans, points: Points, random: np.random.Generator, *, afresh: bool
    ) -> Ints:
        """Label a bootstrap's reweighted points by a few steps from `model`.

        With `afresh`, a fit from new seeds is taken instead, unless it is clearly worse.
        """
        result = fit_kmeans(points, model, max_steps=20, tolerance=1e-4)
        if afresh:
            seeds = kmeans_search.seed_centres(points, len(model), random)
            fresh = fit_kmeans(points, seeds, max_steps=30, tolerance=1e-4)
            if fresh.error <= (1 + STUCK_MARGIN) * result.error:
                result = fresh
        return _with_gap_penalty(result).label(points)

    def total_score(self, model: KMeans, sums: Sums, measured: Statistics) -> float:
        """Return the measured members' squared error around the model's own centres."""
        return model.error(sums)

    def predict(self, model: KMeans, points: Points, space: Space) -> Outputs:
        """Return each row's cluster, and its distance from that centre."""
        label, cost = model.label_rows(points)
        return {"cluster": label, "distance": np.sqrt(cost)}

    def transform(self, model: KMeans, points: Points) -> Floats:
        """Return the distance of every row from every centre: (n_points, k)."""
        return np.sqrt(model.squared_distances(points))

    def describe(self, fit: Fit[KMeans], scale: Floats) -> dict[str, Any]:
        """Return the name, and the mean squared error in the scaled space."""
        return {"name": self.noun, "error": fit.score}

    def to_stored(self, model: KMeans) -> StoredParameters:
        """Return the gap penalty and the sphere's centre, where the model has them."""
        arrays = {}
        if model.gap_penalty is not None:
            arrays["gap_penalty"] = model.gap_penalty
        if model.zero is not None:
            arrays["zero"] = model.zero
        entry = {"has_gap_penalty": "gap_penalty" in arrays, "is_spherical": "zero" in arrays}
        return StoredParameters(entry, arrays)

    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> KMeans:
        """Return the centres with the gap penalty and the sphere that were stored, if any."""
        k, d = centres.means.shape
        gap_penalty = np.abs(read("gap_penalty", k)) if entry.get("has_gap_penalty") else None
        zero = read("zero", d) if entry.get("is_spherical") else None
        return replace(centres, gap_penalty=gap_penalty, zero=zero)

    def to_sklearn(self, model: KMeans, space: Space, is_scaled: bool) -> list[Any]:
        """Return scikit-learn's KMeans, after a StandardScaler if `is_scaled`."""
        from sklearn import cluster, preprocessing

        centres = model.means if is_scaled else space.unscale_values(model.means)
        # Fitting on the centres themselves sets whatever private attributes this version of
        # scikit-learn needs.
        kmeans = cluster.KMeans(len(model), init=centres, n_init=1, max_iter=1).fit(centres)
        kmeans.cluster_centers_ = np.ascontiguousarray(centres)
        if not is_scaled:
            return [kmeans]
        scaler = preprocessing.StandardScaler().fit(centres)
        scaler.mean_ = space.origin + space.centre
        scaler.scale_ = space.scale
        scaler.var_ = space.scale**2
        return [scaler, kmeans]

    def decision_rule(self, model: KMeans) -> DecisionRule:
        """Return the squared distances, with the gap penalty."""
        return DecisionRule(model.means, model.level_cost, gap_penalty=model.gap_penalty)


def _converge(data: TrainingSet, model: KMeans, k: int, effort: float) -> LloydResult:
    """Step on the fine points in the way that suits the table's size and the K asked for.

    A small table that is held whole is stepped until no row moves. A very large K gets a few steps
    among neighbouring centres. Any other gets the steps that its time allows.
    """
    summary = data.summary
    points = data.fine.points
    if summary.is_lossless and summary.rows <= max(len(summary.cells), _ALWAYS_EXACT_ROWS):
        return fit_kmeans(points, model, _MAX_EXACT_STEPS)
    if data.suits_neighbour_steps(k):
        cell_label = model.label(data.space.points_of_cells(summary.cells))
        assigner = NeighbourAssigner(points, model, label=cell_label[data.fine.cell])
        n_steps = run_lloyd(assigner, _NEIGHBOUR_STEPS)
        return fit_kmeans(points, assigner.model, max_steps=1)._replace(steps=n_steps + 1)
    max_steps = kmeans_search.affordable_steps(
        _FINISHING_SECONDS, points, len(model), min_steps=2, max_steps=300
    )
    # Less effort loosens the tolerance, a little more than in proportion.
    return fit_kmeans(points, model, max_steps, tolerance=_FINISHING_TOLERANCE / effort**1.25)


def _with_gap_penalty(result: LloydResult) -> KMeans:
    """Return the result's model, set to keep rows with missing numbers out of tiny clusters."""
    return result.model.with_gap_penalty(result.sums.weight, result.sums.pooled_variance)


def _finish_on_sphere(
    data: TrainingSet, candidate: Candidate, model: KMeans, n_steps: int
) -> Fit[KMeans]:
    """Go on, after `n_steps` plain steps, with centres of unit length."""
    points = data.fine.points
    max_steps = kmeans_search.affordable_steps(
        _FINISHING_SECONDS, points, len(model), min_steps=2, max_steps=100
    )
    assigner = SphereAssigner(points, model, data.space.zero)
    n_steps += run_lloyd(assigner, max_steps)
    model = assigner.model
    return Fit.from_statistics(
        candidate, model, model.measure(points), data.basis, n_steps, move=False
    )


def _place_incomplete_rows(
    points: Points, model: KMeans, label: Ints, *, moves: bool
) -> GapPenaltyAssigner:
    """Step under the gap penalty from these labels, or unless it `moves`, only set the penalty.

    The labels that it leaves are those of the model that it leaves.
    """
    assigner = GapPenaltyAssigner(points, model, label, holds_centres=not moves)
    assigner.move_centres()
    max_steps = _STEPS_WITH_GAPS - 1 if moves else 0
    ended_with_a_move = run_lloyd(assigner, max_steps) == max_steps
    if ended_with_a_move:
        assigner.assign_rows()
    return assigner


def _measure_by_whole_cells(data: TrainingSet, model: KMeans, label: Ints) -> Statistics:
    """Measure with only those cells opened that the fine points' `label` shows to be cut.

    Matching conserves neither categories nor gaps, but a cell that lies in one cluster can give
    its own.
    """
    cells = label_cells(data.fine.cell, label, len(data.summary.cells))
    points, cell = expand_cells(data.summary, data.space, matched=True, wanted=cells.is_cut)
    label = np.where(cells.is_cut[cell], model.label(points), cells.label[cell])
    return model.measure_labelled(points, label)


FAMILY = KMeansFamily()
