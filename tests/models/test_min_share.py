"""No cluster is smaller than the share that was asked for."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import blobs, notes, predicted_labels

from dask_scalable import InputError, fit


@pytest.mark.parametrize("options", [{"k": 4}, {"k": 4, "algorithm": "em"}, {}])
def test_no_cluster_is_below_the_least_share(options):
    values = blobs(6000, 3, 2)[0]
    values[:60] += 200
    assert min(fit(values, **options).describe()["counts"]) <= 60
    model = fit(values, min_share=0.05, **options)
    assert np.bincount(predicted_labels(model, values)).min() >= 300
    assert model.describe()["k"] == options.get("k", 3)
    with pytest.raises(InputError, match="cannot each have min_share"):
        fit(values, k=4, min_share=0.3)


def test_min_share_holds_through_exact_passes_and_tells_of_rows_set_aside():
    random = np.random.default_rng(0)
    table = pa.table({"a": random.lognormal(0, 1.5, 4000), "b": random.lognormal(0, 1.5, 4000)})
    model = fit(table, k=4, min_share=0.05, refine=3)
    assert np.bincount(predicted_labels(model, table)).tolist() == model.describe()["counts"]
    assert min(model.describe()["counts"]) >= 200
    assert "set aside" in notes(model)
    whole = fit(table, min_share=0.6).describe()
    assert whole["centers"][0]["a"] == pytest.approx(table["a"].to_numpy().mean())
