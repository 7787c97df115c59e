"""K-means for many vectors and a large K.

Coarse groups come first, each is divided, and then steps are taken among neighbouring centres.
Vectors are float32, centred, and in memory. Work is cut into pieces by size alone, so threads do
not change the result. Start with `cluster_vectors`.
"""

import math
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads, members_by_cluster, round_to_total
from dask_scalable.kernels.products import add_vectors, squared_lengths
from dask_scalable.models.kmeans.loop import CentreMove, run_lloyd
from dask_scalable.models.vectors.repair import ClusteredVectors, move_spare_centres
from dask_scalable.models.vectors.steps import (
    TINY_FLOAT32,
    ProductAssigner,
    directions_of,
    draw_centres,
    label_vectors,
    map_blocks,
    neighbouring_centres,
    step_from,
)

# Beyond this K there are no repairs, and hardly a step after the start.
MAX_K_FOR_STEPS = 2048
# Up to this K there is one level, and every row meets every centre.
_MAX_FLAT_K = 128

_ROWS_PER_COARSE_GROUP = 200
_MIN_COARSE_ROWS = 8000
_COARSE_STEPS = 6
_DIVIDING_STEPS = 5
_THOROUGH_STEPS = 14
# The first step by direction moves many rows, and the second lets the sizes settle.
_DIRECTION_STEPS = 2
_N_NEIGHBOURS = 48
_MAX_REPAIRS = 12
# The share of the whole error that a repair must save for another to be tried.
_WORTH_ANOTHER_REPAIR = 0.01
_N_TASKS_TO_ASSIGN = 16
_N_TASKS_TO_SUM = 4
# These keep the random numbers of the two levels apart.
_COARSE_STREAM = 11
_DIVIDING_STREAM = 12


def cluster_vectors(
    vectors: Floats,
    weight: Floats,
    k: int,
    seed: int,
    in_threads: MapInThreads,
    *,
    is_thorough: bool,
    zero: Floats | None = None,
) -> "TwoLevelKMeans":
    """Cluster `vectors` (n_rows, d). The result has the `centres` and each row's `label`.

    Steps in memory are cheaper than passes, so a job that asks to refine `is_thorough` here too.
    For the cosine metric, `zero` (d,) is where a row of zeros would lie.
    """
    clusters = TwoLevelKMeans(vectors, weight, seed, in_threads)
    clusters.start(k)
    clusters.repair()
    if k <= MAX_K_FOR_STEPS:
        n_steps = _THOROUGH_STEPS if is_thorough else 1
    else:
        n_steps = 1 if is_thorough else 0
    clusters.finish(n_steps, zero)
    return clusters


def _n_coarse_groups(k: int) -> int:
    """Return the number of groups of the first level. At a small K they are the clusters."""
    return k if k <= _MAX_FLAT_K else round(math.sqrt(k))


def coarse_sample_size(k: int) -> int:
    """Return the size of the sample that `coarse_centres` wants."""
    return max(_ROWS_PER_COARSE_GROUP * _n_coarse_groups(k), _MIN_COARSE_ROWS)


def coarse_centres(
    sample: Floats, weight: Floats, k: int, random: np.random.Generator, in_threads: MapInThreads
) -> Floats:
    """Return the first level's centres for a final K of k: (n_groups, d)."""
    n_groups = min(_n_coarse_groups(k), len(sample))
    is_only_level = n_groups == k
    start = draw_centres(sample, weight, n_groups, random)
    assigner = ProductAssigner(sample, weight, start, in_threads)
    run_lloyd(assigner, 2 * _COARSE_STEPS if is_only_level else _COARSE_STEPS)
    return assigner.centres


def allot_centres(rows: Ints, k: int) -> Ints:
    """Share k centres among coarse groups with these numbers of `rows` (n_groups,).

    Each group with rows gets one centre, and the others go in proportion to the further rows.
    """
    counts = np.zeros(len(rows), np.int64)
    is_used = rows > 0
    if is_used.any():
        n_further_centres = min(k, rows.sum()) - is_used.sum()
        # Never all zero, even if each group has a single row.
        further_rows = rows[is_used] - 1.0 + 1e-9
        counts[is_used] = 1 + np.array(round_to_total(further_rows, n_further_centres))
    return counts


