"""The search for a short rule that picks a cluster: a conjunction of conditions on binned columns.

Conditions are added greedily, and each is then chosen again given the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.groups import add_histograms

MOST_CONDITIONS = 4
_MOST_VALUES = 5  # in the list of an IN

# A further condition must raise the score by this much, or it is only harder to read.
_CONDITION_COST = 0.008
# A test for null alone is the last choice, since a comparison implies it.
_NULL_TEST_COST = 5e-4
# Each further value in a list must earn this much, and NOT IN a tenth of it.
_VALUE_COST = 1e-3
# Once a rule is worth this much, no other start is tried.
_GOOD_WORTH = 0.88
_IMPOSSIBLE = -1.0  # the score of a condition that a column does not allow

_KINDS = ("<", ">=", "null", "not null", "in")


class Condition(NamedTuple):
    """A test of one column."""

    column: int  # its place among those searched
    passes: Mask  # of each of the column's bins. The last bin is for missing values.
    kind: str  # one of `_KINDS`
    edge: int = 0  # for a comparison, the place of its threshold among the column's edges


class Binned(NamedTuple):
    """A column as the bin of each row. There are `len(edges) + 2` bins, the last for gaps."""

    edges: Floats  # thresholds, or a categorical column's levels, with its "other" first
    bins: Ints  # of each row
    is_numeric: bool

    @staticmethod
    def of_numbers(values: Floats, edges: Floats) -> "Binned":
        """Bin numbers, so that bin `i` holds those from `edges[i - 1]` to below `edges[i]`."""
        bins = np.searchsorted(edges, values, side="right").astype(np.int32)
        bins[np.isnan(values)] = len(edges) + 1
        return Binned(edges, bins, is_numeric=True)

    @staticmethod
    def of_codes(codes: Ints, levels: Ints) -> "Binned":
        """Bin category codes by their place among the column's ascending `levels`."""
        bins = np.searchsorted(levels, codes).astype(np.int32)
        bins[codes < 0] = len(levels) + 1
        return Binned(levels, bins, is_numeric=False)


class _ValueSet(NamedTuple):
    """The best IN or NOT IN of a categorical column."""

    score: float
    passes: Mask  # of each bin


class RuleSearch:
    """The search for one cluster's rule among the `columns`.

    is_member, weight: (n_rows,)
    """

    def __init__(self, columns: Sequence[Binned], is_member: Mask, weight: Floats) -> None:
        self._columns = columns
        self._is_member = is_member
        self._weight = weight
        self._size = float(weight @ is_member)
        no_columns = np.empty((len(weight), 0), np.int32)
        self._bins = np.column_stack([no_columns, *(column.bins for column in columns)])
        self._n_bins = np.array([len(column.edges) + 2 for column in columns], np.int64)
        n_thresholds = np.array(
            [len(column.edges) if column.is_numeric else 0 for column in columns]
        )
        # (n_columns, most bins): whether a threshold stands after the bin.
        self._has_threshold = np.arange(self._n_bins.max(initial=0)) < n_thresholds[:, None]
        self._passing_rows: dict[tuple[int, bytes], Mask] = {}

    def best(self, effort: int) -> list[Condition]:
        """Return the best rule that is found from up to `effort` first conditions.

        With an `effort` of 0 the search is plainly greedy, and revises no condition.
        """
        if not self._columns or not self._size:
            return []
        starts = self._extensions([], most=max(effort, 1))
        best = self._improve(starts[0], revises=effort > 0)
        if effort > 1 and self._worth(best) < _GOOD_WORTH:
            starts.insert(1, self._loose_start())
        for start in starts[1:effort]:
            if self._worth(best) >= _GOOD_WORTH:
                break
            best = max(best, self._improve(start, revises=True), key=self._worth)
        return best

    def quality(self, conditions: Sequence[Condition]) -> float:
        """Return the lesser of a rule's precision and recall, which is 0 for an empty cluster."""
        if not self._size:
            return 0.0
        is_covered = self._covered(conditions)
        hits = self._weight @ (is_covered & self._is_member)
        return float(hits / max(self._weight @ is_covered, self._size))

    def _covered(self, conditions: Sequence[Condition]) -> Mask:
        """Return whether each row passes all the conditions."""
        is_covered = np.ones(len(self._weight), bool)
        for condition in conditions:
            key = (condition.column, condition.passes.tobytes())
            if key not in self._passing_rows:
                bins = self._columns[condition.column].bins
                self._passing_rows[key] = condition.passes.take(bins)
            is_covered &= self._passing_rows[key]
        return is_covered

    def _worth(self, conditions: Sequence[Condition]) -> float:
        """Return a rule's score, less the cost of its length."""
        rows = np.flatnonzero(self._covered(conditions))
        weight = self._weight[rows]
        score = _score(weight @ self._is_member[rows], weight.sum(), self._size)
        return float(score) - _CONDITION_COST * len(conditions)

    def _loose_start(self) -> list[Condition]:
        """Return a rule of full length whose first conditions favour recall.

        No single step may help where a looser start and several more conditions do.
        """
        conditions: list[Condition] = []
        for steps_left in range(MOST_CONDITIONS, 0, -1):
            conditions = self._extend(conditions, patience=float(steps_left))
        return conditions

    def _improve(self, rule: list[Condition], revises: bool) -> list[Condition]:
        """Add conditions to a rule, and perhaps revise them, for as long as its worth rises."""
        for _ in range(2 * MOST_CONDITIONS):
            if self.quality(rule) > 1 - _CONDITION_COST:
                break
            trial = self._extend(rule) if len(rule) < MOST_CONDITIONS else rule
            if revises:
                trial = self._revise(trial)
            if self._worth(trial) <= self._worth(rule) + 1e-9:
                break
            rule = trial
        return rule

    def _revise(self, rule: list[Condition]) -> list[Condition]:
        """Drop, keep or replace each condition in turn.

        A condition that was chosen first is too strict once the others help it.
        """
        for _ in range(len(rule)):
            oldest, *others = rule
            dropped = others or rule
            kept = [*others, oldest]
            replaced = self._extend(others)
            rule = max([dropped, kept, replaced], key=self._worth)
        return rule

    def _extend(self, conditions: list[Condition], patience: float = 1.0) -> list[Condition]:
        """Return the rule with the best further condition."""
        return self._extensions(conditions, patience)[0]

    def _extensions(
        self, conditions: list[Condition], patience: float = 1.0, most: int = 1
    ) -> list[list[Condition]]:
        """Return the rule with one more condition, once for each of the `most` best columns.

        Other clusters' rows count `1 / patience` each, since later conditions may remove them.
        """
        histograms = np.zeros((len(self._columns), 2, self._has_threshold.shape[1]))
        rows = np.flatnonzero(self._covered(conditions))
        add_histograms(self._bins, self._is_member, self._weight, rows, histograms)
        # From here on the two sides are the rows covered and the members among them.
        histograms[:, 0] = histograms[:, 1] + histograms[:, 0] / patience

        missing = histograms[np.arange(len(self._columns)), :, self._n_bins - 1]
        below = np.cumsum(histograms, axis=2)
        known = below[:, :, -1] - missing
        above = known[:, :, None] - below
        threshold_scores = np.stack(
            [self._threshold_scores(below), self._threshold_scores(above)], axis=1
        )
        value_sets = {
            j: _best_value_set(histograms[j, :, : self._n_bins[j]], self._size)
            for j, column in enumerate(self._columns)
            if not column.is_numeric
        }

        scores = np.full((len(self._columns), len(_KINDS)), _IMPOSSIBLE)
        scores[:, :2] = threshold_scores.max(axis=2)
        scores[:, 2] = _score(missing[:, 1], missing[:, 0], self._size) - _NULL_TEST_COST
        scores[:, 3] = _score(known[:, 1], known[:, 0], self._size) - _NULL_TEST_COST
        for j, value_set in value_sets.items():
            scores[j, 4] = value_set.score

        rules = []
        for j in np.argsort(-scores.max(axis=1), kind="stable")[:most].tolist():
            choice = int(scores[j].argmax())
            kind = _KINDS[choice]
            if kind == "in":
                condition = Condition(j, value_sets[j].passes, kind)
            elif kind in ("null", "not null"):
                condition = _null_test(j, kind, self._n_bins[j])
            else:
                condition = _comparison(j, kind, threshold_scores[j, choice], self._n_bins[j])
            rules.append([*conditions, condition])
        return rules

    def _threshold_scores(self, passing: Floats) -> Floats:
        """Score each threshold of each column.

        passing: (n_columns, 2, most bins), the rows and the members that each threshold lets by.
        """
        has_threshold = self._has_threshold
        scores = np.full(has_threshold.shape, _IMPOSSIBLE)
        covered = passing[:, 0][has_threshold]
        hits = passing[:, 1][has_threshold]
        scores[has_threshold] = _score(hits, covered, self._size)
        return scores


