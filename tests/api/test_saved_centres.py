"""Centres as files, and as the lists of a faiss index."""

import re

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, predicted_labels
from topics import ROWS, in_files, topics

from dask_scalable import fit


def test_centres_are_written_and_never_replace_a_file(topics_model, run, tmp_path):
    topics_model.save(tmp_path / "m")
    for name in ("c.npy", "c.parquet"):
        assert run("centers", tmp_path / "m", "-o", tmp_path / name)[0] == 0
        status, _, message = run("centers", tmp_path / "m", "-o", tmp_path / name)
        assert status == 2
        assert "is not replaced" in message
    assert np.load(tmp_path / "c.npy") == pytest.approx(topics_model.centers(), abs=1e-5)
    written = pq.read_table(tmp_path / "c.parquet")
    assert (
        predicted_labels(topics_model, tmp_path / "c.parquet").tolist()
        == written["cluster"].to_pylist()
    )
    assert run("centers", tmp_path / "m", "-o", tmp_path / "c.txt")[0] == 2
    mixed = fit({"x": [0.0, 0.1, 0.2, 5.0, 5.1], "kind": list("aaabb")}, k=2)
    mixed.save_centers(tmp_path / "mixed.parquet")
    assert pq.read_table(tmp_path / "mixed.parquet")["kind"].to_pylist() == ["a", "b"]


def test_the_manuals_faiss_recipe(tmp_path, monkeypatch):
    table, vectors, _ = topics()
    in_files(table.drop(["clicks"]), tmp_path / "vectors")
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs/embeddings.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert names["index"].ntotal == ROWS
    _, neighbours = names["index"].search(vectors[::1000], 1)
    assert neighbours.ravel().tolist() == list(range(0, ROWS, 1000))
