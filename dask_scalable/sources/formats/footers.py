"""Fetch the footers of Parquet files, which hold their schemas and the places of their rows.

A file is laid out as follows. Here, "footer" means all of the last three parts.

    "PAR1" | row groups | metadata | the metadata's length, in 4 bytes | "PAR1"
"""

import struct
from collections.abc import Sequence

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.ranges import ByteSpan
from dask_scalable.sources.storage.remote import fetch

MAGIC = b"PAR1"
_ENCRYPTED_MAGIC = b"PARE"
# The metadata's length and the magic: the least that must be read to find the rest.
TRAILER_BYTES = 8


def fetch_footers(files: Sequence[ListedFile], n_tail_bytes: int) -> list[bytes | InputError]:
    """Return each file's footer, or the error that says why it has none.

    The last `n_tail_bytes` of each file are fetched first. A longer footer takes a second request.
    """
    tail_spans = [ByteSpan(file, max(file.size - n_tail_bytes, 0), file.size) for file in files]
    tails = fetch(tail_spans)

    footers: list[bytes | InputError] = []
    missing_spans: dict[int, ByteSpan] = {}
    for position, (file, tail) in enumerate(zip(files, tails, strict=True)):
        if reason := _why_not_parquet(file, tail):
            footers.append(_not_parquet(file, reason))
            continue
        length = _footer_length(tail)
        footers.append(tail[-length:])
        if length > len(tail):
            missing_spans[position] = ByteSpan(file, file.size - length, file.size - len(tail))

    beginnings = fetch(list(missing_spans.values()))
    for position, beginning in zip(missing_spans, beginnings, strict=True):
        footers[position] = beginning + tails[position]
    return footers


def _footer_length(tail: bytes) -> int:
    """Return the length of the whole footer, from the last bytes of a file."""
    (metadata_length,) = struct.unpack("<I", tail[-TRAILER_BYTES : -len(MAGIC)])
    return metadata_length + TRAILER_BYTES


def _why_not_parquet(file: ListedFile, tail: bytes) -> str | None:
    """Return why these last bytes cannot be those of a readable Parquet file, or None."""
    if tail.endswith(_ENCRYPTED_MAGIC):
        return "it is encrypted"
    if file.size < len(MAGIC) + TRAILER_BYTES or not tail.endswith(MAGIC):
        return "it is cut short, or in another format"
    if not TRAILER_BYTES < _footer_length(tail) <= file.size - len(MAGIC):
        return "its footer is damaged"
    return None


def _not_parquet(file: ListedFile, reason: str) -> InputError:
    return InputError(
        f"{file.name} is not a whole Parquet file: {reason}. Copy or write it again; "
        "<<unreadable=skip>> does without it. For text, give <<format=csv>>; beside files of other "
        "formats, give a glob such as '*.parquet'.",
        file=file.name,
    )
