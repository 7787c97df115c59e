"""Fitting a table to known margins. A margin is a table's sum over all but some of its axes."""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats

_MAX_EQUATIONS = 1500
# A constant can move from one axis's effects to another's, so without a ridge there would be no
# one solution.
_RIDGE = 1e-10


class KnownMargin(NamedTuple):
    """The totals that a table should have along some of its axes."""

    axes: tuple[int, ...]  # ascending
    totals: Floats


def margin(table: Floats, *axes: int) -> Floats:
    """Return a table summed over all axes but these."""
    other_axes = [axis for axis in range(table.ndim) if axis not in axes]
    return np.add.reduce(table, tuple(other_axes))


def broadcastable(totals: Floats, axes: Sequence[int], n_axes: int) -> Floats:
    """Return a margin along `axes`, shaped to broadcast against its table of `n_axes` axes."""
    index = [slice(None) if axis in axes else None for axis in range(n_axes)]
    return totals[tuple(index)]


def one_way_margins(totals_by_axis: Sequence[Floats]) -> list[KnownMargin]:
    """Return the margins of a table's first axes, given the totals along each in turn."""
    return [KnownMargin((axis,), totals) for axis, totals in enumerate(totals_by_axis)]


def scale_to_margins(table: Floats, margins: Sequence[KnownMargin], n_sweeps: int) -> Floats:
    """Return a table scaled to each margin in turn, which is iterative proportional fitting."""
    steps = []
    for axes, totals in margins:
        other_axes = tuple(set(range(table.ndim)) - set(axes))
        steps.append((other_axes, broadcastable(totals, axes, table.ndim)))
    for _ in range(n_sweeps):
        for other_axes, wanted in steps:
            current = np.add.reduce(table, other_axes, keepdims=True)
            table = table / (current + 1e-200) * wanted
    return table


def shift_to_margins(table: Floats, weight: Floats, totals_by_axis: Sequence[Floats]) -> Floats:
    """Return a table with exactly these totals along its first axes, which scaling only nears.

    Each cell moves in proportion to its `weight`, which has the table's shape. If there are too
    many totals to solve for, the later axes are left out.
    """
    while len(totals_by_axis) > 1 and sum(map(len, totals_by_axis)) > _MAX_EQUATIONS:
        totals_by_axis = totals_by_axis[:-1]
    shortfalls = [totals - margin(table, axis) for axis, totals in enumerate(totals_by_axis)]
    effects_by_axis = additive_effects(weight, shortfalls)
    shift = sum(
        broadcastable(effects, [axis], table.ndim) for axis, effects in enumerate(effects_by_axis)
    )
    return table + weight * shift


def additive_effects(weight: Floats, totals_by_axis: Sequence[Floats]) -> list[Floats]:
    """Return an effect for each level of a table's first axes, which give it these totals.

    A cell of that table is its `weight` times the sum of its levels' effects. Each of
    `totals_by_axis` is (n_levels,), or (n_levels, n_problems) to solve several problems at once.
    The effects have the same shapes.
    """
    n_axes = len(totals_by_axis)
    level_weights = np.concatenate([margin(weight, axis) for axis in range(n_axes)])
    # A level without weight gets the effect 0.
    has_weight = level_weights > 0
    wanted = np.concatenate(totals_by_axis).T * has_weight
    if n_axes == 1:
        return [(wanted / np.where(has_weight, level_weights, 1.0)).T]

    # There is one equation, and one unknown, for each level of each axis.
    starts = [0, *accumulate(map(len, totals_by_axis))]
    levels_of_axis = [slice(start, stop) for start, stop in pairwise(starts)]
    system = np.diag(np.where(has_weight, level_weights * (1 + _RIDGE), 1.0))
    for first, second in combinations(range(n_axes), 2):
        shared_weight = margin(weight, first, second)
        system[levels_of_axis[first], levels_of_axis[second]] = shared_weight
        system[levels_of_axis[second], levels_of_axis[first]] = shared_weight.T
    effects = np.linalg.solve(system, wanted.T)
    return [effects[levels] for levels in levels_of_axis]
