"""Names for the array types used in annotations, aligned arrays, and rounding that keeps a total."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]


def aligned(shape: tuple[int, ...], dtype: Any = np.float64, make: Any = np.empty) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = make(size + 64, np.uint8)
    start = -room.__array_interface__["data"][0] % 64
    return np.ndarray(shape, dtype, room, start)


def without_nan(values: Floats) -> Floats:
    """With zero in its place. NumPy's `nan_to_num` also looks for infinities, and takes five times as long."""
    return np.where(values == values, values, 0.0)


def whole_counts(rows: Floats, total: int) -> list[int]:
    """Whole numbers near `rows` that add up to `total`."""
    rows = rows * (total / rows.sum())
    counts = np.floor(rows + 1e-6).astype(np.int64)
    counts[np.argsort(counts - rows, kind="stable")[: total - counts.sum()]] += 1
    return [int(count) for count in counts]


def members_of(label: Ints, k: int) -> list[Ints]:
    return np.split(
        np.argsort(label, kind="stable"), np.cumsum(np.bincount(label, minlength=k))[:-1]
    )


def weighted_quantiles(values: Floats, weight: Floats, shares: Any) -> Floats:
    """Of the values that are not NaN; NaN if there are none."""
    order = np.argsort(values)[: np.count_nonzero(values == values)]
    if not len(order):
        return np.full(len(shares), np.nan)
    ranks = np.cumsum(weight[order])
    return values[order[np.searchsorted(ranks, np.multiply(shares, ranks[-1]))]]


def roots_of(parent: Ints) -> Ints:
    """In a forest whose roots are their own parents."""
    while not np.array_equal(further := parent[parent], parent):
        parent = further
    return parent


def by_falling_weight(label: Ints, weight: Floats) -> Ints:
    """The labels renumbered, the heaviest as 0."""
    return np.argsort(np.argsort(-np.bincount(label, weight), kind="stable"))[label]
