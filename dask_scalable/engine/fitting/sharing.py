"""A model that can be shared, because nothing in it shows a single row."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_scalable.features.space import Space
from dask_scalable.models.family import Fit
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.notes import Note
from dask_scalable.settings import MIN_GROUP_ROWS
from dask_scalable.summary.policy import without_single_rows


def as_it_may_be_saved(clustering: Clustering) -> Clustering:
    """Return the clustering, without its rows if `raw_rows` says so. Every job ends with this."""
    if clustering.settings.job.raw_rows == "drop":
        return without_rows(clustering)
    return clustering


def without_rows(clustering: Clustering) -> Clustering:
    """Return the clustering without its sample, and without any cell or cluster of few rows."""
    # Given centres could be rows, too.
    settings = clustering.settings.adjusted(raw_rows="drop", init=None)
    summary = without_single_rows(clustering.scan.full_summary, settings.model.standardises)
    space = replace(clustering.space, vocabulary=summary.features.vocabulary)
    fits = [_without_tiny_clusters(fit, clustering.space, space) for fit in clustering.fits]

    notes = clustering.scan.notes
    drift = clustering.drift
    n_hidden = len(clustering.fit.model) - len(fits[clustering.chosen].model)
    if n_hidden:
        notes = (*notes, Note.of("hidden_clusters", n_hidden, MIN_GROUP_ROWS))
        drift = None
    scan = replace(clustering.scan, full_summary=summary, notes=notes)
    return replace(
        clustering, scan=scan, settings=settings, space=space, fits=tuple(fits), drift=drift
    )


def _without_tiny_clusters(fit: Fit[Any], old_space: Space, space: Space) -> Fit[Any]:
    """Return the fit's clusters that have enough rows, or else its largest, in the new space."""
    # A mixture's sizes are not whole numbers.
    is_kept = (fit.rows >= MIN_GROUP_ROWS - 0.5) | (fit.rows == fit.rows.max())
    fit = fit.take(np.flatnonzero(is_kept))
    return replace(fit, model=fit.model.in_space(old_space, space), basis="summary")
