"""Each round gives a status, and the best model so far."""

import pytest

import dask_scalable
from dask_scalable import InputError, fit, load

pytestmark = pytest.mark.usefixtures("small_partitions")


def test_every_round_has_a_status_and_watching_changes_nothing(shop):
    statuses = []
    options = {"k": [2, 5], "algorithm": "kmeans,em", "cells": 256}
    watched = fit(shop, on_round=statuses.append, **options)
    assert watched.describe() == fit(shop, **options).describe()
    documents = [status.describe() for status in statuses]
    assert [document["rows"] for document in documents] == [2000, 6000, 18_000, 50_000, 80_000]
    for document in documents:
        assert len(document["models"]) == 4
        assert document["energy"] > 0
        assert document["seconds_left"] >= 0
    assert [model["k"] for model in statuses[1].model().describe()["models"]] == [2, 5, 2, 5]
    assert statuses[1].model().describe()["rows"] == 6000


def test_a_model_taken_from_a_running_job_knows_what_it_has_read(broken, shop):
    statuses = []
    whole = fit(shop, k=2, cells=256, on_round=statuses.append)
    for early, source in ((load(broken.checkpoint), broken.folder), (statuses[0].model(), shop)):
        completed = early.update(source).describe()
        assert completed["rows"] == 80_000
        assert completed["early_stop"] is None
    with pytest.raises(InputError, match="both hold"):
        dask_scalable.merge(statuses[-1].model(), whole)
