"""Each cluster's centre in the table's own terms: its means, and its commonest categories."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.describe.tables import Document, commonest_named
from dask_scalable.features.space import sums_within_columns
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.membership import Membership
from dask_scalable.schema import OTHER, Column, Schema
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.vocabulary import Vocabulary

_MAX_VALUES_RANKED = 10
# A category with a smaller share than this counts as absent from a cluster.
NEGLIGIBLE_SHARE = 1e-6


class ShownCentres(NamedTuple):
    """Some columns of the centres. Each list has a dict for each cluster, by the columns' names."""

    values: list[Document]  # the mean, or the commonest value
    categories: list[Document]  # of categorical columns, the commonest values with their shares


@dataclass(frozen=True)
class ClusterFigures:
    """What is known of each cluster's members, in the columns of `schema`."""

    schema: Schema
    origin: Floats  # (n_numeric,), which the cells' means are offsets from
    vocabulary: Vocabulary
    cells: Cells  # one for each cluster
    shares: Floats  # (k, n_levels), each level's share within its column
    stability: list[float | None]

    def centres(self, names: list[str], *, prefers_named: bool = False) -> ShownCentres:
        """Return the centres in the columns `names`, in that order.

        With `prefers_named`, "other" is the commonest value only where there is no named one.
        """
        numeric = {column.name: j for j, column in enumerate(self.schema.numeric)}
        categorical = {column.name: j for j, column in enumerate(self.schema.categorical)}
        numeric_columns = self.schema.numeric
        means = np.where(self.cells.known_weight > 0, self.origin + self.cells.mean, np.nan)

        values: list[Document] = [{} for _ in means]
        categories: list[Document] = [{} for _ in means]
        for name in names:
            if name in numeric:
                column = numeric_columns[numeric[name]]
                for cluster, mean in enumerate(means[:, numeric[name]].tolist()):
                    values[cluster][name] = column.to_json_value(mean) if mean == mean else None
            else:
                for cluster, ranked in enumerate(self._ranked_values(categorical[name])):
                    values[cluster][name] = _commonest_value(ranked, prefers_named=prefers_named)
                    categories[cluster][name] = ranked
        return ShownCentres(values, categories)

    def _ranked_values(self, position: int) -> list[list[Document]]:
        """Return, for each cluster, a categorical column's commonest values with their shares."""
        column = self.schema.categorical[position]
        levels = np.flatnonzero(self.vocabulary.column_of == position)
        rankings = []
        for shares in self.shares:
            commonest_first = levels[np.argsort(-shares[levels], kind="stable")]
            ranked = [
                {
                    "value": shown_level(column, self.vocabulary, level),
                    "share": float(shares[level]),
                }
                for level in commonest_first[:_MAX_VALUES_RANKED]
                if shares[level] > NEGLIGIBLE_SHARE
            ]
            rankings.append(ranked)
        return rankings


def _commonest_value(ranked: list[Document], *, prefers_named: bool) -> Any:
    if not ranked:
        return None
    commonest = commonest_named(ranked) if prefers_named else ranked[0]
    return commonest["value"]


def shown_level(column: Column, vocabulary: Vocabulary, level: int) -> Any:
    """Return the value that a level of `column` stands for, as the table would have it."""
    text = vocabulary.text(level)
    return OTHER if text is None else column.to_json_value(text)


def described_schema(scan: Scan) -> Schema:
    """Return the columns that were read but are not clustered on."""
    return scan.columns.without(set(scan.schema.names))


def cluster_figures(clustering: Clustering, membership: Callable[[], Membership]) -> ClusterFigures:
    """Return the figures of the clusters, in at least the columns that their document shows."""
    # A summary that has nearest rows has cells that each lie wholly in one cluster.
    if clustering.is_described_by_rows and clustering.scan.full_summary.nearest is not None:
        return _figures_of_whole_cells(clustering)
    return _figures_of_members(membership())


def _figures_of_members(membership: Membership) -> ClusterFigures:
    """Return the figures of all columns, from the rows that stand for each cluster."""
    return ClusterFigures(
        schema=membership.schema,
        origin=membership.summary.origin,
        vocabulary=membership.summary.vocabulary,
        cells=membership.clusters,
        shares=membership.shares,
        stability=membership.stabilities(),
    )


def _figures_of_whole_cells(clustering: Clustering) -> ClusterFigures:
    """Return the figures of the described columns alone, by adding up each cluster's cells."""
    scan = clustering.scan
    k = len(clustering.fit.model)
    schema = described_schema(scan)
    positions = scan.columns.positions_of(schema)
    summary = scan.full_summary.select_columns(positions.numeric, positions.categorical)
    cells = summary.cells.grouped(clustering.cell_labels(), k)
    level_weights = np.zeros((k, 0)) if cells.counts is None else cells.counts.toarray()
    return ClusterFigures(
        schema=schema,
        origin=summary.origin,
        vocabulary=summary.vocabulary,
        cells=cells,
        shares=shares_within_columns(level_weights, summary.vocabulary),
        stability=[None] * k,
    )


def shares_within_columns(level_weights: Floats, vocabulary: Vocabulary) -> Floats:
    """Divide each level's weight by that of its whole column. Both shapes are (n, n_levels)."""
    column_weights = sums_within_columns(level_weights, vocabulary.column_of)
    return level_weights / np.maximum(column_weights, 1e-300)
