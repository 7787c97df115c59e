"""From a batch's categorical columns to levels of a vocabulary.

Each column is dictionary-encoded, so only its distinct values are looked up by their text. A value
that has no level counts as its column's "other", whose level is the column's position. While a
table is read for the first time the vocabulary may grow, and takes any value common in a batch.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from dask_scalable.arrays import Ints
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.kernels.columns import count_indices, look_up
from dask_scalable.schema import Column
from dask_scalable.sources.arrow_types.kinds import kind_of
from dask_scalable.sources.decoding.arrow_numbers import array_of_column, numbers_of, to_numpy
from dask_scalable.summary.vocabulary import Vocabulary

_MISSING_LEVEL = -1
_NOT_LOOKED_UP = -2
# A value in more than this share of a batch's rows gets a level even if there is no room.
_COMMON_SHARE = 0.01
# More levels are given than will be kept, since a category that is rare at first may be common
# later.
_ROOM_PER_KEPT_CATEGORY = 4


class DecodedCategories(NamedTuple):
    """A batch's categories, and what was counted while they were looked up."""

    codes: Ints  # (n_rows, n_categorical): levels, or -1 where missing
    n_missing: Ints  # (n_categorical,)
    n_distinct: Ints  # (n_categorical,)


class _ColumnCounts(NamedTuple):
    """How many of one column's values in a batch are missing, and how many are distinct."""

    n_missing: int
    n_distinct: int


class _NamingThresholds(NamedTuple):
    """The counts in a batch above which a new value gets a level."""

    with_room: float
    without_room: float


class CategoryDecoder:
    """Turns the categorical columns of a partition's batches into levels of one vocabulary."""

    def __init__(self, features: Features) -> None:
        self.vocabulary = features.vocabulary
        self._unread = features.unread
        self._level_of = dict(features.vocabulary.level_of)
        self._coders = [
            _ColumnCoder(column, position, features, self._level_of)
            for position, column in enumerate(features.schema.categorical)
        ]
        for (position, text), level in self._level_of.items():
            self._coders[position].add_known_category(text, level)

    def decode(self, arrays: Mapping[str, pa.Array], n_rows: int) -> DecodedCategories:
        """Return the levels of a batch, whose columns are in `arrays`, and grow the vocabulary."""
        n_columns = len(self._coders)
        codes = np.full((n_rows, n_columns), _MISSING_LEVEL, np.int32)
        n_missing = np.full(n_columns, n_rows)
        n_distinct = np.zeros(n_columns, np.int64)
        for position, coder in enumerate(self._coders):
            if coder.column.name in self._unread:
                continue
            counts = coder.fill_codes(array_of_column(arrays, coder.column, n_rows), codes)
            n_missing[position] = counts.n_missing
            n_distinct[position] = counts.n_distinct
        if len(self._level_of) > len(self.vocabulary.named):
            self.vocabulary = Vocabulary(n_columns, tuple(self._level_of))
        return DecodedCategories(codes, n_missing, n_distinct)


