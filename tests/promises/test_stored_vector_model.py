"""A model of embeddings that a release stored still labels and describes."""

import json

from helpers import STORED, predicted_labels
from sklearn.metrics import adjusted_rand_score
from topics import topics

from dask_scalable import load


def test_a_stored_model_of_vectors_opens():
    model = load(STORED / "version-2-vectors.model")
    table, _, topic = topics(20_000, 64)
    assert adjusted_rand_score(topic, predicted_labels(model, table)) > 0.99
    assert "about" in json.dumps(model.profiles()[0])
