"""How far each cluster is from the whole table, column by column.

Such a difference is called an effect. For a number it is in the table's standard deviations, and
for a share it is Cohen's h, which is on a like scale.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.describe.centres import shown_level
from dask_scalable.describe.members import ValueShares, member_cells
from dask_scalable.features.rulers import Turn
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.membership import Membership
from dask_scalable.summary.cells import Cells

# The values of a column speak for a cluster if half of its rows have one; or else, if a fifth of
# them do, and those are not few.
_AMPLE_KNOWN_SHARE = 0.5
_MIN_KNOWN_SHARE = 0.2
_MIN_KNOWN_ROWS = 30
# Outliers that move the table's mean by this many standard deviations make it no yardstick.
_MAX_PULL_OF_OUTLIERS = 0.1
_MIN_VARIANCE_ON_A_CIRCLE = 1e-14

# A column that is correlated above this with an earlier one only repeats it.
_REPEATING_CORRELATION = 0.65
_MAX_EARLIER_COLUMNS = 8
_CELLS_FOR_CORRELATIONS = 2000


def cohens_h(shares: Floats, table_shares: Floats) -> Floats:
    """Return the effect of each share against that of the table. The shapes must broadcast."""
    angles = np.arcsin(np.sqrt(np.clip(shares, 0, 1)))
    table_angles = np.arcsin(np.sqrt(np.clip(table_shares, 0, 1)))
    return 2 * (angles - table_angles)


@dataclass(frozen=True)
class ShareContrasts:
    """The clusters against the table in some shares of all their rows, with a value or without."""

    shares: Floats  # (k, n)
    table_shares: Floats  # (n,)
    effects: Floats  # (k, n)


def _share_contrasts(shares: Floats, table_shares: Floats, members: Cells) -> ShareContrasts:
    has_members = members.weight[:, None] > 0
    return ShareContrasts(shares, table_shares, cohens_h(shares, table_shares) * has_members)


class Averages(NamedTuple):
    """The means or the medians of one numeric column, in the table's units."""

    measure: str  # "mean" or "median"
    of_clusters: Floats  # (k,), NaN where a cluster has no value
    of_table: float
    # (k,): how far each cluster's figure is from the table's, on the scale of effects
    effects: Floats


