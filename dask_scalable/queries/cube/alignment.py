"""One of the cubes that are merged, seen from the fields of the merged cube: the joint fields.

A cube's modelled rows are all but those that it keeps exactly. Its subtotals are tables by one
column or two, each column a dimension (of few values) or cut into bins. A level is one value or bin
of such a column, or its null.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.cube.cell_counting import CellCounter, CellCounts, CellTotals
from dask_scalable.queries.cube.mixture import Components
from dask_scalable.queries.cube.parts import CubeParts, level_starts
from dask_scalable.queries.cube.scoring import Scorer, normal_scores
from dask_scalable.queries.estimation.level_tables import split_by_levels
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import ColumnPair, Subtotals, TwoWay
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.regions import next_float
from dask_scalable.queries.request import Request, Split


def ranks_around(marginal: Marginal, values: Floats) -> Floats:
    """Return the rows below each value, and the rows up to and including it: (n_values, 2)."""
    ranks = [(marginal.rank(value), marginal.rank(next_float(value))) for value in values.tolist()]
    return np.array(ranks).reshape(-1, 2)


def scores_in(marginal: Marginal, values: Floats) -> Floats:
    """Return the normal score of each value's middle rank in this distribution."""
    return normal_scores(ranks_around(marginal, values).mean(axis=1), marginal.rows)


