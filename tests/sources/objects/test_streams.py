"""Sources that can be read only once: Arrow streams and iterators of batches."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from helpers import as_table, blobs, shop_table

from dask_scalable import InputError, ScalableKMeans, build_cube, fit


def test_any_batches_give_one_result():
    table = as_table(blobs(30_000, 3, 2)[0])
    sources = [
        table.to_reader(777),
        iter(table.to_batches(5000)),
        (batch.to_pandas() for batch in table.to_batches(12_345)),
        (np.column_stack(batch.columns) for batch in table.to_batches(999)),
        pl.from_arrow(table).lazy(),
    ]
    documents = [fit(source, k=3, cells=128).describe() for source in sources]
    assert all(document == documents[0] for document in documents)
    assert documents[0]["rows"] == 30_000
    assert ScalableKMeans(3).fit(table.to_reader()).predict(table.to_reader()).shape == (30_000,)


def test_a_long_stream_is_read_once_in_bounded_memory():
    held = []
    before = pa.total_allocated_bytes()

    def batches():
        random = np.random.default_rng(0)
        for _ in range(300):
            held.append(pa.total_allocated_bytes() - before)
            yield pa.table(
                {"x": pa.array(random.random(100_000)).cast(pa.float32()).cast(pa.float64())}
            )

    document = fit(batches(), k=2, cells=64, refine=1).describe()
    assert (document["rows"], document["passes"]) == (30_000_000, 1)
    assert 10e6 < max(held) < 0.6 * 240e6
    assert "--refine had no second pass" in document["notes"][0]


def test_a_stream_stops_at_a_limit_without_being_drained():
    def endless():
        while True:
            yield {"x": np.arange(1000.0) / 3}

    assert 50_000 <= fit(endless(), k=2, max_rows=50_000).describe()["rows"] < 70_000


def test_a_cube_of_a_stream_rests_on_its_sample_and_says_so():
    table = shop_table(60_000)
    cube = build_cube(table.to_reader(), size="8kB", sample=6000)
    assert (cube.describe()["passes"], cube.estimate("count")) == (1, (60_000,) * 3)
    assert "sample of 6,000 rows" in cube.describe()["notes"][0]
    answer = cube.query(
        "SELECT city, count(*) AS n, avg(price) AS p FROM t WHERE price > 0 GROUP BY city",
        verify=table,
    )
    assert all(
        row[f"{name}_low"] < row[f"{name}_exact"] < row[f"{name}_high"]
        for row in answer.to_pylist()[:2]
        for name in "np"
    )


def test_batches_that_change_their_columns_are_refused():
    first = {"x": np.arange(20_000) % 5}
    for later, message in (({"x": ["a"]}, "later holds string"), ({"y": [1]}, "Only some batches")):
        with pytest.raises(InputError, match=message):
            fit(iter([first, later]), k=1)
    assert fit(iter([first, {"x": [0.5]}]), k=1).describe()["rows"] == 20_001
