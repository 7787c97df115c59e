"""Other ways to get K centres from a folder of Parquet. Each returns (seconds from the path, centres)."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import timed
from benchmarks.workloads import THREADS, load
from dask_scalable.arrays import Floats

Peer = Callable[..., tuple[float, Floats]]


def scikit_learn(folder: Path, k: int, load: Callable[..., Floats] = load) -> tuple[float, Floats]:
    from sklearn.cluster import KMeans

    began = time.perf_counter()
    centres = KMeans(k, n_init=1, random_state=0, copy_x=False).fit(load(folder)).cluster_centers_
    return time.perf_counter() - began, centres


def intelex(folder: Path, k: int, load: Callable[..., Floats] = load) -> tuple[float, Floats]:
    from sklearnex.cluster import KMeans

    began = time.perf_counter()
    centres = (
        KMeans(k, n_init=1, random_state=0, copy_x=False)
        .fit(load(folder, np.float32))
        .cluster_centers_
    )
    return time.perf_counter() - began, centres


def mini_batch(folder: Path, k: int, load: Callable[..., Floats] = load) -> tuple[float, Floats]:
    from sklearn.cluster import MiniBatchKMeans

    began = time.perf_counter()
    values, model = load(folder), MiniBatchKMeans(k, n_init=1, random_state=0, compute_labels=False)
    # Strided batches, so that sorted files do it no harm.
    batches = max(len(values) // 16384, 1)
    for start in range(batches):
        model.partial_fit(values[start::batches])
    return time.perf_counter() - began, model.cluster_centers_


def faiss_default(
    folder: Path, k: int, load: Callable[..., Floats] = load, seed: int = 0
) -> tuple[float, Floats]:
    import faiss

    began = time.perf_counter()
    values = load(folder, np.float32)
    model = faiss.Kmeans(values.shape[1], k, seed=seed)
    model.train(values)
    return time.perf_counter() - began, np.asarray(model.centroids)


def super_kmeans(folder: Path, k: int, load: Callable[..., Floats] = load) -> tuple[float, Floats]:
    from superkmeans import SuperKMeans

    began = time.perf_counter()
    values = load(folder, np.float32)
    centres = SuperKMeans(k, values.shape[1]).train(values)
    return time.perf_counter() - began, centres


def betula(folder: Path, k: int, load: Callable[..., Floats] = load) -> tuple[float, Floats]:
    """It summarises in one pass too. `partial_fit` spares it the labelling of every row."""
    from betula_cluster import Betula

    began = time.perf_counter()
    model = Betula(k, feature="spherical", method="kmeans").partial_fit(load(folder, np.float32))
    centres = model.partial_fit().cluster_centers_
    return time.perf_counter() - began, centres


def sampled(
    folder: Path, k: int, load: Callable[..., Floats] = load, seed: int = 0
) -> tuple[float, Floats]:
    from sklearn.cluster import KMeans

    began = time.perf_counter()
    values = load(folder)
    sample = values[
        np.random.default_rng(seed).choice(len(values), min(100_000, len(values)), replace=False)
    ]
    centres = KMeans(k, n_init=10, random_state=seed).fit(sample).cluster_centers_
    return time.perf_counter() - began, centres


def dask_ml(folder: Path, k: int, load: Callable[..., Floats] = load) -> tuple[float, Floats]:
    """On threads, with the table kept in memory. Its start and its steps are capped, as is Spark's by default."""
    import dask.array as da
    from dask_ml.cluster import KMeans

    began = time.perf_counter()
    values = da.from_array(load(folder), (250_000, -1), name=False).persist()
    model = KMeans(k, max_iter=20, init_max_iter=3, oversampling_factor=2 * k, random_state=0)
    centres = model.fit(values).cluster_centers_
    return time.perf_counter() - began, np.asarray(centres)


def spark(folder: Path, k: int, _: object = None) -> tuple[float, Floats]:
    """MLlib's defaults on every core, with a heap that holds the table. Timed once a small fit has warmed the JVM."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.feature import VectorAssembler
    from pyspark.sql import SparkSession

    options: dict[str, Any] = {
        "spark.ui.enabled": False,
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "10g",
    }
    with (
        SparkSession.builder.master(f"local[{THREADS}]")
        .config(map=options)
        .getOrCreate() as session
    ):

        def fitted(path: Path, steps: int) -> Floats:
            table = session.read.parquet(str(path))
            rows = (
                VectorAssembler(inputCols=table.columns, outputCol="features")
                .transform(table)
                .select("features")
            )
            return np.array(KMeans(k=k, seed=0, maxIter=steps).fit(rows).clusterCenters())

        fitted(min(folder.iterdir()), 2)
        return timed(fitted, folder, 20)


SCIKIT_LEARN, FAISS, SAMPLE = "scikit-learn `KMeans`", "faiss", "100,000-row sample"
FAST_PEERS: dict[str, Peer] = {
    FAISS: faiss_default,
    "SuperKMeans": super_kmeans,
    "`MiniBatchKMeans`": mini_batch,
    SAMPLE: sampled,
    "betula-cluster": betula,
    "scikit-learn-intelex": intelex,
}
SLOW_PEERS: dict[str, Peer] = {SCIKIT_LEARN: scikit_learn, "dask-ml": dask_ml, "Spark MLlib": spark}
