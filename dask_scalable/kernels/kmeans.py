"""Assignment for K-means, exact in float64, with gaps and categories."""

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.points import Points, add_level_costs, padded, whole_vectors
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

# Points that meet a few centres in turn, while those are in the cache.
_BLOCK = 32


@kernel
def assign_picks(
    points: Points,
    picks: Ints,
    across: Floats,
    level_cost: Floats,
    block: Floats,
    label: Ints,
    best: Floats,
    table: Floats,
) -> None:
    """`assign` for points[picks[i]], into entry i of each result. `table` has 0, 1 or padded k columns."""
    values, presence = points.values, points.presence
    n, d = len(picks), values.shape[1]
    width = across.shape[1]
    padding = block[_BLOCK]
    for i in range(0, n, _BLOCK):
        stop = min(i + _BLOCK, n)
        for c in range(0, width, DOUBLE_LANES):
            for q in range(i, stop, 4):
                p0, p1 = picks[q] * d, picks[min(q + 1, n - 1)] * d
                p2, p3 = picks[min(q + 2, n - 1)] * d, picks[min(q + 3, n - 1)] * d
                sum0 = sum1 = sum2 = sum3 = load(padding, c)
                # Two loops, because the compiler would test for gaps inside one and spill the sums.
                for j in range(0 if len(presence) else d):
                    centres = load(across, j * width + c)
                    sum0 = add_square(spread(values, p0 + j) - centres, sum0)
                    sum1 = add_square(spread(values, p1 + j) - centres, sum1)
                    sum2 = add_square(spread(values, p2 + j) - centres, sum2)
                    sum3 = add_square(spread(values, p3 + j) - centres, sum3)
                for j in range(d if len(presence) else 0):
                    centres = load(across, j * width + c)
                    step = spread(values, p0 + j) - centres
                    sum0 = multiply_add(step * spread(presence, p0 + j), step, sum0)
                    step = spread(values, p1 + j) - centres
                    sum1 = multiply_add(step * spread(presence, p1 + j), step, sum1)
                    step = spread(values, p2 + j) - centres
                    sum2 = multiply_add(step * spread(presence, p2 + j), step, sum2)
                    step = spread(values, p3 + j) - centres
                    sum3 = multiply_add(step * spread(presence, p3 + j), step, sum3)
                at = (q - i) * width + c
                store(block, at, sum0)
                store(block, at + width, sum1)
                store(block, at + 2 * width, sum2)
                store(block, at + 3 * width, sum3)
        if len(points.level_start):
            for p in range(i, stop):
                add_level_costs(points, picks[p], level_cost, block[p - i])
        for p in range(i, stop):
            at = (p - i) * width
            lowest = load(block, at)
            for c in range(DOUBLE_LANES, width, DOUBLE_LANES):
                lowest = lesser(load(block, at + c), lowest)
            best[p] = least(lowest)
            winner = 0
            for c in range(width - DOUBLE_LANES, -1, -DOUBLE_LANES):
                lane = first_equal(load(block, at + c), best[p])
                winner = c + lane if lane < DOUBLE_LANES else winner
            label[p] = winner
            if table.shape[1] == width:
                for c in range(0, width, DOUBLE_LANES):
                    store(table, p * width + c, load(block, at + c))
            elif table.shape[1] == 1:
                block[p - i, winner] = np.inf
                lowest = filled(block, np.inf)
                for c in range(0, width, DOUBLE_LANES):
                    lowest = lesser(load(block, at + c), lowest)
                table[p, 0] = least(lowest)


def assign_scratch(k: int) -> Floats:
    """Room for a block of points' costs, then the costs that they start from: infinite in the spare lanes."""
    block = aligned((_BLOCK + 1, whole_vectors(k)), make=np.zeros)
    block[_BLOCK, k:] = np.inf
    return block


def between(first: Floats, second: Floats) -> Floats:
    """(len(first), len(second)): squared distances."""
    return assign(Points.of_values(first, gaps=False), second, np.empty((len(second), 0)), "all")[2]


def assign(
    points: Points, centres: Floats, level_cost: Floats, detail: str = ""
) -> tuple[Ints, Floats, Floats]:
    """(label, cost, more): each point's cheapest centre, the first on a tie, and that cost.

    A cost is the squared distance from the point's mean plus its share of `level_cost` (k, levels).
    `more` is empty, or by `detail` the "second" least cost (n,) or "all" costs (n, k).
    """
    n, k, block = points.size, len(centres), assign_scratch(len(centres))
    label, best = np.empty(n, np.int64), np.empty(n)
    table = np.empty((n, {"": 0, "second": 1, "all": block.shape[1]}[detail]))
    assign_picks(
        points, np.arange(n), padded(centres), padded(level_cost), block, label, best, table
    )
    return label, best, table[:, 0] if detail == "second" else table[:, :k]
