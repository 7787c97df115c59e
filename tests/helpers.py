import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import pdist


def blobs(rows, k, columns, seed=0, spread=10.0):
    """(values, labels, means) of k unit Gaussians, whose means are at least 1.2 spreads apart."""
    random = np.random.default_rng(seed)
    means = random.normal(0, spread, (k, columns))
    while k > 1 and pdist(means).min() < 1.2 * spread:
        means = random.normal(0, spread, (k, columns))
    labels = random.integers(0, k, rows)
    return means[labels] + random.normal(size=(rows, columns)), labels, means


def as_table(values):
    return pa.table({f"x{j}": column for j, column in enumerate(values.T)})


def write(table, path, **options):
    table = as_table(table) if isinstance(table, np.ndarray) else pa.table(table)
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)
    return path


def centres(model):
    return np.array([list(centre.values()) for centre in model.describe()["centers"]], float)


def squared_distances(values, means):
    return np.nansum((values[:, None] - means) ** 2, axis=2)


def error(values, means):
    return squared_distances(values, means).min(axis=1).mean()


def same_partition(labels, truth):
    return (
        len(set(zip(np.asarray(labels).tolist(), np.asarray(truth).tolist(), strict=True)))
        == len(set(np.asarray(truth).tolist()))
        == len(set(np.asarray(labels).tolist()))
    )
