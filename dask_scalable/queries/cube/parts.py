"""A cube as it is stored, in whole-number codes, and the density that they stand for."""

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
from dask_scalable.queries.estimation.axis import gaussians_below, raked
from dask_scalable.queries.estimation.calibrated import CalibratedByFamily
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import Calibrated
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.schema import Schema

WIDEST_SCORE = 4.5
_NARROWEST = 0.02
_LEAST = 0.03
_EDGES = np.sinh(np.linspace(-2.2, 2.2, 160))
_WEIGHT_STEP, _DEVIATION_STEP, _MEAN_STEP, _ROOT_SHARE_STEP = 0.05, 0.2, 0.25, 0.05


def level_starts(fields: Fields) -> Ints:
    """Where each field's levels start. A category column has its values, "other", and then null if it has any.
    A numeric column has known and null, or no levels."""
    return np.cumsum(
        [0, *(len(f.points) + f.nulls if f.is_category else 2 * f.nulls for f in fields)]
    )


class Codes(NamedTuple):
    """The components, rounded to steps that are `coarseness` times the usual."""

    coarseness: float
    weight: Ints  # (k,) logarithms
    deviation: Ints  # (numeric columns, k) logarithms
    mean: Ints  # (numeric columns, k), in steps that follow the deviation
    share: Ints  # (levels, k) square roots; 0 where the share is left to the marginals

    @property
    def are_in_range(self) -> bool:
        """Whether what they stand for is finite."""
        logarithms = self.weight * _WEIGHT_STEP, self.deviation * _DEVIATION_STEP
        return 0.1 < self.coarseness < 10 and all(
            (np.abs(part) * self.coarseness < 60).all() for part in logarithms
        )

    def without_components(self) -> "Codes":
        return Codes(
            self.coarseness,
            self.weight[:0],
            self.deviation[:, :0],
            self.mean[:, :0],
            self.share[:, :0],
        )

    @staticmethod
    def of(
        rows: Floats,
        mean: Floats,
        variance: Floats,
        levels: Floats,
        coarseness: float,
        is_rare: Floats,
    ) -> "Codes":
        """Of a level that `is_rare`, only large shares are kept."""

        def rounded(values: Floats, step: Floats | float) -> Ints:
            return np.rint(values / (step * coarseness)).astype(np.int64)

        deviation = rounded(
            np.log(np.sqrt(np.maximum(variance.T, _NARROWEST**2)) / _NARROWEST), _DEVIATION_STEP
        )
        share, table = levels.T / rows, levels.sum(axis=0)[:, None] / (rows.sum() or 1.0)
        telling = (share > _LEAST * coarseness) | (
            (share > 8 * table) & (levels.T > 0.5) & ~is_rare[:, None]
        )
        return Codes(
            coarseness,
            rounded(np.log(rows), _WEIGHT_STEP),
            deviation,
            rounded(mean.T, _MEAN_STEP * _deviations(deviation, coarseness)),
            rounded(np.sqrt(share * telling), _ROOT_SHARE_STEP),
        )


def _deviations(codes: Ints, coarseness: float) -> Floats:
    return _NARROWEST * np.exp(codes * (_DEVIATION_STEP * coarseness))


class Accuracy(NamedTuple):
    """Relative errors on the probes."""

    queries: int
    median: float
    p95: float


class CubeMetadata(NamedTuple):
    """How a cube was built and how well it answers, for `show`."""

    order: list[str]  # the columns, as the table has them
    passes: int
    notes: list[Note]
    reading: dict[str, Any]  # the settings that its table was read with
    clustered_outliers: int = 0
    sampled: int = 0  # the rows that were counted, if not all
    accuracy: Mapping[str, Accuracy] = MappingProxyType({})
    settings: Mapping[str, Any] = MappingProxyType(
        {}
    )  # the others that it was built with, for an update
    files: tuple[SourceFile, ...] | None = None  # None if they are not recorded
    is_merged: bool = False


@dataclass(frozen=True)
class CubeParts:
    """Marginals and components cover the rows that are not `exact`."""

    rows: int
    fields: Fields  # numeric columns first
    marginals: list[Marginal]
    codes: Codes
    exact: Floats  # (fields, outliers)
    factors: dict[str, list[float]]
    facts: CubeMetadata
    subtotals: Subtotals | None = None  # version 1 has none
    content: bytes | None = dataclasses.field(
        default=None, init=False
    )  # of its file, until anything is replaced

    @property
    def schema(self) -> Schema:
        return Schema(
            tuple(self.fields[self.fields.position(name)].column for name in self.facts.order)
        )

    @property
    def dimension_names(self) -> list[str]:
        """The columns by which totals are exact."""
        names = {
            field.name
            for j, field in enumerate(self.fields)
            if j in self.density.dimensions or not len(self.weight)
        }
        return [name for name in self.facts.order if name in names]

    @cached_property
    def weight(self) -> Floats:
        weight = np.exp(self.codes.weight * (_WEIGHT_STEP * self.codes.coarseness))
        return weight * ((self.rows - self.exact.shape[1]) / (weight.sum() or 1.0))

    @cached_property
    def density(self) -> Density:
        exact = ExactRows(self.exact.shape[1], dict(enumerate(self.exact)))
        return Density(
            self.fields,
            self.weight,
            self.marginals.__getitem__,
            self._table,
            exact,
            1.0,
            self.subtotals,
        )

    @property
    def intervals(self) -> Calibrated | CalibratedByFamily:
        expansion = self.rows / (self.facts.sampled or self.rows)
        if self.subtotals is None:
            return Calibrated(self.density, self.factors, expansion)
        return CalibratedByFamily(self.density, self.factors, expansion, self.facts.is_merged)

    def gaussians(self, column: int) -> tuple[Floats, Floats]:
        """The components' (mean, deviation) of a numeric column's scores."""
        codes = self.codes
        deviation = _deviations(codes.deviation[column], codes.coarseness)
        return codes.mean[column] * (_MEAN_STEP * codes.coarseness) * deviation, deviation

    def level_shares(self, column: int) -> Floats:
        """(levels, k): of the categories, or of a numeric column's known values; and then of null, if it occurs."""
        field, marginal = self.fields[column], self.marginals[column]
        null = [self.rows - self.exact.shape[1] - marginal.rows] * field.nulls
        if field.is_category or null:
            return self._shares(
                column, np.array([*(marginal.at if field.is_category else [marginal.rows]), *null])
            )
        return np.ones((1, len(self.weight)))

    def _table(self, column: int, marginal: Marginal) -> Floats:
        shares = self.level_shares(column)
        if self.fields[column].is_category:
            return np.vstack(
                [np.zeros(len(self.weight)), np.cumsum(shares[: len(marginal.at)], axis=0)]
            )
        return gaussians_below(_EDGES, *self.gaussians(column), shares[0])

    def _shares(self, column: int, totals: Floats) -> Floats:
        """What the codes leave of a component goes to what they leave of the levels."""
        starts, weight = level_starts(self.fields), self.weight
        told = (
            self.codes.share[starts[column] : starts[column + 1]]
            * (_ROOT_SHARE_STEP * self.codes.coarseness)
        ) ** 2
        left = np.maximum(totals - told @ weight, 0.02 * totals)
        rest = np.outer(left / (left.sum() or 1.0), np.maximum(1 - told.sum(axis=0), 1e-3))
        return raked(np.where(told > 0, told, rest), weight, totals)
