"""Rows to (cluster, tile) keys, and to equal-width histograms."""

import math
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel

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


@kernel
def classify(
    values: Floats, codes: Ints, weight: Floats, label: Ints, chance: Floats, axes: Axes, key: Ints, histogram: Floats
) -> None:
    """Set key[i] to cluster * MOST_TILES + tile, and add to `histogram` (k, directions, BINS).

    A row that lacks what an axis needs draws its part there from chance[i], which keeps the expected counts.
    """
    mean, direction, column, level_part, parts, cumulative = axes
    directions = direction.shape[1]
    for i in range(len(label)):
        c, draw, tile = label[i], chance[i], 0
        for axis in range(parts.shape[1]):
            if not parts[c, axis]:
                continue
            part, quantile = -1, math.nan
            if axis < directions:
                score = 0.0
                for j in range(values.shape[1]):
                    score += direction[c, axis, j] * (values[i, j] - mean[c, j]) if direction[c, axis, j] else 0.0
                if score == score:
                    histogram[c, axis, int(min(max(score / BIN_WIDTH + BINS / 2, 0.0), BINS - 1.0))] += weight[i]
                    quantile = 0.5 + 0.5 * math.erf(score / math.sqrt(2.0)) if parts[c, axis] > 1 else 0.0
                    part = min(int(quantile * parts[c, axis]), parts[c, axis] - 1)
            elif codes[i, column[c, axis - directions]] >= 0:
                part = level_part[c, codes[i, column[c, axis - directions]]]
            if part < 0:
                part = 0
                while part < parts[c, axis] - 1 and cumulative[c, axis, part] <= draw:
                    part += 1
                start = cumulative[c, axis, part - 1] if part else 0.0
                draw = (draw - start) / max(cumulative[c, axis, part] - start, 1e-300)
            tile = tile * parts[c, axis] + part
        key[i] = c * MOST_TILES + tile
