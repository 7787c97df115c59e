"""From column buffers to rows, and from rows to the points that compression measures."""

from collections.abc import Sequence

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, aligned
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    TILE,
    double_at,
    doubles_at,
    filled,
    greater,
    lesser,
    load,
    multiply_add,
    put,
    store,
    store_rounded,
    transpose,
)

# Rows at a time: a block of a narrow table stays in the first-level cache.
_BLOCK = 128


@kernel
def _interleave(addresses: Ints, values: Floats, ranges: Floats) -> None:
    n, d = values.shape
    zero = filled(values, 0.0)
    for start in range(0, n, _BLOCK):
        stop = min(start + _BLOCK, n)
        vector_stop = stop - (stop - start) % DOUBLE_LANES
        for j in range(d):
            at = 3 * DOUBLE_LANES * j
            low, high, probe = load(ranges, at), load(ranges, at + DOUBLE_LANES), load(ranges, at + 2 * DOUBLE_LANES)
            for i in range(start, vector_stop, DOUBLE_LANES):
                x = doubles_at(addresses[j], i)
                low, high, probe = lesser(x, low), greater(x, high), multiply_add(x, zero, probe)
            for i in range(vector_stop, stop):
                x = filled(values, double_at(addresses[j], i))
                low, high, probe = lesser(x, low), greater(x, high), multiply_add(x, zero, probe)
            store(ranges, at, low)
            store(ranges, at + DOUBLE_LANES, high)
            store(ranges, at + 2 * DOUBLE_LANES, probe)
        tiled_stop = vector_stop if d >= TILE else start
        for i in range(start, tiled_stop, TILE):
            for tile in range(0, d, TILE):
                j = min(tile, d - TILE)
                transpose(addresses, j, i, values, i * d + j, d)
        for j in range(d):
            for i in range(tiled_stop, stop):
                put(values, i * d + j, double_at(addresses[j], i))


def interleave(columns: Sequence[Floats], rows: int) -> tuple[Floats, Floats, Floats, bool]:
    """Contiguous float64 columns as (values (rows, d), least, greatest, whether all are finite). Ranges skip NaN."""
    values, ranges = aligned((rows, len(columns))), np.zeros((len(columns), 3, DOUBLE_LANES))
    ranges[:, 0], ranges[:, 1] = np.inf, -np.inf
    _interleave(np.array([column.__array_interface__["data"][0] for column in columns], np.int64), values, ranges)
    return values, ranges[:, 0].min(axis=1), ranges[:, 1].max(axis=1), not np.isnan(ranges[:, 2]).any()


@kernel
def rescale(values: Floats, origin: Floats, centre: Floats, factor: Floats, out: Floats) -> None:
    """The first columns of `out` become (values - origin - centre) * factor."""
    d, width = values.shape[1], out.shape[1]
    vector_part = d - d % DOUBLE_LANES
    for i in range(len(values)):
        for j in range(0, vector_part, DOUBLE_LANES):
            shifted = load(values, i * d + j) - load(origin, j) - load(centre, j)
            store_rounded(out, i * width + j, shifted * load(factor, j))
        for j in range(vector_part, d):
            out[i, j] = (values[i, j] - origin[j] - centre[j]) * factor[j]


@kernel
def add_level_points(codes: Ints, level_points: Floats, out: Floats) -> None:
    """The last columns of `out` become the sum of each row's level points.

    Code -1 adds nothing. A code past the table counts as its column's "other".
    """
    axes = level_points.shape[1]
    for i in range(len(codes)):
        target = out[i, out.shape[1] - axes :]
        for j in range(axes):
            target[j] = 0.0
        for c in range(codes.shape[1]):
            if codes[i, c] >= 0:
                point = level_points[codes[i, c] if codes[i, c] < len(level_points) else c]
                for j in range(axes):
                    target[j] += point[j]


@kernel
def add_histograms(bins: Ints, is_member: Mask, weight: Floats, rows: Ints, found: Floats) -> None:
    """`found` (columns, 2, bins) gets these rows' weights: of other clusters first, then of members."""
    for i in rows:
        side = 1 if is_member[i] else 0
        for j in range(bins.shape[1]):
            found[j, side, bins[i, j]] += weight[i]
