"""Weight, mean and centred scatter by the pairwise update, which does not cancel."""

from typing import Any, NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    DOUBLE_LANES,
    filled,
    greater,
    known_difference,
    load,
    multiply_add,
    prefetch,
    put,
    store,
    take,
    where_known,
)

_LOOK_AHEAD = 20


class Moments(NamedTuple):
    """One entry per cell. A part that is not kept has no entries."""

    rows: Ints  # (n,)
    weight: Floats  # (n,)
    mean: Floats  # (n, d)
    scatter: Floats  # (n, d)
    column_weight: Floats  # (n, d) or (0, d): the weight of the rows that have each column
    cross: Floats  # (n, d, d) or (0, d, d): full scatter, a gap counting as the running mean


@kernel
def add_complete_rows(
    values: Floats, origin: Floats, weight: Floats, cell: Ints, target: Moments
) -> None:
    """Add values[p] - origin to cell[p], unless that is -1. The fast case: no gaps, no cross."""
    rows, weights, mean, scatter = target.rows, target.weight, target.mean, target.scatter
    d = values.shape[1]
    for p in range(len(cell)):
        own = take(cell, min(p + _LOOK_AHEAD, len(cell) - 1)) * d
        for j in range(0, min(d, 64), DOUBLE_LANES):
            prefetch(mean, own + j)
            prefetch(scatter, own + j)
        c = cell[p]
        if c < 0:
            continue
        w, before = take(weight, p), take(weights, c)
        pull = w / (before + w)
        gain = before * pull
        put(weights, c, before + w)
        put(rows, c, take(rows, c) + 1)
        if d >= DOUBLE_LANES:
            # The last vector may overlap the one before, so it is read first and written last.
            j, last = d - DOUBLE_LANES, (c + 1) * d - DOUBLE_LANES
            last_mean, last_scatter = load(mean, last), load(scatter, last)
            last_step = load(values, p * d + j) - load(origin, j) - last_mean
            for j in range(0, d - DOUBLE_LANES, DOUBLE_LANES):
                old = load(mean, c * d + j)
                step = load(values, p * d + j) - load(origin, j) - old
                store(mean, c * d + j, multiply_add(step, filled(mean, pull), old))
                store(
                    scatter,
                    c * d + j,
                    multiply_add(step * filled(mean, gain), step, load(scatter, c * d + j)),
                )
            store(mean, last, multiply_add(last_step, filled(mean, pull), last_mean))
            store(
                scatter, last, multiply_add(last_step * filled(mean, gain), last_step, last_scatter)
            )
        for j in range(0 if d >= DOUBLE_LANES else d):
            delta = take(values, p * d + j) - take(origin, j) - take(mean, c * d + j)
            put(mean, c * d + j, take(mean, c * d + j) + delta * pull)
            put(scatter, c * d + j, take(scatter, c * d + j) + delta * gain * delta)


@helper
def _with_value(
    value: Any, w: Any, tiny: Any, before: Any, mean: Any, scatter: Any
) -> tuple[Any, Any, Any]:
    """Vectors of (weight, mean, scatter), after a value that may be NaN."""
    known, step = where_known(value, w), known_difference(value, mean)
    move = step * (known / greater(before + known, tiny))
    return before + known, mean + move, multiply_add(move * before, step, scatter)


@kernel
def add_incomplete_rows(
    values: Floats, origin: Floats, weight: Floats, cell: Ints, target: Moments
) -> None:
    """The same with column weights, so that values may be NaN. No cross."""
    rows, weights, mean, scatter, column_weight, _ = target
    d, tiny = values.shape[1], filled(values, 1e-300)
    for p in range(len(cell)):
        own = take(cell, min(p + _LOOK_AHEAD, len(cell) - 1)) * d
        for j in range(0, min(d, 64), DOUBLE_LANES):
            prefetch(mean, own + j)
            prefetch(scatter, own + j)
            prefetch(column_weight, own + j)
        c = cell[p]
        if c < 0:
            continue
        w = take(weight, p)
        put(weights, c, take(weights, c) + w)
        put(rows, c, take(rows, c) + 1)
        if d >= DOUBLE_LANES:
            each, at = filled(values, w), (c + 1) * d - DOUBLE_LANES
            value = load(values, (p + 1) * d - DOUBLE_LANES) - load(origin, d - DOUBLE_LANES)
            last = _with_value(
                value, each, tiny, load(column_weight, at), load(mean, at), load(scatter, at)
            )
            for j in range(0, d, DOUBLE_LANES):
                at, new = c * d + min(j, d - DOUBLE_LANES), last
                if j < d - DOUBLE_LANES:
                    value = load(values, p * d + j) - load(origin, j)
                    new = _with_value(
                        value,
                        each,
                        tiny,
                        load(column_weight, at),
                        load(mean, at),
                        load(scatter, at),
                    )
                store(column_weight, at, new[0])
                store(mean, at, new[1])
                store(scatter, at, new[2])
        for j in range(0 if d >= DOUBLE_LANES else d):
            at = c * d + j
            delta, earlier = (
                take(values, p * d + j) - take(origin, j) - take(mean, at),
                take(column_weight, at),
            )
            if delta == delta:
                shift = delta * (w / (earlier + w))
                put(column_weight, at, earlier + w)
                put(mean, at, take(mean, at) + shift)
                put(scatter, at, take(scatter, at) + shift * earlier * delta)


