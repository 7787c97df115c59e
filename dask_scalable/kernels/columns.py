"""From column buffers to rows, and from rows to the points that compression measures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    TILE,
    address_of,
    doubles_at,
    element_at,
    filled,
    greater,
    lanes_of,
    lesser,
    load,
    lowest_bit,
    prefetch,
    put,
    store,
    store_rounded,
    take,
    transpose,
    where_known,
)

# Rows at a time: a block of a narrow table stays in the first-level cache.
_BLOCK = 128
_AHEAD = 384  # values; processors do not fetch across a page by themselves
_KINDS = {
    np.dtype(kind): number for number, kind in enumerate(("f8", "i8", "i4", "f4", "i2", "i1"))
}


class Nullable(NamedTuple):
    """A column's numbers, and Arrow's bitmap of those that are not null."""

    values: Floats
    bitmap: Ints
    first_bit: int


class Interleaved(NamedTuple):
    values: Floats  # (rows, d), with NaN for null
    low: Floats
    high: Floats
    missing: Ints  # by column


@helper
def _to_doubles(column: Ints, start: int, count: int, out: Floats) -> None:
    """A `column` is (address, kind, the bitmap's address or 0, its first bit)."""
    address, kind, bitmap, bit = column[0], column[1], column[2], column[3] + start
    for i in range(count if kind == 0 else 0):
        put(out, i, element_at(address, start + i, np.float64))
    for i in range(count if kind == 1 else 0):
        put(out, i, element_at(address, start + i, np.int64))
    for i in range(count if kind == 2 else 0):
        put(out, i, element_at(address, start + i, np.int32))
    for i in range(count if kind == 3 else 0):
        put(out, i, element_at(address, start + i, np.float32))
    for i in range(count if kind == 4 else 0):
        put(out, i, element_at(address, start + i, np.int16))
    for i in range(count if kind == 5 else 0):
        put(out, i, element_at(address, start + i, np.int8))
    for byte in range(bit // 8, (bit + count + 7) // 8 if bitmap else 0):
        nulls = ~np.int64(element_at(bitmap, byte, np.uint8)) & 255
        while nulls:
            i, nulls = 8 * byte + lowest_bit(nulls) - bit, nulls & (nulls - 1)
            if 0 <= i < count:
                put(out, i, np.nan)


@kernel
def _interleave(
    columns: Ints, values: Floats, ranges: Floats, doubles: Floats, addresses: Ints
) -> None:
    n, d = values.shape
    one = filled(values, 1.0)
    for start in range(0, n, _BLOCK):
        count = min(_BLOCK, n - start)
        vector_count = count - count % DOUBLE_LANES
        for j in range(d):
            addresses[j], at = columns[j, 0] + 8 * start, 3 * DOUBLE_LANES * j
            if columns[j, 1] or columns[j, 2]:
                _to_doubles(columns[j], start, count, doubles[j])
                addresses[j] = address_of(doubles, j * _BLOCK)
            low, high, known = (
                load(ranges, at),
                load(ranges, at + DOUBLE_LANES),
                load(ranges, at + 2 * DOUBLE_LANES),
            )
            for i in range(0, vector_count, DOUBLE_LANES):
                x = doubles_at(addresses[j], i)
                low, high, known = lesser(x, low), greater(x, high), known + where_known(x, one)
            for i in range(vector_count, count):
                x = filled(values, element_at(addresses[j], i, np.float64))
                low, high = lesser(x, low), greater(x, high)
                known = known + where_known(x, filled(values, 1 / DOUBLE_LANES))
            store(ranges, at, low)
            store(ranges, at + DOUBLE_LANES, high)
            store(ranges, at + 2 * DOUBLE_LANES, known)
        tiled_count = vector_count if d >= TILE else 0
        for i in range(0, tiled_count, TILE):
            for tile in range(0, d, TILE):
                j = min(tile, d - TILE)
                transpose(addresses, j, i, values, (start + i) * d + j, d)
        for j in range(d):
            for i in range(tiled_count, count):
                put(values, (start + i) * d + j, element_at(addresses[j], i, np.float64))


def interleave(columns: Sequence[Floats | Nullable], rows: int) -> Interleaved:
    """Contiguous columns as rows of float64. Ranges skip NaN."""
    d, lines = len(columns), []
    values, ranges = aligned((rows, d)), np.zeros((d, 3, DOUBLE_LANES))
    ranges[:, 0], ranges[:, 1] = np.inf, -np.inf
    given = [own.values if isinstance(own, Nullable) else own for own in columns]
    given = [own if own.dtype in _KINDS else own.astype(np.float64) for own in given]
    for own, numbers in zip(columns, given, strict=True):
        nulls = (_address(own.bitmap), own.first_bit) if isinstance(own, Nullable) else (0, 0)
        lines.append((_address(numbers), _KINDS[numbers.dtype], *nulls))
    _interleave(
        np.array(lines, np.int64).reshape(d, 4),
        values,
        ranges,
        aligned((d, _BLOCK)),
        np.empty(d, np.int64),
    )
    missing = rows - ranges[:, 2].sum(axis=1).astype(np.int64)
    for j in np.flatnonzero(missing).tolist():
        # A signalling NaN would make NumPy warn at every sum.
        if given[j].dtype == np.float64 and (is_nan := np.isnan(given[j])).any():
            values[np.flatnonzero(is_nan), j] = np.nan
    return Interleaved(values, ranges[:, 0].min(axis=1), ranges[:, 1].max(axis=1), missing)


def _address(array: Floats) -> int:
    return int(array.__array_interface__["data"][0])


@kernel
def count_indices(index: Ints, counts: Ints) -> None:
    """Into four rows of `counts` in turn, since each addition to one count would wait for the last."""
    for i in range(len(index)):
        at = (i & 3) * counts.shape[1] + take(index, i)
        put(counts, at, take(counts, at) + 1)


@kernel
def look_up(table: Ints, index: Ints, out: Ints, column: int) -> None:
    """out[:, column] = table[index]"""
    for i in range(len(index)):
        put(out, i * out.shape[1] + column, take(table, take(index, i)))


@kernel
def rescale(values: Floats, origin: Floats, centre: Floats, factor: Floats, out: Floats) -> None:
    """The first columns of `out` become (values - origin - centre) * factor."""
    d, width = values.shape[1], out.shape[1]
    for i in range(len(values) if d >= DOUBLE_LANES else 0):
        for lane in range(0, d, DOUBLE_LANES):
            prefetch(values, i * d + lane + _AHEAD)
            prefetch(out, i * width + 2 * lane + _AHEAD)
            j = min(lane, d - DOUBLE_LANES)
            shifted = load(values, i * d + j) - load(origin, j) - load(centre, j)
            store_rounded(out, i * width + j, shifted * load(factor, j))
    for i in range(0 if d >= DOUBLE_LANES else len(values)):
        for j in range(d):
            put(
                out,
                i * width + j,
                (take(values, i * d + j) - take(origin, j) - take(centre, j)) * take(factor, j),
            )


@kernel
def rescale_columns(
    values: Floats, columns: Ints, origin: Floats, centre: Floats, factor: Floats, out: Floats
) -> None:
    """As `rescale`, for values[:, columns]."""
    for i in range(len(values)):
        for j in range(len(columns)):
            x = take(values, i * values.shape[1] + take(columns, j))
            put(
                out, i * out.shape[1] + j, (x - take(origin, j) - take(centre, j)) * take(factor, j)
            )


@kernel
def add_level_points(codes: Ints, level_points: Floats, out: Floats) -> None:
    """The last columns of `out` become the sum of each row's level points.

    Code -1 adds nothing. A code past the table counts as its column's "other".
    """
    axes, lanes = level_points.shape[1], lanes_of(out)
    vector_part, first = axes - axes % lanes, out.shape[1] - axes
    for i in range(len(codes)):
        at = i * out.shape[1] + first
        for j in range(0, vector_part, lanes):
            store(out, at + j, filled(out, 0.0))
        for j in range(vector_part, axes):
            put(out, at + j, 0.0)
        for c in range(codes.shape[1]):
            if codes[i, c] >= 0:
                point = (codes[i, c] if codes[i, c] < len(level_points) else c) * axes
                for j in range(0, vector_part, lanes):
                    store(out, at + j, load(out, at + j) + load(level_points, point + j))
                for j in range(vector_part, axes):
                    put(out, at + j, take(out, at + j) + take(level_points, point + j))
