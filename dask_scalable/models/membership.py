"""Who is in each cluster, in the table's own columns and units, as far as the summary tells."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, Mask, members_of, weighted_quantiles
from dask_scalable.features.space import Space, per_column
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.expansion import cut_cells, expand_cells
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.outliers import outlier_cells
from dask_scalable.models.predictor import Predictor
from dask_scalable.models.stability import stabilities
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows

_RESAMPLED_ROWS, _FEWEST_RESAMPLED = 5000, 25


class Membership:
    """`rows` stand for the whole table: the sample, and a row for each cell that it misses, with cells' weights."""

    def __init__(self, clustering: Clustering) -> None:
        self._clustering, stored = clustering, clustering.scan.stored
        self.schema, self.summary = clustering.scan.columns, stored.in_table_units
        cells, sample, space, model = (
            self.summary.cells,
            self.summary.sample,
            clustering.space,
            clustering.fit.model,
        )
        self.unsampled = unsampled = np.flatnonzero(
            np.bincount(sample.cell, minlength=len(cells)) == 0
        )
        drawn = np.bincount(sample.cell, sample.rows.weight, len(cells))[sample.cell]
        weighted = replace(
            sample.rows, weight=sample.rows.weight * cells.weight[sample.cell] / drawn
        )
        self.rows = Rows.concat([weighted, self._as_rows(unsampled)])
        self.cell = np.concatenate([sample.cell, unsampled])
        self.is_real = np.append(np.ones(len(sample), bool), cells.rows[unsampled] == 1)
        self.is_outlier = outlier_cells(stored.features, clustering.settings.model)
        self.features = space.scaled(stored.features_of(self.rows))
        self.points = space.points_of_scaled(self.features)
        self.scores = Predictor.of(clustering).scored_labels(self.points)
        self.label = self.scores["cluster"].astype(np.int64)
        if not self.is_real.all():
            self.label[~self.is_real] = model.label(
                space.points_of_cells(stored.features.cells.take(self.cell[~self.is_real]))
            )
        numeric, categorical = stored.weights
        # Where the model's own columns and levels stand among the table's.
        self.numeric, self.categorical = np.flatnonzero(numeric), np.flatnonzero(categorical)
        self.levels = np.argsort(stored.vocabulary.keeping(self.categorical)[1])[
            len(stored.vocabulary) - len(space.vocabulary) :
        ]

    def _as_rows(self, picks: Ints) -> Rows:
        """Each cell's mean and commonest categories."""
        summary, cells = self.summary, self.summary.cells.take(picks)
        codes = np.full((len(cells), summary.vocabulary.columns), -1, np.int32)
        if cells.counts is not None:
            entries = cells.counts.tocoo()
            order = np.argsort(entries.data, kind="stable")
            codes[entries.row[order], summary.vocabulary.column_of[entries.col[order]]] = (
                entries.col[order]
            )
        values = cells.mean_with_gaps() + summary.origin
        return Rows(
            values, codes, cells.weight, bool(np.isnan(values).any()), summary.row_id[picks]
        )

    @property
    def is_thin(self) -> bool:
        """Whether the sample has too few rows of each cluster to measure a rule or a stability on."""
        summary = self._clustering.scan.stored
        return summary.has_cell_per_cluster and len(summary.sample) < _FEWEST_RESAMPLED * len(
            self.members
        )

    @cached_property
    def members(self) -> list[Ints]:
        return members_of(self.label, len(self._clustering.fit.model))

    def stratified(self, count: int, fewest: int) -> tuple[Ints, Floats]:
        """(about `count` of the rows, their weights), with at least `fewest` from each cluster that has them."""
        weight, random = (
            self.rows.weight,
            np.random.default_rng([self._clustering.settings.model.seed, 8]),
        )
        of_cluster = np.bincount(self.label, weight)[self.label]
        chance = np.minimum(weight * np.maximum(count / weight.sum(), fewest / of_cluster), 1.0)
        picks = (
            np.flatnonzero(random.random(len(weight)) < chance)
            if len(weight) > count
            else np.arange(len(weight))
        )
        return picks, weight[picks] / (chance[picks] if len(weight) > count else 1.0)

    def stabilities(self) -> list[float | None]:
        if self.is_thin:
            return [None] * len(self.members)
        fit, space, settings = (
            self._clustering.fit,
            self._clustering.space,
            self._clustering.settings,
        )
        picks, weight = self.stratified(
            _RESAMPLED_ROWS, min(_FEWEST_RESAMPLED, _RESAMPLED_ROWS // len(fit.model) + 4)
        )
        kept = ~self.is_outlier[self.cell[picks]]
        points = space.points_of_scaled(
            replace(self.features.take(picks[kept]), weight=weight[kept])
        )
        return list(
            stabilities(fit.family, fit.model, points, self.label[picks[kept]], settings.model.seed)
            .round(3)
            .tolist()
        )

    @cached_property
    def clusters(self) -> Cells:
        """A cell for each. Where the model sees a column as it is, the figures are the model's own."""
        fit, space, summary = self._clustering.fit, self._clustering.space, self.summary
        mean, variance, known = np.zeros((3, len(fit.model), len(summary.origin)))
        levels, column = (
            np.zeros((len(fit.model), len(summary.vocabulary))),
            space.vocabulary.column_of,
        )
        if not self._clustering.scan.stored.geometry.uses_all:
            mean, variance, known, levels = self._from_cells(~self.is_outlier)
            if self.is_outlier.any():
                # Outliers move no centre, but a described column, such as revenue, counts all of a cluster's rows.
                *whole, levels = self._from_cells(np.ones(len(self.is_outlier), bool))
                is_feature = np.isin(np.arange(mean.shape[1]), self.numeric)
                mean, variance, known = np.where(is_feature, [mean, variance, known], whole)
        plain, at = space.log_scale == 0, self.numeric[space.log_scale == 0]
        mean[:, at] = (space.centre + fit.model.means * space.scale)[:, plain]
        variance[:, at] = (fit.variance * space.scale**2)[:, plain]
        known[:, at] = fit.known_weight[:, plain]
        cells = Cells(fit.rows, fit.weight, mean, variance * known, known, None, None)
        if summary.whole.counts is None:
            return cells
        # Models do not count their categories' gaps, so each cluster gets the table's share of them.
        present = np.bincount(column, summary.whole.shares.toarray()[0, self.levels])[column]
        levels[:, self.levels] = fit.model.shares * present * fit.weight[:, None]
        return replace(cells, counts=scipy.sparse.csr_array(levels))

    def _from_cells(self, counts: Mask) -> tuple[Floats, ...]:
        """A cell within one cluster adds its exact sums. One that a border cuts is shared as its sampled rows are."""
        summary, fit, sampled = self.summary, self._clustering.fit, self.summary.sample.cell
        cut, label = cut_cells(self.cell, self.label, len(summary.cells))
        space = Space.of(summary, False)
        points, cell = expand_cells(summary, space, matched=True, wanted=cut)
        points = points._replace(weight=points.weight * counts[cell])
        label = np.concatenate([self.label[: len(sampled)][cut[sampled]], label[~cut]])
        model = KMeans(
            np.zeros((len(fit.model), len(space.origin))),
            np.zeros((len(fit.model), len(space.vocabulary))),
            space.vocabulary.column_of,
        )
        model = model.updated(model.measure_labelled(points, label).sums)
        sums = model.measure_labelled(points, label).sums
        size = (fit.weight / np.maximum(sums.weight, 1e-300) * (sums.weight > 0))[:, None]
        return (
            space.centre + model.means,
            sums.second / np.maximum(sums.column_weight, 1e-300),
            sums.column_weight * size,
            sums.levels * size,
        )

    @cached_property
    def shares(self) -> Floats:
        """(k, levels): each level's share within its column."""
        counts, fit = self.clusters.counts, self._clustering.fit
        shares = np.zeros((len(fit.model), 0)) if counts is None else counts.toarray()
        shares /= np.maximum(per_column(shares, self.summary.vocabulary.column_of), 1e-300)
        shares[:, self.levels] = fit.model.shares
        return shares

    def quantiles(self, column: int, members: Ints | slice, shares: Floats) -> Floats:
        return weighted_quantiles(
            self.rows.values[members, column], self.rows.weight[members], shares
        )
