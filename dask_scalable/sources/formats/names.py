"""A file's format, by its name."""

import re

_PACKED = r"(\.(gz|bz2|xz|zst|lz4|zip))?"
_SUFFIXES = {
    "csv": rf"(csv|tsv|tab|txt|psv){_PACKED}",
    "jsonl": rf"(jsonl|ndjson|json){_PACKED}",
    "arrow": "(arrow|arrows|feather|ipc)",
    "npy": "npy",
}


def format_of(path: str) -> str:
    """Parquet files often have no suffix. The query of a URL is no part of the name."""
    name = (path.partition("?")[0] if "://" in path else path).lower()
    return next(
        (kind for kind, suffix in _SUFFIXES.items() if re.search(rf"\.{suffix}$", name)), "parquet"
    )
