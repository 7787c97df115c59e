"""What differs when a table's features are vectors: its settings, and the fit on one cell a cluster."""

from dataclasses import replace

import numpy as np

from dask_scalable.engine.running.allocator import release_memory
from dask_scalable.engine.running.executors import one_blas_thread
from dask_scalable.engine.running.passes import in_threads
from dask_scalable.features.space import Space
from dask_scalable.kernels.products import nearest_by_products
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.compare import Silhouette, choose
from dask_scalable.models.fitting import candidates
from dask_scalable.models.from_cells import cell_vectors, cluster_cells, fit_of
from dask_scalable.models.two_level import CentreIndex
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings


def for_vectors(schema: Schema, settings: Settings) -> tuple[Settings, list[Note]]:
    """A vector is one column, whose positions share a unit. What has no place beside it is only described."""
    vectors = [name for name in schema.vectors if name not in settings.features.describe]
    notes = [Note.of("scaled_vector", columns=vectors)] * bool(
        vectors and settings.model.scale == "standard"
    )
    if settings.model.metric == "cosine" or (vectors and settings.model.scale == "auto"):
        is_used = (lambda c: c.source in vectors) if vectors else (lambda c: c.kind == "number")
        beside = {
            c.source
            for c in schema.columns
            if not is_used(c) and c.source not in settings.features.describe
        }
        beside -= set() if settings.model.metric == "cosine" else settings.features.named_columns
        notes += [Note.of("beside_vectors", columns=sorted(beside))] * bool(beside)
        settings = settings.with_given(
            {
                "scale": "none",
                "algorithm": settings.model.families,
                "describe": (*settings.features.describe, *sorted(beside)),
            }
        )
    return settings, notes


def is_for_cells(settings: Settings) -> bool:
    """Whether one cell a cluster is all that these settings need."""
    is_plain = (
        settings.model.families == ("kmeans",)
        and settings.model.scale != "auto"
        and not (settings.model.min_share or settings.model.init)
    )
    return is_plain and bool(settings.model.k)


def fit_cells(scan: Scan, settings: Settings, base: Clustering | None = None) -> Clustering:
    """After an update or a merge, the clusters are numbered as those of `base`."""
    stored, is_cosine = scan.stored, settings.model.metric == "cosine"
    space, fits = Space.of(stored, settings.model.standardises), []
    release_memory()
    with one_blas_thread():
        for position, candidate in enumerate(candidates(replace(settings.model, restarts=1))):
            old = (
                base.fits[position].model.in_space(base.space, space).means.astype(np.float32)
                if base
                else None
            )
            label = cluster_cells(
                stored.features, space, candidate.k, settings.model, old, in_threads
            )
            if len(label) == label.max() + 1:
                # The cells take the clusters' order, which spares every later reader a search.
                stored = stored.reordered(label)
                clusters = stored.features.cells
            else:
                clusters = stored.features.cells.grouped(label, label.max() + 1)
            fits.append(fit_of(clusters, space, candidate, is_cosine))
    if len(fits) > 1:
        silhouette = Silhouette(stored.features, space)
        fits = [replace(fit, silhouette=silhouette.of(fit.model)) for fit in fits]
    chosen, reason = (base.chosen, base.reason) if base else choose(fits, space.scale, 0)
    stored = replace(stored, owner=np.full(len(stored.cells), len(fits) - 1))
    return Clustering(
        replace(scan, stored=stored), settings, space, tuple(fits), chosen, reason, 1, None
    )


def search_notes(clustering: Clustering) -> list[Note]:
    """How often the approximate search of later rounds finds the nearest centre."""
    summary, space = clustering.scan.summary, clustering.space
    if len(clustering.scan.history.rounds) < 2 or not len(summary.sample):
        return []
    with one_blas_thread():
        index = CentreIndex.of(
            cell_vectors(summary, space, clustering.settings.model.metric == "cosine"), in_threads
        )
        rows = np.nan_to_num(
            space.rescale_values(summary.sample.rows.values[:: len(summary.sample) // 500 + 1])
        ).astype(np.float32)
        same = float((index.search(rows)[0] == nearest_by_products(rows, index.centres)[0]).mean())
    return [Note.of("approximate", same)] * bool(index.lists)
