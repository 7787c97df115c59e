"""The true answers of a cube's probes, from a bitmap index of each block of rows."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import (
    bit_count,
    filled,
    lane_sum,
    load,
    lowest_bit,
    multiply_add,
    put,
    take,
)

_WORD, _WORDS = 64, 64
# From this many picked rows a word, it is faster to multiply every row by its bit.
_DENSE = 3


class Probes(NamedTuple):
    """A column's values fall into classes, the nulls last. Bitmap first_bitmap[j] + c has the rows of column j's
    classes below c, so a range of classes is the rows of one bitmap that another lacks."""

    first_bitmap: Ints  # (columns + 1,)
    ranges: (
        Ints  # (ranges, 2): the bitmap that a row must not be in, and the one that it must be in
    )
    # (probes, 6): where its filters, its first key's and its second key's ranges start and end; its summed column; and
    # its first group. Probes of one column come together.
    lines: Ints


class _Block(NamedTuple):
    bitmaps: Ints
    picked: Ints  # (4, words): by the filters, by the first key too, by both keys, and which words have any
    column: Floats  # the summed one, with zero for null
    bits_of_byte: Floats


@kernel
def _answer(
    values: Floats, classes: Ints, probes: Probes, scratch: _Block, answers: Floats
) -> None:
    (first_bitmap, ranges, lines), (bitmaps, picked, column, _) = probes, scratch
    for block in range(0, values.shape[1], _WORD * _WORDS):
        size, summed = min(_WORD * _WORDS, values.shape[1] - block), -1
        _index(classes, block, size, first_bitmap, bitmaps)
        for q in range(len(lines)):
            filters, first_key, second_key, end, group = (
                lines[q, 0],
                lines[q, 1],
                lines[q, 2],
                lines[q, 3],
                lines[q, 5],
            )
            if lines[q, 4] != summed:
                summed = lines[q, 4]
                for p in range(size):
                    value = take(values, summed * values.shape[1] + block + p)
                    put(column, p, value if value == value else 0.0)
            for w in range(_WORDS):
                put(picked, w, -1)
            for r in range(filters, first_key):
                _keep(bitmaps, ranges[r, 0], ranges[r, 1], picked, 0, 0)
            for a in range(first_key, second_key):
                if _keep(bitmaps, ranges[a, 0], ranges[a, 1], picked, 0, 1):
                    for b in range(second_key, end):
                        if _keep(bitmaps, ranges[b, 0], ranges[b, 1], picked, 1, 2):
                            _add(
                                scratch,
                                first_bitmap[summed + 1] - 2,
                                answers,
                                group + b - second_key,
                            )
                group += end - second_key


@helper
def _index(classes: Ints, block: int, size: int, first_bitmap: Ints, bitmaps: Ints) -> None:
    for j in range(len(classes)):
        own, start, stop = (
            classes[j, block:],
            (first_bitmap[j] + 1) * _WORDS,
            first_bitmap[j + 1] * _WORDS,
        )
        for at in range(start, stop):
            put(bitmaps, at, 0)
        # Across the words, since each change to one word would wait for the last.
        for w in range(0, _WORDS, 8):
            for bit in range(_WORD):
                for p in range(w * _WORD + bit, min((w + 8) * _WORD, size), _WORD):
                    at = start + take(own, p) * _WORDS + (p >> 6)
                    put(bitmaps, at, take(bitmaps, at) | 1 << bit)
        for at in range(start, stop):
            put(bitmaps, at, take(bitmaps, at) | take(bitmaps, at - _WORDS))


@helper
def _keep(bitmaps: Ints, outside: int, inside: int, picked: Ints, source: int, target: int) -> bool:
    """Returns whether any row is left."""
    left = 0
    for w in range(_WORDS):
        bits = take(bitmaps, inside * _WORDS + w) & ~take(bitmaps, outside * _WORDS + w)
        bits &= take(picked, source * _WORDS + w)
        put(picked, target * _WORDS + w, bits)
        left |= bits
    return left != 0


@helper
def _add(scratch: _Block, not_null: int, answers: Floats, group: int) -> None:
    bitmaps, picked, column, bits_of_byte = scratch
    own, live, rows, known, total = 2 * _WORDS, 3 * _WORDS, 0, 0, 0.0
    for w in range(_WORDS):
        rows += bit_count(take(picked, own + w))
        known += bit_count(take(picked, own + w) & take(bitmaps, not_null * _WORDS + w))
    if rows >= _DENSE * _WORDS:
        sum0 = sum1 = sum2 = sum3 = filled(column, 0.0)
        for half in range(2 * _WORDS):
            bits, at = take(picked, own + (half >> 1)) >> 32 * (half & 1), 32 * half
            sum0 = multiply_add(load(bits_of_byte, 8 * (bits & 255)), load(column, at), sum0)
            sum1 = multiply_add(
                load(bits_of_byte, 8 * (bits >> 8 & 255)), load(column, at + 8), sum1
            )
            sum2 = multiply_add(
                load(bits_of_byte, 8 * (bits >> 16 & 255)), load(column, at + 16), sum2
            )
            sum3 = multiply_add(
                load(bits_of_byte, 8 * (bits >> 24 & 255)), load(column, at + 24), sum3
            )
        total = lane_sum(sum0 + sum1 + sum2 + sum3)
    else:
        # A row from each word that has any left, in turns, so that no branch depends on a word.
        count = 0
        for w in range(_WORDS):
            put(picked, live + count, w)
            count += take(picked, own + w) != 0
        while count:
            before, count = count, 0
            for i in range(before):
                w = take(picked, live + i)
                bits = take(picked, own + w)
                total += take(column, _WORD * w + lowest_bit(bits))
                put(picked, own + w, bits & (bits - 1))
                put(picked, live + count, w)
                count += bits & (bits - 1) != 0
    answers[group, 0] += rows
    answers[group, 1] += known
    answers[group, 2] += total


def answer_probes(values: Floats, classes: Ints, probes: Probes, answers: Floats) -> None:
    """Add to each group's `answers` its rows, those that have the summed column, and its sum."""
    bits_of_byte = aligned((256, 8))
    bits_of_byte[:] = np.arange(256)[:, None] >> np.arange(8) & 1
    bitmaps, picked = (
        aligned((probes.first_bitmap[-1], _WORDS), np.int64, np.zeros),
        aligned((4, _WORDS), np.int64),
    )
    _answer(
        values,
        classes,
        probes,
        _Block(bitmaps, picked, aligned((_WORD * _WORDS,), make=np.zeros), bits_of_byte),
        answers,
    )
