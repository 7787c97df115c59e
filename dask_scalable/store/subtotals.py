"""A cube's subtotals as stored arrays. Like arrays are joined, since each has a header and a code table."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.query.fields import Fields
from dask_scalable.query.marginal import Marginal
from dask_scalable.query.subtotals import OneWay, Subtotals, TwoWay
from dask_scalable.store.archive import CorruptFile
from dask_scalable.store.packing import Unpacker, packed

_ABSENT, _OCCURRING, _COUNTED, _WITH_MEANS = range(4)


def _joined(parts: Sequence[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def subtotals_bytes(subtotals: Subtotals, fields: Fields) -> bytes:
    one_way = list(subtotals.one_way.values())
    arrays = [np.array(list(subtotals.one_way), np.int64)]
    if one_way:
        tables = [subtotals.two_way.get(pair) for pair in combinations(sorted(subtotals.one_way), 2)]
        kinds = [_ABSENT if t is None else _OCCURRING + t.is_counted + (t.residuals is not None) for t in tables]
        arrays += [subtotals.origin, subtotals.scale, np.array([subtotals.step, subtotals.earlier_error])]
        arrays += [_joined([own.rows - own.known[j] for j, f in enumerate(fields) if f.nulls for own in one_way])]
        arrays += [_joined([own.sums[j] for own in one_way]) for j, f in enumerate(fields) if f.has_sum]
        arrays += [np.array(kinds, np.int64), np.packbits(_joined([t.rows for t in tables if t]) > 0).astype(np.int64)]
        arrays += [_joined([t.rows[t.rows > 0] for t in tables if t and t.is_counted])]
        if means := [t.residuals for t in tables if t and t.residuals is not None]:
            arrays += list(np.rint(np.hstack(means)[subtotals.scale > 0] / subtotals.step).astype(np.int64))
    return b"".join(map(packed, arrays))


def subtotals_of(arrays: Unpacker, fields: Fields, marginals: Sequence[Marginal], rows: int) -> Subtotals:
    dimensions, n = [int(j) for j in arrays.array()], len(fields)
    if not dimensions:
        return Subtotals.none(n)
    if len(set(dimensions)) < len(dimensions) or not all(0 <= j < n and marginals[j].is_exact for j in dimensions):
        raise CorruptFile("a dimension is no column of few values")
    lines = {j: np.append(marginals[j].at, [rows - marginals[j].rows] * fields[j].nulls) for j in dimensions}
    origin, scale, (step, earlier_error) = arrays.array(n), arrays.array(n), arrays.array(2)
    every, nullable = _joined(list(lines.values())), [j for j, field in enumerate(fields) if field.nulls]
    known, sums = np.tile(every, (n, 1)), np.zeros((n, len(every)))
    known[nullable] -= arrays.array(len(nullable), len(every))
    for j in (j for j, field in enumerate(fields) if field.has_sum):
        sums[j] = arrays.array(len(every))
    numbers = np.array([*origin, *scale, step, earlier_error, np.abs(sums).sum()])
    if not ((np.abs(numbers) < 1e150).all() and (numbers[n:] >= 0).all() and ((known >= 0) & (known <= every)).all()):
        raise CorruptFile("its subtotals are out of range")
    ends = np.cumsum([len(line) for line in lines.values()])[:-1]
    one_way = dict(
        zip(lines, map(OneWay, lines.values(), np.split(known, ends, 1), np.split(sums, ends, 1)), strict=True)
    )

    pairs = list(combinations(sorted(dimensions), 2))
    kinds = {pair: kind for pair, kind in zip(pairs, arrays.array(len(pairs)).tolist(), strict=True) if kind}
    occurs, counts = np.unpackbits(arrays.array().astype(np.uint8)), arrays.array()
    two_way = {}
    for (a, b), kind in kinds.items():
        size = len(lines[a]) * len(lines[b])
        table, occurs = occurs[:size].reshape(len(lines[a]), len(lines[b])).astype(np.float64), occurs[size:]
        if kind >= _COUNTED:
            size = int(table.sum())
            table[table > 0], counts = counts[:size], counts[size:]
        for line, found in ((lines[a], table.sum(axis=1)), (lines[b], table.sum(axis=0))):
            if (table < 0).any() or not np.array_equal(*((line, found) if kind >= _COUNTED else (line > 0, found > 0))):
                raise CorruptFile("its subtotals do not add up")
        two_way[a, b] = TwoWay(table, kind >= _COUNTED)
    if sizes := {pair: np.count_nonzero(two_way[pair].rows) for pair, kind in kinds.items() if kind == _WITH_MEANS}:
        residuals = np.zeros((n, sum(sizes.values())))
        for j in np.flatnonzero(scale).tolist():
            residuals[j] = arrays.array(residuals.shape[1]) * step
        if not (np.abs(residuals) < 1e30).all():
            raise CorruptFile("its subtotals are out of range")
        for pair, own in zip(sizes, np.split(residuals, np.cumsum(list(sizes.values()))[:-1], 1), strict=True):
            two_way[pair] = two_way[pair]._replace(residuals=own)
    return Subtotals(origin, scale, one_way, two_way, float(step), float(earlier_error))
