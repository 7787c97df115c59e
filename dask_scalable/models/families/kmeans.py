"""K-means as a model family."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points, Sums
from dask_scalable.models import kmeans_search
from dask_scalable.models.base import Statistics
from dask_scalable.models.expansion import cut_cells, expand_cells
from dask_scalable.models.family import (
    AS_GOOD,
    Candidate,
    DecisionRule,
    Family,
    Fit,
    Parameters,
    ReadArray,
)
from dask_scalable.models.kmeans import KMeans, lloyd
from dask_scalable.models.training import FOLLOWERS_SHARE, TrainingSet

# Seconds, as the step-cost formulas count them.
_SEARCH_SECONDS, _FINISHING_SECONDS = 0.2, 3.0
_ALWAYS_EXACT_ROWS, _STEPS_WITH_GAPS, _NEIGHBOUR_STEPS = 8192, 8, 12


class NearestCentreFamily(Family[Parameters]):
    """How fits are compared where a row goes whole to its nearest centre, and the score is a squared error."""

    def log_likelihood(self, fit: Fit[Any]) -> float:
        """As equal spherical Gaussians with hard members, and a multinomial for each category column."""
        known, weight = fit.known_weight.sum(), fit.weight.sum()
        variance = max((fit.variance * fit.known_weight).sum() / max(known, 1e-300), 1e-12)
        shares, sizes = fit.model.shares, fit.weight / weight
        labels = (
            sizes * (np.log(sizes) + (shares * np.log(np.maximum(shares, 1e-300))).sum(axis=1))
        ).sum()
        return float(labels - 0.5 * known / weight * (math.log(2 * math.pi * variance) + 1))

    def complexity(self, fit: Fit[Any], sampled: int) -> tuple[int, float]:
        seen = fit.model.level_column[fit.model.shares.any(axis=0)]
        return len(fit.model) * (
            1 + fit.model.means.shape[1] + len(seen) - len(np.unique(seen))
        ), float(fit.rows.sum())

    def gain(self, fit: Fit[Any], other: Fit[Any]) -> float:
        return 1 - fit.score / other.score if other.score else 0.0

    def best(self, fits: Sequence[Fit[Any]], scale: Floats, sampled: int) -> tuple[int, str]:
        of_k = {
            fits[i].candidate.k: i
            for i in sorted(range(len(fits)), key=lambda i: fits[i].score)[::-1]
        }
        reasons = [f"the highest silhouette of K-means at {len(of_k)} values of K"] * (
            len(of_k) > 1
        )
        reasons += [f"the lowest error of {len(fits) // len(of_k)} starts"] * (
            len(fits) // len(of_k) > 1
        )
        return max(sorted(of_k.values()), key=lambda i: fits[i].separation), ", and ".join(reasons)


class KMeansFamily(NearestCentreFamily[KMeans]):
    noun, stream = "K-means", 0

    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, share: float
    ) -> KMeans:
        if data.is_for_neighbour_steps(k):
            return kmeans_search.seed_by_merging(data.summary, data.space, k)
        return data.search_kmeans(
            k, start, random, _SEARCH_SECONDS * share * max(1.0, min(k / 50, math.sqrt(k / 25)))
        )

    def start_from(self, data: TrainingSet, model: Any) -> KMeans:
        return KMeans(model.means, model.shares, data.space.vocabulary.column_of)

    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: KMeans,
        random: np.random.Generator,
        share: float,
        is_alone: bool,
    ) -> Fit[KMeans]:
        (points, cell), share = data.fine, share if is_alone else FOLLOWERS_SHARE
        if data.init is None and len(model) < candidate.k:
            model = kmeans_search.seed(points, candidate.k, random, model)
        if data.summary.is_lossless and data.summary.rows <= max(
            len(data.summary.cells), _ALWAYS_EXACT_ROWS
        ):
            found = lloyd(points, model, 1000)
        elif data.is_for_neighbour_steps(candidate.k):
            label = model.label(data.space.points_of_cells(data.summary.cells))[cell]
            model = kmeans_search.neighbour_steps(points, model, label, _NEIGHBOUR_STEPS)
            found = lloyd(points, model, 1)._replace(steps=_NEIGHBOUR_STEPS + 1)
        else:
            most = kmeans_search.steps_in(_FINISHING_SECONDS, points, len(model), 2, 300)
            found = lloyd(points, model, most, 2e-6 / share**1.25)
        model, label = (
            found.model.with_gap_penalty(found.sums.weight, found.sums.pooled_variance),
            found.label,
        )
        if data.settings.metric == "cosine":
            return self._spherical(data, candidate, model, found.steps)
        if len(points.presence):
            model, label = _with_incomplete_rows_placed(
                model, points, label, moves=data.init is None
            )
        if data.summary.is_lossless:
            label = model.label(points)
        elif not len(points.level) and not len(points.presence):
            return Fit.of(
                candidate,
                model,
                Statistics(found.sums, found.error),
                data.basis,
                found.steps,
                move=False,
            )
        else:
            # Matching conserves neither categories nor gaps; a cell that lies in one cluster can give its own.
            cut, cell_label = cut_cells(cell, label, len(data.summary.cells))
            points, cell = expand_cells(data.summary, data.space, matched=True, wanted=cut)
            label = np.where(cut[cell], model.label(points), cell_label[cell])
        return Fit.of(
            candidate, model, model.measure_labelled(points, label), data.basis, found.steps
        )

    def _spherical(
        self, data: TrainingSet, candidate: Candidate, model: KMeans, steps: int
    ) -> Fit[KMeans]:
        model, points, error = model.on_sphere(data.space.zero), data.fine[0], np.inf
        for _ in range(kmeans_search.steps_in(_FINISHING_SECONDS, points, len(model), 2, 100)):
            seen = model.measure(points)
            if seen.total >= error * (1 - 1e-7):
                break
            model, error, steps = model.updated(seen.sums), seen.total, steps + 1
        return Fit.of(candidate, model, model.measure(points), data.basis, steps, move=False)

    def total(self, model: KMeans, sums: Sums, seen: Statistics) -> float:
        return model.error(sums)

    def predict(self, model: KMeans, points: Points, space: Space) -> tuple[Floats, ...]:
        label, cost = model.label_rows(points)
        return label, np.sqrt(cost)

    def transform(self, model: KMeans, points: Points) -> Floats:
        return np.sqrt(model.assign(points, "all")[2])

    def describe(self, fit: Fit[KMeans], scale: Floats) -> dict[str, Any]:
        return {"name": self.noun, "error": fit.score}

    def to_stored(self, model: KMeans) -> tuple[dict[str, Any], dict[str, Floats]]:
        arrays = {
            name: own
            for name, own in (("gap_penalty", model.gap_penalty), ("zero", model.zero))
            if own is not None
        }
        return {
            "has_gap_penalty": "gap_penalty" in arrays,
            "is_spherical": "zero" in arrays,
        }, arrays

    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> KMeans:
        penalty = (
            np.abs(read("gap_penalty", len(centres))) if entry.get("has_gap_penalty") else None
        )
        return replace(
            centres,
            gap_penalty=penalty,
            zero=read("zero", centres.means.shape[1]) if entry.get("is_spherical") else None,
        )

    def relabel(
        self, model: KMeans, points: Points, random: np.random.Generator, afresh: bool
    ) -> Ints:
        found = [lloyd(points, model, 20, 1e-4)]
        if afresh:
            found.append(lloyd(points, kmeans_search.seed(points, len(model), random), 30, 1e-4))
        best = found[-1] if found[-1].error <= (1 + AS_GOOD) * found[0].error else found[0]
        return best.model.with_gap_penalty(best.sums.weight, best.sums.pooled_variance).label(
            points
        )

    def to_sklearn(self, model: KMeans, space: Space, is_scaled: bool) -> list[Any]:
        from sklearn import cluster, preprocessing

        centres = model.means if is_scaled else space.unscale(model.means)
        # Fitting on the centres themselves sets whatever private attributes this version of scikit-learn needs.
        result = cluster.KMeans(len(model), init=centres, n_init=1, max_iter=1).fit(centres)
        scaler = preprocessing.StandardScaler().fit(centres)
        result.cluster_centers_ = np.ascontiguousarray(centres)
        scaler.mean_, scaler.scale_, scaler.var_ = (
            space.origin + space.centre,
            space.scale,
            space.scale**2,
        )
        return [scaler, result] if is_scaled else [result]

    def decision_rule(self, model: KMeans) -> DecisionRule:
        return DecisionRule(model.means, model.level_cost, gap_penalty=model.gap_penalty)


def _with_incomplete_rows_placed(
    model: KMeans, points: Points, label: Ints, moves: bool
) -> tuple[KMeans, Ints]:
    """Lloyd steps under the gap penalty. Sizes count complete rows, or a cluster would keep those that it has drawn."""
    say = points.weight * (points.presence.min(axis=1) + 0.001)
    for _ in range(_STEPS_WITH_GAPS if moves else 1):
        sums = model.measure_labelled(points, label).sums
        model = (model.updated(sums) if moves else model).with_gap_penalty(
            np.bincount(label, say, len(model)), sums.pooled_variance
        )
        before, label = label, model.label(points)
        if points.weight @ (before != label) <= 1e-4 * points.weight.sum():
            break
    return model, label


FAMILY = KMeansFamily()
