"""The likelihood of Gaussian mixtures, beside scikit-learn's."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture

from benchmarks.markdown import heading, row, verdict
from benchmarks.measuring import timed
from benchmarks.workloads.folders import write_values
from benchmarks.workloads.public import standardised
from dask_scalable import ScalableGaussianMixture
from dask_scalable.arrays import Floats

VARIANCE_FLOOR = 1e-6


def likelihood_beside_scikit_learn() -> None:
    """Score one scan, and two more passes, beside EM on all rows in memory."""
    heading(
        "Mean log-likelihood, K=20",
        ["table", "covariance", "scikit-learn", "seconds", "one scan", "seconds", "--refine 2", ""],
    )
    for name in ("flights", "diamonds", "letter"):
        values = standardised(name)
        folder = write_values(values, f"{name}-file")
        for covariance in ("diag", "full"):
            row(name, covariance, *_compare(values, folder, covariance))


def _compare(values: Floats, folder: Path, covariance: str) -> list[str]:
    """Return the cells for one table, which is given both as an array and as files."""
    settings: dict[str, Any] = {
        "covariance_type": covariance,
        "reg_covar": VARIANCE_FLOOR,
        "random_state": 0,
    }
    peer_seconds, peer = timed(GaussianMixture(20, **settings).fit, values)
    ScalableGaussianMixture(2, **settings).fit(values[:100])
    scan_seconds, scanned = timed(ScalableGaussianMixture(20, **settings).fit, folder)
    refined = ScalableGaussianMixture(20, refine=2, **settings).fit(folder)

    peer_score = peer.score(values)
    scan_score = _score_by_scikit_learn(scanned, values)
    refined_score = _score_by_scikit_learn(refined, values)
    is_close = scan_score >= peer_score - 0.02 * values.shape[1]
    return [
        f"{peer_score:.3f}",
        f"{peer_seconds:.1f}",
        f"{scan_score:.3f}",
        f"{scan_seconds:.1f}",
        f"{refined_score:.3f}",
        verdict(is_close and refined_score >= peer_score),
    ]


def _score_by_scikit_learn(mixture: ScalableGaussianMixture, values: Floats) -> float:
    """Score our mixture with scikit-learn's arithmetic, so that one yardstick measures both."""
    copy = GaussianMixture(len(mixture.weights_), covariance_type=mixture.covariance_type)
    copy.weights_ = mixture.weights_
    copy.means_ = mixture.means_
    if mixture.covariance_type == "full":
        roots = np.linalg.cholesky(mixture.covariances_)
        copy.precisions_cholesky_ = np.linalg.inv(roots).transpose(0, 2, 1)
    else:
        copy.precisions_cholesky_ = mixture.covariances_**-0.5
    return float(copy.score(values))
