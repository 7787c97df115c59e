"""Applying a model to a Dask collection, block by block and only when the user computes it."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Floats
from dask_scalable.engine.labelling.predict import Compute, PredictPass, concatenated
from dask_scalable.engine.running.passes import ChunkPlace
from dask_scalable.errors import DataWarning, spell_for_python
from dask_scalable.history import Skipped
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.notes import Note, warn
from dask_scalable.sources.arrow_types.missing import MissingValues
from dask_scalable.sources.decoding.column_selection import check_has_columns
from dask_scalable.sources.objects.collections import (
    CollectionTable,
    delayed_blocks,
    with_whole_rows,
)
from dask_scalable.sources.objects.memory import IN_MEMORY_NAME, MemorySlice, to_arrow
from dask_scalable.sources.table import Partition


@dataclass(frozen=True)
class _BlockLabeller:
    """Applies a model to one block of a collection."""

    job: PredictPass
    array_names: list[str]
    missing: MissingValues | None

    def outputs(self, block: Any) -> dict[str, Floats]:
        piece = MemorySlice(to_arrow(block, self.array_names), (IN_MEMORY_NAME, 0))
        partition = Partition((piece,), missing=self.missing)
        outputs = concatenated(self.job.chunk(self.job.read(partition), ChunkPlace(0)))
        for note in self.job.predictor.notes_on(Skipped.from_tally([], partition.tally)):
            _warn_the_client(note)
        return outputs

    def frame(self, block: Any) -> Any:
        """Return the outputs as a data frame of the block's own kind, with its index."""
        return type(block)(self.outputs(block), index=block.index)


def apply_lazily(
    collection: Any,
    predictor: Predictor,
    compute: Compute,
    names: Sequence[str],
    only: str | None,
    missing: tuple[str, ...] | None,
) -> Any:
    """Return a Dask array of the output named `only`, or else a Dask data frame of all outputs.

    `names` are for the columns of an array, and `missing` are the values that mean missing.
    """
    collection = with_whole_rows(collection)
    for note in check_has_columns(CollectionTable(collection, names), predictor.features.schema):
        warn(note)
    missing_values = MissingValues(missing) if missing else None
    labeller = _BlockLabeller(PredictPass(predictor, compute), list(names), missing_values)
    if only is None:
        return _lazy_frame(collection, labeller)
    return _lazy_array(collection, labeller, only)


def _lazy_frame(collection: Any, labeller: _BlockLabeller) -> Any:
    import dask.dataframe as dd

    frame = collection
    if not hasattr(collection, "columns"):
        frame = dd.from_dask_array(collection, labeller.array_names)
    return frame.map_partitions(labeller.frame, meta=labeller.frame(frame._meta))


def _lazy_array(collection: Any, labeller: _BlockLabeller, name: str) -> Any:
    """Return one output as a Dask array, with a chunk for each block of the collection."""
    import dask.array as da
    from dask import delayed

    example = labeller.outputs(pa.table({}))[name]
    # One task holds the model, so that the graph has it only once.
    outputs_of = delayed(labeller.outputs, traverse=False)
    blocks = delayed_blocks(collection)
    # A data frame does not know the rows of its partitions.
    sizes = [np.nan] * len(blocks) if hasattr(collection, "columns") else collection.chunks[0]
    chunks = [
        da.from_delayed(outputs_of(block)[name], (size, *example.shape[1:]), example.dtype)
        for block, size in zip(blocks, sizes, strict=True)
    ]
    return da.concatenate(chunks)


def _warn_the_client(note: Note) -> None:
    if "distributed" in sys.modules:
        # From a worker, this reaches the client.
        sys.modules["distributed"].warn(spell_for_python(note.template), DataWarning)
    else:
        warn(note)
