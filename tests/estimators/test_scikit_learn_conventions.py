"""The estimators pass scikit-learn's checks, and work in its pipelines and searches."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import blobs, same_partition
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dask_scalable import ScalableGaussianMixture, ScalableKMeans

VALUES, LABELS, _ = blobs(6000, 3, 3)
FRAME = pd.DataFrame(VALUES, columns=list("abc"))


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [ScalableKMeans(3, random_state=0), ScalableGaussianMixture(2, random_state=0)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_pipeline_grid_search_clone_and_pickle():
    pipeline = make_pipeline(StandardScaler(), ScalableKMeans(3, random_state=0)).set_output(
        transform="pandas"
    )
    assert same_partition(pipeline.fit_predict(FRAME), LABELS)
    assert list(pipeline.transform(FRAME).columns) == [f"scalablekmeans{c}" for c in range(3)]
    assert list(pipeline[-1].feature_names_in_) == list("abc")
    search = GridSearchCV(ScalableGaussianMixture(random_state=0), {"n_components": [1, 3]}, cv=2)
    best = search.fit(FRAME[:600]).best_estimator_
    assert best.n_components == 3
    for copy in (pickle.loads(pickle.dumps(best)), clone(best).fit(FRAME[:600])):
        assert np.array_equal(copy.predict_proba(FRAME), best.predict_proba(FRAME))
