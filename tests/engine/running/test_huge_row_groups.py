"""A huge row group is shared among threads."""

import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import write

from dask_scalable import build_cube, fit
from dask_scalable.summary.compress import Compressor


def test_one_huge_row_group_is_shared_among_threads_with_one_result(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.table.HUGE_ROWS", 5000)
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 4000)
    monkeypatch.setattr("dask_scalable.summary.budget._MAX_BATCH_ROWS", 4096)
    random = np.random.default_rng(0)
    n = 60_000
    group = np.sort(random.integers(3, size=n))
    columns = {
        "x": pa.array(10.0 * group + random.normal(size=n), mask=np.arange(n) % 100 == 0),
        "y": -10.0 * group + random.normal(size=n),
        "shop": [f"s{number}" for number in 50 * group + random.integers(50, size=n)],
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    threads = set()
    finish = Compressor.finish

    def noting_the_thread(*arguments):
        threads.add(threading.get_ident())
        return finish(*arguments)

    monkeypatch.setattr(Compressor, "finish", noting_the_thread)
    options = {"k": 3, "scale": "none", "cells": 256, "max_categories": 20}
    on_two_threads = fit(tmp_path / "t.parquet", n_jobs=2, **options).describe()
    assert len(threads) > 1
    assert on_two_threads == fit(tmp_path / "t.parquet", n_jobs=1, **options).describe()
    assert sorted(on_two_threads["counts"]) == sorted(np.bincount(group))
    assert on_two_threads["gaps"] == {"x": 600}
    assert all(centre["shop"] for centre in on_two_threads["centers"])


@pytest.mark.parametrize("is_remote", [False, True])
def test_every_pass_over_a_huge_row_group_keeps_each_row_once_and_in_order(
    is_remote, s3, tmp_path, monkeypatch, few_probes
):
    monkeypatch.setattr("dask_scalable.sources.table.HUGE_ROWS", 5000)
    monkeypatch.setattr("dask_scalable.engine.running.slices._SLICE_BYTES", 1)
    monkeypatch.setattr("dask_scalable.sources.decoding.decode._BATCH_VALUES", 4000)
    monkeypatch.setattr("dask_scalable.engine.cubes.passes._BATCH_VALUES", 60_000)
    random = np.random.default_rng(0)
    n = 40_000
    group = random.integers(3, size=n)
    table = pa.table(
        {"x": 20.0 * group + random.normal(size=n), "shop": np.array(list("abc"))[group]}
    )
    source = write(table, tmp_path / "t.parquet")
    if is_remote:
        s3.files.put(str(source), "s3://bucket/huge.parquet")
        source = "s3://bucket/huge.parquet"
    model = fit(source, k=3, refine=1)
    assert sorted(model.describe()["counts"]) == sorted(np.bincount(group))
    model.predict(source, output=tmp_path / "labelled")
    written = [pq.read_table(path) for path in sorted((tmp_path / "labelled").iterdir())]
    assert len(written) > 2
    assert pa.concat_tables(written).select(["x", "shop"]).equals(table)
    assert pa.concat_tables(written)["cluster"].equals(model.predict(source)["cluster"])
    cube = build_cube(source, size=10_000)
    answer = cube.query("SELECT shop, count(*) AS n FROM t GROUP BY shop")
    assert answer["n"].to_pylist() == np.bincount(group).tolist()
