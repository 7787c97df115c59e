"""Lloyd's steps that revisit only the points whose cluster could have changed (Hamerly's bound).

Gaps and categories keep the triangle inequality, so the bound holds for them too.
"""

import math
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.points import Points


class Steps(NamedTuple):
    """The state between steps. Tables by cluster are laid out by `padded`."""

    label: Ints  # (n,)
    margin: Floats  # (n,) how much nearer each point's centre still is than any other, at least
    members: Ints  # (k,)
    column_weight: Floats  # (k, d)
    total: Floats  # (k, d) weighted sums of the members' values
    levels: Floats  # (k, levels)
    across: Floats  # (d, k) the centres
    shares: Floats  # (levels, k)
    level_cost: Floats  # (levels, k)
    moved: Floats  # (k,) scratch
    by_column: Floats  # (2, categorical columns) scratch


@kernel
def settle(
    points: Points, picks: Ints, count: int, found: Ints, best: Floats, second: Floats, state: Steps
) -> tuple[int, float]:
    """Take in the new labels of picks[:count], move the centres, and refill `picks` with the points now in doubt.

    Returns their number, and what the move saved in error.
    """
    (
        label,
        margin,
        members,
        column_weight,
        total,
        levels,
        across,
        shares,
        level_cost,
        moved,
        by_column,
    ) = state
    values, presence, level_column = points.values, points.presence, points.level_column
    d = values.shape[1]
    for i in range(count):
        p = picks[i]
        margin[p] = math.sqrt(second[i]) - math.sqrt(best[i])
        for side in range(2 if found[i] != label[p] else 0):
            c, sign = (found[i], 1) if side else (label[p], -1)
            w = sign * points.weight[p]
            members[c] += sign
            for j in range(d):
                known = w * presence[p, j] if len(presence) else w
                column_weight[c, j] += known
                total[c, j] += known * values[p, j]
            if len(points.level_start):
                for entry in range(points.level_start[p], points.level_start[p + 1]):
                    levels[c, points.level[entry]] += w * points.level_share[entry]
        label[p] = found[i]

    saved = furthest = 0.0
    for c in range(len(members)):
        squares = 0.0
        for j in range(d if members[c] else 0):
            if column_weight[c, j] > 0:
                step = total[c, j] / column_weight[c, j] - across[j, c]
                across[j, c] += step
                squares += step * step
                saved += column_weight[c, j] * step * step
        for column in range(by_column.shape[1]):
            by_column[0, column] = by_column[1, column] = 0.0
        for level in range(len(level_column)):
            by_column[0, level_column[level]] += max(levels[c, level], 0.0)
        for level in range(len(level_column)):
            mass = by_column[0, level_column[level]]
            step = (
                max(levels[c, level], 0.0) / mass - shares[level, c]
                if members[c] and mass > 0
                else 0.0
            )
            shares[level, c] += step
            by_column[1, level_column[level]] += shares[level, c] ** 2
            squares += step * step
            saved += mass * step * step
        for level in range(len(level_column)):
            level_cost[level, c] = max(
                1 - 2 * shares[level, c] + by_column[1, level_column[level]], 0.0
            )
        moved[c] = math.sqrt(squares)
        furthest = max(furthest, moved[c])

    count = 0
    for p in range(len(label)):
        margin[p] -= moved[label[p]] + furthest
        picks[count] = p
        count += margin[p] < 0
    return count, saved


@kernel
def step_among_neighbours(
    values: Floats,
    weight: Floats,
    centres: Floats,
    near: Ints,
    label: Ints,
    sums: Floats,
    sizes: Floats,
) -> None:
    """Each point moves to the nearest of the centres `near` its own, and is added to that one's sums."""
    for i in range(len(values)):
        own, least, best = values[i], math.inf, label[i]
        for c in near[label[i]]:
            centre, square = centres[c], 0.0
            for j in range(len(own)):
                square += (own[j] - centre[j]) ** 2
            if square < least:
                least, best = square, c
        label[i] = best
        sizes[best] += weight[i]
        for j in range(len(own)):
            sums[best, j] += weight[i] * own[j]
