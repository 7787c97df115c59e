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
    put,
    store,
    take,
    where_known,
)

LANES = VECTOR_BYTES // 4
BEAM = 4  # `weigh` has a variable for each
_STEPS_IN_A_COST, _COMPONENT_BITS, _NONE = 2.0**16, 16, 2**62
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
    scores: Floats,
    codes: Ints,
    generation: Generation,
    parents: Ints,
    best: Ints,
    share: Floats,
    scratch: Ints,
) -> None:
    """Among the children of each row's `parents`, its `best`, likeliest first, and their shares. -1 ends a list.

    `share` may have no rows. `scratch` is twice as long as a list, and one more.
    """
    children, constant, table, level_cost = generation
    width, columns, with_shares = scores.shape[1], codes.shape[1], len(share) > 0
    for p in range(len(scores)):
        count = 0
        for candidate in range(2 * BEAM):
            parent = take(parents, p * BEAM + candidate // 2)
            c = take(children, 2 * max(parent, 0) + candidate % 2)
            put(scratch, count, c)
            count += (parent | c) >= 0
        # A cost and its component as one integer, so that they are sorted without a branch.
        first = second = third = fourth = _NONE
        for candidate in range(count):
            c, total = take(scratch, candidate), filled(table, 0.0)
            for j in range(0, width, LANES):
                row, at = load(scores, p * width + j), c * 3 * width + j
                step = known_difference(row, load(table, at))
                total = multiply_add(step * step, load(table, at + width), total)
                total = total + where_known(row, load(table, at + 2 * width))
            cost = take(constant, c)
            for j in range(columns):
                cost += take(level_cost, c * level_cost.shape[1] + take(codes, p * columns + j))
            key = (int((cost + lane_sum(total)) * _STEPS_IN_A_COST) << _COMPONENT_BITS) + c
            first, key = min(first, key), max(first, key)
            second, key = min(second, key), max(second, key)
            third, fourth = min(third, key), min(fourth, max(third, key))
        whole = 0.0
        for i, key in enumerate((first, second, third, fourth)):
            behind = ((key >> _COMPONENT_BITS) - (first >> _COMPONENT_BITS)) / _STEPS_IN_A_COST
            put(
                best,
                p * BEAM + i,
                key & (2**_COMPONENT_BITS - 1) if behind < _NEGLIGIBLE_COST else -1,
            )
            if with_shares:
                put(
                    share,
                    p * BEAM + i,
                    math.exp(-0.5 * behind)
                    if 0 < behind < _NEGLIGIBLE_COST
                    else 1.0 * (not behind),
                )
                whole += take(share, p * BEAM + i)
        for i in range(BEAM if with_shares else 0):
            put(share, p * BEAM + i, take(share, p * BEAM + i) / whole)


@kernel
def add_shares(
    scores: Floats, codes: Ints, best: Ints, share: Floats, moments: Floats, levels: Floats
) -> None:
    """Add to `moments` (k, 3, width) the known scores to the powers 0, 1 and 2, and to `levels` the categories."""
    width, zero = scores.shape[1], filled(scores, 0.0)
    for p in range(len(scores)):
        for i in range(best.shape[1]):
            c = best[p, i]
            if c < 0:
                break
            weight = filled(scores, take(share, p * best.shape[1] + i))
            for j in range(0, width, LANES):
                row, at = load(scores, p * width + j), c * 3 * width + j
                value = known_difference(row, zero)
                store(moments, at, load(moments, at) + where_known(row, weight))
                store(moments, at + width, multiply_add(value, weight, load(moments, at + width)))
                store(
                    moments,
                    at + 2 * width,
                    multiply_add(value * value, weight, load(moments, at + 2 * width)),
                )
            for j in range(codes.shape[1]):
                at = c * levels.shape[1] + take(codes, p * codes.shape[1] + j)
                put(levels, at, take(levels, at) + take(share, p * best.shape[1] + i))


@kernel
def project(
    scores: Floats,
    codes: Ints,
    label: Ints,
    mean: Floats,
    direction: Floats,
    along: Floats,
    pull: Floats,
) -> None:
    """Each row's offset from its component's `mean` lies `along` its `direction`. Add the offsets times that to `pull`.

    Directions have the scores' width, and then the levels.
    """
    width, columns = scores.shape[1], codes.shape[1]
    for p in range(len(label)):
        own, at, products, found = (
            label[p] * width,
            label[p] * direction.shape[1],
            filled(scores, 0.0),
            0.0,
        )
        for j in range(0, width, LANES):
            offset = known_difference(load(scores, p * width + j), load(mean, own + j))
            products = multiply_add(offset, load(direction, at + j), products)
        for j in range(columns):
            found += take(direction, at + width + take(codes, p * columns + j))
        along[p] = found = found + lane_sum(products)
        for j in range(0, width, LANES):
            offset = known_difference(load(scores, p * width + j), load(mean, own + j))
            store(pull, at + j, multiply_add(offset, filled(scores, found), load(pull, at + j)))
        for j in range(columns):
            level = at + width + take(codes, p * columns + j)
            put(pull, level, take(pull, level) + found)
