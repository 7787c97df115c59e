"""Totals under a mixture whose columns are independent within each component, beside some exact rows."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.query.axis import Axis
from dask_scalable.query.exact import ExactRows
from dask_scalable.query.fields import Fields
from dask_scalable.query.marginal import Marginal, on_grid
from dask_scalable.query.regions import ANY, KNOWN, Box
from dask_scalable.query.request import Request, Totals

_NUMBERS_AT_A_TIME = 2**22


class Density:
    """`weight` (k,) is each component's rows. Marginals cover those rows, not the `exact` ones.

    A column's marginal and table are made when a query first needs them.
    """

    def __init__(
        self,
        fields: Fields,
        weight: Floats,
        marginal_of: Callable[[int], Marginal],
        table_of: Callable[[int, Marginal], Floats],
        exact: ExactRows,
        row_weight: float = 1.0,
    ) -> None:
        self.fields, self.weight, self.exact, self.row_weight = fields, weight, exact, row_weight
        self._marginal_of, self._table_of = marginal_of, table_of
        self._marginals: dict[int, Marginal] = {}
        self._axes: dict[int, Axis] = {}

    def marginal(self, column: int) -> Marginal:
        if column not in self._marginals:
            self._marginals[column] = self._marginal_of(column)
        return self._marginals[column]

    def _axis(self, column: int) -> Axis:
        if column not in self._axes:
            marginal = self.marginal(column)
            self._axes[column] = Axis(marginal, self._table_of(column, marginal), self.weight)
        return self._axes[column]

    def centre(self, request: Request) -> float:
        return self.marginal(request.column).centre if request.summed and request.column is not None else 0.0

    def distinct(self, column: int, low: float, high: float, most: int) -> Floats | None:
        """The values from `low` to `high` that the column may hold, or None if they are more than `most` or unknown."""
        field, marginal = self.fields[column], self.marginal(column)
        if field.is_category:
            found = field.points[: len(field.texts) + field.folded]
        elif marginal.is_exact:
            found = np.union1d(marginal.knots, self.exact.columns[column])
        elif field.step and high - low <= most * field.step:
            found = on_grid(np.arange(math.floor(low / field.step), math.ceil(high / field.step) + 1.0), field.step)
        else:
            return None
        found = found[(found >= low) & (found <= high)]
        return found if len(found) <= most else None

    def totals(self, request: Request) -> Totals:
        sums = np.zeros((5, request.groups))
        sizes = sorted(len(split.sets) for split in request.splits)
        stride = max(_NUMBERS_AT_A_TIME // max(4 * math.prod(sizes[:-1]) + sum(sizes), 1), 16)
        for start in range(0, len(self.weight) if request.groups else 0, stride):
            for box in request.region:
                self._add_box(request, box, slice(start, start + stride), sums)
        if self.exact.size:
            sums[:2] += self.exact.totals(request, self.centre(request))[:2]
        return Totals(np.maximum(sums[0], 0.0), sums[1], sums[2:])

    def _add_box(self, request: Request, box: Box, part: slice, sums: Floats) -> None:
        """Add (rows, total, doubt) of the components in `part`."""
        target, weight = request.column, self.weight[part]
        sets = {j: [values] for j, values in box.items()}
        for split in request.splits:
            sets[split.column] = (
                [values & box[split.column] for values in split.sets] if split.column in box else split.sets
            )
        if target is not None:
            sets[target] = [values & KNOWN for values in sets.get(target, [ANY])]
        shares = {j: self._axis(j).shares(values, part) for j, values in sets.items()}
        grouped = [split.column for split in request.splits]

        def apart(factors: dict[int, Floats]) -> tuple[Floats, list[Floats]]:
            common = np.ones(len(weight))
            for j in factors.keys() - grouped:
                common *= factors[j][0]
            return common, [factors[j] for j in grouped]

        # A component with a share q inside is in doubt by q - q * q, as a coin would be.
        common, by_group = apart(shares)
        squared = [factor * factor for factor in by_group]
        if target is None or not request.summed:
            rows = _contracted((weight * common)[None], by_group)[0]
            sums[0] += rows
            sums[2] += rows - _contracted((weight * common * common)[None], squared)[0]
            return
        powers = self._axis(target).powers[:, part]
        once = weight * common * powers
        twice = once * common
        once[0], twice[2] = weight * common, twice[1] * powers[1]
        inside = _contracted(once, by_group)
        sums[0] += inside[0]
        sums[2:] += inside - _contracted(twice, squared)
        common, by_group = apart(shares | {target: self._axis(target).sums(sets[target], part)})
        sums[1] += _contracted((weight * common)[None], by_group)[0]


def _contracted(lines: Floats, factors: Sequence[Floats]) -> Floats:
    """(lines, groups): the sum over components of a line times one line of each factor.

    So a cross-tab integrates each range of each column once, and the rest is a matrix product.
    """
    if not factors:
        return lines.sum(axis=1, keepdims=True)
    order, count = sorted(range(len(factors)), key=lambda position: len(factors[position])), len(lines)
    for position in order[:-1]:
        lines = (lines[:, None] * factors[position]).reshape(-1, lines.shape[1])
    table = (lines @ factors[order[-1]].T).reshape(count, *(len(factors[position]) for position in order))
    return table.transpose(0, *(1 + np.argsort(order))).reshape(count, -1)
