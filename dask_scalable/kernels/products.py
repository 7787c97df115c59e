"""Nearest centres of wide vectors, and sums over them.

In many dimensions, matrix products are several times faster than differences.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel

# Scores are computed this many at a time, so that they stay in the cache.
_BLOCK_SCORES = 2**18
_MIN_BLOCK_ROWS = 256


class BestProducts(NamedTuple):
    """The result of `nearest_by_products`."""

    labels: Ints  # (n_rows,)
    scores: Floats  # (n_rows,)


def squared_lengths(vectors: Floats) -> Floats:
    """Return the squared length of each of `vectors` (n_rows, n_columns)."""
    return np.einsum("nd,nd->n", vectors, vectors)


def nearest_by_products(
    vectors: Floats, centres: Floats, with_margin: bool = False
) -> BestProducts:
    """Return the nearest of `centres` (k, n_columns) to each of `vectors`, and its score.

    A squared distance is the vector's own square less twice its score. With `with_margin`, the
    score is instead the lead over the second best.
    """
    half_squares = squared_lengths(centres) / 2
    block_rows = max(_BLOCK_SCORES // len(centres), _MIN_BLOCK_ROWS)
    labels = np.empty(len(vectors), np.int64)
    best_scores = np.empty(len(vectors), vectors.dtype)
    for start in range(0, len(vectors), block_rows):
        block = slice(start, start + block_rows)
        scores = vectors[block] @ centres.T
        scores -= half_squares
        rows = np.arange(len(scores))
        winners = scores.argmax(axis=1, out=labels[block])
        best_scores[block] = scores[rows, winners]
        if with_margin:
            scores[rows, winners] = -np.inf
            best_scores[block] -= scores.max(axis=1)
    return BestProducts(labels, best_scores)


@kernel
def add_vectors(vectors: Floats, weight: Floats, label: Ints, sums: Floats) -> None:
    """Add each of `vectors` (n_rows, n_columns), times its weight, to `sums[label]`."""
    for row in range(len(vectors)):
        vector = vectors[row]
        total = sums[label[row]]
        row_weight = np.float32(weight[row])
        for j in range(len(vector)):
            total[j] += row_weight * vector[j]


@kernel
def add_offsets(
    vectors: Floats,
    weight: Floats,
    label: Ints,
    rows: Ints,
    centres: Floats,
    first: Floats,
    second: Floats,
    squares: Floats,
) -> None:
    """Sum the offsets of `vectors[rows]` from their centres, in float64.

    vectors: (n_rows, n_columns)
    weight, label: (n_rows,)
    centres: (k, n_columns)
    first, second: (k, n_columns), added to: the weighted offsets, and their weighted squares.
    squares: (n_rows,), written at `rows`: the squared distance from the centre.
    """
    for row in rows:
        cluster = label[row]
        vector = vectors[row]
        centre = centres[cluster]
        offset_sums = first[cluster]
        square_sums = second[cluster]
        row_weight = weight[row]
        distance = 0.0
        for j in range(len(vector)):
            offset = np.float64(vector[j] - centre[j])
            offset_sums[j] += row_weight * offset
            square_sums[j] += row_weight * offset * offset
            distance += offset * offset
        squares[row] = distance
