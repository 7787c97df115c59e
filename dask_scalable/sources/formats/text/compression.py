"""Opening a text file that may be compressed. Its first bytes tell, whatever its name says."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.data_file import ListedFile
from dask_scalable.sources.storage.remote import RemoteFile

_ZIP_SIGNATURE = b"PK\x03\x04"
# By a pattern for the file's start.
_PYTHON_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# By the first four bytes.
_ARROW_CODECS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}


class UnpackedFile(NamedTuple):
    """An open file, which the caller must close."""

    stream: Any  # of its bytes after decompression
    is_compressed: bool


def open_unpacked(file: ListedFile, buffer_size: int) -> UnpackedFile:
    """Open a local or remote file, which is fetched `buffer_size` bytes at a time."""
    raw = RemoteFile(file) if file.is_remote else io.FileIO(file.path)
    stream = io.BufferedReader(raw, buffer_size)
    start = stream.peek(10)
    if start.startswith(_ZIP_SIGNATURE):
        return UnpackedFile(_open_only_member(stream, file.name), is_compressed=True)
    for signature, opener in _PYTHON_OPENERS.items():
        if re.match(signature, start):
            return UnpackedFile(opener(stream), is_compressed=True)
    if codec := _ARROW_CODECS.get(start[:4]):
        return UnpackedFile(pa.CompressedInputStream(stream, codec), is_compressed=True)
    return UnpackedFile(stream, is_compressed=False)


def _open_only_member(stream: BinaryIO, file_name: str) -> Any:
    """Open the one file in a ZIP archive. Folders and what macOS adds do not count."""
    archive = zipfile.ZipFile(stream)
    members = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith("__MACOSX/")
    ]
    if len(members) != 1:
        raise InputError(
            f"{file_name} is a workbook, or an archive of {len(members)} files. "
            "Save each table as CSV.",
            file=file_name,
        )
    return archive.open(members[0])
