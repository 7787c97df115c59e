"""A clustering as a density for queries: its cells, or its clusters alone, are the components.

A density is a mixture, each column's overall distribution (its marginal), and some rows that are
kept exactly. A field is a column as queries see it. A marginal's knots are the values at which it
has counts.
"""

from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.errors import InputError
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.membership import Membership
from dask_scalable.queries.cube.value_counts import SECONDS_PER_DAY, coarsest_step
from dask_scalable.queries.estimation.axis import gaussians_below, rake_shares
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.estimates import SampleIntervals
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.estimation.marginal import Marginal, rounded_to
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.schema import Column
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.summary import Summary

_STEP_OF_STORED_TYPE = {"integer": 1.0, "date": SECONDS_PER_DAY}
_MAX_CUTS = 192  # at which a numeric column's Gaussians are tabulated
_GAUSSIAN_QUANTILES = 2**15  # of all components together
_MAX_SHARES = 10**8  # a column's values times the cells
# A cell's own cluster counts as this many sampled rows, so it decides only if there are none.
_PSEUDO_ROWS_OF_OWN_CLUSTER = 0.01
# A tilt changes a count by up to about this share of itself.
_MAX_TILT = 0.4


class _WeightedValues(NamedTuple):
    values: Floats
    weights: Floats


class _LazyColumns(dict[int, Floats]):
    """Columns by position, each made when it is first asked for."""

    def __init__(self, make_column: Callable[[int], Floats]) -> None:
        self._make_column = make_column

    def __missing__(self, column: int) -> Floats:
        return self.setdefault(column, self._make_column(column))


