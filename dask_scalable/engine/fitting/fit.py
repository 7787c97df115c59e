"""A whole fit: scan the table, fit every model on the summary, refine, and choose."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.engine.fitting.final_geometry import with_final_geometry
from dask_scalable.engine.fitting.refine import exact_pass
from dask_scalable.engine.running.control import Stopped
from dask_scalable.engine.running.passes import Runner, map_on_driver
from dask_scalable.engine.scan.scanner import Scanner
from dask_scalable.engine.scan.vector_fit import fit_cells, for_vectors, is_for_cells, search_notes
from dask_scalable.engine.scan.vector_scan import VectorScanner, suits_vector_scan
from dask_scalable.engine.scan.vector_start import NeedsCells
from dask_scalable.errors import InputError
from dask_scalable.features.features import FittedFeatures
from dask_scalable.features.space import Space
from dask_scalable.history import EarlyStop, SourceFile
from dask_scalable.kernels.points import Points
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.compare import Silhouette, choose
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_candidates
from dask_scalable.models.initial_centres import InitialCentres
from dask_scalable.models.min_share import too_small, without_small_clusters
from dask_scalable.models.outliers import outlier_cells
from dask_scalable.models.rounds import ScanState, with_owners
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.selection.family_choice import with_best_family
from dask_scalable.selection.importance import check_named_columns
from dask_scalable.selection.select_k import KSelector, largest_k
from dask_scalable.settings import (
    MAX_K_WITH_CELLS,
    MIN_GROUP_ROWS,
    SETTINGS_OF,
    Settings,
    idle_notes,
)
from dask_scalable.sources.decoding.column_selection import choose_columns, no_usable_column
from dask_scalable.sources.table import Table
from dask_scalable.summary.compress import CompressionPolicy


class Fitted(NamedTuple):
    data: TrainingSet
    fits: list[Fit[Any]]
    selector: KSelector | None  # unless K was given
    choice: tuple[int, str] | None = (
        None  # the best fit's position and why, where that is settled already
    )


def fit_models(scan: Scan, policy: CompressionPolicy, state: ScanState | None = None) -> Fitted:
    """Fit the models that the settings ask for, or choose K. A scan's last `state` gives starts."""
    settings, outliers = policy.settings, outlier_cells(scan.summary, policy.settings.model)
    stored = scan.stored.of_cells(~outliers) if outliers.any() else scan.stored
    space = Space.of(stored, policy.standard)
    given = settings.model.init and InitialCentres(
        settings.model.init,
        state.schema.without(settings.features.describe) if state else scan.schema,
    )
    data = TrainingSet(
        stored.features, space, settings.model, given.model(scan.schema, space) if given else None
    )
    if not settings.model.k:
        selector = KSelector(data, scan.schema, settings.selection)
        return Fitted(data, selector.fits, selector)
    # A model that followed the scan is no start if columns were left out since.
    starts = state.starts(space) if state and state.schema == scan.columns else {}
    fits = fit_candidates(data, starts, partial(map_on_driver, most_tasks=policy.budget.tasks))
    fits = [without_small_clusters(data, fit, keeps_k=True) for fit in fits]
    if not settings.model.is_auto or given:
        return Fitted(data, fits, None)
    silhouette = Silhouette(data.summary, space)
    chosen = choose(
        [replace(fit, silhouette=silhouette.of(fit.model)) for fit in fits], space.scale, 0
    )[0]
    rival, reason = with_best_family(data, fits[chosen])
    if too_small(data, rival).any():
        rival, reason = fits[chosen], "the best mixture has too small a cluster"
    return Fitted(
        data,
        [*fits[:chosen], rival, *fits[chosen + 1 :]],
        None,
        (
            chosen,
            reason
            + f", and its K has the highest silhouette of the {len(fits)} tried" * (len(fits) > 1),
        ),
    )


