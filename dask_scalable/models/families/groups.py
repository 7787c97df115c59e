"""Groups of any shape, as a model family.

Each group owns one or more centres, and a row goes with its nearest centre.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points, Sums
from dask_scalable.models.base import Statistics
from dask_scalable.models.families.kmeans import FAMILY as KMEANS
from dask_scalable.models.families.kmeans import NearestCentreFamily
from dask_scalable.models.family import (
    Candidate,
    DecisionRule,
    Fit,
    Outputs,
    ReadArray,
    StoredParameters,
)
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.training import TrainingSet

_SEARCH_SECONDS = 0.1
# A fresh start on resampled rows has this many centres for each of the model's, up to a limit.
_FRESH_CENTRES_PER_CENTRE = 4
_MAX_FRESH_CENTRES = 512


@dataclass(frozen=True)
class Groups:
    """Steps move the groups' means, which describe them. The centres, which define them, stay."""

    whole: KMeans  # a mean for each group
    centres: KMeans
    owner: Ints  # (n_centres,) each centre's group

    @staticmethod
    def of(centres: KMeans, owner: Ints) -> "Groups":
        """Return the groups of these centres. Each mean begins at the group's first centre."""
        _, first_centres = np.unique(owner, return_index=True)
        return Groups(centres.take(first_centres), centres, owner)

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def means(self) -> Floats:
        """Each group's mean: (k, d)."""
        return self.whole.means

    @property
    def shares(self) -> Floats:
        """Each level's share within its column, in each group: (k, n_levels)."""
        return self.whole.shares

    @property
    def level_column(self) -> Ints:
        """Each level's categorical column: (n_levels,)."""
        return self.whole.level_column

    def take(self, clusters: Ints) -> "Groups":
        """Return only these groups, in this order, with their centres."""
        new_number = np.full(len(self), -1)
        new_number[clusters] = np.arange(len(clusters))
        new_owner = new_number[self.owner]
        kept = np.flatnonzero(new_owner >= 0)
        return Groups(self.whole.take(clusters), self.centres.take(kept), new_owner[kept])

    def in_space(self, old: Space, new: Space) -> "Groups":
        """Return the same groups in the coordinates of the `new` space."""
        return Groups(self.whole.in_space(old, new), self.centres.in_space(old, new), self.owner)

    def label(self, points: Points) -> Ints:
        """Return the group of each point's nearest centre: (n_points,)."""
        return self.owner[self.centres.label(points)]

    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        """Return each row's group. Members are hard, so nothing is drawn."""
        return self.owner[self.centres.label_rows(points).label]

    def measure(self, points: Points) -> Statistics:
        """Return sums around the groups' means, and the error around the nearest centres."""
        centre, cost = self.centres.nearest(points)
        cell_variance = points.variance
        if len(points.presence):
            cell_variance = cell_variance * points.presence[points.first_cell :]
        error_within_cells = points.weight[points.first_cell :] @ cell_variance.sum(axis=1)
        error = points.weight @ cost + error_within_cells
        sums = self.whole.measure_labelled(points, self.owner[centre]).sums
        return Statistics(sums, float(error))

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        """Do as `measure`. Labels that were `drawn` name no centre, and are of no use."""
        return self.measure(points)

    def updated(self, sums: Sums) -> "Groups":
        """Return the groups with their means moved, and the same centres."""
        return replace(self, whole=self.whole.updated(sums))


