"""The E-step for Gaussian and multinomial mixtures, and the sums for full covariance.

A cost is minus twice a log-density. A cell's cost is the mean over its rows, so its scatter counts.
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


class ComponentTables(NamedTuple):
    """A mixture laid out by `padded`: the last axis runs over components. t is d, or d * d if full."""

    constant: Floats  # (k,) from the weight, and for full covariance the normaliser; infinite in spare lanes
    mean: Floats  # (d, k)
    root: Floats  # (t, k) the lower-triangular inverse root of the covariance
    shift: Floats  # (d, k) minus root times mean
    precision: Floats  # (t, k)
    normaliser: Floats  # (d, k) for diagonal covariance, log(2 pi variance)
    level_cost: Floats  # (levels, k)


@kernel
def diagonal_costs(
    points: Points, components: ComponentTables, costs: Floats, incomplete: Ints
) -> None:
    """Fill `costs` (n rounded up to 4, padded k). `incomplete` (n,) is scratch."""
    values, presence, variance = points.values, points.presence, points.variance
    constant, _, root, shift, precision, normaliser, level_cost = components
    n, d = values.shape
    width, count = len(constant), 0
    for p in range(len(presence)):
        is_whole = True
        for j in range(d):
            is_whole &= take(presence, p * d + j) == 1
        put(incomplete, count, p)
        count += not is_whole
    for c in range(0, width, DOUBLE_LANES):
        start = load(constant, c)
        for j in range(d):
            start = start + load(normaliser, j * width + c)
        for i in range(0, n if count < n else 0, 4):
            p0, p1, p2, p3 = (
                i * d,
                min(i + 1, n - 1) * d,
                min(i + 2, n - 1) * d,
                min(i + 3, n - 1) * d,
            )
            sum0 = sum1 = sum2 = sum3 = start
            for j in range(d):
                slope, offset = load(root, j * width + c), load(shift, j * width + c)
                sum0 = add_square(multiply_add(spread(values, p0 + j), slope, offset), sum0)
                sum1 = add_square(multiply_add(spread(values, p1 + j), slope, offset), sum1)
                sum2 = add_square(multiply_add(spread(values, p2 + j), slope, offset), sum2)
                sum3 = add_square(multiply_add(spread(values, p3 + j), slope, offset), sum3)
            store(costs, i * width + c, sum0)
            store(costs, (i + 1) * width + c, sum1)
            store(costs, (i + 2) * width + c, sum2)
            store(costs, (i + 3) * width + c, sum3)
        for p in incomplete[:count]:
            total = load(constant, c)
            for j in range(d):
                at = j * width + c
                score = multiply_add(spread(values, p * d + j), load(root, at), load(shift, at))
                total = multiply_add(
                    spread(presence, p * d + j), add_square(score, load(normaliser, at)), total
                )
            store(costs, p * width + c, total)
        for cell in range(len(variance)):
            p = n - len(variance) + cell
            total = load(costs, p * width + c)
            for j in range(d):
                inside = variance[cell, j] * presence[p, j] if len(presence) else variance[cell, j]
                total = multiply_add(filled(values, inside), load(precision, j * width + c), total)
            store(costs, p * width + c, total)
    for p in range(len(points.level_start) - 1):
        add_level_costs(points, p, level_cost, costs[p])


@helper
def _find_gaps(presence: Floats, p: int, gap: Ints) -> int:
    """List the columns that point p lacks. A cell lacks those that most of its weight lacks."""
    count = 0
    for j in range(presence.shape[1] if len(presence) else 0):
        if presence[p, j] < 0.5:
            gap[count] = j
            count += 1
    return count


@helper
def _marginal_cost(
    points: Points, p: int, gap: Ints, components: ComponentTables, c: int, work: Floats
) -> None:
    """Leave in work[:8] the cost of point p's known columns under components c to c + 7.

    Eliminating the gaps from the precision matrix, bordered by the point, leaves the marginal's
    quadratic form; the pivots give its determinant.
    """
    values, precision, lanes = points.values, components.precision, DOUBLE_LANES
    d, m, width = values.shape[1], len(gap), len(components.constant)
    step, pull, square = work[lanes:], work[(d + 1) * lanes :], work[(2 * d + 1) * lanes :]
    zero = filled(values, 0.0)
    for j in range(d):
        store(step, j * lanes, spread(values, p * d + j) - load(components.mean, j * width + c))
    for j in gap:
        store(step, j * lanes, zero)
    total = load(components.constant, c) - filled(values, m * _LOG_TWO_PI)
    for i in range(d):
        product = zero
        for j in range(d):
            product = multiply_add(
                load(precision, (i * d + j) * width + c), load(step, j * lanes), product
            )
        store(pull, i * lanes, product)
        total = multiply_add(product, load(step, i * lanes), total)
    for a in range(m):
        for b in range(a + 1):
            store(square, (a * m + b) * lanes, load(precision, (gap[a] * d + gap[b]) * width + c))
    pivots = filled(values, 1.0)
    for a in range(m):
        pivot, own = load(square, (a * m + a) * lanes), load(pull, gap[a] * lanes)
        total = total - own * own / pivot
        for b in range(a + 1, m):
            ratio = load(square, (b * m + a) * lanes) / pivot
            store(pull, gap[b] * lanes, load(pull, gap[b] * lanes) - ratio * own)
            for e in range(a + 1, b + 1):
                at = (b * m + e) * lanes
                store(square, at, load(square, at) - ratio * load(square, (e * m + a) * lanes))
        pivots = pivots * pivot
        if a % 4 == 3 or a == m - 1:
            total, pivots = total + logarithm(pivots), filled(values, 1.0)
    store(work, 0, total)


@kernel
def full_costs(
    points: Points, components: ComponentTables, costs: Floats, gap: Ints, work: Floats
) -> None:
    """As `diagonal_costs`. Scratch: `gap` (d,) and `work` (8 * (d + 1) ** 2,)."""
    values, variance, covariance = points.values, points.variance, points.covariance
    constant, _, root, shift, precision, _, level_cost = components
    n, d = values.shape
    width = len(constant)
    for c in range(0, width, DOUBLE_LANES):
        for i in range(0, n, 4):
            p0, p1, p2, p3 = (
                i * d,
                min(i + 1, n - 1) * d,
                min(i + 2, n - 1) * d,
                min(i + 3, n - 1) * d,
            )
            at = i * width + c
            for p in range(4):
                store(costs, at + p * width, load(constant, c))
            for line in range(d):
                sum0 = sum1 = sum2 = sum3 = load(shift, line * width + c)
                for j in range(line + 1):
                    slope = load(root, (line * d + j) * width + c)
                    sum0 = multiply_add(spread(values, p0 + j), slope, sum0)
                    sum1 = multiply_add(spread(values, p1 + j), slope, sum1)
                    sum2 = multiply_add(spread(values, p2 + j), slope, sum2)
                    sum3 = multiply_add(spread(values, p3 + j), slope, sum3)
                store(costs, at, add_square(sum0, load(costs, at)))
                store(costs, at + width, add_square(sum1, load(costs, at + width)))
                store(costs, at + 2 * width, add_square(sum2, load(costs, at + 2 * width)))
                store(costs, at + 3 * width, add_square(sum3, load(costs, at + 3 * width)))
    for p in range(n):
        gaps, cell = _find_gaps(points.presence, p, gap), p - (n - len(variance))
        for c in range(0, width if gaps or cell >= 0 else 0, DOUBLE_LANES):
            total = load(costs, p * width + c)
            if gaps:
                _marginal_cost(points, p, gap[:gaps], components, c, work)
                total = load(work, 0)
            elif len(covariance):
                for j in range(d * d):
                    total = multiply_add(
                        spread(covariance, cell * d * d + j), load(precision, j * width + c), total
                    )
            else:
                for j in range(d):
                    total = multiply_add(
                        spread(variance, cell * d + j),
                        load(precision, j * (d + 1) * width + c),
                        total,
                    )
            store(costs, p * width + c, total)
        if len(points.level_start):
            add_level_costs(points, p, level_cost, costs[p])


@kernel
def share_out(costs: Floats, log_density: Floats, label: Ints, members: Members) -> int:
    """From costs to each point's log-density, likeliest component and responsibilities. Returns their number."""
    point, cluster, share = members
    width, count = costs.shape[1], 0
    for p in range(len(log_density)):
        lowest = filled(costs, math.inf)
        for c in range(0, width, DOUBLE_LANES):
            lowest = lesser(load(costs, p * width + c), lowest)
        best, first = least(lowest), count
        bound = filled(costs, best + _NEGLIGIBLE_COST)
        for start in range(0, width, 64):
            near = 0
            for c in range(start, min(start + 64, width), DOUBLE_LANES):
                near |= lanes_below(load(costs, p * width + c), bound) << (c - start)
            while near:
                put(cluster, count, start + lowest_bit(near))
                count, near = count + 1, near & (near - 1)
        if count <= first + 1:
            # One component has it all; or none can be told from another, and the first takes it.
            label[p] = cluster[first] = cluster[first] if count > first else 0
            point[first], share[first], log_density[p], count = p, 1.0, -0.5 * best, first + 1
            continue
        total = 0.0
        for i in range(count - 1, first - 1, -1):
            excess = costs[p, cluster[i]] - best
            share[i] = math.exp(-0.5 * excess)
            total += share[i]
            label[p] = cluster[i] if excess == 0 else label[p]
        for i in range(first, count):
            point[i], share[i] = p, share[i] / total
        log_density[p] = math.log(total) - 0.5 * best
    return count


