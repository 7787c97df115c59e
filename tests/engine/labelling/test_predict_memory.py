"""Labelling takes memory for its rows, whatever the number of clusters."""

import tracemalloc

import numpy as np
import pytest

from dask_scalable import fit


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_predict_holds_no_table_of_rows_by_clusters(algorithm):
    values = np.random.default_rng(0).random((60_000, 2))
    model = fit(values[:8000], init=values[:1000], algorithm=algorithm)
    model.predict(values[:10])
    tracemalloc.start()
    labels = model.predict(values)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 60_000 * 8 < peak < labels.num_rows * 1000 * 8 / 20
