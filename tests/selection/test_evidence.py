"""The evidence is bounded, and does not hang on the order of rows or on copies of them."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import blobs, notes, predicted_labels, same_partition, write
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_mutual_info_score as agreement

from dask_scalable import fit
from dask_scalable.selection.evidence.drawing import pick_by_weight


def vague_table(n_rows=1500):
    """Ratings, amounts and a category without groups, so that any division is a close call."""
    random = np.random.default_rng(0)
    scores = random.normal(size=(n_rows, 2)) @ random.normal(size=(2, 5))
    scores += random.normal(size=scores.shape)
    return pa.table(
        {
            "rating": np.rint(scores[:, 0]),
            "visits": np.rint(np.exp(scores[:, 1] / 2)),
            "spent": np.exp(scores[:, 2]),
            "age": pa.array(scores[:, 3], mask=random.random(n_rows) < 0.05),
            "kind": np.where(scores[:, 4] > 0, "a", "b"),
        }
    )


def test_other_orders_and_files_give_the_same_clusters(tmp_path):
    table = vague_table()
    order = np.random.default_rng(1).permutation(len(table))
    for number, part in enumerate(np.array_split(order, 4)):
        write(table.take(part), tmp_path / f"{number}.parquet")
    first, second = (predicted_labels(fit(source), table) for source in (table, tmp_path))
    assert first.max() > 1
    assert same_partition(first, second)


def test_rows_that_a_join_repeats_are_no_groups():
    values, labels, _ = blobs(400, 3, 5)
    picks = np.random.default_rng(0).integers(len(values), size=30_000)
    assert same_partition(predicted_labels(fit(values[picks]), values), labels)

    table = vague_table(700)
    repeated = table.take(np.tile(np.arange(len(table)), 20))
    once, often = (predicted_labels(fit(source), table) for source in (table, repeated))
    assert agreement(once, often) > 0.8


def test_a_few_distinct_rows_are_a_cluster_each():
    values = np.tile([[0.0, 0.0], [0.0, 9.0], [7.0, 3.0]], (500, 1))
    assert fit(values).describe()["counts"] == [500, 500, 500]


@pytest.mark.parametrize("n_columns", [8, 300])
def test_groups_are_found_however_they_are_turned(n_columns):
    random = np.random.default_rng(0)
    grid = np.array([(x, y) for x in range(8) for y in range(5)]) + random.random((40, 2)) / 4
    cell = np.arange(2400) % 40
    scenes = [
        (grid[cell] + 0.07 * random.normal(size=(2400, 2)), cell),
        make_moons(1500, noise=0.05, random_state=0),
    ]
    for values, group in scenes:
        turned = values @ np.linalg.qr(random.normal(size=(n_columns, 2))).Q.T
        turned += 0.003 * turned.std() * random.normal(size=turned.shape)
        assert agreement(group, predicted_labels(fit(turned), turned)) > 0.98


def test_a_very_wide_table():
    random = np.random.default_rng(0)
    group = np.arange(600) % 4
    values = random.normal(size=(600, 3000)) + 0.5 * random.normal(size=(4, 3000))[group]
    model = fit(values)
    assert model.describe()["algorithm"] == "kmeans"
    assert same_partition(predicted_labels(model, values), group)


def test_a_bound_on_memory_that_shrinks_the_evidence_is_told():
    values, labels, _ = blobs(10_000, 3, 100)
    model = fit(values)
    assert "chosen on only" not in notes(model)
    bounded = fit(values, memory="100MB")
    assert "chosen on only" in notes(bounded)
    assert same_partition(predicted_labels(bounded, values), labels)


def test_picked_rows_stand_for_all():
    random = np.random.default_rng(0)
    weight = np.append(random.exponential(size=20_000), 5000.0)
    picks, picked_weight = pick_by_weight(weight, 2000, random)
    assert len(picks) == 2000
    assert (picks[-1], picked_weight[-1]) == (20_000, 5000.0)
    assert picked_weight[picks < 10_000].sum() == pytest.approx(weight[:10_000].sum(), rel=0.1)
