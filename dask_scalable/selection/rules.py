"""The search for a short rule that picks a cluster: a conjunction of conditions on binned columns.

Conditions are added greedily, and each is then chosen again given the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.groups import add_histograms

MOST_CONDITIONS, _MOST_VALUES = 4, 5


# A further condition must raise the score by this much, or it is only harder to read.
_WORTH_A_CONDITION = 0.008


_GOOD = 0.88
_KINDS = ("<", ">=", "null", "not null", "in")


class Condition(NamedTuple):
    column: int  # its place among those searched
    passes: Mask  # of each of the column's bins. The last bin is for missing values.
    kind: str
    edge: int = 0


def _score(hits: Any, covered: Any, size: float) -> Any:
    """Between the F1 score and the lesser of precision and recall, so that both end up high."""
    return hits / (0.75 * np.maximum(covered, size) + 0.25 * np.minimum(covered, size))


class Binned(NamedTuple):
    edges: Floats  # thresholds, or a categorical column's levels, with its "other" first
    bins: Ints  # of each row
    is_numeric: bool

    @staticmethod
    def of_numbers(values: Floats, edges: Floats) -> "Binned":
        return Binned(
            edges,
            np.where(
                values == values, np.searchsorted(edges, values, side="right"), len(edges) + 1
            ).astype(np.int32),
            True,
        )

    @staticmethod
    def of_codes(codes: Ints, levels: Ints) -> "Binned":
        return Binned(
            levels,
            np.where(codes >= 0, np.searchsorted(levels, codes), len(levels) + 1).astype(np.int32),
            False,
        )


class RuleSearch:
    """For one cluster, among the `columns`."""

    def __init__(self, columns: Sequence[Binned], is_member: Mask, weight: Floats) -> None:
        self._columns, self._is_member, self._weight, self._size = (
            columns,
            is_member,
            weight,
            float(weight @ is_member),
        )
        self._bins = np.column_stack(
            [np.empty((len(weight), 0), np.int32), *(own.bins for own in columns)]
        )
        self._counts = np.array([len(own.edges) + 2 for own in columns], np.int64)
        # Where a threshold may stand: after any bin of a number but its last and that of missing
        # values.
        self._is_cut = (
            np.arange(self._counts.max(initial=0))
            < np.array([len(own.edges) * own.is_numeric for own in columns])[:, None]
        )
        self._masks: dict[tuple[int, bytes], Mask] = {}

    def best(self, effort: int) -> list[Condition]:
        """With an `effort` of 0, plain greedy. Otherwise from up to that many first conditions."""
        if not self._columns or not self._size:
            return []
        best = self._improved((starts := self._extended([], most=max(effort, 1)))[0], effort > 0)
        if effort > 1 and self._worth(best) < _GOOD:
            # No single step may help where a looser start and several more conditions do.
            loose: list[Condition] = []
            for left in range(MOST_CONDITIONS, 0, -1):
                loose = self._extended(loose, float(left))[0]
            starts.insert(1, loose)
        for start in starts[1:effort]:
            best = (
                max(best, self._improved(start, True), key=self._worth)
                if self._worth(best) < _GOOD
                else best
            )
        return best

    def quality(self, conditions: Sequence[Condition]) -> float:
        """The lesser of precision and recall."""
        covered = self._covered(conditions)
        return float(
            self._weight @ (covered & self._is_member) / max(self._weight @ covered, self._size)
        )

    def _covered(self, conditions: Sequence[Condition]) -> Mask:
        found = np.ones(len(self._weight), bool)
        for own in conditions:
            if (key := (own.column, own.passes.tobytes())) not in self._masks:
                self._masks[key] = own.passes.take(self._columns[own.column].bins)
            found &= self._masks[key]
        return found

    def _worth(self, conditions: Sequence[Condition]) -> float:
        rows = np.flatnonzero(self._covered(conditions))
        weight = self._weight[rows]
        return float(
            _score(weight @ self._is_member[rows], weight.sum(), self._size)
        ) - _WORTH_A_CONDITION * len(conditions)

    def _extended(
        self, conditions: list[Condition], patience: float = 1.0, most: int = 1
    ) -> list[list[Condition]]:
        """With the best condition on each of the `most` best columns. `patience` favours recall."""
        found, every = (
            np.zeros((len(self._columns), 2, self._is_cut.shape[1])),
            np.arange(len(self._columns)),
        )
        add_histograms(
            self._bins,
            self._is_member,
            self._weight,
            np.flatnonzero(self._covered(conditions)),
            found,
        )
        found[:, 0] = found[:, 1] + found[:, 0] / patience
        nulls, below = found[every, :, self._counts - 1], np.cumsum(found, axis=2)
        known = below[:, :, -1] - nulls
        sides = (below, known[:, :, None] - below)
        cuts = np.stack(
            [
                np.where(self._is_cut, _score(own[:, 1], own[:, 0], self._size), -1.0)
                for own in sides
            ],
            axis=1,
        )
        # A test for null alone is the last choice, since a comparison implies it.
        scores = np.column_stack(
            [
                cuts.max(axis=2),
                *(_score(own[:, 1], own[:, 0], self._size) - 5e-4 for own in (nulls, known)),
            ]
        )
        sets = {
            j: self._best_set(found[j, :, : self._counts[j]])
            for j, own in enumerate(self._columns)
            if not own.is_numeric
        }
        scores = np.column_stack(
            [scores, [sets[j][0] if j in sets else -1.0 for j in every.tolist()]]
        )

        def condition(j: int) -> Condition:
            kind, bins = int(scores[j].argmax()), np.arange(self._counts[j])
            if kind > 1:
                return Condition(
                    j, sets[j][1] if kind == 4 else (bins == bins[-1]) == (kind == 2), _KINDS[kind]
                )
            # Of thresholds that do equally well, the middle one leaves room on both sides.
            ties = np.flatnonzero(cuts[j, kind] >= scores[j, kind] - 1e-12)
            at = int(ties[len(ties) // 2])
            return Condition(
                j, (bins > at) & (bins < bins[-1]) if kind else bins <= at, _KINDS[kind], at
            )

        return [
            [*conditions, condition(j)]
            for j in np.argsort(-scores.max(axis=1), kind="stable")[:most].tolist()
        ]

    def _improved(self, best: list[Condition], revises: bool) -> list[Condition]:
        for _ in range(2 * MOST_CONDITIONS):
            if self.quality(best) > 1 - _WORTH_A_CONDITION:
                break
            trial = self._extended(best)[0] if len(best) < MOST_CONDITIONS else best
            # A condition that was chosen first is too strict once the others help it.
            for _ in range(len(trial) * revises):
                trial = max(
                    [trial[1:] or trial, [*trial[1:], trial[0]], self._extended(trial[1:])[0]],
                    key=self._worth,
                )
            if self._worth(trial) <= self._worth(best) + 1e-9:
                break
            best = trial
        return best

    def _best_set(self, found: Floats) -> tuple[float, Mask]:
        """IN the most precise values, or NOT IN the least.

        Only that can take the first bin, "other".
        """
        (covered, hits), passes = found, np.zeros(found.shape[1], bool)
        seen = 1 + np.flatnonzero(covered[1:-1])
        if not len(seen):
            return -1.0, passes
        seen = seen[np.argsort(-hits[seen] / covered[seen], kind="stable")]
        first, last = seen[:_MOST_VALUES], seen[::-1][:_MOST_VALUES]
        sides = (
            np.cumsum(found[:, first], axis=1),
            found[:, :-1].sum(axis=1, keepdims=True) - np.cumsum(found[:, last], axis=1),
        )
        scores = np.array(
            [
                _score(own[1], own[0], self._size) - 1e-3 * (np.arange(len(first)) + n / 10)
                for n, own in enumerate(sides)
            ]
        )
        is_negated, count = np.unravel_index(scores.argmax(), scores.shape)
        passes[:-1] = is_negated
        passes[(last if is_negated else first)[: count + 1]] = not is_negated
        return float(scores.max()), passes
