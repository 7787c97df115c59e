"""The strategy of one cell for each cluster."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_scalable.engine.running.threads import one_blas_thread
from dask_scalable.engine.scan.rounds import Rounds
from dask_scalable.engine.strategies.base import Draft, Joining, Strategy
from dask_scalable.engine.strategies.cell_per_cluster.fitting import CellPerClusterDraft, fit_cells
from dask_scalable.engine.strategies.cell_per_cluster.rounds import AssignmentRounds, with_at_most
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.drift import measure_drift_of_cells
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import ModelSettings, Settings
from dask_scalable.sources.table import Table
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.summary import Summary, combine


def can_fit(settings: ModelSettings) -> bool:
    """Return whether these models need no more than one cell a cluster: plain K-means at a K."""
    is_plain = settings.scale != "auto" and not settings.min_share and not settings.init
    return settings.families == ("kmeans",) and bool(settings.k) and is_plain


@dataclass(frozen=True)
class CellPerCluster(Strategy):
    """Runs K-means during the scan itself, and keeps only the clusters."""

    fallback: Strategy  # refits what needs finer cells, as well as these coarse ones allow

    def rounds(
        self, table: Table, schema: Schema, settings: Settings, base: Summary | None = None
    ) -> Rounds:
        """Return rounds that add rows to their nearest centres."""
        return AssignmentRounds(table, schema, settings, base)

    def draft(self, scan: Scan, state: ScanState, policy: CompressionPolicy) -> Draft:
        """Take the cells as clusters, and group them for any smaller K."""
        return CellPerClusterDraft(scan, state.settings, policy.budget)

    def fit(self, scan: Scan, settings: Settings) -> Clustering:
        """Take the cells as clusters, and group them for any smaller K."""
        return fit_cells(scan, settings)

    def refit(self, base: Clustering, scan: Scan, settings: Settings) -> Clustering:
        """Group the cells for a K that is no larger. For other models they count as plain cells."""
        summary = scan.full_summary
        largest_k = max(len(summary.cells), *base.settings.model.k, 0)
        if can_fit(settings.model) and max(settings.model.k) <= largest_k:
            result = self.fit(scan, settings)
            return replace(result, settings=settings.adjusted(memory=base.settings.scan.memory))
        plain = replace(summary.without_owners(full_scatter=False), nearest=None)
        note = Note.of("coarse", len(summary.cells), len(summary.sample))
        scan = replace(scan, full_summary=plain, notes=(*scan.notes, note))
        return self.fallback.refit(base, scan, settings)

    def join(self, joining: Joining) -> Clustering:
        """Merge the nearest cells of all summaries, and number them as the base's clusters."""
        base = joining.base
        model = joining.settings.model
        summary = joining.summaries[0]
        if len(joining.summaries) > 1:
            summary = combine(
                [part.without_owners(full_scatter=False) for part in joining.summaries]
            )
        k = max(len(base.scan.full_summary.cells), *model.k)
        with one_blas_thread():
            summary = with_at_most(k, summary, model.standardises, model.is_cosine)
        result = fit_cells(replace(joining.scan, full_summary=summary), joining.settings, base)
        drift = measure_drift_of_cells(base, joining.decay, joining.n_new_files, result)
        return replace(result, drift=drift)

    def buffer_use(self, state: ScanState) -> dict[str, Any]:
        """Return the sets' sizes, in which every cell counts as DS."""
        summary = replace(state.summary, owner=np.zeros_like(state.summary.owner))
        return summary.set_sizes() | {"capacity": max(state.settings.model.k)}
