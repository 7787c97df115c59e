"""Arrays in few bytes, for a file whose size is a promise."""

import math
import struct
import zlib

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.store.archive import CorruptFile

_HEADER = struct.Struct("<BBII")
_DELTA, _RAW = 0x80, 0x7F
_MOST_DECIMALS = 9


def packed(array: Floats) -> bytes:
    """Exactly: short decimals as whole numbers, rising ones as differences, each byte of a number with its like."""
    values, form = np.ravel(array), _RAW
    for decimals in range(_MOST_DECIMALS + 1):
        if values.dtype.kind == "i":
            form = 0
            break
        whole = np.rint(values * 10.0**decimals)
        if (np.abs(whole) < 2**53).all() and np.array_equal(whole / 10.0**decimals, values):
            values, form = whole, decimals
            break
    if form == _RAW:
        bits = values.astype("<f8").view("<u8")
    else:
        whole = values.astype(np.int64)
        if len(whole) > 2 and (np.diff(whole) > 0).all():
            whole, form = np.diff(whole, prepend=0), form | _DELTA
        bits = ((whole << 1) ^ (whole >> 63)).astype("<u8")
    planes = (
        bits.view(np.uint8).reshape(-1, 8).T[: (int(bits.max(initial=0)).bit_length() + 7) // 8]
    )
    body = min(
        (_deflated(planes, way) for way in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_HUFFMAN_ONLY)), key=len
    )
    return _HEADER.pack(form, len(planes), len(bits), len(body)) + body


def _deflated(planes: Floats, strategy: int) -> bytes:
    stream = zlib.compressobj(6, wbits=-15, strategy=strategy)
    # Each plane gets a code of its own, if it is long enough to pay for one.
    pieces = [
        stream.compress(p.tobytes()) + (stream.flush(zlib.Z_BLOCK) if len(p) > 99 else b"")
        for p in planes
    ]
    return b"".join(pieces) + stream.flush()


class Unpacker:
    """Reads packed arrays in turn, up to `most` numbers in all."""

    def __init__(self, content: bytes, most: int) -> None:
        self._content, self._at, self._left = content, 0, most

    @property
    def rest(self) -> bytes:
        return self._content[self._at :]

    def array(self, *shape: int) -> Floats:
        """As float64. Without a shape, a vector of whatever length it has."""
        form, planes, count, length = _HEADER.unpack_from(self._content, self._at)
        self._at, self._left = self._at + _HEADER.size + length, self._left - count
        if self._left < 0 or planes > 8 or (shape and math.prod(shape) != count):
            raise CorruptFile("an array has the wrong size")
        body = zlib.decompressobj(-15).decompress(
            self._content[self._at - length : self._at], planes * count + 1
        )
        bits = np.zeros((count, 8), np.uint8)
        bits[:, :planes] = np.frombuffer(body, np.uint8).reshape(planes, count).T
        if form == _RAW:
            return bits.view("<f8").reshape(shape or count)
        whole = bits.view("<u8").ravel()
        whole = (whole >> 1).astype(np.int64) ^ -(whole & 1).astype(np.int64)
        return ((np.cumsum(whole) if form & _DELTA else whole) / 10.0 ** (form & ~_DELTA)).reshape(
            shape or count
        )
