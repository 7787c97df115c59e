"""Agglomeration by least added scatter (Ward's rule), inside groups of nearby points.

The nearest-neighbour chain finds the merges. It steps from a cluster to its cheapest partner, and
on to that one's, until two are each other's cheapest. Those merge, and the chain goes on.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.codegen import VECTOR_BYTES
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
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


class WardMerges(NamedTuple):
    """Point p, with all that has joined it, joins point `into[p]` at `cost[p]`.

    A cost is never below that of the merges under it. The last point of a group joins itself, at
    infinite cost.
    """

    into: Ints  # (n_points,)
    cost: Floats  # (n_points,)


class _ChainScratch(NamedTuple):
    """The clusters of the group in hand, one to a slot, and the chain through them."""

    means: Floats  # (n_dimensions, n_slots), in the points' precision
    inverse_weight: Floats  # (n_slots,), in the points' precision
    costs: Floats  # (n_slots,), in the points' precision: of each union with the chain's tip
    weight: Floats  # (n_slots,)
    height: Floats  # (n_slots,): the cost of the cluster's last merge
    point: Ints  # (n_slots,): the point that stands for the cluster
    chain: Ints  # (n_slots,): slots
    link_cost: Floats  # (n_slots,): of the union of each entry of the chain with the one before


def agglomerate(points: Floats, weight: Floats, order: Ints, bounds: Ints) -> WardMerges:
    """Merge each group `order[bounds[g]:bounds[g + 1]]` down to one cluster.

    points: (n_points, n_dimensions), without gaps.
    weight, order: (n_points,)
    """
    into = np.arange(len(points))
    cost = np.full(len(points), np.inf)
    scratch = _allocate_scratch(points, largest_group=int(np.diff(bounds).max()))
    mean_weight = weight.mean()
    _chain_groups(points, weight / mean_weight, order, bounds, into, cost, scratch)
    return WardMerges(into, cost * mean_weight)


def _allocate_scratch(points: Floats, largest_group: int) -> _ChainScratch:
    """Return the memory for merging groups of `points`, with whole vectors to spare."""
    lanes = VECTOR_BYTES // points.itemsize
    # An odd number of vectors a row keeps the rows out of each other's cache sets.
    n_vectors = (largest_group // lanes + 3) | 1
    n_slots = n_vectors * lanes
    vector_rows = np.ones((points.shape[1] + 2, n_slots), points.dtype)
    return _ChainScratch(
        means=vector_rows[2:],
        inverse_weight=vector_rows[0],
        costs=vector_rows[1],
        weight=np.empty(n_slots),
        height=np.empty(n_slots),
        point=np.empty(n_slots, np.int64),
        chain=np.empty(n_slots, np.int64),
        link_cost=np.empty(n_slots),
    )


@kernel
def _chain_groups(  # noqa: C901 (a further helper would cost compile time)
    points: Floats,
    point_weight: Floats,
    order: Ints,
    bounds: Ints,
    into: Ints,
    cost: Floats,
    scratch: _ChainScratch,
) -> None:
    """Write `into` and `cost` (n_points,) for `agglomerate`."""
    means, inverse_weight, costs, weight, height, point, chain, link_cost = scratch
    n_dimensions = points.shape[1]
    for group in range(len(bounds) - 1):
        n_alive = bounds[group + 1] - bounds[group]
        for slot in range(n_alive):
            point[slot] = order[bounds[group] + slot]
            weight[slot] = point_weight[point[slot]]
            inverse_weight[slot] = 1.0 / weight[slot]
            height[slot] = 0.0
            for j in range(n_dimensions):
                means[j, slot] = points[point[slot], j]

        length = 0
        while n_alive > 1:
            if length == 0:
                chain[0] = 0
                length = 1

            # Extend the chain while its links get cheaper.
            tip = chain[length - 1]
            partner = _cheapest_partner(means, inverse_weight, n_alive, tip, costs)
            is_in_chain = False
            for i in range(length):
                is_in_chain |= chain[i] == partner
            if not is_in_chain and (length == 1 or costs[partner] < link_cost[length - 1]):
                chain[length] = partner
                link_cost[length] = costs[partner]
                length += 1
                continue

            # Merge the tip into the entry before it.
            kept = chain[length - 2]
            length -= 2
            height[kept] = max(height[tip], height[kept], min(costs[kept], 1e300))
            into[point[tip]] = point[kept]
            cost[point[tip]] = height[kept]
            weight[kept] += weight[tip]
            inverse_weight[kept] = 1.0 / weight[kept]

            # The last slot moves into the freed one, so that searches cover living slots only.
            n_alive -= 1
            last = n_alive
            for j in range(n_dimensions):
                means[j, kept] += (means[j, tip] - means[j, kept]) * (weight[tip] / weight[kept])
                means[j, tip] = means[j, last]
            point[tip] = point[last]
            weight[tip] = weight[last]
            height[tip] = height[last]
            inverse_weight[tip] = inverse_weight[last]
            for i in range(length):
                if chain[i] == last:
                    chain[i] = tip


@helper
def _cheapest_partner(
    means: Floats, inverse_weight: Floats, n_alive: int, tip: int, costs: Floats
) -> int:
    """Return the slot whose union with slot `tip` adds least scatter, and write all to `costs`.

    A union adds the squared distance between the means, over the sum of the inverse weights.
    """
    n_dimensions, n_slots = means.shape
    lanes = lanes_of(means)
    for i in range(0, n_alive, 2 * lanes):
        squares0 = squares1 = filled(means, 0.0)
        for j in range(n_dimensions):
            x = spread(means, j * n_slots + tip)
            squares0 = add_square(load(means, j * n_slots + i) - x, squares0)
            squares1 = add_square(load(means, j * n_slots + i + lanes) - x, squares1)
        tip_inverse = spread(inverse_weight, tip)
        store(costs, i, squares0 / (load(inverse_weight, i) + tip_inverse))
        store(costs, i + lanes, squares1 / (load(inverse_weight, i + lanes) + tip_inverse))
    costs[tip] = np.inf
    store(costs, n_alive, filled(means, np.inf))

    lowest = filled(means, np.inf)
    for i in range(0, n_alive, lanes):
        lowest = lesser(load(costs, i), lowest)
    least_cost = least(lowest)
    if least_cost < np.inf:
        for i in range(0, n_alive, lanes):
            lane = first_equal(load(costs, i), least_cost)
            if lane < lanes:
                return i + lane
    # No cost is finite, so any other slot will do.
    return (tip + 1) % n_alive
