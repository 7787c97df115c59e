import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import column_counts, random_values, row_counts, seeds, with_levels

from dask_scalable.kernels.points import Members, Points, Sums, add_members


@given(seeds, row_counts, column_counts, st.booleans())
def test_add_members(seed, n_points, n_columns, gaps):
    random = np.random.default_rng(seed)
    values = random_values(random, n_points, n_columns, gaps)
    centres = random.normal(size=(3, n_columns))
    labels = random.integers(0, 3, n_points)
    n_cells = n_points // 2
    cell_variance = random.random((n_cells, n_columns))
    points = Points.from_values(values)._replace(
        weight=random.random(n_points), variance=cell_variance
    )
    points, one_hot = with_levels(points, random)
    shares = random.random(n_points)
    sums = Sums.zeros(3, points)

    add_members(points, Members(np.arange(n_points), labels, shares), centres, sums)

    weights = np.eye(3)[labels].T * points.weight * shares
    offsets = values - centres[labels]
    variance = np.vstack([np.zeros((n_points - n_cells, n_columns)), cell_variance])
    np.testing.assert_allclose(sums.column_weight, weights @ ~np.isnan(values))
    np.testing.assert_allclose(sums.offset_sums, weights @ np.nan_to_num(offsets), atol=1e-12)
    np.testing.assert_allclose(sums.square_sums, weights @ np.nan_to_num(offsets**2 + variance))
    np.testing.assert_allclose(sums.levels, weights @ one_hot)