def fit_table(table: Table, settings: Settings, runner: Runner) -> Clustering:
    schema, notes = choose_columns(table, settings.features)
    # Mistakes in these should not wait for the end of the scan.
    check_named_columns(schema, settings)
    largest_k(settings.selection, len(schema.numeric), 0, settings.model.has_full_covariance)
    notes += idle_notes(settings, SETTINGS_OF["fit"], is_text=table.is_text)
    settings, on_vectors = for_vectors(schema, settings)
    if suits_vector_scan(table, schema, settings):
        with suppress(NeedsCells):
            if (
                resumed := runner.checkpointer.state
            ) is None or resumed.summary.has_cell_per_cluster:
                return _fit_vectors(
                    table,
                    VectorScanner(table, schema, settings, runner),
                    notes + on_vectors,
                    runner,
                )
        runner.checkpointer.forget_plan()
    scanner = Scanner(table, schema, settings, runner)
    state, scan, read = scanner.scan(notes + on_vectors)
    policy, scan = (
        replace(scanner.policy, settings=state.settings),
        _without_unusable_columns(scan, state, table),
    )
    runner.control.begin("Fitting" if settings.model.k else "Choosing K")
    scan = with_final_geometry(scan, settings)
    data, fits, selector, _ = fitted = fit_models(scan, policy, state)
    passes, confirmations = (
        1,
        settings.selection.confirm if selector and selector.wants_confirmation else 0,
    )
    if read is None and (confirmations or settings.job.refine):
        what = " and ".join(
            ["the check of K"] * bool(confirmations) + ["<<refine>>"] * bool(settings.job.refine)
        )
        why = "The scan was cut off" if table.is_rereadable else "The source can be read only once"
        scan = replace(scan, notes=(*scan.notes, Note.of("no_second_pass", why, what)))
    elif read is not None:
        features = FittedFeatures.of(scan.schema, data.space, settings)
        one_pass = partial(
            exact_pass,
            read,
            features,
            policy,
            runner,
            outliers=_outliers(scan, settings, data.space),
            is_allowed=lambda fit: not (settings.model.min_share and too_small(data, fit).any()),
        )
        with suppress(Stopped):
            while selector and passes <= confirmations:
                fits, counts = one_pass(
                    f"Confirming K={selector.record.k}", fits, selector.tiling()
                )
                passes += 1
                if counts is None or not selector.reconsider(counts):
                    break
                fits = selector.fits
            for number in range(settings.job.refine):
                fits, passes = (
                    one_pass(f"Exact pass {number + 1} of {settings.job.refine}", fits)[0],
                    passes + 1,
                )
    return honouring_raw_rows(clustering_of(scan, policy, fitted._replace(fits=fits), passes))


