"""A cluster of embeddings is shown by its typical rows."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import notes, predicted_labels
from sklearn.metrics import adjusted_rand_score
from topics import K, as_lists, topics

from dask_scalable import fit, load


def test_profiles_show_rows_and_described_columns(topics_model, topics_folder, run, tmp_path):
    topics_model.save(tmp_path / "m")
    document = load(tmp_path / "m").describe()
    stored_row = document["profiles"][0]["typical_rows"][0]
    assert stored_row["values"] == topics_model.profiles()[0]["typical_rows"][0]["values"]
    for profile, described in zip(document["profiles"], document["described"], strict=True):
        assert profile["description"].startswith(f'like "about {described["clicks"]:.0f} no.')
        row = profile["typical_rows"][0]
        titles = pq.read_table(topics_folder / row["file"])["title"]
        assert titles[row["row"]].as_py() == row["values"]["title"]
    assert list(document["centers"][0].values()) == pytest.approx(topics_model.centers()[0])
    status, out, _ = run("show", tmp_path / "m")
    assert status == 0
    assert 'like "about' in out
    assert "embedding[" not in out
    assert run("show", tmp_path / "m", "--csv")[0] == 0
    assert len(topics_model.to_frame()) == K
    assert "about" in topics_model._repr_html_()


def test_few_topics_are_chosen_and_shown_by_their_rows_with_no_options():
    table, _, topic = topics(3000, 4, 32)
    model = fit(table.drop(["clicks"]))
    assert adjusted_rand_score(topic, predicted_labels(model, table)) == 1
    assert model.describe()["scale"] == "none"
    assert all(profile["description"].startswith('like "about') for profile in model.profiles())
    assert "--scale none" in notes(fit(table.drop(["clicks"]), k=4))


def test_no_text_is_kept_without_rows(topics_model, tmp_path):
    topics_model.save(tmp_path / "with_rows")
    assert b"about" in (tmp_path / "with_rows").read_bytes()
    topics_model.without_rows().save(tmp_path / "m")
    assert b"about" not in (tmp_path / "m").read_bytes()
    assert load(tmp_path / "m").describe()["k"] == K


def shares_off_by_a_tenth(model, table):
    """The share of clusters whose size is more than 10% from that of `predict`, and the worst."""
    said = np.array([profile["rows"] for profile in model.profiles()])
    true = np.bincount(predicted_labels(model, table), minlength=len(said))
    errors = np.abs(said - true) / np.maximum(true, 1)
    return (errors > 0.1).mean(), errors.max()


def test_sizes_by_cosine_are_near_those_of_predict_among_tight_and_loose_topics():
    random = np.random.default_rng(0)
    topic = random.integers(300, size=20_000)
    looseness = random.uniform(0.5, 3, 300)[topic, None]
    vectors = random.normal(size=(300, 64))[topic] + looseness * random.normal(size=(20_000, 64))
    table = pa.table({"embedding": as_lists(vectors.astype(np.float32))})
    model = fit(table, k=100, metric="cosine")
    share_off, worst = shares_off_by_a_tenth(model, table)
    assert share_off <= 0.1
    assert worst < 0.5


def test_a_note_says_when_sizes_are_rough(topics_model):
    noise = np.random.default_rng(0).normal(size=(20_000, 64)).astype(np.float32)
    table = pa.table({"embedding": as_lists(noise)})
    model = fit(table, k=300, scale="none")
    assert "Sizes are rough" in notes(model)
    assert "Sizes are rough" not in notes(topics_model)
