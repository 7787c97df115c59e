"""Values that could be misread in silence: sentinels, masks, categories that changed, and vectors in disguise."""

import unicodedata
import warnings
from datetime import UTC, date, datetime

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import same_partition, write

import dask_scalable as ds

GROUP = np.arange(900) % 3
RNG = np.random.default_rng(0)
HEIGHT = np.where(np.arange(900) % 20 == 0, -999.0, 5 + 15.0 * GROUP + RNG.normal(size=900))
AREA = 100.0 * GROUP + RNG.normal(size=900)
VECTORS = np.round(RNG.normal(size=(3, 10))[GROUP] * 10 + RNG.normal(size=(900, 10)), 3) * (
    RNG.random((900, 10)) < 0.98
)


def heights(model, name="height"):
    return sorted(round(centre[name]) for centre in model.describe()["centers"])


def notes(result):
    return " ".join(result.describe()["notes"])


@pytest.mark.parametrize("form", ["parquet", "csv", "frame", "dask", "stream", "float32", "struct"])
def test_declared_missing_values_hold_for_every_source_and_for_predict(form, tmp_path):
    frame = pd.DataFrame({"height": HEIGHT, "area": AREA})
    frame.to_csv(tmp_path / "t.csv", index=False)
    source = {
        "parquet": lambda: write(pa.table(frame), tmp_path / "t.parquet"),
        "csv": lambda: tmp_path / "t.csv",
        "frame": lambda: frame,
        "dask": lambda: dd.from_pandas(frame, 3),
        "stream": lambda: iter([frame]),
        "float32": lambda: frame.replace(-999, -999.9).astype("float32"),
        "struct": lambda: pa.table({"s": pa.array(frame.to_dict("records"))}),
    }[form]
    model = ds.fit(
        source(), k=3, missing_values="-999,-999.9", columns="s" if form == "struct" else None
    )
    assert heights(model, "s.height" if form == "struct" else "height") == [5, 20, 35]
    assert same_partition(np.asarray(model.predict(source())["cluster"]), GROUP)


def test_declared_missing_values_in_where_sql_rules_and_copies(tmp_path, run):
    days = [
        date(1900, 1, 1) if h < 0 else date(2024, 1 + g, 1)
        for h, g in zip(HEIGHT, GROUP, strict=True)
    ]
    kinds = pa.array(np.where(HEIGHT < 0, "?", np.array(list("abc"))[GROUP])).dictionary_encode()
    t = pa.table({"height": HEIGHT.round().astype(int), "day": days, "kind": kinds, "area": AREA})
    path, marks = write(t, tmp_path / "t.parquet"), "-999,?,1900-01-01"
    model = ds.fit(path, k=3, missing_values=marks)
    assert "height (45), day (45), kind (45)" in notes(model)
    assert ds.fit(path, k=1, missing_values=marks, where="height < 10").describe()["rows"] == 285
    in_sql = duckdb.sql(f"SELECT {model.to_sql('duckdb')} FROM t").fetchall()
    assert [label for (label,) in in_sql] == model.predict(path)["cluster"].to_pylist()
    for profile in ds.fit(path, k=3, columns="height", missing_values=marks).describe()["profiles"]:
        where = profile["rule"]["where"]
        [(count,)] = duckdb.sql(f"SELECT count(*) FROM t WHERE {where}").fetchall()
        assert count == ds.fit(path, k=1, columns="area", where=where).describe()["rows"] <= 330
    model.save(tmp_path / "m")
    assert run("predict", tmp_path / "m", path, "-o", tmp_path / "out")[0] == 0
    assert pq.read_table(tmp_path / "out")["height"].equals(t["height"])


def test_an_undeclared_sentinel_gets_a_note_and_an_ordinary_extreme_none():
    table = {"height": HEIGHT, "percent": np.arange(900) % 100, "sign": GROUP - 1, "area": AREA}
    with pytest.warns(
        ds.DataWarning, match=r"count as values: height \(-999\)\. .*missing_values=-999"
    ):
        ds.fit(table, k=3)


def test_a_mask_marks_missing_values():
    values = np.ma.masked_equal(np.column_stack([HEIGHT, AREA]), -999)
    assert heights(ds.fit(values, k=3), "x0") == [5, 20, 35]
    estimator = ds.ScalableKMeans(3, random_state=0).fit(values)
    assert sorted(estimator.cluster_centers_[:, 0].round()) == [5, 20, 35]
    assert same_partition(estimator.predict(values), GROUP)


def test_predict_and_update_warn_by_column_of_unseen_categories_and_changed_types():
    old = pd.DataFrame(
        {
            "plan": np.array(["free", "pro", "team"])[GROUP],
            "paid": np.array(["no", "yes"])[GROUP % 2],
        }
    )
    old["region"] = np.array(list("xyz"))[GROUP]
    model, new = ds.fit(old, k=3), old.assign(plan=old.plan.str.title(), paid=GROUP % 2)
    lazy = lambda frame: model.predict(dd.from_pandas(frame, 1)).compute()  # noqa: E731
    for use in (model.predict, model.update, lazy):
        with pytest.warns(ds.DataWarning) as caught:
            use(new)
        said = " ".join(str(warning.message) for warning in caught)
        assert "in: plan (100% of values), paid (100% of values)." in said
        assert "'paid' is int64 here" in said
        with warnings.catch_warnings():
            warnings.simplefilter("error", ds.DataWarning)
            use(old)


