"""Counting rows into a cube's subtotals, and into the true answers of its probes."""

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import lanes_of, load, put, store, take

_BLOCK = 2048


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
    values: Floats, levels: Ints, probes: Ints, ranges: Floats, group_of: Ints, picks: Ints, answers: Floats
) -> None:
    """Add to each group's `answers` its rows, those that have the summed column, and its sum.

    A probe is (first range, end of ranges, summed column, first group, and for two keys: the dimension and where its
    levels start in `group_of`). A range is (column, low, stop), where a low of NaN asks for null. `picks` is scratch.
    """
    for block in range(0, values.shape[1], len(picks)):
        size = min(len(picks), values.shape[1] - block)
        for q in range(len(probes)):
            count = size
            for p in range(size):
                put(picks, p, block + p)
            for r in range(probes[q, 0], probes[q, 1]):
                at, low, stop, kept = int(ranges[r, 0]) * values.shape[1], ranges[r, 1], ranges[r, 2], 0
                for p in range(count):
                    row = take(picks, p)
                    value = take(values, at + row)
                    put(picks, kept, row)
                    kept += value != value if low != low else (value >= low) & (value < stop)
                count = kept
            summed, first, second = probes[q, 2] * values.shape[1], levels[probes[q, 4]], levels[probes[q, 6]]
            if probes[q, 5] < 0:
                known, total = 0, 0.0
                for p in range(count):
                    value = take(values, summed + take(picks, p))
                    known, total = known + (value == value), total + (value if value == value else 0.0)
                _add(answers, probes[q, 3], count, known, total)
                continue
            first_group, second_group = group_of[probes[q, 5] :], group_of[probes[q, 7] :]
            for p in range(count):
                row = take(picks, p)
                group = take(first_group, take(first, row)) + take(second_group, take(second, row))
                if group >= 0:
                    value = take(values, summed + row)
                    _add(answers, probes[q, 3] + group, 1, value == value, value if value == value else 0.0)


@helper
def _add(answers: Floats, group: int, rows: int, known: int, total: float) -> None:
    put(answers, 3 * group, take(answers, 3 * group) + rows)
    put(answers, 3 * group + 1, take(answers, 3 * group + 1) + known)
    put(answers, 3 * group + 2, take(answers, 3 * group + 2) + total)
