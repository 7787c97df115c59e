import numpy as np
from helpers import squared_distances
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import centre_counts, column_counts, random_values, row_counts, seeds

from dask_scalable.kernels.columns import add_level_points
from dask_scalable.kernels.mixed_route import ChildTables, LevelPoints, MixedPoints, route_mixed
from dask_scalable.kernels.nearest import Router, label_complete_rows, route


def router_with_two_twigs(centres, k, reach):
    """Return a root over two twigs of k words. `centres` are the words', root's and twigs'."""
    return Router(
        centres=centres,
        first_child=np.array([1, 0, k]),
        child_count=np.array([2, k, k]),
        is_twig=np.array([False, True, True]),
        reach=np.full(2 * k, reach, centres.dtype),
    )


@given(seeds, row_counts, column_counts, centre_counts, st.booleans(), st.sampled_from([0.0, 1e4]))
def test_route_takes_the_nearest_child_at_each_level(seed, n_rows, n_columns, k, gaps, offset):
    """Dot products would lose every digit at the offset."""
    random = np.random.default_rng(seed)
    values = (random_values(random, n_rows, n_columns, gaps) + offset).astype(np.float32)
    twigs = (random.normal(size=(2, n_columns)) + offset).astype(np.float32)
    words = (random.normal(size=(2, k, n_columns)) + offset).astype(np.float32)
    root = np.zeros((1, n_columns), np.float32)
    centres = np.concatenate([*words, root, twigs])

    word = route(values, router_with_two_twigs(centres, k, reach=np.inf))

    rows = np.arange(n_rows)
    twig, place_in_twig = np.divmod(word, k)
    to_twigs = squared_distances(values, twigs)
    np.testing.assert_allclose(to_twigs[rows, twig], to_twigs.min(axis=1), rtol=1e-3, atol=1e-6)
    to_words = np.nansum((values[:, None] - words[twig]) ** 2, axis=2)
    to_nearest = to_words.min(axis=1)
    np.testing.assert_allclose(to_words[rows, place_in_twig], to_nearest, rtol=1e-3, atol=1e-6)

    within_reach = route(values, router_with_two_twigs(centres, k, reach=n_columns))
    assert (within_reach == word)[to_nearest < 0.99 * n_columns].all()
    assert (within_reach == -1)[to_nearest > 1.01 * n_columns].all()


@given(
    seeds,
    row_counts,
    st.integers(0, 21),
    centre_counts,
    st.booleans(),
    st.sampled_from([np.float32, np.float64]),
)
def test_rows_with_categories_take_the_way_that_their_dense_points_take(
    seed, n_rows, n_numeric, k, gaps, dtype
):
    random = np.random.default_rng(seed)
    level_points = np.zeros((30, 10), dtype)
    level_points[np.arange(4), np.arange(4)] = 1
    level_points[4:, 4:] = random.permuted(np.tile([0.5, -0.4, 0, 0, 0, 0], (26, 1)), axis=1)
    code_columns = [random.choice([-1, c, *range(c + 2, 36, 2)], n_rows) for c in range(2)]
    codes = np.column_stack(code_columns).astype(np.int32)
    numbers = random_values(random, n_rows, n_numeric, gaps).astype(dtype)
    centres = random.normal(size=(2 * k + 3, n_numeric + 10)).astype(dtype)
    router = router_with_two_twigs(centres, k, reach=n_numeric + 9.0)

    dense = np.empty((n_rows, n_numeric + 10), dtype)
    dense[:, :n_numeric] = numbers
    add_level_points(codes, level_points, dense)
    levels = LevelPoints.of(level_points, 4)
    mixed = MixedPoints.of(np.pad(numbers, ((0, 0), (0, levels.room(2)))), codes, levels)

    mixed_words = route_mixed(mixed, router, ChildTables.of(router, n_numeric))
    assert (mixed_words != route(dense, router)).sum() <= 1


@given(seeds, row_counts, column_counts, centre_counts, st.sampled_from([0.0, 100.0, 1e9]))
def test_labels_of_complete_rows_are_exact_at_any_offset(seed, n_rows, n_columns, k, offset):
    random = np.random.default_rng(seed)
    values = random.normal(size=(n_rows, n_columns)) + offset
    centres = random.normal(size=(k, n_columns)) + offset
    values[0] = centres[-1]

    labels, distances = label_complete_rows(values, centres)

    expected = squared_distances(values, centres)
    np.testing.assert_array_equal(labels, expected.argmin(axis=1))
    np.testing.assert_allclose(distances, expected.min(axis=1), rtol=1e-14)
