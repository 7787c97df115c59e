"""How the clusters of all candidates overlap, from which follows how far the candidates agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.neighbours import add_overlaps
from dask_scalable.selection import tuning


@dataclass(frozen=True)
class Overlaps:
    """The share of the rows that is in both of any two clusters, of any of some clusterings."""

    shared: Floats  # (n_clusters, n_clusters), counting the clusters of all clusterings in turn
    ks: Ints  # (n_clusterings,)
    n_rows: int

    @staticmethod
    def of(labels: Sequence[Ints], weight: Floats) -> "Overlaps":
        """Compare clusterings of the same rows. Each must use all labels up to its highest."""
        ks = np.array([label.max() + 1 for label in labels])
        cluster = np.array(labels) + (np.cumsum(ks) - ks)[:, None]
        share = weight / weight.sum()
        shared = np.zeros((ks.sum(), ks.sum()))
        add_overlaps(cluster, share, shared)
        shared += shared.T
        np.fill_diagonal(shared, np.bincount(cluster.ravel(), np.tile(share, len(ks))))
        return Overlaps(shared, ks, n_rows=len(share))

    @cached_property
    def starts(self) -> Ints:
        """The number of each clustering's first cluster: (n_clusterings,)."""
        return np.cumsum(self.ks) - self.ks

    @cached_property
    def agreement(self) -> Floats:
        """The adjusted mutual information of each two clusterings, from 0 to 1.

        What chance would give is estimated as for a chi-squared test, which is too much where
        clusters have few rows.
        """
        by_rows = np.add.reduceat(scipy.special.entr(self.shared), self.starts, axis=0)
        joint_entropy = np.add.reduceat(by_rows, self.starts, axis=1)
        entropy = joint_entropy.diagonal()
        mean_entropy = (entropy[:, None] + entropy) / 2
        information = 2 * mean_entropy - joint_entropy
        by_chance = np.outer(self.ks - 1, self.ks - 1) / (2 * self.n_rows)
        by_chance = np.minimum(by_chance, tuning.MAX_CHANCE_SHARE * information)
        agreement = (information - by_chance) / np.maximum(mean_entropy - by_chance, 1e-12)
        np.fill_diagonal(agreement, 1.0)
        return np.clip(agreement, 0.0, 1.0)

    def highest_inside(self, values: Floats) -> Floats:
        """Return, for each clustering, the highest value of any proper part of one of its clusters.

        The parts are other clusterings' clusters. `values` (n_clusters,) must not be negative.
        """
        size = self.shared.diagonal()
        lies_inside = self.shared > tuning.MIN_SHARE_INSIDE * size
        least, most = tuning.PROPER_PART_RANGE
        is_proper = (self.shared > least * size[:, None]) & (self.shared < most * size[:, None])
        highest = np.where(lies_inside & is_proper, values, 0.0).max(axis=1)
        return np.maximum.reduceat(highest, self.starts)


def best_jaccard(label: Ints, k: int, other_label: Ints, weight: Floats) -> Floats:
    """Return the highest Jaccard index of each of k clusters with any of another clustering's."""
    other_k = other_label.max() + 1
    shared = np.bincount(label * other_k + other_label, weight, k * other_k).reshape(k, other_k)
    union = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return (shared / np.maximum(union, 1e-300)).max(axis=1)
