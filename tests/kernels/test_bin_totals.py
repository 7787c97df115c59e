"""The kernels that put values into bins, against plain NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dask_scalable.kernels.bins import distinct_values, places_among, totals_by_bin

seeds = st.integers(0, 2**32)
sizes = st.integers(0, 3000)


def skewed_with_nulls(random, *shape):
    values = random.standard_cauchy(shape) * 10.0 ** random.integers(-1, 4)
    values = np.round(values, random.integers(3))
    return np.where(random.random(shape) < 0.1, np.nan, values)


@given(seeds, sizes, st.integers(1, 400), st.booleans(), st.booleans())
def test_places_are_those_of_a_binary_search(seed, n_further, n_edges, is_open, has_null):
    values = skewed_with_nulls(np.random.default_rng(seed), n_further + n_edges)
    edges = np.unique(np.nan_to_num(values[:n_edges]))
    if is_open:
        edges = np.array([-np.inf, *edges, np.inf])
    expected = np.maximum(np.searchsorted(edges, values, "right") - 1, 0)
    if has_null:
        expected[np.isnan(values)] = len(edges)
        edges = np.append(edges, np.nan)
    else:
        expected[np.isnan(values)] = 0
    np.testing.assert_array_equal(places_among(edges, values), expected)


def test_bins_are_the_knots_and_the_stretches_between_them():
    knots = np.array([1.0, 4.0, 9.0])
    rows, sums = totals_by_bin(knots, np.array([1, 2, 3.5, 4, 4, 9, np.nan, np.nan]))
    assert rows.tolist() == [1, 2, 2, 0, 1, 2]
    assert sums.tolist() == [0, 3.5, 0, 0, 0]


@given(seeds, sizes, st.integers(1, 6))
def test_distinct_values_are_counted_up_to_a_limit(seed, n_rows, n_columns):
    random = np.random.default_rng(seed)
    values = skewed_with_nulls(random, n_rows, n_columns)
    limits = random.integers(1, 600, n_columns)
    results = distinct_values(values, limits)
    for column, limit, result in zip(values.T, limits, results, strict=True):
        distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        expected = (distinct, counts) if len(distinct) <= limit else None
        np.testing.assert_array_equal(result, expected)
