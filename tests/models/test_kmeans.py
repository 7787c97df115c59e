import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import as_table, blobs, centres, error, same_partition, squared_distances, write
from sklearn.cluster import KMeans

from dask_scalable import ScalableKMeans, fit

# The worked example of US patent 6,581,058: age, income, children and cars of ten cases.
CASES = np.array(
    [
        [30, 26, 18, 45, 41, 67, 75, 21, 45, 28],
        [40, 21, 16, 71, 73, 82, 62, 23, 51, 19],
        [2, 0, 0, 3, 2, 6, 4, 1, 3, 0],
        [2, 1, 1, 2, 3, 3, 1, 1, 2, 0],
    ],
    float,
).T
START = [[55, 50, 2.5, 2], [30, 38, 1.5, 2], [20, 24, 1, 1]]


def test_the_worked_example_reaches_its_table_4():
    document = fit(CASES, init=START, scale="none").describe()
    means = np.array([list(centre.values()) for centre in document["centers"]])
    np.testing.assert_allclose(
        means, [[57, 72, 3.75, 2.25], [37.5, 45.5, 2.5, 2], [23.25, 19.75, 0.25, 0.75]]
    )
    assert document["counts"] == [4, 2, 4]
    deviations = np.array([list(row.values()) for row in document["deviations"]])
    squares = (deviations**2 + means**2) * np.array([[4], [2], [4]])
    np.testing.assert_allclose(
        squares, [[13820, 20938, 65, 23], [2925, 4201, 13, 8], [2225, 1587, 1, 3]]
    )


@pytest.mark.parametrize("rows", [4096, 8192])
def test_a_small_table_is_clustered_exactly(tmp_path, small_partitions, rows):
    values = np.random.default_rng(0).normal(size=(rows, 3))
    path = write(values, tmp_path / "t.parquet", row_group_size=500)
    model = fit(path, init=values[:7], scale="none")
    exact = KMeans(7, init=values[:7], n_init=1, tol=0, max_iter=1000).fit(values)
    document = model.describe()
    np.testing.assert_allclose(centres(model), exact.cluster_centers_, atol=1e-12)
    assert document["counts"] == np.bincount(exact.labels_).tolist()
    assert document["error"] == pytest.approx(exact.inertia_ / len(values))
    assert document["measured_on"] == "rows"
    is_retained_whole = document["summary"]["RS"]["rows"] == rows
    assert is_retained_whole == (rows == 4096)


def test_each_refine_pass_is_one_exact_lloyd_step(small_partitions):
    values = np.random.default_rng(0).normal(size=(20_000, 4))
    options = {"k": 6, "cells": 64, "scale": "none"}
    expected = centres(fit(values, **options))
    for _ in range(2):
        label = squared_distances(values, expected).argmin(axis=1)
        expected = np.array([values[label == c].mean(axis=0) for c in range(6)])
    refined = fit(values, refine=2, **options)
    document = refined.describe()
    np.testing.assert_allclose(centres(refined), expected, atol=1e-12)
    assert document["counts"] == np.bincount(label).tolist()
    assert document["passes"] == 3
    assert document["measured_on"] == "pass"
    assert document["error"] == pytest.approx(((values - expected[label]) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("ordered", [False, True])
def test_compressed_rounds_find_every_group(ordered, small_partitions):
    values, labels, means = blobs(60_000, 30, 8, spread=4)
    if ordered:
        values = values[np.argsort(labels)]
    model = fit(values, k=30, cells=512, scale="none")
    assert error(values, centres(model)) <= error(values, means)
    assert model.describe()["error"] == pytest.approx(error(values, centres(model)), rel=0.01)
    assert model.describe()["summary"]["DS"]["rows"] > 50_000


def test_a_cluster_that_the_sample_misses_is_found(small_partitions):
    values, _, _ = blobs(200_000, 4, 5)
    values[::20_000] = 500 + np.random.default_rng(0).normal(size=(10, 5))
    model = fit(values, k=5, cells=256, sample=200, scale="none")
    assert model.describe()["counts"][-1] == 10
    np.testing.assert_allclose(centres(model)[-1], values[::20_000].mean(axis=0))


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
@pytest.mark.parametrize("scale", ["standard", "none"])
def test_a_huge_offset_changes_only_the_offset(algorithm, scale, small_partitions):
    offset = np.array([1e12, 0, 0])
    far = np.random.default_rng(0).normal(size=(20_000, 3)) + offset
    options = {"k": 7, "cells": 256, "scale": scale, "algorithm": algorithm}
    near = fit(far - offset, **options)
    moved = fit(far, **options)
    np.testing.assert_allclose(
        centres(moved) - offset, centres(near), rtol=0, atol=np.spacing(1e12)
    )
    for key in ("counts", "error", "log_likelihood", "deviations"):
        assert moved.describe()[key] == near.describe()[key]


def test_fine_groups_far_apart_are_not_blurred_by_float32(small_partitions):
    values, labels, _ = blobs(30_000, 6, 2, spread=40)
    values[labels < 3] += 1e11
    estimator = ScalableKMeans(6, random_state=0, settings={"cells": 128, "sample": 0}).fit(values)
    assert same_partition(estimator.labels_, labels)


def test_an_empty_cluster_is_reseeded():
    values, labels, means = blobs(600, 3, 2)
    estimator = ScalableKMeans(3, init=[means[0], means[1], [1e6, 1e6]]).fit(values)
    assert same_partition(estimator.labels_, labels)


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
@pytest.mark.parametrize("rows", [1, 2, 30_000])
def test_too_few_distinct_rows_give_fewer_clusters_and_a_note(rows, algorithm, small_partitions):
    values = np.tile([[1.0, 5.0], [2.0, 5.0]], (rows, 1))[:rows]
    document = fit(values, k=4, cells=64, algorithm=algorithm).describe()
    assert sorted(centre["x0"] for centre in document["centers"]) == pytest.approx([1, 2][:rows])
    assert sum(document["counts"]) == rows
    assert "not 4" in document["notes"][0]


def test_one_hot_distance_without_the_matrix():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": random.normal(size=500),
            "c": random.choice(list("abcde"), 500),
            "f": random.random(500) < 0.3,
        }
    )
    estimator = ScalableKMeans(6, random_state=0).fit(frame)
    dense = pd.get_dummies(frame, columns=["c", "f"]).to_numpy(float)
    means = np.array([dense[estimator.labels_ == c].mean(axis=0) for c in range(6)])
    np.testing.assert_allclose(
        estimator.transform(frame) ** 2, squared_distances(dense, means), atol=1e-9
    )
    assert estimator.inertia_ <= 1.01 * KMeans(6, n_init=10, random_state=0).fit(dense).inertia_


