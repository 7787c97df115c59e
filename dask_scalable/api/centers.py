"""A model's centres as a file for other programs."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_scalable.arrays import Floats, whole_counts
from dask_scalable.errors import InputError, listed
from dask_scalable.models.clustering import Clustering
from dask_scalable.sources.arrow_types.kinds import as_arrow
from dask_scalable.sources.storage.locations import Location
from dask_scalable.store.files import create_file


def save_centers(
    clustering: Clustering,
    centres: Floats,
    document: Callable[[], dict[str, Any]],
    location: Location,
) -> None:
    schema, content = clustering.scan.schema, io.BytesIO()
    if location.url.lower().endswith(".parquet"):
        pq.write_table(_as_table(clustering, centres, document), content)
    elif not location.url.lower().endswith(".npy"):
        raise InputError(f"{location} must end in .npy or .parquet, which tells the format.")
    elif categories := listed(column.name for column in schema.categorical):
        raise InputError(
            f"A .npy file takes no categories, and this model has {categories}. Write .parquet."
        )
    else:
        is_narrow = all(column.source in schema.vectors for column in schema.columns)
        np.save(
            content, centres.astype(np.float32 if is_narrow else np.float64), allow_pickle=False
        )
    # Such a file may as well be somebody's data, so it is never replaced.
    if not create_file(location, content.getvalue()):
        raise InputError(
            f"{location} exists, and is not replaced. Remove it, or give another name."
        )


def _as_table(
    clustering: Clustering, centres: Floats, document: Callable[[], dict[str, Any]]
) -> pa.Table:
    """A row for each cluster, with the table's own columns, so that it can be read as the table is."""
    schema, found = clustering.scan.schema, dict[str, Any]()
    place = {column.name: j for j, column in enumerate(schema.numeric)}
    for column, name in zip(schema.columns, schema.short_names, strict=True):
        if name in found:
            continue
        if length := schema.vectors.get(name):
            values = centres[:, place[column.name] :][:, :length].astype(np.float32)
            found[name] = pa.FixedSizeListArray.from_arrays(values.ravel(), length)
        elif name not in place:
            found[name] = [centre[name] for centre in document()["centers"]]
        else:
            found[name] = as_arrow(centres[:, place[name]], column.kind)
    sizes = {
        "cluster": np.arange(len(centres), dtype=np.int32),
        "rows": whole_counts(clustering.fit.rows, clustering.scan.summary.rows),
    }
    return pa.table(
        {name + "_" * (name in found): values for name, values in sizes.items()} | found
    )
