"""A model's centres as a file for other programs."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.arrays import Floats, round_to_total
from dask_scalable.errors import InputError, join_names
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.schema import Schema
from dask_scalable.sources.arrow_types.kinds import numbers_to_arrow
from dask_scalable.sources.storage.locations import Location
from dask_scalable.store.files import create_file

# Gives the model's document. That takes time to make, and only categories need it.
GetDocument = Callable[[], dict[str, Any]]


def save_centers(
    clustering: Clustering, centres: Floats, get_document: GetDocument, location: Location
) -> None:
    """Write a new .parquet or .npy file, as the end of `location` says.

    centres: (n_clusters, n_numeric_columns), in the table's units.
    """
    url = location.url.lower()
    if url.endswith(".parquet"):
        content = _parquet_bytes(clustering, centres, get_document)
    elif url.endswith(".npy"):
        content = _npy_bytes(clustering.scan.schema.in_table, centres)
    else:
        raise InputError(f"{location} must end in .npy or .parquet, which tells the format.")
    # Such a file may as well be somebody's data, so it is never replaced.
    was_created = create_file(location, content)
    if not was_created:
        raise InputError(
            f"{location} exists, and is not replaced. Remove it, or give another name."
        )


def _npy_bytes(schema: Schema, centres: Floats) -> bytes:
    """Return the centres as one array, of float32 if the model has only vectors."""
    if categories := join_names(column.name for column in schema.categorical):
        raise InputError(
            f"A .npy file takes no categories, and this model has {categories}. Write .parquet."
        )
    has_only_vectors = all(column.source in schema.vectors for column in schema.columns)
    dtype = np.float32 if has_only_vectors else np.float64
    buffer = io.BytesIO()
    np.save(buffer, centres.astype(dtype), allow_pickle=False)
    return buffer.getvalue()


def _parquet_bytes(clustering: Clustering, centres: Floats, get_document: GetDocument) -> bytes:
    """Return a table with a row for each cluster: its number, its size and its centre."""
    centre_columns = _centre_columns(clustering.scan.schema.in_table, centres, get_document)
    leading_columns = {
        "cluster": np.arange(len(centres), dtype=np.int32),
        "rows": round_to_total(clustering.fit.rows, clustering.scan.summary.rows),
    }
    columns = {}
    for name, values in leading_columns.items():
        free_name = f"{name}_" if name in centre_columns else name
        columns[free_name] = values
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns | centre_columns), buffer)
    return buffer.getvalue()


def _centre_columns(schema: Schema, centres: Floats, get_document: GetDocument) -> dict[str, Any]:
    """Return the centres in the table's own columns, so that they can be read as the table is."""
    position_of = {column.name: position for position, column in enumerate(schema.numeric)}
    columns: dict[str, Any] = {}
    for column, name in zip(schema.columns, schema.short_names, strict=True):
        if name in columns:
            # A vector is taken whole, at its first position.
            continue
        if length := schema.vectors.get(name):
            start = position_of[column.name]
            vectors = centres[:, start : start + length].astype(np.float32)
            columns[name] = pa.FixedSizeListArray.from_arrays(vectors.ravel(), length)
        elif name in position_of:
            columns[name] = numbers_to_arrow(centres[:, position_of[name]], column)
        else:
            columns[name] = [centre[name] for centre in get_document()["centers"]]
    return columns
