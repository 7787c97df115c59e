"""Categories that are spelled in several ways, or have changed since the fit."""

import unicodedata
import warnings

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dask_scalable as ds

GROUP = np.arange(900) % 3


def test_predict_and_update_warn_by_column_of_unseen_categories_and_changed_types():
    old = pd.DataFrame(
        {
            "plan": np.array(["free", "pro", "team"])[GROUP],
            "paid": np.array(["no", "yes"])[GROUP % 2],
        }
    )
    old["region"] = np.array(list("xyz"))[GROUP]
    model = ds.fit(old, k=3)
    new = old.assign(plan=old.plan.str.title(), paid=GROUP % 2)

    def predict_lazily(frame):
        return model.predict(dd.from_pandas(frame, 1)).compute()

    for use in (model.predict, model.update, predict_lazily):
        with pytest.warns(ds.DataWarning) as caught:
            use(new)
        messages = " ".join(str(warning.message) for warning in caught)
        assert "in: plan (100% of values), paid (100% of values)." in messages
        assert "'paid' is int64 here" in messages
        with warnings.catch_warnings():
            warnings.simplefilter("error", ds.DataWarning)
            use(old)


def test_composed_and_decomposed_text_is_one_category(tmp_path):
    forms = [unicodedata.normalize(form, "Orléans") for form in ("NFC", "NFD")]
    t = pa.table({"town": [*forms, "Lyon"] * 20})
    model = ds.fit(t, k=2)
    assert sorted(model.describe()["counts"]) == [20, 40]
    in_sql = duckdb.sql(f"SELECT {model.to_sql('duckdb')} FROM t").fetchall()
    assert [label for (label,) in in_sql] == model.predict(t)["cluster"].to_pylist()
    for form in forms:
        assert ds.fit(t, k=1, where=f"town = '{form}'").describe()["rows"] == 40
        answer = ds.build_cube(t).query(f"SELECT count(*) AS n FROM t WHERE town = '{form}'")
        assert answer["n"][0].as_py() == 40


def test_categories_that_differ_in_case_width_or_spaces_get_a_note_and_can_be_joined(tmp_path):
    table = pa.table({"town": ["New York", "new  york ", "\uff2eew York", "Lyon"] * 20})
    with pytest.warns(
        ds.DataWarning, match="only in case, width or spaces: town.*match_categories='loose'"
    ):
        ds.fit(table, k=2)
    ds.fit(table, k=2, match_categories="loose").save(tmp_path / "m")
    model = ds.load(tmp_path / "m")
    assert sorted(model.describe()["counts"]) == [20, 60]
    assert model.predict({"town": ["NEW YORK", "New York"]})["distance"].to_pylist() == [0, 0]
    with pytest.raises(ds.InputError, match="match_categories"):
        model.to_sql("duckdb")
