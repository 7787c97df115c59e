"""Random inputs for the tests of kernels, which check each against plain NumPy or SciPy."""

import numpy as np
from hypothesis import strategies as st

seeds = st.integers(0, 2**32)
row_counts = st.integers(1, 150)
column_counts = st.integers(1, 21)
centre_counts = st.integers(1, 40)


def random_values(random, n_rows, n_columns, gaps=False):
    values = random.normal(size=(n_rows, n_columns))
    gap_share = 0.3 if gaps else 0.0
    values[random.random(values.shape) < gap_share] = np.nan
    return values


def with_levels(points, random):
    """Return the points with two categorical columns of three levels, and their one-hot matrix."""
    codes = random.integers(0, 3, (points.size, 2)) + np.array([0, 3])
    points = points._replace(
        level_start=np.arange(points.size + 1) * 2,
        level=codes.ravel(),
        level_share=np.ones(codes.size),
        level_column=np.repeat([0, 1], 3),
    )
    one_hot = np.eye(6)[codes].sum(axis=1)
    return points, one_hot