class _ColumnCoder:
    """Finds the levels of one column's values, and gives levels to new values that are common.

    `all_levels` maps (column position, text) to a level. All columns share it, and add to it.
    """

    def __init__(
        self,
        column: Column,
        position: int,
        features: Features,
        all_levels: dict[tuple[int, str], int],
    ) -> None:
        self.column = column
        self._position = position
        self._other_level = position
        self._features = features
        self._all_levels = all_levels
        self._level_of_text: dict[str | None, int] = {None: _MISSING_LEVEL}
        self._room = _ROOM_PER_KEPT_CATEGORY * features.kept_categories
        self._last_dictionary: pa.Array | None = None
        self._last_levels: Ints = np.empty(0, np.int32)

    def add_known_category(self, text: str, level: int) -> None:
        """Record a category that the vocabulary had before this partition."""
        self._level_of_text[text] = level
        if not text.isascii():
            # Version 1 kept categories in whichever form of Unicode it met.
            self._level_of_text.setdefault(self.column.category_of(text), level)

    def fill_codes(self, array: pa.Array, codes: Ints) -> _ColumnCounts:
        """Write the levels of `array` into this column of `codes`, (n_rows, n_categorical)."""
        n_rows = len(array)
        if array.null_count == n_rows:
            return _ColumnCounts(n_missing=n_rows, n_distinct=0)
        array = dictionary_encoded(array)
        indices = self._checked_indices(array)
        counts = _count_entries(indices, len(array.dictionary))
        levels = self._levels_of_entries(array.dictionary, counts, n_rows)
        look_up(levels, indices, codes, self._position)

        n_known = int(counts[levels[:-1] >= 0].sum())
        return _ColumnCounts(n_missing=n_rows - n_known, n_distinct=int(np.count_nonzero(counts)))

    def _checked_indices(self, array: pa.DictionaryArray) -> Ints:
        """Return each row's index into the dictionary. A null's is one past the last entry."""
        n_entries = len(array.dictionary)
        indices = to_numpy(array.indices, np.int32, null_value=n_entries)
        # Read-only, as Arrow's own buffers are, so that the kernels are compiled once.
        indices.flags.writeable = False
        # Without its sign, a negative index is too large as well.
        if indices.view(np.uint32).max() > n_entries:
            raise InputError(
                f"Column {self.column.name!r} has a damaged dictionary. Write it again."
            )
        return indices

    def _levels_of_entries(self, dictionary: pa.Array, counts: Ints, n_rows: int) -> Ints:
        """Return the level of each entry of the dictionary, and then of null: (n_entries + 1,).

        `counts` has each entry's rows in this batch. Entries without rows are not looked up.
        """
        levels = self._remembered_levels(dictionary)
        entry_levels = levels[:-1]
        thresholds = self._naming_thresholds(counts, n_rows)
        is_new = (entry_levels == _NOT_LOOKED_UP) & (counts > 0)
        has_become_common = (entry_levels == self._other_level) & (counts > thresholds.without_room)
        entries = np.flatnonzero(is_new | has_become_common)
        if len(entries):
            entries = entries[np.argsort(-counts[entries], kind="stable")]
            texts = texts_of(dictionary.take(_as_arrow_indices(entries)))
            levels[entries] = self._levels_of_texts(texts, counts[entries], thresholds)
        return levels

    def _remembered_levels(self, dictionary: pa.Array) -> Ints:
        """Return the levels found so far for a dictionary, which a row group's batches share."""
        if self._last_dictionary is None or not self._last_dictionary.equals(dictionary):
            self._last_dictionary = dictionary
            self._last_levels = np.full(len(dictionary) + 1, _NOT_LOOKED_UP, np.int32)
            self._last_levels[-1] = _MISSING_LEVEL
        return self._last_levels

    def _naming_thresholds(self, counts: Ints, n_rows: int) -> _NamingThresholds:
        """Return how common a value must be to get a level, in a batch with these counts."""
        n_kept = self._features.kept_categories
        if not n_kept:
            return _NamingThresholds(with_room=np.inf, without_room=np.inf)

        # A value that is not clearly commoner than the rarest that the model keeps would only be
        # folded into "other" again. Clearly means by three standard deviations of a count.
        least_shares = self._features.least_shares
        rarest_share = least_shares[self._position] if least_shares else 0.0
        expected_count = rarest_share * n_rows
        with_room = expected_count + 3 * expected_count**0.5

        # Without room, it must also be among the batch's `n_kept` commonest, or simply common.
        runner_up_count = 0
        if len(counts) > n_kept:
            runner_up_count = np.partition(counts, -n_kept - 1)[-n_kept - 1]
        without_room = min(max(with_room, runner_up_count, 1), _COMMON_SHARE * n_rows)
        return _NamingThresholds(with_room, without_room)

    def _levels_of_texts(
        self, texts: list[str | None], counts: Ints, thresholds: _NamingThresholds
    ) -> Ints:
        """Return each text's level, naming those that are common enough. `counts` must fall."""
        texts = self._as_categories(texts)
        levels = self._look_up(texts)
        n_levels_before = len(self._all_levels)
        for i in np.flatnonzero(levels == self._other_level).tolist():
            text = str(texts[i])
            if text in self._level_of_text:  # another spelling of it has just been named
                continue
            fits_in_room = self._room > 0 and counts[i] > thresholds.with_room
            if not (fits_in_room or counts[i] > thresholds.without_room):
                break
            self._give_level(text)
        if len(self._all_levels) > n_levels_before:
            return self._look_up(texts)
        return levels

    def _as_categories(self, texts: list[str | None]) -> list[str | None]:
        """Spell each text as its category is spelled. Exactly matched ASCII needs no change."""
        if self.column.stored != "loose" and "".join(filter(None, texts)).isascii():
            return texts
        known = self._level_of_text
        return [text if text in known else self.column.category_of(str(text)) for text in texts]

    def _look_up(self, texts: list[str | None]) -> Ints:
        known = self._level_of_text
        other_level = self._other_level
        return np.array([known.get(text, other_level) for text in texts], np.int32)

    def _give_level(self, text: str) -> None:
        """Add a category at the end of the vocabulary."""
        level = self._features.vocabulary.n_columns + len(self._all_levels)
        self._all_levels[self._position, text] = level
        self._level_of_text[text] = level
        self._room -= 1


def dictionary_encoded(array: pa.Array) -> pa.DictionaryArray:
    """Return values of any type as distinct entries and indices. Nested values become JSON."""
    if kind_of(array.type) == "nested":
        values = array.to_pylist()
        texts = [None if value is None else json.dumps(value, default=str) for value in values]
        array = pa.array(texts, pa.string())
    elif types.is_floating(array.type):
        numbers = numbers_of(array)
        # Adding zero turns -0.0 into 0.0.
        array = pa.array(numbers + 0.0, mask=~np.isfinite(numbers))
    return array if types.is_dictionary(array.type) else array.dictionary_encode()


def _count_entries(indices: Ints, n_entries: int) -> Ints:
    """Return how many rows have each entry of a dictionary: (n_entries,)."""
    # The kernel counts into four rows in turn. The last column counts the nulls.
    partial_counts = np.zeros((4, n_entries + 1), np.int32)
    count_indices(indices, partial_counts)
    return partial_counts.sum(axis=0)[:n_entries]


def _as_arrow_indices(indices: Ints) -> pa.Array:
    """Wrap int64 indices without `pa.array`, which would import pandas."""
    return pa.Array.from_buffers(pa.int64(), len(indices), [None, pa.py_buffer(indices)])


def texts_of(values: pa.Array) -> list[str | None]:
    """Return the text that each value is matched by.

    So 1 and 1.0, or string and binary, are one category in all files.
    """
    if types.is_floating(values.type) or types.is_decimal(values.type):
        return [_number_text(number) for number in numbers_of(values).tolist()]
    if "binary" in str(values.type):
        return [
            None if raw is None else raw.decode("utf-8", "backslashreplace")
            for raw in values.to_pylist()
        ]
    return list(values.cast(pa.large_string()).to_pylist())


def _number_text(number: float) -> str | None:
    """Spell a whole number without its point. NaN is missing."""
    if number != number:
        return None
    return str(int(number)) if number.is_integer() else repr(number)