class TwoLevelKMeans:
    """Clusters of vectors in the making, and a `RowAssigner` among neighbouring centres.

    After `start` or `divide`, and after each whole step, `centres` (k, d) are the means of the
    rows with each `label` (n_rows,).
    """

    def __init__(
        self, vectors: Floats, weight: Floats, seed: int, in_threads: MapInThreads
    ) -> None:
        self.centres = vectors[:0]
        self.label = np.zeros(len(vectors), np.int64)
        self._vectors = vectors
        self._weight = weight / weight.mean()
        self._seed = seed
        self._in_threads = in_threads
        self._zero: Floats | None = None  # once rows go by direction

    @cached_property
    def _squares(self) -> Floats:
        """Each vector's squared length: (n_rows,)."""
        return map_blocks(
            lambda rows: squared_lengths(self._vectors[rows]), len(self.label), self._in_threads
        )

    def _sizes(self) -> Floats:
        """Return the weight of each cluster: (k,)."""
        return np.bincount(self.label, self._weight, len(self.centres))

    def start(self, k: int) -> None:
        """Find coarse groups on a sample, and divide them into k clusters in all."""
        n_rows = len(self.label)
        k = min(k, n_rows)
        random = np.random.default_rng([self._seed, _COARSE_STREAM])
        sampled = np.sort(random.choice(n_rows, min(n_rows, coarse_sample_size(k)), replace=False))
        self.centres = coarse_centres(
            self._vectors[sampled], self._weight[sampled], k, random, self._in_threads
        )
        self.label = label_vectors(self._vectors, self.centres, self._in_threads)
        if len(self.centres) < k:
            self.divide(self.label, allot_centres(np.bincount(self.label), k))
        else:
            self.move_centres()

    def divide(self, group: Ints, counts: Ints) -> None:
        """Give each coarse group that has rows here its count of centres.

        group: (n_rows,), each row's coarse group; counts: (n_groups,).
        """
        members = members_by_cluster(group, len(counts))
        has_rows = [len(rows) > 0 for rows in members]
        counts = np.where(has_rows, counts, 0)
        first_label = np.cumsum(counts) - counts

        def divide_group(number: int) -> Floats:
            rows = members[number]
            vectors = self._vectors.take(rows, axis=0)
            weight = self._weight[rows]
            random = np.random.default_rng([self._seed, _DIVIDING_STREAM, number])
            start = draw_centres(vectors, weight, counts[number], random)
            divided = step_from(vectors, weight, start, _DIVIDING_STEPS)
            self.label[rows] = first_label[number] + divided.label
            return divided.centres

        groups = np.flatnonzero(counts).tolist()
        self.centres = np.concatenate(list(self._in_threads(divide_group, groups)))

    def finish(self, n_steps: int, zero: Floats | None) -> None:
        """Take the last steps, and leave no cluster empty.

        With a `zero` (d,), rows go to the nearest direction from there, as a cosine model labels
        them. The mean of a loose cluster is short, and so is nearest to far more rows than its
        direction is.
        """
        if zero is not None:
            self._zero = zero.astype(np.float32)
            n_steps = max(n_steps, _DIRECTION_STEPS)
        run_lloyd(self, n_steps)
        self.fill_empty()

    def assign_rows(self) -> bool:
        """Let each row meet only the centres nearest to its own. It never finds them settled."""
        centres = self.centres
        if self._zero is not None:
            centres = self._zero + directions_of(centres - self._zero)
        k = len(centres)
        if k <= _MAX_FLAT_K:
            self.label = label_vectors(self._vectors, centres, self._in_threads)
            return True
        members = members_by_cluster(self.label, k)
        neighbours = neighbouring_centres(centres, _N_NEIGHBOURS, self._in_threads)
        half_squares = squared_lengths(centres) / 2

        def assign_members(clusters: range) -> None:
            for cluster in clusters:
                rows = members[cluster]
                rivals = neighbours[cluster]
                products = self._vectors.take(rows, axis=0) @ centres.take(rivals, axis=0).T
                scores = products - half_squares[rivals]
                self.label[rows] = rivals[scores.argmax(axis=1)]

        tasks = [range(first, k, _N_TASKS_TO_ASSIGN) for first in range(_N_TASKS_TO_ASSIGN)]
        list(self._in_threads(assign_members, tasks))
        return True

    def move_centres(self) -> CentreMove:
        """Move each centre that has members to their mean."""

        def sum_rows(rows: slice) -> Floats:
            sums = np.zeros_like(self.centres)
            add_vectors(self._vectors[rows], self._weight[rows], self.label[rows], sums)
            return sums

        n_rows = len(self.label)
        tasks = [
            slice(n_rows * task // _N_TASKS_TO_SUM, n_rows * (task + 1) // _N_TASKS_TO_SUM)
            for task in range(_N_TASKS_TO_SUM)
        ]
        sums = sum(self._in_threads(sum_rows, tasks))
        sizes = self._sizes().astype(np.float32)[:, None]
        self.centres = np.where(sizes > 0, sums / np.maximum(sizes, TINY_FLOAT32), self.centres)
        return CentreMove()

    def repair(self) -> None:
        """Move spare centres into clusters that hold several groups, while the error falls."""
        if len(self.centres) > MAX_K_FOR_STEPS:
            return
        total_squares = self._weight @ self._squares

        def error() -> float:
            return float(total_squares - self._sizes() @ squared_lengths(self.centres))

        for _ in range(_MAX_REPAIRS):
            error_before = error()
            clusters = ClusteredVectors(
                self._vectors, self._weight, self._squares, self.centres, self.label
            )
            if not move_spare_centres(clusters, self._in_threads):
                return
            run_lloyd(self, max_steps=1)
            if error() > (1 - _WORTH_ANOTHER_REPAIR) * error_before:
                return

    def fill_empty(self) -> None:
        """Give each cluster without rows one of those that are furthest from their centres."""
        empty = np.flatnonzero(np.bincount(self.label, minlength=len(self.centres)) == 0)
        if not len(empty):
            return

        def costs_of(rows: slice) -> Floats:
            return squared_lengths(self._vectors[rows] - self.centres[self.label[rows]])

        cost = map_blocks(costs_of, len(self.label), self._in_threads)
        by_cost = np.argsort(-cost, kind="stable")
        # One row from a cluster at most, and no exact copy of its centre.
        _, furthest_in_cluster = np.unique(self.label[by_cost], return_index=True)
        picks = by_cost[np.sort(furthest_in_cluster)][: len(empty)]
        picks = picks[cost[picks] > 1e-9 * self._squares[picks]]
        self.label[picks] = empty[: len(picks)]
        self.move_centres()