def _score(hits: Any, covered: Any, size: float) -> Any:
    """Return a score between F1 and the lesser of precision and recall, so that both end high."""
    return hits / (0.75 * np.maximum(covered, size) + 0.25 * np.minimum(covered, size))


def _null_test(column: int, kind: str, n_bins: int) -> Condition:
    is_missing = np.arange(n_bins) == n_bins - 1
    return Condition(column, is_missing if kind == "null" else ~is_missing, kind)


def _comparison(column: int, kind: str, scores: Floats, n_bins: int) -> Condition:
    """Return the comparison with the threshold whose score is best."""
    # Of thresholds that do equally well, the middle one leaves room on both sides.
    ties = np.flatnonzero(scores >= scores.max() - 1e-12)
    edge = int(ties[len(ties) // 2])
    bins = np.arange(n_bins)
    passes = bins <= edge if kind == "<" else bins > edge
    passes[-1] = False
    return Condition(column, passes, kind, edge)


def _best_value_set(histogram: Floats, size: float) -> _ValueSet:
    """Return the better of IN the most precise values and NOT IN the least precise.

    Only NOT IN can take the first bin, "other", which has no value to name.

    histogram: (2, n_bins), the rows covered and the members among them.
    """
    covered, hits = histogram
    passes = np.zeros(len(covered), bool)
    seen = 1 + np.flatnonzero(covered[1:-1])
    if not len(seen):
        return _ValueSet(_IMPOSSIBLE, passes)
    by_precision = seen[np.argsort(-hits[seen] / covered[seen], kind="stable")]
    most_precise = by_precision[:_MOST_VALUES]
    least_precise = by_precision[::-1][:_MOST_VALUES]

    # Both are (2, n_values): the rows and members that pass, as the list grows.
    inside = np.cumsum(histogram[:, most_precise], axis=1)
    known = histogram[:, :-1].sum(axis=1, keepdims=True)
    outside = known - np.cumsum(histogram[:, least_precise], axis=1)
    further_values = np.arange(len(most_precise))
    in_scores = _score(inside[1], inside[0], size) - _VALUE_COST * further_values
    not_in_scores = _score(outside[1], outside[0], size) - _VALUE_COST * (further_values + 0.1)

    if in_scores.max() >= not_in_scores.max():
        passes[most_precise[: in_scores.argmax() + 1]] = True
        return _ValueSet(float(in_scores.max()), passes)
    passes[:-1] = True
    passes[least_precise[: not_in_scores.argmax() + 1]] = False
    return _ValueSet(float(not_in_scores.max()), passes)
