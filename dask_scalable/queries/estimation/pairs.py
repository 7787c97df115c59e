"""The full tables of a pair of columns, worked out from the subtotals when a query first needs them."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.proportional_fitting import margin, scaled_to, shifted_to
from dask_scalable.queries.estimation.subtotals import Columns, Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.regions import NULL, Box, Values
from dask_scalable.queries.request import Request, Split

_SWEEPS = 60

Mixture = Callable[[Request, Box], Floats]


def split_by(column: int, levels: Floats) -> Split:
    """A level reaches up to the next."""
    starts = levels[levels == levels].tolist()
    return Split(
        column,
        [*map(Values, pairwise([*starts, math.inf])), *[NULL] * (len(levels) - len(starts))],
        [],
        [],
    )


class PairTables:
    """Each is (levels, levels), of the rows in which `target` is not null. Sums are less its marginal's centre."""

    def __init__(
        self,
        subtotals: Subtotals,
        fields: Fields,
        marginal: Callable[[int], Marginal],
        mixture: Mixture,
    ):
        self._subtotals, self._fields, self._marginal, self._mixture = (
            subtotals,
            fields,
            marginal,
            mixture,
        )
        self.levels = {j: subtotals.levels(j, fields[j], marginal(j)) for j in subtotals.one_way}
        self.rows, self.of_mixture, self._means = (
            cache(self._rows),
            cache(self._of_mixture),
            cache(subtotals.means),
        )

    def one_way(self, column: int, target: int | None) -> Floats:
        own = self._subtotals.one_way[column]
        return own.rows if target is None else own.known[target]

    def one_way_sums(self, column: int, target: int) -> Floats:
        own = self._subtotals.one_way[column]
        return own.sums[target] + own.known[target] * self._offset(target)

    def sums(self, columns: Columns, target: int) -> tuple[Floats, Floats]:
        """With the variances that rounding has given them."""
        subtotals, known = self._subtotals, self.rows(columns, target)
        rows = subtotals.two_way[columns].rows
        means, steps = np.zeros((2, *rows.shape))
        means[rows > 0] = self._means(columns)[target] + self._offset(target)
        steps[rows > 0] = subtotals.units(rows) * math.hypot(
            subtotals.step, subtotals.earlier_error
        )
        return known * means, (known * steps * subtotals.scale[target]) ** 2 / 12

    def _offset(self, target: int) -> float:
        return float(self._subtotals.origin[target] - self._marginal(target).centre)

    def _of_mixture(self, columns: Columns, target: int | None) -> Floats:
        """(rows, sums)."""
        splits = [split_by(j, self.levels[j]) for j in columns]
        found = self._mixture(
            Request([{}], splits, target, target is not None and self._fields[target].has_sum), {}
        )
        return found[:2].reshape(2, *(len(split.sets) for split in splits))

    def _rows(self, columns: Columns, target: int | None) -> Floats:
        """Unless they were counted, they are estimates."""
        table = self._subtotals.two_way[columns]
        if target is not None:
            return (
                self._known(columns, target)
                if self._fields[target].nulls
                else self.rows(columns, None)
            )
        if table.is_counted:
            return table.rows
        # A combination that occurs has a row at least, so only the further rows are fitted.
        further = [
            self.one_way(j, None) - margin(table.rows, axis) for axis, j in enumerate(columns)
        ]
        return table.rows + _fitted(
            np.maximum(self.of_mixture(columns, None)[0], 0.1) * table.rows, further
        )

    def _known(self, columns: Columns, target: int) -> Floats:
        rows, known = self.rows(columns, None), [self.one_way(j, target) for j in columns]
        if known[0].sum() < rows.sum() / 2:
            return np.minimum(_fitted(rows, known), rows)
        nulls = _fitted(
            rows, [self.one_way(j, None) - line for j, line in zip(columns, known, strict=True)]
        )
        # Only the one-way totals can tell that a combination has no values at all.
        return np.maximum(rows - nulls, 0.01 * rows) * np.outer(known[0] > 0, known[1] > 0)


def _fitted(seed: Floats, lines: Sequence[Floats]) -> Floats:
    table = scaled_to(
        seed, [((axis,), np.maximum(line, 0.0)) for axis, line in enumerate(lines)], _SWEEPS
    )
    return np.maximum(shifted_to(table, table, lines), 0.0)
