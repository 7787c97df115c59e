"""A clustering as a density: its cells, or its clusters alone, are the components."""

from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.errors import InputError
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.membership import Membership
from dask_scalable.queries.cube.sampling import step_of
from dask_scalable.queries.estimation.axis import gaussians_below, raked
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import BySample
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.estimation.marginal import Marginal, rounded_to
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.schema import Column
from dask_scalable.summary.cells import Cells

_SLICES, _ATOMS, _MOST_SHARES = 192, 2**15, 10**8


class _Lazy(dict[int, Floats]):
    def __init__(self, make: Callable[[int], Floats]) -> None:
        self._make = make

    def __missing__(self, column: int) -> Floats:
        return self.setdefault(column, self._make(column))


def fields_of(clustering: Clustering) -> Fields:
    """The numeric columns, the categorical ones, and the cluster's number."""
    schema, summary = clustering.scan.columns, clustering.scan.stored
    totals, fields = summary.totals, []
    for j, column in enumerate(schema.numeric):
        low, high, seen = (
            float(totals.low[j]),
            float(totals.high[j]),
            summary.sample.rows.values[:, j],
        )
        step = {"integer": 1.0, "date": 86400.0}.get(column.stored, 0.0)
        if len(seen) and low <= high:
            step = step_of(np.append(seen[seen == seen], [low, high]))
        fields.append(Field(column, low, high, bool(totals.gaps[j]), step))
    for j, column in enumerate(schema.categorical):
        texts = summary.vocabulary.texts_of(j)
        fields.append(
            Field.of_categories(
                column, texts, bool(summary.level_weight[j]), bool(totals.category_gaps[j])
            )
        )
    name = "cluster"
    while name in map(str.lower, schema.names):
        name = f"predicted_{name}"
    return Fields(
        [
            *fields,
            Field(
                Column((name,), "number", "integer"), 0, len(clustering.fit.model) - 1, False, 1.0
            ),
        ]
    )


