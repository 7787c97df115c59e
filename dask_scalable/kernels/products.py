"""Nearest centres by matrix products, which in many dimensions are several times faster than differences."""

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel

# Scores at a time, so that they stay in the cache.
_SCORES = 2**18


def squares_of(vectors: Floats) -> Floats:
    return np.einsum("nd,nd->n", vectors, vectors)


def nearest_by_products(
    vectors: Floats, centres: Floats, with_margin: bool = False
) -> tuple[Ints, Floats]:
    """(label, score). A squared distance is the vector's own square less twice its score.

    `with_margin`, the score is instead the lead over the second best.
    """
    half, stretch = squares_of(centres) / 2, max(_SCORES // len(centres), 256)
    label, best = np.empty(len(vectors), np.int64), np.empty(len(vectors), vectors.dtype)
    for start in range(0, len(vectors), stretch):
        scores, part = vectors[start : start + stretch] @ centres.T, slice(start, start + stretch)
        scores -= half
        winners = np.arange(len(scores)), scores.argmax(axis=1, out=label[part])
        best[part] = scores[winners]
        if with_margin:
            scores[winners] = -np.inf
            best[part] -= scores.max(axis=1)
    return label, best


@kernel
def add_vectors(vectors: Floats, weight: Floats, label: Ints, sums: Floats) -> None:
    for i in range(len(vectors)):
        target, source, w = sums[label[i]], vectors[i], np.float32(weight[i])
        for j in range(len(source)):
            target[j] += w * source[j]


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
    """For these rows: sums of their offsets from their centres, and of the squares. `squares` gets each row's own."""
    for i in rows:
        c, total = label[i], 0.0
        source, centre, ones, twos, w = vectors[i], centres[c], first[c], second[c], weight[i]
        for j in range(len(source)):
            step = np.float64(source[j] - centre[j])
            ones[j] += w * step
            twos[j] += w * step * step
            total += step * step
        squares[i] = total
