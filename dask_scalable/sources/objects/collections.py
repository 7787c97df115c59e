"""A Dask data frame or array as a table. Its blocks are computed where they are compressed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dask_scalable.errors import InputError
from dask_scalable.sources.arrow_types.kinds import is_text
from dask_scalable.sources.objects.memory import NAME, MemoryTable, Slice, array_names, to_arrow
from dask_scalable.sources.table import Piece, Table

_KNOWN_OBJECTS, _MOST_LOOKED_AT = ("str", "large_string", "category", "period", "decimal"), 4


@dataclass(frozen=True)
class Block(Piece):
    """Stands for a task's value. The engine hands that to `computed`."""

    graph: dict[Hashable, Any] = field(repr=False)
    task: Hashable
    names: list[str] | None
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
        raise InputError(
            "Expected a Dask data frame, or a 2-D Dask array of rows and columns. Reshape your data."
        )
    if hasattr(collection, "columns") or len(collection.chunks[1]) == 1:
        return collection
    return collection.rechunk({1: -1})


def delayed_blocks(collection: Any) -> list[Any]:
    blocks = collection.to_delayed()
    return blocks if isinstance(blocks, list) else list(blocks.ravel())


class CollectionTable(Table):
    name, is_counted = NAME, False

    def __init__(self, collection: Any, names: Sequence[str] | None) -> None:
        self._collection = collection = in_whole_rows(collection)
        self._names = (
            None if hasattr(collection, "columns") else array_names(int(collection.shape[1]), names)
        )
        if self._names is None:
            is_plain = all(
                own.kind != "O" or str(own).startswith(_KNOWN_OBJECTS) for own in collection.dtypes
            )
            example, sizes = (
                collection._meta_nonempty if is_plain else None,
                [0] * collection.npartitions,
            )
        else:
            example = (
                np.empty((0, len(self._names)), collection.dtype)
                if collection.dtype.kind in "fiub"
                else None
            )
            sizes = [0 if rows != rows else int(rows) for rows in collection.chunks[0]]
        self.schema = (
            self._head.schema if example is None else to_arrow(example, self._names).schema
        )
        blocks = delayed_blocks(collection)
        graph = dict(blocks[0].__dask_graph__())
        # Optimising can join partitions.
        sizes = sizes if len(sizes) == len(blocks) else [0] * len(blocks)
        starts: list[Any] = [0, *(np.cumsum(sizes).tolist() if all(sizes) else [None] * len(sizes))]
        self._blocks = [
            Block(graph, block.key, self._names, (NAME, number), rows, starts[number])
            for number, (block, rows) in enumerate(zip(blocks, sizes, strict=True))
        ]

    def pieces(self, rows: int) -> Sequence[Piece]:
        return self._blocks

    @cached_property
    def _head(self) -> MemoryTable:
        """Dask does not know what is in a column of objects, so the first blocks with values are computed for that."""
        tables: list[pa.Table] = []
        for block in delayed_blocks(self._collection)[:_MOST_LOOKED_AT]:
            tables.append(to_arrow(block.compute(), self._names))
            head = pa.concat_tables(tables, promote_options="permissive")
            if all(column.null_count < len(head) for column in head.columns):
                break
        return MemoryTable(head)

    def first_values(self, column: str) -> pa.Array:
        values = self._head.first_values(column)
        if (
            is_text(values.type)
            and len(values)
            and all(own.startswith("{'") for own in values.to_pylist())
        ):
            raise InputError(
                f"Dask has turned the dicts of column {column!r} into text. Make the frame under "
                "dask.config.set({'dataframe.convert-string': False}), or give the column to <<categorical>>.",
                column=column,
            )
        return values

    def may_spell_vectors(self, column: str, is_needed: bool) -> bool:
        return is_needed
