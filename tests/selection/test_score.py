"""The parts of the score, against plain references, and the runners-up and stabilities it gives."""

import json

import numpy as np
import pytest
from customer_tables import customers
from helpers import blobs, predicted_labels, write
from sklearn.metrics import adjusted_mutual_info_score as agreement

from dask_scalable import fit, load
from dask_scalable.kernels.neighbours import (
    DiscreteColumns,
    count_shared_neighbours,
    keep_nearest,
)
from dask_scalable.selection.scoring.overlaps import Overlaps, best_jaccard
from dask_scalable.selection.scoring.score import Ranking


def test_neighbours_get_one_step_in_one_discrete_column_for_free():
    random = np.random.default_rng(0)
    continuous = random.normal(size=60)
    whole = random.integers(0, 5, (2, 60)).astype(np.float32)
    codes = random.integers(0, 3, (1, 60)).astype(np.int32)
    squares = (continuous[:, None] - continuous) ** 2
    steps = np.abs(whole[:, :, None] - whole[:, None, :])
    mismatch = 2.0 * (codes[0, :, None] != codes[0])
    savings = [*(steps**2 - np.maximum(steps - 1, 0) ** 2), mismatch]
    expected = squares + (steps**2).sum(axis=0) + mismatch - np.max(savings, axis=0)
    np.fill_diagonal(expected, np.inf)

    discrete = DiscreteColumns(whole, np.ones(2, np.float32), codes, np.full(1, 2, np.float32))
    neighbour = np.zeros((60, 6), np.int64)
    nearest = np.full((60, 6), np.inf)
    keep_nearest(0, squares, discrete, np.empty((2, 60), np.float32), neighbour, nearest)
    assert (neighbour == np.argsort(expected, axis=1)[:, :6]).all()
    assert nearest == pytest.approx(np.sort(expected, axis=1)[:, :6])

    n_shared = np.empty_like(neighbour)
    count_shared_neighbours(neighbour, np.full(60, -1), n_shared)
    near = [{row, *others} for row, others in enumerate(neighbour.tolist())]
    assert n_shared.tolist() == [[len(near[a] & near[b]) for b in neighbour[a]] for a in range(60)]


def test_agreement_is_the_adjusted_mutual_information_and_weights_are_copies():
    random = np.random.default_rng(0)
    fine = random.integers(0, 6, 3000)
    noisy = np.where(random.random(3000) < 0.3, random.integers(0, 6, 3000), fine)
    labels = [fine, fine // 2, noisy, random.integers(0, 4, 3000)]
    expected = [[max(agreement(a, b), 0) for a in labels] for b in labels]
    assert Overlaps.of(labels, np.ones(3000)).agreement == pytest.approx(
        np.array(expected), abs=0.002
    )

    copies = random.integers(1, 4, 3000)
    repeated = Overlaps.of([np.repeat(label, copies) for label in labels], np.ones(copies.sum()))
    assert Overlaps.of(labels, copies * 1.0).shared == pytest.approx(repeated.shared)
    assert best_jaccard(fine // 2, 3, fine, np.ones(3000)) == pytest.approx(0.5, abs=0.05)


def test_a_clear_leader_wins_and_otherwise_the_candidate_in_the_middle():
    similar = np.array(
        [[1, 0.1, 0.1, 0.1], [0.1, 1, 0.9, 0.8], [0.1, 0.9, 1, 0.9], [0.1, 0.8, 0.9, 1]]
    )
    assert Ranking(np.array([9.0, 0, 0, 0]), similar).winner == 0
    close = Ranking(np.array([0.2, 0.1, 0, 0]), similar)
    assert close.winner == 2
    assert close.runners_up(2) == [0]
    assert Ranking(np.array([0.2, 0.1, -np.inf, 0]), similar).winner == 1


def test_runners_up_are_listed_stored_selected_and_updated(run, tmp_path):
    table = customers(3000, seed=0)
    status, printed, _ = run("fit", write(table, tmp_path / "t.parquet"), "-o", tmp_path / "m")
    assert status == 0
    model = load(tmp_path / "m")
    runners_up = model.describe()["selection"]["runners_up"]
    assert [entry["model"] for entry in runners_up] in ([1], [1, 2])
    winner = predicted_labels(model, table)
    for entry in runners_up:
        assert f"--model {entry['model']}: K={entry['k']}" in printed
        shown = json.loads(run("show", tmp_path / "m", "--model", entry["model"], "--json")[1])
        assert shown["k"] == entry["k"]
        other = model.select(entry["model"])
        labels = predicted_labels(other, table)
        assert agreement(winner, labels) < 0.8
        updated = other.update(customers(300, seed=1))
        assert (predicted_labels(updated, table) == labels).mean() > 0.85


def test_stability_is_high_for_groups_and_lower_for_a_division(tmp_path):
    assert min(fit(blobs(2000, 4, 3)[0]).describe()["stability"]) > 0.9
    model = fit(np.random.default_rng(0).random((2000, 6)))
    stability = model.describe()["stability"]
    assert np.mean(stability) < 0.7
    model.save(tmp_path / "m")
    assert load(tmp_path / "m").describe()["stability"] == stability


def test_a_given_k_takes_the_same_path():
    random = np.random.default_rng(0)
    group = np.arange(3000) % 3
    along = 40 * random.normal(size=3000)
    across = 8 * group + random.normal(size=3000)
    values = np.column_stack([along + across, along - across])
    for options in ({}, {"k": 3, "algorithm": "auto"}, {"k": "2..4", "algorithm": "auto"}):
        assert agreement(group, predicted_labels(fit(values, **options), values)) > 0.99


def test_of_very_many_given_values_of_k_the_likeliest_compete():
    values, labels, _ = blobs(1500, 7, 3)
    model = fit(values, k="2..40", algorithm="auto")
    assert len(model.describe()["models"]) == 39
    assert agreement(labels, predicted_labels(model, values)) > 0.99


def test_a_rare_distant_group_keeps_its_cluster_beside_a_division():
    random = np.random.default_rng(0)
    values = random.random((100_000, 4))
    values[:40] = [-9, 8, 0, 0] + 0.1 * random.normal(size=(40, 4))
    document = fit(values).describe()
    assert not document["selection"]["clear"]
    assert document["k"] > 3
    assert document["counts"][-1] == 40
