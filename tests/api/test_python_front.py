"""Python says what the command line says: signatures, errors, warnings, outputs and threads."""

import doctest
import inspect
import pickle
import threading
import warnings

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import blobs, shop_table, write

import dask_scalable
from dask_scalable import (
    DataWarning,
    InputError,
    Model,
    ScalableGaussianMixture,
    ScalableKMeans,
    build_cube,
    fit,
    load,
    merge,
)
from dask_scalable.engine.scan.scanner import CompressPass
from dask_scalable.settings import SETTINGS_OF

FUNCTIONS = {
    "fit": fit,
    "cube": build_cube,
    "refit": Model.refit,
    "update": Model.update,
    "predict": Model.predict,
}
VALUES = blobs(600, 3, 2)[0]


@pytest.mark.parametrize("command", FUNCTIONS)
def test_every_option_is_in_the_signature_and_the_docstring(command):
    function = FUNCTIONS[command]
    names = set(inspect.signature(function).parameters) - {"self", "settings"}
    assert names >= set(SETTINGS_OF[command])
    assert [name for name in names if f"\n{name} : " not in function.__doc__] == []


def test_common_options_come_first(run):
    assert list(inspect.signature(fit).parameters)[:3] == ["source", "k", "columns"]
    text = run("fit", "--help")[1]
    assert (
        text.index("Common:")
        < text.index("--columns A,B")
        < text.index("Models:")
        < text.index("Cluster:")
    )


@pytest.mark.parametrize(
    "documented", [*FUNCTIONS.values(), ScalableKMeans, ScalableGaussianMixture]
)
def test_the_examples_run(documented):
    names = {name: getattr(dask_scalable, name) for name in dask_scalable.__all__}
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(documented.__doc__, names, "", None, 0)
    )
    assert result.attempted
    assert not result.failed


def test_an_error_names_the_option_as_its_caller_spells_it(run, tmp_path):
    with pytest.raises(InputError, match=r"^max_categories=0 will not do") as caught:
        fit(VALUES, max_categories=0)
    assert (caught.value.code, caught.value.settings) == ("setting", ("max_categories",))
    assert (
        "--max-categories 0 will not do"
        in run("fit", "t", "-o", tmp_path / "m", "--max-categories", 0)[2]
    )
    for estimator, words in (
        (ScalableKMeans(0), "n_clusters=0"),
        (ScalableKMeans("auto", n_init=3), "`n_init` needs a given K. Add `n_clusters`"),
        (ScalableGaussianMixture(0), "n_components=0"),
        (ScalableGaussianMixture(covariance_type="round"), "covariance_type='round'"),
    ):
        with pytest.raises(InputError, match=words):
            estimator.fit(VALUES)


def test_an_error_knows_its_column_and_file_after_a_trip_through_a_worker(tmp_path):
    path = write({"x": [1.0, None]}, tmp_path / "t.parquet")
    with pytest.raises(InputError, match="missing='drop'") as caught:
        fit(path, k=1, missing="refuse")
    problem = pickle.loads(pickle.dumps(caught.value))
    assert (problem.columns, problem.files, problem.settings) == (
        ("x",),
        (str(path),),
        ("missing",),
    )


@pytest.fixture
def damaged(tmp_path):
    write(VALUES, tmp_path / "t" / "good.parquet")
    (tmp_path / "t" / "bad.parquet").write_bytes(b"not a Parquet file")
    return tmp_path / "t"


def test_every_entry_point_warns_of_a_skipped_file(damaged, tmp_path):
    model, skip = fit(VALUES + 1, k=2), {"unreadable": "skip"}
    earlier = fit(damaged, k=2, **skip)
    for call in (
        lambda: fit(damaged, k=2, **skip),
        lambda: fit(damaged, k=2, checkpoint=tmp_path / "c", **skip),
        lambda: dask_scalable.resume(tmp_path / "c"),
        lambda: build_cube(damaged, **skip),
        lambda: model.update(damaged, **skip),
        lambda: earlier.update(damaged, **skip),
        lambda: merge(model, earlier),
        lambda: model.predict(damaged, output=tmp_path / "out", **skip),
        lambda: ScalableKMeans(2, settings=skip).fit(damaged),
    ):
        with pytest.warns(DataWarning, match=r"Skipped: .*bad\.parquet") as caught:
            call()
        assert caught[0].filename == __file__


