"""Weight, mean and centred scatter by the pairwise update, which does not cancel."""

from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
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
def add_complete_rows(values: Floats, origin: Floats, weight: Floats, cell: Ints, target: Moments) -> None:
    """Add values[p] - origin to cell[p], unless that is -1. The fast case: no gaps, no cross."""
    rows, weights, mean, scatter = target.rows, target.weight, target.mean, target.scatter
    d = values.shape[1]
    vector_part = d - d % DOUBLE_LANES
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
        for j in range(0, vector_part, DOUBLE_LANES):
            old = load(mean, c * d + j)
            step = load(values, p * d + j) - load(origin, j) - old
            store(mean, c * d + j, multiply_add(step, filled(mean, pull), old))
            store(scatter, c * d + j, multiply_add(step * filled(mean, gain), step, load(scatter, c * d + j)))
        for j in range(vector_part, d):
            delta = take(values, p * d + j) - take(origin, j) - take(mean, c * d + j)
            put(mean, c * d + j, take(mean, c * d + j) + delta * pull)
            put(scatter, c * d + j, take(scatter, c * d + j) + delta * gain * delta)


@kernel
def add_incomplete_rows(values: Floats, origin: Floats, weight: Floats, cell: Ints, target: Moments) -> None:
    """The same with column weights, so that values may be NaN. No cross."""
    rows, weights, mean, scatter, column_weight, _ = target
    d, tiny = values.shape[1], filled(values, 1e-300)
    vector_part = d - d % DOUBLE_LANES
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
        for j in range(0, vector_part, DOUBLE_LANES):
            at, value = c * d + j, load(values, p * d + j) - load(origin, j)
            old, before, known = load(mean, at), load(column_weight, at), where_known(value, filled(values, w))
            step = known_difference(value, old)
            move = step * (known / greater(before + known, tiny))
            store(column_weight, at, before + known)
            store(mean, at, old + move)
            store(scatter, at, multiply_add(move * before, step, load(scatter, at)))
        for j in range(vector_part, d):
            at = c * d + j
            delta, earlier = take(values, p * d + j) - take(origin, j) - take(mean, at), take(column_weight, at)
            if delta == delta:
                shift = delta * (w / (earlier + w))
                put(column_weight, at, earlier + w)
                put(mean, at, take(mean, at) + shift)
                put(scatter, at, take(scatter, at) + shift * earlier * delta)


@kernel
def count_levels(
    codes: Ints, weight: Floats, cell: Ints, starts: Ints, levels: Ints, counts: Floats, order: Ints, place: Ints
) -> None:
    """Each cell's weight at each level, as a CSR matrix (counts, levels, starts). Cell or code -1 adds nothing.

    `starts` comes as zeros, with one more to spare, and `place`, for each level, as -1. `order` is scratch.
    """
    for c in cell:
        starts[c + 2] += c >= 0
    for c in range(2, len(starts)):
        starts[c] += starts[c - 1]
    for p in range(len(cell)):
        if cell[p] >= 0:
            order[starts[cell[p] + 1]] = p
            starts[cell[p] + 1] += 1
    first, used = 0, 0
    for c in range(len(starts) - 2):
        own = used
        for i in range(first, starts[c + 1]):
            prefetch(codes, take(order, min(i + _LOOK_AHEAD, max(starts[-1] - 1, 0))) * codes.shape[1])
            for code in codes[order[i]]:
                if code >= 0:
                    if place[code] < own:
                        place[code], levels[used], counts[used] = used, code, 0.0
                        used += 1
                    counts[place[code]] += weight[order[i]]
        first, starts[c + 1] = starts[c + 1], used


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
                deltas[j] = delta * (before * column_pull / gain) ** 0.5 if len(cross) and gain > 0 else 0.0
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
