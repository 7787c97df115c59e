"""The search for a short rule that picks a cluster: a conjunction of conditions on binned columns.

Conditions are added greedily, and each is then chosen again given the others.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask

MOST_CONDITIONS, _MOST_VALUES = 4, 5


# A further condition must raise the score by this much, or it is only harder to read.
_WORTH_A_CONDITION = 0.008


_GOOD = 0.88


class Condition(NamedTuple):
    column: int
    passes: Mask  # of each of the column's bins. The last bin is for missing values.
    kind: str  # "<", ">=", "null", "not null" or "in"
    edge: int = 0


def _score(hits: Any, covered: Any, size: float) -> Any:
    """Between the F1 score and the lesser of precision and recall, so that both end up high."""
    return hits / (0.75 * np.maximum(covered, size) + 0.25 * np.minimum(covered, size))


class Binned(NamedTuple):
    edges: Floats  # thresholds, or the levels of a categorical column, of which the first is its "other"
    bins: Ints  # of each row
    is_numeric: bool

    @staticmethod
    def of_numbers(values: Floats, edges: Floats) -> "Binned":
        return Binned(
            edges, np.where(values == values, np.searchsorted(edges, values, side="right"), len(edges) + 1), True
        )

    @staticmethod
    def of_codes(codes: Ints, levels: Ints) -> "Binned":
        return Binned(levels, np.where(codes >= 0, np.searchsorted(levels, codes), len(levels) + 1), False)


class RuleSearch:
    """For one cluster, among the `columns`."""

    def __init__(self, columns: Mapping[int, Binned], is_member: Mask, weight: Floats) -> None:
        self._columns, self._is_member, self._weight, self._size = columns, is_member, weight, float(weight @ is_member)

    def best(self, effort: int) -> list[Condition]:
        """With an `effort` of 0, plain greedy. Otherwise from up to that many first conditions."""
        if not self._columns or not self._size:
            return []
        best = self._improved((starts := self._extended([]))[0], effort > 0)
        if effort > 1 and self._worth(best) < _GOOD:
            # No single step may help where a looser start and several more conditions do.
            loose: list[Condition] = []
            for left in range(MOST_CONDITIONS, 0, -1):
                loose = self._extended(loose, float(left))[0]
            starts.insert(1, loose)
        for start in starts[1:effort]:
            best = max(best, self._improved(start, True), key=self._worth) if self._worth(best) < _GOOD else best
        return best

    def quality(self, conditions: Sequence[Condition]) -> float:
        """The lesser of precision and recall."""
        covered = self._covered(conditions)
        return float(self._weight @ (covered & self._is_member) / max(self._weight @ covered, self._size))

    def _covered(self, conditions: Sequence[Condition]) -> Mask:
        return reduce(
            np.logical_and, (own.passes[self._columns[own.column].bins] for own in conditions), self._weight > 0
        )

    def _worth(self, conditions: Sequence[Condition]) -> float:
        covered = self._covered(conditions)
        score = _score(self._weight @ (covered & self._is_member), self._weight @ covered, self._size)
        return float(score) - _WORTH_A_CONDITION * len(conditions)

    def _extended(self, conditions: list[Condition], patience: float = 1.0) -> list[list[Condition]]:
        """With each column's best condition, best first. `patience` favours recall, which later ones only lower."""
        rows = np.flatnonzero(self._covered(conditions))
        side, weight = self._is_member[rows], self._weight[rows]
        ranked = sorted(
            (self._best_of(j, rows, side, weight, patience) for j in self._columns), key=lambda entry: -entry[0]
        )
        return [[*conditions, condition] for _, condition in ranked]

    def _improved(self, best: list[Condition], revises: bool) -> list[Condition]:
        for _ in range(2 * MOST_CONDITIONS):
            trial = self._extended(best)[0] if len(best) < MOST_CONDITIONS else best
            # A condition that was chosen first is too strict once the others help it.
            for _ in range(len(trial) * revises):
                trial = max([trial[1:] or trial, [*trial[1:], trial[0]], self._extended(trial[1:])[0]], key=self._worth)
            if self._worth(trial) <= self._worth(best) + 1e-9:
                break
            best = trial
        return best

    def _best_of(self, j: int, rows: Ints, side: Mask, weight: Floats, patience: float) -> tuple[float, Condition]:
        (edges, bins, is_numeric), size = self._columns[j], self._size
        count = len(edges) + 2
        both = np.bincount(bins[rows] * 2 + side, weight, 2 * count).reshape(count, 2)
        hits, covered, is_known = both[:, 1], both[:, 1] + both[:, 0] / patience, np.arange(count) < count - 1
        found = [Condition(j, ~is_known, "null"), Condition(j, is_known, "not null")]
        if is_numeric and len(edges):
            below = np.cumsum(hits[:-2]), np.cumsum(covered[:-2])
            above = hits[:-1].sum() - below[0], covered[:-1].sum() - below[1]
            for kind, (caught, every) in (("<", below), (">=", above)):
                scores = _score(caught, every, size)
                # Of thresholds that do equally well, the middle one leaves room on both sides.
                ties = np.flatnonzero(scores >= scores.max() - 1e-12)
                is_below = np.arange(count) <= (at := ties[len(ties) // 2])
                found.append(Condition(j, is_below if kind == "<" else ~is_below & is_known, kind, int(at)))
        elif not is_numeric:
            # Values by their precision. The first bin is "other", which only NOT IN can take.
            order = 1 + np.argsort(-(hits / np.maximum(covered, 1e-300) + (covered == 0) * 0.5)[1:-2], kind="stable")
            seen = order[covered[order] > 0]
            for n in range(1, min(_MOST_VALUES, len(seen)) + 1):
                first, last = np.zeros((2, count), bool)
                first[seen[:n]] = last[seen[-n:]] = True
                found += [Condition(j, first, "in"), Condition(j, is_known & ~last, "in")]
        scores = [_score(hits @ own.passes, covered @ own.passes, size) - 1e-3 * self._length(own) for own in found]
        return max(scores), found[int(np.argmax(scores))]

    def _length(self, condition: Condition) -> float:
        """In values named. A test for null alone is the last choice, since a comparison implies it."""
        named = (~condition.passes[:-1] if condition.passes[0] else condition.passes).sum()
        return named + 0.1 * condition.passes[0] if condition.kind == "in" else 1.5 if "null" in condition.kind else 1.0
