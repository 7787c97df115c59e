"""Tell what kind of thing a source is.

Objects of other libraries are recognised by their attributes, so that none need be imported.
"""

import os
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote
from urllib.request import url2pathname

import pyarrow as pa

from dask_scalable.sources.objects import databases
from dask_scalable.sources.objects.collections import is_collection
from dask_scalable.sources.objects.memory import is_frame


def places_of(source: Any) -> list[str]:
    """Return the paths and URLs that the source names, or none if it is some other object."""
    # The tables of deltalake and pyiceberg know where they are.
    if hasattr(type(source), "scan"):
        if hasattr(source, "table_uri"):
            source = _place_of_uri(source.table_uri)
        elif hasattr(source, "metadata_location"):
            source = source.metadata_location
    places = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(place, str | os.PathLike) for place in places):
        return [os.fspath(place) for place in places]
    return []


def _place_of_uri(uri: str) -> str:
    """Return the path or URL, as fsspec takes it, of a URI with escapes such as %20."""
    if uri.startswith("file:///"):
        return url2pathname(uri.removeprefix("file://"))
    return unquote(uri)


def file_places_of(source: Any) -> list[str]:
    """Return the paths and URLs that the source names, without those of databases."""
    return [place for place in places_of(source) if not place.startswith(databases.SCHEMES)]


def is_database(source: Any) -> bool:
    """Return whether the source is the URL of one database, or a connection to one."""
    places = places_of(source)
    if len(places) == 1 and places[0].startswith(databases.SCHEMES):
        return True
    return databases.is_connection(source)


def is_dataset(source: Any) -> bool:
    """Return whether it is a Hugging Face or pyarrow dataset, or a pyarrow or pyiceberg scan."""
    source_class = type(source)
    is_hugging_face = hasattr(source_class, "with_format")
    is_iceberg_scan = hasattr(source_class, "plan_files")
    if is_hugging_face or is_iceberg_scan:
        return True
    return hasattr(source_class, "count_rows") and hasattr(source, "to_batches")


def is_relation(source: Any) -> bool:
    """Return whether it is a DuckDB relation, by name, since its methods vary with the version."""
    return type(source).__name__ == "DuckDBPyRelation"


def is_in_memory(source: Any) -> bool:
    """Return whether the source can be taken whole, as a data frame or an array can."""
    return not (_is_lazy(source) or _is_arrow_stream(source) or places_of(source))


def _is_lazy(source: Any) -> bool:
    """Return whether the source computes or fetches its rows only as they are asked for."""
    is_iterator = isinstance(source, Iterator | pa.RecordBatchReader)
    is_lazy_frame = hasattr(source, "collect_batches")  # of Polars
    is_cursor = hasattr(type(source), "fetchmany") and not is_relation(source)
    if is_iterator or is_lazy_frame or is_cursor:
        return True
    return is_collection(source) or is_database(source) or is_dataset(source)


def _is_arrow_stream(source: Any) -> bool:
    """Return whether it offers an Arrow stream, and is neither a data frame nor one column."""
    if not hasattr(source, "__arrow_c_stream__"):
        return False
    return not is_frame(source) and not hasattr(source, "dtype")
