"""What the clusters of any model family can do with points."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points, Sums

# Keeps a divisor, or the argument of a logarithm, above zero.
TINY = 1e-300


class Statistics(NamedTuple):
    """What one pass over some points tells a model."""

    sums: Sums
    total: float  # the weighted squared error, or the weighted log-likelihood

    def plus(self, other: "Statistics") -> "Statistics":
        """Return the statistics of two disjoint sets of points together."""
        return Statistics(self.sums.plus(other.sums), self.total + other.total)


class ClusterModel(Protocol):
    """The parameters of k clusters, in a scaled space."""

    @property
    def means(self) -> Floats:
        """Each cluster's mean of the numeric columns: (k, d)."""

    @property
    def shares(self) -> Floats:
        """Each level's share within its column, in each cluster: (k, n_levels)."""

    def __len__(self) -> int: ...

    def take(self, clusters: Ints, /) -> Self:
        """Return a model of only these clusters, in this order."""

    def in_space(self, old: Space, new: Space) -> Self:
        """Return the same clusters in the coordinates of the `new` space."""

    def label(self, points: Points) -> Ints:
        """Return each point's cluster: (n_points,)."""

    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        """Return a cluster for each of the table's rows: (n_points,).

        Soft members are drawn by their responsibilities, or overlaps would be in no cluster.
        """

    def measure(self, points: Points) -> Statistics:
        """Assign the points, and sum them around the clusters' means: the E-step."""

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        """Take the E-step in a pass over the table, which may have `drawn` the labels already."""

    def updated(self, sums: Sums) -> Self:
        """Return the model that fits the members behind `sums` best: the M-step."""
