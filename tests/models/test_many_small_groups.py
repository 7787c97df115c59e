"""The search for centres, at a large K."""

import numpy as np
from helpers import centres, squared_distances

from dask_scalable import fit


def test_hundreds_of_small_groups_are_all_found():
    random = np.random.default_rng(0)
    means = random.normal(0, 10, (300, 8))
    values = means[random.integers(300, size=300_000)] + 0.3 * random.standard_normal((300_000, 8))
    model = fit(values, k=300, scale="none")
    assert squared_distances(means, centres(model)).min(axis=1).max() < 0.1
