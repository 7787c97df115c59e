"""Candidates from EM, which suits groups with their own spreads or correlations."""

from collections.abc import Sequence
from dataclasses import replace

from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.model import run_em
from dask_scalable.models.mixture.search import from_kmeans
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.selection.proposal import Proposal
from dask_scalable.settings import ModelSettings

_MAX_STEPS = 20
_TOLERANCE = 2e-3  # nats a row


def propose_mixtures(
    evidence: Evidence, starts: Sequence[KMeans], covariance: str
) -> list[Proposal]:
    """Fit a mixture with "diag" or "full" covariances from each K-means model that is not large."""
    n_columns = len(evidence.prior.mean)
    if not allows_mixture(evidence.settings, covariance, n_columns):
        return []
    per_component = n_columns * (n_columns + 3) // 2 if covariance == "full" else 2 * n_columns
    max_k = min(
        max(tuning.MAX_MIXTURE_PARAMETERS // max(per_component, 1), 2), tuning.MAX_MIXTURE_K
    )

    prior = replace(evidence.prior, covariance=covariance)
    points = evidence.scored.exact_points
    proposals = []
    for centres in starts:
        if len(centres) <= max_k:
            start = from_kmeans(evidence.fitted_points, centres, prior)
            model = run_em(evidence.fitted_points, start, _MAX_STEPS, _TOLERANCE).model
            proposals.append(Proposal.of(covariance, model.label(points), points.weight))
    return proposals


def allows_mixture(settings: ModelSettings, covariance: str, n_columns: int) -> bool:
    """Tell whether a mixture with such covariances may be chosen, for so many numeric columns."""
    # A mixture fits each column's spread, and so would undo the user's weights.
    if any(weight for _, weight in settings.column_weights):
        return False
    return covariance == "diag" or 1 < n_columns <= tuning.MAX_FULL_COLUMNS
