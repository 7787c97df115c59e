"""The cosine metric, from the scan to the exports."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import in_duckdb, notes
from sklearn.metrics import adjusted_rand_score
from topics import ROWS, WIDTH, K, as_lists, topics

from dask_scalable import ScalableKMeans, fit, load


@pytest.mark.parametrize(("rows", "k", "width"), [(2000, 5, 16), (ROWS, K, WIDTH)])
def test_cosine_heeds_directions_only(rows, k, width, tmp_path):
    _, vectors, topic = topics(rows, k, width)
    vectors *= np.random.default_rng(1).lognormal(0, 3, (rows, 1)).astype(np.float32)
    vectors[:7] = 0
    table = pa.table({"embedding": as_lists(vectors)})
    fit(table, k=k, metric="cosine").save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert "7 zero vectors" in notes(model)
    assert np.linalg.norm(model.centers(), axis=1) == pytest.approx(1, abs=1e-5)
    predicted = model.predict(table)
    label = predicted["cluster"].to_numpy()
    assert adjusted_rand_score(topic[7:], label[7:]) > 0.99
    lengths = np.linalg.norm(vectors[7:], axis=1)
    cosines = (vectors[7:] * model.centers()[label[7:]]).sum(axis=1) / lengths
    assert predicted["distance"].to_numpy()[7:] ** 2 == pytest.approx(2 - 2 * cosines, abs=1e-4)
    assert predicted["outlier_score"].to_numpy().max() < 3
    with pytest.warns(UserWarning, match="feature names"):
        assert (model.to_sklearn().predict(vectors[7:].astype(float)) == label[7:]).all()
    if k < 10:
        assert (in_duckdb(table, model.to_sql()) == label).all()
        estimator = ScalableKMeans(k, metric="cosine", random_state=0)
        assert adjusted_rand_score(topic[7:], estimator.fit_predict(vectors[7:])) > 0.99