@kernel
def count_levels(
    codes: Ints,
    weight: Floats,
    cell: Ints,
    starts: Ints,
    levels: Ints,
    counts: Floats,
    order: Ints,
    sums: Floats,
) -> None:
    """Each cell's weight at each level, as a CSR matrix (counts, levels, starts). Cell or code -1 adds nothing.

    `starts` comes as zeros, and so does `sums`, for each level. These and the matrix have one entry to spare. `order`
    is scratch.
    """
    for p in range(len(cell)):
        put(starts, cell[p] + 2, take(starts, cell[p] + 2) + (cell[p] >= 0))
    for c in range(2, len(starts)):
        starts[c] += starts[c - 1]
    for p in range(len(cell)):
        if cell[p] >= 0:
            at = take(starts, cell[p] + 1)
            put(order, at, p)
            put(starts, cell[p] + 1, at + 1)
    first, used, columns, last = 0, 0, codes.shape[1], max(starts[-1] - 1, 0)
    for c in range(len(starts) - 2):
        stop = starts[c + 1]
        for i in range(first, stop):
            ahead, p = take(order, min(i + _LOOK_AHEAD, last)), take(order, i)
            prefetch(codes, ahead * columns)
            prefetch(weight, ahead)
            for at in range(p * columns, (p + 1) * columns):
                put(sums, take(codes, at) + 1, take(sums, take(codes, at) + 1) + take(weight, p))
        # The levels that were met are found among all levels or among the cell's rows, whichever are fewer.
        if len(sums) <= (stop - first) * columns:
            for code in range(len(sums) - 1):
                used = _move_sum(sums, code, levels, counts, used)
        else:
            for i in range(first, stop):
                for at in range(take(order, i) * columns, (take(order, i) + 1) * columns):
                    put(sums, 0, 0.0)
                    used = _move_sum(sums, take(codes, at), levels, counts, used)
        first, starts[c + 1] = stop, used


@helper
def _move_sum(sums: Floats, code: int, levels: Ints, counts: Floats, used: int) -> int:
    """Without a branch on whether there is one, which could not be predicted."""
    found = take(sums, code + 1)
    put(levels, used, code)
    put(counts, used, found)
    put(sums, code + 1, 0.0)
    return used + (found != 0)


@kernel
def add_moments(source: Moments, cell: Ints, target: Moments, deltas: Floats) -> None:
    """Add entry p of `source` to cell[p], unless that is -1. `deltas` is scratch of length d.

    The source may lack scatter, column weights and cross; the target has every part the source has.
    """
    rows, weights, mean, scatter, column_weight, cross = target
    d = mean.shape[1]
    for p in range(len(cell)):
        c = cell[p]
        if c < 0:
            continue
        w = source.weight[p]
        pull = w / (weights[c] + w)
        gain = weights[c] * pull
        weights[c] += w
        rows[c] += source.rows[p]
        if len(column_weight):
            for j in range(d):
                known = source.column_weight[p, j] if len(source.column_weight) else w
                before = column_weight[c, j]
                column_pull = known / (before + known) if known > 0 else 0.0
                delta = source.mean[p, j] - mean[c, j] if known > 0 else 0.0
                column_weight[c, j] = before + known
                mean[c, j] += delta * column_pull
                scatter[c, j] += delta * (before * column_pull) * delta
                deltas[j] = (
                    delta * (before * column_pull / gain) ** 0.5 if len(cross) and gain > 0 else 0.0
                )
        else:
            for j in range(d):
                deltas[j] = source.mean[p, j] - mean[c, j]
                mean[c, j] += deltas[j] * pull
                scatter[c, j] += deltas[j] * gain * deltas[j]
        if len(source.scatter):
            for j in range(d):
                scatter[c, j] += source.scatter[p, j]
        if len(cross):
            for j in range(d):
                line, factor = cross[c, j], deltas[j] * gain
                for k in range(d):
                    line[k] += factor * deltas[k]
                if len(source.cross):
                    for k in range(d):
                        line[k] += source.cross[p, j, k]
