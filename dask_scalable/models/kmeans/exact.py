"""Exact Lloyd steps on rows and cells alike, which is also called extended K-means."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Ints, Mask
from dask_scalable.kernels.kmeans import assign_picks, assign_scratch
from dask_scalable.kernels.lloyd import HamerlyState, move_centres
from dask_scalable.kernels.points import Members, Points, Sums, add_members, clusters_in_lanes
from dask_scalable.models.kmeans.loop import CentreMove, run_lloyd
from dask_scalable.models.kmeans.model import KMeans, impurity, recentred

# Work, in full passes over the points, that comes on top of assigning them.
_PASSES_PER_RUN = 2
_PASSES_PER_MOVE = 0.1


class LloydResult(NamedTuple):
    """Where Lloyd's steps have led."""

    model: KMeans
    error: float  # of `model` with the members that made it
    label: Ints  # (n_points,) those members
    n_passes: float  # roughly the full passes over the points that it took
    steps: int
    sums: Sums  # of those members, around `model`


def fit_kmeans(
    points: Points, model: KMeans, max_steps: int, tolerance: float = 0.0
) -> LloydResult:
    """Step until a move saves no more than `tolerance` of the error. Reseed empty clusters."""
    n_steps = 0
    n_passes = 0.0
    while True:
        assigner = BoundedAssigner(points, model, checks_labels=not tolerance)
        n_moves = run_lloyd(assigner, max_steps - n_steps, tolerance * assigner.first_error)
        n_steps += n_moves
        passes_to_assign = assigner.n_visited / points.size
        n_passes = n_passes + _PASSES_PER_RUN + passes_to_assign + _PASSES_PER_MOVE * n_moves

        # The steps keep running sums, which drift. This is their last move again, made exactly.
        drifted = assigner.model()
        label = assigner.label
        del assigner  # It holds several numbers for every point.
        sums = drifted.measure_labelled(points, label).sums
        model = drifted.updated(sums)
        sums = recentred(sums, model.means - drifted.means)
        result = LloydResult(model, model.error(sums), label, n_passes, n_steps, sums)

        if sums.weight.all() or n_steps >= max_steps:
            return result
        reseeded = _reseed(points, model, is_empty=sums.weight == 0)
        if reseeded is None:
            return result
        model = reseeded


class BoundedAssigner:
    """Assigns exactly, but revisits only points whose cluster could have changed (Hamerly's bound).

    With `checks_labels`, the points count as settled when none of those revisited changes its
    cluster. They always do when none is in doubt.
    """

    def __init__(self, points: Points, model: KMeans, *, checks_labels: bool) -> None:
        self._points = points
        self._level_column = model.level_column
        self._checks_labels = checks_labels
        self._has_moved = False
        self._scratch = assign_scratch(len(model))
        # The points in doubt are the first `_n_doubtful` of `_doubtful`. Entry i of the labels and
        # costs below belongs to the i-th of them.
        self._doubtful = np.arange(points.size)
        self._n_doubtful = points.size
        self._new_label, self._cost, self._second_cost = model.assign(points, "second")
        self._state = _running_sums(points, model, self._new_label)

        self.n_visited = points.size
        cell_weight = points.weight[points.first_cell :]
        error_within_cells = np.einsum("n,nd->", cell_weight, points.variance)
        self.first_error = (points.weight * self._cost).sum() + error_within_cells

    @property
    def label(self) -> Ints:
        """The labels that made the centres: (n_points,)."""
        return self._state.label

    def model(self) -> KMeans:
        """Return the centres as they are now."""
        k = len(self._state.n_members)
        means = self._state.centres.T[:k].copy()
        shares = self._state.shares.T[:k].copy()
        return KMeans(means, shares, self._level_column)

    def assign_rows(self) -> bool:
        """Assign the points in doubt again, and tell whether another move is needed."""
        if not self._has_moved:
            return True  # All were assigned when this was made.
        if not self._n_doubtful:
            return False
        doubtful = self._doubtful[: self._n_doubtful]
        assign_picks(
            self._points,
            doubtful,
            self._state.centres,
            self._state.level_cost,
            self._scratch,
            self._new_label,
            self._cost,
            self._second_cost.reshape(self._points.size, 1),
        )
        self.n_visited += len(doubtful)
        if not self._checks_labels:
            return True
        return not np.array_equal(self._new_label[: len(doubtful)], self.label[doubtful])

    def move_centres(self) -> CentreMove:
        """Take in the new labels, move the centres, and find the points that are now in doubt."""
        self._n_doubtful, saving = move_centres(
            self._points,
            self._doubtful,
            self._n_doubtful,
            self._new_label,
            self._cost,
            self._second_cost,
            self._state,
        )
        self._has_moved = True
        return CentreMove(saving, needs_reseeding=not self._state.n_members.all())


def _running_sums(points: Points, model: KMeans, label: Ints) -> HamerlyState:
    """Return what the kernel `move_centres` keeps between steps, for these first labels."""
    k = len(model)
    n_categorical = model.level_column.max(initial=-1) + 1
    sums = Sums.zeros(k, points)
    add_members(points, Members.hard(label), np.zeros_like(model.means), sums)
    return HamerlyState(
        label=label.copy(),
        margin=np.empty(points.size),
        n_members=np.bincount(label, minlength=k),
        column_weight=sums.column_weight,
        total=sums.offset_sums,
        levels=sums.levels,
        centres=clusters_in_lanes(model.means),
        shares=clusters_in_lanes(model.shares),
        level_cost=clusters_in_lanes(model.level_cost),
        moved=np.empty(k),
        by_column=np.empty((2, n_categorical)),
    )


def _reseed(points: Points, model: KMeans, is_empty: Mask) -> KMeans | None:
    """Move empty clusters onto the points with most error; None if all points are on centres."""
    cost = model.assign(points).cost
    # A little less than the cost, so that rounding does not pass for error.
    # The impurity, a cell's own mix of categories, is error that no centre can remove.
    excess = points.weight * (cost * (1 - 1e-9) - impurity(points))
    worst = np.argsort(-excess, kind="stable")[: is_empty.sum()]
    worst = worst[excess[worst] > 0]
    if not len(worst):
        return None
    with_spares = model.joined(KMeans.at_points(points, worst))
    kept = np.arange(len(model))
    refilled = np.flatnonzero(is_empty)[: len(worst)]
    kept[refilled] = len(model) + np.arange(len(worst))
    return with_spares.take(kept)
