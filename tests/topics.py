"""A table of embeddings that fall into topics, with a title and a number to describe them by."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from helpers import write
from sklearn.metrics import pairwise_distances_argmin_min

K = 80
WIDTH = 64
ROWS = 32_000
OPTIONS = {"k": K, "scale": "none", "describe": ["clicks"]}


class Topics(NamedTuple):
    table: pa.Table
    vectors: np.ndarray  # (rows, width)
    topic: np.ndarray  # (rows,)


def as_lists(vectors):
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])


def topics(rows=ROWS, k=K, width=WIDTH, is_sorted=False):
    random = np.random.default_rng(0)
    topic = random.integers(k, size=rows)
    if is_sorted:
        topic = np.sort(topic)
    means = 2 * random.normal(size=(k, width))
    vectors = (means[topic] + random.normal(size=(rows, width))).astype(np.float32)
    titles = [f"about {subject} no. {number}" for number, subject in enumerate(topic)]
    table = pa.table({"title": titles, "clicks": topic * 1.0, "embedding": as_lists(vectors)})
    return Topics(table, vectors, topic)


def in_files(table, folder, files=16):
    n_rows = len(table) // files
    for number in range(files):
        write(table.slice(n_rows * number, n_rows), folder / f"{number:02d}.parquet")
    return folder


def error(vectors, centres):
    """The mean squared distance to the nearest centre, without a table of all distances."""
    _, distances = pairwise_distances_argmin_min(vectors.astype(float), centres)
    return (distances**2).mean()
