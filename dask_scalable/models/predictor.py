"""One model, without its summary: all that labelling rows needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.features import FittedFeatures
from dask_scalable.features.space import per_column
from dask_scalable.history import Skipped
from dask_scalable.kernels.points import Points, standard_squares
from dask_scalable.kernels.products import squares_of
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.data_checks import folded_shares, unseen_notes
from dask_scalable.models.family import Family, Outputs
from dask_scalable.models.kmeans import KMeans
from dask_scalable.notes import Note
from dask_scalable.summary.rows import Rows

# So that a cluster that is flat in a column does not make an outlier of every row beside it.
_POOLED_SHARE, _LEAST_VARIANCE, _LEAST_IMPURITY = 0.1, 1e-4, 0.1


@dataclass(frozen=True)
class Predictor:
    features: FittedFeatures
    family: Family[Any]
    model: ClusterModel
    variance: Floats  # (k, d): the yardstick of outliers
    folded: (
        Floats  # for each categorical column, the share of values that the fit counted as "other"
    )

    @staticmethod
    def of(clustering: Clustering) -> "Predictor":
        fit, space = clustering.fit, clustering.space
        pooled = fit.weight @ fit.variance / fit.weight.sum()
        whole = clustering.scan.summary.whole.variance[0] / space.scale**2
        variance = (
            (1 - _POOLED_SHARE) * fit.variance
            + _POOLED_SHARE * pooled
            + _LEAST_VARIANCE * np.where(whole > 0, whole, 1)
        )
        return Predictor(
            clustering.features.of_every_row,
            fit.family,
            fit.model,
            variance,
            folded_shares(clustering.scan.summary),
        )

    def notes_on(self, read: Skipped) -> list[Note]:
        """After a pass over rows to label."""
        schema, unseen, known = (
            self.features.schema,
            read.counted("unseen"),
            read.counted("categories"),
        )
        shares = np.array(
            [unseen.get(c.name, 0) / known.get(c.name, 1) for c in schema.categorical]
        )
        return read.notes + unseen_notes(schema, shares, self.folded)

    @property
    def names(self) -> list[str]:
        return ["cluster", *self.family.outputs(self.model), "outlier_score"]

    def labels(self, points: Points) -> Outputs:
        label, *others = self.family.predict(self.model, points, self.features.space)
        return {
            "cluster": label.astype(np.int32),
            **dict(zip(self.family.outputs(self.model), others, strict=True)),
        }

    def scored_labels(self, points: Points) -> Outputs:
        labels = self.labels(points)
        return labels | {
            "outlier_score": self.outlier_scores(points, labels["cluster"].astype(np.int64))
        }

    def scored_rows(self, rows: Rows) -> Outputs:
        """As `scored_labels`. Incomplete rows go apart, since one of them would put all on a slower path."""
        space, scaled = self.features.space, self.features.space.scaled(rows)
        incomplete = (
            np.flatnonzero(np.isnan(squares_of(scaled.values)))
            if rows.gaps
            else np.empty(0, np.int64)
        )
        if not 0 < len(incomplete) < len(rows) / 2:
            return self.scored_labels(space.points_of_scaled(scaled))
        own = self.scored_labels(space.points_of_scaled(scaled.take(incomplete)))
        scaled.values[incomplete] = 0.0
        found = self.scored_labels(space.points_of_scaled(replace(scaled, gaps=False)))
        for name, column in found.items():
            column[incomplete] = own[name]
        return found

    @cached_property
    def _level_squares(self) -> Floats:
        """(k, levels): each level's one-hot distance from the centre, over that of a typical member."""
        column = self.features.vocabulary.column_of
        cost = KMeans(self.model.means, self.model.shares, column).level_cost
        return (
            cost / np.maximum(per_column(cost * self.model.shares, column), _LEAST_IMPURITY)
            if cost.size
            else cost
        )

    def outlier_scores(self, points: Points, label: Ints) -> Floats:
        """The root mean square, over a row's columns, of its offsets from its centre in the cluster's deviations."""
        scores = np.empty(points.size)
        standard_squares(
            points, label, self.model.means, 1 / self.variance, self._level_squares, scores
        )
        return np.sqrt(scores)

    def oddest_columns(self, rows: Rows, label: Ints) -> Ints:
        """For scaled rows: the column that adds most to the outlier score, counting numbers and then categories."""
        numbers = np.nan_to_num((rows.values - self.model.means[label]) ** 2 / self.variance[label])
        return np.hstack(
            [numbers, self._level_squares[label[:, None], rows.codes] * (rows.codes >= 0)]
        ).argmax(axis=1)

    @staticmethod
    def row_scores(labels: Outputs) -> Floats:
        """Squared distances, or log-densities."""
        return labels["log_density"] if "log_density" in labels else labels["distance"] ** 2

    def totals(self, points: Points) -> Outputs:
        return {"rows": [points.size], "total": [self.row_scores(self.labels(points)).sum()]}

    def to_every_cluster(self, points: Points) -> Outputs:
        return {"all": self.family.transform(self.model, points)}
