"""What keeps large tables, large clusters and large K from being slow."""

import os
import platform
import subprocess
import sys
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster, get_task_stream
from helpers import squared_distances

from dask_scalable import InputError, build_cube, fit
from dask_scalable.engine.running.planning import round_sizes
from dask_scalable.sources.formats import row_groups
from dask_scalable.sources.opening import open_table
from dask_scalable.summary.compress import Compressor


@pytest.fixture
def one_thread():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(1, threads_per_worker=1, processes=False, **loopback) as cluster,
        Client(cluster),
    ):
        yield


@pytest.fixture
def row_group_file(tmp_path):
    pq.write_table(pa.table({"x": np.arange(3000.0)}), tmp_path / "t.parquet", row_group_size=10)
    return tmp_path / "t.parquet"


def test_a_worker_with_one_thread_fetches_while_it_computes(remote, one_thread, monkeypatch):
    fetched, second_file, overlapped = set(), threading.Event(), []
    fetch, finish = row_groups.fetch, Compressor.finish

    def noted(spans):
        fetched.update(file.name for file, _, _ in spans)
        if len(fetched) > 1:
            second_file.set()
        return fetch(spans)

    def held_up(*arguments):
        overlapped.append(second_file.wait(20))
        return finish(*arguments)

    monkeypatch.setattr(row_groups, "fetch", noted)
    monkeypatch.setattr(Compressor, "finish", held_up)
    assert fit(f"{remote}part-1*.parquet", k=2, columns="a", cells=64).describe()["rows"] == 400_000
    assert overlapped == [True, True]


@pytest.mark.parametrize("prefetch_bytes", [50, 400, 1000, 10**6])
def test_any_prefetch_reads_each_row_group_once_and_in_order(s3, row_group_file, prefetch_bytes):
    pq.write_table(pq.read_table(row_group_file)[:100], row_group_file, row_group_size=10)
    s3.files.put(str(row_group_file), "bucket/groups.parquet")
    (partition,) = open_table("s3://bucket/groups.parquet").partitions(1)
    s3.served.clear()
    values = [
        x
        for _, batch in partition.batches(["x"], 1000, prefetch_bytes)
        for x in batch["x"].to_pylist()
    ]
    assert values == list(range(100))
    assert sum(s3.served) == sum(
        piece.chunks(["x"])[0].total_compressed_size for piece in partition.pieces
    )


def test_workers_read_the_footers_of_many_files(tmp_path, one_thread):
    for number in range(600):
        pq.write_table(pa.table({"x": [float(number)]}), tmp_path / f"{number:03d}.parquet")
    (tmp_path / "500.parquet").write_bytes(b"not a Parquet file")
    with pytest.raises(InputError, match=r"500\.parquet is not a whole Parquet file"):
        fit(tmp_path, k=1)
    with get_task_stream() as stream:
        document = fit(tmp_path, k=1, unreadable="skip").describe()
    assert document["centers"][0]["x"] == pytest.approx((sum(range(600)) - 500) / 599)
    assert sum(task["key"][0].startswith("plan-") for task in stream.data) == 3


def test_a_huge_table_gets_larger_partitions(row_group_file, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 10)
    assert len(open_table(row_group_file).partitions(1)) == 300
    monkeypatch.setattr("dask_scalable.sources.table.MAX_PARTITIONS", 3)
    assert [partition.n_rows for partition in open_table(row_group_file).partitions(1)] == [
        1000
    ] * 3
    numbers = [
        [piece.number for piece in partition.pieces]
        for partition in open_table(row_group_file).partitions(1, 0)
    ]
    assert numbers != sorted(numbers) == np.arange(300).reshape(3, 100).tolist()


def test_the_rounds_in_flight_fill_a_thousand_workers():
    sizes = round_sizes(16_384)
    assert min(np.add(sizes[1:], sizes[:-1])) > 1000


def test_progress_counts_every_row_of_large_rounds(row_group_file, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 10)
    seen = []
    fit(row_group_file, k=2, cells=64, on_round=lambda status: seen.append(status._progress.rows))
    assert max(round_sizes(300)) > 64
    assert seen[-1] == 3000


def test_hundreds_of_small_groups_are_all_found():
    random = np.random.default_rng(0)
    means = random.normal(0, 10, (300, 8))
    values = means[random.integers(300, size=300_000)] + 0.3 * random.standard_normal((300_000, 8))
    found = np.array(
        [list(centre.values()) for centre in fit(values, k=300, scale="none").describe()["centers"]]
    )
    assert squared_distances(means, found).min(axis=1).max() < 0.1


def test_a_fit_of_numbers_imports_no_slow_package_that_it_can_spare(row_group_file):
    slow = {"pandas", "scipy.sparse", "scipy.special", "sklearn", "sqlglot", "distributed"}
    code = f"import sys, dask_scalable as d; d.fit(sys.argv[1], k=2).describe(); print({slow} & set(sys.modules))"
    for _ in ("which may have to compile", "and this one need not"):
        done = subprocess.run(
            [sys.executable, "-c", code, row_group_file], capture_output=True, text=True, check=True
        )
    assert done.stdout.strip() == "set()"


