"""Bringing cells back within a budget, by the merges that add least scatter (Ward's rule).

`is_standardised` tells whether numeric columns are divided by their standard deviations.

A plan tells, for each cell, which other it would be merged `into`, and at what `cost`. The cost is
infinite for a cell that joins none.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, roots_of
from dask_scalable.kernels.divide import divide, leaves_of
from dask_scalable.kernels.ward import WardMerges, agglomerate
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.summary import Summary, compact_labels

# Ward's rule is applied exactly within groups of about this many neighbours.
_GROUP_SIZE = 256
_MAX_GROUP_SIZE = 2 * _GROUP_SIZE


class ShrunkSummary(NamedTuple):
    """A summary after some of its cells were merged, and where each old cell went."""

    summary: Summary
    new_cell: Ints  # (n_old_cells,)


def shrink(
    summary: Summary, max_cells: int, is_standardised: bool, is_free: Mask | None = None
) -> ShrunkSummary:
    """Merge among the free cells, or among all, until at most `max_cells` of those are left."""
    new_cell = np.arange(len(summary.cells))
    movable = new_cell if is_free is None else np.flatnonzero(is_free)
    while len(movable) > max_cells:
        n_movable = len(movable)
        cells = summary.cells if n_movable == len(summary.cells) else summary.cells.take(movable)
        plan = _plan_merges(cells, cells.weight, summary, is_standardised)

        # A group that is merged down to very few cells would be better off trading with its
        # neighbours, so one sweep leaves an eighth of the cells.
        max_in_sweep = max(n_movable * 7 // 8, 1)
        merged = _cheapest_first(plan)[: min(n_movable - max_cells, max_in_sweep)]

        labels = _labels_after(plan, merged, movable, len(summary.cells))
        summary = summary.regrouped(labels)
        new_cell = labels[new_cell]
        movable = np.unique(labels[movable])
    return ShrunkSummary(summary, new_cell)


def join_small(summary: Summary, min_rows: int, is_standardised: bool) -> Summary:
    """Merge cells of under `min_rows` rows among themselves, and the last one with its neighbour.

    No cell then gives away a single row, which is what `raw_rows="drop"` promises.
    """
    while True:
        is_small = summary.cells.rows < min_rows
        small = np.flatnonzero(is_small)
        if not len(small):
            return summary
        if len(small) == 1:
            summary = _join_nearest(summary, int(small[0]), is_standardised)
        else:
            max_cells = len(small) * 2 // 3
            summary = shrink(summary, max_cells, is_standardised, is_free=is_small).summary


def _join_nearest(summary: Summary, cell: int, is_standardised: bool) -> Summary:
    """Merge one cell with the cell that is nearest to it."""
    projection = Projection.for_cells(summary.cells, summary, is_standardised)
    points = projection.project_cells(summary.cells)
    offsets = (points - points[cell]).astype(np.float64)
    distances = np.nansum(offsets**2, axis=1)
    distances[cell] = np.inf
    labels = np.arange(len(points))
    labels[cell] = distances.argmin()
    return summary.regrouped(compact_labels(labels))


def merge_dense(
    summary: Summary, is_free: Mask, max_variance: Floats, is_standardised: bool
) -> ShrunkSummary:
    """Let CS cells take in their nearest free neighbour, while no variance passes `max_variance`.

    is_free: (n_cells,)
    max_variance: (n_columns,)
    """
    new_cell = np.arange(len(summary.cells))
    movable = np.flatnonzero(is_free)
    while len(movable) > 1:
        cells = summary.cells.take(movable)
        plan = _plan_merges(cells, np.ones(len(cells)), summary, is_standardised)
        merged = _dense_merges(cells, plan, max_variance)
        if not len(merged):
            break

        labels = _labels_after(plan, merged, movable, len(summary.cells))
        summary = summary.regrouped(labels)
        new_cell = labels[new_cell]
        movable = np.unique(labels[movable])
        # Among many cells each sweep finds a few more pairs, for hundreds of sweeps.
        if len(merged) < len(movable) / 20:
            break
    return ShrunkSummary(summary, new_cell)


def _dense_merges(cells: Cells, plan: WardMerges, max_variance: Floats) -> Ints:
    """Return the cells whose planned merge makes a pair with no variance above `max_variance`."""
    # The pairs at the foot of the merge tree: the first to join its partner, and joined by none.
    joining = _cheapest_first(plan)
    partners, first_to_join = np.unique(plan.into[joining], return_index=True)
    candidates = joining[first_to_join]
    is_joined = np.isin(candidates, partners)
    are_single_rows = cells.rows[candidates] + cells.rows[partners] <= 2
    candidates = candidates[~is_joined & ~are_single_rows]

    pair_of_cell = np.full(len(cells), -1)
    pair_of_cell[candidates] = np.arange(len(candidates))
    pair_of_cell[plan.into[candidates]] = np.arange(len(candidates))
    pairs = cells.grouped(pair_of_cell, len(candidates))
    is_dense = (pairs.variance <= max_variance).all(axis=1)
    return candidates[is_dense]


def _plan_merges(
    cells: Cells, weight: Floats, summary: Summary, is_standardised: bool
) -> WardMerges:
    """Return Ward's merges within groups of nearby `cells`, on the scale of `summary`."""
    points = Projection.for_cells(cells, summary, is_standardised).project_cells(cells)
    n_points = len(points)
    order = np.arange(n_points)
    starts = np.zeros(1, np.int64)
    if n_points > _MAX_GROUP_SIZE:
        tree = divide(points, weight, seed=n_points, leaf_size=_GROUP_SIZE)
        order = tree.order
        starts = tree.start[leaves_of(tree)]
    bounds = _group_bounds(starts, n_points)
    points = _fill_gaps(points, order, bounds)
    return agglomerate(points, weight, order, bounds)


