"""Each kernel against plain NumPy or SciPy."""

import numpy as np
import pytest
from helpers import squared_distances
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import linkage
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from dask_scalable.kernels.asinh import put_asinh
from dask_scalable.kernels.columns import Nullable, add_level_points, interleave, rescale
from dask_scalable.kernels.divide import divide, leaves_of
from dask_scalable.kernels.kmeans import assign
from dask_scalable.kernels.mixed_route import ChildTables, LevelPoints, MixedPoints, route_mixed
from dask_scalable.kernels.nearest import Router, label_complete_rows, route
from dask_scalable.kernels.points import Members, Points, Sums, add_members
from dask_scalable.kernels.ward import agglomerate
from dask_scalable.models.mixture import Mixture, Prior

seeds, sizes, widths, counts = (
    st.integers(0, 2**32),
    st.integers(1, 150),
    st.integers(1, 21),
    st.integers(1, 40),
)


def random_values(random, n, d, gaps=False):
    values = random.normal(size=(n, d))
    values[random.random((n, d)) < 0.3 * gaps] = np.nan
    return values


@given(seeds, st.integers(1, 600), widths, st.sampled_from([0.0, np.nan, np.inf, -np.inf]))
def test_interleave_stacks_columns_and_finds_their_ranges(seed, n, d, odd_one):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(d, n))
    columns[random.integers(d), random.integers(n)] = odd_one
    values, low, high, missing = interleave(list(columns), n)
    np.testing.assert_array_equal(values, columns.T)
    np.testing.assert_array_equal(low, np.fmin.reduce(values, initial=np.inf))
    np.testing.assert_array_equal(high, np.fmax.reduce(values, initial=-np.inf))
    np.testing.assert_array_equal(missing, np.isnan(columns).sum(axis=1))


@given(seeds, st.integers(1, 600), st.integers(0, 20))
def test_interleave_reads_any_width_of_number_and_arrows_nulls(seed, n, first_bit):
    random, kinds = (
        np.random.default_rng(seed),
        ["f8", "f4", "f2", "i8", "i4", "i2", "i1", "u1", "u8"],
    )
    numbers, known = (
        random.integers(0, 100, (len(kinds), n)),
        random.random((len(kinds), first_bit + n)) < 0.8,
    )
    bitmaps = np.packbits(known, axis=1, bitorder="little")
    columns = [
        Nullable(own.astype(kind), bits, first_bit)
        for own, kind, bits in zip(numbers, kinds, bitmaps, strict=True)
    ]
    found = interleave(columns, n)
    np.testing.assert_array_equal(found.values.T, np.where(known[:, first_bit:], numbers, np.nan))
    np.testing.assert_array_equal(found.missing, (~known[:, first_bit:]).sum(axis=1))


def test_asinh_is_numpys():
    values = np.array(
        [[0, 1e-9, -0.3, 7, -1e5, 1e99, 1e200, np.inf, -np.inf, np.nan, *np.logspace(-9, 9, 999)]]
    ).T
    put_asinh(values, np.array([0]), np.array([0.1]), out := np.empty_like(values), np.array([0]))
    np.testing.assert_allclose(out, np.arcsinh(values / 0.1), rtol=1e-15, atol=3e-16)


@given(
    seeds,
    sizes,
    st.integers(0, 21),
    counts,
    st.booleans(),
    st.sampled_from([np.float32, np.float64]),
)
def test_rows_with_categories_take_the_way_that_their_dense_points_take(seed, n, d, k, gaps, kind):
    random, table = np.random.default_rng(seed), np.zeros((30, 10), kind)
    table[np.arange(4), np.arange(4)] = 1
    table[4:, 4:] = random.permuted(np.tile([0.5, -0.4, 0, 0, 0, 0], (26, 1)), axis=1)
    codes = np.column_stack(
        [random.choice([-1, c, *range(c + 2, 36, 2)], n) for c in range(2)]
    ).astype(np.int32)
    dense = np.empty((n, d + 10), kind)
    dense[:, :d] = numbers = random_values(random, n, d, gaps).astype(kind)
    add_level_points(codes, table, dense)
    centres, reach = (
        random.normal(size=(2 * k + 3, d + 10)).astype(kind),
        np.full(2 * k, d + 9.0, kind),
    )
    router = Router(centres, np.array([1, 0, k]), np.array([2, k, k]), np.arange(3) > 0, reach)
    levels = LevelPoints.of(table, 4)
    points = MixedPoints.of(np.pad(numbers, ((0, 0), (0, levels.room(2)))), codes, levels)
    assert (
        route_mixed(points, router, ChildTables.of(router, d)) != route(dense, router)
    ).sum() <= 1


