"""The numbers behind a report's heat map and its charts of single columns."""

from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.describe.contrasts import Contrasts, ShareContrasts
from dask_scalable.describe.tables import Document
from dask_scalable.formatting import (
    MISSING,
    all_readable,
    clock_time,
    percent,
    readable,
    whole_percent,
)
from dask_scalable.models.results.membership import Membership
from dask_scalable.ui.chart_numbers import chart_quantiles, shortened

# A box plot's whiskers, box and median.
_BOX_QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_MAX_LEVELS_IN_A_BAR = 7
# A bar shows its column's other values, or its gaps, only if they exceed this share somewhere.
_MIN_REST_SHARE = 0.005

# In the heat map, a categorical column gets several stripes only while columns are few.
_MAX_STRIPES_OF_A_COLUMN = 3
_FEW_COLUMNS = 12
# A column's gaps get a stripe if their share differs this much between clusters, or is this large.
_TELLING_GAP_RANGE = 0.05
_LARGE_GAP_SHARE = 0.5


def level_variance_between(contrasts: Contrasts, cluster_shares: Floats) -> Floats:
    """Return the variance between clusters of each level's share, as (n_levels,).

    cluster_shares: (k,), each cluster's share of the table
    """
    categories = contrasts.categories
    return cluster_shares @ (categories.shares - categories.table_shares) ** 2


