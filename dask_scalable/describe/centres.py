"""Each cluster's centre in the table's own terms: its means, and its commonest categories."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.describe.members import ValueShares, member_cells
from dask_scalable.describe.tables import Document, commonest_named
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.membership import Membership
from dask_scalable.schema import OTHER, Column, Schema
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

_MAX_VALUES_RANKED = 10


class ShownCentres(NamedTuple):
    """Some columns of the centres. Each list has a dict for each cluster, by the columns' names."""

    values: list[Document]  # the mean, or the commonest value
    categories: list[Document]  # of categorical columns, the commonest values with their shares


@dataclass(frozen=True)
class ClusterFigures:
    """What is known of each cluster's members, in the columns of `schema`."""

    clustering: Clustering
    schema: Schema
    summary: Summary  # of the whole table in those columns
    cells: Cells  # one for each cluster, of the rows that `predict` gives it
    stability: list[float | None]

    @cached_property
    def shares(self) -> ValueShares:
        """The shares of each cluster's rows that have each category, and that lack each column."""
        return ValueShares.of(self.cells, self.summary.vocabulary)

    def centres(
        self, names: list[str], *, of: Cells | None = None, prefers_named: bool = False
    ) -> ShownCentres:
        """Return the centres in the columns `names`, in that order.

        Means are the members', unless other cells are given to take them `of`. With
        `prefers_named`, "other" is the commonest value only where there is no named one.
        """
        numeric = {column.name: j for j, column in enumerate(self.schema.numeric)}
        categorical = {column.name: j for j, column in enumerate(self.schema.categorical)}
        numeric_columns = self.schema.numeric
        cells = self.cells if of is None else of
        means = self.summary.origin + cells.mean_with_gaps()
        means[cells.weight == 0] = np.nan
        scale = self.clustering.settings.model.scale
        means = self.clustering.scan.with_places(means, self.schema, scale)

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

    def gap_shares(self, names: list[str]) -> list[Document]:
        """Return, for each cluster, the share of its rows that lack each of `names`, unless 0."""
        columns = self.schema.numeric + self.schema.categorical
        wanted = set(names)
        is_wanted = np.array([column.name in wanted for column in columns], bool)
        return [
            {columns[j].name: float(gaps[j]) for j in np.flatnonzero(is_wanted & (gaps > 0))}
            for gaps in self.shares.gaps
        ]

    def _ranked_values(self, position: int) -> list[list[Document]]:
        """Return, for each cluster, a categorical column's commonest values with their shares."""
        column = self.schema.categorical[position]
        vocabulary = self.summary.vocabulary
        levels = np.flatnonzero(vocabulary.column_of == position)
        rankings = []
        for shares in self.shares.levels:
            commonest_first = levels[np.argsort(-shares[levels], kind="stable")]
            ranked = [
                {"value": shown_level(column, vocabulary, level), "share": float(shares[level])}
                for level in commonest_first[:_MAX_VALUES_RANKED]
                if shares[level] > 0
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
    """Return the columns that were read but are not clustered on, with any stand-ins of theirs."""
    clustered = set(scan.schema.in_table.names)
    rulers = [ruler for ruler in scan.columns.rulers if ruler.columns[0].name in clustered]
    return scan.columns.without(clustered).without_rulers(rulers)


def cluster_figures(clustering: Clustering, membership: Callable[[], Membership]) -> ClusterFigures:
    """Return the figures of the clusters, in at least the columns that their document shows."""
    # A summary that has nearest rows has cells that each lie wholly in one cluster.
    if clustering.is_described_by_rows and clustering.scan.full_summary.nearest is not None:
        return _figures_of_whole_cells(clustering)
    labelled = membership()
    cells = member_cells(clustering, labelled)
    return ClusterFigures(
        clustering, labelled.schema, labelled.summary, cells, labelled.stabilities()
    )


def _figures_of_whole_cells(clustering: Clustering) -> ClusterFigures:
    """Return the figures of the described columns alone, by adding up each cluster's cells."""
    scan = clustering.scan
    k = len(clustering.fit.model)
    schema = described_schema(scan)
    positions = scan.columns.positions_of(schema)
    summary = scan.full_summary.select_columns(positions.numeric, positions.categorical)
    cells = summary.cells.grouped(clustering.cell_labels(), k)
    return ClusterFigures(clustering, schema, summary, cells, stability=[None] * k)
