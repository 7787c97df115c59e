"""Two short cuts for Lloyd's steps.

`move_centres` revisits only the points whose cluster could have changed (Hamerly's bound). Gaps and
categories keep the triangle inequality, so the bound holds for them too. `step_among_neighbours`
lets a point meet only the centres near its own.
"""

import math
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.points import Points


class HamerlyState(NamedTuple):
    """The state between steps. A last axis of `width` is as `clusters_in_lanes` lays it out."""

    label: Ints  # (n_points,)
    margin: Floats  # (n_points,): how much nearer each point's centre is than any other, at least
    n_members: Ints  # (k,): the number of points
    column_weight: Floats  # (k, n_columns): the weight of the members that have each column
    total: Floats  # (k, n_columns): weighted sums of the members' values
    levels: Floats  # (k, n_levels): the members' weight at each level
    centres: Floats  # (n_columns, width): the centres
    shares: Floats  # (n_levels, width): each level's share of its column
    level_cost: Floats  # (n_levels, width): the squared distance from a level to those shares
    moved: Floats  # (k,): scratch
    by_column: Floats  # (2, n_categorical): scratch


@kernel
def move_centres(  # noqa: C901, PLR0912, PLR0915 (helpers with this many arrays are slow to compile)
    points: Points,
    picks: Ints,
    count: int,
    new_label: Ints,
    best: Floats,
    second: Floats,
    state: HamerlyState,
) -> tuple[int, float]:
    """Take the new labels of `picks[:count]` into `state`, and move the centres.

    picks: (n_points,), overwritten with the points whose label is now in doubt.
    new_label, best, second: each pick's cheapest centre, that cost, and the second least cost.

    Return the number of points in doubt, and what the move saved in error.
    """
    label = state.label
    margin = state.margin
    n_members = state.n_members
    column_weight = state.column_weight
    total = state.total
    level_weight = state.levels
    centres = state.centres
    shares = state.shares
    level_cost = state.level_cost
    moved = state.moved
    values = points.values
    presence = points.presence
    level_column = points.level_column
    n_columns = values.shape[1]
    n_levels = len(level_column)

    # Take each point that changes cluster out of the old one's sums, and add it to the new one's.
    for i in range(count):
        point = picks[i]
        margin[point] = math.sqrt(second[i]) - math.sqrt(best[i])
        if new_label[i] == label[point]:
            continue
        for sign in range(-1, 2, 2):
            cluster = new_label[i] if sign > 0 else label[point]
            weight = sign * points.weight[point]
            n_members[cluster] += sign
            for j in range(n_columns):
                known_weight = weight * presence[point, j] if len(presence) else weight
                column_weight[cluster, j] += known_weight
                total[cluster, j] += known_weight * values[point, j]
            if len(points.level_start):
                for entry in range(points.level_start[point], points.level_start[point + 1]):
                    level_weight[cluster, points.level[entry]] += weight * points.level_share[entry]
        label[point] = new_label[i]

    category_weight = state.by_column[0]
    squared_shares = state.by_column[1]
    saved = longest_move = 0.0
    for cluster in range(len(n_members)):
        has_members = n_members[cluster] != 0
        squared_move = 0.0

        # Move the centre to its members' mean.
        for j in range(n_columns):
            if has_members and column_weight[cluster, j] > 0:
                step = total[cluster, j] / column_weight[cluster, j] - centres[j, cluster]
                centres[j, cluster] += step
                squared_move += step * step
                saved += column_weight[cluster, j] * step * step

        # Move its shares of the levels likewise, and price each level anew.
        for column in range(len(category_weight)):
            category_weight[column] = squared_shares[column] = 0.0
        for level in range(n_levels):
            category_weight[level_column[level]] += max(level_weight[cluster, level], 0.0)
        for level in range(n_levels):
            mass = category_weight[level_column[level]]
            step = 0.0
            if has_members and mass > 0:
                step = max(level_weight[cluster, level], 0.0) / mass - shares[level, cluster]
            shares[level, cluster] += step
            squared_shares[level_column[level]] += shares[level, cluster] ** 2
            squared_move += step * step
            saved += mass * step * step
        for level in range(n_levels):
            cost = 1 - 2 * shares[level, cluster] + squared_shares[level_column[level]]
            level_cost[level, cluster] = max(cost, 0.0)

        moved[cluster] = math.sqrt(squared_move)
        longest_move = max(longest_move, moved[cluster])

    # At worst a point's centre moved away from it, and another came towards it.
    n_in_doubt = 0
    for point in range(len(label)):
        margin[point] -= moved[label[point]] + longest_move
        picks[n_in_doubt] = point
        n_in_doubt += margin[point] < 0
    return n_in_doubt, saved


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
    """Give each point to the nearest of the centres near its own, and add it to that one's sums.

    values: (n_points, n_columns), without gaps.
    centres: (k, n_columns)
    near: (k, n_neighbours), the centres that the points of each cluster meet.
    label: (n_points,), updated.
    sums, sizes: (k, n_columns) and (k,), added to: the weighted values, and the weights.
    """
    for i in range(len(values)):
        point = values[i]
        winner = label[i]
        least_distance = math.inf
        for cluster in near[label[i]]:
            centre = centres[cluster]
            distance = 0.0
            for j in range(len(point)):
                distance += (point[j] - centre[j]) ** 2
            if distance < least_distance:
                least_distance = distance
                winner = cluster
        label[i] = winner
        sizes[winner] += weight[i]
        for j in range(len(point)):
            sums[winner, j] += weight[i] * point[j]
