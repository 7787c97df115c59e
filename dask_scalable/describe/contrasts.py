"""How far each cluster is from the whole table, column by column.

Such a difference is called an effect. For a number it is in the table's standard deviations, and
for a share it is Cohen's h, which is on a like scale.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.describe.centres import shares_within_columns, shown_level
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.membership import Membership

# The few values of a cluster that lacks a column this often say little about it.
_MAX_GAP_SHARE = 0.9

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
class NumericContrasts:
    """The clusters against the table in its numeric columns, in the table's units.

    A skewed column is judged as the model sees it, on a logarithmic scale. It is shown by its
    medians, which its long tail does not move.
    """

    centres: Floats  # (k, n_numeric): means, or medians for a skewed column
    table_centre: Floats  # (n_numeric,)
    effects: Floats  # (k, n_numeric)
    gap_shares: Floats  # (k, n_numeric): the share of the rows that lack the column
    table_gap_shares: Floats  # (n_numeric,)
    skewed: frozenset[int]
    # (k, n_numeric): the cluster's standard deviation over the table's; 1 if only described
    narrowness: Floats

    def gap_effects(self, cluster: int) -> Floats:
        """Return, for each column, the effect of how often the cluster lacks it."""
        return cohens_h(self.gap_shares[cluster], self.table_gap_shares)


def _numeric_contrasts(clustering: Clustering, membership: Membership) -> NumericContrasts:
    """Compare each cluster's numbers with those of the whole table."""
    fit = clustering.fit
    clusters = membership.clusters
    table = membership.summary.whole

    # The table's mean and standard deviation in the model's own space.
    total_weight = fit.weight.sum()
    scaled_mean = fit.weight @ fit.model.means / total_weight
    scaled_offsets = fit.model.means - scaled_mean
    scaled_deviation = np.sqrt(fit.weight @ (scaled_offsets**2 + fit.variance) / total_weight)

    deviation_ratio = np.sqrt(fit.variance) / np.maximum(scaled_deviation, 1e-300)
    narrowness = np.ones(clusters.mean.shape)
    narrowness[:, membership.numeric] = np.where(scaled_deviation > 0, deviation_ratio, 1.0)

    offsets = clusters.mean - table.mean[0]
    deviation = np.sqrt(table.variance[0])
    if clustering.settings.model.scale == "auto":
        offsets[:, membership.numeric] = scaled_offsets
        deviation[membership.numeric] = scaled_deviation

    centres = membership.summary.origin + clusters.mean
    table_centre = membership.summary.origin + table.mean[0]
    skewed = frozenset(membership.numeric[clustering.space.log_scale > 0].tolist())
    for column in skewed:
        table_centre[column] = _median(membership, column, np.arange(len(membership.label)))
        centres[:, column] = [_median(membership, column, rows) for rows in membership.members]

    gap_shares = 1 - clusters.known_weight / clusters.weight[:, None]
    is_known = (gap_shares < _MAX_GAP_SHARE) & ~np.isnan(centres)
    effects = offsets / np.where(deviation > 0, deviation, np.inf)
    return NumericContrasts(
        centres=centres,
        table_centre=table_centre,
        effects=effects * is_known,
        gap_shares=gap_shares,
        table_gap_shares=1 - table.known_weight[0] / table.weight[0],
        skewed=skewed,
        narrowness=narrowness,
    )


def _median(membership: Membership, column: int, rows: Ints) -> float:
    return float(membership.quantiles(column, rows, np.array([0.5]))[0])


@dataclass(frozen=True)
class CategoryContrasts:
    """The clusters against the table in each level of its categorical columns."""

    shares: Floats  # (k, n_levels): each level's share within its column
    table_shares: Floats  # (n_levels,)
    effects: Floats  # (k, n_levels)


def _category_contrasts(membership: Membership) -> CategoryContrasts:
    summary = membership.summary
    table_shares = shares_within_columns(summary.level_weight[None], summary.vocabulary)[0]
    effects = cohens_h(membership.shares, table_shares)
    return CategoryContrasts(membership.shares, table_shares, effects)


class Contrasts:
    """The clusters against the whole table, in all the columns that were read.

    Where one number stands for a column of either kind, it counts the numeric columns first and
    then the categorical ones, as `columns` does.
    """

    def __init__(self, clustering: Clustering, membership: Membership) -> None:
        schema = membership.schema
        self.numeric_columns = schema.numeric
        self.categorical_columns = schema.categorical
        self.columns = self.numeric_columns + self.categorical_columns
        self.vocabulary = membership.summary.vocabulary
        self.numbers = _numeric_contrasts(clustering, membership)
        self.categories = _category_contrasts(membership)

        # The positions, each among its own kind, of the clustered columns that a person can read.
        # A vector's positions mean nothing alone.
        is_plain = [column.source not in schema.vectors for column in self.numeric_columns]
        self.readable_numeric = np.intersect1d(membership.numeric, np.flatnonzero(is_plain))
        self.readable_categorical = membership.categorical

        self._unit_patterns = _unit_patterns(clustering.scan)

    def levels_of(self, position: int) -> Ints:
        """Return the levels of the categorical column at this position among its kind."""
        return np.flatnonzero(self.vocabulary.column_of == position)

    def category(self, level: int) -> Any:
        """Return the value that a level stands for, as the table would have it."""
        column = self.categorical_columns[self.vocabulary.column_of[level]]
        return shown_level(column, self.vocabulary, level)

    def telling_columns(self, cluster: int) -> list[int]:
        """Return the readable clustered columns, with those first that set the cluster apart."""
        numbers = self.numbers
        numeric_strength = np.abs(numbers.effects[cluster]) + np.abs(numbers.gap_effects(cluster))
        # A categorical column is as strong as its strongest level.
        categorical_strength = np.zeros(self.vocabulary.n_columns)
        level_strength = np.abs(self.categories.effects[cluster])
        np.maximum.at(categorical_strength, self.vocabulary.column_of, level_strength)

        strength = np.append(numeric_strength, categorical_strength)
        n_numeric = len(self.numeric_columns)
        readable = np.append(self.readable_numeric, n_numeric + self.readable_categorical)
        return readable[np.argsort(-strength[readable], kind="stable")].tolist()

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
