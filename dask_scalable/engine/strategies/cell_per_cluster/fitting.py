"""K-means on a summary whose cells are the clusters already, or nearly so."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.engine.running.allocator import release_memory
from dask_scalable.engine.running.threads import map_in_threads, one_blas_thread
from dask_scalable.engine.strategies.base import Draft
from dask_scalable.features.space import Space
from dask_scalable.kernels.products import nearest_by_products
from dask_scalable.models.compare import Silhouette, choose_fit
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import list_candidates
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.vectors.from_cells import cell_vectors, cluster_cells, fit_from_cells
from dask_scalable.models.vectors.index import CentreIndex
from dask_scalable.notes import Note
from dask_scalable.settings import Settings
from dask_scalable.summary.budget import Budget

_ROWS_TO_CHECK_THE_INDEX = 500


def fit_cells(scan: Scan, settings: Settings, base: Clustering | None = None) -> Clustering:
    """Group the cells into each K. After an update or a merge, `base` gives the numbers."""
    model = settings.model
    summary = scan.full_summary
    space = Space.of_summary(summary, model.standardises)
    fits = []
    release_memory()
    with one_blas_thread():
        for position, candidate in enumerate(list_candidates(replace(model, restarts=1))):
            old_centres = None
            if base is not None:
                old_model = base.fits[position].model.in_space(base.space, space)
                old_centres = old_model.means.astype(np.float32)
            labels = cluster_cells(
                summary.features, space, candidate.k, model, old_centres, map_in_threads
            )
            n_clusters = labels.max() + 1
            if n_clusters == len(labels):
                # The cells take the clusters' order, which spares every later reader a search.
                summary = summary.reordered(labels)
                clusters = summary.features.cells
            else:
                clusters = summary.features.cells.grouped(labels, n_clusters)
            fits.append(fit_from_cells(clusters, space, candidate, model.is_cosine))
    if len(fits) > 1:
        silhouette = Silhouette(summary.features, space)
        fits = [replace(fit, silhouette=silhouette.of(fit.model)) for fit in fits]

    if base:
        chosen = base.chosen
        reason = base.reason
    else:
        chosen, reason = choose_fit(fits, space.scale, n_sampled=0)
    # Every cell is in the discard set of the largest model.
    summary = replace(summary, owner=np.full(len(summary.cells), len(fits) - 1))
    scan = replace(scan, full_summary=summary)
    return Clustering(scan, settings, space, tuple(fits), chosen, reason, passes=1, selection=None)


class CellPerClusterDraft(Draft):
    """The scan's own clusters."""

    def __init__(self, scan: Scan, settings: Settings, budget: Budget) -> None:
        self._clustering = fit_cells(scan, settings)
        self.scan = self._clustering.scan
        self.space = self._clustering.space
        self.fits = list(self._clustering.fits)
        # Each batch of an exact pass gives sums for all clusters, which must not cost more than
        # its rows do.
        batch_rows = min(max(2 * max(settings.model.k), 4096), 2**25 // len(self.space.scale))
        self.budget = replace(budget, batch_rows=batch_rows)

    def finished(self, fits: list[Fit[Any]], passes: int, notes: Sequence[Note]) -> Clustering:
        """Return the result. Without an exact pass, it says how exact the scan's search was."""
        all_notes = [*self.scan.notes, *notes]
        if passes == 1:
            all_notes += self._notes_on_the_index()
        scan = replace(self.scan, notes=tuple(all_notes))
        return replace(self._clustering, scan=scan, fits=tuple(fits), passes=passes)

    def _notes_on_the_index(self) -> list[Note]:
        """Return a note on how often the search of later rounds finds the nearest centre."""
        summary = self.scan.summary
        if len(self.scan.history.rounds) < 2 or not len(summary.sample):
            return []
        is_cosine = self._clustering.settings.model.is_cosine
        with one_blas_thread():
            index = CentreIndex.of(cell_vectors(summary, self.space, is_cosine), map_in_threads)
            if not index.lists:
                return []  # it searches all centres
            step = len(summary.sample) // _ROWS_TO_CHECK_THE_INDEX + 1
            values = self.space.scale_values(summary.sample.rows.values[::step])
            vectors = np.nan_to_num(values).astype(np.float32)
            labels = index.search(vectors).label
            true_labels = nearest_by_products(vectors, index.centres).labels
        return [Note.of("approximate", float((labels == true_labels).mean()))]
