"""Rows to (cluster, tile) keys, and to histograms with bins of equal width.

Each axis of a cluster is cut into parts, and a *tile* is one part of every axis.
"""

from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import DOUBLE_LANES, filled, lane_sum, load, multiply_add, put, take

MAX_TILES = 2**16
# Bins of half a deviation from -4 to 4, and one for each tail.
BINS = 18
BIN_WIDTH = 0.5


class TileAxes(NamedTuple):
    """Each cluster's axes: first its directions, then its categorical columns."""

    mean: Floats  # (k, n_columns)
    direction: Floats  # (k, n_directions, n_columns), along which it should be a standard normal
    column: Ints  # (k, n_categorical_axes): the column of each
    level_part: Ints  # (k, n_levels): the part that each level belongs to
    parts: Ints  # (k, n_axes): the number of parts, or 0 for an unused axis
    cumulative: Floats  # (k, n_axes, max_parts): the probability up to the end of each part
    edges: Floats  # (k, n_directions, max_parts): the same as normal scores


@kernel
def assign_tiles(  # noqa: C901, PLR0912 (a call for each row and axis would cost speed)
    values: Floats,
    codes: Ints,
    weight: Floats,
    label: Ints,
    chance: Floats,
    axes: TileAxes,
    key: Ints,
    histogram: Floats,
) -> None:
    """Find each row's tile within its cluster.

    values, codes: (n_rows, n_columns) and (n_rows, n_categorical), with NaN and -1 at gaps.
    weight, label: (n_rows,)
    chance: (n_rows,), uniform random numbers. A row that lacks what an axis needs draws its part
        there, which keeps the expected counts.
    key: (n_rows,), written: cluster * MOST_TILES + tile.
    histogram: (k, n_directions, BINS), added to.
    """
    mean, direction, column, level_part, parts, cumulative, edges = axes
    _, n_directions, n_columns = direction.shape
    n_in_vectors = n_columns - n_columns % DOUBLE_LANES
    max_parts = edges.shape[2]
    for row in range(len(label)):
        c = label[row]
        draw = chance[row]
        tile = 0
        for axis in range(parts.shape[1]):
            n_parts = parts[c, axis]
            if not n_parts:
                continue
            part = -1
            if axis < n_directions:
                # The row's score is its offset from the mean along this direction.
                line = c * n_directions + axis
                products = filled(values, 0.0)
                for j in range(0, n_in_vectors, DOUBLE_LANES):
                    offsets = load(values, row * n_columns + j) - load(mean, c * n_columns + j)
                    products = multiply_add(
                        offsets, load(direction, line * n_columns + j), products
                    )
                score = lane_sum(products)
                for j in range(n_in_vectors, n_columns):
                    score += direction[c, axis, j] * (values[row, j] - mean[c, j])
                if score != score:
                    # The gaps may all be in columns that the direction does not use.
                    score = 0.0
                    for j in range(n_columns):
                        if direction[c, axis, j]:
                            score += direction[c, axis, j] * (values[row, j] - mean[c, j])

                if score == score:
                    bin_number = int(min(max(score / BIN_WIDTH + BINS / 2, 0.0), BINS - 1.0))
                    at = line * BINS + bin_number
                    put(histogram, at, take(histogram, at) + weight[row])
                    # Also the infinite edges past the last part: a loop of varying length would
                    # be mispredicted.
                    part = 0
                    for edge_at in range(line * max_parts, (line + 1) * max_parts):
                        part += take(edges, edge_at) <= score
                    part = min(part, n_parts - 1)
            else:
                level = codes[row, column[c, axis - n_directions]]
                if level >= 0:
                    part = level_part[c, level]

            if part < 0:
                # Draw a part. The draw's place within it is uniform again, for the next axis.
                part = 0
                while part < n_parts - 1 and cumulative[c, axis, part] <= draw:
                    part += 1
                start = cumulative[c, axis, part - 1] if part else 0.0
                draw = (draw - start) / max(cumulative[c, axis, part] - start, 1e-300)
            tile = tile * n_parts + part
        key[row] = c * MAX_TILES + tile
