"""The true answers of a cube's probes, from a bitmap index of each block of rows.

A probe is a query with some filters, two keys to group by, and a column to sum. Each filter, and
each value of a key, is a range of the classes that one column's values fall into.
"""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, aligned_array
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

# A bitmap has a bit for each row of a block.
_WORD_BITS = 64
_BITMAP_WORDS = 64
_BLOCK_ROWS = _WORD_BITS * _BITMAP_WORDS
# From this many picked rows a word, it is faster to multiply every row by its bit.
_DENSE_ROWS_PER_WORD = 3

# The columns of `ProbeTables.lines`. The first four are places in `ProbeTables.ranges`.
_FILTERS, _FIRST_KEY, _SECOND_KEY, _END, _SUMMED_COLUMN, _FIRST_GROUP = range(6)
# The rows of `_ProbeScratch.picked`: three bitmaps, and a list of the last one's non-zero words.
_BY_FILTERS, _BY_FIRST_KEY, _BY_BOTH_KEYS, _LIVE_WORDS = range(4)


class ProbeTables(NamedTuple):
    """Probes as arrays.

    Bitmap `first_bitmap[j] + c` has the rows whose class in column j is below c, so a range of
    classes is the rows of one bitmap that another lacks. The nulls are a column's last class.
    """

    first_bitmap: Ints  # (n_columns + 1,)
    ranges: Ints  # (n_ranges, 2): the bitmap that a row must not be in, and the one it must be in
    # (n_probes, 6): where the ranges of its filters, its first key and its second key start, and
    # where they end; its summed column; and its first group. Probes of one column come together.
    lines: Ints


class _ProbeScratch(NamedTuple):
    """The working memory for one block of rows."""

    bitmaps: Ints  # (n_bitmaps, _BITMAP_WORDS)
    picked: Ints  # (4, _BITMAP_WORDS)
    column: Floats  # (_BLOCK_ROWS,): the summed column, with zero for null
    bits_of_byte: Floats  # (256, 8): each byte as a vector of zeros and ones


def answer_probes(values: Floats, classes: Ints, probes: ProbeTables, answers: Floats) -> None:
    """Add these rows to the answers of all probes.

    values, classes: (n_columns, n_rows)
    answers: (n_groups, 3), added to: the rows, those that have the summed column, and its sum.
    """
    bits_of_byte = aligned_array((256, 8))
    bits_of_byte[:] = (np.arange(256)[:, None] >> np.arange(8)) & 1
    scratch = _ProbeScratch(
        bitmaps=aligned_array((probes.first_bitmap[-1], _BITMAP_WORDS), np.int64, np.zeros),
        picked=aligned_array((4, _BITMAP_WORDS), np.int64),
        column=aligned_array((_BLOCK_ROWS,), make=np.zeros),
        bits_of_byte=bits_of_byte,
    )
    _answer(values, classes, probes, scratch, answers)


@kernel
def _answer(  # noqa: C901 (each further caller would compile the helpers again)
    values: Floats, classes: Ints, probes: ProbeTables, scratch: _ProbeScratch, answers: Floats
) -> None:
    """Do `answer_probes`: index a block, and narrow its rows down to each group of each probe."""
    first_bitmap, ranges, lines = probes
    bitmaps, picked, column, _ = scratch
    n_rows = values.shape[1]
    for start in range(0, n_rows, _BLOCK_ROWS):
        n_block = min(_BLOCK_ROWS, n_rows - start)
        _build_bitmaps(classes, start, n_block, first_bitmap, bitmaps)
        summed = -1
        for probe in range(len(lines)):
            if lines[probe, _SUMMED_COLUMN] != summed:
                summed = lines[probe, _SUMMED_COLUMN]
                for i in range(n_block):
                    value = take(values, summed * n_rows + start + i)
                    put(column, i, value if value == value else 0.0)
            not_null_bitmap = first_bitmap[summed + 1] - 2

            first_key = lines[probe, _FIRST_KEY]
            second_key = lines[probe, _SECOND_KEY]
            end = lines[probe, _END]
            for word in range(_BITMAP_WORDS):
                put(picked, _BY_FILTERS * _BITMAP_WORDS + word, -1)
            for condition in range(lines[probe, _FILTERS], first_key):
                _narrow(bitmaps, ranges, condition, picked, _BY_FILTERS, _BY_FILTERS)

            group = lines[probe, _FIRST_GROUP]
            for outer in range(first_key, second_key):
                if _narrow(bitmaps, ranges, outer, picked, _BY_FILTERS, _BY_FIRST_KEY):
                    for inner in range(second_key, end):
                        if _narrow(bitmaps, ranges, inner, picked, _BY_FIRST_KEY, _BY_BOTH_KEYS):
                            _add_picked(
                                scratch, not_null_bitmap, answers, group + inner - second_key
                            )
                group += end - second_key


