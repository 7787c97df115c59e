"""An estimator holds a model of its own family, even if its settings ask for both."""

import pickle

import numpy as np
import pytest
from helpers import blobs

from dask_scalable import ScalableGaussianMixture, ScalableKMeans, fit

ROUND_CLUSTERS = blobs(900, 3, 2)[0]
# A mixture follows these parallel clusters. K-means cuts across them, for a higher silhouette.
LONG_CLUSTERS = np.random.default_rng(0).normal(size=(900, 2)) * [20, 0.3]
LONG_CLUSTERS[:, 1] += np.arange(900) % 3 * 5

BOTH = {"algorithm": "kmeans,em"}


def family_of(model):
    return model.describe()["algorithm"]


@pytest.mark.parametrize("k", [3, [2, 3], "auto"])
@pytest.mark.parametrize(
    ("kind", "family", "rows"),
    [(ScalableKMeans, "kmeans", ROUND_CLUSTERS), (ScalableGaussianMixture, "em", LONG_CLUSTERS)],
    ids=["kmeans", "em"],
)
def test_the_other_family_is_fitted_but_never_chosen(kind, family, rows, k):
    estimator = kind(k, random_state=0, settings=BOTH).fit(rows)
    assert family_of(estimator.model_) == family
    fitted = estimator.model_.describe()["models"]
    assert {model["algorithm"] for model in fitted} == {"kmeans", "em"}
    assert family_of(estimator.partial_fit(rows + 0.1).model_) == family
    assert np.isfinite(estimator.score(rows))


def test_the_other_family_would_win_on_those_rows():
    assert family_of(fit(ROUND_CLUSTERS, k=3, scale="none", **BOTH)) == "em"
    assert family_of(fit(LONG_CLUSTERS, k=3, scale="none", covariance="full", **BOTH)) == "kmeans"


def test_an_earlier_pickle_of_the_other_family_is_set_right_by_partial_fit():
    estimator = ScalableKMeans(3, random_state=0, settings=BOTH).fit(ROUND_CLUSTERS)
    estimator.model_ = estimator.model_.select(algorithm="em")
    loaded = pickle.loads(pickle.dumps(estimator))
    assert family_of(loaded.partial_fit(ROUND_CLUSTERS + 0.1).model_) == "kmeans"
