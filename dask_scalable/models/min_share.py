"""Keeping clusters from being too small: below `min_share`, or with `scale="auto"`, a handful."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Mask
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_chain, fit_from
from dask_scalable.models.outliers import MIN_RARE_GROUP_ROWS
from dask_scalable.models.training import TrainingSet

_MAX_REFITS = 8
# In a small table, a handful of rows is a fair share.
_FAIR_SHARE = 0.005
# Rows. Sizes are sums of fractions, and may fall short by rounding.
_ROUNDING = 1e-6


def too_small(data: TrainingSet, fit: Fit[Any]) -> Mask:
    """Tell which clusters are too small: (k,).

    Without `min_share`, only `scale="auto"` finds any: those of too few rows to be a rare group.
    """
    min_share = data.settings.min_share
    total_rows = fit.rows.sum()
    if min_share is not None:
        # A mixture's sizes are expected values, and a wide component gets fewer labels than that.
        points = data.plain.points
        labelled_rows = np.bincount(fit.model.label(points), points.rows, len(fit.rows))
        return np.minimum(fit.rows, labelled_rows) < min_share * total_rows - _ROUNDING
    if data.settings.scale == "auto":
        return (fit.rows < MIN_RARE_GROUP_ROWS - 0.5) & (fit.rows < _FAIR_SHARE * total_rows)
    return np.zeros(len(fit.rows), bool)


def without_small_clusters(data: TrainingSet, fit: Fit[Any], keeps_k: bool) -> Fit[Any]:
    """Return a fit without small clusters. With `keeps_k`, try other ways before dropping any."""
    candidate = fit.candidate
    if keeps_k:
        remaining = data
        refit = fit
        for _ in range(_MAX_REFITS):
            if not too_small(data, fit).any():
                return fit
            # The small clusters' rows are set aside, the rest is fitted again, and they then go
            # to their nearest clusters.
            is_set_aside = _cells_of_small_clusters(remaining, refit)
            if not is_set_aside.any() or (~is_set_aside).sum() < candidate.k:
                break
            remaining = remaining.of_cells(~is_set_aside)
            (refit,) = fit_chain(remaining, [candidate], start=None)
            fit = _held_fit(data, refit, refit.model)

    fit = _drop_small_clusters(data, fit)
    if fit.is_held:
        # Let the centres go, if no cluster then vanishes or becomes too small.
        settled = fit_from(data, replace(candidate, k=len(fit.model)), fit.model)
        if len(settled.model) == len(fit.model) and not too_small(data, settled).any():
            return replace(settled, candidate=candidate)
    return fit


def _cells_of_small_clusters(data: TrainingSet, fit: Fit[Any]) -> Mask:
    """Tell which cells belong to clusters that are too small: (n_cells,)."""
    cell_label = fit.model.label(data.space.points_of_cells(data.summary.cells))
    return too_small(data, fit)[cell_label]


def _drop_small_clusters(data: TrainingSet, fit: Fit[Any]) -> Fit[Any]:
    """Drop the smallest of the small clusters, again and again. No other centre moves."""
    while len(fit.model) > 1:
        small = np.flatnonzero(too_small(data, fit))
        if not len(small):
            break
        smallest = small[fit.rows[small].argmin()]
        kept = np.delete(np.arange(len(fit.model)), smallest)
        fit = _held_fit(data, fit, fit.model.take(kept))
    return fit


def _held_fit(data: TrainingSet, fit: Fit[Any], model: ClusterModel) -> Fit[Any]:
    """Measure `model` on all of the data without moving it, as the successor of `fit`."""
    statistics = model.measure(data.plain.points)
    measured = Fit.from_statistics(
        fit.candidate, model, statistics, data.basis, fit.steps, move=False
    )
    return replace(measured, is_held=True).largest_first()
