"""What a cube or a model knows about a table, and the totals that follow from it.

A request asks for the count and sum of one column in each group of a region, which is a list of
boxes that do not overlap. A marginal is one column's distribution. A cube has exact subtotals by
its dimensions, the columns of few values; raking scales estimates to agree with them.
"""

import math
from collections.abc import Callable

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.axis import Axis
from dask_scalable.queries.estimation.cross_tab import asks_single_values
from dask_scalable.queries.estimation.exact import ExactRows
from dask_scalable.queries.estimation.integration import integrate
from dask_scalable.queries.estimation.level_tables import LevelTables
from dask_scalable.queries.estimation.lines import (
    DOUBT,
    N_MIXTURE_LINES,
    N_SUM_LINES,
    ROUNDING,
    ROWS,
    ROWS_VARY,
    TOTAL,
    TOTAL_VARIES,
)
from dask_scalable.queries.estimation.marginal import Marginal, on_grid
from dask_scalable.queries.estimation.raking import raked_sums
from dask_scalable.queries.estimation.subtotals import Subtotals, TwoWay
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.regions import Box
from dask_scalable.queries.request import ExactGroups, GroupTotals, Request


class Density:
    """A mixture whose columns are independent within each component, beside some exact rows.

    A column's marginal and axis are made when a query first needs them.

    Parameters
    ----------
    fields
        The columns.
    weight
        The rows of each component: (n_components,). It is empty if all rows are `exact`.
    marginal_of
        Returns a column's marginal. That covers the mixture's rows, not the exact ones.
    table_of
        Returns each component's share below the edges of a column's grid, as `Axis` takes it.
    exact
        The rows that are kept as they are.
    row_weight
        The weight of a typical row, if the rows are weighted.
    subtotals
        A cube's true totals of the mixture's rows, by which estimates are raked.
    """

    def __init__(
        self,
        fields: Fields,
        weight: Floats,
        marginal_of: Callable[[int], Marginal],
        table_of: Callable[[int, Marginal], Floats],
        exact: ExactRows,
        *,
        row_weight: float = 1.0,
        subtotals: Subtotals | None = None,
    ) -> None:
        self.fields = fields
        self.weight = weight
        self.exact = exact
        self.row_weight = row_weight
        self.subtotals = subtotals
        self.dimensions = subtotals.dimensions if subtotals else frozenset[int]()
        self._marginal_of = marginal_of
        self._table_of = table_of
        self._marginals: dict[int, Marginal] = {}
        self._axes: dict[int, Axis] = {}
        self._level_tables = None
        if subtotals and self.dimensions:
            self._level_tables = LevelTables(subtotals, fields, self.marginal, self._mixture_sums)

    @property
    def has_mixture(self) -> bool:
        """Whether any rows are modelled. If none are, every answer is exact."""
        return len(self.weight) > 0

    def totals(self, request: Request, *, with_exact_rows: bool = True) -> GroupTotals:
        """Return a request's totals: the mixture's in each box, plus those of the exact rows."""
        n_groups = request.n_groups
        sums = np.zeros((N_SUM_LINES, n_groups))
        if n_groups and self.has_mixture:
            for box in request.region:
                self._add_box(sums, request, box)
        if with_exact_rows and self.exact.size:
            exact_totals = self.exact.totals(request, self.centre(request))
            sums[ROWS] += exact_totals.rows
            sums[TOTAL] += exact_totals.total

        if self._level_tables is None:
            is_exact = ExactGroups(rows=False, total=False)
        else:
            is_exact = ExactGroups(rows=sums[ROWS_VARY] == 0, total=sums[TOTAL_VARIES] == 0)
        return GroupTotals(
            rows=np.maximum(sums[ROWS], 0.0),
            total=sums[TOTAL],
            doubt=sums[DOUBT],
            rounding=sums[ROUNDING],
            is_exact=is_exact,
        )

    def marginal(self, column: int) -> Marginal:
        """Return the distribution of a column's values among the mixture's rows."""
        if column not in self._marginals:
            self._marginals[column] = self._marginal_of(column)
        return self._marginals[column]

    def axis(self, column: int) -> Axis:
        """Return the way that each component is spread over a column's values."""
        if column not in self._axes:
            marginal = self.marginal(column)
            self._axes[column] = Axis(marginal, self._table_of(column, marginal), self.weight)
        return self._axes[column]

    def centre(self, request: Request) -> float:
        """Return the value that is taken off each row in a request's sums, or 0 if it has none."""
        if request.is_summed and request.column is not None:
            return self.marginal(request.column).centre
        return 0.0

    def distinct_values(
        self, column: int, low: float, high: float, *, max_values: int
    ) -> Floats | None:
        """Return the values from `low` to `high` that a column may hold, in ascending order.

        Return None if they are not known, or are more than `max_values`.
        """
        field = self.fields[column]
        marginal = self.marginal(column)
        if field.is_category:
            # The last number stands for the categories that have no name.
            values = field.category_numbers if field.is_folded else field.category_numbers[:-1]
        elif marginal.is_exact:
            values = np.union1d(marginal.knots, self.exact.columns[column])
            # A model's knots come from its sample, which may lack a rare value of a dense grid.
            if field.step and high - low <= 2 * len(values) * field.step <= max_values * field.step:
                values = np.union1d(values, _grid(low, high, field.step))
        elif field.step and high - low <= max_values * field.step:
            values = _grid(low, high, field.step)
        else:
            return None
        values = values[(values >= low) & (values <= high)]
        return values if len(values) <= max_values else None

    def two_way_table(self, columns: set[int]) -> TwoWay | None:
        """Return the subtotals by these columns, if they are two and the cube has that pair."""
        if self.subtotals is None or len(columns) != 2:
            return None
        return self.subtotals.two_way.get((min(columns), max(columns)))

    def knows_combinations(self, request: Request) -> bool:
        """Return whether a request is on two dimensions whose occurring combinations are stored.

        Each of its groups then has rows exactly if its estimate has.
        """
        columns = request.columns
        return columns <= self.dimensions and self.two_way_table(columns) is not None

    def asks_single_values(self, request: Request) -> bool:
        """Return whether a request groups by a dimension, or its first box picks values of one."""
        if self._level_tables is None:
            return False
        return asks_single_values(request, request.region[0], self._level_tables)

    def _add_box(self, sums: Floats, request: Request, box: Box) -> None:
        """Add the mixture's part of a box to `sums`, raked if the subtotals can improve on it."""
        if self._level_tables is not None:
            raked = raked_sums(request, box, self._level_tables)
            if raked is not None:
                sums += raked
                return
        sums[:N_MIXTURE_LINES] += self._mixture_sums(request, box)
        # The subtotals vouch for no group that has a box without raking.
        sums[ROWS_VARY] = 1
        sums[TOTAL_VARIES] = 1

    def _mixture_sums(self, request: Request, box: Box) -> Floats:
        """Return the mixture's own sums within a box, unraked: (N_MIXTURE_LINES, n_groups)."""
        return integrate(request, box, self.fields, self.weight, self.axis)


def _grid(low: float, high: float, step: float) -> Floats:
    """Return the multiples of `step` that cover the range from `low` to `high`."""
    return on_grid(np.arange(math.floor(low / step), math.ceil(high / step) + 1.0), step)
