"""The strategy of many cells."""

from dataclasses import replace
from typing import Any

from dask_scalable.engine.scan.rounds import Rounds
from dask_scalable.engine.strategies.base import Draft, Joining, Strategy
from dask_scalable.engine.strategies.many_cells.final_geometry import with_final_geometry
from dask_scalable.engine.strategies.many_cells.fitting import ManyCellsDraft
from dask_scalable.engine.strategies.many_cells.joining import joined
from dask_scalable.engine.strategies.many_cells.rounds import CompressionRounds
from dask_scalable.errors import InputError
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.data_checks import folded_shares, unseen_notes, unseen_shares
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import MAX_K_WITH_CELLS, Settings
from dask_scalable.sources.table import Table
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.summary import Summary


class ManyCells(Strategy):
    """Compresses rows into many more cells than clusters, and fits any model on those."""

    def rounds(
        self, table: Table, schema: Schema, settings: Settings, base: Summary | None = None
    ) -> Rounds:
        """Return rounds that compress rows by a code book."""
        return CompressionRounds(table, schema, settings, base)

    def draft(self, scan: Scan, state: ScanState, policy: CompressionPolicy) -> Draft:
        """Fit the models, starting from those that followed the scan."""
        settings = state.settings
        policy = replace(policy, settings=settings.scan)
        return ManyCellsDraft(with_final_geometry(scan, settings), settings, policy, state)

    def fit(self, scan: Scan, settings: Settings) -> Clustering:
        """Fit the models, or choose K, on the summary's cells."""
        if max(settings.model.k, default=0) > MAX_K_WITH_CELLS:
            raise InputError(
                f"<<k>> is at most {MAX_K_WITH_CELLS:,} on this model's summary. Use fit."
            )
        policy = CompressionPolicy.without_scan(settings, scan.columns)
        draft = ManyCellsDraft(with_final_geometry(scan, settings), settings, policy)
        return draft.finished(draft.fits, passes=1, notes=())

    def refit(self, base: Clustering, scan: Scan, settings: Settings) -> Clustering:
        """Fit other models, with settings under which an update keeps the summary's size."""
        result = self.fit(scan, settings)
        sizes = _lasting_sizes(base.settings, settings, scan.columns)
        return replace(result, settings=settings.adjusted(**sizes))

    def join(self, joining: Joining) -> Clustering:
        """Merge the summaries, and move the base's models to the result."""
        return joined(joining)

    def buffer_use(self, state: ScanState) -> dict[str, Any]:
        """Return the sets' sizes as they would be if the scan ended now."""
        budget = CompressionPolicy.of(state.settings, state.schema).budget
        return state.owned.set_sizes() | {"capacity": budget.cells}

    def notes_on_new_rows(self, old: Scan, new: Summary) -> list[Note]:
        """Return notes on categories that are common in the new rows, and unknown to the model."""
        return unseen_notes(
            old.columns, unseen_shares(old.full_summary, new), folded_shares(old.full_summary)
        )


def _lasting_sizes(old: Settings, new: Settings, schema: Schema) -> dict[str, Any]:
    """Return the settings that keep a summary as large as `old` made it, whatever K is now."""
    if old.scan.cells:
        return {"memory": old.scan.memory, "cells": max(old.scan.cells, 2 * new.model.planned_k)}
    if old.scan.memory:
        return {"memory": old.scan.memory}
    before = CompressionPolicy.of(old, schema).budget
    now = CompressionPolicy.of(new, schema).budget
    if now.cells >= before.cells and now.sample >= before.sample:
        return {}
    return {"cells": max(before.cells, now.cells), "sample": max(before.sample, now.sample)}
