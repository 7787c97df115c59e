"""From a summary to a fitted model: search on few points, then finish on many."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search, mixture_search
from dask_scalable.models.kmeans import KMeans, Measurement, lloyd, recentred
from dask_scalable.models.mixture import Estimate, Mixture, Prior, run_em
from dask_scalable.models.space import Space, per_column
from dask_scalable.models.unfold import cut_cells, unfold
from dask_scalable.settings import Settings
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary

# Seconds of search, as the step-cost formulas count them.
_KMEANS_EFFORT, _FINISHING_SECONDS = 0.2, 3.0
_MIXTURE_EFFORT = {"diag": 0.45, "spherical": 0.45, "full": 2.0}
_MOST_STARTS = 4
_ALWAYS_EXACT_ROWS = 8192
_MOST_K_FROM_MERGES = 12
_LONGEST_CHAIN = 15
_FOLLOWERS_SHARE = 0.025


@dataclass(frozen=True)
class Candidate:
    algorithm: str
    k: int
    restart: int

    def random(self, seed: int) -> np.random.Generator:
        return np.random.default_rng([seed, self.algorithm == "em", self.k, self.restart])


def candidates(settings: Settings) -> list[Candidate]:
    return [Candidate(a, k, r) for a in settings.algorithm for k in settings.k for r in range(settings.restarts)]


def chains(settings: Settings) -> list[list[Candidate]]:
    """The candidates in runs of falling K. In a run each starts from the one before; runs are independent."""
    falling = settings.k[::-1]
    length = 1 if len(falling) <= 4 else math.ceil(len(falling) / math.ceil(len(falling) / _LONGEST_CHAIN))
    return [
        [Candidate(algorithm, k, restart) for k in falling[start : start + length]]
        for algorithm in settings.algorithm
        for restart in range(settings.restarts)
        for start in range(0, len(falling), length)
    ]


@dataclass(frozen=True)
class Fit:
    """A model and how it sits on the table."""

    candidate: Candidate
    model: KMeans | Mixture
    rows: Floats  # (k,)
    weight: Floats  # (k,)
    known_weight: Floats  # (k, d)
    variance: Floats  # (k, d) in the scaled space
    score: float  # per unit of weight in the scaled space: squared error, or log-likelihood
    basis: str  # of sizes and score: "summary", "rows" (the summary held them all) or "pass"
    steps: int
    silhouette: float | None = None

    @staticmethod
    def of(
        candidate: Candidate, model: KMeans | Mixture, seen: Measurement, basis: str, steps: int, move: bool = True
    ) -> "Fit":
        """`model` as `seen` measured it; with `move`, a step on. Clusters without members are left out."""
        moved = model.updated(seen.sums) if move else model
        sums = recentred(seen.sums, moved.means - model.means)
        total = moved.error(sums) if isinstance(moved, KMeans) else seen.total
        variance = sums.second / np.where(sums.column_weight > 0, sums.column_weight, 1.0)
        score = total / float(sums.weight.sum())
        fit = Fit(candidate, moved, sums.rows, sums.weight, sums.column_weight, variance, score, basis, steps)
        return fit.take(np.flatnonzero(sums.weight > 0))

    def take(self, clusters: Ints) -> "Fit":
        parts = {name: getattr(self, name)[clusters] for name in ("rows", "weight", "known_weight", "variance")}
        return replace(self, model=self.model.take(clusters), **parts)

    def largest_first(self) -> "Fit":
        return self.take(np.argsort(-self.weight, kind="stable"))


def _size_factor(k: int) -> float:
    return max(1.0, min(k / 50, math.sqrt(k / 25)))


class Fitter:
    """Fits any number of models on one summary, which is turned into points once."""

    def __init__(self, summary: Summary, space: Space, settings: Settings, init: KMeans | None = None) -> None:
        self.summary, self.space, self._settings, self._init = summary, space, settings, init
        self._basis = "rows" if summary.is_lossless else "summary"
        self._k = settings.planned_k

    def prepare(self, spread: Callable[[Callable[[str], Any], Sequence[str]], Any]) -> None:
        """Make the shared points now, side by side, so that fits in several threads do not each make them."""
        is_em = "em" in self._settings.algorithm
        spread(partial(getattr, self), ["fine", "_coarse", *["_plain"] * is_em])
        spread(partial(getattr, self), ["_thin"] * is_em)

    @cached_property
    def _coarse_summary(self) -> Summary:
        return shrink(self.summary, max(2048, 24 * self._k), self.space.is_scaled)[0]

    @cached_property
    def _coarse(self) -> Points:
        return self.space.points_of_cells(self._coarse_summary.cells)

    @cached_property
    def fine(self) -> tuple[Points, Ints]:
        """The best picture of the table's rows, and the cell behind each point."""
        return unfold(self.summary, self.space, matched=True)

    @cached_property
    def _plain(self) -> tuple[Points, Ints]:
        """Rows exactly as they were: a mixture's likelihood can hang on their ties."""
        return unfold(self.summary, self.space, matched=False)

    @cached_property
    def _thin(self) -> Points:
        rows, summary = max(8192, 160 * self._k), self.summary
        if (summary.is_lossless and summary.rows <= 1.25 * rows) or not len(summary.sample):
            return self._plain[0]
        summary = shrink(self._coarse_summary, rows // 12, standard=True)[0]
        sample = summary.sample.thinned(summary.sample.rate * rows / len(summary.sample))
        points = unfold(replace(summary, sample=sample), self.space, matched=False)[0]
        # The search counts `rows` as evidence, and a sampled row is one row's worth.
        points.rows[: points.first_cell] = 1.0
        return points

    def fit_chain(self, chain: Sequence[Candidate], start: KMeans | None = None) -> list[Fit]:
        """`start` is a model for the first candidate that has followed the scan."""
        fits, mixture = [], None
        for position, candidate in enumerate(chain):
            random = candidate.random(self._settings.seed)
            # One cluster fewer than a good model is a good start, and needs little search.
            share = _FOLLOWERS_SHARE if position else 1.0
            if candidate.algorithm == "kmeans":
                start = self.searched(candidate.k, start, random, _KMEANS_EFFORT * share * _size_factor(candidate.k))
                fit = self._finished_kmeans(candidate, start, random, share if len(chain) == 1 else _FOLLOWERS_SHARE)
            else:
                mixture = self._searched_mixture(candidate.k, mixture or start, random, share)
                fit = self._finished_mixture(candidate, mixture, random, share)
            fits.append(fit if self._init is not None else fit.largest_first())
        return fits

    def finish(self, candidate: Candidate, start: KMeans | Mixture) -> Fit:
        """Plain steps from a start that is to be kept: a search might give up a small group to split a large one."""
        random = candidate.random(self._settings.seed)
        if isinstance(start, KMeans):
            return self._finished_kmeans(candidate, start, random, 1.0).largest_first()
        return self._finished_mixture(candidate, start, random, 1.0).largest_first()

    def searched(self, k: int, start: KMeans | None, random: np.random.Generator, effort: float) -> KMeans:
        """K-means on coarse cells, after about `effort` seconds of search."""
        if self._init is not None:
            return self._init
        points, found = self._coarse, []
        # A model with more centres has already been searched for far groups.
        follows = start is not None and len(start) > k
        if start is not None and follows:
            start = kmeans_search.without_least_useful(points, start, len(start) - k)
        elif k - len(start or ()) > kmeans_search.MOST_DRAWN:
            start = kmeans_search.seed_by_merging(self._coarse_summary, self.space, k)
        starts = int(np.clip(effort / (250 * kmeans_search.step_cost(points, k)), 1, _MOST_STARTS))
        for attempt in range(starts):
            model = kmeans_search.seed(points, k, random, None if attempt else start)
            solution = kmeans_search.search(points, model, random, effort / starts, patience=6)
            found.append(solution if follows and not attempt else kmeans_search.with_swaps(points, solution, random))
        return min(found, key=lambda solution: solution.error).model

    def _finished_kmeans(self, candidate: Candidate, model: KMeans, random: np.random.Generator, share: float) -> Fit:
        points, cell = self.fine
        if self._init is None and len(model) < candidate.k:
            model = kmeans_search.seed(points, candidate.k, random, model)
        if self.summary.is_lossless and self.summary.rows <= max(len(self.summary.cells), _ALWAYS_EXACT_ROWS):
            found = lloyd(points, model, 1000)
        else:
            most = kmeans_search.steps_in(_FINISHING_SECONDS, points, len(model), 2, 300)
            found = lloyd(points, model, most, 2e-6 / share**1.25)
        model, label = found.model, found.label
        if self.summary.is_lossless:
            label = model.assign(points)[0]
        elif not len(points.level) and not len(points.presence):
            return Fit.of(candidate, model, Measurement(found.sums, found.error), self._basis, found.steps)
        else:
            # Matching conserves neither categories nor gaps; a cell that lies in one cluster can give its own.
            cut = cut_cells(cell, label, len(self.summary.cells))
            cell_label = np.zeros(len(cut), np.int64)
            cell_label[cell] = label
            points, cell = unfold(self.summary, self.space, matched=True, wanted=cut)
            label = np.where(cut[cell], model.assign(points)[0], cell_label[cell])
        return Fit.of(candidate, model, model.measure_labelled(points, label), self._basis, found.steps)

    @cached_property
    def prior(self) -> Prior:
        whole, settings = self.space.points_of_cells(self.summary.whole), self._settings
        variance, column = whole.variance[0], self.space.vocabulary.column_of
        floor = settings.variance_floor * np.where(variance > 0, variance, 1.0)
        if settings.reg_covar is not None:
            floor = np.maximum(settings.reg_covar / self.space.scale**2, 1e-12 * np.where(variance > 0, variance, 1e-8))
        levels = self.summary.level_weight[None]
        share = (levels / np.maximum(per_column(levels, column), 1e-300))[0]
        # A level that a component's sampled rows lack may still be among its other rows.
        one_point = float(whole.weight[0]) / self._plain[0].size
        pseudo_weight = one_point * (1e-9 if self.summary.is_lossless else 0.5)
        return Prior(settings.covariance, floor, whole.values[0], variance, share, column, pseudo_weight)

    def _searched_mixture(
        self, k: int, start: KMeans | Mixture | None, random: np.random.Generator, share: float
    ) -> Mixture:
        effort = full_effort = _MIXTURE_EFFORT[self._settings.covariance] * share
        found: list[Estimate] = []
        while not found or (effort > full_effort / 2 and len(found) < 2 * _MOST_STARTS and self._init is None):
            if isinstance(start, Mixture):
                model = mixture_search.merge_down(start, k)
            else:
                centres = self.searched(k, start, random, 0 if found else full_effort / 15)
                model = mixture_search.from_kmeans(self._thin, centres, self.prior)
            estimate, effort = mixture_search.search(self._thin, model, random, effort, 0 if self._init else 6)
            found, start = [*found, estimate], None
        if len(self._thin.level) and k <= _MOST_K_FROM_MERGES and share == 1 and self._init is None:
            # EM never moves a block of rows whose categories its other components lack. Merging does.
            for _ in range(2 * _MOST_STARTS):
                many = self.searched(k + _MOST_K_FROM_MERGES, None, random, 0)
                found.append(mixture_search.from_merges(self._thin, many, self.prior, k))
        return max(found, key=lambda estimate: estimate.score).model

    def _finished_mixture(self, candidate: Candidate, model: Mixture, random: np.random.Generator, share: float) -> Fit:
        points, effort = self._plain[0], _MIXTURE_EFFORT[self._settings.covariance] * share / 2
        most = int(np.clip(effort / mixture_search.step_cost(points, model), 3, 1000))
        model, _, steps, rows = run_em(points, model, most, 1e-8 if self.summary.is_lossless else 1e-4)
        if self._init is None and (missing := candidate.k - int((rows > 0.1).sum())):
            revived = mixture_search.split(points, model.take(np.flatnonzero(rows > 0.1)), missing, random)
            model = run_em(points, revived, most, 1e-4).model
        if not self.summary.is_lossless:
            model = self._with_exact_moments(model)
        return Fit.of(candidate, model, model.measure(points), self._basis, steps, move=False)

    def _with_exact_moments(self, model: Mixture) -> Mixture:
        """Step on points that have the cells' exact moments, unless that blurs what the plain rows show."""
        (plain, cell), cells = self._plain, self.summary.cells
        label, probability, log_density = model.classify(plain)
        unsure = cut_cells(cell, label, len(cells)) | (np.bincount(cell, probability < 0.99, len(cells)) > 0)
        if model.is_full:
            # Only a cell's variances can be matched, so an opened cell would lose its correlations.
            points = unfold(self.summary, self.space, matched=False, wanted=unsure | (cells.cross is None))[0]
        else:
            points = unfold(self.summary, self.space, matched=True, wanted=unsure)[0]
        exact = run_em(points, model, 2, 0.0).model
        loss = (plain.weight * (log_density - exact.classify(plain)[2])).sum() / plain.weight.sum()
        # Fitting the sampled rows themselves is worth half this much, by Wilks.
        believable = loss < model.parameter_count / plain.size and (exact.weights > model.weights / 4).all()
        # A small component can shrink onto a shifted row, where no real row is, and would then be dropped.
        return exact if believable and exact.measure(plain).sums.weight.all() else model
