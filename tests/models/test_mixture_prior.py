"""A prior keeps a mixture's components from collapsing."""

import numpy as np
import pyarrow as pa
from helpers import notes, predicted_labels
from sklearn.metrics import adjusted_mutual_info_score as agreement

from dask_scalable import ScalableGaussianMixture, fit


def test_the_prior_keeps_components_off_single_values_but_the_estimator_has_none():
    random = np.random.default_rng(0)
    group = np.arange(3000) % 2
    table = {"visits": 1 + random.poisson(1, 3000), "size": 5.0 * group + random.normal(size=3000)}
    assert agreement(group, predicted_labels(fit(table, k=2, algorithm="em"), table)) > 0.9
    estimator = ScalableGaussianMixture(2, random_state=0).fit(pa.table(table))
    assert estimator.covariances_[:, 0, 0].min() < 1e-4
    assert "single value" in notes(fit(table, k=2, algorithm="em", variance_floor=1e-6))
