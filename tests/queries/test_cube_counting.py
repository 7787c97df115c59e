"""What a cube's passes count, against the same totals from plain NumPy."""

import math

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dask_scalable
from dask_scalable.kernels.bins import distinct_values, places_among, totals_by_bin
from dask_scalable.queries.cube.counting import RowCounter
from dask_scalable.queries.estimation.exact import holds, places

seeds, sizes = st.integers(0, 2**32), st.integers(0, 3000)


def skewed(random, *shape):
    values = np.round(
        random.standard_cauchy(shape) * 10.0 ** random.integers(-1, 4), random.integers(3)
    )
    return np.where(random.random(shape) < 0.1, np.nan, values)


@given(seeds, sizes, st.integers(1, 400), st.booleans(), st.booleans())
def test_places_are_those_of_a_binary_search(seed, n, count, is_open, has_null):
    random = np.random.default_rng(seed)
    values = skewed(random, n + count)
    known = np.unique([*np.nan_to_num(values[:count]), *[-np.inf, np.inf] * is_open])
    expected = np.maximum(np.searchsorted(known, values, "right") - 1, 0)
    expected[np.isnan(values)] = len(known) * has_null
    np.testing.assert_array_equal(
        places_among(np.append(known, [np.nan] * has_null), values), expected
    )


def test_bins_are_the_knots_and_the_stretches_between_them():
    rows, sums = totals_by_bin(
        np.array([1.0, 4.0, 9.0]), np.array([1, 2, 3.5, 4, 4, 9, np.nan, np.nan])
    )
    assert (rows.tolist(), sums.tolist()) == ([1, 2, 2, 0, 1, 2], [0, 3.5, 0, 0, 0])


@given(seeds, sizes, st.integers(1, 6))
def test_distinct_values_are_counted_up_to_a_limit(seed, n, d):
    random = np.random.default_rng(seed)
    values, most = skewed(random, n, d), random.integers(1, 600, d)
    for column, limit, found in zip(values.T, most, distinct_values(values, most), strict=True):
        expected = np.unique(column[column == column], return_counts=True)
        np.testing.assert_array_equal(found, expected if len(expected[0]) <= limit else None)


@pytest.fixture
def counted(monkeypatch, few_probes):
    """(a cube's counter, the table's values), where the commonest value of a column changes halfway."""
    random, n, seen = np.random.default_rng(0), 9001, []
    columns = {
        "mostly": np.where(
            random.random(n) < 0.9, np.arange(n) > n // 2, random.integers(4, size=n)
        ),
        "even": pa.array(random.integers(7, size=n), mask=random.random(n) < 0.1),
        "kind": random.choice(["a", "b", None], n, p=[0.7, 0.2, 0.1]),
        "amount": skewed(random, n) + random.random(n),
        "constant": np.ones(n),
    }
    count = RowCounter.count
    monkeypatch.setattr(RowCounter, "count", lambda *given: seen.append(given[:2]) or count(*given))
    dask_scalable.build_cube(pa.table(columns), size=12_000)
    return seen[0]


def test_probes_get_their_true_answers(counted):
    counter, values = counted
    expected = []
    for probe in counter.probes.probes:
        inside = np.all(
            [
                np.ones(values.shape[1]),
                *(holds(own, values[j]) for j, own in probe.region[0].items()),
            ],
            0,
        )
        group = np.zeros(values.shape[1], int)
        for split in probe.splits:
            inside &= (place := places(split, values[split.column])) >= 0
            group = group * len(split.sets) + place
        summed = values[probe.column, inside]
        parts = np.ones(len(summed)), summed == summed, np.nan_to_num(summed)
        expected += zip(
            *(np.bincount(group[inside], part, probe.groups) for part in parts), strict=True
        )
    assert {len(probe.splits) for probe in counter.probes.probes} == {0, 1, 2}
    np.testing.assert_allclose(counter.probes.answers(values), expected, atol=1e-6)


def test_subtotals_add_up_over_batches_with_other_commonest_values(counted):
    counter, values = counted[0].cells, counted[1]
    found = counter.count(values[:, 4000:], counter.count(values[:, :4000]))
    level = {j: places_among(levels, values[j]) for j, levels in counter.levels.items()}
    nullable, summed = counter._terms
    terms = [
        *np.isnan(values[nullable]),
        *np.nan_to_num(values[summed] - counter.origin[summed, None]),
    ]
    assert counter.summed
    for (a, b), at in counter._cells.items():
        cell = level[a] if a == b else level[a] * len(counter.levels[b]) + level[b]
        size = math.prod(len(counter.levels[j]) for j in {a, b})
        np.testing.assert_array_equal(found.counts[at], np.bincount(cell, minlength=size))
        if at.start < len(found.sums):
            expected = [np.bincount(cell, term, size) for term in terms]
            np.testing.assert_allclose(found.sums[at, : len(terms)].T, expected, atol=1e-6)


def test_a_huge_value_in_one_group_leaves_the_sum_of_another_exact(few_probes):
    random = np.random.default_rng(0)
    group, x = (
        random.choice(["a", "b", "c"], 20_000, p=[0.8, 0.1, 0.1]),
        random.uniform(0, 100, 20_000).round(2),
    )
    x[np.argmax(group == "b")] = 9.96921e36
    cube = dask_scalable.build_cube(pa.table({"g": group, "x": x}), size=10_000)
    assert cube.estimate("sum", "x", where={"g": "a"}).value == pytest.approx(
        x[group == "a"].sum(), abs=0.005
    )
