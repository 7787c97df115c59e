"""The container of models and checkpoints: a ZIP archive of one JSON manifest and plain arrays."""

import io
import json
import math
import zipfile
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from dask_scalable.arrays import Floats, Ints

# A manifest, or a part of one.
Entry = dict[str, Any]

_FLOAT64 = "<f8"
_FLOAT32 = "<f4"
_INT64 = "<i8"
_STORED_TYPE_OF_KIND = {"f": _FLOAT64, "i": _INT64}
_NPY_VERSION = (1, 0)
# zipfile must be told beforehand if an entry may pass 2 GiB, and an array can double as it is cast.
_ZIP64_FROM_BYTES = 2**30
# As float32, a column that stays below this would lose its digits, or become 0.
_MIN_FLOAT32_COLUMN = 1e-30


class CorruptFile(Exception):
    """The content is not what the format allows."""


class ArchiveParts(NamedTuple):
    """What one object adds to an archive: keys for the manifest, and arrays by name."""

    entry: Entry
    arrays: dict[str, Floats]


def pack(
    manifest_name: str,
    manifest: Entry,
    arrays: dict[str, Floats],
    as_float32: Collection[str] = (),
) -> bytes:
    """Return the bytes of an archive. Equal content gives equal bytes, since entries have no time.

    The manifest comes first, so its name tells the kind of file. Arrays are written as float64 or
    int64, except the matrices named in `as_float32`.
    """
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(manifest_name), _manifest_text(manifest))
        for name, (array, dtype) in _entries(arrays, as_float32).items():
            _write_array(archive, name, array, dtype)
    return buffer.getvalue()


def _manifest_text(manifest: Entry) -> str:
    return json.dumps(manifest, allow_nan=False, default=str)


class _ArrayEntry(NamedTuple):
    """An array, and the type that it is to be stored as."""

    array: Floats
    dtype: str


def _entries(arrays: dict[str, Floats], as_float32: Collection[str]) -> dict[str, _ArrayEntry]:
    """Return what is stored of the arrays, by name.

    Some embeddings have dead positions, with values such as 1e-33. Beside a float32 matrix go
    those of its columns that are too tiny for it, as float64.
    """
    entries = {}
    for name, array in arrays.items():
        if name not in as_float32:
            entries[name] = _ArrayEntry(array, _STORED_TYPE_OF_KIND[array.dtype.kind])
            continue
        entries[name] = _ArrayEntry(array, _FLOAT32)
        magnitude = np.maximum(array.max(axis=0), -array.min(axis=0))
        tiny_columns = np.flatnonzero((magnitude > 0) & (magnitude < _MIN_FLOAT32_COLUMN))
        if len(tiny_columns):
            entries[f"{name}/tiny_columns"] = _ArrayEntry(tiny_columns, _INT64)
            entries[f"{name}/tiny_values"] = _ArrayEntry(array[:, tiny_columns], _FLOAT64)
    return entries


def _write_array(archive: zipfile.ZipFile, name: str, array: Floats, dtype: str) -> None:
    is_large = array.nbytes > _ZIP64_FROM_BYTES
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=is_large) as stream:
        stored = np.ascontiguousarray(array, dtype)
        npy.write_array(stream, stored, _NPY_VERSION, allow_pickle=False)


class Archive:
    """An archive that is being read. Each array is checked against what the caller expects.

    In a shape, None stands for any length.
    """

    def __init__(self, manifest_name: str, content: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(content))
        _check_directory(self._zip)
        self.manifest = json.loads(self._zip.read(manifest_name), parse_constant=_refuse_constant)

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.NameToInfo

    def format_version(self, expected_format: str) -> Any:
        """Return the manifest's version, or 0, which no release reads, for any other format."""
        if self.manifest["format"] != expected_format:
            return 0
        return self.manifest["version"]

    def floats(self, name: str, *shape: int | None, finite: bool = True) -> Floats:
        """Return a float64 array of this shape. With `finite`, refuse NaN and infinities."""
        array = self._array(name, shape, (_FLOAT64, _FLOAT32))
        if f"{name}/tiny_columns" in self:
            n_rows, n_columns = array.shape
            columns = self.ints(f"{name}/tiny_columns", None, within=(0, n_columns))
            array[:, columns] = self.floats(f"{name}/tiny_values", n_rows, len(columns))
        if finite and not np.isfinite(array).all():
            raise CorruptFile(f"{name} is not finite")
        return array

    def ints(self, name: str, *shape: int | None, within: tuple[int, int] = (0, 2**63 - 1)) -> Ints:
        """Return an int64 array of this shape, whose values are in the half-open range `within`.

        Kernels do not check indexes, so that is done here.
        """
        array = self._array(name, shape, (_INT64,))
        start, stop = within
        if array.size and (array.min() < start or array.max() >= stop):
            raise CorruptFile(f"{name} is out of range")
        return array

    def _array(self, name: str, shape: tuple[int | None, ...], dtypes: tuple[str, ...]) -> Floats:
        """Return an array as the first of `dtypes`, once its header and size are as expected."""
        content = self._zip.read(f"{name}.npy")
        stream = io.BytesIO(content)
        npy.read_magic(stream)
        stored_shape, is_fortran_order, dtype = npy.read_array_header_1_0(stream)
        header_size = stream.tell()
        if (
            is_fortran_order
            or dtype.str not in dtypes
            or not _shape_matches(stored_shape, shape)
            or len(content) != header_size + dtype.itemsize * math.prod(stored_shape)
        ):
            raise CorruptFile(f"{name} has the wrong shape or type")
        stored = np.frombuffer(content, dtype, offset=header_size).reshape(stored_shape)
        return stored.astype(dtypes[0])


class UnwrittenArchive(Archive):
    """Reads as the archive that `pack` would write, but shares the arrays that storing keeps."""

    def __init__(
        self, manifest: Entry, arrays: dict[str, Floats], as_float32: Collection[str]
    ) -> None:
        self._entries = _entries(arrays, as_float32)
        self.manifest = json.loads(_manifest_text(manifest))

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def _array(self, name: str, shape: tuple[int | None, ...], dtypes: tuple[str, ...]) -> Floats:
        array, dtype = self._entries[name]
        stored = np.ascontiguousarray(array, dtype)
        if dtype not in dtypes or not _shape_matches(stored.shape, shape):
            raise CorruptFile(f"{name} has the wrong shape or type")
        if np.array_equal(stored, array):
            stored = array
        return np.require(stored, dtypes[0], ["C_CONTIGUOUS", "WRITEABLE"])


def _check_directory(archive: zipfile.ZipFile) -> None:
    """Refuse an archive that is compressed, or whose directory disagrees with its entries."""
    # Without compression, nothing can unpack to more than the file's own size.
    if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
        raise CorruptFile("it has been repacked with compression")
    # The directory has no checksum, and damage to it could hide an array that may be absent.
    for entry in archive.infolist():
        # Opening an entry compares its name with that in the directory.
        archive.open(entry).close()
        if entry.comment:
            raise CorruptFile("its directory is damaged")


def _refuse_constant(constant: str) -> None:
    """Refuse NaN or Infinity, which Python's JSON parser would accept."""
    raise CorruptFile(f"its manifest holds {constant}")


def _shape_matches(shape: tuple[int, ...], expected: tuple[int | None, ...]) -> bool:
    if len(shape) != len(expected):
        return False
    return all(wanted in (None, length) for length, wanted in zip(shape, expected, strict=True))