def test_rows_with_gaps_are_placed_by_what_they_have(small_partitions):
    values, labels, _ = blobs(30_000, 4, 8)
    is_gap = np.random.default_rng(1).random((30_000, 6)) < 0.3
    values[:, 2:][is_gap] = np.nan
    estimator = ScalableKMeans(4, random_state=0, settings={"cells": 256}).fit(values)
    assert same_partition(estimator.labels_, labels)
    exact = np.array([np.nanmean(values[estimator.labels_ == c], axis=0) for c in range(4)])
    np.testing.assert_allclose(estimator.cluster_centers_, exact, atol=0.01)
    np.testing.assert_allclose(
        estimator.transform(values) ** 2, squared_distances(values, estimator.cluster_centers_)
    )


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_weights_equal_repeats(algorithm):
    values, _, means = blobs(400, 3, 2, spread=2)
    weight = np.random.default_rng(0).integers(0, 5, 400)
    table = as_table(values).append_column("w", pa.array(weight))
    weighted = fit(table, weight="w", init=means, algorithm=algorithm)
    repeated = fit(np.repeat(values, weight, axis=0), init=means, algorithm=algorithm)
    np.testing.assert_allclose(centres(weighted), centres(repeated), atol=1e-6)
    assert weighted.describe()["weights"] == pytest.approx(repeated.describe()["weights"])
    assert weighted.describe()["rows_of_zero_weight"] == (weight == 0).sum()


def test_weights_steer_seeding_and_compression(small_partitions):
    values = np.random.default_rng(0).normal(0, 100, (30_000, 2))
    weight = np.full(30_000, 1e-8)
    weight[[5, 15_000, 29_999]] = 1e8
    estimator = ScalableKMeans(3, random_state=0, settings={"cells": 64})
    estimator.fit(values, sample_weight=weight)
    from_heavy_rows = squared_distances(values[weight > 1], estimator.cluster_centers_)
    assert from_heavy_rows.min(axis=1).max() < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"primary": "mahalanobis"},
        {"primary": "confidence"},
        {"primary": "radius"},
        {"ds_cells": "one"},
        {"secondary": "density"},
        {"primary": "confidence", "ds_cells": "one", "secondary": "density", "sample": 0},
    ],
    ids=str,
)
def test_the_classical_rules_cluster_well(options, small_partitions):
    values, _, means = blobs(30_000, 5, 4)
    model = fit(values, k=5, cells=256, scale="none", **options)
    assert error(values, centres(model)) <= error(values, means)
    discarded = model.describe()["summary"]["DS"]
    assert discarded["rows"] > 10_000
    if options.get("ds_cells") == "one":
        assert discarded["cells"] == 5
    else:
        # The density rule joins cells for as long as they stay tight.
        assert (discarded["cells"] < 50) == (options.get("secondary") == "density")