class NumericContrasts:
    """The clusters against the table in its numeric columns.

    A skewed column is judged as the model sees it, on a logarithmic scale, and outliers have no
    say. Such columns are best shown by their medians, which a long tail does not move.

    Attributes
    ----------
    effects : (k, n_numeric)
        They are 0 where too few of a cluster's rows have the column.
    narrowness : (k, n_numeric)
        The cluster's standard deviation over the table's; 1 if the column is only described.
    skewed
        The positions of the columns that are on a logarithmic scale.
    """

    def __init__(
        self, clustering: Clustering, membership: Membership, members: Cells, is_known: Mask
    ) -> None:
        fit = clustering.fit
        table = membership.summary.whole
        clustered = membership.numeric
        self._membership = membership
        self._members = members
        self._averages: dict[tuple[int, str], Averages] = {}
        self._log_scale = np.zeros(table.mean.shape[1])
        self._log_scale[clustered] = clustering.space.log_scale
        self.skewed = frozenset(np.flatnonzero(self._log_scale).tolist())

        # The table's mean and standard deviation in the model's own space.
        total_weight = fit.weight.sum()
        scaled_mean = fit.weight @ fit.model.means / total_weight
        squares = (fit.model.means - scaled_mean) ** 2 + fit.variance
        scaled_deviation = np.sqrt(fit.weight @ squares / total_weight)

        deviation_ratio = np.sqrt(fit.variance) / np.maximum(scaled_deviation, 1e-300)
        self.narrowness = np.ones(members.mean.shape)
        self.narrowness[:, clustered] = np.where(scaled_deviation > 0, deviation_ratio, 1.0)

        offsets = members.mean - table.mean[0]
        deviation = np.sqrt(table.variance[0])
        pull_of_outliers = np.zeros(len(deviation))
        if clustering.settings.model.scale == "auto":
            scale = clustering.space.scale
            offsets[:, clustered] = _scaled_offsets(membership) * scale
            deviation[clustered] = scaled_deviation * scale
            if membership.is_outlier.any():
                others = membership.summary.cells.grouped(np.where(membership.is_outlier, -1, 0), 1)
                pull_of_outliers = np.abs(table.mean[0] - others.mean[0])
        self._deviation = np.where(deviation > 0, deviation, np.inf)
        self._is_pulled = pull_of_outliers > _MAX_PULL_OF_OUTLIERS * self._deviation
        self.effects = offsets / self._deviation * is_known
        for position, turn in membership.turns.items():
            self.effects[:, position] = self._effects_on_circle(position, turn)
            self.effects[~is_known[:, position], position] = 0.0

    def _effects_on_circle(self, position: int, turn: Turn) -> Floats:
        """Return each cluster's distance from the table, with the column's values on a circle.

        The sign tells which way round is the shorter.
        """
        rows = self._membership.rows
        directions = [
            turn.mean_direction(rows.values[group, position], rows.weight[group])
            for group in self._groups
        ]
        of_clusters = np.array(directions[:-1])
        of_table = directions[-1]
        deviation = np.sqrt(max(1 - abs(of_table) ** 2, _MIN_VARIANCE_ON_A_CIRCLE))
        way = np.angle(of_clusters * np.conj(of_table))
        return np.copysign(np.abs(of_clusters - of_table) / deviation, way)

    @property
    def _groups(self) -> list[Ints | slice]:
        """The rows of each cluster, and then those of the table."""
        return [*self._membership.members, slice(None)]

    def measures(self, position: int) -> tuple[str, str]:
        """Return the names of a column's two kinds of average, the more telling first."""
        if position in self._membership.turns:
            return ("mean", "median")
        if position in self.skewed or self._is_pulled[position]:
            return ("median", "mean")
        return ("mean", "median")

    def averages(self, position: int, measure: str) -> Averages:
        """Return a column's means or medians, which are worked out when they are first needed."""
        if (position, measure) not in self._averages:
            values = self._means(position) if measure == "mean" else self._medians(position)
            judged = values
            if position in self.skewed:
                judged = np.arcsinh(values / self._log_scale[position])
            effects = (judged[:-1] - judged[-1]) / self._deviation[position]
            averages = Averages(measure, values[:-1], float(values[-1]), effects)
            self._averages[position, measure] = averages
        return self._averages[position, measure]

    def _means(self, position: int) -> Floats:
        """Return each cluster's mean, and then the table's: (k + 1,)."""
        if (turn := self._membership.turns.get(position)) is not None:
            rows = self._membership.rows
            return np.array(
                [
                    turn.mean(rows.values[group, position], rows.weight[group])
                    for group in self._groups
                ]
            )
        summary = self._membership.summary
        has_values = self._members.known_weight[:, position] > 0
        of_clusters = np.where(has_values, self._members.mean[:, position], np.nan)
        means = summary.origin[position] + np.append(of_clusters, summary.whole.mean[0, position])
        # Rounding must not take a mean of zeros below zero.
        return np.clip(means, summary.totals.low[position], summary.totals.high[position])

    def _medians(self, position: int) -> Floats:
        """Return each cluster's median, and then the table's: (k + 1,)."""
        membership = self._membership
        half = np.array([0.5])
        return np.concatenate([membership.quantiles(position, rows, half) for rows in self._groups])


def _scaled_offsets(membership: Membership) -> Floats:
    """Return the members' means less the table's, in the model's space and without outliers.

    The shape is (k, n_features). A cluster without a value has 0.
    """
    rows = membership.features
    label = np.where(membership.is_outlier[membership.cell], -1, membership.label)
    origin = np.zeros(rows.values.shape[1])
    clusters = Cells.from_rows(rows, origin, label, len(membership.members), n_levels=0)
    return np.where(clusters.known_weight > 0, clusters.mean - clusters.whole().mean, 0.0)


def _is_known_enough(gap_shares: Floats, members: Cells, rows_per_weight: float) -> Mask:
    """Tell where enough of a cluster's rows have a column for their values to speak for it."""
    known_shares = (1 - gap_shares) * (members.weight[:, None] > 0)
    known_rows = known_shares * members.weight[:, None] * rows_per_weight
    are_many = (known_shares >= _MIN_KNOWN_SHARE) & (known_rows >= _MIN_KNOWN_ROWS)
    return are_many | (known_shares >= _AMPLE_KNOWN_SHARE)


