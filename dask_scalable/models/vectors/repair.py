"""Repairing K-means of vectors: drawn starts put two centres in one group, and none in another.

A cluster that is unusually wide is searched for knots: sets of its rows that lie to one side. A
knot gets the centre of a cluster that is cheap to join with its neighbour.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, MapInThreads, members_by_cluster, weighted_quantiles
from dask_scalable.kernels.products import squared_lengths
from dask_scalable.models.vectors.steps import TINY_FLOAT32, neighbouring_centres

# A cluster this many times as wide as most may hold several groups.
_WIDE_RATIO = 1.3
# An error below this share of the rows' squares is no width at all.
_NEGLIGIBLE_SHARE = 1e-5
# The share of a cluster's error that its knots must save.
_WORTH_A_REPAIR = 0.15
# If none of this many widest clusters is worth a repair, no other is searched.
_N_WIDEST = 4
# A knot must save this many times what the join costs.
_MIN_GAIN_RATIO = 1.5
_MAX_ROWS_SEARCHED = 256
_MAX_KNOT_SEEDS = 64


@dataclass(frozen=True)
class ClusteredVectors:
    """Vectors, with centres that are the means of the rows with each label."""

    vectors: Floats  # (n_rows, d)
    weight: Floats  # (n_rows,)
    squares: Floats  # (n_rows,) each vector's squared length
    centres: Floats  # (k, d)
    label: Ints  # (n_rows,)


class _Knot(NamedTuple):
    """Rows to one side of a cluster."""

    cluster: int
    centre: Floats  # (d,)
    gain: float  # the error that a centre of their own would save


def move_spare_centres(clusters: ClusteredVectors, in_threads: MapInThreads) -> bool:
    """Move centres that are cheap to spare onto knots, and tell whether any moved.

    The centres and labels change in place, and need a Lloyd step afterwards.
    """
    k = len(clusters.centres)
    if k < 2:
        return False
    sizes = np.bincount(clusters.label, clusters.weight, k)
    member_squares = np.bincount(clusters.label, clusters.weight * clusters.squares, k)
    errors = member_squares - sizes * squared_lengths(clusters.centres)
    wide = _wide_clusters(errors, sizes, clusters.squares.mean())
    if not len(wide):
        return False
    members = members_by_cluster(clusters.label, k)
    knots = _worthwhile_knots(clusters, members, wide, errors, in_threads)
    if not knots:
        return False

    spares = _SpareCentres(clusters, members, sizes, in_threads)
    spares.protect([knot.cluster for knot in knots])
    has_moved = False
    for knot in sorted(knots, key=lambda knot: -knot.gain):
        spare = spares.next_cheapest()
        if spare is None or knot.gain <= _MIN_GAIN_RATIO * spares.join_cost[spare]:
            break
        spares.give_up(spare)
        _move_onto_knot(clusters, spare, knot, members[knot.cluster])
        has_moved = True
    return has_moved


def _wide_clusters(errors: Floats, sizes: Floats, mean_square: float) -> Ints:
    """Return the clusters whose rows have far more error than is usual, the most excess first."""
    mean_errors = errors / np.maximum(sizes, TINY_FLOAT32)
    (usual,) = weighted_quantiles(mean_errors, sizes, [0.25])
    limit = _WIDE_RATIO * usual * sizes + _NEGLIGIBLE_SHARE * mean_square * sizes
    wide = np.flatnonzero(errors > limit)
    return wide[np.argsort(usual * sizes[wide] - errors[wide], kind="stable")]


def _worthwhile_knots(
    clusters: ClusteredVectors,
    members: list[Ints],
    wide: Ints,
    errors: Floats,
    in_threads: MapInThreads,
) -> list[_Knot]:
    """Return the knots of those `wide` clusters in which they save enough of the error."""

    def knots_if_worthwhile(cluster: int) -> list[_Knot]:
        knots = _find_knots(clusters, cluster, members[cluster])
        if sum(knot.gain for knot in knots) >= _WORTH_A_REPAIR * errors[cluster]:
            return knots
        return []

    knots_by_cluster = [knots_if_worthwhile(cluster) for cluster in wide[:_N_WIDEST].tolist()]
    # In real embeddings some clusters are just wide, and hold no groups worth a centre.
    if not any(knots_by_cluster):
        return []
    others = wide[_N_WIDEST : len(members) // 2].tolist()
    knots_by_cluster += in_threads(knots_if_worthwhile, others)
    return [knot for knots in knots_by_cluster for knot in knots]


def _find_knots(clusters: ClusteredVectors, cluster: int, members: Ints) -> list[_Knot]:
    """Find disjoint knots among an even sample of one cluster's `members`."""
    stride = len(members) // _MAX_ROWS_SEARCHED + 1
    rows = clusters.vectors[members[::stride]]
    mean = rows.mean(axis=0)
    offsets = rows - mean
    products = offsets @ offsets.T
    # Row j goes with row i if it reaches over a quarter of the way from the mean toward i.
    goes_with = products > products.diagonal()[:, None] / 4
    support = (products * goes_with).sum(axis=1) - products.diagonal()
    seeds = np.argsort(-support, kind="stable")[:_MAX_KNOT_SEEDS]

    cluster_weight = clusters.weight[members].sum()
    is_free = np.ones(len(rows), bool)
    knots = []
    for seed in seeds.tolist():
        if not is_free[seed]:
            continue
        knot = np.flatnonzero(goes_with[seed] & is_free)
        if len(knot) < 2:
            continue
        # Without each row's product with itself, which would make any few rows look like a group.
        within = products[np.ix_(knot, knot)]
        sampled_gain = (within.sum() - within.trace()) / (len(knot) - 1)
        gain = float(sampled_gain * cluster_weight / len(rows))
        knots.append(_Knot(cluster, mean + offsets[knot].mean(axis=0), gain))
        is_free[knot] = False
    return knots


