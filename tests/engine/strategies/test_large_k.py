"""Hundreds to thousands of clusters."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client
from helpers import notes, predicted_labels
from sklearn.metrics import pairwise_distances_argmin_min
from topics import ROWS, as_lists, error, in_files, topics

from dask_scalable import InputError, fit, load


def test_a_large_k_starts_on_the_workers(tmp_path, small_partitions, processes, monkeypatch):
    table, vectors, _ = topics()
    list_type = pa.list_(pa.float32())
    lists = pa.concat_arrays([pa.nulls(9, list_type), as_lists(vectors[9:]).cast(list_type)])
    folder = in_files(table.set_column(2, "embedding", lists), tmp_path / "t")
    options = {"k": 2500, "describe": ["clicks"]}
    fit(folder, n_jobs=1, **options).save(tmp_path / "threads")
    # Other processes do not see this, so the driver can have had no part in the start.
    monkeypatch.setattr("dask_scalable.models.vectors.two_level.TwoLevelKMeans.divide", None)
    with Client(processes):
        model = fit(folder, **options)
        model.save(tmp_path / "processes")
    assert (tmp_path / "threads").read_bytes() == (tmp_path / "processes").read_bytes()
    document = model.describe()
    assert document["k"] == 2500
    assert sum(document["counts"]) == ROWS
    assert "embedding (9)" in notes(model)
    rows_as_centres = vectors[np.arange(2500) * 12]
    assert error(vectors[9:], model.centers()) < 0.75 * error(vectors[9:], rows_as_centres)
    row = document["profiles"][0]["typical_rows"][0]
    titles = pq.read_table(folder / row["file"])["title"]
    assert titles[row["row"]].as_py() == row["values"]["title"]


def test_a_very_large_k(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(40_000, 16)).astype(np.float32)
    table = pa.table({"v": as_lists(vectors)})
    fit(table, k=12_000, scale="none").save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert model.describe()["k"] == 12_000
    assert sum(model.describe()["counts"]) == 40_000
    nearest, _ = pairwise_distances_argmin_min(vectors[:3000].astype(float), model.centers())
    assert (predicted_labels(model, table[:3000]) == nearest).all()
    with pytest.raises(InputError, match="131,072"):
        fit(table, k=131_073)
    with pytest.raises(InputError, match="plain K-means"):
        fit(table, k=12_000, algorithm="em")


def test_a_large_k_on_few_columns_is_nearly_as_good_as_the_full_search():
    values = np.random.default_rng(0).normal(size=(200_000, 2))
    quick = fit(values, k=512, scale="none")
    searched = fit(values, k=512, scale="none", cells=8192)
    assert len(quick.centers()) == 512
    assert error(values, quick.centers()) < 1.03 * error(values, searched.centers())
