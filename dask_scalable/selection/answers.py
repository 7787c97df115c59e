"""The answers that a pool of candidates gives: the best, and its runners-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, members_by_cluster
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.outliers import MIN_RARE_GROUP_ROWS
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection import tuning
from dask_scalable.selection.final_fit import ExplainedFit, LabelledRows
from dask_scalable.selection.one_gaussian import is_one_gaussian
from dask_scalable.selection.pool import Pool
from dask_scalable.selection.scoring.division import RuleMeter
from dask_scalable.selection.scoring.measures import Measurements
from dask_scalable.selection.scoring.overlaps import best_jaccard
from dask_scalable.selection.scoring.score import Ranking, scores_of
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.summary import compact_labels

_CLOUD_STREAM = 13


class Solution(NamedTuple):
    """A clustering that is to be fitted."""

    rows: LabelledRows
    cut_share: float  # of the links between neighbours, that cross its borders
    is_clear: bool  # whether its clusters are groups, and no mere division
    n_rare: int = 0  # distant groups that were added to the candidate's clusters

    @property
    def k(self) -> int:
        """The number of clusters."""
        return int(self.rows.label.max()) + 1

    def simplest_fit(self) -> ExplainedFit:
        """Fit the simplest family that gives nearly these clusters."""
        if self.is_clear:
            tolerance = tuning.MIN_TOLERANCE
            max_centres = self.k + tuning.MAX_EXTRA_CENTRES
        else:
            tolerance = tuning.DIVISION_TOLERANCE
            max_centres = self.k * tuning.CENTRES_PER_SEGMENT
        return self.rows.simplest_fit(tolerance + self.cut_share / 2, max_centres)


@dataclass(frozen=True)
class Contest:
    """The candidates of a pool, ranked. Only those with an allowed K have a chance."""

    data: TrainingSet
    pool: Pool
    measured: Measurements
    ranking: Ranking

    @staticmethod
    def among(
        data: TrainingSet, pool: Pool, measured: Measurements | None, ks: Sequence[int]
    ) -> "Contest | None":
        """Rank the candidates that have one of these values of K, or return None without any."""
        if measured is None:
            return None
        is_allowed = np.isin(measured.overlaps.ks, ks)
        if not is_allowed.any():
            return None
        smallest = np.array([borders.share.min() for borders in measured.borders])
        is_large_enough = smallest >= (data.settings.min_share or 0.0)
        if (is_allowed & is_large_enough).any():
            is_allowed &= is_large_enough
        scores = scores_of(measured, RuleMeter(pool.evidence), is_allowed)
        return Contest(data, pool, measured, Ranking(scores, measured.overlaps.agreement))

    @property
    def winner(self) -> int:
        """The best candidate. The valleys', which saw more rows, stands for any like it."""
        winner = self.ranking.winner
        proposals = self.measured.proposals
        if proposals[0].proposer != "valleys" or not np.isfinite(self.ranking.scores[0]):
            return winner
        clarity = self.measured.clarity
        if clarity[0] >= tuning.WHOLLY_APART and clarity[winner] < tuning.BEYOND_DOUBT:
            return 0
        least_agreement = tuning.SAME_AGREEMENT
        if proposals[0].k == proposals[winner].k and self.pool.groups.gaussian_share >= tuning.MOST:
            least_agreement = tuning.SAME_GAUSSIANS_AGREEMENT
        return 0 if self.ranking.agreement[winner, 0] >= least_agreement else winner

    def is_clear(self, candidate: int) -> bool:
        """Tell whether a candidate's clusters are dense cores apart, or Gaussians with valleys."""
        if self.measured.clarity[candidate] >= tuning.CLEAR:
            return True
        return self._is_of_valleys(candidate) and self.pool.groups.gaussian_share >= tuning.MOST

    def answer(self, candidate: int, max_k: int) -> Solution:
        """Return a candidate's clusters, with as many of the rare groups as `max_k` allows."""
        cut_share = self.measured.borders[candidate].cut_share
        is_clear = self.is_clear(candidate)
        if self._is_of_valleys(candidate) and len(self.pool.groups) <= max_k:
            return Solution(valley_rows(self.data, self.pool), cut_share, is_clear)

        proposal = self.measured.proposals[candidate]
        room = min(max_k - proposal.k, tuning.MAX_ADDED_RARE_GROUPS)
        rare = self._rare_groups_lacking(proposal.label)[:room]
        rows = _labelled_rows(self.data, self.pool, proposal.label, rare)
        return Solution(rows, cut_share, is_clear, n_rare=len(rare))

    def stability(self, model: ClusterModel) -> Floats:
        """Estimate each cluster's Jaccard index with its best match after a resample: (k,).

        Other rows would shift the scores and favour other candidates, each about as often as its
        chance says. A rare group does not hang on the score.
        """
        evidence = self.pool.evidence
        label = model.label(evidence.scored_table_points)
        is_rare = np.isin(self.pool.groups.label, self.pool.groups.rare_and_distant())
        weight = np.where(is_rare[evidence.scored_positions], 0.0, evidence.weight)
        matches = [
            best_jaccard(label, len(model), proposal.label, weight)
            for proposal in self.measured.proposals
        ]
        expected = self.ranking.chances(tuning.RESAMPLING_TEMPERATURE) @ np.array(matches)
        n_judged = np.bincount(label, weight > 0, len(model))
        is_too_rare_to_judge = n_judged < min(
            tuning.MIN_ROWS_PER_CLUSTER, tuning.MIN_JUDGED_SHARE * len(label)
        )
        return np.where(is_too_rare_to_judge, 1.0, np.minimum(expected, 1.0))

    def _is_of_valleys(self, candidate: int) -> bool:
        """Tell whether the candidate is the valleys' groups, unmerged."""
        group = self.pool.groups.label[self.pool.evidence.scored_positions]
        proposal = self.measured.proposals[candidate]
        return proposal.proposer == "valleys" and proposal.k == len(np.unique(group))

    def _rare_groups_lacking(self, label: Ints) -> Ints:
        """Return the rare, distant groups that have no cluster of their own in `label`."""
        groups = self.pool.groups
        evidence = self.pool.evidence
        group = groups.label[evidence.scored_positions]
        is_found = best_jaccard(group, len(groups), label, evidence.weight) > 0.5
        has_rows: Mask = groups.shares * self.data.summary.rows >= MIN_RARE_GROUP_ROWS - 0.5
        rare = groups.rare_and_distant()
        return rare[has_rows[rare] & ~is_found[rare]]


