"""EM for the thousands of components of a cube, which grow by splitting.

A row's *beam* lists its few likeliest components. In the next generation, the row is only weighed
against their children. A cost is minus twice a log-density. All kernels take rows as:

- scores: (n_rows, width), float32, NaN at gaps. The width is whole vectors.
- codes: (n_rows, n_categorical), each row's levels.
"""

import math
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.codegen import VECTOR_BYTES
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import (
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

SINGLE_LANES = VECTOR_BYTES // 4  # of float32
BEAM_LENGTH = 4  # the length of a beam; `advance_beams` has a variable for each place

# A sort key is a cost, counted in small steps, followed by the bits of its component.
_STEPS_IN_A_COST = 2.0**16
_COMPONENT_BITS = 16
_COMPONENT_MASK = 2**_COMPONENT_BITS - 1
_NO_KEY = 2**62
# A component this far behind has a thousandth of the best one's share.
_NEGLIGIBLE_COST = 14.0


class Generation(NamedTuple):
    """A diagonal mixture of k components in float32, and how they came from those before."""

    children: Ints  # (k of the generation before, 2); the second is -1 if it was not split
    constant: Floats  # (k,): the cost from each component's weight
    table: Floats  # (k, 3, width): mean, precision, log-variance
    level_cost: Floats  # (k, n_levels)


@kernel
def advance_beams(  # noqa: C901 (a call for each row would cost speed)
    scores: Floats,
    codes: Ints,
    generation: Generation,
    parents: Ints,
    best: Ints,
    share: Floats,
    scratch: Ints,
) -> None:
    """Find each row's new beam among the children of its old one.

    parents: (n_rows, BEAM), the old beams. -1 ends a beam.
    best: (n_rows, BEAM), written: the new beams, likeliest first.
    share: (n_rows, BEAM), written: their responsibilities. With no rows, these are skipped.
    scratch: (2 * BEAM + 1,)
    """
    children, constant, table, level_cost = generation
    width = scores.shape[1]
    n_categorical = codes.shape[1]
    n_levels = level_cost.shape[1]
    with_shares = len(share) > 0
    candidates = scratch
    for row in range(len(scores)):
        beam_at = row * BEAM_LENGTH

        # List the children. One that does not exist is overwritten by the next.
        n_candidates = 0
        for i in range(2 * BEAM_LENGTH):
            parent = take(parents, beam_at + i // 2)
            child = take(children, 2 * max(parent, 0) + i % 2)
            put(candidates, n_candidates, child)
            n_candidates += (parent | child) >= 0

        # Keep the four cheapest. As integer keys, they are sorted without a branch.
        first = second = third = fourth = _NO_KEY
        for i in range(n_candidates):
            component = take(candidates, i)
            numeric_costs = filled(table, 0.0)
            for j in range(0, width, SINGLE_LANES):
                x = load(scores, row * width + j)
                at = component * 3 * width + j
                offset = known_difference(x, load(table, at))
                precision = load(table, at + width)
                numeric_costs = multiply_add(offset * offset, precision, numeric_costs)
                numeric_costs = numeric_costs + where_known(x, load(table, at + 2 * width))
            cost = take(constant, component)
            for j in range(n_categorical):
                level = take(codes, row * n_categorical + j)
                cost += take(level_cost, component * n_levels + level)
            steps = int((cost + lane_sum(numeric_costs)) * _STEPS_IN_A_COST)
            key = (steps << _COMPONENT_BITS) + component

            after_first = max(first, key)
            after_second = max(second, after_first)
            after_third = max(third, after_second)
            first = min(first, key)
            second = min(second, after_first)
            third = min(third, after_second)
            fourth = min(fourth, after_third)

        # Write the beam, without the components that are far behind.
        total_share = 0.0
        for i, key in enumerate((first, second, third, fourth)):
            behind = ((key >> _COMPONENT_BITS) - (first >> _COMPONENT_BITS)) / _STEPS_IN_A_COST
            put(best, beam_at + i, key & _COMPONENT_MASK if behind < _NEGLIGIBLE_COST else -1)
            if with_shares:
                likelihood = 1.0 if behind == 0 else 0.0
                if 0 < behind < _NEGLIGIBLE_COST:
                    likelihood = math.exp(-0.5 * behind)
                put(share, beam_at + i, likelihood)
                total_share += take(share, beam_at + i)
        if with_shares:
            for i in range(BEAM_LENGTH):
                put(share, beam_at + i, take(share, beam_at + i) / total_share)


@kernel
def add_shares(
    scores: Floats, codes: Ints, best: Ints, share: Floats, moments: Floats, levels: Floats
) -> None:
    """Add each row to the components of its beam, weighted by their shares.

    best, share: (n_rows, BEAM), as `advance_beams` writes them.
    moments: (k, 3, width), added to: the known scores to the powers 0, 1 and 2.
    levels: (k, n_levels), added to: the weight of each category.
    """
    width = scores.shape[1]
    n_categorical = codes.shape[1]
    beam_length = best.shape[1]
    zero = filled(scores, 0.0)
    for row in range(len(scores)):
        for i in range(beam_length):
            component = best[row, i]
            if component < 0:
                break
            responsibility = take(share, row * beam_length + i)
            weight = filled(scores, responsibility)
            for j in range(0, width, SINGLE_LANES):
                x = load(scores, row * width + j)
                value = known_difference(x, zero)
                at = component * 3 * width + j
                store(moments, at, load(moments, at) + where_known(x, weight))
                at += width
                store(moments, at, multiply_add(value, weight, load(moments, at)))
                at += width
                store(moments, at, multiply_add(value * value, weight, load(moments, at)))
            for j in range(n_categorical):
                at = component * levels.shape[1] + take(codes, row * n_categorical + j)
                put(levels, at, take(levels, at) + responsibility)


@kernel
def power_step(
    scores: Floats,
    codes: Ints,
    label: Ints,
    mean: Floats,
    direction: Floats,
    along: Floats,
    pull: Floats,
) -> None:
    """Take one step of power iteration towards each component's principal direction.

    label: (n_rows,), each row's component.
    mean: (k, width)
    direction: (k, width + n_levels), in which categories are one-hot.
    along: (n_rows,), written: the product of the row's offset from the mean with the direction.
    pull: (k, width + n_levels), added to: each row's offset times its `along`.
    """
    width = scores.shape[1]
    n_categorical = codes.shape[1]
    for row in range(len(label)):
        mean_at = label[row] * width
        direction_at = label[row] * direction.shape[1]
        levels_at = direction_at + width

        products = filled(scores, 0.0)
        for j in range(0, width, SINGLE_LANES):
            offset = known_difference(load(scores, row * width + j), load(mean, mean_at + j))
            products = multiply_add(offset, load(direction, direction_at + j), products)
        position = 0.0
        for j in range(n_categorical):
            position += take(direction, levels_at + take(codes, row * n_categorical + j))
        position += lane_sum(products)
        along[row] = position

        for j in range(0, width, SINGLE_LANES):
            offset = known_difference(load(scores, row * width + j), load(mean, mean_at + j))
            at = direction_at + j
            store(pull, at, multiply_add(offset, filled(scores, position), load(pull, at)))
        for j in range(n_categorical):
            at = levels_at + take(codes, row * n_categorical + j)
            put(pull, at, take(pull, at) + position)
