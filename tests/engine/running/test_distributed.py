"""Real clusters and a real S3 server."""

import json
import os
import subprocess
import sys

import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster, get_task_stream

from dask_scalable import ScalableKMeans, fit, load
from dask_scalable.engine.running.executors import ClusterOptions
from dask_scalable.engine.running.runner import running

OPTIONS = {"k": 5, "algorithm": "kmeans,em", "exclude": "unused", "cells": 512, "seed": 3}
FLAGS = [
    "-k",
    "5",
    "--algorithm",
    "kmeans,em",
    "--exclude",
    "unused",
    "--cells",
    "512",
    "--seed",
    "3",
]
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def expected(wide_folder):
    return fit(wide_folder, **OPTIONS).describe()


def chunk_bytes(folder, columns):
    """The footers, and these columns' pages."""
    total = 0
    for metadata in map(pq.read_metadata, folder.iterdir()):
        chunks = [metadata.row_group(0).column(j) for j in range(metadata.num_columns)]
        # The footer ends with its length and the magic bytes.
        total += metadata.serialized_size + 8
        total += sum(c.total_compressed_size for c in chunks if c.path_in_schema in columns)
    return total


def test_the_groups_are_found_with_their_late_category(expected):
    assert sorted(centre["kind"] for centre in expected["centers"]) == ["late", "p", "q", "r", "s"]
    assert expected["rows"] == 2_400_000


def test_worker_processes_read_each_needed_byte_from_s3_once(
    run, s3, remote, processes, wide_folder, expected
):
    s3.served.clear()
    status, out, _ = run(
        "fit", remote, "-o", "s3://bucket/m", "--scheduler", processes, "--json", *FLAGS
    )
    assert status == 0
    assert sum(s3.served) == chunk_bytes(wide_folder, {"a", "b", "kind"})
    assert json.loads(out) == load("s3://bucket/m").describe() == expected


def test_a_refine_pass_reads_the_columns_once_more(s3, remote, wide_folder):
    s3.served.clear()
    fit(remote, k=2, columns="a", cells=64, refine=1)
    assert sum(s3.served) == 2 * chunk_bytes(wide_folder, {"a"}) - chunk_bytes(wide_folder, ())


def test_streaming_under_a_memory_bound_reads_each_byte_once(s3, remote, wide_folder):
    s3.served.clear()
    assert fit(remote, k=2, columns="a", memory="32MB").describe()["rows"] == 2_400_000
    assert sum(s3.served) == chunk_bytes(wide_folder, {"a"})


@pytest.mark.parametrize("workers", [1, 3])
def test_the_current_client_of_threads_gives_the_same_result(workers, wide_folder, expected):
    with (
        LocalCluster(workers, threads_per_worker=1, processes=False, **LOOPBACK) as cluster,
        Client(cluster),
    ):
        with get_task_stream() as stream:
            assert fit(wide_folder, **OPTIONS).describe() == expected
        keys = [task["key"] for task in stream.data if isinstance(task["key"], tuple)]
        names = [key[0].partition("-")[0] for key in keys]
    assert names.count("compress") == 12
    assert names.count("merge") >= 3


def test_one_local_process_gives_the_same_result(wide_folder, expected, tmp_path):
    command = [sys.executable, "-m", "dask_scalable", "fit", wide_folder, "-o", tmp_path / "m"]
    command += ["--workers", "1", "--json", *FLAGS]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == expected
    assert "Traceback" not in done.stderr


def test_the_scheduler_address_is_taken_from_the_environment(processes, wide_folder, monkeypatch):
    monkeypatch.setitem(os.environ, "DASK_SCHEDULER_ADDRESS", processes)
    with Client(processes, set_as_default=False) as watcher, get_task_stream(watcher) as stream:
        estimator = ScalableKMeans(4, columns=["a"], random_state=0).fit(wide_folder)
    assert estimator.cluster_centers_.shape == (4, 1)
    largest = max(task["nbytes"] for task in stream.data)
    assert len({task["worker"] for task in stream.data}) > 1
    assert largest < 200_000 * 8 * 4


def test_a_workers_complaint_reaches_the_user_as_bad_input(run, processes, wide_folder, tmp_path):
    flags = ("-k", 2, "--missing", "refuse", "--scheduler", processes)
    status, _, err = run("fit", wide_folder, "-o", tmp_path / "m", *flags)
    assert status == 2
    assert "Column 'b' of" in err


@pytest.mark.parametrize(
    ("source", "output", "missing"),
    [
        ("s3://bucket/none/", "s3://bucket/x", "bucket/none"),
        ("s3://bucket/table/", "s3://nobucket/x", "nobucket"),
    ],
)
def test_missing_objects_and_buckets_are_named(run, s3, remote, source, output, missing):
    status, _, err = run("fit", source, "-o", output, "-k", 2)
    assert status == 2
    assert missing in err


def test_storage_secrets_stay_out_of_the_model(s3, remote, tmp_path):
    options = {"key": "testing", "secret": "hunter2hunter2", "endpoint_url": s3.endpoint}
    fit(f"{remote}part-00.parquet", k=2, cells=64, storage_options=options).save(tmp_path / "m")
    stored = (tmp_path / "m").read_bytes()
    assert b"part-00.parquet" in stored  # So texts can be seen in the file.
    assert b"hunter2" not in stored


def test_flights_from_s3_on_a_cluster(run, s3, processes, public):
    s3.files.put(str(public("flights")), "bucket/flights.parquet")
    columns = "dep_delay,arr_delay,air_time,distance"
    flags = ("-k", 20, "--columns", columns, "--scheduler", processes, "--json")
    _, out, _ = run("fit", "s3://bucket/flights.parquet", "-o", "s3://bucket/flights.model", *flags)
    document = json.loads(out)
    assert document == fit(public("flights"), k=20, columns=columns).describe()
    assert sum(document["counts"]) == 336_776


@pytest.mark.parametrize("kind", [TimeoutError, ConnectionResetError])
def test_an_exception_inside_a_task_is_not_blamed_on_the_scheduler(kind, processes):
    def fail(_):
        raise kind("the task's own")

    with running(ClusterOptions(processes)) as runner, pytest.raises(kind, match="the task's own"):
        runner.spread(fail, [1, 2])
