"""Every kind of model gives the same answers in memory, from its file and from a pickle."""

import pickle
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from sklearn.datasets import make_moons

from dask_scalable import fit, load, merge
from dask_scalable.engine.strategies import choice
from dask_scalable.store import model_file

WIDTH = 64
DEAD_POSITIONS = [7, 40]


def mixed_table(seed=0):
    random = np.random.default_rng(seed)
    group = np.arange(450) % 3
    noise = random.normal(size=(3, len(group)))
    return {
        "x": np.where(random.random(len(group)) < 0.05, np.nan, 9 * group + noise[0]),
        "y": -6 * group + noise[1],
        "amount": np.exp(2 * group + noise[2]),
        "kind": np.array(list("uvw"))[group],
        "times": random.uniform(0.5, 3, len(group)),
    }


def embeddings(seed=0):
    """Return vectors with two dead positions, as some sentence encoders give."""
    centres = np.random.default_rng(9).normal(size=(8, WIDTH))
    noise = np.random.default_rng(seed).normal(size=(1200, WIDTH))
    vectors = centres[np.arange(len(noise)) % 8] * 0.7 + noise
    vectors[:, DEAD_POSITIONS] = noise[:, DEAD_POSITIONS] * 1e-32
    values = vectors.astype(np.float32).ravel()
    return pa.table({"vector": pa.FixedSizeListArray.from_arrays(values, WIDTH)})


def of_table(seed=0, **settings):
    return fit(mixed_table(seed), **({"k": 3, "cells": 64} | settings))


def of_moons():
    points, _ = make_moons(1000, noise=0.05, random_state=0)
    model = fit({"x": points[:, 0], "y": points[:, 1]})
    assert model.describe()["algorithm"] == "groups"
    return model


def of_vectors(seed=0, **settings):
    model = fit(embeddings(seed), **({"k": 8, "metric": "cosine"} | settings))
    assert model._clustering.scan.summary.has_cell_per_cluster
    return model


OF_TABLES = {
    "K-means with gaps": of_table,
    "dropped gaps": lambda: of_table(missing="drop"),
    "diagonal": lambda: of_table(algorithm="em", covariance="diag"),
    "spherical": lambda: of_table(algorithm="em", covariance="spherical"),
    "full": lambda: of_table(algorithm="em", covariance="full"),
    "groups": of_moons,
    "chosen K": lambda: fit(mixed_table(), max_k=5),
    "chosen family": lambda: of_table(algorithm="auto"),
    "one of several": lambda: of_table(k=[2, 3], algorithm="kmeans,em").select(k=2),
    "cosine": lambda: of_table(columns=["y", "amount", "times"], metric="cosine"),
    "weights": lambda: of_table(weight="times"),
    "described": lambda: of_table(describe=["kind", "times"]),
    "transformed": lambda: of_table(scale="auto"),
    "refined": lambda: of_table(algorithm="kmeans,em", refine=1),
    "refitted": lambda: of_table().refit(k=4),
    "updated": lambda: of_table().update(mixed_table(1)),
    "merged": lambda: merge([of_table(), of_table(1)]),
    "without rows": lambda: of_table(algorithm="em").without_rows(),
}
OF_VECTORS = {
    "cosine vectors": of_vectors,
    "standardised vectors": lambda: of_vectors(metric="euclidean", scale="standard"),
    "refined vectors": lambda: of_vectors(refine=1),
    "refitted vectors": lambda: of_vectors().refit(k=4),
    "mixture of vectors": lambda: of_vectors(metric="euclidean").refit(k=2, algorithm="em"),
    "updated vectors": lambda: of_vectors().update(embeddings(1)),
    "merged vectors": lambda: merge([of_vectors(), of_vectors(1)]),
    "vectors without rows": lambda: of_vectors().without_rows(),
}


@pytest.fixture(autouse=True)
def one_cell_a_cluster_for_few_vectors(monkeypatch):
    monkeypatch.setattr(choice, "_MIN_ROWS", 1000)
    monkeypatch.setattr(choice, "_MIN_CLUSTERS", 8)


@pytest.mark.parametrize("kind", OF_TABLES | OF_VECTORS)
def test_storing_changes_no_answer(kind, tmp_path, monkeypatch):
    make = (OF_TABLES | OF_VECTORS)[kind]
    table = mixed_table(2) if kind in OF_TABLES else embeddings(2)
    model = make()
    predictions = model.predict(table)
    model.save(tmp_path / "m")
    for copy in (load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert copy.predict(table).equals(predictions)
        assert copy.describe() == model.describe()
        assert model_file.to_bytes(copy._clustering) == (tmp_path / "m").read_bytes()

    # They would also agree if storing spoiled them all, so compare with what the engine made.
    monkeypatch.setattr(model_file, "as_stored", lambda clustering: clustering)
    unstored = make()
    if kind in OF_TABLES:
        assert unstored.predict(table).equals(predictions)
        assert unstored.describe() == model.describe()
    else:
        expected = unstored.predict(table)
        for name in expected.column_names:
            np.testing.assert_allclose(predictions[name], expected[name], rtol=1e-4)


def test_a_loaded_model_of_vectors_is_updated_as_the_one_in_memory(tmp_path):
    model = of_vectors()
    model.save(tmp_path / "m")
    updated = load(tmp_path / "m").update(embeddings(1))
    assert updated.describe() == model.update(embeddings(1)).describe()


def test_dead_positions_leave_scores_near_one_and_the_file_small(tmp_path):
    of_vectors().save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as whole, zipfile.ZipFile(tmp_path / "cut", "w") as cut:
        assert np.load(whole.open("cells/scatter.npy")).dtype == np.float32
        assert np.load(whole.open("cells/scatter/tiny_columns.npy")).tolist() == DEAD_POSITIONS
        # A file need not have its tiny columns.
        for name in whole.namelist():
            if "/tiny_" not in name:
                cut.writestr(name, whole.read(name))
    for name in ("m", "cut"):
        scores = load(tmp_path / name).predict(embeddings())["outlier_score"]
        assert np.median(scores) == pytest.approx(1, abs=0.05)
