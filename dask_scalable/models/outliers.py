"""The few extreme rows that `scale="auto"` keeps from taking a cluster, or from setting a column's scale."""

import numpy as np

from dask_scalable.arrays import Floats, Mask
from dask_scalable.kernels.kmeans import assign, between
from dask_scalable.kernels.points import Points
from dask_scalable.settings import ModelSettings
from dask_scalable.summary.summary import Summary

# The bulk of a column is all but this share at either end. An extreme value lies several widths of the bulk beyond it:
# for a Gaussian, 16 standard deviations out.
_TAIL, _WIDTHS = 0.01, 3.0
# This many extreme rows, close together for their distance from the rest, are a rare group.
FEWEST_IN_A_GROUP, _CLOSE = 10, 0.25
_FEWEST_ROWS, _MOST_CELLS = 100, 2000


def excess(summary: Summary) -> Floats:
    """(cells, columns): how far each cell's mean lies beyond the column's bulk, in signed widths of the bulk."""
    cells, found = summary.cells, np.zeros(summary.cells.mean.shape)
    for j, (mean, known) in enumerate(zip(cells.mean.T, cells.known_weight.T > 0, strict=True)):
        order = np.flatnonzero(known)[np.argsort(mean[known])]
        rows = np.cumsum(cells.rows[order])
        if len(rows) and rows[-1] >= _FEWEST_ROWS:
            tail = max(_TAIL * rows[-1], 3)
            low, high = mean[order[np.searchsorted(rows, [tail + 1, rows[-1] - tail])]]
            # A column that nearly always has one value gives no yardstick.
            found[:, j] = (mean - np.clip(mean, low, high)) * known / ((high - low) or np.inf)
    return found


def outlier_cells(summary: Summary, settings: ModelSettings) -> Mask:
    found = np.zeros(len(summary.cells), bool)
    if settings.scale != "auto" or not len(summary.origin):
        return found
    beyond, rows = excess(summary), summary.cells.rows
    reach = np.abs(beyond).max(axis=1)
    far = np.argsort(-reach, kind="stable")[
        : min(np.count_nonzero(reach > _WIDTHS / 2), _MOST_CELLS)
    ]
    if len(far):
        close = between(beyond[far], beyond[far]) <= (_CLOSE * reach[far, None]) ** 2
        is_core = close @ rows[far] >= FEWEST_IN_A_GROUP
        found[far] = (reach[far] > _WIDTHS) & ~close[is_core].any(axis=0)
    return found


def among(values: Floats, outliers: Points) -> Mask:
    """Which scaled rows are those of the outlier cells."""
    cell, cost, _ = assign(Points.of_values(values), outliers.values, np.empty((outliers.size, 0)))
    # No row of a cell is further from its mean than the root of the cell's whole scatter.
    radius = outliers.variance.sum(axis=1) * outliers.rows + 1e-12 * (
        1 + (outliers.values**2).sum(axis=1)
    )
    gaps = 0 if not len(outliers.presence) else (outliers.presence[cell] < 1).sum(axis=1)
    return (cost <= radius[cell]) & (np.isnan(values).sum(axis=1) <= gaps)
