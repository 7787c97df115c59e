"""From column buffers to rows, and from rows to the points that compression measures."""

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import DOUBLE_LANES, double_at, filled, greater, lesser, load, store, store_rounded

_BLOCK = 64


@kernel
def interleave(addresses: Ints, values: Floats) -> None:
    """Fill `values` (n, d) from d float64 buffers, in blocks that stay in the first-level cache."""
    n, d = values.shape
    for start in range(0, n, _BLOCK):
        stop = min(start + _BLOCK, n)
        for j in range(0, d - 3, 4):
            a, b, c, e = addresses[j], addresses[j + 1], addresses[j + 2], addresses[j + 3]
            for i in range(start, stop):
                values[i, j], values[i, j + 1] = double_at(a, i), double_at(b, i)
                values[i, j + 2], values[i, j + 3] = double_at(c, i), double_at(e, i)
        for j in range(d - d % 4, d):
            for i in range(start, stop):
                values[i, j] = double_at(addresses[j], i)


@kernel
def lane_ranges(flat: Floats, low: Floats, high: Floats, probe: Floats) -> None:
    """Least and greatest at each position of a period of len(low) values, a multiple of 8. Skips NaN.

    `probe` is left NaN where a value was NaN or infinite.
    """
    period = len(low)
    whole = len(flat) - len(flat) % period
    zero = filled(flat, 0.0)
    for start in range(0, whole, _BLOCK * period):
        stop = min(start + _BLOCK * period, whole)
        for j in range(0, period, DOUBLE_LANES):
            lowest, highest, poison = load(low, j), load(high, j), load(probe, j)
            for i in range(start + j, stop, period):
                x = load(flat, i)
                lowest, highest, poison = lesser(x, lowest), greater(x, highest), poison + x * zero
            store(low, j, lowest)
            store(high, j, highest)
            store(probe, j, poison)
    for j in range(len(flat) - whole):
        x = flat[whole + j]
        low[j], high[j] = x if x < low[j] else low[j], x if x > high[j] else high[j]
        probe[j] += x * 0.0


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
