"""Which strategy a table gets, and which one a stored summary was made by."""

import pyarrow as pa

from dask_scalable.engine.strategies.base import Strategy
from dask_scalable.engine.strategies.cell_per_cluster.rounds import memory_needed
from dask_scalable.engine.strategies.cell_per_cluster.start import k_is_too_large
from dask_scalable.engine.strategies.cell_per_cluster.strategy import CellPerCluster, can_fit
from dask_scalable.engine.strategies.many_cells.strategy import ManyCells
from dask_scalable.errors import InputError
from dask_scalable.schema import NUMERIC_KINDS, Column, Schema
from dask_scalable.settings import MAX_K_WITH_CELLS, Section, Settings, names_in
from dask_scalable.sources.table import Table
from dask_scalable.summary.policy import CompressionPolicy, column_weight
from dask_scalable.summary.summary import Summary

MANY_CELLS = ManyCells()
CELL_PER_CLUSTER = CellPerCluster(fallback=MANY_CELLS)

# One cell a cluster pays from these sizes on.
_MIN_COLUMNS = 64
_MIN_CLUSTERS = 64
_MIN_ROWS = 20_000
_NEED_MANY_CELLS = [
    *names_in(Section.COMPRESSION),
    "init",
    "restarts",
    "min_share",
    "stop",
    "cells",
]


def strategy_of(summary: Summary) -> Strategy:
    """Return the strategy that made this summary."""
    return CELL_PER_CLUSTER if summary.has_cell_per_cluster else MANY_CELLS


def strategy_for(table: Table, schema: Schema, settings: Settings) -> Strategy:
    """Return the strategy for a new scan of these columns."""
    k = max(settings.model.k, default=0)
    clustered = [column for column in schema.columns if column_weight(column, schema, settings)]
    n_numeric = sum(column.kind in NUMERIC_KINDS for column in clustered)
    n_doubtful = sum(_may_be_identifier(column, table, settings) for column in clustered)
    is_possible = (
        can_fit(settings.model)
        and not settings.model.is_auto
        and not settings.non_default(_NEED_MANY_CELLS)
        and n_numeric > 0
        and n_numeric + n_doubtful == len(clustered)
    )
    if k > MAX_K_WITH_CELLS:
        if not is_possible:
            raise k_is_too_large(k)
        return CELL_PER_CLUSTER

    if not is_possible:
        return MANY_CELLS

    # A table that does not know its rows says 0.
    is_large = n_numeric >= _MIN_COLUMNS and k >= _MIN_CLUSTERS and not 0 < table.n_rows < _MIN_ROWS
    memory = settings.scan.memory
    if memory is None:
        return CELL_PER_CLUSTER if is_large else MANY_CELLS
    needed = memory_needed(k, len(schema.numeric))
    if is_large and memory >= needed:
        return CELL_PER_CLUSTER
    # Whichever needs less. If the bound is too tight even for that, its error says what would do.
    if any(_have_many_cells_room(bound, table, schema, settings) for bound in (memory, needed)):
        return MANY_CELLS
    return CELL_PER_CLUSTER


def _have_many_cells_room(memory: int, table: Table, schema: Schema, settings: Settings) -> bool:
    bounded = settings.adjusted(memory=memory)
    try:
        CompressionPolicy.of(bounded, schema, table.reader_bytes(schema.sources))
    except InputError:
        return False
    return True


def _may_be_identifier(column: Column, table: Table, settings: Settings) -> bool:
    """Return whether the first round may yet show this column to be none to cluster on.

    If it is a category after all, the scan starts again, so the table must allow that.
    """
    if column.kind != "text" or column.source in settings.features.named_columns:
        return False
    # A dictionary in the schema declares a category, unless only this strategy can reach K.
    is_declared = pa.types.is_dictionary(table.schema.field(column.source).type)
    if is_declared and max(settings.model.k, default=0) <= MAX_K_WITH_CELLS:
        return False
    return table.is_rereadable
