"""Small tables, and ways to read a source back, for the tests in sources/."""

import io
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable import fit
from dask_scalable.settings import Settings
from dask_scalable.sources.opening import open_table

# Three well separated groups, as an array and as a table.
GROUP = np.arange(3000) % 3
_NOISE = np.random.default_rng(0).normal(size=(3000, 4))
VALUES = (10.0 * GROUP[:, None] + _NOISE).astype(np.float32)
TABLE = pa.table({"x": VALUES[:, 0].astype(float), "kind": np.array(list("abc"))[GROUP]})

ONE_COLUMN = pa.table({"x": np.arange(6000) % 3 * 10 + np.random.default_rng(0).normal(size=6000)})


def sales(start, stop):
    """Return a table whose column n numbers its rows from `start` up to `stop`."""
    n = np.arange(start, stop)
    regions = np.array(["north", "s outh/é"])
    return pa.table({"n": n * 1.0, "amount": 100.0 * (n % 3), "region": regions[n % 2]})


def content_of(table, writer=pq.write_table, **options):
    """Return the bytes of the file that `writer` makes of the table."""
    buffer = io.BytesIO()
    writer(table, buffer, **options)
    return buffer.getvalue()


def open_with(source, **settings):
    return open_table(source, settings=Settings.of(settings).reading)


def _rows_in(partitions, batch_rows, prefetch_bytes):
    rows = []
    for partition in partitions:
        for _, batch in partition.batches(None, batch_rows, prefetch_bytes):
            rows += batch.to_pylist()
    return rows


def read(source, **settings):
    """Return the rows in order, from partitions that were pickled as if for a worker."""
    table = open_with(source, **settings)
    table.check_columns(table.schema.names)
    partitions = pickle.loads(pickle.dumps(list(table.partitions(4))))
    return _rows_in(partitions, batch_rows=700, prefetch_bytes=0)


def rows_of(source, **settings):
    """Return the rows of a table of sales, sorted by n."""
    partitions = open_with(source, **settings).partitions(3)
    rows = _rows_in(partitions, batch_rows=1000, prefetch_bytes=10**6)
    return sorted(rows, key=lambda row: row.get("n", 0))


def numbers_of(source, **settings):
    return [int(row["n"]) for row in rows_of(source, **settings)]


def count_and_sum(model):
    """Return how many rows of sales a model holds, and the sum of their n."""
    document = model.describe()
    clusters = zip(document["centers"], document["weights"], strict=True)
    total = sum(centre["n"] * weight for centre, weight in clusters)
    return document["rows"], round(total)


def describe_as_one_cluster(source, **options):
    return fit(source, k=1, **options).describe()


def centre(source, **options):
    """Return each column's mean or commonest value."""
    return describe_as_one_cluster(source, **options)["centers"][0]
