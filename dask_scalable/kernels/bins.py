"""Placing one column's values among edges, and counting them."""

from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import put, take

_BLOCK_ROWS = 256
_BUCKETS_PER_EDGE = 16
_MAX_BUCKETS = 8192
# Rows are added to this many copies of a count in turn, since each addition to one would wait for
# the last.
_COPIES = 4
# The multiplier of Fibonacci hashing, 2 ** 64 over the golden ratio, as a signed integer.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64
# A hash table tells values apart by their bits, but zero has two forms, and NaN has several.
_SPARE_KEYS = 8


class KnotBinTotals(NamedTuple):
    """Totals of the bins that alternate along the knots: at a knot, and from it to the next."""

    rows: Ints  # (n_bins + 1,), ending with the number of NaNs
    offset_sums: Floats  # (n_bins,), of each value's offset from the knot at or below it


class DistinctColumnValues(NamedTuple):
    """The values of one column that are not NaN, ascending, and how often each occurs."""

    values: Floats
    counts: Ints


def places_among(edges: Floats, values: Floats, out: Ints | None = None) -> Ints:
    """Return, for each value, the index of the last edge at or below it, or 0 if there is none.

    edges: (n_edges,), ascending. If the last is NaN, NaN is placed there; otherwise at 0.
    values, out: (n_rows,)
    """
    edges = np.ascontiguousarray(edges, np.float64)
    places = np.empty(len(values), np.int32) if out is None else out
    known_edges = edges[edges == edges]
    nan_place = len(known_edges) if len(known_edges) < len(edges) else 0

    finite_edges = edges[np.isfinite(edges)]
    low = span = 0.0
    if len(finite_edges):
        low = float(finite_edges[0])
        span = float(finite_edges[-1] - finite_edges[0])
    n_buckets = min(_BUCKETS_PER_EDGE * len(edges), _MAX_BUCKETS, len(values) // 4) + 1
    scale = n_buckets / span if span > 1e-200 else 0.0

    starts = np.zeros(n_buckets + 1, np.int32)
    _find_places(known_edges, low, scale, starts, nan_place, np.ascontiguousarray(values), places)
    return places


@helper
def _bucket(value: float, low: float, scale: float, last_bucket: float) -> Any:
    """Return `(value - low) * scale` as an int32 from 0 to `last_bucket`. NaN gives 0."""
    place = (value - low) * scale
    place = place if place > 0 else 0.0
    is_inside = place < last_bucket
    return np.int32(place if is_inside else last_bucket)


@kernel
def _find_places(
    edges: Floats,
    low: float,
    scale: float,
    starts: Ints,
    nan_place: int,
    values: Floats,
    places: Ints,
) -> None:
    """Write `places` (n_rows,) for `places_among`. `starts` (n_buckets + 1,) is zeroed scratch.

    Buckets of equal width narrow each search to a few edges. The values of a block then halve
    their ranges in step, so that no branch depends on them.
    """
    # Give each bucket a range of `n_searched` edges, from `starts[bucket]` on.
    last_bucket = len(starts) - 2.0
    n_searched = 0
    for edge in edges:
        starts[_bucket(edge, low, scale, last_bucket) + 1] += 1
    for bucket in range(1, len(starts)):
        n_searched = max(n_searched, min(starts[bucket] + 1, len(edges)))
        starts[bucket] += starts[bucket - 1]
    for bucket in range(len(starts)):
        starts[bucket] = min(max(starts[bucket] - 1, 0), len(edges) - n_searched)

    for start in range(0, len(values), _BLOCK_ROWS):
        stop = min(start + _BLOCK_ROWS, len(values))
        for i in range(start, stop):
            put(places, i, _bucket(take(values, i), low, scale, last_bucket))
        for i in range(start, stop):
            put(places, i, take(starts, take(places, i)))
        n_left = n_searched
        while n_left > 1:
            half = n_left // 2
            for i in range(start, stop):
                place = take(places, i)
                is_in_upper_half = take(edges, place + half) <= take(values, i)
                put(places, i, place + half * is_in_upper_half)
            n_left -= half
        for i in range(start, stop):
            value = take(values, i)
            put(places, i, take(places, i) if value == value else nan_place)


def totals_by_bin(knots: Floats, values: Floats) -> KnotBinTotals:
    """Count and sum `values` in 2 * n_knots - 1 bins. The ascending `knots` span the values."""
    if not len(knots):
        return KnotBinTotals(rows=np.array([len(values)]), offset_sums=np.zeros(0))
    edges = np.append(knots, np.nan)
    totals = np.zeros((2 * len(edges), _COPIES, 2))
    _add_bins(edges, places_among(edges, values), np.ascontiguousarray(values), totals)
    rows, offset_sums = totals.sum(axis=1).T

    # The bins after that of the last knot hold only the NaNs.
    n_bins = 2 * len(knots) - 1
    rows = np.append(rows[:n_bins], rows[n_bins:].sum())
    return KnotBinTotals(rows=rows.astype(np.int64), offset_sums=offset_sums[:n_bins])


@kernel
def _add_bins(edges: Floats, places: Ints, values: Floats, totals: Floats) -> None:
    """Add 1 and each value's offset from its edge to `totals` (2 * n_edges, _COPIES, 2)."""
    for i in range(len(values)):
        place = take(places, i)
        offset = take(values, i) - take(edges, place)
        bin_number = 2 * place + (offset != 0)
        at = 2 * (_COPIES * bin_number + i % _COPIES)
        put(totals, at, take(totals, at) + 1)
        put(totals, at + 1, take(totals, at + 1) + offset)


class _HashTables(NamedTuple):
    """A hash table with linear probing for each column. `n_slots` is a power of two."""

    keys: Ints  # (n_columns, n_slots): the bits of a value
    counts: Ints  # (n_columns, n_slots): 0 in a free slot
    room: Ints  # (n_columns,): for further values; negative once there were too many


def distinct_values(values: Floats, most: Ints) -> list[DistinctColumnValues | None]:
    """Return the distinct values of each column, or None for a column with more than its `most`.

    values: (n_rows, n_columns), float64.
    most: (n_columns,)
    """
    # A column's room is only checked between blocks.
    max_keys = min(most.max(initial=0), len(values)) + _BLOCK_ROWS
    n_slots = 2 ** int(2 * max_keys - 1).bit_length()
    shape = (values.shape[1], n_slots)
    tables = _HashTables(
        keys=np.empty(shape, np.int64),
        counts=np.zeros(shape, np.int32),
        room=np.where(most > 0, most + _SPARE_KEYS, -1),
    )
    _count_values(np.ascontiguousarray(values).view(np.int64), tables)

    by_column: list[DistinctColumnValues | None] = [None] * len(most)
    for column in np.flatnonzero(tables.room >= 0).tolist():
        distinct = _read_hash_table(tables.keys[column], tables.counts[column])
        if len(distinct.values) <= most[column]:
            by_column[column] = distinct
    return by_column


def _read_hash_table(keys: Ints, counts: Ints) -> DistinctColumnValues:
    """Return the values in one column's hash table. Both arrays are (n_slots,)."""
    slot_values = keys.view(np.float64)
    used = np.flatnonzero(counts > 0)
    used = used[~np.isnan(slot_values[used])]
    # Adding zero turns -0.0 into 0.0.
    values, places = np.unique(slot_values[used] + 0.0, return_inverse=True)
    return DistinctColumnValues(values, np.bincount(places, counts[used]).astype(np.int64))


@kernel
def _count_values(bits: Ints, tables: _HashTables) -> None:
    """Count `bits` (n_rows, n_columns) into `tables`, leaving off a column that has no room."""
    keys, counts, room = tables
    n_rows, n_columns = bits.shape
    n_slots = keys.shape[1]
    slot_mask = n_slots - 1
    for start in range(0, n_rows, _BLOCK_ROWS):
        for column in range(n_columns):
            if room[column] < 0:
                continue
            table_at = column * n_slots
            for row in range(start, min(start + _BLOCK_ROWS, n_rows)):
                key = take(bits, row * n_columns + column)
                hashed = ((key ^ (key >> 32)) * _HASH_MULTIPLIER) >> 40
                at = table_at + (hashed & slot_mask)
                while take(keys, at) != key and take(counts, at):
                    at = table_at + ((at + 1) & slot_mask)
                if not take(counts, at):
                    room[column] -= 1
                    put(keys, at, key)
                put(counts, at, take(counts, at) + 1)