@helper
def _build_bitmaps(
    classes: Ints, start: int, n_block: int, first_bitmap: Ints, bitmaps: Ints
) -> None:
    """Write `bitmaps` for `n_block` rows from `start` on. Each column's first one stays empty."""
    for j in range(len(classes)):
        row_classes = classes[j, start:]
        start_at = (first_bitmap[j] + 1) * _BITMAP_WORDS
        stop_at = first_bitmap[j + 1] * _BITMAP_WORDS
        for at in range(start_at, stop_at):
            put(bitmaps, at, 0)

        # Mark each row in the bitmap after its class. Go across eight words, since each change to
        # one word would wait for the last.
        for word in range(0, _BITMAP_WORDS, 8):
            stop = min((word + 8) * _WORD_BITS, n_block)
            for bit in range(_WORD_BITS):
                for i in range(word * _WORD_BITS + bit, stop, _WORD_BITS):
                    at = start_at + take(row_classes, i) * _BITMAP_WORDS + (i >> 6)
                    put(bitmaps, at, take(bitmaps, at) | (1 << bit))

        # Let each bitmap take in the one before.
        for at in range(start_at, stop_at):
            put(bitmaps, at, take(bitmaps, at) | take(bitmaps, at - _BITMAP_WORDS))


@helper
def _narrow(
    bitmaps: Ints, ranges: Ints, entry: int, picked: Ints, source: int, target: int
) -> bool:
    """Set `picked[target]` to the rows of `picked[source]` that lie in `ranges[entry]`.

    Return whether there are any.
    """
    excluded_at = take(ranges, 2 * entry) * _BITMAP_WORDS
    included_at = take(ranges, 2 * entry + 1) * _BITMAP_WORDS
    any_bits = 0
    for word in range(_BITMAP_WORDS):
        bits = take(bitmaps, included_at + word) & ~take(bitmaps, excluded_at + word)
        bits &= take(picked, source * _BITMAP_WORDS + word)
        put(picked, target * _BITMAP_WORDS + word, bits)
        any_bits |= bits
    return any_bits != 0


@helper
def _add_picked(scratch: _ProbeScratch, not_null_bitmap: int, answers: Floats, group: int) -> None:
    """Add the rows picked by both keys to `answers[group]`. This may clear their bitmap."""
    bitmaps, picked, column, bits_of_byte = scratch
    picked_at = _BY_BOTH_KEYS * _BITMAP_WORDS
    live_at = _LIVE_WORDS * _BITMAP_WORDS
    n_rows = n_known = 0
    for word in range(_BITMAP_WORDS):
        bits = take(picked, picked_at + word)
        n_rows += bit_count(bits)
        n_known += bit_count(bits & take(bitmaps, not_null_bitmap * _BITMAP_WORDS + word))

    total = 0.0
    if n_rows >= _DENSE_ROWS_PER_WORD * _BITMAP_WORDS:
        # Multiply every row by its bit, half a word at a time.
        sum0 = sum1 = sum2 = sum3 = filled(column, 0.0)
        for half in range(2 * _BITMAP_WORDS):
            bits = take(picked, picked_at + (half >> 1)) >> (32 * (half & 1))
            flags0 = load(bits_of_byte, 8 * (bits & 255))
            flags1 = load(bits_of_byte, 8 * ((bits >> 8) & 255))
            flags2 = load(bits_of_byte, 8 * ((bits >> 16) & 255))
            flags3 = load(bits_of_byte, 8 * ((bits >> 24) & 255))
            at = 32 * half
            sum0 = multiply_add(flags0, load(column, at), sum0)
            sum1 = multiply_add(flags1, load(column, at + 8), sum1)
            sum2 = multiply_add(flags2, load(column, at + 16), sum2)
            sum3 = multiply_add(flags3, load(column, at + 24), sum3)
        total = lane_sum(sum0 + sum1 + sum2 + sum3)
    else:
        # Take a row from each word that has any left, in turns, so no branch depends on a word.
        n_live = 0
        for word in range(_BITMAP_WORDS):
            put(picked, live_at + n_live, word)
            n_live += take(picked, picked_at + word) != 0
        while n_live:
            n_in_turn = n_live
            n_live = 0
            for i in range(n_in_turn):
                word = take(picked, live_at + i)
                bits = take(picked, picked_at + word)
                total += take(column, _WORD_BITS * word + lowest_bit(bits))
                bits_left = bits & (bits - 1)
                put(picked, picked_at + word, bits_left)
                put(picked, live_at + n_live, word)
                n_live += bits_left != 0

    answers[group, 0] += n_rows
    answers[group, 1] += n_known
    answers[group, 2] += total
