"""From column buffers to rows, and from rows to the points that compression measures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned_array
from dask_scalable.kernels.buffers import TILE, address_of, doubles_at, element_at, transpose
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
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
    where_known,
)

# A block of a narrow table stays in the first-level cache.
_BLOCK_ROWS = 128
# Processors do not fetch across a page by themselves.
_VALUES_AHEAD = 384

# The types that are read without a copy.
_FLOAT64, _INT64, _INT32, _FLOAT32, _INT16, _INT8 = range(6)
_KINDS: dict[np.dtype, int] = {
    np.dtype("f8"): _FLOAT64,
    np.dtype("i8"): _INT64,
    np.dtype("i4"): _INT32,
    np.dtype("f4"): _FLOAT32,
    np.dtype("i2"): _INT16,
    np.dtype("i1"): _INT8,
}
# The four integers that describe a column to a kernel. _BITMAP is an address, or 0 for none.
_ADDRESS, _KIND, _BITMAP, _FIRST_BIT = range(4)
# The three vectors that are kept for each column while it is read.
_LOW, _HIGH, _N_KNOWN = range(3)


class Nullable(NamedTuple):
    """A column's numbers, and Arrow's bitmap of those that are not null."""

    values: Floats
    bitmap: Ints
    first_bit: int  # the bit that stands for values[0]


class Interleaved(NamedTuple):
    """Rows of float64, and the range of each column without its NaNs."""

    values: Floats  # (n_rows, n_columns), with NaN for null
    low: Floats  # (n_columns,)
    high: Floats  # (n_columns,)
    missing: Ints  # (n_columns,): the number of nulls and NaNs


def interleave(columns: Sequence[Floats | Nullable], rows: int) -> Interleaved:
    """Turn contiguous columns of `rows` numbers each, of any type, into rows of float64."""
    n_columns = len(columns)
    values = aligned_array((rows, n_columns))
    ranges = np.zeros((n_columns, 3, DOUBLE_LANES))
    ranges[:, _LOW] = np.inf
    ranges[:, _HIGH] = -np.inf

    # This list keeps converted copies alive while the kernel reads them by address.
    buffers = [_readable_numbers(column) for column in columns]
    descriptions = _describe_columns(columns, buffers)
    doubles = aligned_array((n_columns, _BLOCK_ROWS))
    _interleave(descriptions, values, ranges, doubles, np.empty(n_columns, np.int64))

    missing = rows - ranges[:, _N_KNOWN].sum(axis=1).astype(np.int64)
    for j in np.flatnonzero(missing).tolist():
        # A signalling NaN would make NumPy warn at every sum.
        if buffers[j].dtype == np.float64:
            values[np.flatnonzero(np.isnan(buffers[j])), j] = np.nan
    low = ranges[:, _LOW].min(axis=1)
    high = ranges[:, _HIGH].max(axis=1)
    return Interleaved(values, low, high, missing)


def _readable_numbers(column: Floats | Nullable) -> Floats:
    """Return the column's numbers, converted only if the kernel cannot read their type."""
    numbers = column.values if isinstance(column, Nullable) else column
    return numbers if numbers.dtype in _KINDS else numbers.astype(np.float64)


def _describe_columns(columns: Sequence[Floats | Nullable], buffers: list[Floats]) -> Ints:
    """Return (n_columns, 4): the _ADDRESS, _KIND, _BITMAP and _FIRST_BIT of each column."""
    descriptions = []
    for column, numbers in zip(columns, buffers, strict=True):
        bitmap = first_bit = 0
        if isinstance(column, Nullable):
            bitmap = _address(column.bitmap)
            first_bit = column.first_bit
        descriptions.append((_address(numbers), _KINDS[numbers.dtype], bitmap, first_bit))
    return np.array(descriptions, np.int64).reshape(len(columns), 4)


def _address(array: Floats) -> int:
    return int(array.__array_interface__["data"][0])


