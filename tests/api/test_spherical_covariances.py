import numpy as np
from source_helpers import VALUES

import dask_scalable as ds


def test_spherical_covariances_keep_their_columns_when_scaled():
    mixture = ds.ScalableGaussianMixture(
        3, covariance_type="spherical", settings={"scale": "standard"}
    )
    variances = mixture.fit(VALUES[:, :2] * [1, 100]).covariances_
    np.testing.assert_allclose(variances[:, 1] / variances[:, 0], 1e4, rtol=0.05)
