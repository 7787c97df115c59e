"""One model, without its summary: all that labelling rows needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.features import FittedFeatures
from dask_scalable.features.space import sums_within_columns
from dask_scalable.history import Skipped
from dask_scalable.kernels.points import Points, mean_squared_scores
from dask_scalable.kernels.products import squared_lengths
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Family, Outputs
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.data_checks import folded_shares, unseen_notes
from dask_scalable.notes import Note
from dask_scalable.summary.rows import Rows

# These keep a cluster that is flat in a column from making an outlier of every row beside it.
_POOLED_VARIANCE_SHARE = 0.1
_TABLE_VARIANCE_SHARE = 1e-4
_MIN_IMPURITY = 0.1
_MIN_FLOAT32_VARIANCE = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True)
class Predictor:
    """Labels and scores rows by one model. It is small enough to send to every worker."""

    features: FittedFeatures
    family: Family[Any]
    model: ClusterModel
    variance: Floats  # (k, d) the yardstick of outlier scores
    folded: Floats  # (n_categorical,) the share of values that the fit counted as "other"

    @staticmethod
    def of(clustering: Clustering) -> "Predictor":
        """Return the predictor of the chosen model."""
        fit = clustering.fit
        summary = clustering.scan.summary
        pooled_variance = fit.weight @ fit.variance / fit.weight.sum()
        table_variance = summary.whole.variance[0] / clustering.space.scale**2
        if summary.has_cell_per_cluster:
            # A file of float32 may have lost so small a variance, so the column counts as constant.
            table_variance[table_variance < _MIN_FLOAT32_VARIANCE] = 0
        variance = (
            (1 - _POOLED_VARIANCE_SHARE) * fit.variance
            + _POOLED_VARIANCE_SHARE * pooled_variance
            + _TABLE_VARIANCE_SHARE * np.where(table_variance > 0, table_variance, 1)
        )
        return Predictor(
            features=clustering.features.for_labelling,
            family=fit.family,
            model=fit.model,
            variance=variance,
            folded=folded_shares(summary),
        )

    @property
    def names(self) -> list[str]:
        """The names of the columns of `scored_labels`."""
        return ["cluster", *self.family.outputs(self.model), "outlier_score"]

    def labels(self, points: Points) -> Outputs:
        """Return each point's "cluster", and the family's own columns."""
        outputs = self.family.predict(self.model, points, self.features.space)
        return outputs | {"cluster": outputs["cluster"].astype(np.int32)}

    def scored_labels(self, points: Points) -> Outputs:
        """Return the columns of `labels`, and each point's "outlier_score"."""
        outputs = self.labels(points)
        label = outputs["cluster"].astype(np.int64)
        return outputs | {"outlier_score": self.outlier_scores(points, label)}

    def scored_rows(self, rows: Rows) -> Outputs:
        """Do as `scored_labels` for transformed rows.

        A few incomplete rows go apart, since one of them would put all on a slower path.
        """
        space = self.features.space
        scaled = space.scaled(rows)
        incomplete = np.empty(0, np.int64)
        if rows.gaps:
            incomplete = np.flatnonzero(np.isnan(squared_lengths(scaled.values)))
        if not 0 < len(incomplete) < len(rows) / 2:
            return self.scored_labels(space.points_of_scaled(scaled))

        incomplete_outputs = self.scored_labels(space.points_of_scaled(scaled.take(incomplete)))
        scaled.values[incomplete] = 0.0
        outputs = self.scored_labels(space.points_of_scaled(replace(scaled, gaps=False)))
        for name, column in outputs.items():
            column[incomplete] = incomplete_outputs[name]
        return outputs

    @cached_property
    def _level_squares(self) -> Floats:
        """Each level's cost at each centre, over a typical member's: (k, n_levels)."""
        level_column = self.features.vocabulary.column_of
        cost = KMeans(self.model.means, self.model.shares, level_column).level_cost
        if not cost.size:
            return cost
        typical_cost = sums_within_columns(cost * self.model.shares, level_column)
        return cost / np.maximum(typical_cost, _MIN_IMPURITY)

    def outlier_scores(self, points: Points, label: Ints) -> Floats:
        """Return how far each point lies from its centre, in the cluster's deviations.

        It is the root mean square over the columns that the point has: (n_points,).
        """
        mean_squares = np.empty(points.size)
        mean_squared_scores(
            points, label, self.model.means, 1 / self.variance, self._level_squares, mean_squares
        )
        return np.sqrt(mean_squares)

    def oddest_columns(self, rows: Rows, label: Ints) -> Ints:
        """Return the column that adds most to each scaled row's outlier score: (n_rows,).

        Numeric columns are counted first, and then categorical ones.
        """
        offsets = rows.values - self.model.means[label]
        number_squares = np.nan_to_num(offsets**2 / self.variance[label])
        is_known = rows.codes >= 0
        category_squares = self._level_squares[label[:, None], rows.codes] * is_known
        return np.hstack([number_squares, category_squares]).argmax(axis=1)

    @staticmethod
    def row_scores(labels: Outputs) -> Floats:
        """Return each row's log-density if `labels` have one, or else its squared distance."""
        if "log_density" in labels:
            return labels["log_density"]
        return labels["distance"] ** 2

    def totals(self, points: Points) -> Outputs:
        """Return a single row: the number of points, and the sum of their `row_scores`."""
        total = self.row_scores(self.labels(points)).sum()
        return {"rows": [points.size], "total": [total]}

    def to_every_cluster(self, points: Points) -> Outputs:
        """Return the distances or responsibilities (n_points, k) as the one column "all"."""
        return {"all": self.family.transform(self.model, points)}

    def notes_on(self, read: Skipped) -> list[Note]:
        """Return the notes of a labelling pass, with one on categories that the model lacks.

        `read` has the pass's tallies: for each column, its values and those that were unseen.
        """
        schema = self.features.schema.in_table
        folded = dict(zip(self.features.schema.categorical, self.folded, strict=True))
        usual = np.array([folded.get(column, 0.0) for column in schema.categorical])
        n_unseen = read.counts_of("unseen")
        n_values = read.counts_of("categories")
        names = [column.name for column in schema.categorical]
        shares = np.array([n_unseen.get(name, 0) / n_values.get(name, 1) for name in names])
        return read.tally_notes + unseen_notes(schema, shares, usual)
