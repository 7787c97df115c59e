"""A summary as weighted points: few to search on, and many to finish on."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Ints, Mask
from dask_scalable.features.space import Space, per_column
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search
from dask_scalable.models.expansion import expand_cells
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Prior
from dask_scalable.models.shrinkage import Shrinkage
from dask_scalable.settings import LARGE_K, ModelSettings
from dask_scalable.summary.codebook import MAX_KMEANS_PP
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary

MOST_STARTS = 4
_LEAST_FLOOR = 1e-6
# Of the usual search, for a model that starts from a good one with one cluster more.
FOLLOWERS_SHARE = 0.025


class TrainingSet:
    """What any number of models are fitted on. Each set of points is made once, when first needed."""

    def __init__(
        self, summary: Summary, space: Space, settings: ModelSettings, init: KMeans | None = None
    ) -> None:
        self.summary, self.space, self.settings, self.init = summary, space, settings, init
        self.basis = "rows" if summary.is_lossless else "summary"
        self._k = settings.planned_k

    def of_cells(self, kept: Mask) -> "TrainingSet":
        return TrainingSet(self.summary.of_cells(kept), self.space, self.settings, self.init)

    def is_for_neighbour_steps(self, k: int) -> bool:
        """With many centres, each has few rivals, and a search among all of them costs far more than it gains."""
        summary = self.summary
        is_plain = (
            self.init is None
            and summary.cells.column_weight is None
            and not self.space.vocabulary.columns
        )
        return (
            is_plain
            and k >= LARGE_K
            and not (summary.is_lossless or self.settings.has_given_cells)
            and self.settings.metric == "euclidean"
        )

    @cached_property
    def _coarse_summary(self) -> Summary:
        return shrink(self.summary, max(2048, 24 * self._k), self.space.is_scaled)[0]

    @cached_property
    def coarse(self) -> Points:
        return self.space.points_of_cells(self._coarse_summary.cells)

    @cached_property
    def fine(self) -> tuple[Points, Ints]:
        """The best picture of the table's rows, and the cell behind each point."""
        return expand_cells(self.summary, self.space, matched=True)

    @cached_property
    def plain(self) -> tuple[Points, Ints]:
        """Rows exactly as they were: a mixture's likelihood can hang on their ties."""
        return expand_cells(self.summary, self.space, matched=False)

    @cached_property
    def thin(self) -> Points:
        rows, summary = max(8192, 160 * self._k), self.summary
        if (summary.is_lossless and summary.rows <= 1.25 * rows) or not len(summary.sample):
            return self.plain[0]
        summary = shrink(self._coarse_summary, rows // 12, standard=True)[0]
        sample = summary.sample.thinned(summary.sample.rate * rows / len(summary.sample))
        points = expand_cells(replace(summary, sample=sample), self.space, matched=False)[0]
        # The search counts `rows` as evidence, and a sampled row is one row's worth.
        points.rows[: points.first_cell] = 1.0
        return points

    def search_kmeans(
        self, k: int, start: KMeans | None, random: np.random.Generator, effort: float
    ) -> KMeans:
        """K-means on coarse cells, after about `effort` seconds of search."""
        if self.init is not None:
            return self.init
        points, found = self.coarse, []
        # A model with more centres has already been searched for far groups.
        follows = start is not None and len(start) > k
        if start is not None and follows:
            start = kmeans_search.without_least_useful(points, start, len(start) - k)
        elif k - len(start or ()) > MAX_KMEANS_PP:
            start = kmeans_search.seed_by_merging(self._coarse_summary, self.space, k)
        starts = int(np.clip(effort / (250 * kmeans_search.step_cost(points, k)), 1, MOST_STARTS))
        for attempt in range(starts):
            model = kmeans_search.seed(points, k, random, None if attempt else start)
            solution = kmeans_search.search(points, model, random, effort / starts, patience=6)
            found.append(
                solution
                if follows and not attempt
                else kmeans_search.with_swaps(points, solution, random)
            )
        return min(found, key=lambda solution: solution.error).model

    @cached_property
    def prior(self) -> Prior:
        whole, settings = self.space.points_of_cells(self.summary.whole), self.settings
        variance, column = whole.variance[0], self.space.vocabulary.column_of
        floor = (settings.variance_floor or _LEAST_FLOOR) * np.where(variance > 0, variance, 1.0)
        if settings.reg_covar is not None:
            floor = np.maximum(
                settings.reg_covar / self.space.scale**2,
                1e-12 * np.where(variance > 0, variance, 1e-8),
            )
        levels = self.summary.level_weight[None]
        share = (levels / np.maximum(per_column(levels, column), 1e-300))[0]
        # A level that a component's sampled rows lack may still be among its other rows.
        one_point = float(whole.weight[0]) / self.plain[0].size
        pseudo_weight = one_point * (1e-9 if self.summary.is_lossless else 0.5)
        return Prior(
            settings.covariance,
            floor,
            whole.values[0],
            variance,
            share,
            column,
            pseudo_weight,
            settings.is_auto,
            self._shrinkage(),
        )

    def _shrinkage(self) -> Shrinkage | None:
        settings, cells, rows = self.settings, self.summary.cells, self.summary.sample.rows
        # A close fit of the density is what the plain likelihood is for.
        if settings.variance_floor or settings.reg_covar is not None or settings.seeks_density:
            return None
        values, weight = (
            (rows.values, rows.weight)
            if len(rows)
            else (cells.mean_with_gaps() + self.summary.origin, np.ones(len(cells)))
        )
        # With no more distinct rows than components, sitting on them is right.
        if (
            len(np.unique(values[:: len(values) // 2000 + 1], axis=0)) <= max(settings.k, default=0)
            and not rows.codes.shape[1]
        ):
            return None
        return Shrinkage.of(self.space.rescale_values(values), weight)
