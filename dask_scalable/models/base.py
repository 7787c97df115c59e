"""What fitted clusters of any family can do with points."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points, Sums


class Statistics(NamedTuple):
    """What one pass over some points tells a model. Measurements of disjoint points add."""

    sums: Sums
    total: float  # weighted squared error, or weighted log-likelihood

    def plus(self, other: "Statistics") -> "Statistics":
        return Statistics(self.sums.plus(other.sums), self.total + other.total)


class ClusterModel(Protocol):
    """The parameters of k clusters, in a scaled space."""

    @property
    def means(self) -> Floats: ...  # (k, d)
    @property
    def shares(self) -> Floats: ...  # (k, levels)
    def __len__(self) -> int: ...
    def take(self, clusters: Ints, /) -> Self: ...
    def in_space(self, old: Space, new: Space) -> Self: ...
    def label(self, points: Points) -> Ints: ...
    def draw_labels(self, points: Points, random: np.random.Generator) -> Ints:
        """For rows. Soft members are drawn by their responsibilities, or overlaps would be in no cluster."""

    def measure(self, points: Points) -> Statistics:
        """The E-step."""

    def measure_rows(self, points: Points, drawn: Ints | None = None) -> Statistics:
        """The same for a pass over the table, which may have `drawn` the labels already."""

    def updated(self, sums: Sums) -> Self:
        """The M-step."""
