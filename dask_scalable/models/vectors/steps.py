"""Lloyd's steps on float32 vectors, by matrix products, and the pieces that they are made of.

Work is cut into blocks by size alone, so threads do not change the result. Throughout, vectors:
(n_rows, d); weight and label: (n_rows,); centres: (k, d).
"""

from collections.abc import Callable

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads
from dask_scalable.kernels.products import add_vectors, nearest_by_products, squared_lengths
from dask_scalable.models.kmeans.loop import CentreMove, run_lloyd

# Keeps a divisor above zero, in float32 too.
TINY_FLOAT32 = 1e-30

_ROWS_PER_BLOCK = 8192
_CENTRES_PER_BLOCK = 256


class ProductAssigner:
    """Lets every row meet every centre: in blocks if `in_threads` is given, or else at once."""

    def __init__(
        self,
        vectors: Floats,
        weight: Floats,
        centres: Floats,
        in_threads: MapInThreads | None = None,
    ) -> None:
        self.centres = centres
        self.label = np.empty(0, np.int64)
        self._vectors = vectors
        self._weight = weight
        self._in_threads = in_threads

    def assign_rows(self) -> bool:
        """Assign all rows. They are settled if none changes its cluster."""
        label_before = self.label
        if self._in_threads is None:
            self.label = nearest_by_products(self._vectors, self.centres).labels
        else:
            self.label = label_vectors(self._vectors, self.centres, self._in_threads)
        return not np.array_equal(label_before, self.label)

    def move_centres(self) -> CentreMove:
        """Move each centre that has members to their mean."""
        sums = np.zeros(self.centres.shape, np.float32)
        add_vectors(self._vectors, self._weight, self.label, sums)
        sizes = np.bincount(self.label, self._weight, len(self.centres))[:, None]
        means = sums / np.maximum(sizes, TINY_FLOAT32).astype(np.float32)
        self.centres = np.where(sizes > 0, means, self.centres)
        return CentreMove()


class DirectionAssigner(ProductAssigner):
    """Does the same for vectors of unit length, and keeps the centres at unit length too."""

    def assign_rows(self) -> bool:
        """Assign all rows. It never finds them settled."""
        super().assign_rows()
        return True

    def move_centres(self) -> CentreMove:
        """Move each centre to its members' mean direction."""
        move = super().move_centres()
        self.centres = directions_of(self.centres)
        return move


def step_from(vectors: Floats, weight: Floats, centres: Floats, max_steps: int) -> ProductAssigner:
    """Take steps in this thread. The result has the `centres`, and the `label` that made them."""
    assigner = ProductAssigner(vectors, weight, centres)
    run_lloyd(assigner, max_steps if len(centres) > 1 else 1)
    return assigner


def draw_centres(vectors: Floats, weight: Floats, k: int, random: np.random.Generator) -> Floats:
    """Draw k rows by weight, without replacement.

    In many dimensions k-means++ picks outliers, and plain draws do better.
    """
    keys = random.exponential(size=len(weight)) / weight
    return vectors[np.argpartition(keys, k - 1)[:k]]


def directions_of(vectors: Floats) -> Floats:
    """Return the vectors scaled to unit length."""
    return vectors / np.sqrt(np.maximum(squared_lengths(vectors), TINY_FLOAT32))[:, None]


def map_blocks(compute: Callable[[slice], Floats], n_rows: int, in_threads: MapInThreads) -> Floats:
    """Call `compute` for each block of rows, and concatenate the results."""
    blocks = [slice(start, start + _ROWS_PER_BLOCK) for start in range(0, n_rows, _ROWS_PER_BLOCK)]
    return np.concatenate(list(in_threads(compute, blocks)))


def label_vectors(vectors: Floats, centres: Floats, in_threads: MapInThreads) -> Ints:
    """Return each vector's nearest centre."""

    def label_block(rows: slice) -> Ints:
        return nearest_by_products(vectors[rows], centres).labels

    return map_blocks(label_block, len(vectors), in_threads)


def neighbouring_centres(centres: Floats, count: int, in_threads: MapInThreads) -> Ints:
    """Return the `count` centres nearest to each, itself among them, in no order: (k, count)."""
    half_squares = squared_lengths(centres) / 2

    def neighbours_of_block(start: int) -> Ints:
        costs = half_squares - centres[start : start + _CENTRES_PER_BLOCK] @ centres.T
        # A copy, so that the rest of the order is freed.
        return np.argpartition(costs, count - 1, axis=1)[:, :count].copy()

    starts = range(0, len(centres), _CENTRES_PER_BLOCK)
    return np.concatenate(list(in_threads(neighbours_of_block, starts)))
