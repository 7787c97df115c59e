"""The estimators go through MLflow as the manual says."""

import numpy as np
import pandas as pd
import pytest

import dask_scalable as ds

FRAME = pd.DataFrame(
    10 * (np.arange(3000) % 3)[:, None] + np.random.default_rng(0).normal(size=(3000, 2)),
    columns=["a", "b"],
)


@pytest.mark.parametrize("kind", [ds.ScalableKMeans, ds.ScalableGaussianMixture])
def test_the_recipe_for_mlflow(kind, tmp_path):
    import mlflow.sklearn

    estimator = kind(3, random_state=0).fit(FRAME)
    trusted = [f"dask_scalable.estimators.{kind.__name__}"]
    mlflow.sklearn.save_model(
        estimator, tmp_path / "m", skops_trusted_types=trusted, pip_requirements=[]
    )
    assert not list((tmp_path / "m").glob("*.pkl"))
    for loaded in (
        mlflow.sklearn.load_model(str(tmp_path / "m")),
        mlflow.pyfunc.load_model(str(tmp_path / "m")),
    ):
        np.testing.assert_array_equal(loaded.predict(FRAME), estimator.predict(FRAME))
