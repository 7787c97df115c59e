"""Counting rows into a cube's subtotals, and into the true answers of its probes."""

import math
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import DOUBLE_LANES, filled, lanes_below, lanes_of, load, lowest_bit, put, store, take

_BLOCK, WORD = 2048, 64


class Bitmaps(NamedTuple):
    """A bit for each row of a block, in words."""

    picked: Ints  # (words,)
    by_level: Ints  # (levels of all dimensions and one to spare, words)
    first_level: Ints  # (dimensions + 1,)


@kernel
def count_cells(levels: Ints, tables: Ints, counts: Floats) -> None:
    """A table (a, b, stride, start) has a row's cell at start + levels[a] * stride + levels[b]."""
    for t in range(len(tables)):
        first, second, stride, start = levels[tables[t, 0]], levels[tables[t, 1]], tables[t, 2], tables[t, 3]
        for p in range(levels.shape[1]):
            at = start + first[p] * stride + second[p]
            put(counts, at, take(counts, at) + 1)


@kernel
def sum_cells(levels: Ints, tables: Ints, terms: Floats, sums: Floats) -> None:
    """Add each row of `terms`, whose width is whole vectors, to its cell of each table."""
    width = terms.shape[1]
    for block in range(0, len(terms), _BLOCK):
        for t in range(len(tables)):
            first, second, stride, start = levels[tables[t, 0]], levels[tables[t, 1]], tables[t, 2], tables[t, 3]
            for p in range(block, min(block + _BLOCK, len(terms))):
                at = (start + first[p] * stride + second[p]) * width
                for j in range(0, width, lanes_of(terms)):
                    store(sums, at + j, load(sums, at + j) + load(terms, p * width + j))


@kernel
def answer_probes(
    values: Floats, levels: Ints, probes: Ints, ranges: Floats, group_of: Ints, scratch: Bitmaps, answers: Floats
) -> None:
    """Add to each group's `answers` its rows, those that have the summed column, and its sum.

    A probe is (first range, end of ranges, summed column, first group, and for two keys: the dimension and where its
    levels start in `group_of`). A range is (column, low, stop), where a low of NaN asks for null. `values` is padded
    to whole words of rows.
    """
    rows, width = levels.shape[1], values.shape[1]
    picked, by_level, first_level = scratch
    for block in range(0, rows, WORD * len(picked)):
        size = min(WORD * len(picked), rows - block)
        words = (size + WORD - 1) // WORD
        _mark_levels(levels, block, size, scratch)
        for q in range(len(probes)):
            for w in range(words):
                picked[w] = -1 if size - WORD * w >= WORD else (1 << (size - WORD * w)) - 1
            for key in range(4, 8 if probes[q, 5] >= 0 else 0, 2):
                start, stop = first_level[probes[q, key]], first_level[probes[q, key] + 1]
                _keep_levels(by_level[start:stop], group_of[probes[q, key + 1] :], picked, by_level[-1])
            for r in range(probes[q, 0], probes[q, 1]):
                _keep_range(values, int(ranges[r, 0]) * width + block, ranges[r, 1], ranges[r, 2], picked[:words])
            summed, first, second = probes[q, 2] * width, levels[probes[q, 4]], levels[probes[q, 6]]
            count, known, total = 0, 0, 0.0
            for w in range(words):
                bits = picked[w]
                while bits:
                    row, bits = block + WORD * w + lowest_bit(bits), bits & (bits - 1)
                    value = take(values, summed + row)
                    if probes[q, 5] < 0:
                        count, known = count + 1, known + (value == value)
                        total += value if value == value else 0.0
                    else:
                        group = take(group_of, probes[q, 5] + take(first, row))
                        group += take(group_of, probes[q, 7] + take(second, row))
                        _add(answers, probes[q, 3] + group, 1, value == value, value if value == value else 0.0)
            _add(answers, probes[q, 3], count, known, total)


@helper
def _mark_levels(levels: Ints, block: int, size: int, scratch: Bitmaps) -> None:
    _, by_level, first_level = scratch
    for at in range(by_level.size):
        put(by_level, at, 0)
    for j in range(len(first_level) - 1):
        for p in range(size):
            at = (first_level[j] + levels[j, block + p]) * by_level.shape[1] + (p >> 6)
            put(by_level, at, take(by_level, at) | 1 << (p & 63))


@helper
def _keep_levels(by_level: Ints, group_of: Ints, picked: Ints, spare: Ints) -> None:
    for w in range(len(picked)):
        spare[w] = 0
    for level in range(len(by_level)):
        for w in range(len(picked) if group_of[level] >= 0 else 0):
            spare[w] |= by_level[level, w]
    for w in range(len(picked)):
        picked[w] &= spare[w]


@helper
def _keep_range(values: Floats, first: int, low: float, stop: float, picked: Ints) -> None:
    lows, stops = filled(values, low), filled(values, stop if low == low else math.inf)
    for w in range(len(picked)):
        if picked[w]:
            inside = 0
            for lane in range(0, WORD, DOUBLE_LANES):
                x = load(values, first + WORD * w + lane)
                inside |= (lanes_below(x, stops) & ~lanes_below(x, lows)) << lane
            picked[w] &= inside if low == low else ~inside


@helper
def _add(answers: Floats, group: int, rows: int, known: int, total: float) -> None:
    put(answers, 3 * group, take(answers, 3 * group) + rows)
    put(answers, 3 * group + 1, take(answers, 3 * group + 1) + known)
    put(answers, 3 * group + 2, take(answers, 3 * group + 2) + total)
