"""Whether rows that pass their tiles are really one Gaussian cloud.

Tiles need thousands of rows to see much, and look along only a few directions. So a cloud must
also show no skew, and no small mixture may predict its held-out rows better.
"""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.search import seed_centres
from dask_scalable.models.mixture.model import Prior, run_em
from dask_scalable.models.mixture.search import from_kmeans
from dask_scalable.models.mixture.shrinkage import Shrinkage
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.summary.rows import Rows, typical_values

_KMEANS_STEPS = 10
_EM_STEPS = 20
_EM_TOLERANCE = 1e-3
# A strong prior, so that small halves do not overfit.
_POOLED_SHARE = 0.1
_PSEUDO_ROWS = 2.0


def is_one_gaussian(evidence: Evidence, members: Ints, random: np.random.Generator) -> bool:
    """Test the rows at the ascending positions `members` among all of the evidence.

    Categories are taken to be independent of all else.
    """
    rows = evidence.all_rows.rows.take(members[: tuning.SCORED_ROWS])
    if len(rows) < tuning.MIN_ROWS_TO_DIVIDE:
        return True
    if 1 < len(evidence.weight) < tuning.MIN_DISTINCT_ROWS_IN_A_CLOUD:
        return False
    rows = _in_few_columns(_without_wild_rows(rows))
    if any(_is_skewed(column, rows.weight) for column in rows.values.T):
        return False

    judge = _HeldOutJudge(rows, evidence.view.own_space, evidence.prior, random)
    of_one = judge.log_densities(k=1)
    share = rows.weight / rows.weight.sum()
    for k in tuning.RIVALS_OF_ONE_GAUSSIAN:
        gain = np.clip(judge.log_densities(k) - of_one, -tuning.MAX_ROW_GAIN, tuning.MAX_ROW_GAIN)
        mean_gain = share @ gain
        standard_error = np.linalg.norm(share * (gain - mean_gain))
        if mean_gain > tuning.MIN_MISFIT + tuning.MISFIT_ERRORS * standard_error:
            return False
    return True


def _without_wild_rows(rows: Rows) -> Rows:
    """Leave out the few rows far outside the cloud, which are no reason to divide it."""
    offsets = np.nan_to_num(np.abs(rows.values - typical_values(rows.values)))
    reach = np.quantile(offsets, tuning.CLOUD_SHARE, axis=0)
    is_tame = (offsets <= tuning.DISTANT_RADII * reach) | (reach == 0)
    return rows.take(np.flatnonzero(is_tame.all(axis=1)))


def _in_few_columns(rows: Rows) -> Rows:
    """Project on the first principal axes. Filled gaps are not Gaussian, so then take columns."""
    values = rows.values
    if values.shape[1] <= tuning.CLOUD_COLUMNS:
        return rows
    if np.isnan(values).any():
        return replace(rows, values=values[:, : tuning.CLOUD_COLUMNS].copy())
    offsets = values - values.mean(axis=0)
    _, axes = np.linalg.eigh(offsets.T @ offsets)
    return replace(rows, values=offsets @ axes[:, -tuning.CLOUD_COLUMNS :])


def _is_skewed(values: Floats, weight: Floats) -> bool:
    """Test a column's third moment, which on a few hundred rows shows what a likelihood cannot."""
    is_known = ~np.isnan(values)
    if is_known.sum() < tuning.MIN_ROWS_TO_DIVIDE:
        return False
    share = weight[is_known] / weight[is_known].sum()
    offsets = values[is_known] - share @ values[is_known]
    offsets /= np.abs(offsets).max() or 1.0
    skewness = share @ offsets**3 / (share @ offsets**2 + 1e-12) ** 1.5
    standard_error = np.sqrt(6 * share @ share)
    return bool(abs(skewness) > max(tuning.MIN_SKEWNESS, tuning.SKEWNESS_ERRORS * standard_error))


class _HeldOutJudge:
    """Fits full mixtures on either half of some rows, and tries them on the other."""

    def __init__(self, rows: Rows, space: Space, prior: Prior, random: np.random.Generator) -> None:
        middle = len(rows) // 2
        self._first = space.points_of_scaled(rows.part(0, middle))
        self._second = space.points_of_scaled(rows.part(middle, len(rows)))
        self._random = random
        values = self._first.values
        n_columns = values.shape[1]
        variance = np.maximum(values.var(axis=0), 1e-12)
        self._prior = replace(
            prior,
            covariance="full" if n_columns else "diag",
            floor=1e-6 * variance,
            mean=values.mean(axis=0),
            variance=variance,
            pseudo_weight=_PSEUDO_ROWS,
            shrinkage=Shrinkage(np.full(n_columns, _POOLED_SHARE), np.zeros(n_columns)),
        )

    def log_densities(self, k: int) -> Floats:
        """Return each row's log-density under k components that did not see it: (n_rows,)."""
        of_first = self._predict(k, seen=self._second, unseen=self._first)
        of_second = self._predict(k, seen=self._first, unseen=self._second)
        return np.concatenate([of_first, of_second])

    def _predict(self, k: int, seen: Points, unseen: Points) -> Floats:
        centres = fit_kmeans(seen, seed_centres(seen, k, self._random), _KMEANS_STEPS).model
        start = from_kmeans(seen, centres, self._prior)
        return run_em(seen, start, _EM_STEPS, _EM_TOLERANCE).model.classify(unseen).log_density
