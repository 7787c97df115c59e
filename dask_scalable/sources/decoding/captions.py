"""The text that is shown for a row of vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.arrays import Ints
from dask_scalable.sources.decoding.decode import DecodedBatch
from dask_scalable.summary.examples import Captions

_MAX_CAPTION_LENGTH = 200


class _BatchCaptions(NamedTuple):
    """The captions of all rows of one batch."""

    ids: Ints  # (n_rows,)
    columns: list[pa.Array]  # n_rows texts for each caption column


class CaptionStore:
    """Holds a partition's captions until it is known which of its rows are kept."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        self._batches: list[_BatchCaptions] = []

    def add(self, decoded: DecodedBatch) -> None:
        """Keep the captions of a batch, unless none of its rows is used."""
        if self._columns and len(decoded.rows):
            columns = [_shortened_texts(decoded.batch, name) for name in self._columns]
            self._batches.append(_BatchCaptions(decoded.batch_ids, columns))

    def for_rows(self, wanted_ids: Ints) -> Captions:
        """Return, by id, the texts of those wanted rows that are in this partition."""
        captions: dict[int, Sequence[str | None]] = {}
        for batch in self._batches:
            positions = np.flatnonzero(np.isin(batch.ids, wanted_ids))
            texts_by_column = [column.take(positions).to_pylist() for column in batch.columns]
            texts_by_row = zip(*texts_by_column, strict=True)
            captions.update(zip(batch.ids[positions].tolist(), texts_by_row, strict=True))
        return captions


def _shortened_texts(batch: pa.RecordBatch, column: str) -> pa.Array:
    """Return the start of each text in a column, or nulls if the batch lacks it."""
    texts = batch[column] if column in batch.schema.names else pa.nulls(len(batch))
    return pc.utf8_slice_codeunits(texts.cast(pa.large_string()), 0, _MAX_CAPTION_LENGTH)
