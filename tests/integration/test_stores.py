"""Azure through Azurite, and Google's store through its emulator."""

import base64
import json
import os
import socket

import fsspec
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster
from processes import BIN, Processes, free_port, until

import dask_scalable as ds

OPTIONS = {"k": 5, "exclude": "unused", "cells": 512}


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def start_azurite(started, patch, port, folder):
    key = base64.b64encode(b"testing").decode()
    flags = ("--blobHost", "127.0.0.1", "--blobPort", port, "--location", folder)
    flags += ("--silent", "--disableTelemetry", "--skipApiVersionCheck")
    started.start("azurite-blob", *flags, env=os.environ | {"AZURITE_ACCOUNTS": f"tests:{key}"})
    patch.setenv(
        "AZURE_STORAGE_CONNECTION_STRING",
        f"DefaultEndpointsProtocol=http;AccountName=tests;AccountKey={key};"
        f"BlobEndpoint=http://127.0.0.1:{port}/tests",
    )


def start_google_emulator(started, patch, port, folder):
    endpoint = f"http://127.0.0.1:{port}"
    flags = ("--host", "127.0.0.1", "--port", port, "--in-memory", "--default-bucket", "bucket")
    started.start(BIN / "gcp-storage-emulator", "start", *flags, cwd=folder)
    options = {"token": "anon", "project": "tests", "endpoint_url": endpoint}
    patch.setitem(fsspec.config.conf, "gs", options)
    patch.setenv("FSSPEC_GS", json.dumps(options))
    patch.setenv("STORAGE_EMULATOR_HOST", endpoint)
    # Its newer client first asks about each bucket by gRPC, which the emulator lacks.
    patch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")


@pytest.fixture(scope="module", params=["az", "gs"])
def home(request, wide_folder, tmp_path_factory):
    """A bucket with the table's first 11 files, and a cluster.

    The workers find the store by their environment.
    """
    port = free_port()
    start_store = {"az": start_azurite, "gs": start_google_emulator}[request.param]
    with Processes() as started, pytest.MonkeyPatch.context() as patch:
        start_store(started, patch, port, tmp_path_factory.mktemp("store"))
        until(lambda: is_open(port))
        files = fsspec.filesystem(request.param)
        if request.param == "az":
            files.mkdir("bucket")
        for path in sorted(wide_folder.iterdir())[:11]:
            files.pipe_file(f"bucket/table/{path.name}", path.read_bytes())
        loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
            Client(cluster),
        ):
            yield f"{request.param}://bucket"


def test_fit_checkpoint_resume_predict_and_update(home, wide_folder, run):
    expected = ds.fit(sorted(wide_folder.iterdir())[:11], **OPTIONS).describe()
    assert ds.fit(f"{home}/table", **OPTIONS).describe()["centers"] == expected["centers"]

    def interrupt(status):
        if status.describe()["round"] == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ds.fit(f"{home}/table/", checkpoint=f"{home}/jobs/c", on_round=interrupt, **OPTIONS)
    assert 0 < ds.load(f"{home}/jobs/c").describe()["rows"] < expected["rows"]
    assert run("resume", f"{home}/jobs/c", "-o", f"{home}/m")[0] == 0
    assert ds.load(f"{home}/m").describe()["centers"] == expected["centers"]

    files = fsspec.url_to_fs(home, use_listings_cache=False)[0]
    assert run("predict", f"{home}/m", f"{home}/table/*.parquet", "-o", f"{home}/labelled/")[0] == 0
    success, *parts = sorted(name for name in files.find("bucket") if "labelled" in name)
    assert success == "bucket/labelled/_SUCCESS"
    assert all(name.startswith("bucket/labelled/part-") for name in parts)
    assert sum(pq.read_metadata(files.open(name)).num_rows for name in parts) == expected["rows"]
    _, _, err = run("predict", f"{home}/m", f"{home}/table", "-o", f"{home}/labelled")
    assert "not an empty folder" in err

    files.pipe_file("bucket/table/new.parquet", (wide_folder / "part-11.parquet").read_bytes())
    files.pipe_file("bucket/table/moved.parquet", (wide_folder / "part-00.parquet").read_bytes())
    files.rm_file("bucket/table/part-00.parquet")
    assert run("update", f"{home}/m", f"{home}/table", "-o", f"{home}/m")[0] == 0
    assert ds.load(f"{home}/m").describe()["rows"] == 2_400_000


def test_what_is_missing_is_named(home, run):
    status, _, err = run("fit", f"{home}/absent/", "-o", f"{home}/other")
    assert status == 2
    assert f"{home}/absent" in err
