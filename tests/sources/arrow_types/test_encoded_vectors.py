"""Vectors that are not stored as lists: Spark's structs, and vectors as text."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import same_partition, write
from three_groups import AREA, GROUP, VECTORS

import dask_scalable as ds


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
    table = pa.table({"v": values})
    lists = pa.table({"v": [None if n == 5 else v for n, v in enumerate(VECTORS)]})
    sources = [table, write(table, tmp_path / "t.parquet")]
    if spelling != "spark":
        table.to_pandas().to_csv(tmp_path / "t.csv", index=False, na_rep="NA")
        sources += [tmp_path / "t.csv", dd.from_pandas(table.to_pandas(), 1)]
    expected = ds.fit(lists, k=3)
    for source in sources:
        centres = ds.fit(source, k=3).centers()
        np.testing.assert_allclose(np.sort(centres, 0), np.sort(expected.centers(), 0), atol=0.1)
    assert expected.predict(table)["cluster"].equals(expected.predict(lists)["cluster"])
    assert same_partition(np.asarray(expected.predict(VECTORS)["cluster"]), GROUP)


def test_intervals_stay_categories_and_abridged_vectors_are_refused():
    model = ds.fit({"band": ["(0, 10]", "(10, 20]"] * 50}, k=2)
    assert {centre["band"] for centre in model.describe()["centers"]} == {"(0, 10]", "(10, 20]"}
    with pytest.raises(ds.InputError, match=r"column 'v'.*abridged"):
        ds.fit({"v": [np.array2string(vector, threshold=5) for vector in VECTORS]}, k=2)


def test_lists_and_dicts_that_dask_has_turned_into_text():
    frame = dd.from_pandas(
        pd.DataFrame({"x": AREA, "v": VECTORS.tolist(), "s": [{"a": a} for a in AREA]}), 3
    )
    assert ds.fit(frame, k=3, columns="x,v").centers().shape == (3, 11)
    with pytest.raises(ds.InputError, match="convert-string"):
        ds.fit(frame, k=3, columns="x,s")
