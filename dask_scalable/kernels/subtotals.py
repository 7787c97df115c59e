"""Counting rows into a cube's subtotals, and into the true answers of its probes."""

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import kernel
from dask_scalable.kernels.simd import lanes_of, load, store

_BLOCK = 2048


@kernel
def count_cells(levels: Ints, tables: Ints, counts: Floats) -> None:
    """A table (a, b, stride, start) has a row's cell at start + levels[a] * stride + levels[b]."""
    for t in range(len(tables)):
        first, second, stride, start = levels[tables[t, 0]], levels[tables[t, 1]], tables[t, 2], tables[t, 3]
        for p in range(levels.shape[1]):
            counts[start + first[p] * stride + second[p]] += 1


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
                picks[p] = block + p
            for r in range(probes[q, 0], probes[q, 1]):
                column, low, stop, kept = values[int(ranges[r, 0])], ranges[r, 1], ranges[r, 2], 0
                for p in range(count):
                    row = picks[p]
                    picks[kept] = row
                    kept += ((column[row] >= low) & (column[row] < stop)) | (
                        (low != low) & (column[row] != column[row])
                    )
                count = kept
            summed, first, second = values[probes[q, 2]], levels[probes[q, 4]], levels[probes[q, 6]]
            for p in range(count):
                row, group = picks[p], 0
                if probes[q, 5] >= 0:
                    group = group_of[probes[q, 5] + first[row]] + group_of[probes[q, 7] + second[row]]
                if group >= 0:
                    group += probes[q, 3]
                    is_known = summed[row] == summed[row]
                    answers[group, 0] += 1
                    answers[group, 1] += is_known
                    answers[group, 2] += summed[row] if is_known else 0.0
