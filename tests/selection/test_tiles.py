"""The arithmetic of tiles, with the method's worked examples."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import dask_scalable
from dask_scalable.engine.fitting.refine import RefinePass
from dask_scalable.engine.running.executors import ClusterOptions
from dask_scalable.engine.running.runner import running
from dask_scalable.kernels.tiles import MAX_TILES
from dask_scalable.models.mixture.model import Mixture, Prior
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection.sample import Resolution
from dask_scalable.selection.selector import SelectionTask
from dask_scalable.selection.selectors import choose_k
from dask_scalable.selection.tiles import arithmetic
from dask_scalable.selection.tiles.counts import TileCounts, count_tiles, merge_counts
from dask_scalable.selection.tiles.far_rows import outlier_distances
from dask_scalable.selection.tiles.tiling import Tiler, Tiling
from dask_scalable.selection.tiles.verdicts import (
    TileResults,
    failing_tiles,
    run_tile_tests,
    split_seeds,
)
from dask_scalable.settings import Settings
from dask_scalable.sources.opening import open_table
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.rows import Rows

RANDOM = np.random.default_rng(0)


class Tiled(NamedTuple):
    tiling: Tiling
    counts: TileCounts
    verdict: TileResults
    model: Mixture


def tiled(values, **options):
    """Tiles, counts and tests rows that are taken to be one standard Gaussian."""
    n, d = values.shape
    settings = Settings.of(options).selection
    prior = Prior(
        "diag", np.full(d, 1e-12), np.zeros(d), np.ones(d), np.zeros(0), np.zeros(0, np.int64), 0.0
    )
    model = Mixture.wide_at(np.zeros((1, d)), prior)
    label = np.zeros(n, np.int64)
    rows = Rows(values, np.zeros((n, 0), np.int32), np.ones(n), bool(np.isnan(values).any()))
    tiling, _ = Tiler(settings, np.ones(d), Resolution(np.zeros(d))).tile(rows, label, model)
    counts = count_tiles(tiling, rows, label, np.random.default_rng(0))
    return Tiled(tiling, counts, run_tile_tests(tiling, counts, settings), model)


def test_table_2_fails_in_its_first_two_tiles_and_seeds_in_the_second():
    observed = [125, 325, 300, 250]
    values = np.repeat([-1.0, -0.3, 0.3, 1.0], observed)[:, None]
    tiling, counts, verdict, model = tiled(values, tile_rule="patent", rows_per_tile=250)
    assert counts.weight.tolist() == observed
    assert (1000 * tiling.probabilities(0)).tolist() == [250] * 4
    is_failing = failing_tiles(counts.weight, np.full(4, 250.0), 0.8)
    assert is_failing.tolist() == [True, True, False, False]
    assert verdict.fails[0]
    assert ndtr(split_seeds(tiling, verdict, model).means[0, 0]) == pytest.approx(0.375)


def test_a_new_centre_in_the_first_of_four_parts_sits_at_the_quantile_one_eighth():
    assert ndtr(arithmetic.part_centre(0, 4)) == pytest.approx(0.125)


def test_values_are_dealt_into_parts_of_45_and_55_percent():
    shares = np.array([0.45, 0.2, 0.15, 0.2])
    assert sorted(np.bincount(arithmetic.balance(shares, 2), shares)) == pytest.approx([0.45, 0.55])


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.data())
def test_tile_numbers_round_trip(parts, data):
    digits = [data.draw(st.integers(0, count - 1)) for count in parts]
    assert arithmetic.tile_parts(int(np.ravel_multi_index(digits, parts)), parts) == digits


def test_the_kernel_numbers_tiles_as_they_are_decoded():
    values = RANDOM.normal(size=(6000, 3))
    tiling, counts, _, _ = tiled(values, tile_rule="patent")
    parts = tiling.axes.parts[0]
    expected = Counter(map(tuple, (ndtr(values) * parts).astype(int).tolist()))
    decoded = [tuple(arithmetic.tile_parts(key, parts)) for key in counts.key]
    assert dict(zip(decoded, counts.weight, strict=True)) == expected


def test_important_columns_get_more_parts():
    parts = arithmetic.parts_per_axis(np.ones(2), np.array([6.0, 1.0]), 100)
    assert parts[0] > 2 * parts[1]
    assert 80 <= parts.prod() <= 120


def test_emphasis_shares_the_tiles_between_numbers_and_categories():
    numeric, categorical = arithmetic.tiles_by_kind(10_000, 100, 0.8)
    assert (numeric * categorical, numeric / categorical) == pytest.approx((100, 4))


@pytest.mark.parametrize("columns", [1, 3, 20])
def test_a_gaussian_passes_with_or_without_gaps(columns):
    values = RANDOM.normal(size=(20_000, columns))
    assert not tiled(values).verdict.nominated[0]
    values[RANDOM.random(values.shape) < 0.1] = np.nan
    _, counts, verdict, _ = tiled(values)
    assert not verdict.nominated[0]
    assert counts.weight.sum() == 20_000


def test_empty_tiles_fail():
    _, counts, verdict, _ = tiled(
        np.abs(RANDOM.normal(size=(4000, 1))), tile_rule="patent", rows_per_tile=1000
    )
    assert len(counts.key) == 2
    assert verdict.failing[0] == 4


def test_the_histogram_sees_a_lump_that_the_tiles_hide():
    values = RANDOM.normal(size=(20_000, 1))
    values[values > 1.2] = 3.7
    verdict = tiled(values, aim="density", rows_per_tile=5000).verdict
    assert verdict.lumpy[0]
    assert not verdict.fails[0]


def test_sorted_runs_merge_into_the_count_of_all_rows():
    values = RANDOM.normal(size=(9000, 2))
    tiling, whole, _, _ = tiled(values)
    rows = Rows(values, np.zeros((9000, 0), np.int32), np.ones(9000), False)
    parts = np.split(np.arange(9000), [10, 5000])
    merged = merge_counts(
        [count_tiles(tiling, rows.take(p), np.zeros(len(p), np.int64), RANDOM) for p in parts]
    )
    for array, expected in zip(merged, whole, strict=True):
        np.testing.assert_array_equal(array, expected)


@pytest.mark.parametrize("columns", [3, 19])
def test_remoteness_agrees_with_numpy(columns):
    values = RANDOM.normal(size=(50, columns))
    label = RANDOM.integers(0, 2, 50)
    values[::3, 1] = np.nan
    means, variances = RANDOM.random((2, 2, columns))
    rows = Rows(values, label[:, None], np.ones(50), True)
    expected = np.nanmean((values - means[label]) ** 2 / variances[label], axis=1)
    np.testing.assert_allclose(outlier_distances(rows, label, means, variances), expected)


def test_membership_is_drawn_by_responsibility_and_repeatably():
    values = np.concatenate([RANDOM.normal(size=(3000, 1)), RANDOM.normal(2, size=(3000, 1))])
    clustering = dask_scalable.fit(values, k=2, algorithm="em")._clustering
    model = clustering.fit.model
    points = clustering.space.points_of_rows(clustering.scan.summary.sample.rows)
    first, again = (model.draw_labels(points, np.random.default_rng(1)) for _ in range(2))
    assert (first == again).all()
    likeliest, probabilities, _ = model.classify(points)
    assert (first != likeliest).mean() == pytest.approx(1 - probabilities.mean(), abs=0.02)


def test_distributed_counts_equal_a_plain_count(wide_folder, processes):
    clustering = dask_scalable.fit(wide_folder, columns="a,unused")._clustering
    scan = clustering.scan
    space = clustering.space
    settings = clustering.settings
    data = TrainingSet(scan.summary, space, settings.model)
    selector = choose_k(SelectionTask(data, scan.schema, settings.selection, None, map))
    tiles = selector.tiling()
    tiling = tiles.tiling
    models = [fit.model for fit in selector.decision.fits]
    budget = CompressionPolicy.of(settings, scan.schema).budget
    job = RefinePass(clustering.features, models, budget, seed=0, tiling=tiles)
    with running(ClusterOptions(processes)) as runner:
        outcome = runner.run_pass("", job, open_table(wide_folder).partitions(2))
    counts = outcome.value.table_counts.counts

    values = space.scale_values(
        np.column_stack(pq.read_table(wide_folder, columns=["a", "unused"]).columns)
    )
    label = ((values[:, None] - models[0].means) ** 2).sum(axis=2).argmin(axis=1)
    values -= tiles.view.shift
    axes = tiling.axes
    expected = {}
    for cluster in range(len(tiling)):
        used = axes.parts[cluster] > 0
        parts = axes.parts[cluster, used]
        scores = (values[label == cluster] - axes.mean[cluster]) @ axes.direction[cluster, used].T
        digits = np.minimum((ndtr(scores) * parts).astype(int), parts - 1)
        tiles = np.ravel_multi_index(digits.T, parts)
        expected |= Counter((cluster * MAX_TILES + tiles).tolist())
    assert len(expected) > 20
    assert dict(zip(counts.key.tolist(), counts.weight.tolist(), strict=True)) == expected