def is_one_cloud(data: TrainingSet, pool: Pool) -> bool:
    """Tell whether one Gaussian fits all rows but those of a few small groups."""
    groups = pool.groups
    if groups.shares[0] < tuning.MOST or not groups.passes_tiles[0]:
        return False
    if len(groups) == 1 and data.space.log_scale.any():
        return False  # It is skewed in the table's own units.
    random = np.random.default_rng([data.settings.seed, _CLOUD_STREAM])
    return is_one_gaussian(pool.evidence, np.flatnonzero(groups.label == 0), random)


def valley_rows(data: TrainingSet, pool: Pool) -> LabelledRows:
    """Return the valleys' groups, with further rows for those that have few scored ones."""
    label = pool.groups.label[pool.evidence.scored_positions]
    n_scored = np.bincount(label, minlength=len(pool.groups))
    is_thin = (n_scored < tuning.ROWS_OF_A_RARE_GROUP) & (n_scored < np.bincount(pool.groups.label))
    return _labelled_rows(data, pool, label, np.flatnonzero(is_thin))


def _labelled_rows(data: TrainingSet, pool: Pool, label: Ints, own_groups: Ints) -> LabelledRows:
    """Return the scored rows with their `label`, but with the valleys' `own_groups` set apart.

    Those are clusters of their own, and their rows come from all of the evidence.
    """
    evidence = pool.evidence
    groups = pool.groups
    kept = np.flatnonzero(~np.isin(groups.label[evidence.scored_positions], own_groups))
    scored = evidence.table_rows.take(evidence.scored_positions[kept])
    parts = [replace(scored, weight=evidence.weight[kept])]
    labels = [label[kept]]
    members = members_by_cluster(groups.label, len(groups))
    for cluster, group in enumerate(own_groups.tolist(), start=label.max() + 1):
        weight = evidence.table_rows.weight[members[group]]
        heaviest = np.argsort(-weight, kind="stable")[: tuning.ROWS_OF_A_RARE_GROUP]
        rows = evidence.table_rows.take(members[group][heaviest])
        group_weight = groups.shares[group] * evidence.weight.sum()
        parts.append(replace(rows, weight=rows.weight * group_weight / rows.weight.sum()))
        labels.append(np.full(len(rows), cluster))
    return LabelledRows(data, Rows.concat(parts), compact_labels(np.concatenate(labels)))
