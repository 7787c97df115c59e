"""A cube's subtotals as stored arrays. Like arrays are joined, since each has a header and a code table."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Columns, OneWay, Subtotals, TwoWay
from dask_scalable.queries.fields import Fields
from dask_scalable.store.archive import CorruptFile
from dask_scalable.store.packing import Unpacker, packed

# What is stored of a pair, as bits.
_OCCURRING, _COUNTS, _LESS_EXPECTED, _MEANS = 1, 2, 4, 8


def _joined(parts: Sequence[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def _expected(first: OneWay, second: OneWay) -> Floats:
    """Under independence. One product and one quotient round alike on every processor."""
    return np.floor(np.outer(first.rows, second.rows) / max(first.rows.sum(), 1.0))


def subtotals_bytes(subtotals: Subtotals, fields: Fields) -> bytes:
    one_way = subtotals.one_way
    arrays = [np.array(list(one_way), np.int64)]
    if not one_way:
        return packed(arrays[0])
    arrays += [np.array(list(subtotals.bins), np.int64)]
    arrays += [
        part for j, starts in subtotals.bins.items() for part in (starts[1:], one_way[j].rows)
    ]
    arrays += [
        subtotals.origin,
        subtotals.scale,
        np.array([subtotals.step, subtotals.earlier_error]),
    ]
    arrays += [
        _joined(
            [
                own.rows - own.known[j]
                for j, f in enumerate(fields)
                if f.nulls
                for own in one_way.values()
            ]
        )
    ]
    arrays += [
        _joined([own.sums[j] for own in one_way.values()])
        for j, f in enumerate(fields)
        if f.has_sum
    ]
    kinds, occurs, counts, means = [], [], (list[Floats](), list[Floats]()), []
    for a, b in combinations(sorted(one_way), 2):
        kinds.append(0)
        if (table := subtotals.two_way.get((a, b))) is None:
            continue
        occurs.append(table.rows > 0)
        kinds[-1] = _OCCURRING + _COUNTS * table.is_counted + _MEANS * (table.residuals is not None)
        if table.is_counted:
            plain, rest = (
                table.rows[occurs[-1]],
                (table.rows - _expected(one_way[a], one_way[b]))[occurs[-1]],
            )
            is_shorter = bool(np.log1p(2 * np.abs(rest)).sum() < np.log1p(plain).sum())
            counts[is_shorter].append(rest if is_shorter else plain)
            kinds[-1] += _LESS_EXPECTED * is_shorter
        means += [] if table.residuals is None else [table.residuals]
    arrays += [
        np.array(kinds, np.int64),
        np.packbits(_joined(occurs) > 0).view(np.int8),
        *map(_joined, counts),
    ]
    if means:
        arrays += list(
            np.rint(np.hstack(means)[subtotals.scale > 0] / subtotals.step).astype(np.int64)
        )
    return b"".join(map(packed, arrays))


def subtotals_of(
    arrays: Unpacker, fields: Fields, marginals: Sequence[Marginal], rows: int
) -> Subtotals:
    columns, n = [int(j) for j in arrays.array()], len(fields)
    if not columns:
        return Subtotals.none(n)
    bins, lines = {}, {}
    for j in map(int, arrays.array()):
        bins[j] = np.append(-np.inf, arrays.array())
        lines[j] = arrays.array(len(bins[j]) + fields[j].nulls)
        if j not in columns or fields[j].is_category or not (np.diff(bins[j]) > 0).all():
            raise CorruptFile("its bins are out of order")
    if len(set(columns)) < len(columns) or not all(
        0 <= j < n and (j in bins or marginals[j].is_exact) for j in columns
    ):
        raise CorruptFile("a dimension is no column of few values")
    lines = {
        j: lines.get(j, np.append(marginals[j].at, [rows - marginals[j].rows] * fields[j].nulls))
        for j in columns
    }
    origin, scale, (step, earlier_error) = arrays.array(n), arrays.array(n), arrays.array(2)
    every, nullable = (
        _joined(list(lines.values())),
        [j for j, field in enumerate(fields) if field.nulls],
    )
    known, sums = np.tile(every, (n, 1)), np.zeros((n, len(every)))
    known[nullable] -= arrays.array(len(nullable), len(every))
    for j in (j for j, field in enumerate(fields) if field.has_sum):
        sums[j] = arrays.array(len(every))
    numbers = np.array([*origin, *scale, step, earlier_error, np.abs(sums).sum(), every.sum()])
    if not (
        (np.abs(numbers) < 1e150).all()
        and (numbers[n:] >= 0).all()
        and ((known >= 0) & (known <= every)).all()
    ):
        raise CorruptFile("its subtotals are out of range")
    ends = np.cumsum([len(line) for line in lines.values()])[:-1]
    tables = map(OneWay, lines.values(), np.split(known, ends, 1), np.split(sums, ends, 1))
    found = Subtotals(
        origin,
        scale,
        dict(zip(lines, tables, strict=True)),
        {},
        float(step),
        float(earlier_error),
        bins,
    )
    found.two_way.update(_two_way(arrays, found))
    return found


def _two_way(arrays: Unpacker, subtotals: Subtotals) -> dict[Columns, TwoWay]:
    pairs, found = list(combinations(sorted(subtotals.one_way), 2)), {}
    kinds = {
        pair: int(kind) for pair, kind in zip(pairs, arrays.array(len(pairs)), strict=True) if kind
    }
    occurs, counts = (
        np.unpackbits(arrays.array().astype(np.int8).view(np.uint8)),
        [arrays.array(), arrays.array()],
    )
    for pair, kind in kinds.items():
        first, second = map(subtotals.one_way.__getitem__, pair)
        bits, occurs = np.split(occurs, [len(first.rows) * len(second.rows)])
        there = bits.reshape(len(first.rows), len(second.rows)) > 0
        table, is_counted, is_rest = there * 1.0, bool(kind & _COUNTS), bool(kind & _LESS_EXPECTED)
        if is_counted:
            table[there], counts[is_rest] = np.split(counts[is_rest], [there.sum()])
            table += there * _expected(first, second) * is_rest
        for line, own in ((first.rows, table.sum(axis=1)), (second.rows, table.sum(axis=0))):
            # After a merge, the counts in bins are estimates.
            is_whole = subtotals.bins.keys() & pair or np.array_equal(
                *((line, own) if is_counted else (line > 0, own > 0))
            )
            if not (is_whole and ((table > 0) == there).all() and (table < 2**62).all()):
                raise CorruptFile("its subtotals do not add up")
        found[pair] = TwoWay(table, is_counted)
    if sizes := {
        pair: np.count_nonzero(own.rows)
        for pair, own in found.items()
        if kinds[pair] & _MEANS and own.is_counted
    }:
        residuals = np.zeros((len(subtotals.scale), sum(sizes.values())))
        for j in np.flatnonzero(subtotals.scale).tolist():
            residuals[j] = arrays.array(residuals.shape[1]) * subtotals.step
        if not (np.abs(residuals) < 1e30).all():
            raise CorruptFile("its subtotals are out of range")
        for pair, part in zip(
            sizes, np.split(residuals, np.cumsum(list(sizes.values()))[:-1], 1), strict=True
        ):
            found[pair] = found[pair]._replace(residuals=part)
    return found