@dataclass(frozen=True)
class AlignedCube:
    """Gives a cube's parts in the order, categories and ranks of the joint fields.

    `j` is always the position of a joint field.
    """

    cube: CubeParts
    fields: Fields  # the joint ones
    position: list[int]  # of each joint field among the cube's own

    @property
    def subtotals(self) -> Subtotals:
        """The cube's subtotals, as it has them. A cube without any cannot be merged."""
        assert self.cube.subtotals is not None
        return self.cube.subtotals

    def exact_rows(self) -> Floats:
        """Return the cube's exact rows, (n_fields, n_exact_rows)."""
        columns = self.cube.exact_rows[self.position]
        return np.array([self._joint_values(j, column) for j, column in enumerate(columns)])

    def marginal(self, j: int) -> Marginal:
        """Return the distribution of a field in the cube's modelled rows."""
        marginal = self.cube.marginals[self.position[j]]
        if not self.fields[j].is_category:
            return marginal
        # Several of the cube's categories may be folded into one.
        knots, places = np.unique(self._joint_values(j, marginal.knots), return_inverse=True)
        return Marginal.from_counts(knots, np.bincount(places, marginal.rows_at_knots))

    def has_dimension(self, j: int) -> bool:
        """Return whether the cube has exact totals by this field."""
        return self.position[j] in self.cube.density.dimensions

    def bins(self) -> dict[int, Floats]:
        """Return where the bins of the cube's binned columns start, by joint position."""
        bins = self.subtotals.bins
        return {j: bins[place] for j, place in enumerate(self.position) if place in bins}

    def two_way(self, pair: ColumnPair) -> TwoWay | None:
        """Return the cube's table of two fields if it has one, with the axes in its own order."""
        first, second = sorted(self.position[j] for j in pair)
        return self.subtotals.two_way.get((first, second))

    def components(self, scorer: Scorer, marginals: Sequence[Marginal]) -> Components:
        """Return the cube's components, with their scores moved to the ranks of joint `marginals`.

        Where the ranks are as they were, so are the components.
        """
        weight = self.cube.weight
        starts = level_starts(self.fields)
        components = Components.zeros(len(weight), scorer)
        components.rows[:] = weight
        for j, field in enumerate(self.fields):
            # Both are (n_levels, n_components). The second is a view.
            level_rows = self.cube.level_shares(self.position[j]) * weight
            joint_level_rows = components.levels[:, starts[j] : starts[j + 1]].T
            if field.is_category:
                places = self._level_places(j, field.with_null(field.category_numbers))
                np.add.at(joint_level_rows, places, level_rows)
                continue
            if field.has_nulls:
                # A numeric field's levels are known and null. This cube may have only the first.
                joint_level_rows[: len(level_rows)] = level_rows
            if self.marginal(j).rows:
                known_rows = level_rows[0]
                components.moments[:, :, j] = (known_rows * self._mean_powers(j, marginals[j])).T
        return components

    def add_subtotals(self, counter: CellCounter, into: CellCounts) -> None:
        """Add the cube's modelled rows to every table of `counter`, in place.

        Tables of dimensions are stored, and are copied. Those with bins are estimated. A table of
        one column is named (j, j).
        """
        for j in counter.dimension_levels:
            self._add_dimension(counter, into, j)
        for j in counter.bins:
            self._add_estimated(counter, into, (j, j))
        for a, b in counter.pairs:
            if a in counter.bins or b in counter.bins:
                self._add_estimated(counter, into, (a, b))
            else:
                self._add_pair(counter, into, (a, b))

    def _add_dimension(self, counter: CellCounter, into: CellCounts, j: int) -> None:
        """Add the cube's exact totals by field `j`, moved to the joint levels and origin."""
        table = self.subtotals.one_way[self.position[j]]
        known = table.known[self.position]
        sums = table.sums[self.position] + self._origin_shift(counter) * known
        cells = self._level_places(j, counter.levels[j])
        counter.add(into, (j, j), cells, CellTotals(table.rows, known, sums))

    def _add_pair(self, counter: CellCounter, into: CellCounts, pair: ColumnPair) -> None:
        """Add the stored table of two dimensions. It does not tell which rows have nulls."""
        a, b = pair
        first, second = sorted((self.position[a], self.position[b]))
        table = self.subtotals.two_way[first, second]
        levels_of_a, levels_of_b = np.nonzero(table.rows)
        if self.position[a] != first:
            levels_of_a, levels_of_b = levels_of_b, levels_of_a
        places_of_a = self._level_places(a, counter.levels[a])[levels_of_a]
        places_of_b = self._level_places(b, counter.levels[b])[levels_of_b]
        cells = places_of_a * len(counter.levels[b]) + places_of_b

        rows = table.rows[table.rows > 0]
        known = np.tile(rows, (len(self.fields), 1))
        sums = np.zeros_like(known)
        if counter.is_summed(pair):
            means = self.subtotals.means((first, second))[self.position]
            sums = (means + self._origin_shift(counter)) * rows
        counter.add(into, pair, cells, CellTotals(rows, known, sums))

    def _add_estimated(self, counter: CellCounter, into: CellCounts, pair: ColumnPair) -> None:
        """Add a table with bins, by querying the cube, which may have other bins or none."""
        splits = []
        cells = np.zeros(1, np.int64)
        for j in dict.fromkeys(pair):
            if j in counter.bins:
                levels = self.cube.fields[self.position[j]].with_null(counter.bins[j])
                places = np.arange(len(levels))
            else:
                levels = self._levels_in_cube(j)
                places = self._level_places(j, counter.levels[j])
            splits.append(split_by_levels(self.position[j], levels))
            cells = np.add.outer(cells * len(counter.levels[j]), places).ravel()
        totals = self._estimate(splits, counter.origin, with_sums=counter.is_summed(pair))
        counter.add(into, pair, cells, totals)

    def _estimate(self, splits: list[Split], origin: Floats, *, with_sums: bool) -> CellTotals:
        """Return the estimated totals of the modelled rows in each group, around `origin`."""
        density = self.cube.density
        counting = Request([{}], splits, column=None, is_summed=False)
        rows = density.totals(counting, with_exact_rows=False).rows
        known = np.tile(rows, (len(self.fields), 1))
        sums = np.zeros_like(known)
        if not with_sums:
            return CellTotals(rows, known, sums)
        for j, field in enumerate(self.fields):
            request = Request([{}], splits, column=self.position[j], is_summed=field.has_sum)
            totals = density.totals(request, with_exact_rows=False)
            known[j] = totals.rows
            sums[j] = totals.total + totals.rows * (density.centre(request) - origin[j])
        return CellTotals(rows, known, sums)

    def _origin_shift(self, counter: CellCounter) -> Floats:
        """Return what a value gains when measured from the counter's origin, (n_fields, 1)."""
        return (self.subtotals.origin[self.position] - counter.origin)[:, None]

    def _mean_powers(self, j: int, joint_marginal: Marginal) -> Floats:
        """Return the means of the joint scores to the powers 0, 1 and 2, (3, n_components).

        A component stands for the two points one deviation from its mean, and those are moved.
        """
        marginal = self.marginal(j)
        old_scores = scores_in(marginal, marginal.knots)
        new_scores = scores_in(joint_marginal, marginal.knots)
        mean, deviation = self.cube.codes.decoded_gaussians(self.position[j])
        points = np.array([mean - deviation, mean + deviation])
        low, high = points + np.interp(points, old_scores, new_scores - old_scores)
        return np.array([np.ones(len(mean)), (low + high) / 2, (low**2 + high**2) / 2])

    def _joint_values(self, j: int, values: Floats) -> Floats:
        """Translate the cube's values of a field into the joint field's. Numbers stay.

        Categories are numbered among those that a field names, so the joint field numbers them
        anew, and counts those that it does not name as "other".
        """
        joint_field = self.fields[j]
        if not joint_field.is_category:
            return values
        cube_field = self.cube.fields[self.position[j]]
        number_of = dict(
            zip(joint_field.texts, joint_field.category_numbers.tolist(), strict=False)
        )
        other = joint_field.category_numbers[-1]
        named = [number_of.get(text, other) for text in cube_field.texts]
        joint_numbers = np.array([*named, other, np.nan])
        return joint_numbers[np.searchsorted(cube_field.category_numbers, values)]

    def _levels_in_cube(self, j: int) -> Floats:
        """Return the cube's values of a field that has few, and last its null."""
        place = self.position[j]
        return self.cube.fields[place].with_null(self.cube.marginals[place].knots)

    def _level_places(self, j: int, joint_levels: Floats) -> Ints:
        """Return where the cube's levels of a field lie among the joint ones.

        One that has no rows may be missing there, and then gets a neighbour's place.
        """
        levels = self._joint_values(j, self._levels_in_cube(j))
        return np.minimum(np.searchsorted(joint_levels, levels), len(joint_levels) - 1)