class _SpareCentres:
    """Hands out clusters in the order of the cost of joining each with its nearest, its heir."""

    def __init__(
        self,
        clusters: ClusteredVectors,
        members: list[Ints],
        sizes: Floats,
        in_threads: MapInThreads,
    ) -> None:
        centres = clusters.centres
        k = len(centres)
        nearest = neighbouring_centres(centres, 2, in_threads)
        heir = np.where(nearest[:, 0] == np.arange(k), nearest[:, 1], nearest[:, 0])
        # Ward's cost.
        distances = squared_lengths(centres - centres[heir])
        joint_sizes = np.maximum(sizes + sizes[heir], TINY_FLOAT32)
        self.join_cost = distances * sizes * sizes[heir] / joint_sizes

        self._clusters = clusters
        self._members = members
        self._sizes = sizes
        self._heir = heir
        self._by_cost: Iterator[int] = iter(np.argsort(self.join_cost, kind="stable").tolist())
        self._is_protected = np.zeros(k, bool)
        self._is_changed = np.zeros(k, bool)

    def protect(self, clusters: list[int]) -> None:
        """Never hand out these clusters."""
        self._is_protected[clusters] = True

    def next_cheapest(self) -> int | None:
        """Return the next cluster that can be spared, if any is left."""
        for cluster in self._by_cost:
            # A cost holds only while the heir is as it was.
            is_stale = self._sizes[cluster] and self._is_changed[self._heir[cluster]]
            if not (self._is_protected[cluster] or is_stale):
                return cluster
        return None

    def give_up(self, spare: int) -> None:
        """Give a cluster's rows to its heir, and move the heir to the mean of both."""
        centres = self._clusters.centres
        sizes = self._sizes
        heir = self._heir[spare]
        self._is_changed[spare] = True
        if sizes[spare]:
            self._is_changed[heir] = True
            self._is_protected[heir] = True
            step = centres[spare] - centres[heir]
            centres[heir] += step * sizes[spare] / (sizes[heir] + sizes[spare])
        self._clusters.label[self._members[spare]] = heir


def _move_onto_knot(clusters: ClusteredVectors, spare: int, knot: _Knot, members: Ints) -> None:
    """Put the `spare` centre on a knot, with those `members` of its cluster that are nearer to it.

    A step would not give it those rows: it may be no neighbour of the old centre.
    """
    clusters.centres[spare] = knot.centre
    old_centre = clusters.centres[knot.cluster]
    halfway = (knot.centre @ knot.centre - old_centre @ old_centre) / 2
    is_nearer = clusters.vectors[members] @ (knot.centre - old_centre) > halfway
    clusters.label[members[is_nearer]] = spare
