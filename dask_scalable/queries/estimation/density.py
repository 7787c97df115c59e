"""Totals under a mixture whose columns are independent within each component, beside some exact rows."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.axis import Axis
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.estimation.marginal import Marginal, on_grid
from dask_scalable.queries.estimation.raking import (
    DOUBT,
    LINES,
    ROUNDING,
    ROWS,
    ROWS_VARY,
    TOTAL,
    TOTAL_VARIES,
    Raker,
)
from dask_scalable.queries.estimation.subtotals import Subtotals, TwoWay
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.regions import ANY, KNOWN, Box
from dask_scalable.queries.request import GroupTotals, Request

# Few enough to stay in the cache, and in memory that the allocator keeps.
_NUMBERS_AT_A_TIME, _FEWEST_AT_A_TIME = 2**18, 64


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
        subtotals: Subtotals | None = None,
    ) -> None:
        self.fields, self.weight, self.exact, self.row_weight = fields, weight, exact, row_weight
        self._marginal_of, self._table_of = marginal_of, table_of
        self._marginals: dict[int, Marginal] = {}
        self._axes: dict[int, Axis] = {}
        self.dimensions = subtotals.dimensions if subtotals else frozenset[int]()
        self.subtotals = subtotals
        self._raker = (
            Raker(subtotals, fields, self.marginal, self._of_box)
            if subtotals and self.dimensions
            else None
        )

    def marginal(self, column: int) -> Marginal:
        if column not in self._marginals:
            self._marginals[column] = self._marginal_of(column)
        return self._marginals[column]

    def axis(self, column: int) -> Axis:
        if column not in self._axes:
            marginal = self.marginal(column)
            self._axes[column] = Axis(marginal, self._table_of(column, marginal), self.weight)
        return self._axes[column]

    def centre(self, request: Request) -> float:
        return (
            self.marginal(request.column).centre
            if request.summed and request.column is not None
            else 0.0
        )

    def distinct(self, column: int, low: float, high: float, most: int) -> Floats | None:
        """The values from `low` to `high` that the column may hold, or None if they are more than `most` or unknown."""
        field, marginal = self.fields[column], self.marginal(column)
        if field.is_category:
            found = field.points[: len(field.texts) + field.folded]
        elif marginal.is_exact:
            found = np.union1d(marginal.knots, self.exact.columns[column])
        elif field.step and high - low <= most * field.step:
            found = on_grid(
                np.arange(math.floor(low / field.step), math.ceil(high / field.step) + 1.0),
                field.step,
            )
        else:
            return None
        found = found[(found >= low) & (found <= high)]
        return found if len(found) <= most else None

    def knows_combinations(self, request: Request) -> bool:
        """Whether a group has rows just if its estimate has."""
        return request.columns <= self.dimensions and self.table_of(request.columns) is not None

    def table_of(self, columns: set[int]) -> TwoWay | None:
        return (
            self.subtotals.two_way.get((min(columns), max(columns)))
            if self.subtotals and len(columns) == 2
            else None
        )

    def asks_single_values(self, request: Request) -> bool:
        return self._raker is not None and self._raker.is_single(request, request.region[0])

    def totals(self, request: Request, with_exact_rows: bool = True) -> GroupTotals:
        sums = np.zeros((LINES, request.groups))
        for box in request.region if request.groups and len(self.weight) else ():
            if self._raker is not None and (raked := self._raker.totals(request, box)) is not None:
                sums += raked
            else:
                sums[:ROUNDING] += self._of_box(request, box)
                sums[ROWS_VARY:] = 1
        if self.exact.size and with_exact_rows:
            seen = self.exact.totals(request, self.centre(request))
            sums[ROWS] += seen.rows
            sums[TOTAL] += seen.total
        is_exact = (
            (False, False)
            if self._raker is None
            else (sums[ROWS_VARY] == 0, sums[TOTAL_VARIES] == 0)
        )
        return GroupTotals(
            np.maximum(sums[ROWS], 0.0), sums[TOTAL], sums[DOUBT], sums[ROUNDING], is_exact
        )

    def _of_box(self, request: Request, box: Box) -> Floats:
        """(rows, total, doubt). A component with a share q inside is in doubt by q - q * q, as a coin would be."""
        sums = np.zeros((5, request.groups))
        target, grouped = request.column, [split.column for split in request.splits]
        sets = {j: [values] for j, values in box.items()}
        for j, groups, *_ in request.splits:
            sets[j] = [values & box[j] for values in groups] if j in box else groups
        if target is not None and self.fields[target].nulls:
            sets[target] = [values & KNOWN for values in sets.get(target, [ANY])]
        mixes = {j: self.axis(j).shares(values) for j, values in sets.items()}
        summed = self.axis(target) if request.summed and target is not None else None
        whole, partial = summed.sums(sets.get(target or 0, [KNOWN])) if summed else (None, None)

        sizes = sorted(len(split.sets) for split in request.splits)
        stride = max(
            _NUMBERS_AT_A_TIME // max(3 * math.prod(sizes[:-1]) + sum(sizes), 1), _FEWEST_AT_A_TIME
        )
        for start in range(0, len(self.weight), stride):
            part = slice(start, start + stride)
            shares = {j: mix.lines(part) for j, mix in mixes.items()}
            weight, by_group = self.weight[part], [shares[j] for j in grouped]
            others = reduce(
                np.multiply, [shares[j][0] for j in shares if j != target and j not in grouped], 1.0
            )
            inside = (
                others * shares[target][0] if target in shares and target not in grouped else others
            )
            once, squared = weight * inside, [factor * factor for factor in by_group]
            if summed is None or whole is None or partial is None:
                rows = _contracted(None, once, by_group)[0]
                sums[0] += rows
                sums[2] += rows - _contracted(None, once * inside, squared)[0]
                continue
            moments = _contracted(summed.powers[0][:, part], once, by_group)
            sums[0] += moments[0]
            sums[2:] += moments - _contracted(summed.powers[1][:, part], once * inside, squared)
            values = whole.lines(part) + partial.lines(part)
            if target in grouped:
                sums[1] += _contracted(
                    None, once, [values if j == target else shares[j] for j in grouped]
                )[0]
            else:
                sums[1] += _contracted(values, weight * others, by_group)[0]
        return sums


def _contracted(lines: Floats | None, weight: Floats, factors: Sequence[Floats]) -> Floats:
    """(lines, groups): the sum over components of their weight, times a line, times one line of each factor.

    So a cross-tab integrates each range of each column once, and the rest is a matrix product.
    """
    if not factors:
        return (weight.sum(keepdims=True) if lines is None else lines @ weight)[:, None]
    lines = weight[None] if lines is None else lines * weight
    order, count = (
        sorted(range(len(factors)), key=lambda position: len(factors[position])),
        len(lines),
    )
    for position in order[:-1]:
        lines = (lines[:, None] * factors[position]).reshape(-1, lines.shape[1])
    table = (lines @ factors[order[-1]].T).reshape(
        count, *(len(factors[position]) for position in order)
    )
    return table.transpose(
        0, *(1 + order.index(position) for position in range(len(order)))
    ).reshape(count, -1)
