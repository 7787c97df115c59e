import numpy as np
from helpers import squared_distances
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import (
    centre_counts,
    column_counts,
    random_values,
    row_counts,
    seeds,
    with_levels,
)

from dask_scalable.kernels.kmeans import assign
from dask_scalable.kernels.points import Points


@given(seeds, row_counts, column_counts, centre_counts, st.booleans())
def test_assign(seed, n_rows, n_columns, k, gaps):
    random = np.random.default_rng(seed)
    values = random_values(random, n_rows, n_columns, gaps)
    centres = random.normal(size=(k, n_columns))
    level_cost = random.random((k, 6))
    points, one_hot = with_levels(Points.from_values(values), random)

    labels, least_costs, all_costs = assign(points, centres, level_cost, "all")
    second_costs = assign(points, centres, level_cost, "second").detail

    expected = squared_distances(values, centres) + one_hot @ level_cost.T
    np.testing.assert_allclose(all_costs, expected)
    np.testing.assert_allclose(least_costs, expected.min(axis=1))
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    expected_second = np.sort(expected)[:, 1] if k > 1 else np.inf
    np.testing.assert_allclose(second_costs, expected_second)
