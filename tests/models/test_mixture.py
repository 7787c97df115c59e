import numpy as np
import pandas as pd
import pytest
from helpers import blobs, same_partition
from sklearn.mixture import GaussianMixture

from dask_scalable import ScalableGaussianMixture, fit
from dask_scalable.kernels.points import Points
from dask_scalable.models import mixture_search
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Prior, run_em

SHAPES = ["diag", "spherical", "full"]


def tilted(rows, seed=0):
    values, labels, means = blobs(rows, 3, 3, seed, spread=4)
    shear = np.random.default_rng(seed).normal(size=(3, 3, 3))
    return means[labels] + np.einsum("nij,nj->ni", shear[labels], values - means[labels])


def sklearn_from(ours, **options):
    start = {
        "weights_init": ours.weights_,
        "means_init": ours.means_,
        "precisions_init": ours.precisions_,
    }
    return GaussianMixture(
        len(ours.weights_), covariance_type=ours.covariance_type, reg_covar=1e-3, **start, **options
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_a_small_fit_is_a_fixed_point_of_scikit_learn(shape):
    values = tilted(2000)
    ours = ScalableGaussianMixture(3, covariance_type=shape, reg_covar=1e-3, random_state=0).fit(
        values
    )
    theirs = sklearn_from(ours).fit(values)
    np.testing.assert_allclose(ours.means_, theirs.means_, atol=2e-3)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_, atol=5e-3)
    np.testing.assert_allclose(ours.predict_proba(values), theirs.predict_proba(values), atol=5e-3)
    np.testing.assert_allclose(ours.score_samples(values), theirs.score_samples(values), atol=2e-2)
    for measure in ("score", "bic", "aic"):
        assert getattr(ours, measure)(values) == pytest.approx(
            getattr(theirs, measure)(values), rel=1e-5
        )
    assert ours.lower_bound_ == pytest.approx(ours.score(values))
    assert ours.model_.describe()["bic"] == pytest.approx(ours.bic(values))


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("shape", SHAPES)
def test_each_refine_pass_is_one_exact_em_step(shape, small_partitions):
    values = tilted(12_000)
    options = {
        "covariance_type": shape,
        "reg_covar": 1e-3,
        "random_state": 0,
        "settings": {"cells": 64},
    }
    expected = sklearn_from(
        ScalableGaussianMixture(3, **options).fit(values), max_iter=2, tol=0
    ).fit(values)
    refined = ScalableGaussianMixture(3, refine=2, **options).fit(values)
    np.testing.assert_allclose(refined.means_, expected.means_, atol=1e-5)
    np.testing.assert_allclose(refined.covariances_, expected.covariances_, atol=1e-5)


@pytest.mark.parametrize("sample", [None, 0])
@pytest.mark.parametrize("shape", ["diag", "full"])
def test_one_scan_is_as_likely_as_scikit_learn(shape, sample, small_partitions):
    values = tilted(40_000)
    ours = ScalableGaussianMixture(
        3, covariance_type=shape, random_state=0, settings={"cells": 1024, "sample": sample}
    )
    theirs = GaussianMixture(3, covariance_type=shape, n_init=2, random_state=0).fit(values)
    assert ours.fit(values).score(values) > theirs.score(values) - 0.02


def plain_prior(shape, d):
    return Prior(
        shape, np.full(d, 1e-9), np.zeros(d), np.ones(d), np.empty(0), np.empty(0, np.int64), 0.0
    )


def start_at(points, means, shape):
    centres = KMeans(np.array(means), np.empty((len(means), 0)), np.empty(0, np.int64))
    return mixture_search.from_kmeans(points, centres, plain_prior(shape, points.values.shape[1]))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_likelihood_never_falls_even_with_gaps(shape):
    values = tilted(1500)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    points = Points.of_values(values)
    model, scores = start_at(points, points.values[:4], shape), []
    for _ in range(25):
        model, score, *_ = run_em(points, model, 1, 0.0)
        scores.append(score)
    assert np.diff(scores).min() > -1e-7
    assert scores[-1] > scores[0] + 0.01


