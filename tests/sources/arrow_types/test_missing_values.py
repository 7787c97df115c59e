"""Sentinels and masks that mark missing values, which could otherwise be misread in silence."""

from datetime import date

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import same_partition, write
from three_groups import AREA, GROUP, HEIGHT

import dask_scalable as ds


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
    path = write(t, tmp_path / "t.parquet")
    marks = "-999,?,1900-01-01"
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
