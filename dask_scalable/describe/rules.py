"""A short rule for each cluster, on the table's own columns and with round thresholds.

This module chooses the rows, the columns and the thresholds to try. The search itself is in
`selection/rules.py`, and `rule_sql.py` writes its conditions as SQL.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, weighted_quantiles
from dask_scalable.describe.contrasts import Contrasts
from dask_scalable.describe.rule_sql import Gaps, RuleWriter
from dask_scalable.describe.tables import Document
from dask_scalable.models.results.membership import Membership
from dask_scalable.schema import Column
from dask_scalable.selection.rules import Binned, Condition, RuleSearch
from dask_scalable.settings import Settings
from dask_scalable.sources.arrow_types.missing import MissingValues

_SEARCHED_ROWS = 12_000
_MIN_ROWS_OF_A_CLUSTER = 200

# Thresholds are tried at these quantiles of the table, and near the edges of each cluster.
_TABLE_QUANTILES = np.linspace(0, 1, 65)
_CLUSTER_QUANTILES = np.array([0, 0.03, 0.1, 0.9, 0.97, 1])
_ROWS_FOR_CLUSTER_QUANTILES = 500

# Times are rounded to the largest of these units of which their range has enough.
_SECONDS_IN_A_DAY = 86400
_TIME_UNIT_SECONDS = (_SECONDS_IN_A_DAY, 3600, 60)
_CLOCK_UNIT_SECONDS = (900, 300, 60)
_MIN_TIME_UNITS = 50


class _RuleBudget(NamedTuple):
    """How hard to search for each cluster's rule."""

    effort: int  # as `RuleSearch.best` takes it
    n_columns: int  # the most telling ones
    n_rows: int
    n_clusters_with_thresholds: int  # the last so many have thresholds near their own edges


def _budget_for(k: int) -> _RuleBudget:
    """Return the budget for a model of k clusters. The more there are, the quicker each search."""
    if k > 64:
        n_rows = _SEARCHED_ROWS // 4
        return _RuleBudget(effort=0, n_columns=4, n_rows=n_rows, n_clusters_with_thresholds=8)
    if k > 16:
        return _RuleBudget(
            effort=1, n_columns=8, n_rows=_SEARCHED_ROWS, n_clusters_with_thresholds=k
        )
    # A single cluster needs no condition.
    n_columns = 16 if k > 1 else 0
    return _RuleBudget(
        effort=4, n_columns=n_columns, n_rows=_SEARCHED_ROWS, n_clusters_with_thresholds=k
    )


class _RuleColumn(NamedTuple):
    """A column that is cut into bins, for conditions to choose among."""

    edges: Floats  # the thresholds as they are written, or the levels of a categorical column
    bin_of_row: Ints  # (n_rows,), for all the rows that the model holds
    searched: Binned  # for the rows that are searched


