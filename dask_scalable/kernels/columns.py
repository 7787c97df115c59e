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
    lanes_of,
    lesser,
    load,
    multiply_add,
    put,
    store,
    store_rounded,
    take,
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


@kernel
def find_places(edges: Floats, values: Floats, places: Ints) -> None:
    """The last of the ascending `edges` at or below each value, or else 0. Values halve their ranges in step, so that
    no branch depends on them."""
    for start in range(0, len(values), _BLOCK):
        stop, size = min(start + _BLOCK, len(values)), len(edges)
        for i in range(start, stop):
            put(places, i, 0)
        while size > 1:
            half = size // 2
            for i in range(start, stop):
                put(places, i, take(places, i) + half * (take(edges, take(places, i) + half) <= take(values, i)))
            size -= half


def places_among(edges: Floats, values: Floats) -> Ints:
    """As `find_places`. NaN is at the last edge if that is NaN, and otherwise at the first."""
    places = np.empty(len(values), np.int64)
    find_places(np.ascontiguousarray(edges, np.float64), np.ascontiguousarray(values), places)
    if len(edges) and np.isnan(edges[-1]):
        places[np.isnan(values)] = len(edges) - 1
    return places


@kernel
def add_histograms(bins: Ints, is_member: Mask, weight: Floats, rows: Ints, found: Floats) -> None:
    """`found` (columns, 2, bins) gets these rows' weights: of other clusters first, then of members."""
    for i in rows:
        side = 1 if is_member[i] else 0
        for j in range(bins.shape[1]):
            found[j, side, bins[i, j]] += weight[i]
