"""Who is in each cluster, in the table's own columns and units, as far as the summary tells."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, Mask, members_by_cluster, weighted_quantiles
from dask_scalable.features.space import Space
from dask_scalable.models.base import TINY
from dask_scalable.models.expansion import expand_cells, label_cells
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.outliers import outlier_cells
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.models.results.stability import stabilities
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.summary import Summary

_RESAMPLED_ROWS = 5000
_MIN_ROWS_PER_CLUSTER = 25
# Keeps these random numbers apart from others of the same seed.
_STRATIFIED_STREAM = 8


class StratifiedRows(NamedTuple):
    """Some of a membership's rows, reweighted to stand for all."""

    picks: Ints  # (n_picked,)
    weight: Floats  # (n_picked,)


class _ClusterMoments(NamedTuple):
    """Each cluster's figures in all of the table's columns."""

    mean: Floats  # (k, n_numeric) from the summary's origin
    variance: Floats  # (k, n_numeric)
    known_weight: Floats  # (k, n_numeric)
    level_weight: Floats  # (k, n_levels)


class Membership:
    """Labelled rows that stand for the whole table.

    They are the sample, and then one row for each cell that it misses, with the cells' weights.

    Attributes
    ----------
    schema, summary
        Of all columns that were read, and of any stand-ins, in the table's units.
    turns
        The turn of each numeric column that wraps, by its position.
    rows, features, points
        The rows in the table's units; their clustered columns, scaled; and those as points.
    cell, label : (n_rows,)
        Each row's cell and cluster.
    is_real : (n_rows,)
        Whether it is a row of the table, and not the mean of several.
    scores
        The columns that `Predictor.scored_labels` gives for the rows.
    unsampled
        The cells that the sample misses.
    is_outlier : (n_cells,)
        Whether the cell was kept out of the fit.
    numeric, categorical, levels
        Where the model's own columns and levels stand among the table's.
    """

    def __init__(self, clustering: Clustering) -> None:
        stored = clustering.scan.full_summary
        space = clustering.space
        self._clustering = clustering
        self.schema = clustering.scan.columns
        self.summary = stored.in_table_units
        self.turns = clustering.scan.turns

        cells = self.summary.cells
        sample = self.summary.sample
        self.unsampled = np.flatnonzero(np.bincount(sample.cell, minlength=len(cells)) == 0)
        cell_rows = _cells_as_rows(self.summary, self.unsampled)
        if self.schema.rulers:
            # The plain mean of a cell that lies across midnight would be at noon.
            scale = clustering.settings.model.scale
            placed = clustering.scan.with_places(cell_rows.values, self.schema, scale)
            has_several = cells.rows[self.unsampled] > 1
            cell_rows.values[has_several] = placed[has_several]
        self.rows = Rows.concat([_sample_with_cell_weights(self.summary), cell_rows])
        self.cell = np.concatenate([sample.cell, self.unsampled])
        self.is_real = np.append(np.ones(len(sample), bool), cells.rows[self.unsampled] == 1)
        self.is_outlier = outlier_cells(stored.features, clustering.settings.model)

        self.features = space.scaled(stored.features_of(self.rows))
        self.points = space.points_of_scaled(self.features)
        self.scores = Predictor.of(clustering).scored_labels(self.points)
        self.label = self.scores["cluster"].astype(np.int64)
        is_mixture = clustering.fit.family.gaussians(clustering.fit.model) is not None
        if not self.is_real.all() and not is_mixture:
            # A row that stands for several goes where its whole cell does. Not so in a mixture,
            # whose widest component would take every cell for its spread.
            whole_cells = stored.features.cells.take(self.cell[~self.is_real])
            cell_points = space.points_of_cells(whole_cells)
            self.label[~self.is_real] = clustering.fit.model.label(cell_points)

        numeric_weight, category_weight = stored.column_weights
        self.numeric = np.flatnonzero(numeric_weight)
        self.categorical = np.flatnonzero(category_weight)
        # The levels that the model lacks are numbered -1, and so sort first.
        _, level_in_model = stored.vocabulary.select_columns(self.categorical)
        n_lacking = len(stored.vocabulary) - len(space.vocabulary)
        self.levels = np.argsort(level_in_model)[n_lacking:]

    @cached_property
    def members(self) -> list[Ints]:
        """For each cluster, the positions of its rows."""
        return members_by_cluster(self.label, len(self._clustering.fit.model))

    @property
    def has_too_few_rows(self) -> bool:
        """Whether there are too few rows of each cluster to measure a rule or a stability on."""
        stored = self._clustering.scan.full_summary
        # Cells that keep their nearest rows are whole clusters, so only the sample shows what lies
        # within one. Any other summary has many cells in each.
        if stored.nearest is None:
            return False
        return len(stored.sample) < _MIN_ROWS_PER_CLUSTER * len(self.members)

    def quantiles(self, column: int, members: Ints | slice, shares: Floats) -> Floats:
        """Return the quantiles at `shares` of one numeric column, among the rows `members`."""
        values = self.rows.values[members, column]
        return weighted_quantiles(values, self.rows.weight[members], shares)

    def draw_stratified(self, n_rows: int, min_rows: int) -> StratifiedRows:
        """Draw about `n_rows` rows by weight, with about `min_rows` or more from each cluster."""
        weight = self.rows.weight
        if len(weight) <= n_rows:
            return StratifiedRows(np.arange(len(weight)), weight.copy())
        cluster_weight = np.bincount(self.label, weight)[self.label]
        rate = np.maximum(n_rows / weight.sum(), min_rows / cluster_weight)
        chance = np.minimum(weight * rate, 1.0)
        random = np.random.default_rng([self._clustering.settings.model.seed, _STRATIFIED_STREAM])
        picks = np.flatnonzero(random.random(len(weight)) < chance)
        return StratifiedRows(picks, weight[picks] / chance[picks])

    def stabilities(self) -> list[float | None]:
        """Return each cluster's stability under resampling, or None if the rows are too few."""
        if self.has_too_few_rows:
            return [None] * len(self.members)
        fit = self._clustering.fit
        if fit.stability is not None:
            return fit.stability.round(3).tolist()
        min_rows = min(_MIN_ROWS_PER_CLUSTER, _RESAMPLED_ROWS // len(fit.model) + 4)
        picks, weight = self.draw_stratified(_RESAMPLED_ROWS, min_rows)
        is_kept = ~self.is_outlier[self.cell[picks]]
        picks = picks[is_kept]
        rows = replace(self.features.take(picks), weight=weight[is_kept])
        points = self._clustering.space.points_of_scaled(rows)
        seed = self._clustering.settings.model.seed
        return stabilities(fit.family, fit.model, points, self.label[picks], seed).round(3).tolist()

    @cached_property
    def clusters(self) -> Cells:
        """A cell for each cluster. Where the model sees a column as it is, it has the model's."""
        fit = self._clustering.fit
        space = self._clustering.space
        mean, variance, known_weight, level_weight = self._estimated_moments()

        is_plain = space.log_scale == 0
        plain_columns = self.numeric[is_plain]
        mean[:, plain_columns] = (space.centre + fit.model.means * space.scale)[:, is_plain]
        variance[:, plain_columns] = (fit.variance * space.scale**2)[:, is_plain]
        known_weight[:, plain_columns] = fit.known_weight[:, is_plain]
        cells = Cells(
            rows=fit.rows,
            weight=fit.weight,
            mean=mean,
            scatter=variance * known_weight,
            column_weight=known_weight,
            cross=None,
            counts=None,
        )
        if self.summary.whole.counts is None:
            return cells

        # Models do not count their categories' gaps, so each cluster gets the table's share.
        level_column = space.vocabulary.column_of
        table_shares = self.summary.whole.shares.toarray()[0, self.levels]
        known_share = np.bincount(level_column, table_shares)[level_column]
        level_weight[:, self.levels] = fit.model.shares * known_share * fit.weight[:, None]
        return replace(cells, counts=scipy.sparse.csr_array(level_weight))

    def _estimated_moments(self) -> _ClusterMoments:
        """Estimate from the cells what the model does not tell. If it tells all, return zeros."""
        if self._clustering.scan.full_summary.geometry.uses_all:
            k = len(self._clustering.fit.model)
            mean, variance, known_weight = np.zeros((3, k, len(self.summary.origin)))
            level_weight = np.zeros((k, len(self.summary.vocabulary)))
            return _ClusterMoments(mean, variance, known_weight, level_weight)
        fitted = self._moments_of_cells(is_counted=~self.is_outlier)
        if not self.is_outlier.any():
            return fitted
        # Outliers move no centre, but a described column, such as revenue, counts all of a
        # cluster's rows.
        whole = self._moments_of_cells(is_counted=np.ones(len(self.is_outlier), bool))
        is_feature = np.isin(np.arange(fitted.mean.shape[1]), self.numeric)
        return _ClusterMoments(
            mean=np.where(is_feature, fitted.mean, whole.mean),
            variance=np.where(is_feature, fitted.variance, whole.variance),
            known_weight=np.where(is_feature, fitted.known_weight, whole.known_weight),
            level_weight=whole.level_weight,
        )

    def _moments_of_cells(self, is_counted: Mask) -> _ClusterMoments:
        """Sum the counted cells (n_cells,) by cluster, scaled to the clusters' fitted weights.

        A cell within one cluster adds its exact sums. One that a border cuts is shared as its
        sampled rows are.
        """
        summary = self.summary
        fit = self._clustering.fit
        space = Space.of_summary(summary, is_standardised=False)
        is_cut, cell_label = label_cells(self.cell, self.label, len(summary.cells))
        points, cell = expand_cells(summary, space, matched=True, wanted=is_cut)
        points = points._replace(weight=points.weight * is_counted[cell])
        # As the points are: the sampled rows of the cut cells, and then the other cells.
        sample_label = self.label[: len(summary.sample)]
        label = np.concatenate([sample_label[is_cut[summary.sample.cell]], cell_label[~is_cut]])

        # One pass for the means, and another for the sums around them.
        k = len(fit.model)
        at_zero = KMeans(
            means=np.zeros((k, len(space.origin))),
            shares=np.zeros((k, len(space.vocabulary))),
            level_column=space.vocabulary.column_of,
        )
        centres = at_zero.updated(at_zero.measure_labelled(points, label).sums)
        sums = centres.measure_labelled(points, label).sums
        to_fitted_weight = (fit.weight / np.maximum(sums.weight, TINY) * (sums.weight > 0))[:, None]
        return _ClusterMoments(
            mean=space.centre + centres.means,
            variance=sums.square_sums / np.maximum(sums.column_weight, TINY),
            known_weight=sums.column_weight * to_fitted_weight,
            level_weight=sums.levels * to_fitted_weight,
        )


def _sample_with_cell_weights(summary: Summary) -> Rows:
    """Return the sampled rows, with each cell's weight shared among its own."""
    sample = summary.sample
    sampled_weight = np.bincount(sample.cell, sample.rows.weight, len(summary.cells))[sample.cell]
    weight = sample.rows.weight * summary.cells.weight[sample.cell] / sampled_weight
    return replace(sample.rows, weight=weight)


def _cells_as_rows(summary: Summary, picks: Ints) -> Rows:
    """Return a row for each picked cell, with its mean and its commonest categories."""
    cells = summary.cells.take(picks)
    codes = np.full((len(cells), summary.vocabulary.n_columns), -1, np.int32)
    if cells.counts is not None:
        entries = cells.counts.tocoo()
        # The commonest level of each column is written last, and stays.
        order = np.argsort(entries.data, kind="stable")
        level = entries.col[order]
        codes[entries.row[order], summary.vocabulary.column_of[level]] = level
    values = cells.mean_with_gaps() + summary.origin
    has_gaps = bool(np.isnan(values).any())
    return Rows(values, codes, cells.weight, has_gaps, summary.row_id[picks])
