"""What a model's predict, update and profiles carry over from its fit, and their threads."""

import threading

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import blobs, shop_table, write

from dask_scalable import (
    InputError,
    ScalableKMeans,
    fit,
)
from dask_scalable.engine.strategies.many_cells.compress_pass import CompressPass


def test_predict_writes_what_the_command_writes(run, tmp_path):
    path = write(shop_table(3000), tmp_path / "t.parquet")
    model = fit(shop_table(3000), k=3)
    model.save(tmp_path / "m")
    written = model.predict(path, output=tmp_path / "python")
    run("predict", tmp_path / "m", path, "-o", tmp_path / "shell")
    assert pq.read_table(tmp_path / "python").equals(pq.read_table(tmp_path / "shell"))
    assert written["counts"] == np.bincount(model.predict(path)["cluster"]).tolist()
    with pytest.raises(InputError, match="not an empty folder"):
        model.predict(path, output=tmp_path / "python")


@pytest.mark.parametrize("way", ["n_jobs", "num_workers"])
def test_threads_are_bounded(way, monkeypatch, small_partitions):
    threads = set()
    chunk = CompressPass.chunk

    def recording_chunk(*arguments):
        threads.add(threading.get_ident())
        return chunk(*arguments)

    monkeypatch.setattr(CompressPass, "chunk", recording_chunk)
    values = blobs(80_000, 3, 2)[0]
    with dask.config.set(num_workers=1 if way == "num_workers" else 4):
        on_one_thread = fit(values, k=3, n_jobs=1 if way == "n_jobs" else None)
    assert len(threads) == 1
    assert fit(values, k=3, n_jobs=4).describe() == on_one_thread.describe()
    assert len(threads) > 2
    with pytest.raises(InputError, match="n_jobs=0"):
        ScalableKMeans(n_jobs=0).fit(values)


@pytest.mark.parametrize("sizes", [{"cells": 12_000}, {"memory": "90MB"}, {"algorithm": "em"}])
def test_an_update_after_a_refit_keeps_the_size_of_the_summary(sizes):
    values = blobs(60_000, 3, 2)[0]
    model = fit(values[:30_000], k=3, **sizes)

    def cells(model):
        summary = model.update(values[30_000:]).describe()["summary"]
        return sum(summary[name]["cells"] for name in ("DS", "CS", "RS"))

    assert cells(model.refit(k=4, algorithm="kmeans")) == cells(model)


def test_predict_reads_text_as_the_fit_did(tmp_path):
    (tmp_path / "a.csv").write_text("x;y\n" + "1,001;1,002\n9,001;9,002\n9,002;9,003\n" * 5)
    model = fit(tmp_path / "a.csv", k=2, decimal=",", delimiter=";")
    assert model.predict(tmp_path / "a.csv")["cluster"].to_pylist() == [1, 0, 0] * 5
    assert model.predict(tmp_path / "a.csv", decimal=".")["cluster"].to_pylist() == [0] * 15
    (tmp_path / "b.csv").write_text("x,y\n1.5,1.5\n9.5,9.5\n")
    assert model.predict(tmp_path / "b.csv")["cluster"].to_pylist() == [1, 0]


@pytest.mark.parametrize(
    "given", [{"exclude": ["x0"]}, {"exclude": ["x2"]}, {"describe": ["x1"]}, {"columns": ["x2"]}]
)
def test_a_model_of_some_columns_takes_the_array_that_it_was_fitted_on(given):
    values = np.random.default_rng(0).normal(size=(200, 3))
    model = fit(values, k=2, **given)
    assert np.bincount(model.predict(values)["cluster"]).tolist() == model.describe()["counts"]
    assert model.update(values).describe()["rows"] == 400


def test_rules_know_a_missing_value_however_it_is_spelled():
    x = np.where(np.arange(300) % 10 == 0, -1e9, np.arange(300) % 2 * 10 + np.linspace(0, 1, 300))
    model = fit(pa.table({"x": x}), k=2, missing_values=["-1e9"])
    rules = [profile["rule"]["where"] for profile in model.profiles()]
    assert all('NULLIF("x", -1000000000)' in rule for rule in rules)
