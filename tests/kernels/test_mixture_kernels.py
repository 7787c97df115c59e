import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import random_values, seeds, with_levels
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Mixture, Prior


def random_mixture(random, k, n_columns, full):
    """Return a mixture, and its covariances as matrices even if they are diagonal."""
    roots = random.normal(size=(k, n_columns, n_columns + 2))
    matrices = roots @ roots.transpose(0, 2, 1) / n_columns
    covariances = matrices
    if not full:
        matrices = matrices * np.eye(n_columns)
        covariances = matrices.diagonal(axis1=1, axis2=2).copy()
    shares = random.dirichlet(np.ones(3), (k, 2)).reshape(k, 6)
    prior = Prior(
        "full" if full else "diag",
        np.zeros(n_columns),
        np.zeros(n_columns),
        np.ones(n_columns),
        np.full(6, 1 / 3),
        np.repeat([0, 1], 3),
        0.0,
    )
    weights = random.dirichlet(np.ones(k))
    means = random.normal(size=(k, n_columns))
    return Mixture(weights, means, covariances, shares, prior), matrices


@given(
    seeds,
    st.integers(1, 12),
    st.integers(1, 10),
    st.sampled_from([1, 2, 8, 11, 70]),
    st.booleans(),
    st.booleans(),
)
def test_e_step_marginalises_gaps(seed, n_rows, n_columns, k, gaps, full):
    random = np.random.default_rng(seed)
    values = random_values(random, n_rows, n_columns, gaps)
    model, covariances = random_mixture(random, k, n_columns, full)
    points, one_hot = with_levels(Points.from_values(values), random)
    log_joint = np.log(model.weights) + one_hot @ np.log(model.shares).T
    for row, c in np.ndindex(n_rows, k):
        known = ~np.isnan(values[row])
        if known.any():
            marginal = multivariate_normal(
                model.means[c, known], covariances[c][np.ix_(known, known)]
            )
            log_joint[row, c] += marginal.logpdf(values[row, known])

    labels, probability, log_density = model.classify(points)

    expected = np.exp(log_joint - logsumexp(log_joint, axis=1, keepdims=True))
    np.testing.assert_allclose(log_density, logsumexp(log_joint, axis=1), atol=1e-5)
    np.testing.assert_allclose(model.responsibilities(points), expected, atol=1e-5)
    np.testing.assert_allclose(probability, expected.max(axis=1), atol=1e-5)
    np.testing.assert_array_equal(labels, log_joint.argmax(axis=1))


@pytest.mark.parametrize("full", [False, True])
def test_a_cells_log_density_is_the_mean_over_its_rows(full):
    random = np.random.default_rng(0)
    values = random_values(random, n_rows=50, n_columns=5)
    model, _ = random_mixture(random, k=1, n_columns=5, full=full)
    covariance = np.cov(values.T, bias=True)
    cell = Points.from_values(values.mean(axis=0)[None])._replace(
        variance=covariance.diagonal()[None].copy(), covariance=covariance[None]
    )

    _, _, cell_density = model.classify(cell)
    _, _, row_densities = model.classify(Points.from_values(values))

    assert cell_density[0] == pytest.approx(row_densities.mean())


@given(seeds, st.integers(1, 30), st.integers(1, 10))
def test_cross_products_impute_gaps_by_their_conditional_law(seed, n_rows, n_columns):
    random = np.random.default_rng(seed)
    values = random_values(random, n_rows, n_columns, gaps=True)
    model, (covariance,) = random_mixture(random, k=1, n_columns=n_columns, full=True)
    expected = np.zeros((n_columns + 1, n_columns))
    for offset in values - model.means[0]:
        gap = np.isnan(offset)
        known_with_gaps = covariance[np.ix_(~gap, gap)]
        slope = np.linalg.solve(covariance[np.ix_(~gap, ~gap)], known_with_gaps).T
        offset[gap] = slope @ offset[~gap]
        conditional_covariance = covariance[np.ix_(gap, gap)] - slope @ known_with_gaps
        expected += np.outer([*offset, 1], offset)
        expected[:n_columns][np.ix_(gap, gap)] += conditional_covariance

    cross = model.sums_of(Points.from_values(values), np.zeros(n_rows, np.int64)).cross

    np.testing.assert_allclose(cross[0, :, :n_columns], expected, atol=1e-7)
