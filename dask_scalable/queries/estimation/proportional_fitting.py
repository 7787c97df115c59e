"""Fitting a table to known margins."""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise

import numpy as np

from dask_scalable.arrays import Floats

_MOST_LINES_SOLVED = 1500

Margins = list[tuple[tuple[int, ...], Floats]]  # each with its axes


def margin(table: Floats, *axes: int) -> Floats:
    return np.add.reduce(table, tuple([axis for axis in range(table.ndim) if axis not in axes]))


def spread(table: Floats, axes: Sequence[int], dimensions: int) -> Floats:
    """A margin, shaped to broadcast against its table."""
    return table[tuple([slice(None) if axis in axes else None for axis in range(dimensions)])]


def scaled_to(table: Floats, margins: Margins, sweeps: int) -> Floats:
    """Iterative proportional fitting."""
    steps = [
        (tuple(set(range(table.ndim)) - set(axes)), spread(wanted, axes, table.ndim))
        for axes, wanted in margins
    ]
    for others, wanted in steps * sweeps:
        table = table / (np.add.reduce(table, others, keepdims=True) + 1e-200) * wanted
    return table


def shifted_to(table: Floats, weight: Floats, lines: Sequence[Floats]) -> Floats:
    """With just these margins of its first axes, which scaling only nears. A cell moves in proportion to `weight`."""
    while sum(map(len, lines)) > _MOST_LINES_SOLVED and len(lines) > 1:
        lines = lines[:-1]
    found = effects(weight, [line - margin(table, axis) for axis, line in enumerate(lines)])
    return table + weight * sum(spread(own, [axis], table.ndim) for axis, own in enumerate(found))


def effects(weight: Floats, wanted: Sequence[Floats]) -> list[Floats]:
    """A number for each line of the first axes, so that `weight` times their sum has the `wanted` margins."""
    parts = [slice(*ends) for ends in pairwise([0, *accumulate(map(len, wanted))])]
    own = np.concatenate([margin(weight, axis) for axis in range(len(wanted))])
    # A constant can move from one axis to another, so without the ridge there would be no one solution.
    diagonal, wanted_there = (
        np.where(own > 0, own * (1 + 1e-10 * (len(parts) > 1)), 1.0),
        np.concatenate(wanted).T * (own > 0),
    )
    if len(parts) == 1:
        return [(wanted_there / diagonal).T]
    system = np.diag(diagonal)
    for a, b in combinations(range(len(wanted)), 2):
        system[parts[a], parts[b]] = table = margin(weight, a, b)
        system[parts[b], parts[a]] = table.T
    found = np.linalg.solve(system, wanted_there.T)
    return [found[part] for part in parts]