class RuleFinder:
    """Finds the rules of a model's clusters. They share the searched rows and the binned columns.

    A column's position counts the numeric columns first, and then the categorical ones.
    """

    def __init__(self, membership: Membership, contrasts: Contrasts, settings: Settings) -> None:
        self._membership = membership
        self._contrasts = contrasts
        missing = MissingValues(tuple(settings.reading.missing_values or ()))
        self._writer = RuleWriter(contrasts.columns, missing)
        self._is_cosine = settings.model.is_cosine
        self._n_numeric = len(contrasts.numeric_columns)
        k = len(membership.members)
        self._budget = _budget_for(k)
        min_rows_of_a_cluster = min(_MIN_ROWS_OF_A_CLUSTER, _SEARCHED_ROWS // k + 8)
        self._searched_rows, self._searched_weights = membership.draw_stratified(
            self._budget.n_rows, min_rows_of_a_cluster
        )
        self._searched_labels = membership.label[self._searched_rows]
        self._binned_columns: dict[int, _RuleColumn] = {}
        # A rule can take whole periods off a number, but not off a time.
        self._turns = {
            position: turn
            for position, turn in membership.turns.items()
            if turn.holds_all or contrasts.columns[position].kind == "number"
        }

    def rule(self, cluster: int) -> Document | None:
        """Return a cluster's rule, with its precision and recall on all the rows of the model.

        There is none if SQL can test none of the columns that would have to tell clusters apart.
        """
        usable = list(filter(self._can_test, self._contrasts.telling_columns(cluster)))
        if not usable and len(self._membership.members) > 1:
            return None
        conditions = self._search(cluster, usable)

        weight = self._membership.rows.weight
        covered = np.arange(len(weight))
        for condition in conditions:
            bins = self._binned(condition.column).bin_of_row.take(covered)
            covered = covered[condition.passes.take(bins)]
        covered_weight = float(weight[covered].sum())
        cluster_weight = float(weight[self._membership.members[cluster]].sum())
        shared_weight = float(weight[covered] @ (self._membership.label[covered] == cluster))

        clauses = [self._as_sql(condition) for condition in conditions]
        return {
            "where": " AND ".join(clauses) or "TRUE",
            "precision": min(shared_weight / (covered_weight or 1.0), 1.0),
            "recall": min(shared_weight / (cluster_weight or 1.0), 1.0),
        }

    def _can_test(self, position: int) -> bool:
        if self._is_cosine and position < self._n_numeric:
            # The model holds these numbers at unit length, and not as the table has them.
            return False
        return self._writer.can_test(self._contrasts.columns[position])

    def _search(self, cluster: int, usable: list[int]) -> list[Condition]:
        """Return the best conditions in the order of `usable` columns, and lower bounds first."""
        tried = usable[: self._budget.n_columns]
        columns = [self._binned(position).searched for position in tried]
        line_ups = [self._line_up(position, cluster) for position in tried]
        columns = list(map(_lined_up, columns, line_ups))
        search = RuleSearch(columns, self._searched_labels == cluster, self._searched_weights)
        found = [
            _on_own_bins(condition, line_ups[condition.column])
            for condition in search.best(self._budget.effort)
        ]
        conditions = sorted(
            _with_lists_joined(found),
            key=lambda condition: (condition.column, condition.kind == "<"),
        )
        # The search numbers the columns by their places among those that it was given.
        return [condition._replace(column=tried[condition.column]) for condition in conditions]

    def _line_up(self, position: int, cluster: int) -> Ints | None:
        """Return each bin's place on the line along which a column is searched, if it needs one.

        Ordered levels go by rank. A circle is cut open opposite the cluster.
        """
        edges = self._binned(position).edges
        n_bins = len(edges) + 1  # and then that of the gaps, which keeps its place
        places = np.full(n_bins + 1, n_bins)
        if position >= self._n_numeric:
            ranked = self._contrasts.ranked_levels(position - self._n_numeric)
            if ranked is None:
                return None
            places[np.searchsorted(edges, ranked)] = np.arange(len(ranked))
            return places
        turn = self._turns.get(position)
        if turn is None:
            return None
        centre = self._contrasts.numbers.averages(position, "mean").of_clusters[cluster]
        first_bin = np.searchsorted(edges, turn.wrapped(centre + turn.period / 2), side="right")
        places[:n_bins] = (np.arange(n_bins) - first_bin) % n_bins
        return places

    def _binned(self, position: int) -> _RuleColumn:
        """Return a column cut into bins, which is worked out when it is first needed."""
        if position not in self._binned_columns:
            self._binned_columns[position] = self._cut_into_bins(position)
        return self._binned_columns[position]

    def _cut_into_bins(self, position: int) -> _RuleColumn:
        """Bin a numeric column by round thresholds, or a categorical one by its levels."""
        rows = self._membership.rows
        if position < self._n_numeric:
            column = self._contrasts.columns[position]
            values = rows.values[:, position]
            if position in self._turns and not self._turns[position].holds_all:
                values = self._turns[position].wrapped(values)
            edges = _round_thresholds(self._threshold_candidates(values), column)
            # The SQL compares a float32 column with the threshold as a float32.
            compared_edges = edges.astype(np.float32) if column.stored == "float32" else edges
            binned = Binned.of_numbers(values, compared_edges)
        else:
            edges = self._contrasts.levels_of(position - self._n_numeric)
            binned = Binned.of_codes(rows.codes[:, position - self._n_numeric], edges)
        searched = binned._replace(bins=binned.bins[self._searched_rows])
        return _RuleColumn(edges, binned.bins, searched)

    def _threshold_candidates(self, values: Floats) -> Floats:
        """Return those of a column's values, (n_rows,), near which thresholds are worth trying."""
        membership = self._membership
        weight = membership.rows.weight
        searched = self._searched_rows
        quantiles = [weighted_quantiles(values[searched], weight[searched], _TABLE_QUANTILES)]
        for members in membership.members[-self._budget.n_clusters_with_thresholds :]:
            step = len(members) // _ROWS_FOR_CLUSTER_QUANTILES + 1
            picks = members[::step]
            quantiles.append(weighted_quantiles(values[picks], weight[picks], _CLUSTER_QUANTILES))
        return np.concatenate(quantiles)

    def _as_sql(self, condition: Condition) -> str:
        """Return one condition as SQL on the table as it is stored."""
        column = self._contrasts.columns[condition.column]
        gaps = self._gaps(condition.column)
        if condition.kind in ("null", "not null"):
            return self._writer.null_test(column, gaps, is_negated=condition.kind == "not null")

        edges = self._binned(condition.column).edges
        if condition.kind != "in":
            threshold = float(edges[condition.edge])
            return self._writer.comparison(column, gaps, condition.kind, threshold)

        if condition.column < self._n_numeric:
            return self._arc_as_sql(condition.column, condition.passes[:-1])

        # The first level is "other", which has no name. If it passes, those that fail are listed.
        level_passes = condition.passes[: len(edges)]
        is_negated = bool(level_passes[0])
        listed_levels = edges[level_passes != is_negated]
        ranked = self._contrasts.ranked_levels(condition.column - self._n_numeric)
        if ranked is not None:
            listed_levels = ranked[np.isin(ranked, listed_levels)]
        listed = [self._contrasts.category(level) for level in listed_levels.tolist()]
        all_categories = {self._contrasts.category(level) for level in edges[1:].tolist()}
        return self._writer.is_among(column, gaps, listed, all_categories, is_negated=is_negated)

    def _arc_as_sql(self, position: int, passes: Mask) -> str:
        """Return the condition for neighbouring bins of a circle. passes: (len(edges) + 1,)."""
        column = self._contrasts.columns[position]
        edges = self._binned(position).edges
        turn = self._turns[position]
        compare: Callable[[Column, Gaps, str, float], str] = self._writer.comparison
        if not turn.holds_all:
            compare = partial(self._writer.comparison_in_turn, period=turn.period)
        gaps = self._gaps(position)
        starts = edges[passes[1:] & ~passes[:-1]].tolist()
        ends = edges[passes[:-1] & ~passes[1:]].tolist()
        tests = [compare(column, gaps, ">=", start) for start in starts]
        tests += [compare(column, gaps, "<", end) for end in ends]
        if not tests:
            return "FALSE"
        if passes[0] and passes[-1]:
            return f"({' OR '.join(tests)})"
        return " AND ".join(tests)

    def _gaps(self, position: int) -> Gaps:
        """Return what the scan has seen of a column's missing values."""
        totals = self._membership.summary.totals
        # The gaps of dropped rows are not counted by column.
        n_dropped, _ = totals.set_aside.tolist()
        if position >= self._n_numeric:
            n_gaps = totals.category_gaps[position - self._n_numeric]
            return Gaps(has_any=bool(n_gaps or n_dropped), has_infinities=False)
        return Gaps(
            has_any=bool(totals.gaps[position] or n_dropped),
            has_infinities=bool(totals.infinite[position]),
        )


def _lined_up(column: Binned, places: Ints | None) -> Binned:
    """Return the column with its bins at these places, where thresholds can part them."""
    if places is None:
        return column
    return Binned(column.edges, places[column.bins].astype(np.int32), is_numeric=True)


def _on_own_bins(condition: Condition, places: Ints | None) -> Condition:
    """Turn a comparison on a lined-up column into a list of the bins that pass it."""
    if places is None or condition.kind in ("null", "not null"):
        return condition
    return condition._replace(kind="in", passes=condition.passes[places])


def _with_lists_joined(conditions: list[Condition]) -> list[Condition]:
    """Return the same rule with at most one list of values for each column."""
    others = [condition for condition in conditions if condition.kind != "in"]
    lists: dict[int, Condition] = {}
    for condition in conditions:
        if condition.kind == "in":
            earlier = lists.get(condition.column, condition)
            lists[condition.column] = condition._replace(passes=condition.passes & earlier.passes)
    return [*others, *lists.values()]


def _round_thresholds(candidates: Floats, column: Column) -> Floats:
    """Return ascending thresholds near the candidates, with just the digits that part them."""
    values = np.unique(candidates[~np.isnan(candidates)])
    if column.kind == "timestamp":
        return _round_times(values, column)
    if column.is_time_of_day:
        return _round_times_of_day(values)
    if len(values) < 2:
        return values

    # Each value is rounded down by less than the step from the one before, so it still parts them.
    decimals = -np.floor(np.log10(np.diff(values)))
    thresholds = []
    for value, n_decimals in zip(values[1:].tolist(), decimals.clip(-99, 99).tolist(), strict=True):
        factor = 10.0**n_decimals
        threshold = np.floor(value * factor + 1e-9) / factor
        # This is the number that the SQL will spell.
        thresholds.append(float(f"{threshold:.15g}"))
    return np.unique(thresholds)


def _round_times(seconds: Floats, column: Column) -> Floats:
    """Return round times near these, less any that is too far off to be written as a date."""
    if not len(seconds):
        return seconds
    # Beside a date, a database would drop a threshold's time of day.
    unit = _SECONDS_IN_A_DAY if column.stored == "date" else _time_unit(np.ptp(seconds))
    rounded = np.unique(np.round(seconds / unit) * unit)
    return rounded[[isinstance(column.to_json_value(time), str) for time in rounded.tolist()]]


def _round_times_of_day(seconds: Floats) -> Floats:
    """Return round times near these, between one midnight and the next."""
    if not len(seconds):
        return seconds
    unit = _time_unit(np.ptp(seconds), _CLOCK_UNIT_SECONDS)
    rounded = np.unique(np.round(seconds / unit) * unit)
    return rounded[(rounded > 0) & (rounded < _SECONDS_IN_A_DAY)]


def _time_unit(range_seconds: float, units: tuple[int, ...] = _TIME_UNIT_SECONDS) -> int:
    """Return the seconds in the unit that times of this range are rounded to."""
    for unit in units:
        if range_seconds > _MIN_TIME_UNITS * unit:
            return unit
    return 1
