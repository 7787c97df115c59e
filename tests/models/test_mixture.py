import numpy as np
import pandas as pd
import pytest
from helpers import blobs, same_partition
from sklearn.mixture import GaussianMixture

from dask_scalable import ScalableGaussianMixture, fit
from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture import search as mixture_search
from dask_scalable.models.mixture.model import Prior, run_em

SHAPES = ["diag", "spherical", "full"]


def tilted(rows, seed=0):
    values, labels, means = blobs(rows, 3, 3, seed, spread=4)
    shear = np.random.default_rng(seed).normal(size=(3, 3, 3))
    return means[labels] + np.einsum("nij,nj->ni", shear[labels], values - means[labels])


def sklearn_from(mixture, **options):
    return GaussianMixture(
        len(mixture.weights_),
        covariance_type=mixture.covariance_type,
        reg_covar=1e-3,
        weights_init=mixture.weights_,
        means_init=mixture.means_,
        precisions_init=mixture.precisions_,
        **options,
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_a_small_fit_is_a_fixed_point_of_scikit_learn(shape):
    values = tilted(2000)
    mixture = ScalableGaussianMixture(3, covariance_type=shape, reg_covar=1e-3, random_state=0)
    mixture.fit(values)
    reference = sklearn_from(mixture).fit(values)
    np.testing.assert_allclose(mixture.means_, reference.means_, atol=2e-3)
    np.testing.assert_allclose(mixture.covariances_, reference.covariances_, atol=5e-3)
    np.testing.assert_allclose(
        mixture.predict_proba(values), reference.predict_proba(values), atol=5e-3
    )
    np.testing.assert_allclose(
        mixture.score_samples(values), reference.score_samples(values), atol=2e-2
    )
    for measure in ("score", "bic", "aic"):
        expected = getattr(reference, measure)(values)
        assert getattr(mixture, measure)(values) == pytest.approx(expected, rel=1e-5)
    assert mixture.lower_bound_ == pytest.approx(mixture.score(values))
    assert mixture.model_.describe()["bic"] == pytest.approx(mixture.bic(values))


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
    unrefined = ScalableGaussianMixture(3, **options).fit(values)
    expected = sklearn_from(unrefined, max_iter=2, tol=0).fit(values)
    refined = ScalableGaussianMixture(3, refine=2, **options).fit(values)
    np.testing.assert_allclose(refined.means_, expected.means_, atol=1e-5)
    np.testing.assert_allclose(refined.covariances_, expected.covariances_, atol=1e-5)


@pytest.mark.parametrize("sample", [None, 0])
@pytest.mark.parametrize("shape", ["diag", "full"])
def test_one_scan_is_as_likely_as_scikit_learn(shape, sample, small_partitions):
    values = tilted(40_000)
    mixture = ScalableGaussianMixture(
        3, covariance_type=shape, random_state=0, settings={"cells": 1024, "sample": sample}
    )
    reference = GaussianMixture(3, covariance_type=shape, n_init=2, random_state=0).fit(values)
    assert mixture.fit(values).score(values) > reference.score(values) - 0.02


def plain_prior(shape, d):
    return Prior(
        covariance=shape,
        floor=np.full(d, 1e-9),
        mean=np.zeros(d),
        variance=np.ones(d),
        level_share=np.empty(0),
        level_column=np.empty(0, np.int64),
        pseudo_weight=0.0,
    )


def start_at(points, means, shape):
    centres = KMeans(np.array(means), np.empty((len(means), 0)), np.empty(0, np.int64))
    return mixture_search.from_kmeans(points, centres, plain_prior(shape, points.values.shape[1]))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_likelihood_never_falls_even_with_gaps(shape):
    values = tilted(1500)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    points = Points.from_values(values)
    model = start_at(points, points.values[:4], shape)
    scores = []
    for _ in range(25):
        result = run_em(points, model, max_steps=1, tolerance=0.0)
        model = result.model
        scores.append(result.score)
    assert np.diff(scores).min() > -1e-7
    assert scores[-1] > scores[0] + 0.01


def test_split_and_merge_leaves_a_trap_that_em_stays_in():
    random = np.random.default_rng(0)
    labels = random.integers(0, 3, 3000)
    means = np.array([[0.0, 0], [40, 0], [50, 0]])
    points = Points.from_values(means[labels] + random.normal(size=(3000, 2)))
    start = start_at(points, [[-1.0, 0], [1, 0], [45, 0]], "diag")
    trapped = run_em(points, start, max_steps=200, tolerance=1e-9).model
    freed = mixture_search.search(points, trapped, random, seconds=1.0, patience=3).best.model
    assert not same_partition(trapped.classify(points).label, labels)
    assert same_partition(freed.classify(points).label, labels)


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
    values = tilted(1000)
    units = np.array([2.0**-14, 1, 2.0**20])
    plain = ScalableGaussianMixture(3, random_state=0).fit(values)
    scaled = ScalableGaussianMixture(3, random_state=0).fit(values * units)
    np.testing.assert_allclose(scaled.means_ / units, plain.means_)
    assert scaled.score(values * units) == pytest.approx(plain.score(values) - np.log(units).sum())


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_an_all_categorical_table(algorithm, small_partitions):
    random = np.random.default_rng(0)
    labels = random.integers(0, 3, 20_000)
    follows_label = random.random((20_000, 12)) < 0.9
    noisy = np.where(follows_label, labels[:, None], random.integers(0, 3, (20_000, 12)))
    frame = pd.DataFrame(np.array(["a", "b", "c"])[noisy]).mask(random.random((20_000, 12)) < 0.05)
    model = fit(frame, k=3, algorithm=algorithm, cells=256)
    assert same_partition(model.predict(frame)["cluster"], labels)
    for shares in model.describe()["categories"]:
        # The share is of all rows, and a twentieth of them lack the column.
        assert shares["0"][0]["share"] == pytest.approx(0.95 * (0.9 + 0.1 / 3), abs=0.015)


@pytest.mark.parametrize("shape", SHAPES)
def test_samples_follow_the_model(shape):
    model = ScalableGaussianMixture(3, covariance_type=shape, random_state=0).fit(tilted(2000))
    values, labels = model.sample(60_000)
    np.testing.assert_allclose(np.bincount(labels) / 60_000, model.weights_, atol=0.01)
    spread = np.cov(values[labels == 0].T)
    if shape != "full":
        spread = spread.diagonal()
    np.testing.assert_allclose(values[labels == 0].mean(axis=0), model.means_[0], atol=0.08)
    np.testing.assert_allclose(spread, model.covariances_[0], rtol=0.05, atol=0.1)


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
    model = ScalableGaussianMixture(2, random_state=0).fit(frame)
    scores = model.score_samples(pd.DataFrame({"x": [3.0, 3], "kind": ["new", None]}))
    assert scores[0] == scores[1]