def _fit_vectors(
    table: Table, scanner: VectorScanner, notes: list[Note], runner: Runner
) -> Clustering:
    state, scan, read = scanner.scan(notes)
    result, settings = (
        fit_cells(_without_unusable_columns(scan, state, table), state.settings),
        state.settings,
    )
    fits, passes, budget = list(result.fits), 1, scanner.policy.budget
    # Each batch gives sums for all clusters, which must not cost more than its rows do.
    policy = replace(
        scanner.policy,
        budget=replace(
            budget,
            batch_rows=min(max(2 * max(settings.model.k), 4096), 2**25 // len(result.space.scale)),
        ),
    )
    with suppress(Stopped):
        while read is not None and passes <= settings.job.refine:
            fits = exact_pass(
                read,
                result.features,
                policy,
                runner,
                f"Exact pass {passes} of {settings.job.refine}",
                fits,
            )[0]
            passes += 1
    more = [
        Note.of(
            "no_second_pass", "The table was not read whole, or can be read only once", "<<refine>>"
        )
    ] * bool(read is None and settings.job.refine)
    scan = replace(
        result.scan,
        notes=(*result.scan.notes, *more, *(search_notes(result) if passes == 1 else ())),
    )
    return honouring_raw_rows(replace(result, scan=scan, fits=tuple(fits), passes=passes))


def _without_unusable_columns(scan: Scan, state: ScanState, table: Table) -> Scan:
    """Identifiers and empty columns show only in the scan."""
    schema, summary, totals = scan.columns, scan.stored, scan.stored.totals
    if not summary.rows:
        causes = (
            "a missing value in every row. Use <<missing=marginalise>>",
            "a weight of zero in every row. Check <<weight>>",
        )
        raise (
            InputError(f"{table.name} has {causes[not totals.set_aside[0]]}.")
            if totals.set_aside.any()
            else table.no_rows()
        )
    gaps = zip(
        schema.numeric + schema.categorical,
        [*totals.gaps[: len(schema.numeric)], *totals.category_gaps],
        strict=True,
    )
    empty = {column.name for column, count in gaps if count == summary.rows}
    empty -= {
        *state.identifiers,
        *(state.settings.features.columns if len(empty) < len(schema.columns) else ()),
    }
    found = (
        Note.of("left_out", "as identifiers", columns=sorted(state.identifiers)),
        Note.of("empty_columns", columns=sorted(empty)),
    )
    notes, kept = (
        (*scan.notes, *(note for note in found if note.columns)),
        schema.without(state.identifiers | empty),
    )
    if all(column.source in state.settings.features.describe for column in kept.columns):
        raise no_usable_column(table.name, notes)
    return (
        replace(scan, columns=kept, stored=summary.keeping(*schema.positions_of(kept)), notes=notes)
        if kept != schema
        else scan
    )


def fit_partial_scan(
    state: ScanState, files: tuple[SourceFile, ...], share: float | None
) -> Clustering:
    """The models of a scan that is still going on."""
    history, table = (
        replace(
            state.history,
            stop=None if share == 1 else EarlyStop("the scan had got no further", share),
        ),
        Table(),
    )
    table.name = "What has been read"
    scan = Scan(state.schema, state.summary, files, state.notes, history)
    return fit_summary(_without_unusable_columns(scan, state, table), state.settings)


def fit_summary(scan: Scan, settings: Settings) -> Clustering:
    if scan.stored.has_cell_per_cluster:
        return honouring_raw_rows(fit_cells(scan, settings))
    if max(settings.model.k, default=0) > MAX_K_WITH_CELLS:
        raise InputError(f"<<k>> is at most {MAX_K_WITH_CELLS:,} on this model's summary. Use fit.")
    policy = CompressionPolicy.on_a_summary(settings, scan.columns)
    scan = with_final_geometry(scan, settings)
    result = clustering_of(scan, policy, fit_models(scan, policy), 1)
    return honouring_raw_rows(replace(result, settings=settings))


def refit(base: Clustering, given: Mapping[str, Any]) -> Clustering:
    """Other models from the stored summary. No data is read."""
    kept: dict[str, Any] = {"init": None, "refine": 0, "cells": None, "memory": None}
    kept |= {"k": None, "restarts": 1} if given.get("init") is not None else {}
    kept |= {"reg_covar": None} if "variance_floor" in given else {}
    settings, old = base.settings.with_given(kept | dict(given)), base.settings
    for name in given.keys() - SETTINGS_OF["refit"]:
        raise InputError(f"<<{name}>> needs the data, which refit does not read. Use fit.")
    check_named_columns(base.scan.columns, settings)
    notes = (*(note for note in base.scan.notes if note.is_lasting), *idle_notes(settings, given))
    if settings.model.scale == "auto":
        settings = for_vectors(base.scan.schema, settings)[0]
    scan, is_coarse = replace(base.scan, notes=notes), base.scan.stored.has_cell_per_cluster
    if is_coarse and not (
        is_for_cells(settings)
        and max(settings.model.k) <= max(len(scan.stored.cells), *old.model.k)
    ):
        stored, is_coarse = replace(scan.stored.unowned(False), nearest=None), False
        scan = replace(
            scan,
            stored=stored,
            notes=(*notes, Note.of("coarse", len(stored.cells), len(stored.sample))),
        )
    result = fit_summary(scan, settings)
    if is_coarse:
        return replace(result, settings=result.settings.adjusted(memory=old.scan.memory))
    # A later update is to keep a summary of the size that this one has, whatever K is now.
    before, now = (
        CompressionPolicy.of(own.adjusted(memory=None), base.scan.columns).budget
        for own in (old, settings)
    )
    sizes = {"cells": max(old.scan.cells, 2 * settings.model.planned_k)} if old.scan.cells else {}
    if (
        not old.scan.cells
        and not old.scan.memory
        and (now.cells < before.cells or now.sample < before.sample)
    ):
        sizes = {"cells": max(before.cells, now.cells), "sample": max(before.sample, now.sample)}
    return replace(
        result, settings=result.settings.with_given({"memory": old.scan.memory, **sizes})
    )


def honouring_raw_rows(clustering: Clustering) -> Clustering:
    """The last step of every fit, which honours --raw-rows."""
    return without_rows(clustering) if clustering.settings.job.raw_rows == "drop" else clustering


def without_rows(clustering: Clustering) -> Clustering:
    """With nothing that shows a single row: no sample, and no cell or cluster of only a few rows."""
    scan, settings = clustering.scan, clustering.settings.adjusted(raw_rows="drop", init=None)
    summary = CompressionPolicy.of(settings.adjusted(memory=None), scan.columns).without_rows(
        scan.stored
    )
    fits = [
        fit.take(np.flatnonzero((fit.rows >= MIN_GROUP_ROWS - 0.5) | (fit.rows == fit.rows.max())))
        for fit in clustering.fits
    ]
    space = replace(clustering.space, vocabulary=summary.features.vocabulary)
    fits = [
        replace(fit, model=fit.model.in_space(clustering.space, space), basis="summary")
        for fit in fits
    ]
    lost = len(clustering.fit.model) - len(fits[clustering.chosen].model)
    notes = [Note.of("hidden_clusters", lost, MIN_GROUP_ROWS)] * bool(lost)
    scan = replace(scan, stored=summary, notes=(*scan.notes, *notes))
    return replace(
        clustering,
        scan=scan,
        settings=settings,
        space=space,
        fits=tuple(fits),
        drift=None if lost else clustering.drift,
    )


def clustering_of(
    scanned: Scan, policy: CompressionPolicy, fitted: Fitted, passes: int
) -> Clustering:
    (_, fits, selector, choice), space = fitted, fitted.data.space
    summary, outliers = scanned.summary, _outliers(scanned, policy.settings, space)
    silhouette, cells = Silhouette(summary, space), space.points_of_cells(summary.cells)

    def assess(fit: Fit) -> tuple[Fit, Ints]:
        fit = fit.with_outliers(outliers)
        return replace(fit, silhouette=silhouette.of(fit.model)), fit.model.label(cells)

    fits, labels = map(list, zip(*map_on_driver(assess, fits, policy.budget.tasks), strict=True))
    summary = with_owners(scanned.stored, labels, policy)
    chosen, reason = choice or choose(fits, space.scale, len(summary.sample))
    reason, record = (selector.reason or reason, selector.record) if selector else (reason, None)
    notes = (*scanned.notes, *[Note.of("held")] * fits[chosen].is_held)
    return Clustering(
        replace(scanned, stored=summary, notes=notes),
        policy.settings,
        space,
        tuple(fits),
        chosen,
        reason,
        passes,
        record,
    )


def _outliers(scan: Scan, settings: Settings, space: Space) -> Points | None:
    cells = np.flatnonzero(outlier_cells(scan.summary, settings.model))
    return space.points_of_cells(scan.summary.cells.take(cells)) if len(cells) else None