def _group_bounds(starts: Ints, n_points: int) -> Ints:
    """Return the bounds of the groups that begin at `starts`, with large ones cut into pieces.

    Equal points cannot be divided, and the chain is quadratic in a group's size.
    """
    sizes = np.diff(starts, append=n_points)
    is_large = sizes > _MAX_GROUP_SIZE
    cuts = [
        np.arange(start, start + size, _GROUP_SIZE)
        for start, size in zip(starts[is_large], sizes[is_large], strict=True)
    ]
    return np.unique(np.concatenate([starts, *cuts, [n_points]]))


def _fill_gaps(points: Floats, order: Ints, bounds: Ints) -> Floats:
    """Return `points` with each NaN replaced by the mean of its group, or else by zero.

    Group g is `order[bounds[g]:bounds[g + 1]]`.
    """
    is_gap = np.isnan(points)
    if not is_gap.any():
        return points
    starts = bounds[:-1]
    n_known = np.add.reduceat(~is_gap[order], starts, dtype=np.int64)
    sums = np.add.reduceat(np.where(is_gap, 0, points)[order], starts)
    group_means = sums / np.maximum(n_known, 1)
    means_in_order = np.repeat(group_means, np.diff(bounds), axis=0)
    filled = points.copy()
    filled[order] = np.where(is_gap[order], means_in_order, points[order])
    return filled


def _cheapest_first(plan: WardMerges) -> Ints:
    """Return the points that join another, in the order of their costs."""
    n_merges = np.isfinite(plan.cost).sum()
    return np.argsort(plan.cost, kind="stable")[:n_merges]


def _labels_after(plan: WardMerges, merged: Ints, movable: Ints, n_cells: int) -> Ints:
    """Return new labels for all cells, (n_cells,), after some merges.

    `plan` is for the `movable` cells, and `merged` are the positions in it that follow it.
    """
    parent = np.arange(n_cells)
    parent[movable[merged]] = movable[plan.into[merged]]
    return compact_labels(roots_of(parent))
