"""Opening cells with the sample.

A cell goes to a cluster whole, though a boundary may cut it. Its sampled rows show how: they take
the cell's place and share its weight. A cell without sampled rows stays, so rare rows are never
lost.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Members, Points, Sums, add_members
from dask_scalable.models.base import TINY
from dask_scalable.summary.summary import Summary

# Two rows understate a deviation by the root of 2. A larger ratio means that the cell holds rows
# unlike these.
_MAX_STRETCH = 1.5


class ExpandedCells(NamedTuple):
    """A summary as points: the sampled rows of the opened cells, and then the other cells."""

    points: Points
    cell: Ints  # (n_points,) the cell behind each point


class CellLabels(NamedTuple):
    """How cells lie among clusters."""

    is_cut: Mask  # (n_cells,) whether the cell has points in more than one cluster
    label: Ints  # (n_cells,) the cluster of one of its points


def expand_cells(
    summary: Summary, space: Space, *, matched: bool, wanted: Mask | None = None
) -> ExpandedCells:
    """Return the summary as points, with cells replaced by their sampled rows.

    With `matched`, a cell's rows are shifted and stretched to its exact mean and variance.
    `wanted` (n_cells,) tells which cells may be opened; by default all.
    """
    cells = summary.cells
    sample = summary.sample
    n_sampled = np.bincount(sample.cell, minlength=len(cells))
    min_sampled = 2 if matched else 1
    is_opened = (n_sampled >= min_sampled) & (cells.rows > 1)
    if wanted is not None:
        is_opened &= wanted

    picks = np.flatnonzero(is_opened[sample.cell])
    cell = sample.cell[picks]
    rows = space.points_of_rows(sample.rows.take(picks))
    sampled_weight = np.bincount(cell, rows.weight, len(cells))
    rows = rows._replace(
        rows=cells.rows[cell] / n_sampled[cell],
        weight=rows.weight * (cells.weight[cell] / sampled_weight[cell]),
    )
    if matched and not summary.is_lossless:
        opened = np.flatnonzero(is_opened)
        rows = _match_moments(
            rows,
            cell=np.searchsorted(opened, cell),
            mean=(cells.mean[opened] - space.centre) / space.scale,
            variance=cells.variance[opened] / space.scale**2,
        )

    closed = np.flatnonzero(~is_opened)
    points = _concatenate(rows, space.points_of_cells(cells.take(closed)))
    return ExpandedCells(points, np.concatenate([cell, closed]))


def count_plain_points(summary: Summary) -> int:
    """Return how many points `expand_cells` gives without matching, at no cost in memory."""
    n_sampled = np.bincount(summary.sample.cell, minlength=len(summary.cells))
    return int(np.maximum(n_sampled, 1).sum())


def _match_moments(rows: Points, cell: Ints, mean: Floats, variance: Floats) -> Points:
    """Shift and stretch each cell's rows to its `mean` and `variance`, both (n_cells, d).

    What variance the stretch cannot give stays inside the points.
    """
    # Without their categories, since only the numbers are matched.
    numbers = rows._replace(level_start=rows.level_start[:0], level_column=rows.level_column[:0])
    sums = Sums.zeros(len(mean), numbers)
    add_members(numbers, Members.hard(cell), mean, sums)
    known_weight = np.maximum(sums.column_weight, TINY)
    shift = sums.offset_sums / known_weight
    sampled_variance = np.maximum(sums.square_sums / known_weight - shift**2, 0.0)
    least_variance = np.maximum(variance / _MAX_STRETCH**2, TINY)
    stretch = np.sqrt(variance / np.maximum(sampled_variance, least_variance))

    values = rows.values - (mean + shift).take(cell, axis=0)
    values *= stretch.take(cell, axis=0)
    values += mean.take(cell, axis=0)
    if len(rows.presence):
        values *= rows.presence
    unexplained = np.maximum(variance - sampled_variance * stretch**2, 0.0)
    return rows._replace(values=values, variance=unexplained.take(cell, axis=0))


def _concatenate(rows: Points, cells: Points) -> Points:
    """Return the rows and then the cells as one set of points."""
    presence = rows.presence
    if len(rows.presence) or len(cells.presence):
        presence = np.concatenate([_presence_of(rows), _presence_of(cells)])
    # Covariances must go with all variances or with none, and matched rows have only variances.
    covariance = rows.covariance if len(rows.variance) else cells.covariance
    return Points(
        rows=np.concatenate([rows.rows, cells.rows]),
        weight=np.concatenate([rows.weight, cells.weight]),
        values=np.concatenate([rows.values, cells.values]),
        presence=presence,
        variance=np.concatenate([rows.variance, cells.variance]),
        covariance=covariance,
        level_start=np.concatenate([rows.level_start, cells.level_start[1:] + len(rows.level)]),
        level=np.concatenate([rows.level, cells.level]),
        level_share=np.concatenate([rows.level_share, cells.level_share]),
        level_column=cells.level_column,
    )


def _presence_of(points: Points) -> Floats:
    """Return `presence` as (n_points, d), also for points without gaps."""
    return points.presence if len(points.presence) else np.ones(points.values.shape)


def label_cells(cell: Ints, label: Ints, n_cells: int) -> CellLabels:
    """Tell from each point's `cell` and `label`, both (n_points,), which cells a boundary cuts."""
    cell_label = np.zeros(n_cells, np.int64)
    cell_label[cell] = label
    n_dissenting = np.bincount(cell, label != cell_label[cell], n_cells)
    return CellLabels(is_cut=n_dissenting > 0, label=cell_label)
