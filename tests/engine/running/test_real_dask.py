"""Dask as people run it: fits inside tasks, adaptive clusters and asynchronous clients."""

import asyncio

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV

import dask_scalable as ds

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
}
OPTIONS = {"k": 5, "exclude": "unused", "cells": 512}
FRAME = pd.DataFrame(
    10 * (np.arange(3000) % 3)[:, None] + np.random.default_rng(0).normal(size=(3000, 2)),
    columns=["a", "b"],
)


@pytest.fixture
def client(processes):
    with Client(processes) as client:
        yield client


def test_a_fit_in_every_thread_of_the_cluster(client):
    futures = [client.submit(ds.fit, FRAME, k=3, pure=False) for _ in range(4)]
    assert [future.result(120).describe()["counts"] for future in futures] == [[1000] * 3] * 4
    sizes = dd.from_pandas(FRAME, 5).map_partitions(
        lambda part: pd.Series(ds.fit(part, k=3).describe()["counts"]), meta=(None, int)
    )
    assert client.compute(sizes).result(120).tolist() == [200] * 15


def test_tasks_fit_a_collection_that_the_cluster_holds(client):
    client.publish_dataset(held=dd.from_pandas(FRAME, 4).persist())

    def counts():
        import distributed

        return ds.fit(distributed.get_client().get_dataset("held"), k=3).describe()["counts"]

    try:
        futures = [client.submit(counts, pure=False) for _ in range(4)]
        assert [future.result(120) for future in futures] == [[1000] * 3] * 4
    finally:
        client.unpublish_dataset("held")


def test_a_grid_search_under_the_dask_backend_of_joblib(client):
    search = GridSearchCV(
        ds.ScalableKMeans(random_state=0), {"n_clusters": [2, 3]}, cv=3, n_jobs=-1
    )
    with joblib.parallel_config("dask"):
        spread = search.fit(FRAME).cv_results_["mean_test_score"]
    with joblib.parallel_config("sequential"):
        np.testing.assert_array_equal(spread, search.fit(FRAME).cv_results_["mean_test_score"])


def test_an_adaptive_cluster_starts_from_nothing_and_may_lose_all_its_workers(wide_folder, caplog):
    expected = ds.fit(wide_folder, **OPTIONS).describe()
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client:
        with (
            dask.config.set({"scalable.wait": 0.5}),
            pytest.raises(ds.Failure, match=r"no workers for 0\.5 s"),
        ):
            ds.fit(wide_folder, **OPTIONS)
        assert "The cluster has no workers. Waiting up to 0.5 s" in caplog.text
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=1)
        workers_seen = set()

        def on_round(status):
            workers_seen.update(client.nthreads())
            if status.describe()["round"] == 1:
                cluster.sync(cluster.scale_down, list(cluster.workers))

        assert ds.fit(wide_folder, on_round=on_round, **OPTIONS).describe() == expected
        assert len(workers_seen) > 1


def test_an_asynchronous_client_is_refused_with_a_way_that_works(processes):
    async def use():
        async with Client(processes, asynchronous=True) as client:
            with pytest.raises(ds.InputError, match=r"asynchronous.*asyncio\.to_thread"):
                ds.fit(FRAME, k=3)
            await client.get_task_stream()
            model = await asyncio.to_thread(ds.fit, FRAME, k=3)
            return model.describe()["counts"], len(await client.get_task_stream())

    counts, tasks = asyncio.run(use())
    assert counts == [1000] * 3
    assert tasks > 0
