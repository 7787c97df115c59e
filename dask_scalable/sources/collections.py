"""A Dask data frame or array as a table. Its blocks are computed where they are compressed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.memory import NAME, Slice, array_names, to_arrow
from dask_scalable.sources.table import Piece, Table


@dataclass(frozen=True)
class Block(Piece):
    """Stands for a task's value. The engine hands that to `computed`."""

    graph: dict[Hashable, Any] = field(repr=False)
    task: Hashable
    names: list[str]
    key: tuple[str, int]
    rows: int = 0
    start_row: int | None = None

    def computed(self, value: Any) -> Slice:
        return Slice(to_arrow(value, self.names), self.key, self.start_row)

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, ({}, self.task, self.names, self.key, self.rows, self.start_row)


def is_collection(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def in_whole_rows(collection: Any) -> Any:
    if collection.ndim != 2:
        raise InputError("Expected a Dask data frame, or a 2-D Dask array of rows and columns. Reshape your data.")
    if hasattr(collection, "columns") or len(collection.chunks[1]) == 1:
        return collection
    return collection.rechunk({1: -1})


def delayed_blocks(collection: Any) -> list[Any]:
    blocks = collection.to_delayed()
    return blocks if isinstance(blocks, list) else list(blocks.ravel())


class CollectionTable(Table):
    name, is_counted = NAME, False

    def __init__(self, collection: Any, names: Sequence[str] | None) -> None:
        collection = in_whole_rows(collection)
        if hasattr(collection, "columns"):
            self.schema = to_arrow(collection._meta_nonempty).schema
            sizes = [0] * collection.npartitions
        else:
            kind = pa.from_numpy_dtype(collection.dtype) if collection.dtype.kind in "fiu" else pa.float64()
            self.schema = pa.schema([(name, kind) for name in array_names(int(collection.shape[1]), names)])
            sizes = [0 if rows != rows else int(rows) for rows in collection.chunks[0]]
        blocks = delayed_blocks(collection)
        graph = dict(blocks[0].__dask_graph__())
        # Optimising can join partitions.
        sizes = sizes if len(sizes) == len(blocks) else [0] * len(blocks)
        starts: list[Any] = [0, *(np.cumsum(sizes).tolist() if all(sizes) else [None] * len(sizes))]
        self._blocks = [
            Block(graph, block.key, self.schema.names, (NAME, number), rows, starts[number])
            for number, (block, rows) in enumerate(zip(blocks, sizes, strict=True))
        ]

    def pieces(self, rows: int) -> Sequence[Piece]:
        return self._blocks
