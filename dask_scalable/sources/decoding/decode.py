"""From a partition's Arrow batches to rows. Every pass over a table reads it through `decode`.

`_BatchDecoder.decode` lists the steps for one batch: numbers become float64, categories become
levels of a vocabulary, each row gets its weight, and the rules for missing values are applied.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from dask_scalable.arrays import Floats, Ints
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.history import Tally
from dask_scalable.sources.decoding.arrow_numbers import numbers_of, to_numpy
from dask_scalable.sources.decoding.categorical_columns import CategoryDecoder
from dask_scalable.sources.decoding.numeric_columns import NumberDecoder
from dask_scalable.sources.decoding.screening import LARGEST_VALUE, BatchStatistics, RowScreen
from dask_scalable.sources.table import BatchOrigin, Partition
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.vocabulary import Vocabulary

# How much is read at a time by a pass that has no memory budget.
_BATCH_VALUES = 500_000
_PREFETCH_BYTES = 256 * 10**6
_MIN_BATCH_ROWS = 4096
_MIN_WHOLE_BATCH_ROWS = 64
# A narrower table gets no more rows in a batch than one of this many columns.
_MIN_COUNTED_COLUMNS = 15


class DecodedBatch(NamedTuple):
    """One batch as rows, and what has been learned of its partition up to and including it."""

    batch: pa.RecordBatch  # as it was read
    rows: Rows  # without those that were dropped or have no weight
    vocabulary: Vocabulary  # of the partition so far
    totals: Totals  # of the partition so far
    batch_ids: Any  # (len(batch),), or None if the features have no ids


def decode(
    partition: Partition,
    features: Features,
    budget: Budget | None = None,
    whole_width: int = 0,
    batch_values: int = _BATCH_VALUES,
) -> Iterator[DecodedBatch]:
    """Yield a partition's batches as rows. There is at least one, though it may be empty.

    A batch's size comes from the `budget`, or without one from `batch_values`. A pass that copies
    the table gives its number of columns as `whole_width`, and each batch then keeps them all.
    """
    columns = None if whole_width else _columns_to_read(features)
    if budget is None:
        batch_rows = _default_batch_rows(len(features.schema.columns), whole_width, batch_values)
        prefetch_bytes = _PREFETCH_BYTES
    else:
        batch_rows = budget.batch_rows
        prefetch_bytes = budget.prefetch_bytes

    decoder = _BatchDecoder(features)
    for origin, batch in partition.batches(columns, batch_rows, prefetch_bytes):
        ids = _row_ids(batch, origin, features.schema.key) if features.has_ids else None
        prepared = partition.with_nulls(batch)
        prepared = _with_computed_columns(prepared, features)
        rows = decoder.decode(prepared, origin.file, ids)
        if features.counts_unseen:
            _count_unseen_categories(rows, features, partition.tally)
            _count_unranked_categories(rows, prepared, features, partition.tally)
        yield DecodedBatch(
            batch, features.transformed(rows), decoder.vocabulary, decoder.totals, ids
        )


class _BatchDecoder:
    """Decodes the batches of one partition, and keeps its running totals and vocabulary."""

    def __init__(self, features: Features) -> None:
        self._numbers = NumberDecoder(features)
        self._categories = CategoryDecoder(features)
        self._screen = RowScreen(features)
        self._weight_column = features.schema.weight
        self.totals = Totals.empty(len(features.schema.numeric), features.vocabulary.n_columns)

    @property
    def vocabulary(self) -> Vocabulary:
        """The categories that have a level so far."""
        return self._categories.vocabulary

    def decode(self, batch: pa.RecordBatch, file: str, ids: Ints | None) -> Rows:
        """Return the batch's usable rows, and add it to the totals. `file` is for messages."""
        n_rows = batch.num_rows
        arrays = dict(zip(batch.schema.names, batch.columns, strict=True))

        numbers = self._numbers.decode(arrays, n_rows, file)
        categories = self._categories.decode(arrays, n_rows)
        weights = self._weights(arrays, n_rows, file)
        has_gaps = bool(numbers.n_missing.any())
        rows = Rows(numbers.values, categories.codes, weights, has_gaps, ids)

        statistics = BatchStatistics(
            numbers.low, numbers.high, numbers.n_missing, categories.n_missing
        )
        screened = self._screen.apply(rows, statistics, file)
        self.totals += replace(
            screened.totals,
            distinct=categories.n_distinct,
            zero_vectors=np.array([numbers.n_zero_vectors]),
        )
        return screened.rows

    def _weights(self, arrays: dict[str, pa.Array], n_rows: int, file: str) -> Floats:
        """Return the rows' weights, (n_rows,). Refuse any that is missing, negative or huge."""
        if self._weight_column is None:
            return np.ones(n_rows)
        array = arrays.get(self._weight_column, pa.nulls(n_rows))
        weights = numbers_of(array).copy()
        is_valid = (weights >= 0) & (weights < LARGEST_VALUE)
        if not is_valid.all():
            first_invalid = weights[~is_valid][0]
            shown = "a missing value" if np.isnan(first_invalid) else first_invalid
            raise InputError(
                f"The weights ({self._weight_column!r}) in {file} include {shown}. "
                "Make them finite and not negative.",
                file=file,
            )
        return weights


