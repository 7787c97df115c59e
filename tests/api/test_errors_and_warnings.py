"""Python tells of bad input and lost data as the command line does."""

import pickle
import warnings

import numpy as np
import pyarrow as pa
import pytest
from helpers import blobs, shop_table, write

import dask_scalable
from dask_scalable import (
    DataWarning,
    InputError,
    ScalableGaussianMixture,
    ScalableKMeans,
    build_cube,
    fit,
    load,
    merge,
)

VALUES = blobs(600, 3, 2)[0]


def test_an_error_names_the_option_as_its_caller_spells_it(run, tmp_path):
    with pytest.raises(InputError, match=r"^max_categories=0 will not do") as caught:
        fit(VALUES, max_categories=0)
    assert (caught.value.code, caught.value.settings) == ("setting", ("max_categories",))
    _, _, err = run("fit", "t", "-o", tmp_path / "m", "--max-categories", 0)
    assert "--max-categories 0 will not do" in err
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
    assert problem.columns == ("x",)
    assert problem.files == (str(path),)
    assert problem.settings == ("missing",)


@pytest.fixture
def damaged(tmp_path):
    write(VALUES, tmp_path / "t" / "good.parquet")
    (tmp_path / "t" / "bad.parquet").write_bytes(b"not a Parquet file")
    return tmp_path / "t"


def test_every_entry_point_warns_of_a_skipped_file(damaged, tmp_path):
    model = fit(VALUES + 1, k=2)
    skip = {"unreadable": "skip"}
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


def test_an_update_keeps_the_notes_on_earlier_rows(damaged, tmp_path):
    write({"x0": [1.0, np.inf], "x1": [1.0, 2.0]}, damaged / "infinite.parquet")
    write({"x0": [1.0]}, damaged / "narrow.parquet")
    fit(damaged, k=2, unreadable="skip").save(tmp_path / "m")
    before = load(tmp_path / "m").describe()["notes"]
    after = load(tmp_path / "m").update({"x0": [np.inf], "x1": [0.0]}).describe()["notes"]
    assert len(before) == 4
    assert after == [note.replace("x0 (1)", "x0 (2)") for note in before]


def test_merge_refuses_tables():
    with pytest.raises(InputError, match="not a Table"):
        merge(pa.table({"x": [1.0]}), pa.table({"x": [2.0]}))
