"""The candidate of the tile tests: a mixture that they grow, merged into groups at its valleys.

It sees many more rows than the other proposers, and so it alone can find a rare group.
"""

from dataclasses import dataclass

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.kmeans import squared_distances_between
from dask_scalable.models.mixture.merges import merge_down
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.selection.growth.merging import Grouping, group_components
from dask_scalable.selection.growth.rounds import MixtureGrower
from dask_scalable.selection.proposal import Proposal


@dataclass(frozen=True)
class ValleyGroups:
    """The groups of a grown mixture, numbered by falling weight."""

    grouping: Grouping  # of all rows of the evidence
    moments: Mixture  # a component for each group
    passes_tiles: Mask  # (k,)

    @staticmethod
    def of(evidence: Evidence, grower: MixtureGrower) -> "ValleyGroups":
        """Merge the grower's components, and test each group that results."""
        rows = evidence.all_rows
        grouping = group_components(rows, grower.model)
        moments = rows.moments(grouping.label, grower.model.prior)
        verdict = grower.test(rows, grouping.label, moments).verdict
        return ValleyGroups(grouping, moments, passes_tiles=~verdict.fails)

    def __len__(self) -> int:
        return len(self.moments)

    @property
    def label(self) -> Ints:
        """The group of each of all rows of the evidence."""
        return self.grouping.label

    @property
    def shares(self) -> Floats:
        """Each group's share of the table: (k,)."""
        return self.moments.weights

    @property
    def gaussian_share(self) -> float:
        """The share of the table that is in groups which pass their tiles."""
        return float(self.shares[self.passes_tiles].sum())

    def rare_and_distant(self) -> Ints:
        """Return the small groups far from every large one. They are real, whatever the rest is."""
        radius = np.sqrt(self.moments.variances.sum(axis=1))
        is_large = self.shares >= min(tuning.MAX_RARE_SHARE, self.shares.max())
        means = self.moments.means
        distances = np.sqrt(squared_distances_between(means, means[is_large]))
        is_far = distances > tuning.DISTANT_RADII * (radius[:, None] + radius[is_large])
        return np.flatnonzero(is_far.all(axis=1) & ~is_large)


def propose_valley_groups(evidence: Evidence, groups: ValleyGroups) -> Proposal:
    """Return the groups as they are."""
    return Proposal.of("valleys", groups.label[evidence.scored_positions], evidence.weight)


def propose_merged_groups(evidence: Evidence, groups: ValleyGroups, k: int) -> Proposal:
    """Return the groups after the merges, down to k, that lose least likelihood."""
    merged = merge_down(groups.moments, k)
    # Whole groups merge, so each goes where most of its rows would.
    label = merged.label(evidence.scored.points)
    group = groups.label[evidence.scored_positions]
    votes = np.bincount(group * k + label, evidence.weight, len(groups) * k).reshape(-1, k)
    return Proposal.of("valleys", votes.argmax(axis=1)[group], evidence.weight)
