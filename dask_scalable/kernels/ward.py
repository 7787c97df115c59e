"""Agglomeration by least added scatter (Ward's rule), inside groups of nearby points."""

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    VECTOR_BYTES,
    add_square,
    filled,
    first_equal,
    lanes_of,
    least,
    lesser,
    load,
    spread,
    store,
)


@helper
def _cheapest_partner(across: Floats, lightness: Floats, alive: int, a: int, costs: Floats) -> int:
    """Fill `costs` with what each union with slot `a` adds: distance / (1 / w_a + 1 / w_b)."""
    dimensions, width = across.shape
    lanes = lanes_of(across)
    for i in range(0, alive, 2 * lanes):
        low = high = filled(across, 0.0)
        for j in range(dimensions):
            x = spread(across, j * width + a)
            low = add_square(load(across, j * width + i) - x, low)
            high = add_square(load(across, j * width + i + lanes) - x, high)
        store(costs, i, low / (load(lightness, i) + spread(lightness, a)))
        store(costs, i + lanes, high / (load(lightness, i + lanes) + spread(lightness, a)))
    costs[a] = np.inf
    store(costs, alive, filled(across, np.inf))
    lowest = filled(across, np.inf)
    for i in range(0, alive, lanes):
        lowest = lesser(load(costs, i), lowest)
    cheapest = least(lowest)
    if cheapest < np.inf:
        for i in range(0, alive, lanes):
            lane = first_equal(load(costs, i), cheapest)
            if lane < lanes:
                return i + lane
    return (a + 1) % alive


@kernel
def _chain_groups(
    points: Floats,
    weight: Floats,
    order: Ints,
    bounds: Ints,
    into: Ints,
    cost: Floats,
    narrow: Floats,
    wide: Floats,
    whole: Ints,
) -> None:
    dimensions = points.shape[1]
    across, lightness, costs = narrow[2:], narrow[0], narrow[1]
    member, chain = whole[0], whole[1]
    mass, height, link = wide[0], wide[1], wide[2]
    for g in range(len(bounds) - 1):
        alive = bounds[g + 1] - bounds[g]
        for slot in range(alive):
            member[slot] = order[bounds[g] + slot]
            mass[slot], height[slot] = weight[member[slot]], 0.0
            lightness[slot] = 1.0 / mass[slot]
            for j in range(dimensions):
                across[j, slot] = points[member[slot], j]
        length = 0
        while alive > 1:
            if length == 0:
                chain[0], length = 0, 1
            a = chain[length - 1]
            b = _cheapest_partner(across, lightness, alive, a, costs)
            seen = False
            for i in range(length):
                seen |= chain[i] == b
            if not seen and (length == 1 or costs[b] < link[length - 1]):
                chain[length], link[length] = b, costs[b]
                length += 1
                continue
            b = chain[length - 2]
            length -= 2
            height[b] = max(height[a], height[b], min(costs[b], 1e300))
            into[member[a]], cost[member[a]] = member[b], height[b]
            mass[b] += mass[a]
            lightness[b] = 1.0 / mass[b]
            # The last slot moves into the freed one, so that searches cover living slots only.
            alive -= 1
            for j in range(dimensions):
                across[j, b] += (across[j, a] - across[j, b]) * (mass[a] / mass[b])
                across[j, a] = across[j, alive]
            member[a], mass[a], height[a] = member[alive], mass[alive], height[alive]
            lightness[a] = lightness[alive]
            for i in range(length):
                if chain[i] == alive:
                    chain[i] = a


def agglomerate(points: Floats, weight: Floats, order: Ints, bounds: Ints) -> tuple[Ints, Floats]:
    """Merge each group order[bounds[g]:bounds[g + 1]] down to one, by the nearest-neighbour chain.

    Returns (into, cost): point p joins point into[p] at cost[p], which is never below the cost of the
    merges under it. The last point of a group has infinite cost. `points` has no gaps.
    """
    into, cost = np.arange(len(points)), np.full(len(points), np.inf)
    # An odd number of vectors a row keeps the rows out of each other's cache sets.
    lanes = VECTOR_BYTES // points.itemsize
    width = ((int(np.diff(bounds).max()) // lanes + 3) | 1) * lanes
    narrow = np.ones((points.shape[1] + 2, width), points.dtype)
    unit = weight.mean()
    wide, whole = np.empty((3, width)), np.empty((2, width), np.int64)
    _chain_groups(points, weight / unit, order, bounds, into, cost, narrow, wide, whole)
    return into, cost * unit