class ColumnCharts:
    """The charts of some clusters, in the `max_columns` columns that tell clusters apart best.

    A column's position counts the numeric columns first, and then the categorical ones.

    cluster_shares: (k,), each cluster's share of the table
    clusters: (n_shown,), the numbers of the clusters to show
    """

    def __init__(
        self,
        membership: Membership,
        contrasts: Contrasts,
        *,
        cluster_shares: Floats,
        clusters: Ints,
        max_columns: int,
    ) -> None:
        self._membership = membership
        self._contrasts = contrasts
        self._clusters = clusters
        self._n_numeric = len(contrasts.numeric_columns)
        self._level_variance = level_variance_between(contrasts, cluster_shares)
        self._explained = self._explained_shares(cluster_shares)
        most_explained_first = np.argsort(-self._explained, kind="stable")
        is_in_table = np.array([column.ruler is None for column in contrasts.columns])
        in_table = most_explained_first[is_in_table[most_explained_first]]
        self._positions: list[int] = in_table[:max_columns].tolist()

    @property
    def names(self) -> list[str]:
        """The names of the columns that are charted, the most telling first."""
        return [self._contrasts.columns[position].name for position in self._positions]

    def _explained_shares(self, cluster_shares: Floats) -> Floats:
        """Return the share of each column's variance that lies between clusters."""
        of_numbers = cluster_shares @ self._contrasts.numbers.effects**2
        column_of_level = self._contrasts.vocabulary.column_of
        table_shares = self._contrasts.categories.table_shares
        between = np.bincount(column_of_level, self._level_variance)
        total = np.bincount(column_of_level, table_shares * (1 - table_shares))
        return np.append(of_numbers, between / np.maximum(total, 1e-12))

    def _ranked_levels(self, position: int, merit: Floats) -> list[int]:
        """Return the levels that occur in a categorical column, by falling `merit`, (n_levels,)."""
        levels = self._contrasts.levels_of(position - self._n_numeric)
        levels = levels[self._contrasts.categories.table_shares[levels] > 0]
        return levels[np.argsort(-merit[levels], kind="stable")].tolist()

    def heat_map(self) -> list[Document]:
        """Return a stripe for each numeric column, the most telling categories, and gaps."""
        stripes = []
        for position in self._positions:
            if position < self._n_numeric:
                stripes.append(self._numeric_stripe(position))
            else:
                stripes += self._category_stripes(position)
            gaps = self._contrasts.gaps
            gap_shares = gaps.shares[self._clusters, position]
            if np.ptp(gap_shares) >= _TELLING_GAP_RANGE or gap_shares.max() >= _LARGE_GAP_SHARE:
                name = f"{self._contrasts.columns[position].name}: {MISSING}"
                stripes.append(self._share_stripe(name, gaps, position))
        return stripes

    def _numeric_stripe(self, position: int) -> Document:
        """Return a numeric column's effect in each cluster, with its mean or median as text."""
        numbers = self._contrasts.numbers
        column = self._contrasts.columns[position]
        averages = numbers.averages(position, numbers.measures(position)[0])
        values = [
            column.to_json_value(average) if average == average else None
            for average in averages.of_clusters[self._clusters].tolist()
        ]
        texts = all_readable(values)
        table_text = readable(column.to_json_value(averages.of_table))
        if column.is_time_of_day:
            texts = list(map(clock_time, values))
            table_text = "" if np.isnan(averages.of_table) else clock_time(averages.of_table)
        return {
            "name": f"{column.name} (median)" if averages.measure == "median" else column.name,
            "effects": shortened(numbers.effects[self._clusters, position]),
            "texts": texts,
            "table": table_text,
        }

    def _share_stripe(self, name: str, contrasts: ShareContrasts, position: int) -> Document:
        """Return the stripe of one level, or of one column's gaps."""
        return {
            "name": name,
            "effects": shortened(contrasts.effects[self._clusters, position]),
            "texts": [whole_percent(share) for share in contrasts.shares[self._clusters, position]],
            "table": percent(contrasts.table_shares[position]),
        }

    def _category_stripes(self, position: int) -> list[Document]:
        """Return the stripes of the values of a column that differ most between clusters."""
        categories = self._contrasts.categories
        column = self._contrasts.columns[position]
        levels = self._ranked_levels(position, merit=self._level_variance)
        n_stripes = _MAX_STRIPES_OF_A_COLUMN
        # Of two values, the second only mirrors the first.
        if len(levels) == 2 or len(self._positions) > _FEW_COLUMNS:
            n_stripes = 1
        stripes = []
        for level in levels[:n_stripes]:
            name = f"{column.name}: {self._contrasts.category(level)}"
            stripes.append(self._share_stripe(name, categories, level))
        return stripes

    def distributions(self) -> list[Document]:
        """Return a chart for each column, which shows the whole table and then each cluster."""
        charts = []
        for rank in self._contrasts.with_repeats_last(self.names):
            position = self._positions[rank]
            chart: Document = {
                "name": self._contrasts.columns[position].name,
                "explained": min(float(self._explained[position]), 1.0),
            }
            if position < self._n_numeric:
                chart |= self._box_plots(position)
            else:
                chart |= self._stacked_bars(position)
            charts.append(chart)
        return charts

    def _box_plots(self, position: int) -> Document:
        """Return a numeric column's quantiles. A cluster that has no value gets None."""
        membership = self._membership
        values = self._spread_values[:, position]
        weight = membership.rows.weight
        groups = [np.arange(len(values))]
        groups += [membership.members[cluster] for cluster in self._clusters]
        turn = membership.turns.get(position)
        middle = None if turn is None else turn.mean(values, weight)
        boxes = []
        for rows in groups:
            group_values = values[rows]
            if turn is not None:
                # A box that lies across the end of the turn stays in one piece.
                group_values = turn.unwrapped(group_values, weight[rows], near=middle)
            boxes.append(chart_quantiles(group_values, weight[rows], _BOX_QUANTILES))

        is_positive = all(min(box) > 0 for box in boxes if box is not None)
        is_log = position in self._contrasts.numbers.skewed and is_positive
        column = self._contrasts.columns[position]
        is_time = column.kind == "timestamp" or column.is_time_of_day
        if is_time:
            boxes = [_in_milliseconds(box) for box in boxes]
        return {
            "boxes": boxes,
            "is_time": is_time,
            "is_clock": column.is_time_of_day,
            "is_log": is_log,
        }

    @cached_property
    def _spread_values(self) -> Floats:
        """The membership's numbers, (n_rows, n_numeric), with NaN at gaps.

        A cell without sampled rows stands for them with one draw from its Gaussian, not its mean.
        """
        summary = self._membership.summary
        values = self._membership.rows.values.copy()
        deviations = np.sqrt(summary.cells.variance[self._membership.unsampled])
        # A cell's plain deviation says nothing of a column that wraps.
        deviations[:, list(self._membership.turns)] = 0.0
        draws = np.random.default_rng(0).standard_normal(deviations.shape)
        values[len(summary.sample) :] += deviations * draws
        return np.clip(values, summary.totals.low, summary.totals.high)

    def _stacked_bars(self, position: int) -> Document:
        """Return the shares of a categorical column's commonest values, the rest, and its gaps."""
        contrasts = self._contrasts
        categories = contrasts.categories
        shares = np.vstack([categories.table_shares, categories.shares[self._clusters]])
        commonest = self._ranked_levels(position, merit=categories.table_shares)
        bars: list[Document] = [
            {"name": str(contrasts.category(level)), "shares": shortened(shares[:, level])}
            for level in commonest[:_MAX_LEVELS_IN_A_BAR]
            # "Other" has no text, and is a part of the rest.
            if contrasts.vocabulary.text(level) is not None
        ]
        column_shares = shares[:, contrasts.levels_of(position - self._n_numeric)].sum(axis=1)
        rest = column_shares - np.sum([bar["shares"] for bar in bars], axis=0)
        gaps = np.append(
            contrasts.gaps.table_shares[position], contrasts.gaps.shares[self._clusters, position]
        )
        return {"bars": bars, "rest": _part_if_seen(rest), "missing": _part_if_seen(gaps)}


def _part_if_seen(shares: Floats) -> list[float] | None:
    """Return one part's share of each bar, or None if it is too small to see in all of them."""
    if shares.max() <= _MIN_REST_SHARE:
        return None
    return shortened(np.maximum(shares, 0))


def _in_milliseconds(box: list[float] | None) -> list[float] | None:
    """Convert a box plot of seconds to the unit in which a page's scripts count time."""
    if box is None:
        return None
    return [seconds * 1000 for seconds in box]
