"""What predict gives: outlier scores, and folders by cluster."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import blobs, write

from dask_scalable import fit

VALUES, LABELS, _ = blobs(6000, 3, 3)
FRAME = pd.DataFrame(VALUES, columns=list("abc"))


@pytest.mark.parametrize("algorithm", ["kmeans", "em"])
def test_the_outlier_score_is_about_1_for_typical_rows_whatever_their_gaps(algorithm):
    model = fit(
        FRAME.assign(kind=np.array(list("uvw"))[LABELS]), k=3, algorithm=algorithm, scale="none"
    )
    probes = FRAME[:3000].assign(kind=np.array(list("uvw"))[LABELS[:3000]])
    probes.loc[1000:, "a"] = np.nan
    probes.loc[0, "b"] += 8
    probes.loc[1, "kind"] = "never seen"
    score = model.predict(probes)["outlier_score"].to_numpy()
    assert score.argmax() == 0
    assert score[1] > np.quantile(score, 0.99)
    assert 0.6 < np.median(score[:1000]) < 1.1
    assert 0.6 < np.median(score[1000:]) < 1.1


def test_predictions_can_be_partitioned_by_cluster(run, tmp_path, small_partitions):
    source = write(FRAME.assign(row=np.arange(6000)), tmp_path / "t.parquet", row_group_size=1000)
    model = fit(source, k=3)
    model.save(tmp_path / "m")
    output = tmp_path / "out"
    status, _, _ = run("predict", tmp_path / "m", source, "-o", output, "--partition-by-cluster")
    assert status == 0
    labels = model.predict(source)["cluster"].to_numpy()
    for cluster in range(3):
        written = pq.read_table(output / f"cluster={cluster}")
        assert written["row"].to_pylist() == np.flatnonzero(labels == cluster).tolist()
