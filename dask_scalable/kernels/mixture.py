"""The E-step for Gaussian and multinomial mixtures, and the sums for full covariance.

A cost is minus twice a log-density. A cell's cost is the mean over its rows, so its scatter counts.
In shapes, `d` is the number of numeric columns, and `width` is k rounded up to whole vectors.
"""

import math
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.points import Members, Points, add_level_costs
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    add_square,
    filled,
    lanes_below,
    least,
    lesser,
    load,
    logarithm,
    lowest_bit,
    multiply_add,
    put,
    spread,
    store,
    take,
)

_LOG_TWO_PI = math.log(2 * math.pi)
# Responsibilities below exp(-15) of a point's largest are taken as zero.
_NEGLIGIBLE_COST = 30.0
_WORD_BITS = 64


class ComponentTables(NamedTuple):
    """A mixture laid out by `clusters_in_lanes`, so that the last axis runs over the components.

    A matrix has d entries if it is diagonal, and d * d if it is full.
    """

    # (width,): from the weight, and for full covariance the normaliser; infinite in spare lanes
    constant: Floats
    mean: Floats  # (d, width)
    root: Floats  # (entries, width): the lower-triangular inverse root of the covariance
    shift: Floats  # (d, width): minus root times mean
    precision: Floats  # (entries, width)
    normaliser: Floats  # (d, width): for diagonal covariance, log(2 pi variance)
    level_cost: Floats  # (n_levels, width)


@kernel
def diagonal_costs(  # noqa: C901, PLR0912 (unrolled, to keep four sums in registers)
    points: Points, components: ComponentTables, costs: Floats, incomplete: Ints
) -> None:
    """Write each point's cost under each component of a mixture with diagonal covariance.

    costs: (n_points rounded up to 4, width), written.
    incomplete: (n_points,), scratch.
    """
    values = points.values
    presence = points.presence
    variance = points.variance
    constant, _, root, shift, precision, normaliser, level_cost = components
    n_points, d = values.shape
    first_cell = n_points - len(variance)
    width = len(constant)

    n_incomplete = 0
    for point in range(len(presence)):
        is_complete = True
        for j in range(d):
            is_complete &= take(presence, point * d + j) == 1
        put(incomplete, n_incomplete, point)
        n_incomplete += not is_complete

    for c in range(0, width, DOUBLE_LANES):
        # Price all points as if they had no gaps, four at a time.
        base_cost = load(constant, c)
        for j in range(d):
            base_cost = base_cost + load(normaliser, j * width + c)
        if n_incomplete < n_points:
            for i in range(0, n_points, 4):
                at0 = i * d
                at1 = min(i + 1, n_points - 1) * d
                at2 = min(i + 2, n_points - 1) * d
                at3 = min(i + 3, n_points - 1) * d
                sum0 = sum1 = sum2 = sum3 = base_cost
                for j in range(d):
                    slope = load(root, j * width + c)
                    offset = load(shift, j * width + c)
                    sum0 = add_square(multiply_add(spread(values, at0 + j), slope, offset), sum0)
                    sum1 = add_square(multiply_add(spread(values, at1 + j), slope, offset), sum1)
                    sum2 = add_square(multiply_add(spread(values, at2 + j), slope, offset), sum2)
                    sum3 = add_square(multiply_add(spread(values, at3 + j), slope, offset), sum3)
                store(costs, i * width + c, sum0)
                store(costs, (i + 1) * width + c, sum1)
                store(costs, (i + 2) * width + c, sum2)
                store(costs, (i + 3) * width + c, sum3)

        # Price those with gaps again, each column by its presence.
        for point in incomplete[:n_incomplete]:
            total = load(constant, c)
            for j in range(d):
                at = j * width + c
                score = multiply_add(spread(values, point * d + j), load(root, at), load(shift, at))
                column_cost = add_square(score, load(normaliser, at))
                total = multiply_add(spread(presence, point * d + j), column_cost, total)
            store(costs, point * width + c, total)

        # Add the variance inside the cells.
        for cell in range(len(variance)):
            point = first_cell + cell
            total = load(costs, point * width + c)
            for j in range(d):
                inside = variance[cell, j]
                if len(presence):
                    inside *= presence[point, j]
                total = multiply_add(filled(values, inside), load(precision, j * width + c), total)
            store(costs, point * width + c, total)

    if len(points.level_start):
        for point in range(n_points):
            add_level_costs(points, point, level_cost, costs[point])


