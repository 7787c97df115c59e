"""Other ways to get K centres from a folder of Parquet. Each is timed from the folder's path."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import timed
from benchmarks.reading import THREADS, Loader, load
from dask_scalable.arrays import Floats


class TimedCentres(NamedTuple):
    """Centres, and how long it took to find them."""

    seconds: float
    centres: Floats  # (k, n_columns)


Peer = Callable[..., TimedCentres]


def scikit_learn(folder: Path, k: int, loader: Loader = load) -> TimedCentres:
    """Run scikit-learn's K-means on all rows, from one start."""
    from sklearn.cluster import KMeans

    began = time.perf_counter()
    model = KMeans(k, n_init=1, random_state=0, copy_x=False).fit(loader(folder))
    return TimedCentres(time.perf_counter() - began, model.cluster_centers_)


def intelex(folder: Path, k: int, loader: Loader = load) -> TimedCentres:
    """Run Intel's build of scikit-learn's K-means, in float32."""
    from sklearnex.cluster import KMeans

    began = time.perf_counter()
    model = KMeans(k, n_init=1, random_state=0, copy_x=False).fit(loader(folder, np.float32))
    centres = model.cluster_centers_
    return TimedCentres(time.perf_counter() - began, centres)


def mini_batch(folder: Path, k: int, loader: Loader = load) -> TimedCentres:
    """Make one pass with scikit-learn's `MiniBatchKMeans`."""
    from sklearn.cluster import MiniBatchKMeans

    began = time.perf_counter()
    values = loader(folder)
    model = MiniBatchKMeans(k, n_init=1, random_state=0, compute_labels=False)
    # Strided batches, so that sorted files do it no harm.
    n_batches = max(len(values) // 16384, 1)
    for start in range(n_batches):
        model.partial_fit(values[start::n_batches])
    return TimedCentres(time.perf_counter() - began, model.cluster_centers_)


def faiss_default(folder: Path, k: int, loader: Loader = load, seed: int = 0) -> TimedCentres:
    """Run faiss's K-means with its defaults, which train on a sample."""
    import faiss

    began = time.perf_counter()
    values = loader(folder, np.float32)
    model = faiss.Kmeans(values.shape[1], k, seed=seed)
    model.train(values)
    return TimedCentres(time.perf_counter() - began, np.asarray(model.centroids))


def super_kmeans(folder: Path, k: int, loader: Loader = load) -> TimedCentres:
    """Run SuperKMeans with its defaults."""
    from superkmeans import SuperKMeans

    began = time.perf_counter()
    values = loader(folder, np.float32)
    centres = SuperKMeans(k, values.shape[1]).train(values)
    return TimedCentres(time.perf_counter() - began, centres)


def betula(folder: Path, k: int, loader: Loader = load) -> TimedCentres:
    """Run betula-cluster, which also summarises in one pass."""
    from betula_cluster import Betula

    began = time.perf_counter()
    # `partial_fit` spares it the labelling of every row.
    model = Betula(k, feature="spherical", method="kmeans").partial_fit(loader(folder, np.float32))
    centres = model.partial_fit().cluster_centers_
    return TimedCentres(time.perf_counter() - began, centres)


def sampled(folder: Path, k: int, loader: Loader = load, seed: int = 0) -> TimedCentres:
    """Run scikit-learn's K-means on a uniform sample, from ten starts."""
    from sklearn.cluster import KMeans

    began = time.perf_counter()
    values = loader(folder)
    random = np.random.default_rng(seed)
    picks = random.choice(len(values), min(100_000, len(values)), replace=False)
    centres = KMeans(k, n_init=10, random_state=seed).fit(values[picks]).cluster_centers_
    return TimedCentres(time.perf_counter() - began, centres)


def dask_ml(folder: Path, k: int, loader: Loader = load) -> TimedCentres:
    """Run dask-ml on threads, with the table kept in memory.

    Its start and its steps are capped, as are Spark's by default.
    """
    import dask.array as da
    from dask_ml.cluster import KMeans

    began = time.perf_counter()
    values = da.from_array(loader(folder), (250_000, -1), name=False).persist()
    model = KMeans(k, max_iter=20, init_max_iter=3, oversampling_factor=2 * k, random_state=0)
    centres = model.fit(values).cluster_centers_
    return TimedCentres(time.perf_counter() - began, np.asarray(centres))


def spark(folder: Path, k: int, _loader: object = None) -> TimedCentres:
    """Run MLlib's defaults on every core, with a heap that holds the table.

    Spark reads the files itself. It is timed once a small fit has warmed the JVM.
    """
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.feature import VectorAssembler
    from pyspark.sql import SparkSession

    options: dict[str, Any] = {
        "spark.ui.enabled": False,
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "10g",
    }
    builder = SparkSession.builder.master(f"local[{THREADS}]").config(map=options)
    with builder.getOrCreate() as session:

        def fit_centres(path: Path, steps: int) -> Floats:
            table = session.read.parquet(str(path))
            assembler = VectorAssembler(inputCols=table.columns, outputCol="features")
            rows = assembler.transform(table).select("features")
            return np.array(KMeans(k=k, seed=0, maxIter=steps).fit(rows).clusterCenters())

        fit_centres(min(folder.iterdir()), steps=2)
        return TimedCentres(*timed(fit_centres, folder, steps=20))


SCIKIT_LEARN = "scikit-learn `KMeans`"
FAISS = "faiss"
SAMPLE = "100,000-row sample"
FAST_PEERS: dict[str, Peer] = {
    FAISS: faiss_default,
    "SuperKMeans": super_kmeans,
    "`MiniBatchKMeans`": mini_batch,
    SAMPLE: sampled,
    "betula-cluster": betula,
    "scikit-learn-intelex": intelex,
}
SLOW_PEERS: dict[str, Peer] = {SCIKIT_LEARN: scikit_learn, "dask-ml": dask_ml, "Spark MLlib": spark}
