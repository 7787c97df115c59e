"""A cluster of embeddings is shown by its typical rows."""

import pyarrow.parquet as pq
import pytest
from helpers import notes, predicted_labels
from sklearn.metrics import adjusted_rand_score
from topics import K, topics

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
