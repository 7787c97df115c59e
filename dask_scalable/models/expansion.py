"""Opening cells with the sample.

A cell goes to a cluster whole, though a boundary may cut it. Its sampled rows show how: they take
the cell's place and share its weight. A cell without sampled rows stays, so rare rows are never lost.
"""

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Members, Points, Sums, add_members
from dask_scalable.summary.summary import Summary

# Two rows understate a deviation by the root of 2. A larger ratio means that the cell holds rows unlike these.
_MOST_STRETCH = 1.5


def expand_cells(
    summary: Summary, space: Space, matched: bool, wanted: Mask | None = None
) -> tuple[Points, Ints]:
    """The summary as points, with the `wanted` cells opened, and the cell behind each point.

    With `matched`, a cell's rows are shifted and stretched to its exact mean and variance.
    """
    cells, sample = summary.cells, summary.sample
    drawn = np.bincount(sample.cell, minlength=len(cells))
    opened = (drawn >= (2 if matched else 1)) & (cells.rows > 1)
    if wanted is not None:
        opened &= wanted
    picks, closed = np.flatnonzero(opened[sample.cell]), np.flatnonzero(~opened)
    cell = sample.cell[picks]
    rows = space.points_of_rows(sample.rows.take(picks))
    drawn_weight = np.bincount(cell, rows.weight, len(cells))
    rows = rows._replace(
        rows=cells.rows[cell] / drawn[cell],
        weight=rows.weight * (cells.weight[cell] / drawn_weight[cell]),
    )
    if matched and not summary.is_lossless:
        rows = _matched(
            rows, cell, (cells.mean - space.centre) / space.scale, cells.variance / space.scale**2
        )
    return _joined(rows, space.points_of_cells(cells.take(closed))), np.concatenate([cell, closed])


def _matched(rows: Points, cell: Ints, mean: Floats, variance: Floats) -> Points:
    numeric = rows._replace(level_start=rows.level_start[:0], level_column=rows.level_column[:0])
    sums = Sums.zeros(len(mean), numeric)
    add_members(numeric, Members.hard(cell), mean, sums)
    known = np.maximum(sums.column_weight, 1e-300)
    shift = sums.first / known
    drawn_variance = np.maximum(sums.second / known - shift**2, 0.0)
    stretch = np.sqrt(
        variance / np.maximum(drawn_variance, np.maximum(variance / _MOST_STRETCH**2, 1e-300))
    )
    values = rows.values - (mean + shift).take(cell, axis=0)
    values *= stretch.take(cell, axis=0)
    values += mean.take(cell, axis=0)
    if len(rows.presence):
        values *= rows.presence
    unexplained = np.maximum(variance - drawn_variance * stretch**2, 0.0)
    return rows._replace(values=values, variance=unexplained.take(cell, axis=0))


def _joined(rows: Points, cells: Points) -> Points:
    def both(name: str) -> Floats:
        return np.concatenate([getattr(rows, name), getattr(cells, name)])

    presence = rows.presence
    if len(rows.presence) or len(cells.presence):
        presence = np.concatenate(
            [p.presence if len(p.presence) else np.ones(p.values.shape) for p in (rows, cells)]
        )
    return Points(
        rows=both("rows"),
        weight=both("weight"),
        values=both("values"),
        presence=presence,
        variance=both("variance"),
        covariance=rows.covariance if len(rows.variance) else cells.covariance,
        level_start=np.concatenate([rows.level_start, cells.level_start[1:] + len(rows.level)]),
        level=both("level"),
        level_share=both("level_share"),
        level_column=cells.level_column,
    )


def cut_cells(cell: Ints, label: Ints, count: int) -> tuple[Mask, Ints]:
    """Which of `count` cells have points in more than one cluster, and a cluster of each."""
    some_label = np.zeros(count, np.int64)
    some_label[cell] = label
    return np.bincount(cell, label != some_label[cell], count) > 0, some_label
