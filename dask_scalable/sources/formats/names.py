"""Tell a file's format by its name."""

import re

from dask_scalable.sources.storage.locations import without_query

_COMPRESSION_SUFFIX = r"(\.(gz|bz2|xz|zst|lz4|zip))?"
_SUFFIXES = {
    "csv": rf"(csv|tsv|tab|txt|psv){_COMPRESSION_SUFFIX}",
    "jsonl": rf"(jsonl|ndjson|json){_COMPRESSION_SUFFIX}",
    "arrow": "(arrow|arrows|feather|ipc)",
    "npy": "npy",
}


def format_of(path: str) -> str:
    """Return the format that the suffix names, or else Parquet, whose files often have none."""
    name = without_query(path).lower()
    for file_format, suffix in _SUFFIXES.items():
        if re.search(rf"\.{suffix}$", name):
            return file_format
    return "parquet"
