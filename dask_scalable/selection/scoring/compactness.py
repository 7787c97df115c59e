"""How well round or Gaussian clusters describe a candidate's rows."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Mixture, Prior
from dask_scalable.models.mixture.search import from_labels
from dask_scalable.models.mixture.shrinkage import Shrinkage
from dask_scalable.models.mixture.splits import code_lengths
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence

# Shares of an axis's variance and of all axes', which keep every Gaussian proper.
_VARIANCE_FLOOR = 1e-4
_TOTAL_VARIANCE_FLOOR = 1e-9


class Compactness(NamedTuple):
    """How tight clusters are. Likelihoods are in nats a row, less BIC's penalty."""

    silhouette: float
    roundness: float  # the share of the rows that are nearest to their own cluster's mean
    likelihood: float  # with a spread or shares for each column
    # With full covariances, on a few principal axes and on many.
    tilted_likelihood: float
    detailed_likelihood: float


class _GaussianJudge(NamedTuple):
    """Points, and the kind of Gaussian that is fitted to each cluster of them."""

    points: Points
    prior: Prior

    def fitted(self, label: Ints) -> Mixture:
        means = np.zeros((label.max() + 1, len(self.prior.mean)))
        return from_labels(self.points, label, means, self.prior)


class CompactnessMeter:
    """Measures any labelling of the scored rows. `values` are their numbers, without gaps."""

    def __init__(self, evidence: Evidence, values: Floats) -> None:
        self._share = evidence.weight / evidence.weight.sum()
        offsets = values - self._share @ values
        _, axes = np.linalg.eigh(offsets.T @ offsets)
        scores = offsets @ axes[:, ::-1]
        self._by_columns = _GaussianJudge(evidence.scored.exact_points, evidence.prior)
        self._by_few_axes = _judge_on_axes(evidence, scores, *tuning.TILTED_AXES)
        self._by_many_axes = _judge_on_axes(evidence, scores, *tuning.DETAILED_AXES)

    def measure(self, label: Ints) -> Compactness:
        """Fit Gaussians to the clusters of `label` (n_scored,), and see how well they do."""
        diagonal = self._by_columns.fitted(label)
        # The silhouette takes distances from means for mean distances from members.
        squares = diagonal.centres.squared_distances(self._by_columns.points)
        rows = np.arange(len(label))
        own = np.sqrt(squares[rows, label])
        squares[rows, label] = np.inf
        other = np.sqrt(squares.min(axis=1))
        widths = (other - own) / np.maximum(np.maximum(own, other), 1e-300)
        return Compactness(
            silhouette=float(self._share @ widths),
            roundness=float(self._share @ (widths >= 0)),
            likelihood=self._penalised_likelihood(diagonal),
            tilted_likelihood=self._penalised_likelihood(self._by_few_axes.fitted(label)),
            detailed_likelihood=self._penalised_likelihood(self._by_many_axes.fitted(label)),
        )

    def _penalised_likelihood(self, model: Mixture) -> float:
        n_rows = len(self._share)
        penalty = model.parameter_count * np.log(n_rows) / (2 * n_rows)
        return float(-code_lengths(model).sum() - penalty)


def _judge_on_axes(
    evidence: Evidence, scores: Floats, max_axes: int, pooled_share: float
) -> _GaussianJudge:
    """Return the judge with full covariances on the first of the `scores` (n_scored, n_axes)."""
    scores = np.ascontiguousarray(scores[:, :max_axes])
    n_axes = scores.shape[1]
    variance = np.average(scores**2, axis=0, weights=evidence.weight) + 1e-200
    blur = evidence.scored.resolution.variance
    least_variance = blur.sum() / max(len(blur), 1) + _TOTAL_VARIANCE_FLOOR * variance.sum()
    prior = Prior(
        covariance="full" if n_axes else "diag",
        floor=_VARIANCE_FLOOR * variance + least_variance,
        mean=np.zeros(n_axes),
        variance=variance,
        level_share=np.empty(0),
        level_column=np.empty(0, np.int64),
        pseudo_weight=0.0,
        shrinkage=Shrinkage(np.full(n_axes, pooled_share), np.zeros(n_axes)),
    )
    points = Points.from_values(scores, gaps=False)._replace(weight=evidence.weight)
    return _GaussianJudge(points, prior)
