"""Integrating a mixture over the groups of one box.

Columns are independent within a component, so its share in a group is the product of its shares
in each column. A cross-tab thus integrates each set of each column once, and the rest is a matrix
product.

A component that has a share q of its rows inside is in doubt by q - q * q of them, which is the
variance of a coin.

A box is a condition on each of some columns, and a split is one column's groups. The target is the
column that a request counts or sums. An `Axis` tells each component's share in sets of one column's
values.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.axis import Axis, PowerMeans
from dask_scalable.queries.estimation.lines import DOUBT, DOUBT_ROWS, N_MIXTURE_LINES, ROWS, TOTAL
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.regions import ANY, NOT_NULL, Box, ValueSet
from dask_scalable.queries.request import Request

# Components are taken in blocks of about this many numbers: few enough to stay in the cache, and
# in memory that the allocator keeps.
_NUMBERS_PER_BLOCK = 2**18
_MIN_COMPONENTS_PER_BLOCK = 64


class _BlockShares(NamedTuple):
    """The shares of a block of components in a request's sets. The target is its own column."""

    weight: Floats  # (n_components,): all their rows
    in_other_filters: Floats | float  # (n_components,): in the conditions on all but the target
    in_filters: Floats | float  # (n_components,): in all conditions on columns that are not grouped
    by_split: dict[int, Floats]  # for each grouped column, (n_sets, n_components)


def integrate(
    request: Request, box: Box, fields: Fields, weight: Floats, axis_of: Callable[[int], Axis]
) -> Floats:
    """Return the mixture's sums for each group of a request: (N_MIXTURE_LINES, n_groups).

    `box` stands in for the request's region, and `weight` (n_components,) has each one's rows.
    """
    target = request.column
    sets = _sets_by_column(request, box, fields)
    shares = {column: axis_of(column).shares(sets[column]) for column in sets}
    target_sums = None
    if request.is_summed and target is not None:
        target_sums = axis_of(target).sums(sets.get(target, [NOT_NULL]))

    sums = np.zeros((N_MIXTURE_LINES, request.n_groups))
    block_size = _block_size(request)
    for start in range(0, len(weight), block_size):
        block = slice(start, start + block_size)
        block_shares = {column: table.for_components(block) for column, table in shares.items()}
        sorted_shares = _sort_shares(request, weight[block], block_shares)
        if target is None or target_sums is None:
            _add_rows(sums, sorted_shares)
        else:
            _add_rows_and_moments(sums, sorted_shares, axis_of(target).power_means, block)
            sums[TOTAL] += _total(sorted_shares, target, target_sums.for_components(block))
    return sums


def _sets_by_column(request: Request, box: Box, fields: Fields) -> dict[int, list[ValueSet]]:
    """Return the sets to integrate in each column: its groups, or else its one condition."""
    sets = {column: [values] for column, values in box.items()}
    for split in request.splits:
        if split.column in box:
            sets[split.column] = [values & box[split.column] for values in split.sets]
        else:
            sets[split.column] = split.sets
    target = request.column
    if target is not None and fields[target].has_nulls:
        # Rows in which the target is null do not count.
        sets[target] = [values & NOT_NULL for values in sets.get(target, [ANY])]
    return sets


def _block_size(request: Request) -> int:
    """Return how many components to take at a time."""
    # A component has a share in every set, and `_sum_over_components` makes three moments of it
    # for every combination of the sets of all splits but the largest.
    sizes = sorted(request.shape)
    numbers_per_component = 3 * math.prod(sizes[:-1]) + sum(sizes)
    return max(_NUMBERS_PER_BLOCK // max(numbers_per_component, 1), _MIN_COMPONENTS_PER_BLOCK)


def _sort_shares(request: Request, weight: Floats, shares: Mapping[int, Floats]) -> _BlockShares:
    """Keep the shares of grouped columns apart, and multiply up those of the other columns."""
    by_split = {split.column: shares[split.column] for split in request.splits}
    target = request.column
    in_other_filters: Floats | float = 1.0
    for column, column_shares in shares.items():
        if column != target and column not in by_split:
            in_other_filters = in_other_filters * column_shares[0]
    in_filters = in_other_filters
    if target is not None and target in shares and target not in by_split:
        in_filters = in_other_filters * shares[target][0]
    return _BlockShares(weight, in_other_filters, in_filters, by_split)


def _add_rows(sums: Floats, shares: _BlockShares) -> None:
    """Add a block's rows, and its rows in doubt, to `sums`."""
    filtered_rows = shares.weight * shares.in_filters
    factors = list(shares.by_split.values())
    squared_factors = [factor * factor for factor in factors]
    (rows,) = _sum_over_components(filtered_rows, factors)
    (sure_rows,) = _sum_over_components(filtered_rows * shares.in_filters, squared_factors)
    sums[ROWS] += rows
    sums[DOUBT_ROWS] += rows - sure_rows


def _add_rows_and_moments(
    sums: Floats, shares: _BlockShares, powers: PowerMeans, block: slice
) -> None:
    """Add a block's rows to `sums`, and all three moments of the target over its rows in doubt.

    The moments are the sums of the target to the powers 0, 1 and 2. A component with a share q in
    a group adds q * mean(x ** p) - q * q * mean(x) ** p for each row. For p = 2 that is the
    variance of what the row adds to the group's sum: x if it is inside, and else 0.
    """
    filtered_rows = shares.weight * shares.in_filters
    factors = list(shares.by_split.values())
    squared_factors = [factor * factor for factor in factors]
    moments = _sum_over_components(filtered_rows, factors, powers.mean_of_power[:, block])
    sure_moments = _sum_over_components(
        filtered_rows * shares.in_filters, squared_factors, powers.power_of_mean[:, block]
    )
    sums[ROWS] += moments[0]
    sums[DOUBT] += moments - sure_moments


def _total(shares: _BlockShares, target: int, target_sums: Floats) -> Floats:
    """Return a block's sum of the target in each group: (n_groups,).

    `target_sums` (n_sets, n_components) takes the place of the target's shares in the product.
    """
    if target in shares.by_split:
        factors = list({**shares.by_split, target: target_sums}.values())
        (total,) = _sum_over_components(shares.weight * shares.in_filters, factors)
    else:
        factors = list(shares.by_split.values())
        filtered_rows = shares.weight * shares.in_other_filters
        (total,) = _sum_over_components(filtered_rows, factors, target_sums)
    return total


def _sum_over_components(
    weight: Floats, factors: Sequence[Floats], lines: Floats | None = None
) -> Floats:
    """Return the sum over components of their weight, times a line, times a set of each factor.

    weight: (n_components,)
    factors: for each split, (n_sets, n_components)
    lines: (n_lines, n_components); None stands for one line of ones
    result: (n_lines, n_groups)
    """
    if not factors:
        totals = weight.sum(keepdims=True) if lines is None else lines @ weight
        return totals[:, None]
    products = weight[None] if lines is None else lines * weight
    n_lines, n_components = products.shape

    # The smaller factors are multiplied out, and the largest is left for the matrix product.
    by_size = sorted(range(len(factors)), key=lambda position: len(factors[position]))
    for position in by_size[:-1]:
        products = (products[:, None] * factors[position]).reshape(-1, n_components)
    table = products @ factors[by_size[-1]].T

    table = table.reshape(n_lines, *[len(factors[position]) for position in by_size])
    split_axes = [1 + by_size.index(position) for position in range(len(factors))]
    return table.transpose(0, *split_axes).reshape(n_lines, -1)