class ModelDensity:
    """Cells of one row stay exact rows, and so does the whole sample if it is the whole table."""

    def __init__(self, clustering: Clustering, clusters_only: bool) -> None:
        self._clustering, self._summary = (
            clustering,
            (summary := clustering.scan.stored.in_table_units),
        )
        self._fields, self._d = fields_of(clustering), len(summary.origin)
        self._cluster, self._clusters_only = len(self._fields) - 1, clusters_only
        sample, cells = summary.sample, summary.cells
        drawn = ExactRows(len(sample), _Lazy(self._of_sample), sample.rows.weight)
        several = np.flatnonzero(cells.rows > 1)
        if clusters_only:
            self._parts, exact = (
                Membership(clustering).clusters,
                ExactRows(0, _Lazy(lambda _: np.zeros(0))),
            )
        elif len(sample) == summary.rows:
            self._parts, exact = cells.take(several[:0]), drawn
        else:
            self._parts, self._singles = (
                cells.take(several),
                cells.take(np.flatnonzero(cells.rows == 1)),
            )
            exact = ExactRows(len(self._singles), _Lazy(self._of_singles), self._singles.weight)
        place = np.full(len(cells), -1)
        place[several] = -1 if clusters_only else np.arange(len(several))
        self._drawn, self._exact, self._part_of_drawn = drawn, exact, place[sample.cell]

        row_weight = float(cells.weight.sum()) / summary.rows
        self.density = Density(
            self._fields, self._parts.weight, self._marginal, self._table, exact, row_weight
        )
        expanded = drawn._replace(weight=sample.rows.weight * (summary.rows / max(len(sample), 1)))
        # A value of a folded column may have counted as "other" for a part of the scan.
        counted = frozenset(j for j in range(self._d, self._cluster) if not self._fields[j].folded)
        self.intervals = BySample(self.density, expanded if len(sample) else None, counted)

    def _of_sample(self, column: int) -> Floats:
        rows, space = self._summary.sample.rows, self._clustering.space
        if column == self._cluster:
            return self._clustering.fit.model.label(
                space.points_of_rows(self._clustering.scan.summary.sample.rows)
            ).astype(np.float64)
        if column < self._d:
            return np.ascontiguousarray(rows.values[:, column])
        return self._level_values(column)[rows.codes[:, column - self._d]]

    def _of_singles(self, column: int) -> Floats:
        if column == self._cluster:
            return self._labels(self._summary.cells.rows == 1).astype(np.float64)
        if column < self._d:
            return _snapped(
                self._singles.mean_with_gaps()[:, column] + self._summary.origin[column],
                self._fields[column],
            )
        counts = self._category_counts(self._singles, column)
        return np.where(
            counts.any(axis=0), self._fields[column].points[counts.argmax(axis=0)], np.nan
        )

    def _level_values(self, column: int) -> Floats:
        return self._fields[column].of_levels(self._summary.vocabulary, column - self._d)

    def _labels(self, wanted: Mask) -> Ints:
        cells = self._clustering.scan.summary.cells.take(np.flatnonzero(wanted))
        return self._clustering.fit.model.label(self._clustering.space.points_of_cells(cells))

    def _category_counts(self, cells: Cells, column: int) -> Floats:
        """(the field's points, cells)."""
        assert cells.counts is not None
        field = self._fields[column]
        self._check_size(field, len(field.points))
        levels = np.flatnonzero(self._summary.vocabulary.column_of == column - self._d)
        counts = np.zeros((len(field.points), len(cells)))
        counts[np.searchsorted(field.points, self._level_values(column)[levels])] = (
            cells.counts[:, levels].toarray().T
        )
        return counts

    def _check_size(self, field: Field, values: int) -> None:
        if values * len(self._summary.cells) > _MOST_SHARES:
            raise InputError(
                f"Column {field.name!r} has too many values to query in this model. Build a cube instead.",
                column=field.name,
            )

    def _left_over(self, totals: Floats, column: int) -> Floats:
        """Of each value's weight in the whole table, what the exact rows leave."""
        field, values = self._fields[column], self._exact.columns[column]
        known = values == values
        place = (
            values[known].astype(np.int64)
            if column == self._cluster
            else np.searchsorted(field.points, values[known])
        )
        weight = None if self._exact.weight is None else self._exact.weight[known]
        return np.maximum(totals - np.bincount(place, weight, len(totals)), 0.0) * bool(
            len(self._parts)
        )

    def _marginal(self, column: int) -> Marginal:
        field = self._fields[column]
        if column == self._cluster:
            left = self._left_over(self._clustering.fit.weight, column)
            return Marginal.of_counts(
                np.arange(len(left), dtype=float),
                left * self._parts.weight.sum() / (left.sum() or 1),
            )
        if field.is_category:
            totals = self._category_counts(self._summary.whole, column)[:, 0]
            return Marginal.of_counts(field.points, self._left_over(totals, column))
        truth = self._summary.whole if self._clusters_only else self._parts
        known = truth.known_weight[:, column]
        if not known.any():
            return Marginal.of_counts(np.zeros(0), np.zeros(0))
        values, weight = self._atoms(column)
        knots, place = np.unique(np.append(values, [field.low, field.high]), return_inverse=True)
        counts = np.bincount(place[:-2], weight * (known.sum() / weight.sum()), len(knots))
        mean = known @ truth.mean[:, column] / known.sum()
        counts = _with_mean(knots - self._summary.origin[column], counts, mean)
        return Marginal.of_counts(knots[counts > 0], counts[counts > 0])

    def _atoms(self, column: int) -> tuple[Floats, Floats]:
        """(values, weights) that stand for the components: their sampled rows, or else their Gaussians' quantiles."""
        parts, values = self._parts, self._drawn.columns[column]
        picks = np.flatnonzero((self._part_of_drawn >= 0) & (values == values))
        part, weight = self._part_of_drawn[picks], self._summary.sample.rows.weight[picks]
        known, drawn = parts.known_weight[:, column], np.bincount(part, weight, len(parts))
        unseen = np.flatnonzero((drawn == 0) & (known > 0))
        each = int(np.clip(_ATOMS // len(parts), 2, 512))
        scores = np.array([NormalDist().inv_cdf((i + 0.5) / each) for i in range(each)])
        offsets = (
            np.outer(np.sqrt(parts.variance[unseen, column]), scores / scores.std())
            + parts.mean[unseen, column, None]
        )
        guessed = _snapped(offsets.ravel() + self._summary.origin[column], self._fields[column])
        weights = weight * known[part] / drawn[part], np.repeat(known[unseen] / each, each)
        return np.append(values[picks], guessed), np.concatenate(weights)

    def _table(self, column: int, marginal: Marginal) -> Floats:
        parts, nulls = self._parts, max(self._parts.weight.sum() - marginal.rows, 0.0)
        if column >= self._d:
            counts = (
                self._cluster_counts
                if column == self._cluster
                else self._category_counts(parts, column)
            )
            shares = (
                np.vstack([counts, np.maximum(parts.weight - counts.sum(axis=0), 0.0)])
                / parts.weight
            )
            shares = raked(shares, parts.weight, np.append(marginal.at, nulls))[:-1]
            return np.vstack([np.zeros(len(parts)), np.cumsum(shares, axis=0)])
        known = parts.known_weight[:, column] / parts.weight
        known = raked(
            np.stack([known, np.maximum(1 - known, 0)]),
            parts.weight,
            np.array([marginal.rows, nulls]),
        )[0]
        knots = marginal.knots - self._summary.origin[column]
        gaps = np.arange(len(knots) - 1)
        if len(gaps) > _SLICES:
            # Closer together in the tails, where sums are decided.
            ranks = marginal.rows * np.sin(np.linspace(0, np.pi / 2, _SLICES)) ** 2
            gaps = np.unique(np.minimum(np.searchsorted(np.cumsum(marginal.at), ranks), gaps[-1]))
        deviation = (
            np.sqrt(parts.variance[:, column]) + 1e-9 * np.abs(knots).max(initial=0) + 1e-200
        )
        return gaussians_below(
            (knots[gaps] + knots[gaps + 1]) / 2, parts.mean[:, column], deviation, known
        )

    @cached_property
    def _cluster_counts(self) -> Floats:
        """(clusters, components). A cell that a boundary cuts is shared as its sampled rows are."""
        parts, k = self._parts, len(self._clustering.fit.model)
        self._check_size(self._fields[self._cluster], k)
        if self._clusters_only:
            return np.diag(parts.weight)
        counts, picks = np.zeros((k, len(parts))), np.flatnonzero(self._part_of_drawn >= 0)
        counts[self._labels(self._summary.cells.rows > 1)[: len(parts)], np.arange(len(parts))] = (
            0.01
        )
        np.add.at(
            counts,
            (
                self._drawn.columns[self._cluster][picks].astype(np.int64),
                self._part_of_drawn[picks],
            ),
            1,
        )
        return counts * (parts.weight / counts.sum(axis=0))


def _snapped(values: Floats, field: Field) -> Floats:
    """To values that the column can hold."""
    if field.step:
        values = rounded_to(values, field.step)
    if field.column.stored == "float32":
        values = values.astype(np.float32).astype(np.float64)
    return np.clip(values, field.low, field.high)


def _with_mean(values: Floats, counts: Floats, mean: float) -> Floats:
    """`counts` of ascending `values`, tilted a little so that they have this mean, which the cells know exactly."""
    rows = counts.sum()
    offsets = values - counts @ values / rows
    deviation, lacking = np.sqrt(counts @ offsets**2 / rows), mean * rows - counts @ values
    if abs(lacking) <= 1e-12 * (counts @ np.abs(values)):
        return counts
    if deviation:
        lean = np.tanh(offsets / deviation)
        lean -= counts @ lean / rows
        counts = counts * (1 + np.clip(lacking / (counts @ (lean * offsets)), -0.4, 0.4) * lean)
    # What no mild tilt explains is an extreme that the sample missed.
    lacking = mean * rows - counts @ values
    end = -1 if lacking > 0 else 0
    reach = values[end] * rows - counts @ values
    share = np.clip(lacking / reach, 0, 1) if reach else 0.0
    counts = counts * (1 - share)
    counts[end] += share * rows
    return counts