@kernel
def _interleave(
    columns: Ints, values: Floats, ranges: Floats, doubles: Floats, addresses: Ints
) -> None:
    """Copy the described `columns` into `values` (n_rows, n_columns), a block at a time.

    ranges: (n_columns, 3, DOUBLE_LANES), updated lane by lane: _LOW, _HIGH and _N_KNOWN.
    doubles: (n_columns, _BLOCK_ROWS), scratch for the columns that need converting.
    addresses: (n_columns,), scratch: where each column's block is, as float64.
    """
    n_rows, n_columns = values.shape
    one = filled(values, 1.0)
    for start in range(0, n_rows, _BLOCK_ROWS):
        n_block = min(_BLOCK_ROWS, n_rows - start)
        n_in_vectors = n_block - n_block % DOUBLE_LANES
        for j in range(n_columns):
            addresses[j] = columns[j, _ADDRESS] + 8 * start
            if columns[j, _KIND] != _FLOAT64 or columns[j, _BITMAP]:
                _to_doubles(columns[j], start, n_block, doubles[j])
                addresses[j] = address_of(doubles, j * _BLOCK_ROWS)

            at = 3 * DOUBLE_LANES * j
            low = load(ranges, at + _LOW * DOUBLE_LANES)
            high = load(ranges, at + _HIGH * DOUBLE_LANES)
            n_known = load(ranges, at + _N_KNOWN * DOUBLE_LANES)
            for i in range(0, n_in_vectors, DOUBLE_LANES):
                x = doubles_at(addresses[j], i)
                low = lesser(x, low)
                high = greater(x, high)
                n_known = n_known + where_known(x, one)
            for i in range(n_in_vectors, n_block):
                # One value fills all lanes, so each counts a share of it.
                x = filled(values, element_at(addresses[j], i, np.float64))
                low = lesser(x, low)
                high = greater(x, high)
                n_known = n_known + where_known(x, filled(values, 1 / DOUBLE_LANES))
            store(ranges, at + _LOW * DOUBLE_LANES, low)
            store(ranges, at + _HIGH * DOUBLE_LANES, high)
            store(ranges, at + _N_KNOWN * DOUBLE_LANES, n_known)

        # Copy whole tiles, of which the last may overlap the one before, and then single values.
        n_in_tiles = n_in_vectors if n_columns >= TILE else 0
        for i in range(0, n_in_tiles, TILE):
            for tile_start in range(0, n_columns, TILE):
                j = min(tile_start, n_columns - TILE)
                transpose(addresses, j, i, values, (start + i) * n_columns + j, n_columns)
        for j in range(n_columns):
            for i in range(n_in_tiles, n_block):
                put(values, (start + i) * n_columns + j, element_at(addresses[j], i, np.float64))


