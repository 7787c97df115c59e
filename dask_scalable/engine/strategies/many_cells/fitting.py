"""From a summary of many cells to the models that the settings ask for, and the best of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.engine.running.threads import map_in_threads, one_blas_thread
from dask_scalable.engine.strategies.base import Draft
from dask_scalable.features.space import Space
from dask_scalable.formatting import ONLY_MODEL
from dask_scalable.models.compare import Silhouette, choose_fit
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_candidates
from dask_scalable.models.initial_centres import InitialCentres
from dask_scalable.models.min_share import too_small, without_small_clusters
from dask_scalable.models.outliers import outlier_cells
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.rounds import starts_for_the_fit
from dask_scalable.models.scan_state import ScanState
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.selection.advice import columns_at_fault
from dask_scalable.selection.selector import SelectionTask
from dask_scalable.selection.selectors import choose_family, choose_k
from dask_scalable.settings import Settings
from dask_scalable.summary.policy import CompressionPolicy


class _Assessed(NamedTuple):
    fit: Fit[Any]
    cell_labels: Ints  # (n_cells,)


class ManyCellsDraft(Draft):
    """Fits the models when it is made. A scan's last `state` gives starts for them."""

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        policy: CompressionPolicy,
        state: ScanState | None = None,
    ) -> None:
        self.scan = scan
        self.budget = policy.budget
        self._settings = settings
        self._policy = policy

        is_outlier = outlier_cells(scan.summary, settings.model)
        stored = (
            scan.full_summary.select_cells(~is_outlier) if is_outlier.any() else scan.full_summary
        )
        self.space = Space.of_summary(stored, policy.is_standardised)
        if is_outlier.any():
            outliers = scan.summary.cells.take(np.flatnonzero(is_outlier))
            self.outliers = self.space.points_of_cells(outliers)
        self.data = TrainingSet(stored.features, self.space, settings.model, self._init(state))

        self.fits = self._fits_at_given_k(state) if settings.model.k else []
        in_threads = partial(map_in_threads, max_tasks=self.budget.tasks)
        memory = settings.scan.memory
        task = SelectionTask(self.data, scan.schema, settings.selection, memory, in_threads)
        with one_blas_thread():
            if not settings.model.k:
                self.selector = choose_k(task)
            elif settings.model.is_auto and self.data.init is None:
                self.selector = choose_family(task, self.fits)
        if self.selector is not None:
            self.fits = self.selector.decision.fits

    def allows(self, fit: Fit[Any]) -> bool:
        """Return whether every cluster still has its `min_share`."""
        return not (self._settings.model.min_share and too_small(self.data, fit).any())

    def finished(self, fits: list[Fit[Any]], passes: int, notes: Sequence[Note]) -> Clustering:
        """Score the models, choose the best, and settle the summary's discard set."""
        assessed = self._assessed(fits)
        fits = [entry.fit for entry in assessed]
        labels = [entry.cell_labels for entry in assessed]
        summary = self._policy.with_owners(self.scan.full_summary, labels)

        chosen, reason = choose_fit(fits, self.space.scale, len(summary.sample))
        selection_log = None
        all_notes = [*self.scan.notes, *notes]
        if self.selector is not None:
            decision = self.selector.decision
            if decision.winner is not None and decision.winner < len(fits):
                chosen = decision.winner
                reason = decision.reason or ONLY_MODEL
            selection_log = decision.log
            all_notes += self.selector.notes
        if self._has_plain_scale and len(fits) == 1:
            all_notes += self._advice(fits[0])
        if fits[chosen].is_held:
            all_notes.append(Note.of("held"))
        return Clustering(
            scan=replace(self.scan, full_summary=summary, notes=tuple(all_notes)),
            settings=self._settings,
            space=self.space,
            fits=tuple(fits),
            chosen=chosen,
            reason=reason,
            passes=passes,
            selection=selection_log,
        )

    @property
    def _has_plain_scale(self) -> bool:
        """Whether K-means has standardised the columns just because the user gave K."""
        settings = self._settings
        is_plain = settings.model.scale == "standard" and settings.model.algorithm == ("kmeans",)
        is_unsteered = self.data.init is None and not settings.model.column_weights
        return is_plain and is_unsteered and bool(settings.model.k)

    def _advice(self, fit: Fit[Any]) -> list[Note]:
        """Return a note if some columns lead the fit astray that `auto` would weigh less."""
        columns = self.scan.schema.numeric + self.scan.schema.categorical
        with one_blas_thread():
            at_fault = columns_at_fault(self.data, fit.model)
        if not len(at_fault):
            return []
        return [Note.of("better_call", columns=[columns[each].name for each in at_fault])]

    def _init(self, state: ScanState | None) -> Any:
        """Return the centres that the user gave, as a K-means model, or None."""
        centres = self._settings.model.init
        if centres is None:
            return None
        # Rows of plain numbers follow the columns that the scan began with.
        given_columns = self.scan.schema
        if state is not None:
            given_columns = state.schema.without(self._settings.features.describe)
        return InitialCentres(centres, given_columns).model(self.scan.schema, self.space)

    def _fits_at_given_k(self, state: ScanState | None) -> list[Fit[Any]]:
        starts = {}
        # A model that followed the scan is no start if columns were left out since.
        if state is not None and state.schema == self.scan.columns:
            starts = starts_for_the_fit(state, self._policy, self.space)
        in_threads = partial(map_in_threads, max_tasks=self.budget.tasks)
        fits = fit_candidates(self.data, starts, in_threads)
        return [without_small_clusters(self.data, fit, keeps_k=True) for fit in fits]

    def _assessed(self, fits: list[Fit[Any]]) -> list[_Assessed]:
        """Count the outliers into each fit, and add its silhouette, stability and cell labels."""
        silhouette = Silhouette(self.scan.summary, self.space)
        cells = self.space.points_of_cells(self.scan.summary.cells)

        def assess(fit: Fit[Any]) -> _Assessed:
            fit = replace(fit.with_outliers(self.outliers), silhouette=silhouette.of(fit.model))
            if self.selector is not None:
                fit = replace(fit, stability=self.selector.stability(fit.model))
            return _Assessed(fit, fit.model.label(cells))

        return list(map_in_threads(assess, fits, self.budget.tasks))
