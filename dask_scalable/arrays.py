"""Names for array types in annotations, and small array functions that several parts need."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# These tell the reader what an array holds. To the type checker they are all the same.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]

_CACHE_LINE_BYTES = 64


def aligned_array(shape: tuple[int, ...], dtype: Any = np.float64, make: Any = np.empty) -> Floats:
    """Return a new array that starts on a cache line, so that no SIMD vector straddles two.

    `make` allocates the memory: `np.empty` or `np.zeros`.
    """
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = make(n_bytes + _CACHE_LINE_BYTES, np.uint8)
    address = buffer.__array_interface__["data"][0]
    offset = -address % _CACHE_LINE_BYTES
    return np.ndarray(shape, dtype, buffer, offset)


def nan_to_zero(values: Floats) -> Floats:
    """Return a copy with zero in place of NaN.

    NumPy's `nan_to_num` also looks for infinities, and takes five times as long.
    """
    return np.where(values == values, values, 0.0)


def round_to_total(rows: Floats, total: int) -> list[int]:
    """Return whole numbers that are in proportion to `rows` and add up to `total`.

    All are rounded down, and then those with the largest remainders get one more.
    """
    scaled = rows * (total / rows.sum())
    # The margin keeps 2.9999999 from becoming 2.
    counts = np.floor(scaled + 1e-6).astype(np.int64)
    largest_remainder_first = np.argsort(counts - scaled, kind="stable")
    shortfall = total - counts.sum()
    counts[largest_remainder_first[:shortfall]] += 1
    return [int(count) for count in counts]


def members_by_cluster(label: Ints, k: int) -> list[Ints]:
    """Return, for each of k clusters, the ascending positions of the rows that have its label.

    label: (n_rows,), from 0 to k - 1
    """
    by_label = np.argsort(label, kind="stable")
    ends = np.cumsum(np.bincount(label, minlength=k))
    return np.split(by_label, ends[:-1])


def weighted_quantiles(values: Floats, weight: Floats, shares: Any) -> Floats:
    """Return the quantiles at `shares` of the values that are not NaN, or NaN if there are none.

    values, weight: (n_rows,)
    shares: (n_quantiles,), from 0 to 1
    """
    n_known = np.count_nonzero(values == values)
    if not n_known:
        return np.full(len(shares), np.nan)
    # NaN is sorted last.
    order = np.argsort(values)[:n_known]
    cumulative_weight = np.cumsum(weight[order])
    wanted_weight = np.multiply(shares, cumulative_weight[-1])
    return values[order[np.searchsorted(cumulative_weight, wanted_weight)]]


def roots_of(parent: Ints) -> Ints:
    """Return the root of each node of a forest, in which a root is its own parent.

    parent: (n_nodes,)
    """
    while True:
        grandparent = parent[parent]
        if np.array_equal(grandparent, parent):
            return parent
        parent = grandparent


def renumber_by_weight(label: Ints, weight: Floats) -> Ints:
    """Return the labels renumbered, so that the heaviest cluster is 0 and the lightest is last.

    label, weight: (n_rows,)
    """
    cluster_weights = np.bincount(label, weight)
    heaviest_first = np.argsort(-cluster_weights, kind="stable")
    new_label = np.argsort(heaviest_first)
    return new_label[label]


# Like `map`, but free to run the calls side by side.
MapInThreads = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
