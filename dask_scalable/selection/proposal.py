"""What proposers offer: a clustering of the scored rows."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, renumber_by_weight
from dask_scalable.summary.summary import compact_labels


class Proposal(NamedTuple):
    """One candidate for the answer. Its clusters are numbered by falling weight."""

    proposer: str
    label: Ints  # (n_scored,)

    @staticmethod
    def of(proposer: str, label: Ints, weight: Floats) -> "Proposal":
        """Return the clusters of any non-negative labels, less those that have no rows."""
        return Proposal(proposer, renumber_by_weight(compact_labels(label), weight))

    @property
    def k(self) -> int:
        """The number of clusters."""
        return int(np.max(self.label)) + 1
