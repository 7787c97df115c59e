"""A finished cube: the parts that its file holds, and the density that they stand for.

A field is a column as queries see it, and its marginal is its distribution. The mixture's Gaussians
are over normal scores of ranks, and its shares are of levels: categories and nulls. Only a
component's notable shares are stored. Probes are random test queries.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.history import SourceFile
from dask_scalable.notes import Note
from dask_scalable.queries.cube.codes import Codes
from dask_scalable.queries.estimation.axis import gaussians_below, rake_shares
from dask_scalable.queries.estimation.calibrated import CubeIntervals
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import Version1Intervals
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.schema import Schema

# The scores at which the components' distributions are tabulated, closest together near 0.
_SCORE_GRID = np.sinh(np.linspace(-2.2, 2.2, 160))
# However much the stored shares claim, this much of a level, and of a component, is left over.
_MIN_UNCLAIMED_OF_LEVEL = 0.02
_MIN_UNCLAIMED_OF_COMPONENT = 1e-3

# For each aggregate function, the numbers that set its intervals. `calibration.py` finds them.
Factors = dict[str, list[float]]


def level_starts(fields: Fields) -> Ints:
    """Return where each field's levels start among all levels, and their end: (n_fields + 1,).

    A categorical field has its categories, "other", and then null if it has any. A numeric field
    with nulls has the levels known and null, and one without has no levels.
    """
    return np.cumsum([0, *map(_count_levels, fields)])


def _count_levels(field: Field) -> int:
    """Return how many levels a field has, as `level_starts` lists them."""
    if field.is_category:
        return len(field.with_null(field.category_numbers))
    return 2 if field.has_nulls else 0


class Accuracy(NamedTuple):
    """The relative errors of a cube's answers to so many probes."""

    queries: int
    median: float
    p95: float


class CubeMetadata(NamedTuple):
    """How a cube was built and how well it answers, for `show` and for updates."""

    column_names: list[str]  # the columns' names, in the table's order
    passes: int
    notes: list[Note]
    reading: dict[str, Any]  # the settings that its table was read with
    clustered_outliers: int = 0
    n_sampled: int = 0  # the rows that were counted, or 0 if all were
    accuracy: Mapping[str, Accuracy] = MappingProxyType({})
    settings: Mapping[str, Any] = MappingProxyType({})  # the others that it was built with
    files: tuple[SourceFile, ...] | None = None  # None if they are not recorded
    is_merged: bool = False


@dataclass(frozen=True)
class CubeParts:
    """All that a cube knows of its table.

    The `exact_rows` are kept as they are. The marginals, the mixture (`codes`) and the subtotals
    cover the other rows, which are called modelled.
    """

    n_rows: int
    fields: Fields  # numeric columns first
    marginals: list[Marginal]  # one for each field
    codes: Codes
    exact_rows: Floats  # (n_fields, n_exact_rows)
    factors: Factors
    metadata: CubeMetadata
    subtotals: Subtotals | None = None  # format version 1 has none
    # The file that this was read from. `dataclasses.replace` does not carry it over.
    content: bytes | None = dataclasses.field(default=None, init=False)

    @property
    def n_modelled_rows(self) -> int:
        """The number of rows that are not kept exactly."""
        return self.n_rows - self.exact_rows.shape[1]

    @property
    def has_mixture(self) -> bool:
        """Whether it has components. A table that fits whole is stored as exact rows alone."""
        return len(self.codes.weight) > 0

    @property
    def schema(self) -> Schema:
        """The columns, in the table's order."""
        positions = map(self.fields.position, self.metadata.column_names)
        return Schema(tuple(self.fields[j].column for j in positions))

    @property
    def dimension_names(self) -> list[str]:
        """The names of the columns by which totals are exact, in the table's order."""
        if not self.has_mixture:
            return list(self.metadata.column_names)
        names = {self.fields[j].name for j in self.density.dimensions}
        return [name for name in self.metadata.column_names if name in names]

    @cached_property
    def weight(self) -> Floats:
        """The rows of each component, (n_components,). They add up to the modelled rows."""
        weight = self.codes.decoded_weights()
        return weight * (self.n_modelled_rows / (weight.sum() or 1.0))

    @cached_property
    def density(self) -> Density:
        """The density that estimates the answers to queries."""
        exact_rows = ExactRows(self.exact_rows.shape[1], dict(enumerate(self.exact_rows)))
        return Density(
            self.fields,
            self.weight,
            self.marginals.__getitem__,
            self._cumulative_shares,
            exact_rows,
            subtotals=self.subtotals,
        )

    @property
    def intervals(self) -> Version1Intervals | CubeIntervals:
        """The rule that puts an interval around each estimate."""
        n_counted_rows = self.metadata.n_sampled or self.n_rows
        expansion = self.n_rows / n_counted_rows
        # A file of format version 1 has other factors, by the number of columns alone.
        if self.subtotals is None:
            return Version1Intervals(self.density, self.factors, expansion)
        return CubeIntervals(self.density, self.factors, expansion, self.metadata.is_merged)

    def level_shares(self, column: int) -> Floats:
        """Return each component's shares of a column's levels, (n_levels, n_components).

        The levels are the categories, or a numeric column's known values as one. Null follows if
        it occurs.
        """
        field = self.fields[column]
        marginal = self.marginals[column]
        if field.is_category:
            level_rows = list(marginal.rows_at_knots)
        elif field.has_nulls:
            level_rows = [marginal.rows]
        else:
            return np.ones((1, len(self.weight)))
        if field.has_nulls:
            level_rows.append(self.n_modelled_rows - marginal.rows)
        return self._completed_shares(column, np.array(level_rows))

    def _completed_shares(self, column: int, level_rows: Floats) -> Floats:
        """Fill in the shares that are not stored, so that each level has its `level_rows`.

        What the stored shares leave of a component is spread over what they leave of the levels.
        """
        starts = level_starts(self.fields)
        stored = self.codes.decoded_shares(slice(starts[column], starts[column + 1]))
        left_of_levels = np.maximum(
            level_rows - stored @ self.weight, _MIN_UNCLAIMED_OF_LEVEL * level_rows
        )
        left_of_components = np.maximum(1 - stored.sum(axis=0), _MIN_UNCLAIMED_OF_COMPONENT)
        guessed = np.outer(left_of_levels / (left_of_levels.sum() or 1.0), left_of_components)
        return rake_shares(np.where(stored > 0, stored, guessed), self.weight, level_rows)

    def _cumulative_shares(self, column: int, marginal: Marginal) -> Floats:
        """Return each component's share below ascending cuts, (n_cuts, n_components)."""
        shares = self.level_shares(column)
        if self.fields[column].is_category:
            category_shares = shares[: len(marginal.rows_at_knots)]
            return np.vstack([np.zeros(len(self.weight)), np.cumsum(category_shares, axis=0)])
        gaussians = self.codes.decoded_gaussians(column)
        known_share = shares[0]
        return gaussians_below(_SCORE_GRID, gaussians.mean, gaussians.deviation, known_share)
