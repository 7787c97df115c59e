"""The container of stored files: a ZIP archive of one JSON manifest and plain arrays. Nothing is pickled."""

import io
import json
import math
import zipfile
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.lib import format as npy

from dask_scalable.arrays import Floats

_TYPES = {"f": ("<f8", "<f4"), "i": ("<i8",)}


class CorruptFile(Exception):
    """The content is not what the format allows."""


def pack(
    first: str,
    manifest: dict[str, Any],
    arrays: dict[str, Floats],
    as_float32: Collection[str] = (),
) -> bytes:
    """Equal content gives equal bytes: entries carry no time. `first` names the manifest, and so the kind of file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(first), json.dumps(manifest, allow_nan=False, default=str))
        for name, array in arrays.items():
            with archive.open(
                zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=array.nbytes > 2**30
            ) as entry:
                npy.write_array(
                    entry,
                    np.ascontiguousarray(array, _TYPES[array.dtype.kind][name in as_float32]),
                    (1, 0),
                    allow_pickle=False,
                )
    return buffer.getvalue()


def _refuse(constant: str) -> None:
    raise CorruptFile(f"its manifest holds {constant}")


class Archive:
    def __init__(self, first: str, content: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        # Without compression, nothing can unpack to more than the file's own size.
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in self._archive.infolist()):
            raise CorruptFile("it has been repacked with compression")
        # The directory has no checksum, and damage to it could hide an array that may be absent.
        for entry in self._archive.infolist():
            self._archive.open(entry).close()
            if entry.comment:
                raise CorruptFile("its directory is damaged")
        self.manifest = json.loads(self._archive.read(first), parse_constant=_refuse)

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.NameToInfo

    def floats(self, name: str, *shape: int | None, finite: bool = True) -> Floats:
        """An array of this shape, in which None is any length."""
        array = self._array(name, "f", shape)
        if finite and not np.isfinite(array).all():
            raise CorruptFile(f"{name} is not finite")
        return array

    def ints(
        self, name: str, *shape: int | None, within: tuple[int, int] = (0, 2**63 - 1)
    ) -> Floats:
        """Kernels do not check indexes, so the half-open range `within` is checked here."""
        array = self._array(name, "i", shape)
        if array.size and not (within[0] <= array.min() and array.max() < within[1]):
            raise CorruptFile(f"{name} is out of range")
        return array

    def _array(self, name: str, kind: str, shape: tuple[int | None, ...]) -> Floats:
        content = self._archive.read(f"{name}.npy")
        stream = io.BytesIO(content)
        npy.read_magic(stream)
        found, by_column, dtype = npy.read_array_header_1_0(stream)
        fits = len(found) == len(shape) and all(
            want in (None, has) for want, has in zip(shape, found, strict=True)
        )
        if (
            by_column
            or dtype.str not in _TYPES[kind]
            or not fits
            or len(content) - stream.tell() != dtype.itemsize * math.prod(found)
        ):
            raise CorruptFile(f"{name} has the wrong shape or type")
        return (
            np.frombuffer(content, dtype, offset=stream.tell())
            .reshape(found)
            .astype(_TYPES[kind][0])
        )
