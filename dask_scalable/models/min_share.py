"""Keeping clusters from being too small: below `min_share`, or with `scale="auto"`, a mere handful of rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.arrays import Mask
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_chain, fit_from
from dask_scalable.models.outliers import FEWEST_IN_A_GROUP
from dask_scalable.models.training import TrainingSet

_MOST_REFITS = 8
# In a small table, a handful of rows is a fair share.
_FAIR_SHARE = 0.005


def too_small(data: TrainingSet, fit: Fit[Any]) -> Mask:
    settings, rows = data.settings, fit.rows
    if settings.min_share is None:
        is_handful = (rows < FEWEST_IN_A_GROUP - 0.5) & (rows < _FAIR_SHARE * rows.sum())
        return is_handful & (settings.scale == "auto")
    # A mixture's sizes are expected values, and a wide component gets fewer labels than that.
    points = data.plain[0]
    rows = np.minimum(rows, np.bincount(fit.model.label(points), points.rows, len(rows)))
    return rows < settings.min_share * fit.rows.sum() - 1e-6


def without_small_clusters(data: TrainingSet, fit: Fit[Any], keeps_k: bool) -> Fit[Any]:
    """To keep K, the small clusters' rows are set aside, the rest is fitted again, and they go to their nearest."""
    candidate, rest, trial = fit.candidate, data, fit
    for _ in range(_MOST_REFITS * keeps_k):
        if not too_small(data, fit).any():
            return fit
        aside = too_small(rest, trial)[
            trial.model.label(rest.space.points_of_cells(rest.summary.cells))
        ]
        if not aside.any() or (~aside).sum() < candidate.k:
            break
        rest = rest.of_cells(~aside)
        trial = fit_chain(rest, [candidate], None)[0]
        fit = _measured(data, trial, trial.model)
    while len(fit.model) > 1 and (small := np.flatnonzero(too_small(data, fit))).size:
        kept = np.delete(np.arange(len(fit.model)), small[fit.rows[small].argmin()])
        fit = _measured(data, fit, fit.model.take(kept))
    if fit.is_held:
        settled = fit_from(data, replace(candidate, k=len(fit.model)), fit.model)
        if len(settled.model) == len(fit.model) and not too_small(data, settled).any():
            return replace(settled, candidate=candidate)
    return fit


def _measured(data: TrainingSet, fit: Fit[Any], model: ClusterModel) -> Fit[Any]:

    seen = Fit.of(
        fit.candidate, model, model.measure(data.plain[0]), data.basis, fit.steps, move=False
    )
    return replace(seen, is_held=True).largest_first()
