"""A cube's subtotals as stored arrays, in the order that docs/formats.md gives.

Like arrays are joined into one, since each has a header and a code table.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from enum import IntFlag
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Mask
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import ColumnPair, OneWay, Subtotals, TwoWay
from dask_scalable.queries.fields import Fields
from dask_scalable.store.archive import CorruptFile
from dask_scalable.store.packed_arrays import Unpacker, pack_array

# Larger numbers mean a damaged file.
_MAX_TOTAL = 1e150
_MAX_COUNT = 2**62
_MAX_RESIDUAL = 1e30


class _PairContent(IntFlag):
    """What is stored of a pair of columns."""

    NOTHING = 0
    OCCURRENCES = 1
    COUNTS = 2
    COUNTS_LESS_EXPECTED = 4  # beside COUNTS
    MEANS = 8


class _StoredBins(NamedTuple):
    """The bins of each binned column."""

    starts: dict[int, Floats]
    rows: dict[int, Floats]  # and last the nulls, if the column has any


def subtotals_bytes(subtotals: Subtotals, fields: Fields) -> bytes:
    """Return the section of a cube's file that holds its subtotals."""
    arrays = [np.array(list(subtotals.one_way), np.int64)]
    if subtotals.one_way:
        arrays += _bin_arrays(subtotals)
        arrays.append(subtotals.origin)
        arrays.append(subtotals.scale)
        arrays.append(np.array([subtotals.step, subtotals.earlier_error]))
        arrays += _one_way_arrays(subtotals, fields)
        arrays += _two_way_arrays(subtotals)
        arrays += _mean_arrays(subtotals)
    return b"".join(map(pack_array, arrays))


def _bin_arrays(subtotals: Subtotals) -> list[Floats]:
    arrays = [np.array(list(subtotals.bins), np.int64)]
    for j, starts in subtotals.bins.items():
        arrays.append(starts[1:])  # the first is minus infinity
        arrays.append(subtotals.one_way[j].rows)
    return arrays


def _one_way_arrays(subtotals: Subtotals, fields: Fields) -> list[Floats]:
    """Return the nulls at every level as one array, and then the sums of each field."""
    tables = subtotals.one_way.values()
    null_rows = []
    sums = []
    for j, field in enumerate(fields):
        if field.has_nulls:
            null_rows += [table.rows - table.known[j] for table in tables]
        if field.has_sum:
            sums.append(_joined(table.sums[j] for table in tables))
    return [_joined(null_rows), *sums]


def _two_way_arrays(subtotals: Subtotals) -> list[Floats]:
    """Return what each pair has, the bitmaps of combinations, and the counts in both forms."""
    contents = []
    bitmaps = []
    plain_counts = []
    counts_less_expected = []
    for pair in _all_pairs(subtotals):
        table = subtotals.two_way.get(pair)
        if table is None:
            contents.append(_PairContent.NOTHING)
            continue
        content = _PairContent.OCCURRENCES
        occurs = table.rows > 0
        bitmaps.append(occurs)
        if table.is_counted:
            content |= _PairContent.COUNTS
            counts = table.rows[occurs]
            differences = (table.rows - _expected_counts(subtotals, pair))[occurs]
            # Take the form that has fewer digits. A difference needs one more bit, for its sign.
            if np.log1p(2 * np.abs(differences)).sum() < np.log1p(counts).sum():
                content |= _PairContent.COUNTS_LESS_EXPECTED
                counts_less_expected.append(differences)
            else:
                plain_counts.append(counts)
        if table.residuals is not None:
            content |= _PairContent.MEANS
        contents.append(content)
    return [
        np.array(contents, np.int64),
        np.packbits(_joined(bitmaps) > 0).view(np.int8),
        _joined(plain_counts),
        _joined(counts_less_expected),
    ]


