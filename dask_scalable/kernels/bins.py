"""Placing one column's values among edges, and counting them."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.compile import helper, kernel
from dask_scalable.kernels.simd import put, take

_BLOCK, _MOST_BUCKETS = 256, 8192
# Rows are added to this many copies of a count in turn, since each addition to one would wait for the last.
_COPIES = 4
_GOLDEN_RATIO = 0x9E3779B97F4A7C15 - 2**64


@helper
def _bucket(value: float, low: float, scale: float, last: float) -> int:
    place = (value - low) * scale
    place = place if place > 0 else 0.0
    return np.int32(place if place < last else last)  # type: ignore[return-value]


@kernel
def _find_places(
    edges: Floats, low: float, scale: float, starts: Ints, null: int, values: Floats, places: Ints
) -> None:
    """Even buckets narrow each search to a few edges. Values then halve their ranges in step, so that no branch
    depends on them. `starts` comes as zeros, with one to spare."""
    last, widest = len(starts) - 2.0, 0
    for edge in edges:
        starts[_bucket(edge, low, scale, last) + 1] += 1
    for b in range(1, len(starts)):
        widest = max(widest, min(starts[b] + 1, len(edges)))
        starts[b] += starts[b - 1]
    for b in range(len(starts)):
        starts[b] = min(max(starts[b] - 1, 0), len(edges) - widest)
    for start in range(0, len(values), _BLOCK):
        stop, size = min(start + _BLOCK, len(values)), widest
        for i in range(start, stop):
            put(places, i, _bucket(take(values, i), low, scale, last))
        for i in range(start, stop):
            put(places, i, take(starts, take(places, i)))
        while size > 1:
            half = size // 2
            for i in range(start, stop):
                put(
                    places,
                    i,
                    take(places, i)
                    + half * (take(edges, take(places, i) + half) <= take(values, i)),
                )
            size -= half
        for i in range(start, stop):
            put(places, i, take(places, i) if take(values, i) == take(values, i) else null)


def places_among(edges: Floats, values: Floats, out: Ints | None = None) -> Ints:
    """The last of the ascending `edges` at or below each value, or else 0. NaN is at the last edge if that is NaN."""
    edges, places = (
        np.ascontiguousarray(edges, np.float64),
        np.empty(len(values), np.int32) if out is None else out,
    )
    known, finite = edges[edges == edges], edges[np.isfinite(edges)]
    low, span = (float(finite[0]), float(finite[-1] - finite[0])) if len(finite) else (0.0, 0.0)
    buckets = min(16 * len(edges), _MOST_BUCKETS, len(values) // 4) + 1
    scale, null = buckets / span if span > 1e-200 else 0.0, len(known) * (len(known) < len(edges))
    _find_places(
        known,
        low,
        scale,
        np.zeros(buckets + 1, np.int32),
        null,
        np.ascontiguousarray(values),
        places,
    )
    return places


@kernel
def _add_bins(edges: Floats, places: Ints, values: Floats, totals: Floats) -> None:
    for i in range(len(values)):
        place = take(places, i)
        offset = take(values, i) - take(edges, place)
        at = 2 * (_COPIES * (2 * place + (offset != 0)) + i % _COPIES)
        put(totals, at, take(totals, at) + 1)
        put(totals, at + 1, take(totals, at + 1) + offset)


def totals_by_bin(knots: Floats, values: Floats) -> tuple[Ints, Floats]:
    """(rows, sums of offsets from the knot): at each knot, and from it to the next. The rows end with the NaNs.

    The knots span the values.
    """
    if not len(knots):
        return np.array([len(values)]), np.zeros(0)
    edges, totals = np.append(knots, np.nan), np.zeros((2 * len(knots) + 2, _COPIES, 2))
    _add_bins(edges, places_among(edges, values), np.ascontiguousarray(values), totals)
    rows, sums = totals.sum(axis=1).T
    return np.append(rows[:-3], rows[-3:].sum()).astype(np.int64), sums[:-3]


class _HashTables(NamedTuple):
    keys: Ints  # (columns, slots): the bits of a value
    counts: Ints  # 0 in a free slot
    room: Ints  # (columns,): for further values; negative once there were too many


@kernel
def _count_values(bits: Ints, tables: _HashTables) -> None:
    (n, d), (keys, counts, room), slots = bits.shape, tables, tables.keys.shape[1]
    for start in range(0, n, _BLOCK):
        for j in range(d):
            for i in range(start, min(start + _BLOCK, n) if room[j] >= 0 else start):
                key = take(bits, i * d + j)
                slot = j * slots + (((key ^ (key >> 32)) * _GOLDEN_RATIO >> 40) & (slots - 1))
                while take(keys, slot) != key and take(counts, slot):
                    slot = j * slots + ((slot + 1) & (slots - 1))
                if not take(counts, slot):
                    room[j] -= 1
                    put(keys, slot, key)
                put(counts, slot, take(counts, slot) + 1)


def distinct_values(values: Floats, most: Ints) -> list[tuple[Floats, Ints] | None]:
    """For each column its values that are not NaN, ascending, and their counts; or None if they exceed its `most`."""
    shape = (
        values.shape[1],
        2 ** int(2 * (min(most.max(initial=0), len(values)) + _BLOCK) - 1).bit_length(),
    )
    # Zero has two forms, and NaN has several.
    tables = _HashTables(
        np.empty(shape, np.int64), np.zeros(shape, np.int32), np.where(most > 0, most + 8, -1)
    )
    _count_values(np.ascontiguousarray(values).view(np.int64), tables)
    found: list[tuple[Floats, Ints] | None] = [None] * len(most)
    for j in np.flatnonzero(tables.room >= 0).tolist():
        used = np.flatnonzero(tables.counts[j] > 0)
        used = used[~np.isnan(tables.keys[j, used].view(np.float64))]
        distinct, place = np.unique(
            tables.keys[j, used].view(np.float64) + 0.0, return_inverse=True
        )
        counts = np.bincount(place, tables.counts[j, used]).astype(np.int64)
        found[j] = (distinct, counts) if len(distinct) <= most[j] else None
    return found