@kernel
def full_costs(  # noqa: C901, PLR0912 (unrolled, to keep four sums in registers)
    points: Points, components: ComponentTables, costs: Floats, gap: Ints, work: Floats
) -> None:
    """Write each point's cost under each component of a mixture with full covariance.

    costs: (n_points rounded up to 4, width), written.
    gap, work: (d,) and (DOUBLE_LANES * (d + 1) ** 2,), scratch.
    """
    values = points.values
    variance = points.variance
    covariance = points.covariance
    constant, _, root, shift, precision, _, level_cost = components
    n_points, d = values.shape
    first_cell = n_points - len(variance)
    width = len(constant)

    # Price all points as if they had no gaps, four at a time: the square of root @ x + shift.
    for c in range(0, width, DOUBLE_LANES):
        for i in range(0, n_points, 4):
            at0 = i * d
            at1 = min(i + 1, n_points - 1) * d
            at2 = min(i + 2, n_points - 1) * d
            at3 = min(i + 3, n_points - 1) * d
            at = i * width + c
            for member in range(4):
                store(costs, at + member * width, load(constant, c))
            for line in range(d):
                sum0 = sum1 = sum2 = sum3 = load(shift, line * width + c)
                for j in range(line + 1):
                    slope = load(root, (line * d + j) * width + c)
                    sum0 = multiply_add(spread(values, at0 + j), slope, sum0)
                    sum1 = multiply_add(spread(values, at1 + j), slope, sum1)
                    sum2 = multiply_add(spread(values, at2 + j), slope, sum2)
                    sum3 = multiply_add(spread(values, at3 + j), slope, sum3)
                store(costs, at, add_square(sum0, load(costs, at)))
                store(costs, at + width, add_square(sum1, load(costs, at + width)))
                store(costs, at + 2 * width, add_square(sum2, load(costs, at + 2 * width)))
                store(costs, at + 3 * width, add_square(sum3, load(costs, at + 3 * width)))

    # Price points with gaps again. To the other cells, add trace(precision @ their covariance).
    for point in range(n_points):
        n_gaps = _find_gaps(points.presence, point, gap)
        cell = point - first_cell
        if n_gaps or cell >= 0:
            for c in range(0, width, DOUBLE_LANES):
                total = load(costs, point * width + c)
                if n_gaps:
                    _marginal_cost(points, point, gap[:n_gaps], components, c, work)
                    total = load(work, 0)
                elif len(covariance):
                    for entry in range(d * d):
                        inside = spread(covariance, cell * d * d + entry)
                        total = multiply_add(inside, load(precision, entry * width + c), total)
                else:
                    for j in range(d):
                        inside = spread(variance, cell * d + j)
                        entry = j * (d + 1)
                        total = multiply_add(inside, load(precision, entry * width + c), total)
                store(costs, point * width + c, total)
        if len(points.level_start):
            add_level_costs(points, point, level_cost, costs[point])


@helper
def _find_gaps(presence: Floats, point: int, gaps: Ints) -> int:
    """List the columns that a point lacks in `gaps` (d,), and return their number.

    A cell lacks those that most of its weight lacks.
    """
    n_gaps = 0
    if len(presence):
        for j in range(presence.shape[1]):
            if presence[point, j] < 0.5:
                gaps[n_gaps] = j
                n_gaps += 1
    return n_gaps


@helper
def _marginal_cost(  # noqa: C901 (a further helper would cost compile time)
    points: Points, point: int, gaps: Ints, components: ComponentTables, c: int, work: Floats
) -> None:
    """Leave in `work[:8]` the cost of a point's known columns under components c to c + 7.

    Eliminating the `gaps` from the precision matrix, bordered by the point, leaves the marginal's
    quadratic form; the pivots give its determinant.
    """
    values = points.values
    precision = components.precision
    d = values.shape[1]
    n_gaps = len(gaps)
    width = len(components.constant)
    lanes = DOUBLE_LANES
    zero = filled(values, 0.0)
    # Each entry of these is a vector, with a lane for each component.
    offsets = work[lanes:]  # (d,): from the mean, and zero at the gaps
    pulls = work[(d + 1) * lanes :]  # (d,): precision @ offsets
    block = work[(2 * d + 1) * lanes :]  # (n_gaps, n_gaps): the gaps' part of the precision

    for j in range(d):
        offset = spread(values, point * d + j) - load(components.mean, j * width + c)
        store(offsets, j * lanes, offset)
    for j in gaps:
        store(offsets, j * lanes, zero)
    total = load(components.constant, c) - filled(values, n_gaps * _LOG_TWO_PI)
    for i in range(d):
        pull = zero
        for j in range(d):
            entry = load(precision, (i * d + j) * width + c)
            pull = multiply_add(entry, load(offsets, j * lanes), pull)
        store(pulls, i * lanes, pull)
        total = multiply_add(pull, load(offsets, i * lanes), total)
    for a in range(n_gaps):
        for b in range(a + 1):
            entry = load(precision, (gaps[a] * d + gaps[b]) * width + c)
            store(block, (a * n_gaps + b) * lanes, entry)

    # Gaussian elimination, on the lower triangle.
    pivot_product = filled(values, 1.0)
    for a in range(n_gaps):
        pivot = load(block, (a * n_gaps + a) * lanes)
        pull = load(pulls, gaps[a] * lanes)
        total = total - pull * pull / pivot
        for b in range(a + 1, n_gaps):
            ratio = load(block, (b * n_gaps + a) * lanes) / pivot
            store(pulls, gaps[b] * lanes, load(pulls, gaps[b] * lanes) - ratio * pull)
            for e in range(a + 1, b + 1):
                at = (b * n_gaps + e) * lanes
                store(block, at, load(block, at) - ratio * load(block, (e * n_gaps + a) * lanes))
        # Four pivots share one logarithm.
        pivot_product = pivot_product * pivot
        if a % 4 == 3 or a == n_gaps - 1:
            total = total + logarithm(pivot_product)
            pivot_product = filled(values, 1.0)
    store(work, 0, total)


