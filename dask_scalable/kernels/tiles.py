"""Rows to (cluster, tile) keys, and to equal-width histograms."""

from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import DOUBLE_LANES, filled, lane_sum, load, multiply_add, put, take

MOST_TILES = 2**16
# Bins of half a deviation from -4 to 4, and one for each tail.
BINS, BIN_WIDTH = 18, 0.5


class Axes(NamedTuple):
    """Each cluster's axes: first its directions, then its categorical columns. Unused axes have no parts."""

    mean: Floats  # (k, d)
    direction: Floats  # (k, directions, d), along which the cluster should be a standard normal
    column: Ints  # (k, categorical axes)
    level_part: Ints  # (k, levels)
    parts: Ints  # (k, axes)
    cumulative: Floats  # (k, axes, most parts): the probability up to the end of each part
    edges: Floats  # (k, directions, most parts): the same as normal scores


@kernel
def classify(
    values: Floats,
    codes: Ints,
    weight: Floats,
    label: Ints,
    chance: Floats,
    axes: Axes,
    key: Ints,
    histogram: Floats,
) -> None:
    """Set key[i] to cluster * MOST_TILES + tile, and add to `histogram` (k, directions, BINS).

    A row that lacks what an axis needs draws its part there from chance[i], which keeps the expected counts.
    """
    mean, direction, column, level_part, parts, cumulative, edges = axes
    directions, d = direction.shape[1:]
    vector_part = d - d % DOUBLE_LANES
    for i in range(len(label)):
        c, draw, tile = label[i], chance[i], 0
        for axis in range(parts.shape[1]):
            count = parts[c, axis]
            if not count:
                continue
            part = -1
            if axis < directions:
                products = filled(values, 0.0)
                for j in range(0, vector_part, DOUBLE_LANES):
                    step = load(values, i * d + j) - load(mean, c * d + j)
                    products = multiply_add(
                        step, load(direction, (c * directions + axis) * d + j), products
                    )
                score = lane_sum(products)
                for j in range(vector_part, d):
                    score += direction[c, axis, j] * (values[i, j] - mean[c, j])
                if score != score:
                    score = 0.0
                    for j in range(d):
                        score += (
                            direction[c, axis, j] * (values[i, j] - mean[c, j])
                            if direction[c, axis, j]
                            else 0.0
                        )
                if score == score:
                    line = c * directions + axis
                    at = line * BINS + int(min(max(score / BIN_WIDTH + BINS / 2, 0.0), BINS - 1.0))
                    put(histogram, at, take(histogram, at) + weight[i])
                    # All edges, also the infinite ones past the last part: a loop of varying length is mispredicted.
                    part = 0
                    for edge in range(line * edges.shape[2], (line + 1) * edges.shape[2]):
                        part += take(edges, edge) <= score
                    part = min(part, count - 1)
            elif codes[i, column[c, axis - directions]] >= 0:
                part = level_part[c, codes[i, column[c, axis - directions]]]
            if part < 0:
                part = 0
                while part < count - 1 and cumulative[c, axis, part] <= draw:
                    part += 1
                start = cumulative[c, axis, part - 1] if part else 0.0
                draw = (draw - start) / max(cumulative[c, axis, part] - start, 1e-300)
            tile = tile * count + part
        key[i] = c * MOST_TILES + tile
