"""Measurements of sampled rows that tell groups apart: for far rows, valleys and rules."""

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

# The rows of the array that describes a line.
_START, _STEP, _PULL, _PRECISION = range(4)
# A row has a place on a line only if its known columns carry more than this share of the step.
_MIN_KNOWN_SHARE = 0.25


@kernel
def mean_squared_offsets(
    values: Floats, label: Ints, means: Floats, precisions: Floats, out: Floats
) -> None:
    """Write each row's squared standardised offset from its cluster, averaged over known columns.

    values: (n_rows, n_columns), NaN at gaps.
    label, out: (n_rows,)
    means, precisions: (k, n_columns)
    """
    n_columns = values.shape[1]
    n_in_vectors = n_columns - n_columns % DOUBLE_LANES
    one = filled(values, 1.0)
    for row in range(len(label)):
        cluster = label[row]
        squares = known_counts = filled(values, 0.0)
        for j in range(0, n_in_vectors, DOUBLE_LANES):
            x = load(values, row * n_columns + j)
            at = cluster * n_columns + j
            offsets = known_difference(x, load(means, at))
            squares = multiply_add(offsets * offsets, load(precisions, at), squares)
            known_counts = known_counts + where_known(x, one)
        total = lane_sum(squares)
        n_known = lane_sum(known_counts)
        for j in range(n_in_vectors, n_columns):
            offset = values[row, j] - means[cluster, j]
            if offset == offset:
                total += offset * offset * precisions[cluster, j]
                n_known += 1.0
        out[row] = total / max(n_known, 1.0)


@kernel
def place_on_line(values: Floats, line: Floats, lean: Floats, place: Floats, aside: Floats) -> None:
    """Project each row on a line, using the columns that the row has.

    values: (n_rows, n_columns), NaN at gaps.
    line: (4, n_columns): its start; the step to its end; the pull, which is that step as a metric
        weighs it; and each column's precision.
    lean: (n_rows,), taken from each row's product with the pull.
    place: (n_rows,), written: 0 at the start and 1 at the end; NaN if its columns tell little.
    aside: (n_rows,), written: the squared distance from the line, weighted by the precisions.
    """
    n_columns = values.shape[1]
    zero = filled(values, 0.0)
    full_length = 0.0
    for j in range(n_columns):
        full_length += line[_STEP, j] * line[_PULL, j]

    for row in range(len(values)):
        products = lengths = squares = zero
        for j in range(0, n_columns, DOUBLE_LANES):
            n_left = n_columns - j
            x = load_first(values, row * n_columns + j, n_left)
            start = load_first(line, _START * n_columns + j, n_left)
            step = load_first(line, _STEP * n_columns + j, n_left)
            pull = load_first(line, _PULL * n_columns + j, n_left)
            products = multiply_add(known_difference(x, start), pull, products)
            lengths = lengths + where_known(x, pull * step)
        known_length = lane_sum(lengths)
        has_place = known_length > _MIN_KNOWN_SHARE * full_length
        position = 0.0
        if has_place:
            position = (lane_sum(products) - lean[row]) / max(known_length, 1e-300)

        for j in range(0, n_columns, DOUBLE_LANES):
            n_left = n_columns - j
            x = load_first(values, row * n_columns + j, n_left)
            start = load_first(line, _START * n_columns + j, n_left)
            step = load_first(line, _STEP * n_columns + j, n_left)
            precision = load_first(line, _PRECISION * n_columns + j, n_left)
            on_line = multiply_add(filled(values, position), step, start)
            offset = known_difference(x, on_line)
            squares = multiply_add(offset * offset, precision, squares)
        place[row] = position if has_place else math.nan
        aside[row] = lane_sum(squares)


@kernel
def add_histograms(
    bins: Ints, is_member: Mask, weight: Floats, rows: Ints, histograms: Floats
) -> None:
    """Add the weights of these `rows` to a histogram of each column.

    bins: (n_rows, n_columns), the bin of each value.
    is_member, weight: (n_rows,)
    histograms: (n_columns, 2, n_bins), added to: other clusters' rows first, then the members.
    """
    for row in rows:
        side = 1 if is_member[row] else 0
        for j in range(bins.shape[1]):
            histograms[j, side, bins[row, j]] += weight[row]
