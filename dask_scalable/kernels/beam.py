"""EM for thousands of components, in which a row is only weighed against the children of its few likeliest."""

import math
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import (
    VECTOR_BYTES,
    filled,
    known_difference,
    lane_sum,
    load,
    multiply_add,
    store,
    where_known,
)

LANES = VECTOR_BYTES // 4
# Costs are minus twice a log-density, so a component this far behind has a thousandth of the best one's share.
_NEGLIGIBLE_COST = 14.0


class Generation(NamedTuple):
    """A diagonal mixture in float32. Its width is the number of columns, rounded up to whole vectors."""

    children: Ints  # (components of the generation before, 2); the second is -1 if it was not split
    constant: Floats  # (k,)
    table: Floats  # (k, 3, width): mean, precision, log-variance
    level_cost: Floats  # (k, levels)


@kernel
def weigh(
    scores: Floats, codes: Ints, generation: Generation, parents: Ints, best: Ints, share: Floats, costs: Floats
) -> None:
    """Among the children of each row's `parents`, its `best`, likeliest first, and their shares. -1 ends a list.

    `costs` is scratch, one longer than a list.
    """
    children, constant, table, level_cost = generation
    width, beam = scores.shape[1], best.shape[1]
    for p in range(len(scores)):
        count = 0
        for candidate in range(2 * beam):
            parent = parents[p, candidate // 2]
            if parent < 0:
                break
            c = children[parent, candidate % 2]
            if c < 0:
                continue
            total = filled(table, 0.0)
            for j in range(0, width, LANES):
                row, at = load(scores, p * width + j), c * 3 * width + j
                step = known_difference(row, load(table, at))
                total = multiply_add(step * step, load(table, at + width), total)
                total = total + where_known(row, load(table, at + 2 * width))
            cost = constant[c] + lane_sum(total)
            for j in range(codes.shape[1]):
                cost += level_cost[c, codes[p, j]]
            place = count
            while place and costs[place - 1] > cost:
                if place < beam:
                    costs[place], best[p, place] = costs[place - 1], best[p, place - 1]
                place -= 1
            if place < beam:
                costs[place], best[p, place] = cost, c
                count = min(count + 1, beam)
        whole = 0.0
        for i in range(beam):
            if i < count and costs[i] - costs[0] < _NEGLIGIBLE_COST:
                share[p, i] = math.exp(0.5 * (costs[0] - costs[i]))
                whole += share[p, i]
            else:
                best[p, i], share[p, i] = -1, 0.0
        for i in range(beam):
            share[p, i] /= whole


@kernel
def add_shares(scores: Floats, codes: Ints, best: Ints, share: Floats, moments: Floats, levels: Floats) -> None:
    """Add to `moments` (k, 3, width) the known scores to the powers 0, 1 and 2, and to `levels` the categories."""
    width, zero = scores.shape[1], filled(scores, 0.0)
    for p in range(len(scores)):
        for i in range(best.shape[1]):
            c = best[p, i]
            if c < 0:
                break
            weight = filled(scores, share[p, i])
            for j in range(0, width, LANES):
                row, at = load(scores, p * width + j), c * 3 * width + j
                value = known_difference(row, zero)
                store(moments, at, load(moments, at) + where_known(row, weight))
                store(moments, at + width, multiply_add(value, weight, load(moments, at + width)))
                store(moments, at + 2 * width, multiply_add(value * value, weight, load(moments, at + 2 * width)))
            for j in range(codes.shape[1]):
                levels[c, codes[p, j]] += share[p, i]