def test_split_and_merge_leaves_a_trap_that_em_stays_in():
    random = np.random.default_rng(0)
    labels = random.integers(0, 3, 3000)
    points = Points.of_values(
        np.array([[0.0, 0], [40, 0], [50, 0]])[labels] + random.normal(size=(3000, 2))
    )
    trapped = run_em(
        points, start_at(points, [[-1.0, 0], [1, 0], [45, 0]], "diag"), 200, 1e-9
    ).model
    freed = mixture_search.search(points, trapped, random, 1.0, 3)[0].model
    assert not same_partition(trapped.classify(points)[0], labels)
    assert same_partition(freed.classify(points)[0], labels)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("reg_covar", [None, 0.0, 1e-6])
def test_constant_duplicated_and_badly_scaled_columns_never_abort(
    shape, reg_covar, small_partitions
):
    values, labels, _ = blobs(10_000, 3, 3)
    values = np.column_stack(
        [
            values[:, 0] * 1e-4,
            values[:, 1] * 1e6,
            values[:, 1] * 1e6,
            np.full(10_000, 0.1),
            values[:, 2] * 1e6,
        ]
    )
    options = {
        "covariance_type": shape,
        "reg_covar": reg_covar,
        "random_state": 0,
        "settings": {"cells": 128},
    }
    model = ScalableGaussianMixture(3, refine=1, **options).fit(values)
    assert np.isfinite(model.score_samples(values)).all()
    assert same_partition(model.predict(values), labels)


def test_units_change_only_the_jacobian():
    values, units = tilted(1000), np.array([2.0**-14, 1, 2.0**20])
    plain, scaled = (
        ScalableGaussianMixture(3, random_state=0).fit(v) for v in (values, values * units)
    )
    np.testing.assert_allclose(scaled.means_ / units, plain.means_)
    assert scaled.score(values * units) == pytest.approx(plain.score(values) - np.log(units).sum())


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_an_all_categorical_table(algorithm, small_partitions):
    random = np.random.default_rng(0)
    labels = random.integers(0, 3, 20_000)
    noisy = np.where(
        random.random((20_000, 12)) < 0.9, labels[:, None], random.integers(0, 3, (20_000, 12))
    )
    frame = pd.DataFrame(np.array(["a", "b", "c"])[noisy]).mask(random.random((20_000, 12)) < 0.05)
    model = fit(frame, k=3, algorithm=algorithm, cells=256)
    assert same_partition(model.predict(frame)["cluster"], labels)
    for shares in model.describe()["categories"]:
        assert shares["0"][0]["share"] == pytest.approx(0.9 + 0.1 / 3, abs=0.015)


@pytest.mark.parametrize("shape", SHAPES)
def test_samples_follow_the_model(shape):
    model = ScalableGaussianMixture(3, covariance_type=shape, random_state=0).fit(tilted(2000))
    values, labels = model.sample(60_000)
    np.testing.assert_allclose(np.bincount(labels) / 60_000, model.weights_, atol=0.01)
    spread = np.cov(values[labels == 0].T)
    np.testing.assert_allclose(values[labels == 0].mean(axis=0), model.means_[0], atol=0.08)
    np.testing.assert_allclose(
        spread if shape == "full" else spread.diagonal(), model.covariances_[0], rtol=0.05, atol=0.1
    )


def test_samples_of_a_mixed_table_have_its_columns():
    values, labels, _ = blobs(600, 2, 1, spread=30)
    frame = pd.DataFrame({"kind": np.array(["u", "v"])[labels], "x": values[:, 0]})
    model = ScalableGaussianMixture(2, random_state=0).fit(frame)
    table, drawn = model.sample(200)
    assert table.column_names == ["kind", "x"]
    assert same_partition(table["kind"], drawn)
    np.testing.assert_array_equal(model.predict(table), drawn)


def test_an_unseen_category_counts_as_a_gap():
    frame = pd.DataFrame({"x": np.arange(40.0), "kind": ["u", "v"] * 20})
    scores = (
        ScalableGaussianMixture(2, random_state=0)
        .fit(frame)
        .score_samples(pd.DataFrame({"x": [3.0, 3], "kind": ["new", None]}))
    )
    assert scores[0] == scores[1]