def _mean_arrays(subtotals: Subtotals) -> list[Floats]:
    """Return for each field that has a mean the residuals of all pairs, in whole steps."""
    tables = [subtotals.two_way[pair] for pair in sorted(subtotals.two_way)]
    residuals = [table.residuals for table in tables if table.residuals is not None]
    if not residuals:
        return []
    in_steps = np.hstack(residuals)[subtotals.scale > 0] / subtotals.step
    return list(np.rint(in_steps).astype(np.int64))


def read_subtotals(
    arrays: Unpacker, fields: Fields, marginals: Sequence[Marginal], n_rows: int
) -> Subtotals:
    """Read and check the subtotals of a cube with `n_rows` modelled rows."""
    columns = [int(j) for j in arrays.read()]
    if not columns:
        return Subtotals.empty(len(fields))
    bins = _read_bins(arrays, fields, columns)
    level_rows = _level_rows(columns, bins, fields, marginals, n_rows)

    origin = arrays.read(len(fields))
    scale = arrays.read(len(fields))
    step, earlier_error = arrays.read(2).tolist()
    one_way = _read_one_way(arrays, fields, level_rows)
    _check_in_range(np.abs(origin) < _MAX_TOTAL)
    magnitudes = np.array([*scale, step, earlier_error])
    _check_in_range((magnitudes >= 0) & (magnitudes < _MAX_TOTAL))

    subtotals = Subtotals(
        origin, scale, one_way, step=step, earlier_error=earlier_error, bins=bins.starts
    )
    return replace(subtotals, two_way=_read_two_way(arrays, subtotals))


def _read_bins(arrays: Unpacker, fields: Fields, columns: Sequence[int]) -> _StoredBins:
    bins = _StoredBins(starts={}, rows={})
    for j in map(int, arrays.read()):
        starts = np.append(-np.inf, arrays.read())
        bins.starts[j] = starts
        bins.rows[j] = arrays.read(len(fields[j].with_null(starts)))
        if j not in columns or fields[j].is_category or not (np.diff(starts) > 0).all():
            raise CorruptFile("its bins are out of order")
    return bins


def _level_rows(
    columns: Sequence[int],
    bins: _StoredBins,
    fields: Fields,
    marginals: Sequence[Marginal],
    n_rows: int,
) -> dict[int, Floats]:
    """Return the rows at each level of each column. A dimension's are those of its marginal."""
    level_rows = {}
    for j in columns:
        is_new_field = 0 <= j < len(fields) and j not in level_rows
        if not is_new_field or not (j in bins.rows or marginals[j].is_exact):
            raise CorruptFile("a dimension is no column of few values")
        if j in bins.rows:
            level_rows[j] = bins.rows[j]
        elif fields[j].has_nulls:
            level_rows[j] = np.append(marginals[j].rows_at_knots, n_rows - marginals[j].rows)
        else:
            level_rows[j] = marginals[j].rows_at_knots.copy()
    return level_rows


def _read_one_way(
    arrays: Unpacker, fields: Fields, level_rows: dict[int, Floats]
) -> dict[int, OneWay]:
    """Read the nulls and the sums at the levels of all columns, and part them into tables."""
    rows = _joined(level_rows.values())
    nullable = [j for j, field in enumerate(fields) if field.has_nulls]
    known = np.tile(rows, (len(fields), 1))
    known[nullable] -= arrays.read(len(nullable), len(rows))
    sums = np.zeros((len(fields), len(rows)))
    for j, field in enumerate(fields):
        if field.has_sum:
            sums[j] = arrays.read(len(rows))
    _check_in_range(np.array([np.abs(sums).sum(), rows.sum()]) < _MAX_TOTAL)
    _check_in_range((known >= 0) & (known <= rows))

    one_way = {}
    start = 0
    for j, column_rows in level_rows.items():
        levels = slice(start, start + len(column_rows))
        one_way[j] = OneWay(column_rows, known[:, levels], sums[:, levels])
        start = levels.stop
    return one_way