@kernel
def costs_to_responsibilities(
    costs: Floats, log_density: Floats, label: Ints, members: Members
) -> int:
    """Turn `costs` (n_points or more, width) into responsibilities, and return their number.

    log_density, label: (n_points,), written. The label is the likeliest component.
    members: written from its start, with the responsibilities that are not negligible.
    """
    member_point, member_cluster, share = members
    width = costs.shape[1]
    n_members = 0
    for point in range(len(log_density)):
        lowest = filled(costs, math.inf)
        for c in range(0, width, DOUBLE_LANES):
            lowest = lesser(load(costs, point * width + c), lowest)
        least_cost = least(lowest)

        # List the components whose cost is near the least, by way of a bit for each.
        first = n_members
        bound = filled(costs, least_cost + _NEGLIGIBLE_COST)
        for start in range(0, width, _WORD_BITS):
            near_bits = 0
            for c in range(start, min(start + _WORD_BITS, width), DOUBLE_LANES):
                near_bits |= lanes_below(load(costs, point * width + c), bound) << (c - start)
            while near_bits:
                put(member_cluster, n_members, start + lowest_bit(near_bits))
                n_members += 1
                near_bits &= near_bits - 1

        if n_members == first:
            # No component can be told from another, and the first takes the point.
            member_cluster[first] = 0
            n_members += 1
        if n_members == first + 1:
            member_point[first] = point
            share[first] = 1.0
            label[point] = member_cluster[first]
            log_density[point] = -0.5 * least_cost
            continue

        # Going backwards leaves the label with the first component on a tie.
        total = 0.0
        for i in range(n_members - 1, first - 1, -1):
            excess = costs[point, member_cluster[i]] - least_cost
            share[i] = math.exp(-0.5 * excess)
            total += share[i]
            label[point] = member_cluster[i] if excess == 0 else label[point]
        for i in range(first, n_members):
            member_point[i] = point
            share[i] /= total
        log_density[point] = math.log(total) - 0.5 * least_cost
    return n_members


@kernel
def add_cross_products(  # noqa: C901, PLR0912 (a call for each member would cost speed)
    points: Points,
    members: Members,
    means: Floats,
    precision: Floats,
    cross: Floats,
    gap: Ints,
    work: Floats,
) -> None:
    """Add the members' products of offsets from `means`, with gaps at their conditional law.

    means, precision: (k, d) and (k, d, d)
    cross: (k, d + 1, d in whole vectors), added to: the products, and in row d the offsets.
    gap, work: (d,) and (d + 1, d in whole vectors + 8), scratch. `work` comes zeroed.
    """
    values = points.values
    variance = points.variance
    covariance = points.covariance
    d = values.shape[1]
    first_cell = len(values) - len(variance)
    padded_d = cross.shape[2]
    offsets = work[d]
    system = work[:d]
    for i in range(len(members.point)):
        point = members.point[i]
        c = members.cluster[i]
        weight = points.weight[point] * members.share[i]
        for j in range(d):
            offsets[j] = values[point, j] - means[c, j]

        # Set up the gaps' part of the precision, with the known columns' pull as a last column.
        n_gaps = _find_gaps(points.presence, point, gap)
        for a in range(n_gaps):
            offsets[gap[a]] = 0.0
        for a in range(n_gaps):
            pull = 0.0
            for j in range(d):
                pull -= precision[c, gap[a], j] * offsets[j]
            for b in range(n_gaps):
                system[a, b] = precision[c, gap[a], gap[b]]
            system[a, n_gaps] = pull

        # Gauss-Jordan in place leaves the gaps' conditional covariance, and conditional mean.
        for a in range(n_gaps):
            inverse = 1.0 / system[a, a]
            system[a, a] = 1.0
            for j in range(n_gaps + 1):
                system[a, j] *= inverse
            for b in range(n_gaps):
                if b != a:
                    ratio = system[b, a]
                    system[b, a] = 0.0
                    for j in range(n_gaps + 1):
                        system[b, j] -= ratio * system[a, j]
        for a in range(n_gaps):
            offsets[gap[a]] = system[a, n_gaps]
            for b in range(n_gaps):
                cross[c, gap[a], gap[b]] += weight * system[a, b]

        # Add the outer product of the offsets, and in the last line the offsets themselves.
        for line in range(d + 1):
            factor = filled(values, weight * offsets[line] if line < d else weight)
            for j in range(0, padded_d, DOUBLE_LANES):
                at = (c * (d + 1) + line) * padded_d + j
                store(cross, at, multiply_add(factor, load(offsets, j), load(cross, at)))

        # A cell without gaps also brings the scatter inside it.
        cell = point - first_cell
        if cell < 0 or n_gaps:
            continue
        for line in range(d):
            if len(covariance):
                for j in range(d):
                    cross[c, line, j] += weight * covariance[cell, line, j]
            else:
                cross[c, line, line] += weight * variance[cell, line]