@kernel
def add_cross(
    points: Points,
    members: Members,
    means: Floats,
    precision: Floats,
    cross: Floats,
    gap: Ints,
    work: Floats,
) -> None:
    """Add the members' products of offsets from `means` (k, d), with gaps at their conditional law.

    `precision` is (k, d, d). Scratch: `gap` (d,) and `work` (d + 1, padded d + 8), zeroed.
    """
    values, variance, covariance = points.values, points.variance, points.covariance
    d, width = values.shape[1], cross.shape[2]
    step, sweep = work[d], work[:d]
    for i in range(len(members.point)):
        p, c = members.point[i], members.cluster[i]
        w, cell = points.weight[p] * members.share[i], p - (len(values) - len(variance))
        for j in range(d):
            step[j] = values[p, j] - means[c, j]
        m = _find_gaps(points.presence, p, gap)
        for a in range(m):
            step[gap[a]] = 0.0
        for a in range(m):
            pull = 0.0
            for j in range(d):
                pull -= precision[c, gap[a], j] * step[j]
            for b in range(m):
                sweep[a, b] = precision[c, gap[a], gap[b]]
            sweep[a, m] = pull
        # Gauss-Jordan in place: the gaps' conditional covariance, then their conditional mean.
        for a in range(m):
            inverse, sweep[a, a] = 1.0 / sweep[a, a], 1.0
            for e in range(m + 1):
                sweep[a, e] *= inverse
            for b in range(m):
                if b != a:
                    ratio, sweep[b, a] = sweep[b, a], 0.0
                    for e in range(m + 1):
                        sweep[b, e] -= ratio * sweep[a, e]
        for a in range(m):
            step[gap[a]] = sweep[a, m]
            for b in range(m):
                cross[c, gap[a], gap[b]] += w * sweep[a, b]
        for line in range(d + 1):
            factor = filled(values, w * step[line] if line < d else w)
            for j in range(0, width, DOUBLE_LANES):
                at = (c * (d + 1) + line) * width + j
                store(cross, at, multiply_add(factor, load(step, j), load(cross, at)))
        for line in range(d if cell >= 0 and not m else 0):
            if len(covariance):
                for j in range(d):
                    cross[c, line, j] += w * covariance[cell, line, j]
            else:
                cross[c, line, line] += w * variance[cell, line]