@helper
def _to_doubles(  # noqa: C901, PLR0912 (each type needs a loop of its own to be vectorised)
    column: Ints, start: int, n_rows: int, out: Floats
) -> None:
    """Write `n_rows` values of a described column, from row `start` on, to `out`. Null is NaN."""
    address = column[_ADDRESS]
    kind = column[_KIND]
    if kind == _FLOAT64:
        for i in range(n_rows):
            put(out, i, element_at(address, start + i, np.float64))
    elif kind == _INT64:
        for i in range(n_rows):
            put(out, i, element_at(address, start + i, np.int64))
    elif kind == _INT32:
        for i in range(n_rows):
            put(out, i, element_at(address, start + i, np.int32))
    elif kind == _FLOAT32:
        for i in range(n_rows):
            put(out, i, element_at(address, start + i, np.float32))
    elif kind == _INT16:
        for i in range(n_rows):
            put(out, i, element_at(address, start + i, np.int16))
    else:
        for i in range(n_rows):
            put(out, i, element_at(address, start + i, np.int8))

    bitmap = column[_BITMAP]
    if not bitmap:
        return
    first_bit = column[_FIRST_BIT] + start
    for byte in range(first_bit // 8, (first_bit + n_rows + 7) // 8):
        nulls = ~np.int64(element_at(bitmap, byte, np.uint8)) & 255
        while nulls:
            i = 8 * byte + lowest_bit(nulls) - first_bit
            nulls &= nulls - 1
            if 0 <= i < n_rows:
                put(out, i, np.nan)


@kernel
def count_indices(index: Ints, counts: Ints) -> None:
    """Count the entries of `index` (n_rows,) into `counts` (4, n_values), for the caller to sum.

    The four rows are used in turn, since each addition to one count would wait for the last.
    """
    for i in range(len(index)):
        at = (i & 3) * counts.shape[1] + take(index, i)
        put(counts, at, take(counts, at) + 1)


@kernel
def look_up(table: Ints, index: Ints, out: Ints, column: int) -> None:
    """Set `out[:, column] = table[index]`."""
    for i in range(len(index)):
        put(out, i * out.shape[1] + column, take(table, take(index, i)))


@kernel
def rescale(values: Floats, origin: Floats, centre: Floats, factor: Floats, out: Floats) -> None:
    """Set the first columns of `out` to `(values - origin - centre) * factor`.

    values: (n_rows, n_columns), float64.
    origin, centre, factor: (n_columns,)
    out: (n_rows, n_columns or more), of either precision.
    """
    n_rows, n_columns = values.shape
    out_width = out.shape[1]
    if n_columns >= DOUBLE_LANES:
        for i in range(n_rows):
            for start in range(0, n_columns, DOUBLE_LANES):
                prefetch(values, i * n_columns + start + _VALUES_AHEAD)
                prefetch(out, i * out_width + 2 * start + _VALUES_AHEAD)
                # The last vector may overlap the one before.
                j = min(start, n_columns - DOUBLE_LANES)
                offsets = load(values, i * n_columns + j) - load(origin, j) - load(centre, j)
                store_rounded(out, i * out_width + j, offsets * load(factor, j))
    else:
        for i in range(n_rows):
            for j in range(n_columns):
                offset = take(values, i * n_columns + j) - take(origin, j) - take(centre, j)
                put(out, i * out_width + j, offset * take(factor, j))


@kernel
def rescale_columns(
    values: Floats, columns: Ints, origin: Floats, centre: Floats, factor: Floats, out: Floats
) -> None:
    """Do as `rescale` for `values[:, columns]`, without that copy."""
    for i in range(len(values)):
        for j in range(len(columns)):
            value = take(values, i * values.shape[1] + take(columns, j))
            offset = value - take(origin, j) - take(centre, j)
            put(out, i * out.shape[1] + j, offset * take(factor, j))


@kernel
def add_level_points(codes: Ints, level_points: Floats, out: Floats) -> None:
    """Set the last `n_axes` columns of `out` to the sum of the points of each row's levels.

    codes: (n_rows, n_categorical). -1 adds nothing. A code past the table counts as its column's
        "other", whose level is the column's number.
    level_points: (n_levels, n_axes)
    out: (n_rows, n_axes or more), of the same precision.
    """
    n_levels, n_axes = level_points.shape
    lanes = lanes_of(out)
    n_in_vectors = n_axes - n_axes % lanes
    first_axis = out.shape[1] - n_axes
    for i in range(len(codes)):
        at = i * out.shape[1] + first_axis
        for j in range(0, n_in_vectors, lanes):
            store(out, at + j, filled(out, 0.0))
        for j in range(n_in_vectors, n_axes):
            put(out, at + j, 0.0)
        for column in range(codes.shape[1]):
            code = codes[i, column]
            if code < 0:
                continue
            level = code if code < n_levels else column
            point_at = level * n_axes
            for j in range(0, n_in_vectors, lanes):
                store(out, at + j, load(out, at + j) + load(level_points, point_at + j))
            for j in range(n_in_vectors, n_axes):
                put(out, at + j, take(out, at + j) + take(level_points, point_at + j))
