"""From Arrow batches to rows: numbers as float64, categories as levels, and the rules for gaps."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dask_scalable.arrays import Floats, Ints, Mask, aligned
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.kernels.columns import Interleaved, Nullable, count_indices, interleave, look_up
from dask_scalable.kernels.products import squares_of
from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.kinds import is_list, kind_of, plain_type
from dask_scalable.sources.arrow_types.vectors import as_lists
from dask_scalable.sources.table import Partition
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.vocabulary import Vocabulary

_TICKS_IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# Squares, times weights, summed over any table, must stay finite.
_LARGEST_VALUE = 1e100
_BATCH_VALUES, _UNSEEN = 500_000, -2
_PREFETCH_BYTES = 256 * 10**6
_COMMON = 0.01  # of a batch's rows


class Decoded(NamedTuple):
    batch: pa.RecordBatch
    rows: Rows
    vocabulary: Vocabulary  # so far
    totals: Totals  # so far
    batch_ids: Any  # of all the batch's rows, if the features have ids


def decode(
    partition: Partition,
    features: Features,
    budget: Budget | None = None,
    whole_width: int = 0,
    batch_values: int = _BATCH_VALUES,
) -> Iterator[Decoded]:
    """A partition's batches, at least one, as rows. Given the table's `whole_width`, batches keep all its columns."""
    columns = None if whole_width else features.sources
    size = min(max(batch_values // len(features.schema.columns), 4096), batch_values // 15)
    # Whole batches are written again, and each costs some work for every column.
    size = max(4 * _BATCH_VALUES // whole_width, 64) if whole_width else size
    sizes = (budget.batch_rows, budget.prefetch_bytes) if budget else (size, _PREFETCH_BYTES)
    decoder, key = _Decoder(features), features.schema.key if features.has_ids else None
    more = [*filter(None, [key]), *features.schema.captions] if features.has_ids else []
    for origin, batch in partition.batches(
        columns and list(dict.fromkeys([*columns, *more])), *sizes
    ):
        ids = _keys(batch, key) if key else origin.ids() if features.has_ids else None
        given = partition.with_nulls(batch)
        for own in features.computed if given.num_columns else ():
            given = given.append_column(own.name, own.values_of(given))
        rows = decoder.decode(origin.file, given, ids)
        if features.counts_unseen:
            for position, (column, codes) in enumerate(
                zip(features.schema.categorical, rows.codes.T, strict=True)
            ):
                partition.tally["unseen", column.name] += int(np.count_nonzero(codes == position))
                partition.tally["categories", column.name] += int(np.count_nonzero(codes >= 0))
        yield Decoded(batch, features.transformed(rows), decoder.vocabulary, decoder.totals, ids)


def _keys(batch: pa.RecordBatch, key: str) -> Ints:
    if key not in batch.schema.names or not types.is_integer(batch[key].type):
        return np.full(batch.num_rows, -1)
    return np.maximum(_from_buffers(batch[key], np.int64, -1), -1)


class _Decoder:
    """Keeps the totals and the vocabulary of one partition. One that may grow takes any value common in a batch."""

    def __init__(self, features: Features) -> None:
        schema, vocabulary, kept = features.schema, features.vocabulary, features.kept_categories
        self._numeric, self._categorical, self._weight = (
            schema.numeric,
            schema.categorical,
            schema.weight,
        )
        self._missing, self._unread, self._kept = features.missing, features.unread, kept
        optional = features.unread | features.described
        self._is_needed = np.array(
            [column.name not in optional for column in self._numeric + self._categorical], bool
        )
        # More than will be kept, since a category that is rare at first may be common later.
        self._room = [4 * kept] * vocabulary.columns
        self._level_of, self._dictionaries = (
            dict(vocabulary.level_of),
            dict[int, tuple[pa.Array, Ints]](),
        )
        self._least_shares = features.least_shares or (0.0,) * vocabulary.columns
        self._known = [dict[str | None, int]({None: -1}) for _ in self._categorical]
        for (position, text), level in self._level_of.items():
            self._known[position][text] = level
            # Version 1 kept categories in whichever form of Unicode it met.
            self._known[position].setdefault(
                text if text.isascii() else self._categorical[position].category(text), level
            )
        self._lengths = {
            c.source: c.path[1] + 1
            for c in self._numeric
            if len(c.path) == 2 and isinstance(c.path[1], int)
        }
        sources = [c.source if len(c.path) == 2 else None for c in self._numeric]
        self._places = {
            name: slice(first := sources.index(name), first + n)
            for name, n in self._lengths.items()
        }
        self._plain = [j for j, name in enumerate(sources) if name not in self._lengths]
        self._unit = self._is_needed[: len(sources)] if features.is_cosine else None
        self.vocabulary, self.totals = (
            vocabulary,
            Totals.none(len(self._numeric), vocabulary.columns),
        )

    def decode(self, file: str, batch: pa.RecordBatch, ids: Ints | None) -> Rows:
        arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
        n = batch.num_rows
        arrays |= {
            name: as_lists(arrays[name], name, file) for name in self._lengths if name in arrays
        }
        self._check_lengths(file, arrays)
        (values, low, high, missing), zeros = self._numbers(arrays, n), 0
        if self._unit is not None:
            zeros = _to_unit_length(values, self._unit)
            (low, high), missing = (
                _ranges(values),
                _missing(values) if zeros or missing.any() else missing,
            )
        codes, distinct = (
            np.full((n, len(self._categorical)), -1, np.int32),
            np.zeros_like(self.totals.distinct),
        )
        unknown = np.full(len(self._categorical), n)
        for position, column in enumerate(self._categorical):
            if column.name not in self._unread:
                unknown[position], distinct[position] = self._levels(
                    position, _extract(arrays, column, n), codes
                )
        rows = Rows(values, codes, self._weights(file, arrays, n), bool(missing.any()), ids)
        rows, totals = self._screened(file, rows, low, high, missing, unknown)
        self.totals += replace(totals, distinct=distinct, zero_vectors=np.array([zeros]))
        if len(self._level_of) > len(self.vocabulary.named):
            self.vocabulary = Vocabulary(len(self._categorical), tuple(self._level_of))
        return rows

    def _numbers(self, arrays: dict[str, pa.Array], n: int) -> Interleaved:
        """A list column is copied straight from its buffer, in which its rows already lie."""
        plain = [_uncopied(_extract(arrays, self._numeric[j], n)) for j in self._plain]
        if not self._lengths:
            return interleave(plain, n)
        values, (low, high) = aligned((n, len(self._numeric))), np.empty((2, len(self._numeric)))
        missing, own = np.zeros(len(low), np.int64), self._plain
        values[:, own], low[own], high[own], missing[own] = interleave(plain, n)
        for name, place in self._places.items():
            vectors = vectors_of(arrays.get(name), n, self._lengths[name])
            with np.errstate(invalid="ignore"):
                values[:, place], low[place], high[place] = (
                    vectors,
                    vectors.min(axis=0, initial=np.inf),
                    vectors.max(axis=0, initial=-np.inf),
                )
            if not (np.isfinite(low[place]).all() and np.isfinite(high[place]).all()):
                values[:, place][np.isnan(vectors)] = np.nan  # no signalling ones
                (low[place], high[place]), missing[place] = (
                    _ranges(values[:, place]),
                    _missing(values[:, place]),
                )
        return Interleaved(values, low, high, missing)

    def _check_lengths(self, file: str, arrays: dict[str, pa.Array]) -> None:
        for name, length in self._lengths.items():
            if name in arrays and is_list(plain_type(arrays[name].type)):
                found = pc.min_max(
                    pc.list_value_length(getattr(arrays[name], "storage", arrays[name]))
                ).as_py()
                if found["min"] is not None and not found["min"] == found["max"] == length:
                    raise InputError(
                        f"The lists in column {name!r} of {file} differ in length. Pad them, or leave it out.",
                        column=name,
                        file=file,
                    )

    def _weights(self, file: str, arrays: dict[str, pa.Array], n: int) -> Floats:
        if self._weight is None:
            return np.ones(n)
        weight = numbers_of(arrays.get(self._weight, pa.nulls(n))).copy()
        bad = ~((weight >= 0) & (weight < _LARGEST_VALUE))
        if bad.any():
            found = "a missing value" if np.isnan(weight[bad][0]) else weight[bad][0]
            raise InputError(
                f"The weights ({self._weight!r}) in {file} include {found}. Make them finite and not negative.",
                file=file,
            )
        return weight

    def _levels(self, position: int, array: pa.Array, codes: Ints) -> tuple[int, int]:
        """Fills in the column of `codes`. Returns the numbers of missing and of distinct values."""
        if array.null_count == len(array):
            return len(array), 0
        if kind_of(array.type) == "nested":
            array = pa.array(
                [None if v is None else json.dumps(v, default=str) for v in array.to_pylist()],
                pa.string(),
            )
        elif types.is_floating(array.type):
            array = pa.array(numbers_of(array) + 0.0, mask=~np.isfinite(numbers_of(array)))
        if not types.is_dictionary(array.type):
            array = array.dictionary_encode()
        size = len(array.dictionary)
        # Read-only, as Arrow's own buffers are, so that the kernels are compiled once.
        index, parts = (
            _from_buffers(array.indices, np.int32, size),
            np.zeros((4, size + 1), np.int32),
        )
        index.flags.writeable = False
        if index.view(np.uint32).max() > size:
            raise InputError(
                f"Column {self._categorical[position].name!r} has a damaged dictionary. Write it again."
            )
        count_indices(index, parts)
        counts = parts.sum(axis=0)[:size]
        # The batches of a row group share its dictionary.
        known, level = self._dictionaries.get(position, (None, counts))
        if known is None or not known.equals(array.dictionary):
            level = np.append(np.full(size, _UNSEEN, np.int32), np.int32(-1))
            self._dictionaries[position] = array.dictionary, level
        least, common = self._thresholds(position, counts, len(index))
        is_open = (level[:size] == _UNSEEN) | ((level[:size] == position) & (counts > common))
        new = np.flatnonzero(is_open & (counts > 0))
        if len(new):
            new = new[np.argsort(-counts[new], kind="stable")]
            positions = pa.Array.from_buffers(pa.int64(), len(new), [None, pa.py_buffer(new)])
            level[new] = self._levels_of(
                position, _texts(array.dictionary.take(positions)), counts[new], least, common
            )
        look_up(level, index, codes, position)
        return len(index) - int(counts[level[:size] >= 0].sum()), int(np.count_nonzero(counts))

    def _thresholds(self, position: int, counts: Ints, rows: int) -> tuple[float, float]:
        """The count in a batch above which a new value is named (while there is room, even without room)."""
        if not self._kept:
            return np.inf, np.inf
        # One that is not clearly commoner than the rarest that the model keeps would only be folded again.
        expected = self._least_shares[position] * rows
        least = expected + 3 * expected**0.5
        runner_up = (
            np.partition(counts, -self._kept - 1)[-self._kept - 1]
            if len(counts) > self._kept
            else 0
        )
        return least, min(max(least, runner_up, 1), _COMMON * rows)

    def _levels_of(
        self, position: int, texts: list[str | None], counts: Ints, least: float, common: float
    ) -> Ints:
        """For values in order of falling count."""
        known, column = self._known[position], self._categorical[position]
        if column.stored == "loose" or not "".join(filter(None, texts)).isascii():
            texts = [text if text in known else column.category(str(text)) for text in texts]
        found = np.array([known.get(text, position) for text in texts], np.int32)
        for place in np.flatnonzero(found == position).tolist():
            text, count = str(texts[place]), counts[place]
            if text in known:
                continue
            if not ((self._room[position] > 0 and count > least) or count > common):
                break
            self._room[position] -= 1
            known[text] = self._level_of[position, text] = len(self._categorical) + len(
                self._level_of
            )
        if len(self._level_of) > len(self.vocabulary.named):
            return np.array([known.get(text, position) for text in texts], np.int32)
        return found

    def _screened(
        self, file: str, rows: Rows, low: Floats, high: Floats, gaps: Ints, category_gaps: Ints
    ) -> tuple[Rows, Totals]:
        """Infinities become gaps; rows with gaps are kept, dropped or refused; weightless rows are set aside."""
        totals = Totals.none(len(self._numeric), len(self._categorical))
        weightless = 0 if self._weight is None else len(rows) - np.count_nonzero(rows.weight)
        if weightless:
            rows = rows.take(np.flatnonzero(rows.weight))
            low, high, gaps, category_gaps = _recounted(rows)
        infinite = totals.infinite
        if (low == -np.inf).any() or (high == np.inf).any():
            infinite = np.isinf(rows.values).sum(axis=0)
            rows.values[np.isinf(rows.values)] = np.nan
            (low, high), gaps, rows = (
                _ranges(rows.values),
                gaps + infinite,
                replace(rows, gaps=True),
            )

        dropped, lacking = 0, np.concatenate([gaps, category_gaps]) * self._is_needed
        if self._missing != "marginalise" and lacking.any():
            if self._missing == "refuse":
                column = (self._numeric + self._categorical)[lacking.argmax()]
                raise InputError(
                    f"Column {column.name!r} of {file} has nulls, NaN or infinities, and <<missing>> is refuse. "
                    "Use <<missing=marginalise>> or <<missing=drop>>, or leave the column out.",
                    column=column.name,
                    file=file,
                )
            whole = np.flatnonzero(
                ~np.hstack([np.isnan(rows.values), rows.codes < 0])[:, self._is_needed].any(axis=1)
            )
            dropped, rows = len(rows) - len(whole), rows.take(whole)
            low, high, gaps, category_gaps = _recounted(rows)
            rows = replace(rows, gaps=bool(gaps.any()))
        for j in np.flatnonzero(np.maximum(-low, high) > _LARGEST_VALUE):
            raise InputError(
                f"Column {self._numeric[j].name!r} of {file} has values beyond {_LARGEST_VALUE:g}, too large to "
                "square. If they mark missing values, make them null; otherwise rescale the column.",
                column=self._numeric[j].name,
                file=file,
            )
        return rows, Totals(
            low,
            high,
            infinite,
            gaps,
            category_gaps,
            totals.distinct,
            np.array([dropped, weightless]),
        )


def _ranges(values: Floats) -> tuple[Floats, Floats]:
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


def _missing(values: Floats) -> Ints:
    return np.isnan(values).sum(axis=0)


def _recounted(rows: Rows) -> tuple[Floats, Floats, Ints, Ints]:
    """(least, greatest, missing numbers, missing categories), once some rows have been taken out."""
    return *_ranges(rows.values), _missing(rows.values), (rows.codes < 0).sum(axis=0)


def _uncopied(array: pa.Array) -> Floats | Nullable:
    """As `numbers_of`, but plain numbers stay in Arrow's buffers, at their own width."""
    if not (
        types.is_floating(array.type) or types.is_integer(array.type)
    ) or array.null_count == len(array):
        return numbers_of(array)
    bitmap, values = array.buffers()[0], _stored_values(array)
    return (
        Nullable(values, np.frombuffer(bitmap, np.uint8), array.offset)
        if array.null_count
        else values
    )


