"""Applying a model to rows: at once into arrays, or lazily to a Dask collection."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dask_scalable.arrays import Floats
from dask_scalable.engine.passes import Runner
from dask_scalable.kernels.points import Points
from dask_scalable.models.predictor import Columns, Predictor
from dask_scalable.sources.choice import check_has, sources_of
from dask_scalable.sources.collections import CollectionTable, delayed_blocks, in_whole_rows
from dask_scalable.sources.decode import PREFETCH_BYTES, Decoder
from dask_scalable.sources.memory import NAME, Slice, to_arrow
from dask_scalable.sources.table import Partition, Table

_BATCH_BYTES = 16 * 10**6

Compute = Callable[[Predictor, Points], Columns]


def with_points(
    predictor: Predictor, partition: Partition, columns: Sequence[str] | None, width: int
) -> Iterator[tuple[pa.RecordBatch, Points]]:
    decoder = Decoder(predictor.schema, predictor.space.vocabulary)
    for file, batch in partition.batches(columns, max(_BATCH_BYTES // (8 * width), 64), PREFETCH_BYTES):
        yield batch, predictor.space.points_of_rows(decoder.decode(file, batch))


@dataclass(frozen=True)
class Apply:
    predictor: Predictor
    compute: Compute

    def chunk(self, number: int, partition: Partition) -> list[Columns]:
        schema = self.predictor.schema
        batches = with_points(self.predictor, partition, sources_of(schema), len(schema.columns))
        return [self.compute(self.predictor, points) for _, points in batches]

    def combine(self, values: Sequence[list[Columns]]) -> list[Columns]:
        return [columns for value in values for columns in value]


def _gathered(parts: Sequence[Columns]) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def apply(table: Table, predictor: Predictor, compute: Compute, runner: Runner) -> dict[str, Floats]:
    """`compute` on every row, gathered in the table's order."""
    check_has(table, predictor.schema)
    return _gathered(
        runner.over("Labelling", Apply(predictor, compute), table.partitions(len(predictor.schema.columns)))[0]
    )


def lazily(collection: Any, predictor: Predictor, compute: Compute, names: Sequence[str], only: str | None) -> Any:
    """A Dask array of the column named `only`, or else a Dask data frame of all. `names` are for an array's columns."""
    collection = in_whole_rows(collection)
    check_has(CollectionTable(collection, names), predictor.schema)
    work = partial(_of_block, Apply(predictor, compute), list(names))
    if only is None:
        import dask.dataframe as dd

        frame = collection if hasattr(collection, "columns") else dd.from_dask_array(collection, list(names))
        return frame.map_partitions(partial(_as_frame, work), meta=_as_frame(work, frame._meta))
    import dask.array as da
    from dask import delayed

    example, shared = work(pa.table({}))[only], delayed(work, traverse=False)
    blocks = delayed_blocks(collection)
    sizes = [np.nan] * len(blocks) if hasattr(collection, "columns") else collection.chunks[0]
    parts = [
        da.from_delayed(shared(block)[only], (size, *example.shape[1:]), example.dtype)
        for block, size in zip(blocks, sizes, strict=True)
    ]
    return da.concatenate(parts)


def _of_block(job: Apply, names: list[str], block: Any) -> dict[str, Floats]:
    return _gathered(job.chunk(0, Partition((Slice(to_arrow(block, names), (NAME, 0)),))))


def _as_frame(work: Callable[[Any], Columns], block: Any) -> Any:
    return type(block)(work(block), index=block.index)
