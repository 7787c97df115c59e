"""Workers read footers, and fetch pages while they compute."""

import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster, get_task_stream

from dask_scalable import InputError, fit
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
    fetched = set()
    second_file = threading.Event()
    overlapped = []
    fetch = row_groups.fetch
    finish = Compressor.finish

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
    batches = partition.batches(["x"], 1000, prefetch_bytes)
    values = [x for _, batch in batches for x in batch["x"].to_pylist()]
    assert values == list(range(100))
    assert sum(s3.served) == sum(
        piece.column_chunks(["x"])[0].total_compressed_size for piece in partition.pieces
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
