"""One model, without its summary: all that labelling rows needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points, standard_squares
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Mixture
from dask_scalable.models.space import Space, per_column
from dask_scalable.schema import Schema

Columns = dict[str, Any]

# So that a cluster that is flat in a column does not make an outlier of every row beside it.
_POOLED_SHARE, _LEAST_VARIANCE, _LEAST_IMPURITY = 0.1, 1e-4, 0.1


@dataclass(frozen=True)
class Predictor:
    schema: Schema
    space: Space
    model: KMeans | Mixture
    variance: Floats  # (k, d): the yardstick of outliers

    @staticmethod
    def of(clustering: Clustering) -> "Predictor":
        fit, space = clustering.fit, clustering.space
        pooled, whole = (
            fit.weight @ fit.variance / fit.weight.sum(),
            clustering.scan.summary.whole.variance[0] / space.scale**2,
        )
        variance = (
            (1 - _POOLED_SHARE) * fit.variance
            + _POOLED_SHARE * pooled
            + _LEAST_VARIANCE * np.where(whole > 0, whole, 1)
        )
        return Predictor(replace(clustering.scan.schema, weight=None), space, fit.model, variance)

    @property
    def names(self) -> list[str]:
        own = ["distance"] if isinstance(self.model, KMeans) else ["probability", "log_density"]
        return ["cluster", *own, "outlier_score"]

    def labels(self, points: Points) -> Columns:
        if isinstance(self.model, KMeans):
            label, cost = self.model.label_rows(points)
            return {"cluster": label.astype(np.int32), "distance": np.sqrt(cost)}
        label, probability, log_density = self.model.classify(points)
        units = np.log(self.space.scale)
        log_density -= np.einsum("nd,d->n", points.presence, units) if len(points.presence) else units.sum()
        return {"cluster": label.astype(np.int32), "probability": probability, "log_density": log_density}

    def scored_labels(self, points: Points) -> Columns:
        labels = self.labels(points)
        return labels | {"outlier_score": self.outlier_scores(points, labels["cluster"].astype(np.int64))}

    @cached_property
    def _level_squares(self) -> Floats:
        """(k, levels): each level's one-hot distance from the centre, over that of a typical member."""
        column = self.space.vocabulary.column_of
        cost = KMeans(self.model.means, self.model.shares, column).level_cost
        return cost / np.maximum(per_column(cost * self.model.shares, column), _LEAST_IMPURITY) if cost.size else cost

    def outlier_scores(self, points: Points, label: Ints) -> Floats:
        """The root mean square, over a row's columns, of its offsets from its centre in the cluster's deviations."""
        scores = np.empty(points.size)
        standard_squares(points, label, self.model.means, 1 / self.variance, self._level_squares, scores)
        return np.sqrt(scores)

    @staticmethod
    def row_scores(labels: Columns) -> Floats:
        """Squared distances, or log-densities."""
        return labels["distance"] ** 2 if "distance" in labels else labels["log_density"]

    def totals(self, points: Points) -> Columns:
        return {"rows": [points.size], "total": [self.row_scores(self.labels(points)).sum()]}

    def to_every_cluster(self, points: Points) -> Columns:
        """Distances, or responsibilities."""
        if isinstance(self.model, KMeans):
            return {"all": np.sqrt(self.model.assign(points, "all")[2])}
        return {"all": self.model.responsibilities(points)}
