"""A Dask data frame or array as a table. Its blocks are computed where they are compressed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.kinds import is_text
from dask_scalable.sources.objects.memory import (
    IN_MEMORY_NAME,
    MemorySlice,
    MemoryTable,
    array_names,
    to_arrow,
    without_labels,
)
from dask_scalable.sources.table import N_FIRST_VALUES, Piece, Table

# Dtypes that NumPy counts as objects, but whose Arrow type is known without seeing a value.
_TYPED_OBJECT_DTYPES = ("str", "large_string", "category", "period", "decimal")
_MAX_HEAD_BLOCKS = 4


@dataclass(frozen=True)
class CollectionBlock(Piece):
    """Stands for the value of one task of a collection. The engine hands that to `to_slice`."""

    graph: dict[Hashable, Any] = field(repr=False)
    task: Hashable  # its key in the graph
    names: list[str] | None  # of an array's columns; None for a frame
    key: tuple[str, int]
    n_rows: int = 0
    start_row: int | None = None

    def to_slice(self, value: Any) -> MemorySlice:
        """Return the piece that can be read, given the frame or array that the task made."""
        return MemorySlice(to_arrow(value, self.names), self.key, self.start_row)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker is given the task's value, and so needs no graph.
        return CollectionBlock, ({}, self.task, self.names, self.key, self.n_rows, self.start_row)


class CollectionTable(Table):
    """A Dask data frame or 2-D array, with a piece for each of its blocks."""

    name = IN_MEMORY_NAME
    is_counted = False

    def __init__(self, collection: Any, names: Sequence[str] | None) -> None:
        collection = with_whole_rows(collection)
        self._collection = collection
        self._names: list[str] | None = None
        if _is_dask_frame(collection):
            example = _frame_example(collection)
        else:
            self._names = array_names(int(collection.shape[1]), names)
            example = _array_example(collection)
        if example is None:
            self.schema = self._head.schema
        else:
            self.schema = to_arrow(example, self._names).schema
        self._blocks = _plan_blocks(collection, self._names)

    def pieces(self, rows: int) -> Sequence[Piece]:
        """Return the collection's own blocks, whatever number of rows is wished for."""
        return self._blocks

    def first_values(self, column: str, n_values: int = N_FIRST_VALUES) -> pa.Array:
        """Compute a column's first values. Refuse dicts that Dask has turned into text."""
        values = self._head.first_values(column, n_values)
        has_texts = is_text(values.type) and len(values) > 0
        if has_texts and all(text.startswith("{'") for text in values.to_pylist()):
            raise InputError(
                f"Dask has turned the dicts of column {column!r} into text. Make the frame under "
                "dask.config.set({'dataframe.convert-string': False}), or give the column to "
                "<<categorical>>.",
                column=column,
            )
        return values

    def may_hold_text_vectors(self, column: str, is_needed: bool) -> bool:
        """Allow a look only if it is needed, since a look computes blocks."""
        return is_needed

    @cached_property
    def _head(self) -> MemoryTable:
        """The first blocks, computed until every column has shown a value.

        Dask does not know what is in a column of objects.
        """
        tables: list[pa.Table] = []
        for block in delayed_blocks(self._collection)[:_MAX_HEAD_BLOCKS]:
            tables.append(to_arrow(block.compute(), self._names))
            head = pa.concat_tables(tables, promote_options="permissive")
            if all(column.null_count < len(head) for column in head.columns):
                break
        return MemoryTable(head)


def is_collection(data: Any) -> bool:
    """Tell whether `data` is a Dask collection, without importing Dask."""
    # The objects of xarray have the methods of a collection, whatever they hold.
    data = without_labels(data)
    return hasattr(data, "__dask_graph__") and not hasattr(type(data), "dims")


def with_whole_rows(collection: Any) -> Any:
    """Return the collection with all columns in each block. Refuse one that is not 2-D."""
    collection = without_labels(collection)
    if collection.ndim != 2:
        raise InputError(
            "Expected a Dask data frame, or a 2-D Dask array of rows and columns. "
            "Reshape your data."
        )
    if _is_dask_frame(collection) or len(collection.chunks[1]) == 1:
        return collection
    return collection.rechunk({1: -1})


def delayed_blocks(collection: Any) -> list[Any]:
    """Return the blocks of a frame or array as a flat list of `Delayed` objects."""
    blocks = collection.to_delayed()
    return blocks if isinstance(blocks, list) else list(blocks.ravel())


def _is_dask_frame(collection: Any) -> bool:
    return hasattr(collection, "columns")


def _frame_example(frame: Any) -> Any:
    """Return a small frame with the same types, or None if only the values can tell those."""
    for dtype in frame.dtypes:
        if dtype.kind == "O" and not str(dtype).startswith(_TYPED_OBJECT_DTYPES):
            return None
    return frame._meta_nonempty


def _array_example(array: Any) -> Any:
    """Return an empty array with the same columns, or None unless it holds numbers or booleans."""
    if array.dtype.kind not in "fiub":
        return None
    return np.empty((0, int(array.shape[1])), array.dtype)


def _plan_blocks(collection: Any, names: list[str] | None) -> list[CollectionBlock]:
    """Return a piece for each block, with its size and its first row where those are known."""
    delayed = delayed_blocks(collection)
    graph = dict(delayed[0].__dask_graph__())
    sizes = _block_sizes(collection, len(delayed))
    starts: list[int | None] = [0]
    if all(sizes):
        starts += accumulate(sizes)
    else:
        starts += [None] * len(sizes)
    return [
        CollectionBlock(
            graph, block.key, names, (IN_MEMORY_NAME, number), sizes[number], starts[number]
        )
        for number, block in enumerate(delayed)
    ]


def _block_sizes(collection: Any, n_blocks: int) -> list[int]:
    """Return the number of rows in each block, or 0 where it is unknown."""
    # Optimising can join blocks, and their sizes are then unknown.
    if _is_dask_frame(collection) or len(collection.chunks[0]) != n_blocks:
        return [0] * n_blocks
    return [0 if np.isnan(n_rows) else int(n_rows) for n_rows in collection.chunks[0]]
