"""A cube's second pass: an EM step, the marginals, subtotals, outliers and the probes' answers.

A marginal is one column's distribution, counted in bins: its knots and the stretches between them.
The `cells` are those of the subtotals. Probes are random test queries. The mixture is a list of
generations, of which the last is the finished one; a row's beam is its likeliest few components
there, with their shares of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.kernels.beam import Generation
from dask_scalable.kernels.bins import places_among, totals_by_bin
from dask_scalable.queries.cube.cell_counting import CellCounter, CellCounts
from dask_scalable.queries.cube.mixture import Components, descend
from dask_scalable.queries.cube.probe_counting import ProbeCounter
from dask_scalable.queries.cube.scoring import ScoredRows, Scorer
from dask_scalable.queries.estimation.marginal import Marginal

# A row is an outlier if, in some column, its score is this many deviations from its likeliest
# component, or its value is twice as many of the column's deviations from the column's mean.
_OUTLIER_DISTANCE = 4.0


class BinTotals(NamedTuple):
    """The counts and sums from which the marginals follow."""

    rows: list[Floats]  # for each field: by bin or by category, and last the nulls
    sums: list[Floats]  # for each numeric field: by bin, of the values less the bin's lower knot

    @staticmethod
    def of(values: Floats, scorer: Scorer) -> "BinTotals":
        """Count `values`, (n_fields, n_rows), into the scorer's bins and categories."""
        all_rows = []
        all_sums = []
        for j, field in enumerate(scorer.fields):
            if field.is_category:
                places = places_among(np.append(field.category_numbers, np.nan), values[j])
                rows = np.bincount(places, minlength=len(field.category_numbers) + 1)
            else:
                rows, sums = totals_by_bin(scorer.knots[j], values[j])
                all_sums.append(sums)
            all_rows.append(rows)
        return BinTotals(all_rows, all_sums)

    def plus(self, other: "BinTotals") -> "BinTotals":
        """Return the totals of both sets of rows together."""
        rows = [left + right for left, right in zip(self.rows, other.rows, strict=True)]
        sums = [left + right for left, right in zip(self.sums, other.sums, strict=True)]
        return BinTotals(rows, sums)

    def minus(self, other: "BinTotals") -> "BinTotals":
        """Return these totals without the rows of `other`."""
        rows = [left - right for left, right in zip(self.rows, other.rows, strict=True)]
        sums = [left - right for left, right in zip(self.sums, other.sums, strict=True)]
        return BinTotals(rows, sums)

    def marginals(self, scorer: Scorer) -> list[Marginal]:
        """Return each field's distribution, which leaves out its nulls."""
        marginals = []
        for j, field in enumerate(scorer.fields):
            known_rows = self.rows[j][:-1]
            if field.is_category:
                marginal = Marginal.from_counts(field.category_numbers, known_rows)
            else:
                marginal = Marginal.from_sums(scorer.knots[j], known_rows, self.sums[j], field.step)
            marginals.append(marginal)
        return marginals


class CubeCounts(NamedTuple):
    """All that the second pass finds in some rows."""

    components: Components
    bin_rows: list[Floats]  # the two fields of `BinTotals`
    bin_sums: list[Floats]
    answers: Floats  # (n_groups_of_probes, 3), as `ProbeCounter.answers` gives them
    cells: CellCounts
    outliers: Floats  # (n_fields, n_outliers), furthest first
    outlier_distances: Floats  # (n_outliers,)

    @property
    def bins(self) -> BinTotals:
        """The totals for the marginals."""
        return BinTotals(self.bin_rows, self.bin_sums)


class _Outliers(NamedTuple):
    values: Floats  # (n_fields, n_outliers)
    distances: Floats  # (n_outliers,)


