"""Assignment for K-means, exact in float64, with gaps and categories.

A point's *cost* for a centre is the squared distance between them, over the columns that the point
has, plus what the centre charges for the point's categories.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned_array
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.points import (
    Points,
    add_level_costs,
    clusters_in_lanes,
    round_up_to_vectors,
)
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    add_square,
    filled,
    first_equal,
    least,
    lesser,
    load,
    multiply_add,
    spread,
    store,
)

# This many points meet a few centres in turn, while those are in the cache.
_BLOCK_POINTS = 32


class CheapestCentres(NamedTuple):
    """The result of `assign`."""

    labels: Ints  # (n_points,): the cheapest centre, and the first on a tie
    costs: Floats  # (n_points,): for that centre
    detail: Floats  # as asked for: nothing, the second least costs (n_points,) or all (n_points, k)


def assign(
    points: Points, centres: Floats, level_cost: Floats, detail: str = ""
) -> CheapestCentres:
    """Return each point's cheapest centre.

    centres: (k, n_columns)
    level_cost: (k, n_levels), of which a point pays by its share of each level.
    detail: "second" or "all", to get those costs too.
    """
    n_points = points.size
    k = len(centres)
    block = assign_scratch(k)
    labels = np.empty(n_points, np.int64)
    costs = np.empty(n_points)
    table_widths = {"": 0, "second": 1, "all": round_up_to_vectors(k)}
    table = np.empty((n_points, table_widths[detail]))
    picks = np.arange(n_points)
    assign_picks(
        points,
        picks,
        clusters_in_lanes(centres),
        clusters_in_lanes(level_cost),
        block,
        labels,
        costs,
        table,
    )
    if detail == "second":
        return CheapestCentres(labels, costs, table[:, 0])
    return CheapestCentres(labels, costs, table[:, :k])


def squared_distances_between(first: Floats, second: Floats) -> Floats:
    """Return the squared distances between two sets of complete rows, (len(first), len(second))."""
    points = Points.from_values(first, gaps=False)
    no_levels = np.empty((len(second), 0))
    return assign(points, second, no_levels, detail="all").detail


def assign_scratch(k: int) -> Floats:
    """Return the `block` that `assign_picks` needs for `k` centres.

    It has a row of costs for each point of a block. A last row holds the costs that those start
    from, which are infinite in the lanes past the last centre.
    """
    block = aligned_array((_BLOCK_POINTS + 1, round_up_to_vectors(k)), make=np.zeros)
    block[_BLOCK_POINTS, k:] = np.inf
    return block


@kernel
def assign_picks(  # noqa: C901, PLR0912, PLR0915 (unrolled, to keep four sums in registers)
    points: Points,
    picks: Ints,
    across: Floats,
    level_cost: Floats,
    block: Floats,
    label: Ints,
    best: Floats,
    table: Floats,
) -> None:
    """Do `assign` for the points `picks`, and write the results for picks[i] to entry i.

    across: (n_columns, width), the centres as `clusters_in_lanes` lays them out.
    level_cost: (n_levels, width), likewise.
    block: scratch from `assign_scratch`.
    label, best: (n_picks,), written: the cheapest centre and its cost.
    table: (n_picks, 0, 1 or width), written: nothing, the second least cost, or all costs.
    """
    values = points.values
    presence = points.presence
    n_picks = len(picks)
    n_columns = values.shape[1]
    width = across.shape[1]
    starting_costs = block[_BLOCK_POINTS]
    for start in range(0, n_picks, _BLOCK_POINTS):
        stop = min(start + _BLOCK_POINTS, n_picks)

        # Fill the block with distances, from four points to a vector of centres at a time.
        for c in range(0, width, DOUBLE_LANES):
            for i in range(start, stop, 4):
                at0 = picks[i] * n_columns
                at1 = picks[min(i + 1, n_picks - 1)] * n_columns
                at2 = picks[min(i + 2, n_picks - 1)] * n_columns
                at3 = picks[min(i + 3, n_picks - 1)] * n_columns
                sum0 = sum1 = sum2 = sum3 = load(starting_costs, c)
                # Two loops, because the compiler would test for gaps inside one and spill the sums.
                if len(presence):
                    for j in range(n_columns):
                        centres = load(across, j * width + c)
                        offset = spread(values, at0 + j) - centres
                        sum0 = multiply_add(offset * spread(presence, at0 + j), offset, sum0)
                        offset = spread(values, at1 + j) - centres
                        sum1 = multiply_add(offset * spread(presence, at1 + j), offset, sum1)
                        offset = spread(values, at2 + j) - centres
                        sum2 = multiply_add(offset * spread(presence, at2 + j), offset, sum2)
                        offset = spread(values, at3 + j) - centres
                        sum3 = multiply_add(offset * spread(presence, at3 + j), offset, sum3)
                else:
                    for j in range(n_columns):
                        centres = load(across, j * width + c)
                        sum0 = add_square(spread(values, at0 + j) - centres, sum0)
                        sum1 = add_square(spread(values, at1 + j) - centres, sum1)
                        sum2 = add_square(spread(values, at2 + j) - centres, sum2)
                        sum3 = add_square(spread(values, at3 + j) - centres, sum3)
                at = (i - start) * width + c
                store(block, at, sum0)
                store(block, at + width, sum1)
                store(block, at + 2 * width, sum2)
                store(block, at + 3 * width, sum3)
        if len(points.level_start):
            for i in range(start, stop):
                add_level_costs(points, picks[i], level_cost, block[i - start])

        # Find each point's least cost, and then, going backwards, the first centre that has it.
        for i in range(start, stop):
            at = (i - start) * width
            lowest = load(block, at)
            for c in range(DOUBLE_LANES, width, DOUBLE_LANES):
                lowest = lesser(load(block, at + c), lowest)
            best[i] = least(lowest)
            winner = 0
            for c in range(width - DOUBLE_LANES, -1, -DOUBLE_LANES):
                lane = first_equal(load(block, at + c), best[i])
                winner = c + lane if lane < DOUBLE_LANES else winner
            label[i] = winner

            if table.shape[1] == width:
                for c in range(0, width, DOUBLE_LANES):
                    store(table, i * width + c, load(block, at + c))
            elif table.shape[1] == 1:
                block[i - start, winner] = np.inf
                lowest = filled(block, np.inf)
                for c in range(0, width, DOUBLE_LANES):
                    lowest = lesser(load(block, at + c), lowest)
                table[i, 0] = least(lowest)