_COUNTING_FAULTS = """
import resource, numpy as np
from dask_scalable.engine.running import allocator

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

allocator._IDLE_SECONDS = 0
with allocator.reusing_memory():
    print(faults())
allocator.reusing_memory._timer.join()
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_tasks_reuse_memory_under_dasks_trimming_and_then_restore_it():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    during, after = map(
        int,
        subprocess.check_output([sys.executable, "-c", _COUNTING_FAULTS], env=environment).split(),
    )
    assert 10 * during < after


def test_predict_compresses_only_what_gains_by_it(run, tmp_path):
    random = np.random.default_rng(0)
    table = pa.table(
        {"noise": random.normal(size=20_000), "few": random.integers(5, size=20_000) / 3}
    )
    pq.write_table(table, tmp_path / "t.parquet")
    fit(table, k=2).save(tmp_path / "m")
    assert run("predict", tmp_path / "m", tmp_path / "t.parquet", "-o", tmp_path / "out")[0] == 0
    (written,) = (tmp_path / "out").iterdir()
    noise, few = map(pq.read_metadata(written).row_group(0).column, (0, 1))
    assert noise.compression == "UNCOMPRESSED"
    assert few.total_compressed_size < 20_000
    assert pq.read_table(written, columns=["noise", "few"]).equals(table)


def test_predict_refuses_a_setting_that_it_would_ignore(row_group_file):
    with pytest.raises(InputError, match="no setting 'k' for predict"):
        fit(row_group_file, k="2,3").predict(row_group_file, k=2)


def test_one_huge_row_group_is_shared_among_threads_with_one_result(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_scalable.sources.table.HUGE_ROWS", 5000)
    monkeypatch.setattr("dask_scalable.sources.table.PARTITION_ROWS", 4000)
    monkeypatch.setattr("dask_scalable.summary.budget._MB", 2000)
    random, n = np.random.default_rng(0), 60_000
    group = np.sort(random.integers(3, size=n))
    columns = {
        "x": pa.array(10.0 * group + random.normal(size=n), mask=np.arange(n) % 100 == 0),
        "y": -10.0 * group + random.normal(size=n),
        "shop": [f"s{number}" for number in 50 * group + random.integers(50, size=n)],
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    threads, finish = set(), Compressor.finish
    monkeypatch.setattr(
        Compressor, "finish", lambda *given: threads.add(threading.get_ident()) or finish(*given)
    )
    options = {"k": 3, "scale": "none", "cells": 256, "max_categories": 20}
    two = fit(tmp_path / "t.parquet", n_jobs=2, **options).describe()
    assert len(threads) > 1
    assert two == fit(tmp_path / "t.parquet", n_jobs=1, **options).describe()
    assert (sorted(two["counts"]), two["gaps"]) == (sorted(np.bincount(group)), {"x": 600})
    assert all(centre["shop"] for centre in two["centers"])


def test_text_that_is_written_from_a_dictionary_is_read_back_as_text(tmp_path):
    table = pa.table(
        {"x": np.arange(600.0) % 7, "city": ["Oslo", None, "Rome"] * 200}
    ).replace_schema_metadata({"a": "b"})
    (tmp_path / "t").mkdir()
    for name, has_dictionary in (("a", True), ("b", False), ("c", True)):
        pq.write_table(table, tmp_path / f"t/{name}.parquet", use_dictionary=has_dictionary)
    fit(table, k=2).predict(tmp_path / "t", output=tmp_path / "out")
    found = pq.read_table(tmp_path / "out")
    assert found.select(["x", "city"]).equals(pa.concat_tables([table] * 3), check_metadata=True)


@pytest.mark.parametrize("is_remote", [False, True])
def test_every_pass_over_a_huge_row_group_keeps_each_row_once_and_in_order(
    is_remote, s3, tmp_path, monkeypatch, few_probes
):
    monkeypatch.setattr("dask_scalable.sources.table.HUGE_ROWS", 5000)
    monkeypatch.setattr("dask_scalable.engine.running.slices._SLICE_BYTES", 1)
    monkeypatch.setattr("dask_scalable.sources.decoding.decode._BATCH_VALUES", 4000)
    monkeypatch.setattr("dask_scalable.engine.cubes.passes._BATCH_VALUES", 60_000)
    random, n = np.random.default_rng(0), 40_000
    group = random.integers(3, size=n)
    table = pa.table(
        {"x": 20.0 * group + random.normal(size=n), "shop": np.array(list("abc"))[group]}
    )
    pq.write_table(table, source := tmp_path / "t.parquet")
    if is_remote:
        s3.files.put(str(source), source := "s3://bucket/huge.parquet")
    model = fit(source, k=3, refine=1)
    assert sorted(model.describe()["counts"]) == sorted(np.bincount(group))
    model.predict(source, output=tmp_path / "labelled")
    written = [pq.read_table(path) for path in sorted((tmp_path / "labelled").iterdir())]
    assert len(written) > 2
    assert pa.concat_tables(written).select(["x", "shop"]).equals(table)
    assert pa.concat_tables(written)["cluster"].equals(model.predict(source)["cluster"])
    answer = build_cube(source, size=10_000).query(
        "SELECT shop, count(*) AS n FROM t GROUP BY shop"
    )
    assert answer["n"].to_pylist() == np.bincount(group).tolist()
