"""Other ways to get K centres from a folder of Parquet. Each returns (seconds from the path, centres)."""

import time
from pathlib import Path

import numpy as np

from benchmarks.workloads import load
from dask_scalable.arrays import Floats


def scikit_learn(folder: Path, k: int) -> tuple[float, Floats]:
    from sklearn.cluster import KMeans

    began = time.perf_counter()
    centres = KMeans(k, n_init=1, random_state=0, copy_x=False).fit(load(folder)).cluster_centers_
    return time.perf_counter() - began, centres


def mini_batch(folder: Path, k: int) -> tuple[float, Floats]:
    from sklearn.cluster import MiniBatchKMeans

    began = time.perf_counter()
    values, model = load(folder), MiniBatchKMeans(k, n_init=1, random_state=0, compute_labels=False)
    # Strided batches, so that sorted files do it no harm.
    batches = max(len(values) // 16384, 1)
    for start in range(batches):
        model.partial_fit(values[start::batches])
    return time.perf_counter() - began, model.cluster_centers_


def faiss_default(folder: Path, k: int) -> tuple[float, Floats]:
    import faiss

    began = time.perf_counter()
    values = load(folder, np.float32)
    model = faiss.Kmeans(values.shape[1], k, seed=0)
    model.train(values)
    return time.perf_counter() - began, np.asarray(model.centroids)


def sampled(folder: Path, k: int) -> tuple[float, Floats]:
    from sklearn.cluster import KMeans

    began = time.perf_counter()
    values = load(folder)
    sample = values[np.random.default_rng(0).choice(len(values), min(100_000, len(values)), replace=False)]
    centres = KMeans(k, n_init=10, random_state=0).fit(sample).cluster_centers_
    return time.perf_counter() - began, centres


KMEANS_PEERS = {
    "scikit-learn `KMeans`, one start": scikit_learn,
    "`MiniBatchKMeans`, one pass": mini_batch,
    "faiss, 256 rows a centre": faiss_default,
    "100,000-row sample, 10 starts": sampled,
}
