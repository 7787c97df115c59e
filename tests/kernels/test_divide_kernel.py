import numpy as np
import pytest
from helpers import squared_distances
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import column_counts, random_values, seeds

from dask_scalable.kernels.divide import divide, leaves_of


def points_of(tree, node):
    return tree.order[tree.start[node] : tree.stop[node]]


@given(seeds, st.integers(1, 3000), column_counts, st.integers(1, 300), st.booleans())
def test_divide_sends_every_point_to_its_nearest_child(seed, n_rows, n_columns, n_leaves, gaps):
    values = random_values(np.random.default_rng(seed), n_rows, n_columns, gaps).astype(np.float32)

    tree = divide(values, np.ones(n_rows), seed, leaves=n_leaves)

    leaves = leaves_of(tree)
    assert sorted(tree.order) == list(range(n_rows))
    assert tree.start[leaves].tolist() == [0, *tree.stop[leaves][:-1]]
    assert tree.stop[leaves][-1] == n_rows
    assert len(leaves) <= n_leaves + 1
    for node in np.flatnonzero(tree.child_count):
        children = np.arange(tree.child_count[node]) + tree.first_child[node]
        distances = squared_distances(values[points_of(tree, node)], tree.centre[children])
        child = np.repeat(np.arange(len(children)), tree.stop[children] - tree.start[children])
        to_child = distances[np.arange(len(child)), child]
        np.testing.assert_allclose(to_child, distances.min(axis=1), rtol=1e-4, atol=1e-6)


def test_divide_keeps_a_few_far_points_apart():
    values = np.random.default_rng(0).normal(size=(100_000, 4)).astype(np.float32)
    values[:3] += 50
    far_points = {0, 1, 2}

    tree = divide(values, np.ones(len(values)), seed=0, leaves=64)

    for leaf in leaves_of(tree):
        members = set(points_of(tree, leaf))
        assert members <= far_points or members.isdisjoint(far_points)


@pytest.mark.parametrize("period", [2, 3, 4, 32])
def test_divide_parts_values_that_repeat_in_turn(period):
    values = np.resize(np.arange(period, dtype=np.float32), (2**16, 1))
    for seed in range(10):
        tree = divide(values, np.ones(len(values)), seed, leaves=256)
        assert len(leaves_of(tree)) == period