def test_dropped_rows_and_folded_categories_warn_but_a_clean_table_does_not():
    with pytest.warns(DataWarning, match="Dropped .* rows with gaps"):
        fit(shop_table(500), k=2, missing="drop")
    with pytest.warns(DataWarning, match="Raise `max_categories`"):
        fit(shop_table(500), k=2, max_categories=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(VALUES, k=3).refit(k=2).update(VALUES + 1).predict(VALUES)


def test_an_option_without_effect_gets_a_note(run, tmp_path):
    path = write(VALUES, tmp_path / "t.parquet")
    told = run(
        "fit", path, "-o", tmp_path / "m", "-k", 2, "--importance", "x0=3", "--covariance", "full"
    )[2]
    assert "--importance has no effect when -k is given" in told
    assert "--covariance has no effect without --algorithm em" in told
    with pytest.warns(UserWarning, match="`decimal` has no effect except on CSV"):
        model = fit(path, k=2, decimal=",")
    with pytest.warns(UserWarning, match="`max_k` has no effect"):
        assert len(model.refit(max_k=5).describe()["notes"]) == 1
    with pytest.warns(UserWarning, match="init='random' has no effect"):
        ScalableKMeans(2, init="random").fit(VALUES)


def test_predict_writes_what_the_command_writes(run, tmp_path):
    path, model = write(shop_table(3000), tmp_path / "t.parquet"), fit(shop_table(3000), k=3)
    model.save(tmp_path / "m")
    written = model.predict(path, output=tmp_path / "python")
    run("predict", tmp_path / "m", path, "-o", tmp_path / "shell")
    assert pq.read_table(tmp_path / "python").equals(pq.read_table(tmp_path / "shell"))
    assert written["counts"] == np.bincount(model.predict(path)["cluster"]).tolist()
    with pytest.raises(InputError, match="not an empty folder"):
        model.predict(path, output=tmp_path / "python")


@pytest.mark.parametrize("way", ["n_jobs", "num_workers"])
def test_threads_are_bounded(way, monkeypatch, small_partitions):
    threads, chunk = set(), CompressPass.chunk
    monkeypatch.setattr(
        CompressPass, "chunk", lambda *given: threads.add(threading.get_ident()) or chunk(*given)
    )
    values = blobs(80_000, 3, 2)[0]
    with dask.config.set(num_workers=1 if way == "num_workers" else 4):
        one = fit(values, k=3, n_jobs=1 if way == "n_jobs" else None)
    assert len(threads) == 1
    assert fit(values, k=3, n_jobs=4).describe() == one.describe()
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


def test_an_update_keeps_the_notes_on_earlier_rows(damaged, tmp_path):
    write({"x0": [1.0, np.inf], "x1": [1.0, 2.0]}, damaged / "infinite.parquet")
    write({"x0": [1.0]}, damaged / "narrow.parquet")
    fit(damaged, k=2, unreadable="skip").save(tmp_path / "m")
    before = load(tmp_path / "m").describe()["notes"]
    after = load(tmp_path / "m").update({"x0": [np.inf], "x1": [0.0]}).describe()["notes"]
    assert len(before) == 4
    assert after == [note.replace("x0 (1)", "x0 (2)") for note in before]


@pytest.mark.parametrize(
    "given", [{"exclude": ["x0"]}, {"exclude": ["x2"]}, {"describe": ["x1"]}, {"columns": ["x2"]}]
)
def test_a_model_of_some_columns_takes_the_array_that_it_was_fitted_on(given):
    values = np.random.default_rng(0).normal(size=(200, 3))
    model = fit(values, k=2, **given)
    assert np.bincount(model.predict(values)["cluster"]).tolist() == model.describe()["counts"]
    assert model.update(values).describe()["rows"] == 400


def test_merge_refuses_tables():
    with pytest.raises(InputError, match="not a Table"):
        merge(pa.table({"x": [1.0]}), pa.table({"x": [2.0]}))


def test_rules_know_a_missing_value_however_it_is_spelled():
    x = np.where(np.arange(300) % 10 == 0, -1e9, np.arange(300) % 2 * 10 + np.linspace(0, 1, 300))
    rules = [
        own["rule"]["where"]
        for own in fit(pa.table({"x": x}), k=2, missing_values=["-1e9"]).profiles()
    ]
    assert all('NULLIF("x", -1000000000)' in rule for rule in rules)