def _columns_to_read(features: Features) -> list[str]:
    """Return the features' source columns, and the key and captions if rows need ids."""
    columns = features.source_columns
    if not columns or not features.has_ids:
        return columns
    keys = [features.schema.key] if features.schema.key else []
    return list(dict.fromkeys([*columns, *keys, *features.schema.captions]))


def _default_batch_rows(n_columns: int, whole_width: int, batch_values: int) -> int:
    """Return the number of rows in a batch, for a pass that has no memory budget."""
    if whole_width:
        # Whole batches are written again, and each costs some work for every column.
        return max(4 * _BATCH_VALUES // whole_width, _MIN_WHOLE_BATCH_ROWS)
    n_rows = max(batch_values // n_columns, _MIN_BATCH_ROWS)
    return min(n_rows, batch_values // _MIN_COUNTED_COLUMNS)


def _row_ids(batch: pa.RecordBatch, origin: BatchOrigin, key: str | None) -> Ints:
    """Return each row's value in the `key` column, or without a key its place in the table.

    The result is (n_rows,), with -1 where the id is unknown or negative.
    """
    if not key:
        return origin.row_ids()
    if key not in batch.schema.names or not types.is_integer(batch[key].type):
        return np.full(batch.num_rows, -1)
    return np.maximum(to_numpy(batch[key], np.int64, null_value=-1), -1)


def _with_computed_columns(batch: pa.RecordBatch, features: Features) -> pa.RecordBatch:
    """Append the columns that are computed from others, such as a cube's measures."""
    if not batch.num_columns:
        return batch
    for column in features.computed:
        batch = batch.append_column(column.name, column.values_of(batch))
    return batch


def _count_unseen_categories(rows: Rows, features: Features, tally: Tally) -> None:
    """Add to `tally`, for each categorical column, its values and those without a level."""
    for position, column in enumerate(features.schema.categorical):
        codes = rows.codes[:, position]
        other_level = position  # see `Vocabulary`
        tally["unseen", column.name] += int(np.count_nonzero(codes == other_level))
        tally["categories", column.name] += int(np.count_nonzero(codes >= 0))


def _count_unranked_categories(
    rows: Rows, batch: pa.RecordBatch, features: Features, tally: Tally
) -> None:
    """Do the same for each ordered column, in which a value without a level has no rank."""
    for ruler, positions in features.schema.rulers.items():
        name = ruler.columns[0].name
        if ruler.kind != "order" or name not in batch.schema.names:
            continue
        n_values = len(batch) - batch[name].null_count
        n_ranked = int(np.isfinite(rows.values[:, positions]).sum())
        tally["unseen", name] += n_values - n_ranked
        tally["categories", name] += n_values
