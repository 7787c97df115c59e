"""Arrays in few bytes and without loss, for a file whose size is a promise.

Short decimals become whole numbers, and rising ones become differences. The bytes are then sorted
into planes, all lowest bytes first, and deflated. docs/formats.md describes the result.
"""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.store.archive import CorruptFile

# The form, the number of byte planes, the number of values, and the length of the deflated planes.
_HEADER = struct.Struct("<BBII")
# A form is this for float64. Otherwise it is a number of decimals, perhaps with the flag below.
_FLOAT_FORM = 0x7F
_DIFFERENCES_FLAG = 0x80
_MAX_DECIMALS = 9
_BYTES_PER_WORD = 8
# A plane gets a Huffman code of its own if it is long enough to pay for one.
_MIN_BYTES_FOR_OWN_CODE = 100
_RAW_DEFLATE = -15  # zlib's `wbits` for a stream without a header or checksum


class _EncodedWords(NamedTuple):
    form: int
    words: Ints  # little-endian uint64


def pack_array(array: Floats) -> bytes:
    """Return the values of an array in C order, with a header. The shape is not stored."""
    form, words = _encode(np.ravel(array))
    n_planes = math.ceil(int(words.max(initial=0)).bit_length() / 8)
    planes = words.view(np.uint8).reshape(-1, _BYTES_PER_WORD).T[:n_planes]
    body = min(
        _deflate(planes, zlib.Z_DEFAULT_STRATEGY), _deflate(planes, zlib.Z_HUFFMAN_ONLY), key=len
    )
    return _HEADER.pack(form, n_planes, len(words), len(body)) + body


def _encode(values: Floats) -> _EncodedWords:
    """Return whole numbers with the fewest decimals that are exact, or else the floats' bits."""
    if values.dtype.kind == "i":
        return _encode_whole(values, decimals=0)
    for decimals in range(_MAX_DECIMALS + 1):
        whole = np.rint(values * 10.0**decimals)
        if (np.abs(whole) < 2**53).all() and np.array_equal(whole / 10.0**decimals, values):
            return _encode_whole(whole, decimals)
    return _EncodedWords(_FLOAT_FORM, values.astype("<f8").view("<u8"))


def _encode_whole(values: Floats, decimals: int) -> _EncodedWords:
    form = decimals
    whole = values.astype(np.int64)
    if len(whole) > 2 and (np.diff(whole) > 0).all():
        whole = np.diff(whole, prepend=0)
        form |= _DIFFERENCES_FLAG
    # Zigzag coding: 0, -1, 1, -2 become 0, 1, 2, 3, so that small numbers need few planes.
    zigzag = (whole << 1) ^ (whole >> 63)
    return _EncodedWords(form, zigzag.astype("<u8"))


def _decode(form: int, words: Ints) -> Floats:
    if form == _FLOAT_FORM:
        return words.view("<f8")
    is_negative = (words & 1).astype(np.int64)
    whole = (words >> 1).astype(np.int64) ^ -is_negative
    if form & _DIFFERENCES_FLAG:
        whole = np.cumsum(whole)
    decimals = form & ~_DIFFERENCES_FLAG
    return whole / 10.0**decimals


def _deflate(planes: Ints, strategy: int) -> bytes:
    stream = zlib.compressobj(level=6, wbits=_RAW_DEFLATE, strategy=strategy)
    pieces = []
    for plane in planes:
        pieces.append(stream.compress(plane.tobytes()))
        if len(plane) >= _MIN_BYTES_FOR_OWN_CODE:
            pieces.append(stream.flush(zlib.Z_BLOCK))
    pieces.append(stream.flush())
    return b"".join(pieces)


class Unpacker:
    """Reads packed arrays one after another, up to `max_numbers` numbers in all."""

    def __init__(self, content: bytes, max_numbers: int) -> None:
        self._content = content
        self._offset = 0
        self._numbers_left = max_numbers

    @property
    def rest(self) -> bytes:
        """The bytes after the last array that was read."""
        return self._content[self._offset :]

    def read(self, *shape: int) -> Floats:
        """Return the next array as float64. Without a shape, it is a vector of any length."""
        form, n_planes, n_values, n_bytes = _HEADER.unpack_from(self._content, self._offset)
        start = self._offset + _HEADER.size
        self._offset = start + n_bytes
        self._numbers_left -= n_values
        shape = shape or (n_values,)
        if self._numbers_left < 0 or n_planes > _BYTES_PER_WORD or math.prod(shape) != n_values:
            raise CorruptFile("an array has the wrong size")

        # One byte more than is due makes a body that is too long fail to reshape.
        max_length = n_planes * n_values + 1
        stream = zlib.decompressobj(_RAW_DEFLATE)
        body = stream.decompress(self._content[start : self._offset], max_length)
        word_bytes = np.zeros((n_values, _BYTES_PER_WORD), np.uint8)
        word_bytes[:, :n_planes] = np.frombuffer(body, np.uint8).reshape(n_planes, n_values).T
        return _decode(form, word_bytes.view("<u8").ravel()).reshape(shape)
