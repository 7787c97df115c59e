"""Bringing cells back within a budget, by the merges that add least scatter."""

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, roots_of
from dask_scalable.kernels.divide import divide, leaves_of
from dask_scalable.kernels.ward import agglomerate
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.summary import Summary, compact

_GROUP_SIZE = 256


def merge_plan(points: Floats, weight: Floats, seed: int) -> tuple[Ints, Floats]:
    """Ward's merges among nearby points, as `agglomerate` gives them. `points` may have NaN at gaps."""
    n, gaps = len(points), np.isnan(points)
    order, starts = np.arange(n), np.zeros(1, np.int64)
    if n > 2 * _GROUP_SIZE:
        tree = divide(points, weight, seed, leaf_size=_GROUP_SIZE)
        order, starts = tree.order, tree.start[leaves_of(tree)]
    # Equal points cannot be divided, and the chain is quadratic in a group's size.
    sizes = np.diff(starts, append=n)
    large = sizes > 2 * _GROUP_SIZE
    cuts = [
        np.arange(s, s + size, _GROUP_SIZE)
        for s, size in zip(starts[large], sizes[large], strict=True)
    ]
    bounds = np.unique(np.concatenate([starts, *cuts, [n]]))
    if gaps.any():
        known = np.add.reduceat(~gaps[order], bounds[:-1], dtype=np.int64)
        means = np.add.reduceat(np.where(gaps, 0, points)[order], bounds[:-1]) / np.maximum(
            known, 1
        )
        points = points.copy()
        points[order] = np.where(
            gaps[order], np.repeat(means, np.diff(bounds), axis=0), points[order]
        )
    return agglomerate(points, weight, order, bounds)


def _after_merges(count: int, movable: Ints, into: Ints, merged: Ints) -> Ints:
    """New labels for `count` cells. `into` is a plan for the `movable` ones, of which the `merged` follow it."""
    root = np.arange(count)
    root[movable[merged]] = movable[into[merged]]
    return compact(roots_of(root))


def shrink(
    summary: Summary, most: int, standard: bool, free: Mask | None = None
) -> tuple[Summary, Ints]:
    """Merge among the `free` cells until at most `most` of them are left. Also returns each old cell's new place."""
    place = np.arange(len(summary.cells))
    movable = place if free is None else np.flatnonzero(free)
    while len(movable) > most:
        cells = summary.cells if len(movable) == len(summary.cells) else summary.cells.take(movable)
        projection = Projection.for_cells(cells, summary, standard)
        into, cost = merge_plan(projection.of_cells(cells), cells.weight, seed=len(cells))
        # A group that is merged down to very few cells would be better off trading with its neighbours.
        wanted = min(len(cells) - most, max(len(cells) * 7 // 8, 1), int(np.isfinite(cost).sum()))
        cheapest = np.argsort(cost, kind="stable")[:wanted]
        label = _after_merges(len(summary.cells), movable, into, cheapest)
        summary, place, movable = summary.regrouped(label), label[place], np.unique(label[movable])
    return summary, place


def join_small(summary: Summary, fewest: int, standard: bool) -> Summary:
    """Merge cells of under `fewest` rows, among themselves while there are enough, and the last with a neighbour."""
    while (small := np.flatnonzero(summary.cells.rows < fewest)).size:
        if len(small) > 1:
            summary = shrink(
                summary, max(len(small) * 2 // 3, 1), standard, summary.cells.rows < fewest
            )[0]
            continue
        points = Projection.for_cells(summary.cells, summary, standard).of_cells(summary.cells)
        apart, label = (
            np.nansum((points - points[small]).astype(np.float64) ** 2, axis=1),
            np.arange(len(points)),
        )
        apart[small] = np.inf
        label[small] = apart.argmin()
        summary = summary.regrouped(compact(label))
    return summary


def merge_dense(
    summary: Summary, free: Mask, widest: Floats, standard: bool
) -> tuple[Summary, Ints]:
    """Let CS cells take in their nearest free neighbour while no variance passes `widest`. Returns as `shrink`."""
    place, movable = np.arange(len(summary.cells)), np.flatnonzero(free)
    while len(movable) > 1:
        cells = summary.cells.take(movable)
        projection = Projection.for_cells(cells, summary, standard)
        into, cost = merge_plan(projection.of_cells(cells), np.ones(len(cells)), seed=len(cells))
        # The pairs at the foot of the merge tree: the first to join its partner, and joined by none.
        joining = np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()]
        first = joining[np.unique(into[joining], return_index=True)[1]]
        first = first[
            ~np.isin(first, into[joining]) & (cells.rows[first] + cells.rows[into[first]] > 2)
        ]
        pair = np.full(len(cells), -1)
        pair[first] = pair[into[first]] = np.arange(len(first))
        dense = first[(cells.grouped(pair, len(first)).variance <= widest).all(axis=1)]
        if not len(dense):
            break
        label = _after_merges(len(summary.cells), movable, into, dense)
        summary, place, movable = summary.regrouped(label), label[place], np.unique(label[movable])
        # Among many cells each sweep finds a few more pairs, for hundreds of sweeps.
        if len(dense) < len(movable) / 20:
            break
    return summary, place
