"""A summary as weighted points: few to search on, and many to finish on."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Mask
from dask_scalable.features.space import Space, sums_within_columns
from dask_scalable.kernels.points import Points
from dask_scalable.models.base import TINY
from dask_scalable.models.expansion import ExpandedCells, count_plain_points, expand_cells
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.model import Prior
from dask_scalable.models.mixture.shrinkage import Shrinkage
from dask_scalable.settings import LARGE_K, ModelSettings
from dask_scalable.summary.codebook import MAX_KMEANS_PP
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary

MAX_KMEANS_STARTS = 4
# A further start is made only if each can have this many steps.
_STEPS_PER_START = 250
_SEARCH_PATIENCE = 6

_MIN_COARSE_CELLS = 2048
_COARSE_CELLS_PER_CLUSTER = 24
_MIN_THIN_ROWS = 8192
_THIN_ROWS_PER_CLUSTER = 160
_THIN_ROWS_PER_CELL = 12
# A table that is held whole is not thinned unless it has this many times the rows wanted.
_WORTH_THINNING = 1.25

# Shares of a column's variance.
_DEFAULT_VARIANCE_FLOOR = 1e-6
_MIN_VARIANCE_FLOOR = 1e-12
_ROWS_TO_COUNT_DISTINCT = 2000


class TrainingSet:
    """What any number of models are fitted on. Each set of points is made when first needed.

    K-means searches on `coarse` and finishes on `fine`; a mixture, on `thin` and `plain`.
    `init` holds the user's starting centres, which replace every search.
    """

    def __init__(
        self, summary: Summary, space: Space, settings: ModelSettings, init: KMeans | None = None
    ) -> None:
        self.summary = summary
        self.space = space
        self.settings = settings
        self.init = init
        self.basis = "rows" if summary.is_lossless else "summary"  # as in `Fit`

    def of_cells(self, kept: Mask) -> "TrainingSet":
        """Return the training set of only the `kept` cells (n_cells,), in the same space."""
        return TrainingSet(self.summary.select_cells(kept), self.space, self.settings, self.init)

    @cached_property
    def _coarse_summary(self) -> Summary:
        """The summary with its cells merged down to those of `coarse`."""
        n_cells = max(_MIN_COARSE_CELLS, _COARSE_CELLS_PER_CLUSTER * self.settings.planned_k)
        return shrink(self.summary, n_cells, self.space.is_scaled).summary

    @cached_property
    def coarse(self) -> Points:
        """The cells, merged down to a few for each cluster."""
        return self.space.points_of_cells(self._coarse_summary.cells)

    @cached_property
    def fine(self) -> ExpandedCells:
        """The best picture of the table's rows: the sample, matched to its cells' moments."""
        return expand_cells(self.summary, self.space, matched=True)

    @cached_property
    def plain(self) -> ExpandedCells:
        """The sampled rows exactly as they were: a mixture's likelihood can hang on their ties."""
        return expand_cells(self.summary, self.space, matched=False)

    @cached_property
    def thin(self) -> Points:
        """The same as `plain`, with fewer rows and cells."""
        n_rows = max(_MIN_THIN_ROWS, _THIN_ROWS_PER_CLUSTER * self.settings.planned_k)
        is_small = self.summary.is_lossless and self.summary.rows <= _WORTH_THINNING * n_rows
        if is_small or not len(self.summary.sample):
            return self.plain.points
        n_cells = n_rows // _THIN_ROWS_PER_CELL
        merged = shrink(self._coarse_summary, n_cells, is_standardised=True).summary
        sample = merged.sample.thinned(merged.sample.rate * n_rows / len(merged.sample))
        points = expand_cells(replace(merged, sample=sample), self.space, matched=False).points
        # The search counts `rows` as evidence, and a sampled row is one row's worth.
        points.rows[: points.first_cell] = 1.0
        return points

    def suits_neighbour_steps(self, k: int) -> bool:
        """Tell whether steps among neighbouring centres replace the search for K-means.

        With many centres, each has few rivals, and a search among all costs far more than it gains.
        """
        has_gaps = self.summary.cells.column_weight is not None
        if has_gaps or self.space.vocabulary.n_columns or self.settings.metric != "euclidean":
            return False
        if self.init is not None or self.summary.is_lossless or self.settings.has_given_cells:
            return False
        return k >= LARGE_K

    def search_kmeans(
        self, k: int, start: KMeans | None, random: np.random.Generator, seconds: float
    ) -> KMeans:
        """Return K-means on the coarse cells, after about `seconds` of search.

        The first attempt begins at `start`, which may have any number of centres.
        """
        if self.init is not None:
            return self.init
        points = self.coarse
        n_given = 0 if start is None else len(start)
        if start is not None and n_given > k:
            start = kmeans_search.without_least_useful(points, start, n_given - k)
        elif k - n_given > MAX_KMEANS_PP:
            start = kmeans_search.seed_by_merging(self._coarse_summary, self.space, k)

        seconds_per_start = _STEPS_PER_START * kmeans_search.step_cost(points, k)
        n_starts = int(np.clip(seconds / seconds_per_start, 1, MAX_KMEANS_STARTS))
        results = []
        for attempt in range(n_starts):
            is_first = attempt == 0
            model = kmeans_search.seed_centres(points, k, random, start if is_first else None)
            result = kmeans_search.search(
                points, model, random, seconds / n_starts, patience=_SEARCH_PATIENCE
            )
            # A model with more centres has already been searched for far groups.
            if not (is_first and n_given > k):
                result = kmeans_search.with_swaps(points, result, random)
            results.append(result)
        return min(results, key=lambda result: result.error).model

    @cached_property
    def prior(self) -> Prior:
        """The prior of the mixtures, from the whole table's moments and the settings."""
        whole = self.space.points_of_cells(self.summary.whole)
        variance = whole.variance[0]
        level_column = self.space.vocabulary.column_of
        level_weight = self.summary.level_weight[None]
        level_share = level_weight / np.maximum(
            sums_within_columns(level_weight, level_column), TINY
        )
        # A level that a component's sampled rows lack may still be among its other rows.
        pseudo_points = 1e-9 if self.summary.is_lossless else 0.5
        weight_per_point = float(whole.weight[0]) / count_plain_points(self.summary)
        return Prior(
            covariance=self.settings.covariance,
            floor=self._variance_floor(variance),
            mean=whole.values[0],
            variance=variance,
            level_share=level_share[0],
            level_column=level_column,
            pseudo_weight=weight_per_point * pseudo_points,
            is_portable=self.settings.is_auto,
            shrinkage=self._shrinkage(),
        )

    def _variance_floor(self, variance: Floats) -> Floats:
        """Return what is added to each component's variances, given the table's `variance` (d,)."""
        if self.settings.reg_covar is None:
            share = self.settings.variance_floor or _DEFAULT_VARIANCE_FLOOR
            return share * np.where(variance > 0, variance, 1.0)
        least = _MIN_VARIANCE_FLOOR * np.where(variance > 0, variance, 1e-8)
        return np.maximum(self.settings.reg_covar / self.space.scale**2, least)

    def _shrinkage(self) -> Shrinkage | None:
        """Return the prior on the spreads, or None where the plain likelihood is wanted."""
        settings = self.settings
        has_given_floor = settings.variance_floor or settings.reg_covar is not None
        # A close fit of the density is what the plain likelihood is for.
        if has_given_floor or settings.seeks_density:
            return None
        rows = self.summary.sample.rows
        if len(rows):
            values = rows.values
            weight = rows.weight
        else:
            values = self.summary.cells.mean_with_gaps() + self.summary.origin
            weight = np.ones(len(values))
        # With no more distinct rows than components, sitting on them is right.
        stride = len(values) // _ROWS_TO_COUNT_DISTINCT + 1
        n_distinct = len(np.unique(values[::stride], axis=0))
        has_categories = rows.codes.shape[1] > 0
        if n_distinct <= max(settings.k, default=0) and not has_categories:
            return None
        return Shrinkage.from_rows(self.space.scale_values(values), weight)