@given(seeds, sizes, widths)
def test_projection_kernels(seed, n, d):
    random = np.random.default_rng(seed)
    values, (origin, centre, factor) = random_values(random, n, d, True), random.normal(size=(3, d))
    codes, table = (
        random.integers(-1, 8, (n, 2)).astype(np.int32),
        random.normal(size=(6, 3)).astype(np.float32),
    )
    out = np.empty((n, d + 3), np.float32)
    rescale(values, origin, centre, factor, out)
    add_level_points(codes, table, out)
    np.testing.assert_array_equal(
        out[:, :d], ((values - origin - centre) * factor).astype(np.float32)
    )
    expected = (table[np.where(codes < 6, codes, [0, 1])] * (codes >= 0)[:, :, None]).sum(axis=1)
    np.testing.assert_allclose(out[:, d:], expected, atol=1e-6)


@given(seeds, sizes, widths, counts, st.booleans(), st.sampled_from([0.0, 1e4]))
def test_route_takes_the_nearest_child_at_each_level(seed, n, d, k, gaps, offset):
    """Dot products would lose every digit at the offset."""
    random = np.random.default_rng(seed)
    drawn = (
        random_values(random, n, d, gaps),
        random.normal(size=(2, d)),
        random.normal(size=(2, k, d)),
    )
    values, top, words = ((part + offset).astype(np.float32) for part in drawn)
    centres = np.concatenate([*words, np.zeros((1, d), np.float32), top])
    router = Router(
        centres,
        np.array([1, 0, k]),
        np.array([2, k, k]),
        np.arange(3) > 0,
        np.full(2 * k, np.inf, np.float32),
    )
    word, to_top = route(values, router), squared_distances(values, top)
    np.testing.assert_allclose(
        to_top[np.arange(n), word // k], to_top.min(axis=1), rtol=1e-3, atol=1e-6
    )
    to_words = np.nansum((values[:, None] - words[word // k]) ** 2, axis=2)
    np.testing.assert_allclose(
        to_words[np.arange(n), word % k], to_words.min(axis=1), rtol=1e-3, atol=1e-6
    )
    within = route(values, router._replace(reach=np.full(2 * k, d, np.float32)))
    assert (within == word)[to_words.min(axis=1) < 0.99 * d].all()
    assert (within == -1)[to_words.min(axis=1) > 1.01 * d].all()


@given(seeds, st.integers(1, 3000), widths, st.integers(1, 300), st.booleans())
def test_divide_sends_every_point_to_its_nearest_child(seed, n, d, leaves, gaps):
    values = random_values(np.random.default_rng(seed), n, d, gaps).astype(np.float32)
    tree = divide(values, np.ones(n), seed, leaves=leaves)
    found = leaves_of(tree)
    assert sorted(tree.order) == list(range(n))
    assert tree.start[found].tolist() == [0, *tree.stop[found][:-1]]
    assert tree.stop[found][-1] == n
    assert len(found) <= leaves + 1
    for node in np.flatnonzero(tree.child_count):
        children = np.arange(tree.child_count[node]) + tree.first_child[node]
        distances = squared_distances(
            values[tree.order[tree.start[node] : tree.stop[node]]], tree.centre[children]
        )
        taken = np.repeat(np.arange(len(children)), tree.stop[children] - tree.start[children])
        np.testing.assert_allclose(
            distances[np.arange(len(taken)), taken], distances.min(axis=1), rtol=1e-4, atol=1e-6
        )


def test_divide_keeps_a_few_far_points_apart():
    values = np.random.default_rng(0).normal(size=(100_000, 4)).astype(np.float32)
    values[:3] += 50
    tree = divide(values, np.ones(len(values)), 0, leaves=64)
    members = [set(tree.order[tree.start[leaf] : tree.stop[leaf]]) for leaf in leaves_of(tree)]
    assert all(leaf <= {0, 1, 2} or not leaf & {0, 1, 2} for leaf in members)


@pytest.mark.parametrize("period", [2, 3, 4, 32])
def test_divide_parts_values_that_repeat_in_turn(period):
    values = np.resize(np.arange(period, dtype=np.float32), (2**16, 1))
    for seed in range(10):
        assert len(leaves_of(divide(values, np.ones(len(values)), seed, leaves=256))) == period


@given(seeds, st.integers(2, 120), widths)
def test_agglomerate_has_scipys_ward_costs(seed, n, d):
    values = random_values(np.random.default_rng(seed), n, d).astype(np.float32)
    _, cost = agglomerate(values, np.ones(n), np.arange(n), np.array([0, n]))
    np.testing.assert_allclose(
        np.sort(cost)[:-1], linkage(values, "ward")[:, 2] ** 2 / 2, rtol=1e-3, atol=1e-6
    )


def with_levels(points, random):
    """(points with two categorical columns of three levels each, their one-hot matrix)."""
    codes = random.integers(0, 3, (points.size, 2)) + np.array([0, 3])
    points = points._replace(
        level_start=np.arange(points.size + 1) * 2,
        level=codes.ravel(),
        level_share=np.ones(codes.size),
        level_column=np.repeat([0, 1], 3),
    )
    return points, np.eye(6)[codes].sum(axis=1)


@given(seeds, sizes, widths, counts, st.booleans())
def test_assign(seed, n, d, k, gaps):
    random = np.random.default_rng(seed)
    values, centres, level_cost = (
        random_values(random, n, d, gaps),
        random.normal(size=(k, d)),
        random.random((k, 6)),
    )
    points, one_hot = with_levels(Points.of_values(values), random)
    expected = squared_distances(values, centres) + one_hot @ level_cost.T
    label, best, table = assign(points, centres, level_cost, "all")
    np.testing.assert_allclose(table, expected)
    np.testing.assert_allclose(best, expected.min(axis=1))
    np.testing.assert_array_equal(label, expected.argmin(axis=1))
    second = np.sort(expected)[:, 1] if k > 1 else np.inf
    np.testing.assert_allclose(assign(points, centres, level_cost, "second")[2], second)


@given(seeds, sizes, widths, counts, st.sampled_from([0.0, 100.0, 1e9]))
def test_labels_of_complete_rows_are_exact_at_any_offset(seed, n, d, k, offset):
    random = np.random.default_rng(seed)
    values, centres = random.normal(size=(n, d)) + offset, random.normal(size=(k, d)) + offset
    values[0] = centres[-1]
    (label, best), expected = (
        label_complete_rows(values, centres),
        squared_distances(values, centres),
    )
    np.testing.assert_array_equal(label, expected.argmin(axis=1))
    np.testing.assert_allclose(best, expected.min(axis=1), rtol=1e-14)


@given(seeds, sizes, widths, st.booleans())
def test_add_members(seed, n, d, gaps):
    random = np.random.default_rng(seed)
    values, centres, label = (
        random_values(random, n, d, gaps),
        random.normal(size=(3, d)),
        random.integers(0, 3, n),
    )
    variance = np.vstack([np.zeros((n - n // 2, d)), random.random((n // 2, d))])
    points = Points.of_values(values)._replace(
        weight=random.random(n), variance=variance[n - n // 2 :]
    )
    points, one_hot = with_levels(points, random)
    sums, share = Sums.zeros(3, points), random.random(n)
    add_members(points, Members(np.arange(n), label, share), centres, sums)
    weights, offsets = np.eye(3)[label].T * points.weight * share, values - centres[label]
    np.testing.assert_allclose(sums.column_weight, weights @ ~np.isnan(values))
    np.testing.assert_allclose(sums.first, weights @ np.nan_to_num(offsets), atol=1e-12)
    np.testing.assert_allclose(sums.second, weights @ np.nan_to_num(offsets**2 + variance))
    np.testing.assert_allclose(sums.levels, weights @ one_hot)


def random_mixture(random, k, d, full):
    roots = random.normal(size=(k, d, d + 2))
    dense = roots @ roots.transpose(0, 2, 1) / d
    dense = dense if full else dense * np.eye(d)
    shares = random.dirichlet(np.ones(3), (k, 2)).reshape(k, 6)
    prior = Prior(
        "full" if full else "diag",
        np.zeros(d),
        np.zeros(d),
        np.ones(d),
        np.full(6, 1 / 3),
        np.repeat([0, 1], 3),
        0.0,
    )
    covariances = dense if full else dense.diagonal(axis1=1, axis2=2).copy()
    return Mixture(
        random.dirichlet(np.ones(k)), random.normal(size=(k, d)), covariances, shares, prior
    ), dense


@given(
    seeds,
    st.integers(1, 12),
    st.integers(1, 10),
    st.sampled_from([1, 2, 8, 11, 70]),
    st.booleans(),
    st.booleans(),
)
def test_e_step_marginalises_gaps(seed, n, d, k, gaps, full):
    random = np.random.default_rng(seed)
    values, (model, dense) = random_values(random, n, d, gaps), random_mixture(random, k, d, full)
    points, one_hot = with_levels(Points.of_values(values), random)
    joint = np.log(model.weights) + one_hot @ np.log(model.shares).T
    for i, c in np.ndindex(n, k):
        if (seen := ~np.isnan(values[i])).any():
            joint[i, c] += multivariate_normal(
                model.means[c, seen], dense[c][np.ix_(seen, seen)]
            ).logpdf(values[i, seen])
    label, probability, log_density = model.classify(points)
    expected = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    np.testing.assert_allclose(log_density, logsumexp(joint, axis=1), atol=1e-5)
    np.testing.assert_allclose(model.responsibilities(points), expected, atol=1e-5)
    np.testing.assert_allclose(probability, expected.max(axis=1), atol=1e-5)
    np.testing.assert_array_equal(label, joint.argmax(axis=1))


@pytest.mark.parametrize("full", [False, True])
def test_a_cells_log_density_is_the_mean_over_its_rows(full):
    random = np.random.default_rng(0)
    values, (model, _) = random_values(random, 50, 5), random_mixture(random, 1, 5, full)
    covariance = np.cov(values.T, bias=True)
    cell = Points.of_values(values.mean(axis=0)[None])._replace(
        variance=covariance.diagonal()[None].copy(), covariance=covariance[None]
    )
    assert model.classify(cell)[2][0] == pytest.approx(
        model.classify(Points.of_values(values))[2].mean()
    )


@given(seeds, st.integers(1, 30), st.integers(1, 10))
def test_cross_products_impute_gaps_by_their_conditional_law(seed, n, d):
    random = np.random.default_rng(seed)
    values, (model, dense) = random_values(random, n, d, True), random_mixture(random, 1, d, True)
    expected = np.zeros((d + 1, d))
    for offset in values - model.means[0]:
        gap, covariance = np.isnan(offset), dense[0]
        slope = np.linalg.solve(covariance[np.ix_(~gap, ~gap)], covariance[np.ix_(~gap, gap)]).T
        offset[gap] = slope @ offset[~gap]
        expected += np.outer([*offset, 1], offset)
        expected[:d][np.ix_(gap, gap)] += (
            covariance[np.ix_(gap, gap)] - slope @ covariance[np.ix_(~gap, gap)]
        )
    cross = model.sums_of(Points.of_values(values), np.zeros(n, np.int64)).cross
    np.testing.assert_allclose(cross[0, :, :d], expected, atol=1e-7)
