"""The few extreme rows that `scale="auto"` keeps from taking a cluster or setting a scale."""

import numpy as np

from dask_scalable.arrays import Floats, Mask
from dask_scalable.kernels.kmeans import assign, squared_distances_between
from dask_scalable.kernels.points import Points
from dask_scalable.settings import ModelSettings
from dask_scalable.summary.summary import Summary

# This many extreme rows, close together for their distance from the rest, are a rare group.
MIN_RARE_GROUP_ROWS = 10
# Close is within this share of that distance.
_CLOSE_SHARE = 0.25
# The bulk of a column is all but this share of the rows at either end.
_TAIL_SHARE = 0.01
_MIN_TAIL_ROWS = 3
# An extreme value lies this many widths of the bulk beyond it: for a Gaussian, 16 standard
# deviations out.
_EXTREME_WIDTHS = 3.0
# A column with fewer known values has no extreme ones.
_MIN_ROWS = 100
_MAX_FAR_CELLS = 2000


def widths_beyond_bulk(summary: Summary) -> Floats:
    """Return how far each cell's mean lies beyond each column's bulk: (n_cells, d).

    It is signed, and in widths of the bulk.
    """
    cells = summary.cells
    known_weight = cells.known_weight
    widths_beyond = np.zeros(cells.mean.shape)
    for column, mean in enumerate(cells.mean.T):
        is_known = known_weight[:, column] > 0
        order = np.flatnonzero(is_known)[np.argsort(mean[is_known])]
        cumulative_rows = np.cumsum(cells.rows[order])
        if not len(order) or cumulative_rows[-1] < _MIN_ROWS:
            continue
        n_rows = cumulative_rows[-1]
        tail = max(_TAIL_SHARE * n_rows, _MIN_TAIL_ROWS)
        low, high = mean[order[np.searchsorted(cumulative_rows, [tail + 1, n_rows - tail])]]
        # A column that nearly always has one value gives no yardstick.
        width = high - low if high != low else np.inf
        widths_beyond[:, column] = (mean - np.clip(mean, low, high)) * is_known / width
    return widths_beyond


def outlier_cells(summary: Summary, settings: ModelSettings) -> Mask:
    """Tell which cells (n_cells,) are extreme in some column, and not part of a rare group."""
    is_outlier = np.zeros(len(summary.cells), bool)
    if settings.scale != "auto" or not len(summary.origin):
        return is_outlier
    widths_beyond = widths_beyond_bulk(summary)
    reach = np.abs(widths_beyond).max(axis=1)
    # Cells that are half as far out may still belong to a rare group.
    n_far = min(np.count_nonzero(reach > _EXTREME_WIDTHS / 2), _MAX_FAR_CELLS)
    if not n_far:
        return is_outlier
    far = np.argsort(-reach, kind="stable")[:n_far]
    squared_distances = squared_distances_between(widths_beyond[far], widths_beyond[far])
    is_close = squared_distances <= (_CLOSE_SHARE * reach[far, None]) ** 2
    is_core_of_group = is_close @ summary.cells.rows[far] >= MIN_RARE_GROUP_ROWS
    is_in_group = is_close[is_core_of_group].any(axis=0)
    is_outlier[far] = (reach[far] > _EXTREME_WIDTHS) & ~is_in_group
    return is_outlier


def is_outlier_row(values: Floats, outliers: Points) -> Mask:
    """Tell which scaled rows of `values` (n_rows, d) are those of the cells `outliers`.

    An exact pass leaves these rows out, as the fit on the summary did. Cells do not list their
    rows, so they are recognised by their place.
    """
    no_level_costs = np.empty((outliers.size, 0))
    cell, cost, _ = assign(Points.from_values(values), outliers.values, no_level_costs)
    # No row of a cell is further from its mean than the root of the cell's whole scatter.
    scatter = outliers.variance.sum(axis=1) * outliers.rows
    rounding = 1e-12 * (1 + (outliers.values**2).sum(axis=1))
    is_near = cost <= (scatter + rounding)[cell]
    # Nor has it more gaps than the cell has columns with gaps.
    max_gaps = (outliers.presence[cell] < 1).sum(axis=1) if len(outliers.presence) else 0
    return is_near & (np.isnan(values).sum(axis=1) <= max_gaps)