class GroupsFamily(NearestCentreFamily[Groups]):
    """Clusters of several centres each. The choice of K finds them; this only keeps them."""

    noun = "groups"
    stream = 2

    def search(
        self, data: TrainingSet, k: int, start: Any, random: np.random.Generator, effort: float
    ) -> Groups:
        """Return k groups of a single centre each: shapes are only found along with K."""
        centres = data.search_kmeans(k, None, random, _SEARCH_SECONDS * effort)
        return Groups.of(centres, np.arange(len(centres)))

    def start_from(self, data: TrainingSet, model: Groups) -> Groups:
        """Return the groups as they are."""
        return model

    def finish(
        self,
        data: TrainingSet,
        candidate: Candidate,
        model: Groups,
        random: np.random.Generator,
        *,
        effort: float,
        is_alone: bool,
    ) -> Fit[Groups]:
        """Set the centres' gap penalty, and move the groups' means. One step is all it takes."""
        points = data.plain.points
        sums = model.centres.measure(points).sums
        centres = model.centres.with_gap_penalty(sums.weight, sums.pooled_variance)
        model = replace(model, centres=centres)
        return Fit.from_statistics(candidate, model, model.measure(points), data.basis, steps=1)

    def relabel(
        self, model: Groups, points: Points, random: np.random.Generator, *, afresh: bool
    ) -> Ints:
        """Fit centres again, and give each to the group that has most of its rows.

        Only a border through dense rows then moves.
        """
        k = len(model)
        start = model.centres
        if afresh:
            n_centres = min(_FRESH_CENTRES_PER_CENTRE * len(start), _MAX_FRESH_CENTRES)
            start = kmeans_search.seed_centres(points, n_centres, random)
        centre = fit_kmeans(points, start, max_steps=5, tolerance=1e-3).label
        centre_and_group = centre * k + model.label(points)
        votes = np.bincount(centre_and_group, points.weight, (centre.max() + 1) * k)
        owner = votes.reshape(-1, k).argmax(axis=1)
        return owner[centre]

    def predict(self, model: Groups, points: Points, space: Space) -> Outputs:
        """Return each row's group, and its distance from the nearest centre."""
        outputs = KMEANS.predict(model.centres, points, space)
        return outputs | {"cluster": model.owner[outputs["cluster"]]}

    def transform(self, model: Groups, points: Points) -> Floats:
        """Return each row's distance from the nearest centre of every group: (n_points, k)."""
        distances = KMEANS.transform(model.centres, points)
        nearest = [distances[:, model.owner == group].min(axis=1) for group in range(len(model))]
        return np.column_stack(nearest)

    def describe(self, fit: Fit[Groups], scale: Floats) -> dict[str, Any]:
        """Return the name, and the mean squared error around the centres."""
        name = f"Groups of any shape ({len(fit.model.centres)} centres)"
        return {"name": name, "error": fit.score}

    def to_stored(self, model: Groups) -> StoredParameters:
        """Return the centres and their owners."""
        entry, arrays = KMEANS.to_stored(model.centres)
        arrays["centres"] = model.centres.means
        arrays["centre_shares"] = model.centres.shares
        arrays["owner"] = model.owner.astype(np.float64)
        return StoredParameters(entry, arrays)

    def from_stored(self, centres: KMeans, entry: dict[str, Any], read: ReadArray) -> Groups:
        """Rebuild the groups whose means and shares are `centres`."""
        owner = read("owner", None)
        if not np.array_equal(np.unique(owner), np.arange(len(centres))):
            raise ValueError("a centre has no group, or a group no centre")
        means = read("centres", len(owner), centres.means.shape[1])
        shares = read("centre_shares", len(owner), centres.shares.shape[1])
        owned = KMEANS.from_stored(KMeans(means, shares, centres.level_column), entry, read)
        return Groups(whole=centres, centres=owned, owner=owner.astype(np.int64))

    def to_sklearn(self, model: Groups, space: Space, is_scaled: bool) -> list[Any]:
        """Return a classifier by the nearest centre, after a StandardScaler if `is_scaled`."""
        from sklearn.neighbors import KNeighborsClassifier

        *scaling, kmeans = KMEANS.to_sklearn(model.centres, space, is_scaled)
        classifier = KNeighborsClassifier(1).fit(kmeans.cluster_centers_, model.owner)
        return [*scaling, classifier]

    def decision_rule(self, model: Groups) -> DecisionRule:
        """Return the centres' rule, with the group of each."""
        return KMEANS.decision_rule(model.centres)._replace(owner=model.owner)


FAMILY = GroupsFamily()