def _read_two_way(arrays: Unpacker, subtotals: Subtotals) -> dict[ColumnPair, TwoWay]:
    """Read the tables of pairs, and check them against the one-way tables of `subtotals`."""
    pairs = _all_pairs(subtotals)
    contents = [int(content) for content in arrays.read(len(pairs))]
    bits = _ValueQueue(np.unpackbits(arrays.read().astype(np.int8).view(np.uint8)))
    plain_counts = _ValueQueue(arrays.read())
    counts_less_expected = _ValueQueue(arrays.read())

    tables = {}
    tables_with_means = {}
    for pair, content in zip(pairs, contents, strict=True):
        if content == _PairContent.NOTHING:
            continue
        n_first, n_second = (len(subtotals.one_way[j].rows) for j in pair)
        occurs = bits.take(n_first * n_second).reshape(n_first, n_second) > 0
        rows = occurs.astype(np.float64)
        is_counted = bool(content & _PairContent.COUNTS)
        if is_counted and content & _PairContent.COUNTS_LESS_EXPECTED:
            rows[occurs] = counts_less_expected.take(occurs.sum())
            rows[occurs] += _expected_counts(subtotals, pair)[occurs]
        elif is_counted:
            rows[occurs] = plain_counts.take(occurs.sum())
        tables[pair] = TwoWay(rows, is_counted)
        if not _adds_up(tables[pair], occurs, pair, subtotals):
            raise CorruptFile("its subtotals do not add up")
        if is_counted and content & _PairContent.MEANS:
            tables_with_means[pair] = tables[pair]
    return tables | _read_means(arrays, tables_with_means, subtotals)


def _adds_up(table: TwoWay, occurs: Mask, pair: ColumnPair, subtotals: Subtotals) -> bool:
    """Return whether a table agrees with its bitmap, and with the totals of its two columns."""
    if not (np.array_equal(table.rows > 0, occurs) and (table.rows < _MAX_COUNT).all()):
        return False
    if any(j in subtotals.bins for j in pair):
        return True  # After a merge, the counts in bins are estimates.
    for j, summed_axis in zip(pair, (1, 0), strict=True):
        margin = table.rows.sum(axis=summed_axis)
        expected = subtotals.one_way[j].rows
        if not table.is_counted:
            margin = margin > 0
            expected = expected > 0
        if not np.array_equal(margin, expected):
            return False
    return True


def _read_means(
    arrays: Unpacker, tables: dict[ColumnPair, TwoWay], subtotals: Subtotals
) -> dict[ColumnPair, TwoWay]:
    """Return these tables with their residuals."""
    if not tables:
        return {}
    sizes = [np.count_nonzero(table.rows) for table in tables.values()]
    residuals = np.zeros((len(subtotals.scale), sum(sizes)))
    for j in np.flatnonzero(subtotals.scale):
        residuals[j] = arrays.read(residuals.shape[1]) * subtotals.step
    _check_in_range(np.abs(residuals) < _MAX_RESIDUAL)
    parts = np.split(residuals, np.cumsum(sizes)[:-1], axis=1)
    return {
        pair: table._replace(residuals=part)
        for (pair, table), part in zip(tables.items(), parts, strict=True)
    }


class _ValueQueue:
    """Hands out the values of a joined array, a part at a time."""

    def __init__(self, values: Floats) -> None:
        self._rest = values

    def take(self, n_values: int) -> Floats:
        """Return the next values, or fewer if the array ends."""
        taken, self._rest = np.split(self._rest, [n_values])
        return taken


def _check_in_range(is_in_range: Mask) -> None:
    if not is_in_range.all():
        raise CorruptFile("its subtotals are out of range")


def _all_pairs(subtotals: Subtotals) -> list[ColumnPair]:
    return list(combinations(sorted(subtotals.one_way), 2))


def _joined(parts: Iterable[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def _expected_counts(subtotals: Subtotals, pair: ColumnPair) -> Floats:
    """Return a pair's whole counts if its columns were independent.

    One product and one quotient round alike on every processor.
    """
    first, second = (subtotals.one_way[j].rows for j in pair)
    return np.floor(np.outer(first, second) / max(first.sum(), 1.0))
