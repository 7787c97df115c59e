"""Several values of K, families and restarts from one scan."""

import json

import pyarrow.parquet as pq
import pytest
from helpers import blobs, write
from sklearn.metrics import silhouette_score

from dask_scalable import fit


@pytest.mark.parametrize(("algorithm", "word"), [("kmeans", "silhouette"), ("em", "BIC")])
def test_a_range_of_k_names_its_choice_and_why(algorithm, word, small_partitions):
    values, _, _ = blobs(20_000, 4, 5)
    document = fit(values, k="2..7", algorithm=algorithm, cells=512, sample=16_000).describe()
    assert [model["k"] for model in document["models"]] == [2, 3, 4, 5, 6, 7]
    assert document["k"] == 4
    assert document["passes"] == 1
    assert word in document["reason"]
    summarised_rows = sum(document["summary"][name]["rows"] for name in ("DS", "CS", "RS"))
    assert summarised_rows == document["rows"] == 20_000


def test_restarts_differ_and_the_lowest_error_wins():
    document = fit(blobs(5000, 1, 10)[0], k=12, restarts=4).describe()
    errors = [model["error"] for model in document["models"]]
    assert len(set(errors)) == 4
    assert document["error"] == min(errors)


def test_each_model_has_a_ds_of_its_own(small_partitions):
    summary = fit(blobs(20_000, 6, 3)[0], k=[3, 6], cells=512)._clustering.scan.summary
    assert {0, 1} <= set(summary.owner)


def test_the_silhouette_of_a_small_table_is_scikit_learns():
    values = blobs(700, 3, 4, spread=2)[0]
    model = fit(values, k=3, scale="none")
    assert model.describe()["silhouette"] == pytest.approx(
        silhouette_score(values, model.predict(values)["cluster"])
    )


def test_any_model_can_be_shown_and_applied(run, tmp_path):
    source = write(blobs(1500, 3, 2)[0], tmp_path / "t.parquet")
    model = tmp_path / "m"
    status, out, _ = run("fit", source, "-o", model, "-k", "2,3,5", "--algorithm", "kmeans,em")
    assert status == 0
    assert all(word in out for word in ("BIC", "silhouette", "log-likelihood", "error", "is shown"))
    for selection, expected in [
        (["-k", 5, "--algorithm", "em"], (5, "em", 5)),
        (["--model", 0], (0, "kmeans", 2)),
    ]:
        document = json.loads(run("show", model, "--json", *selection)[1])
        assert (document["model"], document["algorithm"], len(document["centers"])) == expected
    assert run("predict", model, source, "-o", tmp_path / "out", "--model", 3)[0] == 0
    labelled = pq.read_table(tmp_path / "out")
    added = ["cluster", "probability", "log_density", "outlier_score"]
    assert labelled.column_names == ["x0", "x1", *added]
    assert set(labelled["cluster"].to_pylist()) == {0, 1}
    status, _, err = run("show", model, "-k", 9)
    assert status == 2
    assert "K=5" in err
