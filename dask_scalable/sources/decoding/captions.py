"""The text that is shown for a row of vectors."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_scalable.arrays import Ints
from dask_scalable.sources.decoding.decode import Decoded
from dask_scalable.summary.examples import Captions

_LONGEST = 200


class CaptionStore:
    """Holds a partition's captions until it is known which of its rows are kept."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns, self._parts = columns, list[tuple[Ints, list[pa.Array]]]()

    def add(self, decoded: Decoded) -> None:
        batch, rows = decoded.batch, decoded.rows
        if self._columns and len(rows):
            texts = [
                batch[name] if name in batch.schema.names else pa.nulls(len(batch))
                for name in self._columns
            ]
            self._parts.append(
                (
                    decoded.batch_ids,
                    [
                        pc.utf8_slice_codeunits(own.cast(pa.large_string()), 0, _LONGEST)
                        for own in texts
                    ],
                )
            )

    def for_rows(self, wanted: Ints) -> Captions:
        found: dict[int, Sequence[str | None]] = {}
        for ids, texts in self._parts:
            picks = np.flatnonzero(np.isin(ids, wanted))
            found |= zip(
                ids[picks].tolist(),
                zip(*(own.take(picks).to_pylist() for own in texts), strict=True),
                strict=True,
            )
        return found