class ModelDensity:
    """The `density` of a clustering, and the `intervals` of its estimates.

    Cells of one row stay exact rows, and so does the whole sample if it is the whole table. The
    fields are the numeric columns, the categorical ones, and last the cluster's number.

    With `clusters_only`, each cluster is one component, and no row is exact.
    """

    def __init__(self, clustering: Clustering, clusters_only: bool) -> None:
        scan = clustering.scan
        summary = scan.full_summary.in_table_units
        # Stand-ins are no columns of the table, so no query can ask about them.
        positions = scan.columns.positions_of(scan.columns.in_table)
        if scan.columns.rulers:
            summary = summary.select_columns(*positions)
        self._clustering = clustering
        self._clusters_only = clusters_only
        self._summary = summary
        self._fields = _fields_of(clustering, summary)
        self._n_numeric = len(summary.origin)
        self._cluster_column = len(self._fields) - 1

        sample = summary.sample
        self._sampled = ExactRows(
            len(sample), _LazyColumns(self._sampled_column), sample.rows.weight
        )
        larger_cells = np.flatnonzero(summary.cells.rows > 1)
        if clusters_only:
            self._components = Membership(clustering).clusters.take_columns(positions.numeric)
            self._exact = ExactRows(0, _LazyColumns(lambda _: np.zeros(0)))
        elif len(sample) == summary.rows:
            self._components = summary.cells.take(larger_cells[:0])
            self._exact = self._sampled
        else:
            self._components = summary.cells.take(larger_cells)
            singles = self._single_cells
            self._exact = ExactRows(len(singles), _LazyColumns(self._single_column), singles.weight)

        component_of_cell = np.full(len(summary.cells), -1)
        if not clusters_only:
            component_of_cell[larger_cells] = np.arange(len(larger_cells))
        self._component_of_sampled = component_of_cell[sample.cell]  # or -1

        row_weight = float(summary.cells.weight.sum()) / summary.rows
        self.density = Density(
            self._fields,
            self._components.weight,
            self._marginal,
            self._cumulative_shares,
            self._exact,
            row_weight=row_weight,
        )
        self.intervals = self._intervals_from_sample()

    def _intervals_from_sample(self) -> SampleIntervals:
        """Return the rule for intervals, with the sample's weights scaled up to the table."""
        sample = self._summary.sample
        expanded = None
        if len(sample):
            expansion = self._summary.rows / len(sample)
            expanded = self._sampled._replace(weight=sample.rows.weight * expansion)
        # A value of a folded column may have counted as "other" for a part of the scan.
        categorical = range(self._n_numeric, self._cluster_column)
        exactly_counted = frozenset(j for j in categorical if not self._fields[j].is_folded)
        return SampleIntervals(self.density, expanded, exactly_counted)

    # The columns of rows that are known one by one.

    def _sampled_column(self, column: int) -> Floats:
        """Return a field's values in the sample, (n_sampled,)."""
        if column == self._cluster_column:
            clustering = self._clustering
            points = clustering.space.points_of_rows(clustering.scan.summary.sample.rows)
            return clustering.fit.model.label(points).astype(np.float64)
        rows = self._summary.sample.rows
        if column < self._n_numeric:
            return np.ascontiguousarray(rows.values[:, column])
        return self._value_of_level(column)[rows.codes[:, column - self._n_numeric]]

    @cached_property
    def _single_cells(self) -> Cells:
        cells = self._summary.cells
        return cells.take(np.flatnonzero(cells.rows == 1))

    def _single_column(self, column: int) -> Floats:
        """Return a field's values in the cells of one row, (n_single_cells,)."""
        if column == self._cluster_column:
            return self._label_cells(self._summary.cells.rows == 1).astype(np.float64)
        field = self._fields[column]
        if column < self._n_numeric:
            offsets = self._single_cells.mean_with_gaps()[:, column]
            return _snapped(offsets + self._summary.origin[column], field)
        counts = self._category_counts(self._single_cells, column)
        return np.where(counts.any(axis=0), field.category_numbers[counts.argmax(axis=0)], np.nan)

    # Each column's distribution over all components.

    def _marginal(self, column: int) -> Marginal:
        """Return a field's distribution in the rows that are not exact."""
        if column == self._cluster_column:
            weights = self._without_exact_rows(self._clustering.fit.weight, column)
            weights = weights * self._components.weight.sum() / (weights.sum() or 1)
            return Marginal.from_counts(np.arange(len(weights), dtype=float), weights)
        field = self._fields[column]
        if field.is_category:
            weights = self._category_counts(self._summary.whole, column)[:, 0]
            return Marginal.from_counts(
                field.category_numbers, self._without_exact_rows(weights, column)
            )
        return self._numeric_marginal(column)

    def _without_exact_rows(self, weights: Floats, column: int) -> Floats:
        """Return what the exact rows leave of the table's weight at each category or cluster."""
        if not len(self._components):
            return np.zeros(len(weights))
        values = self._exact.columns[column]
        is_known = ~np.isnan(values)
        if column == self._cluster_column:
            places = values[is_known].astype(np.int64)
        else:
            places = np.searchsorted(self._fields[column].category_numbers, values[is_known])
        row_weights = None if self._exact.weight is None else self._exact.weight[is_known]
        return np.maximum(weights - np.bincount(places, row_weights, minlength=len(weights)), 0.0)

    def _numeric_marginal(self, column: int) -> Marginal:
        """Return a distribution of representative values, with the cells' exact weight and mean."""
        cells = self._summary.whole if self._clusters_only else self._components
        known_weight = cells.known_weight[:, column]
        if not known_weight.any():
            return Marginal.from_counts(np.zeros(0), np.zeros(0))

        field = self._fields[column]
        values, weights = self._representative_values(column)
        # The column's two ends are knots too, so that `_with_mean` can give them weight.
        knots, places = np.unique(np.append(values, [field.low, field.high]), return_inverse=True)
        weights = weights * (known_weight.sum() / weights.sum())
        counts = np.bincount(places[:-2], weights, minlength=len(knots))

        mean_offset = known_weight @ cells.mean[:, column] / known_weight.sum()
        counts = _with_mean(knots - self._summary.origin[column], counts, mean_offset)
        return Marginal.from_counts(knots[counts > 0], counts[counts > 0])

    def _representative_values(self, column: int) -> _WeightedValues:
        """Return each component's sampled values, or if it has none, quantiles of its Gaussian.

        The values of a component share its weight.
        """
        values = self._sampled.columns[column]
        picks = np.flatnonzero((self._component_of_sampled >= 0) & ~np.isnan(values))
        owners = self._component_of_sampled[picks]
        row_weights = self._summary.sample.rows.weight[picks]
        known_weight = self._components.known_weight[:, column]
        sampled_weight = np.bincount(owners, row_weights, minlength=len(self._components))
        weights = row_weights * known_weight[owners] / sampled_weight[owners]

        unsampled = np.flatnonzero((sampled_weight == 0) & (known_weight > 0))
        quantiles = self._gaussian_quantiles(unsampled, column)
        return _WeightedValues(
            values=np.append(values[picks], quantiles.values),
            weights=np.concatenate([weights, quantiles.weights]),
        )

    def _gaussian_quantiles(self, picks: Ints, column: int) -> _WeightedValues:
        """Return equally likely values for these components, with their means and variances."""
        components = self._components
        n_quantiles = int(np.clip(_GAUSSIAN_QUANTILES // len(components), 2, 512))
        ranks = [(i + 0.5) / n_quantiles for i in range(n_quantiles)]
        scores = np.array([NormalDist().inv_cdf(rank) for rank in ranks])
        deviations = np.sqrt(components.variance[picks, column])
        offsets = np.outer(deviations, scores / scores.std()) + components.mean[picks, column, None]
        values = _snapped(offsets.ravel() + self._summary.origin[column], self._fields[column])
        weights = np.repeat(components.known_weight[picks, column] / n_quantiles, n_quantiles)
        return _WeightedValues(values, weights)

    # Each column's distribution within each component.

    def _cumulative_shares(self, column: int, marginal: Marginal) -> Floats:
        """Return each component's share below ascending cuts, (n_cuts, n_components).

        The shares are raked: scaled so that the components together have the marginal's rows at
        each category, and its nulls.
        """
        null_weight = max(self._components.weight.sum() - marginal.rows, 0.0)
        if column < self._n_numeric:
            return self._cumulative_gaussians(column, marginal, null_weight)

        if column == self._cluster_column:
            counts = self._cluster_counts()
        else:
            counts = self._category_counts(self._components, column)
        weight = self._components.weight
        null_counts = np.maximum(weight - counts.sum(axis=0), 0.0)
        shares = np.vstack([counts, null_counts]) / weight
        shares = rake_shares(shares, weight, np.append(marginal.rows_at_knots, null_weight))
        return np.vstack([np.zeros(len(weight)), np.cumsum(shares[:-1], axis=0)])

    def _cumulative_gaussians(self, column: int, marginal: Marginal, null_weight: float) -> Floats:
        """Return the components' Gaussians of a numeric column, cut halfway between knots."""
        components = self._components
        known_share = components.known_weight[:, column] / components.weight
        shares = np.stack([known_share, np.maximum(1 - known_share, 0)])
        known_share, _ = rake_shares(
            shares, components.weight, np.array([marginal.rows, null_weight])
        )

        knots = marginal.knots - self._summary.origin[column]
        places = _knots_to_cut_after(marginal)
        cuts = (knots[places] + knots[places + 1]) / 2
        deviation = np.sqrt(components.variance[:, column])
        deviation = deviation + 1e-9 * np.abs(knots).max(initial=0) + 1e-200  # never 0
        return gaussians_below(cuts, components.mean[:, column], deviation, known_share)

    def _cluster_counts(self) -> Floats:
        """Return each component's weight in each cluster, (n_clusters, n_components).

        A cell that a boundary cuts is shared as its sampled rows are.
        """
        components = self._components
        n_clusters = len(self._clustering.fit.model)
        self._check_size(self._fields[self._cluster_column], n_clusters)
        if self._clusters_only:
            return np.diag(components.weight)

        counts = np.zeros((n_clusters, len(components)))
        cell_labels = self._label_cells(self._summary.cells.rows > 1)[: len(components)]
        counts[cell_labels, np.arange(len(components))] = _PSEUDO_ROWS_OF_OWN_CLUSTER
        picks = np.flatnonzero(self._component_of_sampled >= 0)
        row_labels = self._sampled.columns[self._cluster_column][picks].astype(np.int64)
        np.add.at(counts, (row_labels, self._component_of_sampled[picks]), 1)
        return counts * (components.weight / counts.sum(axis=0))

    def _category_counts(self, cells: Cells, column: int) -> Floats:
        """Return each cell's weight in each of a field's categories, (n_categories, n_cells)."""
        assert cells.counts is not None
        field = self._fields[column]
        self._check_size(field, len(field.category_numbers))
        levels = np.flatnonzero(self._summary.vocabulary.column_of == column - self._n_numeric)
        places = np.searchsorted(field.category_numbers, self._value_of_level(column)[levels])
        counts = np.zeros((len(field.category_numbers), len(cells)))
        counts[places] = cells.counts[:, levels].toarray().T
        return counts

    def _value_of_level(self, column: int) -> Floats:
        """Return the table that turns a categorical column's codes into its field's values."""
        return self._fields[column].numbers_by_code(
            self._summary.vocabulary, column - self._n_numeric
        )

    def _label_cells(self, is_wanted: Mask) -> Ints:
        """Return the cluster of each cell that `is_wanted` (n_cells,) picks."""
        clustering = self._clustering
        cells = clustering.scan.summary.cells.take(np.flatnonzero(is_wanted))
        return clustering.fit.model.label(clustering.space.points_of_cells(cells))

    def _check_size(self, field: Field, n_values: int) -> None:
        """Refuse a field whose table of shares, by value and cell, would be too large."""
        if n_values * len(self._summary.cells) > _MAX_SHARES:
            raise InputError(
                f"Column {field.name!r} has too many values to query in this model. "
                "Build a cube instead.",
                column=field.name,
            )


def _fields_of(clustering: Clustering, summary: Summary) -> Fields:
    """Return the numeric columns, the categorical ones, and the cluster's number."""
    schema = clustering.scan.columns.in_table
    fields = [_numeric_field(column, j, summary) for j, column in enumerate(schema.numeric)]
    for position, column in enumerate(schema.categorical):
        texts = summary.vocabulary.texts_of(position)
        # The vocabulary's first levels are each column's "other".
        is_folded = bool(summary.level_weight[position])
        has_nulls = bool(summary.totals.category_gaps[position])
        fields.append(Field.from_categories(column, texts, is_folded, has_nulls))

    taken_names = {name.lower() for name in schema.names}
    name = "cluster"
    while name in taken_names:
        name = f"predicted_{name}"
    cluster_column = Column((name,), "number", "integer")
    last_cluster = len(clustering.fit.model) - 1
    fields.append(Field(cluster_column, low=0, high=last_cluster, has_nulls=False, step=1.0))
    return Fields(fields)


def _numeric_field(column: Column, j: int, summary: Summary) -> Field:
    """Return the field of numeric column `j`. Its step is judged by the sample, if there is one."""
    low = float(summary.totals.low[j])
    high = float(summary.totals.high[j])
    sampled = summary.sample.rows.values[:, j]
    if len(sampled) and low <= high:
        step = coarsest_step(np.append(sampled[~np.isnan(sampled)], [low, high]))
    else:
        step = _STEP_OF_STORED_TYPE.get(column.stored, 0.0)
    return Field(column, low, high, has_nulls=bool(summary.totals.gaps[j]), step=step)


def _snapped(values: Floats, field: Field) -> Floats:
    """Return the nearest values that the column can hold."""
    if field.step:
        values = rounded_to(values, field.step)
    if field.column.stored == "float32":
        values = values.astype(np.float32).astype(np.float64)
    return np.clip(values, field.low, field.high)


def _knots_to_cut_after(marginal: Marginal) -> Ints:
    """Return the places of all knots but the last, or of a choice of them if they are many."""
    n_gaps = len(marginal.knots) - 1
    if n_gaps <= _MAX_CUTS:
        return np.arange(n_gaps)
    # Closer together in the tails, where sums are decided.
    ranks = marginal.rows * np.sin(np.linspace(0, np.pi / 2, _MAX_CUTS)) ** 2
    places = np.searchsorted(np.cumsum(marginal.rows_at_knots), ranks)
    return np.unique(np.minimum(places, n_gaps - 1))


def _with_mean(values: Floats, counts: Floats, mean: float) -> Floats:
    """Return the `counts` of ascending `values`, changed a little so that they have this mean."""
    n_rows = counts.sum()
    wanted_sum = mean * n_rows
    missing_sum = wanted_sum - counts @ values
    if abs(missing_sum) <= 1e-12 * (counts @ np.abs(values)):
        return counts
    counts = _tilted(values, counts, missing_sum)

    # What no mild tilt explains is an extreme that the sample missed, so rows move to that end.
    missing_sum = wanted_sum - counts @ values
    end = -1 if missing_sum > 0 else 0
    gain_if_all_move = values[end] * n_rows - counts @ values
    moved_share = np.clip(missing_sum / gain_if_all_move, 0, 1) if gain_if_all_move else 0.0
    counts = counts * (1 - moved_share)
    counts[end] += moved_share * n_rows
    return counts


def _tilted(values: Floats, counts: Floats, missing_sum: float) -> Floats:
    """Shift counts smoothly toward one side, to gain `missing_sum` as far as a mild tilt can."""
    n_rows = counts.sum()
    offsets = values - counts @ values / n_rows
    deviation = np.sqrt(counts @ offsets**2 / n_rows)
    if not deviation:
        return counts
    lean = np.tanh(offsets / deviation)
    lean -= counts @ lean / n_rows  # so that the number of rows stays
    tilt = np.clip(missing_sum / (counts @ (lean * offsets)), -_MAX_TILT, _MAX_TILT)
    return counts * (1 + tilt * lean)
