"""Every compression and merge conserves rows, weight, mean, scatter and category counts."""

import weakref
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_scalable.models.rounds import begin_round, end_round
from dask_scalable.models.scan_state import ScanState
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.summary.budget import Budget, TableWidth
from dask_scalable.summary.compress import Compressor
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary, combine
from dask_scalable.summary.vocabulary import Vocabulary

VOCABULARY = Vocabulary(1, tuple((0, text) for text in "abcd"))


@st.composite
def tables(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_rows = draw(st.integers(4, 1200))
    n_columns = draw(st.integers(1, 10))
    values = random.normal(size=(n_rows, n_columns)) + 6 * random.integers(0, 3, (n_rows, 1))
    if draw(st.booleans()):
        values = values.round()
    values = values * draw(st.sampled_from([1e-4, 1.0, 1e6])) + draw(st.sampled_from([0.0, 1e7]))
    if draw(st.booleans()):
        values = values[np.argsort(values[:, 0])]
    gaps = draw(st.booleans())
    gap_share = 0.2 if gaps else 0.0
    values[random.random((n_rows, n_columns)) < gap_share] = np.nan
    weight = random.lognormal(0, 2, n_rows) if draw(st.booleans()) else np.ones(n_rows)
    codes = random.choice([-1, 1, 2, 3, 4], (n_rows, 1)).astype(np.int32)
    return Rows(values, codes, weight, gaps)


def settings_with(**options):
    return Settings.of({"k": 3, "cells": 32, "algorithm": "em", "covariance": "full", **options})


def policy_for(rows, **options):
    settings = settings_with(**options)
    width = TableWidth(rows.values.shape[1], 1, settings.features.max_categories)
    budget = Budget.of(settings.scan, settings.model, width)
    return CompressionPolicy(settings.scan, budget, settings.model.standardises)


def compressed(rows, policy, quantizer=None, rows_so_far=None):
    compressor = Compressor(policy, quantizer, rows_so_far or len(rows), np.random.default_rng(0))
    vocabulary = VOCABULARY
    if quantizer is not None:
        levels = dict.fromkeys(quantizer.vocabulary.named + VOCABULARY.named)
        vocabulary = Vocabulary(1, tuple(levels))
    codes = np.append(VOCABULARY.levels_in(vocabulary), -1).astype(np.int32)[rows.codes]
    rows = Rows(rows.values, codes, rows.weight, rows.gaps)
    for batch in np.array_split(np.arange(len(rows)), 3):
        compressor.add(rows.take(batch), vocabulary)
    return compressor.finish(vocabulary, Totals.empty(rows.values.shape[1], 1))


def assert_conserves(summary, rows):
    whole = summary.whole
    offsets = rows.values - summary.origin
    weight = ~np.isnan(offsets) * rows.weight[:, None]
    mean = (np.nan_to_num(offsets) * weight).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
    centred = np.nan_to_num(offsets - mean)
    unit = np.abs(np.nan_to_num(offsets)).max() + 1e-300
    assert summary.rows == len(rows)
    np.testing.assert_allclose(whole.weight, rows.weight.sum())
    np.testing.assert_allclose(whole.known_weight[0], weight.sum(axis=0))
    np.testing.assert_allclose(whole.mean[0], mean, atol=1e-9 * unit)
    np.testing.assert_allclose(
        whole.scatter[0], (weight * centred**2).sum(axis=0), rtol=1e-7, atol=1e-12 * unit**2
    )
    if not rows.gaps:
        np.testing.assert_allclose(
            whole.cross[0], (weight * centred).T @ centred, atol=1e-9 * unit**2 * whole.weight[0]
        )
    counts = Counter()
    for code, mass in zip(rows.codes[:, 0], rows.weight, strict=True):
        counts[VOCABULARY.text(code) if code >= 0 else "gap"] += mass
    for level, mass in enumerate(summary.level_weight):
        assert mass == pytest.approx(counts.pop(summary.vocabulary.text(level), 0))
    assert set(counts) <= {"gap"}
    sampled_rows = np.bincount(summary.sample.cell, minlength=len(summary.cells))
    assert (sampled_rows <= summary.cells.rows).all()


@given(tables(), st.sampled_from(["budget", "density"]))
def test_secondary_compression_conserves(rows, secondary):
    assert_conserves(compressed(rows, policy_for(rows, secondary=secondary)), rows)


@given(tables(), st.integers(2, 4))
def test_a_merge_conserves_and_keeps_the_budget(rows, parts):
    policy = policy_for(rows)
    pieces = [
        compressed(rows.take(picks), policy)
        for picks in np.array_split(np.arange(len(rows)), parts)
    ]
    assert_conserves(combine(pieces), rows)
    for merged in (policy.merge(*pieces), policy.merge(pieces[-1], policy.merge(*pieces[:-1]))):
        assert_conserves(merged, rows)
        assert len(merged.cells) <= 32


@pytest.mark.parametrize("ds_cells", ["many", "one"])
@pytest.mark.parametrize("primary", ["codebook", "mahalanobis", "confidence", "radius"])
@given(tables())
def test_rounds_with_several_models_count_each_row_once(primary, ds_cells, rows):
    options = {"k": [2, 3], "primary": primary, "ds_cells": ds_cells}
    policy = policy_for(rows, **options)
    state = ScanState.empty(Schema(()), settings_with(**options), ())
    waiting = []
    for number, picks in enumerate(np.array_split(np.arange(len(rows)), 4)):
        if len(waiting) == 2:
            state = end_round(
                state, waiting.pop(0), policy, None, more_to_send=True, is_watched=False
            )
        before = state
        rounds = set(state.in_flight)
        state, quantizer = begin_round(state, number, policy, None)
        assert set(before.in_flight) == rounds
        waiting.append(compressed(rows.take(picks), policy, quantizer, picks[-1] + 1))
    for part in waiting:
        state = end_round(state, part, policy, None, more_to_send=False, is_watched=False)
    assert_conserves(state.summary, rows)


@given(tables())
def test_sampled_rows_know_their_cells(rows):
    policy = policy_for(rows, sample=len(rows))
    halves = [
        compressed(rows.take(picks), policy) for picks in np.array_split(np.arange(len(rows)), 2)
    ]
    summary = policy.merge(*halves)
    sample = summary.sample
    assert len(sample) == len(rows)
    np.testing.assert_allclose(np.bincount(sample.cell, sample.rows.weight), summary.cells.weight)


def test_the_sample_is_uniform_across_unequal_parts():
    rows = Rows(
        np.arange(40_000.0)[:, None], np.ones((40_000, 1), np.int32), np.ones(40_000), False
    )
    policy = policy_for(rows, sample=2000)
    early = compressed(rows.take(np.arange(4000)), policy, rows_so_far=4000)
    late = compressed(rows.take(np.arange(4000, 40_000)), policy, rows_so_far=40_000)
    drawn = policy.merge(early, late).sample.rows.values[:, 0]
    assert np.histogram(drawn, 10, (0, 40_000))[0] == pytest.approx(200, abs=55)


def test_shrinking_keeps_a_far_row_by_itself():
    values = np.random.default_rng(0).normal(size=(3000, 3))
    values[7] = 100
    rows = Rows(values, np.ones((3000, 1), np.int32), np.ones(3000), False)
    summary, place = shrink(
        compressed(rows, policy_for(rows, cells=4000)), 20, is_standardised=False
    )
    assert len(summary.cells) == 20
    assert summary.cells.rows[place[7]] == 1


def test_density_cells_are_tight_and_the_rest_stay_rows():
    random = np.random.default_rng(0)
    values = np.vstack([random.normal(0, 0.01, (900, 2)), random.uniform(-50, 50, (100, 2))])
    rows = Rows(values, np.ones((1000, 1), np.int32), np.ones(1000), False)
    policy = policy_for(
        rows, cells=400, secondary="density", density_tolerance=0.01, min_cell_rows=5
    )
    candidates = compressed(rows, policy)
    assert ((candidates.cells.rows == 1) | (candidates.cells.rows >= 5)).all()
    merged = policy.merge(candidates)
    assert (np.sqrt(merged.cells.variance) <= 0.01 * values.std(axis=0)).all()
    assert merged.set_sizes()["CS"] == pytest.approx({"cells": 1, "rows": 900}, rel=0.01)
    assert merged.set_sizes()["RS"]["rows"] > 90


def test_a_summary_is_freed_with_its_last_reference():
    summary = Summary.empty(np.zeros(2), Vocabulary(0), False)
    gone = weakref.ref(summary.features)
    del summary
    assert gone() is None