@dataclass(frozen=True)
class RowCounter:
    """Counts batches of rows for the second pass, and joins the results."""

    scorer: Scorer
    generations: Sequence[Generation]
    probes: ProbeCounter
    cells: CellCounter
    max_outliers: int
    column_means: Floats  # (n_numeric,), of the values and not of the scores
    column_deviations: Floats  # (n_numeric,), infinite for a constant column
    stride: int = 1  # the mixture sees one row in so many, and every extreme one

    def count(
        self,
        values: Floats,
        before: CubeCounts | None = None,
        random: np.random.Generator | None = None,
    ) -> CubeCounts:
        """Count a batch of `values`, (n_fields, n_rows).

        The components and the cells are large, so with `before` they are added to its own, in
        place. `combine` knows this, and does not count them twice. `random` draws the rows that
        the mixture sees; without it, the mixture sees all.
        """
        if before is None:
            components = Components.zeros(len(self.generations[-1].constant), self.scorer)
            cells = self.cells.zeros()
        else:
            components = before.components
            cells = before.cells

        outliers = self._add_to_mixture(values, components, random)
        bins = BinTotals.of(values, self.scorer)
        return CubeCounts(
            components=components,
            bin_rows=bins.rows,
            bin_sums=bins.sums,
            answers=self.probes.answers(values),
            cells=self.cells.count(values, into=cells),
            outliers=outliers.values,
            outlier_distances=outliers.distances,
        )

    def combine(self, parts: Sequence[CubeCounts]) -> CubeCounts:
        """Add up the counts of several parts of the table, and keep the furthest outliers."""
        components = parts[0].components
        cells = parts[0].cells
        for part in parts[1:]:
            # A part that was counted in place has the same objects, which hold its rows already.
            if part.components is not components:
                components = components.plus(part.components)
            if part.cells is not cells:
                cells = cells.plus(part.cells)

        bins = reduce(BinTotals.plus, [part.bins for part in parts])
        outliers = self._furthest(
            values=np.hstack([part.outliers for part in parts]),
            distances=np.concatenate([part.outlier_distances for part in parts]),
        )
        return CubeCounts(
            components=components,
            bin_rows=bins.rows,
            bin_sums=bins.sums,
            answers=np.sum([part.answers for part in parts], axis=0),
            cells=cells,
            outliers=outliers.values,
            outlier_distances=outliers.distances,
        )

    def for_refining(self) -> "RowCounter":
        """Return a counter that gives every row to the mixture, and answers no probes.

        It serves the further EM passes of `refine`, and the recounting of outliers.
        """
        return replace(self, probes=replace(self.probes, probes=()), stride=1)

    def refitted(self, counted: CubeCounts) -> "RowCounter":
        """Return a counter whose mixture is refitted to these counts, which ends an EM step."""
        *earlier, last = self.generations
        refitted = counted.components.as_generation(last.children, self.scorer)
        return replace(self, generations=[*earlier, refitted])

    def _add_to_mixture(
        self, values: Floats, components: Components, random: np.random.Generator | None
    ) -> _Outliers:
        """Add drawn and extreme rows to `components` in place. Return the outliers among them."""
        is_extreme = self._is_extreme(values)
        stride = 1
        picks = np.arange(values.shape[1])
        if random is not None:
            stride = self.stride
            is_drawn = random.integers(stride, size=values.shape[1]) == 0
            picks = np.flatnonzero(is_drawn | is_extreme)
        picked_values = values.take(picks, axis=1)

        rows = self.scorer.scored(picked_values)
        beams = descend(rows, self.generations)
        # A drawn row also stands for those that were not drawn.
        beams.share[~is_extreme[picks]] *= stride
        components.add(rows, beams)

        distances = np.fmax(
            self._distances_from_components(rows, likeliest=beams.best[:, 0]),
            self._distances_from_means(picked_values),
        )
        far = np.flatnonzero(distances > _OUTLIER_DISTANCE)
        return self._furthest(picked_values[:, far], distances[far])

    def _is_extreme(self, values: Floats) -> Mask:
        """Return which rows have a value far from its column's mean.

        Ranks hide how large such a value is, and its row can outweigh all others in a sum.
        """
        reaches = 2 * _OUTLIER_DISTANCE * self.column_deviations
        is_extreme = np.zeros(values.shape[1], bool)
        for j, (mean, reach) in enumerate(zip(self.column_means, reaches, strict=True)):
            is_extreme |= (values[j] < mean - reach) | (values[j] > mean + reach)
        return is_extreme

    def _distances_from_components(self, rows: ScoredRows, likeliest: Ints) -> Floats:
        """Return each row's largest offset from its likeliest component, in its deviations."""
        n_numeric = self.scorer.n_numeric
        # For each component and column, the table has the mean, and importance over variance.
        parameters = self.generations[-1].table[likeliest, :2, :n_numeric]
        means = parameters[:, 0]
        weighted_precisions = parameters[:, 1]
        importance = self.scorer.numeric_importance.astype(np.float32)
        squares = (rows.scores[:, :n_numeric] - means) ** 2 * weighted_precisions / importance
        return np.sqrt(np.fmax.reduce(squares, axis=1, initial=0))

    def _distances_from_means(self, values: Floats) -> Floats:
        """Return each row's largest offset from a column's mean, in units of two deviations."""
        numbers = values[: self.scorer.n_numeric].T
        offsets = np.abs(numbers - self.column_means) / (2 * self.column_deviations)
        return np.fmax.reduce(offsets, axis=1, initial=0)

    def _furthest(self, values: Floats, distances: Floats) -> _Outliers:
        """Keep the `max_outliers` rows of `values` that are furthest, the furthest first."""
        kept = np.argsort(-distances, kind="stable")[: self.max_outliers]
        return _Outliers(values[:, kept], distances[kept])