def vectors_of(lists: pa.Array | None, rows: int, length: int) -> Floats:
    """(rows, length), with NaN for a null list. Plain float32 or float64 is not copied."""
    if lists is None or lists.null_count == rows:
        return np.full((rows, length), np.nan, np.float32)
    lists = getattr(lists, "storage", lists)
    flat = lists.flatten()
    is_narrow = types.is_float32(flat.type) or types.is_float16(flat.type)
    known = (
        _from_buffers(flat, np.float32, np.nan)
        if is_narrow and flat.null_count < len(flat)
        else numbers_of(flat)
    ).reshape(-1, length)
    if not lists.null_count:
        return known
    found = np.full((rows, length), np.nan, known.dtype)
    found[np.asarray(lists.is_valid())] = known
    return found


def _to_unit_length(values: Floats, columns: Mask) -> int:
    """In place. Zero vectors become missing, and are counted."""
    own = values if columns.all() else values[:, columns]
    squares = squares_of(own)
    if not np.isfinite(squares).all():
        squares = squares_of(np.where(np.isfinite(own), own, 0.0))
    zeros = np.flatnonzero(squares == 0)
    count = int((own[zeros] == 0).any(axis=1).sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        values[:, slice(None) if own is values else columns] = own / np.sqrt(squares)[:, None]
    return count


def _extract(arrays: dict[str, pa.Array], column: Column, n: int) -> pa.Array:
    array = arrays.get(column.source)
    for step in (*column.path[1:], None):
        if array is None or array.null_count == n:
            return pa.nulls(n, pa.float64())
        array = array.storage if isinstance(array, pa.ExtensionArray) else array
        if step is not None:
            array = (
                pc.list_element(array, step)
                if isinstance(step, int)
                else pc.struct_field(array, step)
            )
    return array


def numbers_of(array: pa.Array) -> Floats:
    """Contiguous float64, with NaN for null. Times are in seconds. A float64 array without nulls is not copied."""
    if types.is_dictionary(array.type):
        array = array.dictionary_decode()
    found = array.type
    if array.null_count == len(array):
        return np.full(len(array), np.nan)
    if types.is_temporal(found):
        ticks = numbers_of(array.view(pa.int32() if found.bit_width == 32 else pa.int64()))
        # DuckDB and PostgreSQL store an infinite time as the largest integer.
        if (is_endless := np.abs(ticks) >= 2.0 ** (found.bit_width - 1) - 1).any():
            ticks = np.where(is_endless, np.copysign(np.inf, ticks), ticks)
        if types.is_date(found):
            return ticks * 86400.0 if types.is_date32(found) else ticks / 1e3
        return ticks / _TICKS_IN_A_SECOND[found.unit]
    if types.is_decimal(found) and 0 < found.scale <= 15:
        # Arrow's cast can miss the nearest float, and a query for 0.07 would then miss the row.
        numbers = numbers_of(array.cast(pa.float64(), safe=False))
        return np.where(
            np.abs(numbers) < 10.0 ** (15 - found.scale), np.round(numbers, found.scale), numbers
        )
    if not (types.is_floating(found) or types.is_integer(found)):
        array = array.cast(pa.float64(), safe=False)
    return _from_buffers(array, np.float64, np.nan)


def _from_buffers(array: pa.Array, dtype: Any, null: float) -> Floats:
    """Arrow's own conversions to and from NumPy import pandas, which takes a third of a second."""
    with np.errstate(invalid="ignore"):
        values = _stored_values(array).astype(dtype, copy=False)
    if not array.null_count:
        return values
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return np.where(bits[array.offset : array.offset + len(array)].view(bool), values, null)


def _stored_values(array: pa.Array) -> Floats:
    """With whatever lies in the places of nulls."""
    letter = (
        "f"
        if types.is_floating(array.type)
        else "i"
        if types.is_signed_integer(array.type)
        else "u"
    )
    stop = array.offset + len(array)
    return np.frombuffer(array.buffers()[1], f"{letter}{array.type.byte_width}", stop)[
        array.offset :
    ]


def _texts(values: pa.Array) -> list[str | None]:
    """Categories are matched by their text, so 1 and 1.0, or string and binary, agree across files."""
    if types.is_floating(values.type) or types.is_decimal(values.type):
        return [
            None if v != v else str(int(v)) if v.is_integer() else repr(v)
            for v in numbers_of(values).tolist()
        ]
    if "binary" in str(values.type):
        return [
            None if raw is None else raw.decode("utf-8", "backslashreplace")
            for raw in values.to_pylist()
        ]
    return list(values.cast(pa.large_string()).to_pylist())
