"""The scan that keeps one cell a cluster, on embeddings."""

import pytest
from distributed import Client
from helpers import predicted_labels
from sklearn.metrics import adjusted_rand_score
from topics import OPTIONS, ROWS, K, error, in_files, topics

from dask_scalable import fit, resume


@pytest.fixture
def small_rounds(monkeypatch, small_partitions):
    rounds = "dask_scalable.engine.strategies.cell_per_cluster.rounds"
    monkeypatch.setattr(f"{rounds}._ROUND_BYTES", 2_500_000)


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("scan", ["sequential", "shuffled"])
def test_topics_are_found_in_any_order(is_sorted, scan, tmp_path, small_rounds):
    table, vectors, topic = topics(is_sorted=is_sorted)
    options = OPTIONS | {"scan": scan} if scan == "sequential" else OPTIONS
    model = fit(in_files(table, tmp_path), **options)
    document = model.describe()
    assert len(document["rounds"]) > 2
    assert document["summary"]["DS"] == {"cells": K, "rows": ROWS}
    assert adjusted_rand_score(topic, predicted_labels(model, table)) > 0.99
    assert document["error"] == pytest.approx(error(vectors, model.centers()), rel=0.01)


def test_one_result_on_any_workers_and_after_a_break(
    topics_folder, tmp_path, small_rounds, processes
):
    def stored(model):
        model.save(tmp_path / "m")
        return (tmp_path / "m").read_bytes()

    def interrupt(status):
        if status.describe()["round"] == 2:
            assert status.model().describe()["k"] == K
            raise KeyboardInterrupt

    whole = stored(fit(topics_folder, refine=1, n_jobs=1, **OPTIONS))
    with Client(processes):
        assert stored(fit(topics_folder, refine=1, **OPTIONS)) == whole
    with pytest.raises(KeyboardInterrupt):
        fit(topics_folder, refine=1, checkpoint=tmp_path / "c", on_round=interrupt, **OPTIONS)
    assert stored(resume(tmp_path / "c")) == whole


@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (2, 1.0), (5, 1.0), (0, 1e30), (0, 1e-30)])
def test_every_topic_gets_a_centre_from_any_start_in_any_unit(seed, unit):
    _, vectors, topic = topics(24_000)
    vectors = vectors.astype(float) * unit
    assert (
        adjusted_rand_score(topic, predicted_labels(fit(vectors, k=K, seed=seed), vectors)) > 0.99
    )