class Contrasts:
    """The clusters against the whole table, in all the columns that were read.

    Where one number stands for a column of either kind, it counts the numeric columns first and
    then the categorical ones, as `columns` does.

    Attributes
    ----------
    numbers, categories, gaps
        The contrasts in each numeric column, in each level, and in how often a column is missing.
    is_known : (k, n_columns)
        Whether enough of the cluster's rows have the column for their values to speak for it.
    """

    def __init__(self, clustering: Clustering, membership: Membership) -> None:
        schema = membership.schema
        self.numeric_columns = schema.numeric
        self.categorical_columns = schema.categorical
        self.columns = self.numeric_columns + self.categorical_columns
        self.vocabulary = membership.summary.vocabulary

        summary = membership.summary
        members = member_cells(clustering, membership)
        shares = ValueShares.of(members, self.vocabulary)
        table_shares = ValueShares.of(summary.whole, self.vocabulary)
        self.categories = _share_contrasts(shares.levels, table_shares.levels[0], members)
        self.gaps = _share_contrasts(shares.gaps, table_shares.gaps[0], members)
        rows_per_weight = summary.rows / float(summary.whole.weight[0])
        self.is_known = _is_known_enough(shares.gaps, members, rows_per_weight)
        has_numbers = self.is_known[:, : len(self.numeric_columns)]
        self.numbers = NumericContrasts(clustering, membership, members, has_numbers)

        # The positions, each among its own kind, of the clustered columns that a person can read.
        # A vector's positions mean nothing alone.
        is_plain = [column.source not in schema.vectors for column in self.numeric_columns]
        clustered = schema.positions_of(clustering.scan.schema.in_table)
        self.readable_numeric = np.intersect1d(clustered.numeric, np.flatnonzero(is_plain))
        self.readable_categorical = clustered.categorical
        # The same, as positions among all columns.
        self.readable = np.append(
            self.readable_numeric, len(self.numeric_columns) + self.readable_categorical
        )

        self.membership = membership
        self._rulers = clustering.scan.schema.rulers
        self._unit_patterns = _unit_patterns(clustering.scan)

    def ranked_levels(self, position: int) -> Ints | None:
        """Return a categorical column's levels from the lowest, if the model keeps their order."""
        for ruler in self._rulers:
            if ruler.columns[0] == self.categorical_columns[position]:
                levels = [self.vocabulary.level_of.get((position, text)) for text in ruler.levels]
                return np.array([level for level in levels if level is not None], np.int64)
        return None

    def levels_of(self, position: int) -> Ints:
        """Return the levels of the categorical column at this position among its kind."""
        return np.flatnonzero(self.vocabulary.column_of == position)

    def category(self, level: int) -> Any:
        """Return the value that a level stands for, as the table would have it."""
        column = self.categorical_columns[self.vocabulary.column_of[level]]
        return shown_level(column, self.vocabulary, level)

    def telling_columns(self, cluster: int) -> list[int]:
        """Return the readable clustered columns, with those first that set the cluster apart."""
        gap_strength = np.abs(self.gaps.effects[cluster])
        n_numeric = len(self.numeric_columns)
        numeric_strength = np.abs(self.numbers.effects[cluster]) + gap_strength[:n_numeric]
        # A categorical column is as strong as its strongest level, or its gaps.
        categorical_strength = gap_strength[n_numeric:]
        level_strength = np.abs(self.categories.effects[cluster])
        np.maximum.at(categorical_strength, self.vocabulary.column_of, level_strength)

        strength = np.append(numeric_strength, categorical_strength)
        return self.readable[np.argsort(-strength[self.readable], kind="stable")].tolist()

    def with_repeats_last(self, names: list[str]) -> list[int]:
        """Return the positions of `names`, with those last that only repeat an earlier column."""
        informative: list[int] = []
        repeats: list[int] = []
        for position, name in enumerate(names):
            earlier_names = [names[earlier] for earlier in informative[:_MAX_EARLIER_COLUMNS]]
            if any(self._are_correlated(name, earlier) for earlier in earlier_names):
                repeats.append(position)
            else:
                informative.append(position)
        return informative + repeats

    def _are_correlated(self, first: str, second: str) -> bool:
        """Tell whether two columns are both numeric, clustered on, and strongly correlated."""
        if first not in self._unit_patterns or second not in self._unit_patterns:
            return False
        correlation = self._unit_patterns[first] @ self._unit_patterns[second]
        return bool(abs(correlation) > _REPEATING_CORRELATION)


def _unit_patterns(scan: Scan) -> dict[str, Floats]:
    """Return each clustered numeric column's offsets over some cells, scaled to unit length.

    The dot product of two of these is the correlation of their columns.
    """
    summary = scan.summary
    step = len(summary.cells) // _CELLS_FOR_CORRELATIONS + 1
    cells = summary.cells.take(np.arange(0, len(summary.cells), step))
    offsets = np.nan_to_num(cells.mean_with_gaps() - summary.whole.mean[0])
    patterns = (offsets * np.sqrt(cells.weight)[:, None]).T
    patterns /= np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
    names = [column.name for column in scan.schema.numeric]
    return dict(zip(names, patterns, strict=True))