def test_composed_and_decomposed_text_is_one_category(tmp_path):
    forms = [unicodedata.normalize(form, "Orléans") for form in ("NFC", "NFD")]
    t = pa.table({"town": [*forms, "Lyon"] * 20})
    model = ds.fit(t, k=2)
    assert sorted(model.describe()["counts"]) == [20, 40]
    assert [
        c for (c,) in duckdb.sql(f"SELECT {model.to_sql('duckdb')} FROM t").fetchall()
    ] == model.predict(t)["cluster"].to_pylist()
    for form in forms:
        assert ds.fit(t, k=1, where=f"town = '{form}'").describe()["rows"] == 40
        assert (
            ds.build_cube(t)
            .query(f"SELECT count(*) AS n FROM t WHERE town = '{form}'")["n"][0]
            .as_py()
            == 40
        )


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


def test_times_with_and_without_a_zone(tmp_path):
    naive, zoned = datetime(2024, 1, 1), datetime(2024, 1, 2, tzinfo=UTC)
    tables = [pa.table({"t": [own] * 20_000}) for own in (naive, zoned)]
    with pytest.warns(ds.DataWarning, match="some have none, in: t"):
        ds.fit([write(own, tmp_path / f"{n}.parquet") for n, own in enumerate(tables)], k=1)
    for source in (iter(tables), pd.DataFrame({"t": pd.Series([naive, zoned], dtype=object)})):
        with pytest.raises(ds.InputError, match="'t' has times with a zone and times without"):
            ds.fit(source, k=1)


def spark(vector, is_sparse):
    places = np.flatnonzero(vector)
    if is_sparse:
        return {
            "type": 0,
            "size": len(vector),
            "indices": places.tolist(),
            "values": vector[places].tolist(),
        }
    return {"type": 1, "size": None, "indices": None, "values": vector.tolist()}


SPELLINGS = {
    "spark": lambda v, n: spark(v, n % 2),
    "json": lambda v, n: str(v.tolist()),
    "numpy": lambda v, n: np.array2string(v, max_line_width=30),
    "repr": lambda v, n: repr(v),
    "scalars": lambda v, n: str(list(v)),
    "postgres": lambda v, n: "{" + ",".join(map(str, v)) + "}",
    "spark text": lambda v, n: (
        "({size},{indices},{values})".format(**spark(v, True)) if n % 2 else str(v.tolist())
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spark_vectors_and_vectors_as_text_are_vectors(spelling, tmp_path):
    values = [
        None if n == 5 else SPELLINGS[spelling](vector, n) for n, vector in enumerate(VECTORS)
    ]
    table, lists = (
        pa.table({"v": values}),
        pa.table({"v": [None if n == 5 else v for n, v in enumerate(VECTORS)]}),
    )
    sources = [table, write(table, tmp_path / "t.parquet")]
    if spelling != "spark":
        table.to_pandas().to_csv(tmp_path / "t.csv", index=False, na_rep="NA")
        sources += [tmp_path / "t.csv", dd.from_pandas(table.to_pandas(), 1)]
    expected = ds.fit(lists, k=3)
    for source in sources:
        np.testing.assert_allclose(
            np.sort(ds.fit(source, k=3).centers(), 0), np.sort(expected.centers(), 0), atol=0.1
        )
    assert expected.predict(table)["cluster"].equals(expected.predict(lists)["cluster"])
    assert same_partition(np.asarray(expected.predict(VECTORS)["cluster"]), GROUP)


def test_intervals_stay_categories_and_abridged_vectors_are_refused():
    model = ds.fit({"band": ["(0, 10]", "(10, 20]"] * 50}, k=2)
    assert {centre["band"] for centre in model.describe()["centers"]} == {"(0, 10]", "(10, 20]"}
    with pytest.raises(ds.InputError, match=r"column 'v'.*abridged"):
        ds.fit({"v": [np.array2string(vector, threshold=5) for vector in VECTORS]}, k=2)


def test_times_that_lost_their_zone_and_infinite_times():
    zoned = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=9, tz="UTC")})
    with pytest.warns(ds.DataWarning, match="has times without a zone here"):
        ds.fit(zoned, k=1).predict(zoned.assign(t=zoned.t.dt.tz_localize(None)))
    for kind in ("DATE", "TIMESTAMP"):
        model = ds.fit(duckdb.sql(f"SELECT unnest(['2020-01-01', 'infinity']::{kind}[]) AS t"), k=1)
        assert model.describe()["centers"] == [{"t": "2020-01-01T00:00:00"}]


def test_lists_and_dicts_that_dask_has_turned_into_text():
    frame = dd.from_pandas(
        pd.DataFrame({"x": AREA, "v": VECTORS.tolist(), "s": [{"a": a} for a in AREA]}), 3
    )
    assert ds.fit(frame, k=3, columns="x,v").centers().shape == (3, 11)
    with pytest.raises(ds.InputError, match="convert-string"):
        ds.fit(frame, k=3, columns="x,s")
