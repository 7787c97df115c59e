"""Groups of any shape, as a model family: each owns one or more centres, and a row goes with its nearest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points, Sums
from dask_scalable.models import kmeans_search
from dask_scalable.models.base import Statistics
from dask_scalable.models.families.kmeans import FAMILY as KMEANS
from dask_scalable.models.families.kmeans import NearestCentreFamily
from dask_scalable.models.family import Candidate, DecisionRule, Fit, ReadArray
from dask_scalable.models.kmeans import KMeans, lloyd
from dask_scalable.models.training import TrainingSet


@dataclass(frozen=True)
class Groups:
    """Steps move the groups' means, which describe them. The centres, which define them, stay."""

    whole: KMeans  # a mean for each group
    centres: KMeans
    owner: Ints  # of each centre

    @staticmethod
    def of(centres: KMeans, owner: Ints) -> "Groups":
        return Groups(centres.take(np.unique(owner, return_index=True)[1]), centres, owner)

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def means(self) -> Floats:
        return self.whole.means

    @property
    def shares(self) -> Floats:
        return self.whole.shares

    @property
    def level_column(self) -> Ints:
        return self.whole.level_column

    def take(self, clusters: Ints) -> "Groups":
        number = np.full(len(self), -1)
        number[clusters] = np.arange(len(clusters))
        kept = np.flatnonzero(number[self.owner] >= 0)
        return Groups(self.whole.take(clusters), self.centres.take(kept), number[self.owner[kept]])

    def in_space(self, old: Space, new: Space) -> "Groups":
        return Groups(self.whole.in_space(old, new), self.centres.in_space(old, new), self.owner)

    def label(self, points: Points) -> Ints:
        return self.owner[self.centres.label(points)]

    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        return self.owner[self.centres.label_rows(points)[0]]

    def measure(self, points: Points) -> Statistics:
        centre, cost = self.centres.nearest(points)
        inside = points.variance * (
            points.presence[points.first_cell :] if len(points.presence) else 1.0
        )
        error = points.weight @ cost + points.weight[points.first_cell :] @ inside.sum(axis=1)
        return Statistics(
            self.whole.measure_labelled(points, self.owner[centre]).sums, float(error)
        )

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        return self.measure(points)

    def updated(self, sums: Sums) -> "Groups":
        return replace(self, whole=self.whole.updated(sums))


class GroupsFamily(NearestCentreFamily[Groups]):
    noun, stream = "groups", 2

    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, share: float
    ) -> Groups:
        """Shapes are found along with K. For a given one, each group has a single centre."""
        centres = data.search_kmeans(k, None, random, 0.1 * share)
        return Groups.of(centres, np.arange(len(centres)))

    def start_from(self, data: TrainingSet, model: Groups) -> Groups:
        return model

    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: Groups,
        random: np.random.Generator,
        share: float,
        is_alone: bool,
    ) -> Fit[Groups]:
        points = data.plain[0]
        sums = model.centres.measure(points).sums
        model = replace(
            model, centres=model.centres.with_gap_penalty(sums.weight, sums.pooled_variance)
        )
        return Fit.of(candidate, model, model.measure(points), data.basis, 1)

    def relabel(
        self, model: Groups, points: Points, random: np.random.Generator, afresh: bool
    ) -> Ints:
        """New centres, each with the group that has most of its rows. Only a border through dense rows then moves."""
        m, k = len(model.centres), len(model)
        label = lloyd(
            points,
            kmeans_search.seed(points, min(4 * m, 512), random) if afresh else model.centres,
            5,
            1e-3,
        ).label
        votes = np.bincount(label * k + model.label(points), points.weight, (label.max() + 1) * k)
        return votes.reshape(-1, k).argmax(axis=1)[label]

    def predict(self, model: Groups, points: Points, space: Space) -> tuple[Floats, ...]:
        centre, distance = KMEANS.predict(model.centres, points, space)
        return model.owner[centre], distance

    def transform(self, model: Groups, points: Points) -> Floats:
        distances = KMEANS.transform(model.centres, points)
        return np.column_stack(
            [distances[:, model.owner == group].min(axis=1) for group in range(len(model))]
        )

    def describe(self, fit: Fit[Groups], scale: Floats) -> dict[str, Any]:
        return {
            "name": f"Groups of any shape ({len(fit.model.centres)} centres)",
            "error": fit.score,
        }

    def to_stored(self, model: Groups) -> tuple[dict[str, Any], dict[str, Floats]]:
        entry, arrays = KMEANS.to_stored(model.centres)
        return entry, arrays | {
            "centres": model.centres.means,
            "centre_shares": model.centres.shares,
            "owner": model.owner * 1.0,
        }

    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> Groups:
        owner = read("owner", None)
        if not np.array_equal(np.unique(owner), np.arange(len(centres))):
            raise ValueError("a centre has no group, or a group no centre")
        means = read("centres", len(owner), centres.means.shape[1])
        shares = read("centre_shares", len(owner), centres.shares.shape[1])
        parts = KMEANS.from_stored(KMeans(means, shares, centres.level_column), entry, read)
        return Groups(centres, parts, owner.astype(np.int64))

    def to_sklearn(self, model: Groups, space: Space, is_scaled: bool) -> list[Any]:
        from sklearn.neighbors import KNeighborsClassifier

        *steps, centres = KMEANS.to_sklearn(model.centres, space, is_scaled)
        return [*steps, KNeighborsClassifier(1).fit(centres.cluster_centers_, model.owner)]

    def decision_rule(self, model: Groups) -> DecisionRule:
        return KMEANS.decision_rule(model.centres)._replace(owner=model.owner)


FAMILY = GroupsFamily()
