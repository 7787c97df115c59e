"""The score of a candidate, and the choice that follows from the scores of all.

The score is a weighted sum of measures. Its weights are fitted so that the softmax of the scores
is each candidate's chance of being the best answer.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Mask
from dask_scalable.selection import tuning
from dask_scalable.selection.scoring.division import RuleMeter, handiness
from dask_scalable.selection.scoring.measures import Measurements


def blend_of(measured: Measurements) -> Floats:
    """Return the shares (2,) in which each pair of weights applies.

    Gaps show groups where the rows spread in few directions, and hardly where they spread in many.
    So each measure has a weight for either case, and the rows' local dimension blends the two.
    """
    flatness = min(tuning.FLAT_DIMENSION / measured.dimension, 1.0)
    return np.array([flatness, 1 - flatness])


def measures_of(measured: Measurements) -> Floats:
    """Return the measures in the order of `tuning.WEIGHTS`: (n_candidates, n_measures)."""
    measures = measured.by_name()
    return np.column_stack([measures[name] for name in tuning.WEIGHTS])


def division_bounds(measured: Measurements) -> Floats:
    """Return each candidate's worth as a division, if its rules were perfect: (n_candidates,).

    It is zero for all if any candidate shows clear groups.
    """
    vagueness = max(1 - measured.clarity.max() / tuning.CLARITY_WITHOUT_DIVISION, 0.0) ** 2
    pairs = zip(measured.borders, measured.compactness, strict=True)
    handy = [handiness(borders.share, compactness.roundness) for borders, compactness in pairs]
    return vagueness * np.array(handy)


def scores_of(measured: Measurements, rules: RuleMeter, is_allowed: Mask) -> Floats:
    """Return each candidate's score, or minus infinity if it is not allowed: (n_candidates,)."""
    blend = blend_of(measured)
    weights = np.array(list(tuning.WEIGHTS.values())) @ blend
    scores = np.where(is_allowed, measures_of(measured) @ weights, -np.inf)
    bounds = division_bounds(measured) * (tuning.DIVISION_WEIGHTS @ blend)
    # Rules are slow to find, so only the candidates that they might bring to the top get them.
    highest_possible = scores + bounds
    searched = np.argsort(-highest_possible, kind="stable")[: tuning.MAX_RULE_SEARCHES]
    for candidate in searched.tolist():
        could_matter = highest_possible[candidate] > scores.max() - tuning.HOPELESS_GAP
        if could_matter and bounds[candidate] > tuning.NEGLIGIBLE_SCORE:
            quality = rules.worst_quality(measured.proposals[candidate].label)
            scores[candidate] += bounds[candidate] * quality**tuning.RULE_POWER
    return scores


@dataclass(frozen=True)
class Ranking:
    """The candidates' scores, and how far each two agree."""

    scores: Floats  # (n_candidates,)
    agreement: Floats  # (n_candidates, n_candidates)

    def chances(self, temperature: float = 1.0) -> Floats:
        """Return each candidate's chance of being the best. A higher `temperature` evens them."""
        return scipy.special.softmax(self.scores / temperature)

    @property
    def winner(self) -> int:
        """The candidate that is expected to agree most with the best one.

        Where one score leads, that is it. Among close scores it is the one in the middle, which
        another seed is most likely to choose again.
        """
        expected_agreement = self.agreement @ self.chances(tuning.CONSENSUS_TEMPERATURE)
        return int(np.where(np.isfinite(self.scores), expected_agreement, -1.0).argmax())

    def runners_up(self, winner: int) -> list[int]:
        """Return the best few candidates that differ clearly from the winner and each other."""
        kept = [winner]
        for candidate in np.argsort(-self.scores, kind="stable").tolist():
            is_far_behind = self.scores[candidate] < self.scores[winner] - tuning.RUNNER_UP_GAP
            if len(kept) > tuning.MAX_RUNNERS_UP or is_far_behind:
                break
            if self.agreement[candidate, kept].max() < tuning.DIFFERENT_AGREEMENT:
                kept.append(candidate)
        return kept[1:]
