"""The estimators' inputs, weights and attributes."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import as_table, blobs, same_partition, squared_distances, write
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dask_scalable import InputError, ScalableGaussianMixture, ScalableKMeans

VALUES, LABELS, _ = blobs(2000, 4, 3)


def test_kmeans_methods_agree_with_numpy():
    estimator = ScalableKMeans(4, random_state=0).fit(VALUES)
    distances = squared_distances(VALUES, estimator.cluster_centers_)
    weight = np.arange(2000.0)
    assert same_partition(estimator.labels_, LABELS)
    np.testing.assert_array_equal(estimator.predict(VALUES), distances.argmin(axis=1))
    np.testing.assert_allclose(estimator.transform(VALUES), np.sqrt(distances))
    assert (
        estimator.inertia_ == pytest.approx(distances.min(axis=1).sum()) == -estimator.score(VALUES)
    )
    assert estimator.score(VALUES, sample_weight=weight) == pytest.approx(
        -(weight * distances.min(axis=1)).sum()
    )


def test_a_path_an_array_and_frames_give_the_same_centres(tmp_path):
    sources = [
        write(VALUES, tmp_path / "t.parquet"),
        VALUES,
        np.asfortranarray(VALUES),
        VALUES.tolist(),
    ]
    sources += [as_table(VALUES), as_table(VALUES).to_pandas(), pd.DataFrame(VALUES)]
    fitted = [ScalableKMeans(4, random_state=0).fit(source) for source in sources]
    for estimator, source in zip(fitted, sources, strict=True):
        np.testing.assert_array_equal(estimator.cluster_centers_, fitted[0].cluster_centers_)
        np.testing.assert_array_equal(estimator.predict(source), fitted[0].predict(VALUES))


def test_frames_are_matched_by_column_name():
    frame = pd.DataFrame(VALUES, columns=["a", "b", "c"])
    estimator = ScalableKMeans(4, random_state=0).fit(frame)
    assert estimator.feature_names_in_.tolist() == ["a", "b", "c"]
    np.testing.assert_array_equal(estimator.predict(frame[["c", "a", "b"]]), estimator.labels_)
    with pytest.raises(InputError, match="no column 'b'"):
        estimator.predict(frame[["c", "a"]])
    with pytest.raises(ValueError, match="2 features"):
        estimator.predict(VALUES[:, :2])


def test_a_left_out_column_gets_a_warning_but_arrays_keep_all():
    frame = pd.DataFrame({"id": np.arange(2000), "a": VALUES[:, 0]})
    with pytest.warns(UserWarning, match="identifiers: id"):
        assert ScalableKMeans(2).fit(frame).numeric_columns_ == ["a"]
    assert ScalableKMeans(2).fit(frame.to_numpy()).cluster_centers_.shape == (2, 2)


@pytest.mark.parametrize(
    "estimator", [ScalableKMeans(4, random_state=0), ScalableGaussianMixture(4, random_state=0)]
)
def test_clone_pipeline_and_pickle(estimator):
    with pytest.raises(NotFittedError):
        estimator.predict(VALUES)
    pipeline = make_pipeline(StandardScaler(), clone(estimator)).fit(VALUES)
    assert same_partition(pickle.loads(pickle.dumps(pipeline)).predict(VALUES), LABELS)


def test_sample_weight_needs_one_weight_a_row():
    with pytest.raises(InputError, match="2000 rows"):
        ScalableKMeans(2).fit(VALUES, sample_weight=[1, 2])


def test_weights_come_from_one_place_and_the_algorithm_is_the_estimators_own():
    table = pa.table({"x": np.arange(40.0) ** 2, "w": np.arange(40.0) % 3 + 1})
    by_parameter = ScalableKMeans(2, random_state=0, weight="w")
    by_setting = ScalableKMeans(2, random_state=0, settings={"weight": "w"})
    assert by_setting.fit(table).inertia_ == by_parameter.fit(table).inertia_
    assert sum(by_setting.partial_fit(table).model_.describe()["weights"]) == pytest.approx(2 * 79)
    with pytest.warns(UserWarning, match="no effect beside sample_weight"):
        by_parameter.fit(table, sample_weight=np.ones(40))
    assert by_parameter.numeric_columns_ == ["x"]
    assert sum(by_parameter.model_.describe()["weights"]) == 40
    with pytest.raises(ValueError, match="one kind of model"):
        ScalableKMeans(2, settings={"algorithm": "em"}).fit(table)
    assert ScalableKMeans(2, exclude="x0").fit(np.eye(3)).numeric_columns_ == ["x1", "x2"]
