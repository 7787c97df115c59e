"""What telling groups apart asks of sampled rows: far rows, valleys and rules."""

import math

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    filled,
    known_difference,
    lane_sum,
    load,
    load_first,
    multiply_add,
    where_known,
)


@kernel
def distances(values: Floats, label: Ints, means: Floats, precisions: Floats, out: Floats) -> None:
    """out[i] is row i's mean squared offset from its cluster, times the precision, over the columns that it has."""
    d = values.shape[1]
    vector_part, one = d - d % DOUBLE_LANES, filled(values, 1.0)
    for i in range(len(label)):
        c = label[i]
        squares = present = filled(values, 0.0)
        for j in range(0, vector_part, DOUBLE_LANES):
            row = load(values, i * d + j)
            steps = known_difference(row, load(means, c * d + j))
            squares = multiply_add(steps * steps, load(precisions, c * d + j), squares)
            present = present + where_known(row, one)
        total, known = lane_sum(squares), lane_sum(present)
        for j in range(vector_part, d):
            step = values[i, j] - means[c, j]
            if step == step:
                total += step * step * precisions[c, j]
                known += 1.0
        out[i] = total / max(known, 1.0)


@kernel
def place_on_line(values: Floats, line: Floats, lean: Floats, place: Floats, aside: Floats) -> None:
    """Each row's place on a line, and its squared distance from it, over the columns that it has.

    `line` is (its start, the step to its end, the pull that a metric gives that step, each column's precision). A place
    is 0 at the start and 1 at the end, less the row's `lean`; or NaN if the row's columns tell little.
    """
    d, lanes, zero, whole = values.shape[1], DOUBLE_LANES, filled(values, 0.0), 0.0
    for j in range(d):
        whole += line[1, j] * line[2, j]
    for i in range(len(values)):
        along = reach = squares = zero
        for j in range(0, d, lanes):
            row, pull = load_first(values, i * d + j, d - j), load_first(line, 2 * d + j, d - j)
            along = multiply_add(known_difference(row, load_first(line, j, d - j)), pull, along)
            reach = reach + where_known(row, pull * load_first(line, d + j, d - j))
        is_told = lane_sum(reach) > 0.25 * whole
        found = (lane_sum(along) - lean[i]) / max(lane_sum(reach), 1e-300) if is_told else 0.0
        for j in range(0, d, lanes):
            nearest = multiply_add(
                filled(values, found), load_first(line, d + j, d - j), load_first(line, j, d - j)
            )
            offset = known_difference(load_first(values, i * d + j, d - j), nearest)
            squares = multiply_add(offset * offset, load_first(line, 3 * d + j, d - j), squares)
        place[i], aside[i] = found if is_told else math.nan, lane_sum(squares)


@kernel
def add_histograms(bins: Ints, is_member: Mask, weight: Floats, rows: Ints, found: Floats) -> None:
    """`found` (columns, 2, bins) gets these rows' weights: of other clusters first, then of members."""
    for i in rows:
        side = 1 if is_member[i] else 0
        for j in range(bins.shape[1]):
            found[j, side, bins[i, j]] += weight[i]
