"""What a cube's second pass counts, against the same totals from plain NumPy."""

import math

import numpy as np
import pyarrow as pa
import pytest

from dask_scalable import build_cube
from dask_scalable.kernels.bins import places_among
from dask_scalable.queries.cube.counting import RowCounter
from dask_scalable.queries.cube.scoring import Scorer
from dask_scalable.queries.estimation.exact import is_in_set, set_numbers_of


def table_whose_commonest_value_changes_halfway():
    random = np.random.default_rng(0)
    n_rows = 9001
    is_usual = random.random(n_rows) < 0.9
    mostly = np.where(is_usual, np.arange(n_rows) > n_rows // 2, random.integers(4, size=n_rows))
    even = pa.array(random.integers(7, size=n_rows), mask=random.random(n_rows) < 0.1)
    kind = random.choice(["a", "b", None], n_rows, p=[0.7, 0.2, 0.1])
    skewed = random.standard_cauchy(n_rows) * 10.0 ** random.integers(-1, 4)
    skewed = np.round(skewed, random.integers(3))
    skewed[random.random(n_rows) < 0.1] = np.nan
    amount = skewed + random.random(n_rows)
    constant = np.ones(n_rows)
    return pa.table(
        {"mostly": mostly, "even": even, "kind": kind, "amount": amount, "constant": constant}
    )


@pytest.fixture
def counter_and_values(monkeypatch, few_probes):
    """Build a cube, and return the counter of its second pass with the batch that it was given."""
    calls = []
    count = RowCounter.count

    def recording_count(counter, values, *arguments, **keywords):
        calls.append((counter, values))
        return count(counter, values, *arguments, **keywords)

    monkeypatch.setattr(RowCounter, "count", recording_count)
    build_cube(table_whose_commonest_value_changes_halfway(), size=12_000)
    return calls[0]


def true_answers(probe, values):
    is_inside = np.ones(values.shape[1], bool)
    for j, condition in probe.region[0].items():
        is_inside &= is_in_set(condition, values[j])
    groups = np.zeros(values.shape[1], int)
    for split in probe.splits:
        place = set_numbers_of(split, values[split.column])
        is_inside &= place >= 0
        groups = groups * len(split.sets) + place

    summed = values[probe.column, is_inside]
    terms = [np.ones(len(summed)), ~np.isnan(summed), np.nan_to_num(summed)]
    return np.column_stack([np.bincount(groups[is_inside], term, probe.n_groups) for term in terms])


def test_probes_get_their_true_answers(counter_and_values):
    counter, values = counter_and_values
    probes = counter.probes.probes
    assert {len(probe.splits) for probe in probes} == {0, 1, 2}
    expected = np.vstack([true_answers(probe, values) for probe in probes])
    np.testing.assert_allclose(counter.probes.answers(values), expected, atol=1e-6)


def test_subtotals_add_up_over_batches_with_other_commonest_values(counter_and_values):
    row_counter, values = counter_and_values
    counter = row_counter.cells
    assert counter.summed_pairs
    counted = counter.count(values[:, :4000])
    counted = counter.count(values[:, 4000:], into=counted)

    level = {j: places_among(levels, values[j]) for j, levels in counter.levels.items()}
    offsets = values - counter.origin[:, None]
    terms = [
        *np.isnan(values[counter.nullable_fields]),
        *np.nan_to_num(offsets[counter.summable_fields]),
    ]
    for (a, b), cells in counter.cells_of.items():
        cell = level[a] if a == b else level[a] * len(counter.levels[b]) + level[b]
        n_cells = math.prod(len(counter.levels[j]) for j in {a, b})
        np.testing.assert_array_equal(counted.counts[cells], np.bincount(cell, minlength=n_cells))
        if cells.start < len(counted.sums):
            expected = [np.bincount(cell, term, n_cells) for term in terms]
            np.testing.assert_allclose(counted.sums[cells, : len(terms)].T, expected, atol=1e-6)


def test_a_huge_value_in_one_group_leaves_the_sum_of_another_exact(few_probes):
    random = np.random.default_rng(0)
    group = random.choice(["a", "b", "c"], 20_000, p=[0.8, 0.1, 0.1])
    x = random.uniform(0, 100, 20_000).round(2)
    x[np.argmax(group == "b")] = 9.96921e36
    cube = build_cube(pa.table({"g": group, "x": x}), size=10_000)
    estimate = cube.estimate("sum", "x", where={"g": "a"})
    assert estimate.value == pytest.approx(x[group == "a"].sum(), abs=0.005)


def test_the_rows_that_the_mixture_sees_follow_the_seed_and_differ_between_batches(
    monkeypatch, few_probes
):
    monkeypatch.setattr("dask_scalable.queries.cube.build._ROWS_OF_LAST_EM_STEP", 2000)
    monkeypatch.setattr("dask_scalable.engine.cubes.passes._BATCH_VALUES", 30_000)
    # Each value tells its row's position in a batch of 2,000.
    table = pa.table({"position": np.arange(8000.0) % 2000 + 0.5})
    scored = Scorer.scored

    def positions_by_batch(seed):
        seen = []

        def recording(scorer, values):
            seen.append(tuple(values[0]))
            return scored(scorer, values)

        monkeypatch.setattr(Scorer, "scored", recording)
        build_cube(table, size=3000, seed=seed)
        return {positions for positions in seen if 400 < len(positions) < 600}

    first = positions_by_batch(seed=0)
    assert len(first) == 4
    assert positions_by_batch(seed=0) == first
    assert positions_by_batch(seed=1).isdisjoint(first)
