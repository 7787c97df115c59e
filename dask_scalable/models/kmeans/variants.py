"""Three further ways to take Lloyd's steps on points, which finish particular K-means fits."""

from dataclasses import replace

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.lloyd import step_among_neighbours
from dask_scalable.kernels.points import Points, Sums
from dask_scalable.models.base import TINY
from dask_scalable.models.kmeans.loop import CentreMove
from dask_scalable.models.kmeans.model import KMeans

_MAX_NEIGHBOURS = 24
_STEPS_BETWEEN_NEIGHBOUR_SEARCHES = 4
# A share of the error.
_SPHERE_TOLERANCE = 1e-7
# What an incomplete row counts for in a cluster's size, beside a complete one.
_INCOMPLETE_ROW_SHARE = 0.001
# The points are settled when no more than this share of their weight changes its cluster.
_SETTLED_SHARE = 1e-4


class NeighbourAssigner:
    """Lets a point meet only the centres nearest to its own. For complete numbers and a large K.

    `label` (n_points,) gives each point's centre at the start, and is changed in place.
    """

    def __init__(self, points: Points, model: KMeans, label: Ints) -> None:
        self.model = model
        self._points = points
        self._label = label
        k, d = model.means.shape
        self._n_neighbours = min(4 + 2 * d, _MAX_NEIGHBOURS, k)
        self._neighbours = np.empty((k, 0), np.int64)
        self._sums = np.zeros((k, d))
        self._sizes = np.zeros(k)
        self._n_moves = 0

    def assign_rows(self) -> bool:
        """Assign the points and sum them by cluster. It never finds them settled."""
        means = self.model.means
        if self._n_moves % _STEPS_BETWEEN_NEIGHBOUR_SEARCHES == 0:
            self._neighbours = _nearest_centres(means, self._n_neighbours)
        self._sums.fill(0.0)
        self._sizes.fill(0.0)
        step_among_neighbours(
            self._points.values,
            self._points.weight,
            means,
            self._neighbours,
            self._label,
            self._sums,
            self._sizes,
        )
        return True

    def move_centres(self) -> CentreMove:
        """Move each centre that has members to their mean."""
        sizes = self._sizes[:, None]
        means = np.where(sizes > 0, self._sums / np.maximum(sizes, TINY), self.model.means)
        self.model = replace(self.model, means=means)
        self._n_moves += 1
        return CentreMove()


def _nearest_centres(means: Floats, count: int) -> Ints:
    """Return the `count` centres nearest to each, itself among them: (k, count)."""
    _, nearest = scipy.spatial.cKDTree(means).query(means, range(1, count + 1))
    return np.ascontiguousarray(nearest, np.int64)


class SphereAssigner:
    """Keeps the centres on the unit sphere around `zero` (d,), for the cosine metric."""

    _sums: Sums

    def __init__(self, points: Points, model: KMeans, zero: Floats) -> None:
        self.model = model.on_sphere(zero)
        self._points = points
        self._error = np.inf

    def assign_rows(self) -> bool:
        """Assign all points. They are settled if the error has all but stopped falling."""
        error_before = self._error
        self._sums, self._error = self.model.measure(self._points)
        is_settled = self._error >= error_before * (1 - _SPHERE_TOLERANCE)
        return not is_settled

    def move_centres(self) -> CentreMove:
        """Move each centre to its members' mean direction."""
        self.model = self.model.updated(self._sums)
        return CentreMove()


class GapPenaltyAssigner:
    """Assigns under the gap penalty, and sets that anew with every move.

    The sizes behind the penalty count complete rows, or a cluster would keep the incomplete ones
    that it has drawn. With `holds_centres`, a move changes only the penalty.
    """

    def __init__(self, points: Points, model: KMeans, label: Ints, *, holds_centres: bool) -> None:
        self.model = model
        self.label = label
        self._points = points
        self._holds_centres = holds_centres
        self._size_weight = points.weight * (points.presence.min(axis=1) + _INCOMPLETE_ROW_SHARE)

    def assign_rows(self) -> bool:
        """Assign all points. They are settled if hardly any change their cluster."""
        weight = self._points.weight
        label_before = self.label
        self.label = self.model.label(self._points)
        changed_weight = weight @ (label_before != self.label)
        return bool(changed_weight > _SETTLED_SHARE * weight.sum())

    def move_centres(self) -> CentreMove:
        """Move the centres, unless they are held, and set the penalty by the clusters' sizes."""
        sums = self.model.measure_labelled(self._points, self.label).sums
        if not self._holds_centres:
            self.model = self.model.updated(sums)
        sizes = np.bincount(self.label, self._size_weight, len(self.model))
        self.model = self.model.with_gap_penalty(sizes, sums.pooled_variance)
        return CentreMove()
