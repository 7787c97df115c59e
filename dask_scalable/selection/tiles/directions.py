"""The directions along which a cluster is most likely to show that it is no Gaussian.

Directions are the rows of an (n_directions, d) array.
"""

import numpy as np

from dask_scalable.arrays import Floats, Ints, nan_to_zero
from dask_scalable.selection import tuning
from dask_scalable.summary.rows import Rows

_TINY_SHARE = 1e-9


def telling_directions(
    rows: Rows, mean: Floats, covariance: Floats, columns: Ints, importance: Floats
) -> Floats:
    """Return the first principal axis, then the least Gaussian of the columns and further axes.

    mean, importance: (d,); covariance: (d, d); columns: those that may be used.
    """
    column_directions = np.eye(len(mean))[columns]
    if len(rows) < tuning.MIN_ROWS_FOR_DIRECTIONS or not len(columns):
        return column_directions[: tuning.MAX_TELLING_AXES]

    offsets = nan_to_zero(rows.values - mean)
    axes = np.empty((0, len(mean)))
    incomplete_share = np.isnan(rows.values[:, columns]).any(axis=1).mean()
    if incomplete_share < tuning.MAX_INCOMPLETE_SHARE:
        stretch = np.sqrt(importance[columns])
        stretched = offsets[:, columns] * stretch * np.sqrt(rows.weight)[:, None]
        axes = (_principal_axes(stretched) * stretch) @ column_directions
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)

    candidates = np.vstack([axes, column_directions])
    projections = np.hstack([offsets @ axes.T, offsets[:, columns]])
    scores = projections / deviations_along(candidates, covariance)
    priority = _oddness(scores, rows.weight) * importance_along(candidates, importance)
    if len(axes):
        priority[0] = np.inf
    return _first_independent(candidates[np.argsort(-priority, kind="stable")], covariance)


def deviations_along(directions: Floats, covariance: Floats) -> Floats:
    """Return the standard deviation along each direction: (n_directions,)."""
    return np.sqrt(np.einsum("ad,ad->a", directions @ covariance, directions))


def importance_along(directions: Floats, importance: Floats) -> Floats:
    """Return the mean `importance` (d,) of the columns that make up each unit direction."""
    return directions**2 @ importance


def whitened(directions: Floats, covariance: Floats) -> Floats:
    """Return combinations of the directions that are independent and of variance 1."""
    root = np.linalg.cholesky(directions @ covariance @ directions.T)
    return np.linalg.solve(root, directions)


def covariance_around(rows: Rows, mean: Floats) -> Floats:
    """Return the covariance (d, d). Gaps count as the mean off the diagonal, and not on it."""
    root_share = np.sqrt(rows.weight / rows.weight.sum())[:, None]
    offsets = nan_to_zero(rows.values - mean) * root_share
    covariance = offsets.T @ offsets
    if rows.gaps:
        known_share = (~np.isnan(rows.values) * root_share**2).sum(axis=0)
        np.fill_diagonal(covariance, covariance.diagonal() / np.maximum(known_share, _TINY_SHARE))
    return covariance


def _principal_axes(offsets: Floats) -> Floats:
    """Return the first few principal axes of `offsets` (n_rows, d), widest first."""
    d = offsets.shape[1]
    if d <= tuning.MAX_COLUMNS_FOR_EXACT_AXES:
        narrowest_first = np.linalg.eigh(offsets.T @ offsets).eigenvectors.T
        return narrowest_first[::-1][: tuning.MAX_TELLING_AXES]
    basis = np.random.default_rng(0).standard_normal((d, tuning.SUBSPACE_SIZE))
    for _ in range(tuning.SUBSPACE_STEPS):
        basis = np.linalg.qr(offsets.T @ (offsets @ basis)).Q
    return _principal_axes(offsets @ basis) @ basis.T


def _oddness(scores: Floats, weight: Floats) -> Floats:
    """Return how far each column of `scores` (n_rows, n_directions) is from a standard normal.

    It is the sum of the squared means of the second to fourth Hermite polynomials, normalised.
    """
    scores = np.clip(scores, -tuning.MAX_SCORE_FOR_ODDNESS, tuning.MAX_SCORE_FOR_ODDNESS)
    share = weight / weight.sum()
    squares = scores * scores
    second = share @ squares
    third = share @ (squares * scores)
    fourth = share @ (squares * squares)
    return (second - 1) ** 2 / 2 + third**2 / 6 + (fourth - 6 * second + 3) ** 2 / 24


def _first_independent(candidates: Floats, covariance: Floats) -> Floats:
    """Return the first few candidates, without any that nearly repeats those before it."""
    picks: list[int] = []
    for candidate in range(len(candidates)):
        trial = candidates[[*picks, candidate]]
        overlap = trial @ covariance @ trial.T
        correlations = overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
        if np.linalg.det(correlations) > tuning.MIN_INDEPENDENCE:
            picks.append(candidate)
        if len(picks) == tuning.MAX_TELLING_AXES:
            break
    return candidates[picks]
