"""A whole fit: scan the table, fit every model on the summary, refine, and choose."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.engine.control import Stopped
from dask_scalable.engine.passes import Runner, map_on_driver
from dask_scalable.engine.refine import exact_pass
from dask_scalable.engine.scan import Scanner
from dask_scalable.errors import InputError
from dask_scalable.features.features import FittedFeatures
from dask_scalable.features.space import Space
from dask_scalable.history import EarlyStop, SourceFile
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.compare import Silhouette, choose
from dask_scalable.models.family import Fit
from dask_scalable.models.fitting import fit_candidates
from dask_scalable.models.initial_centres import InitialCentres
from dask_scalable.models.rounds import ScanState, with_owners
from dask_scalable.models.selection_log import SelectionLog
from dask_scalable.models.training import TrainingSet
from dask_scalable.notes import Note
from dask_scalable.selection.select_k import KSelector, importance_of, largest_k
from dask_scalable.settings import MIN_GROUP_ROWS, SETTINGS_OF, Settings
from dask_scalable.sources.column_selection import choose_columns, no_usable_column
from dask_scalable.sources.table import Table
from dask_scalable.summary.compress import CompressionPolicy


class Fitted(NamedTuple):
    data: TrainingSet
    fits: list[Fit[Any]]
    selector: KSelector | None  # unless K was given


def fit_models(scan: Scan, policy: CompressionPolicy, state: ScanState | None = None) -> Fitted:
    """Fit the models that the settings ask for, or choose K. A scan's last `state` gives starts."""
    settings, space = policy.settings, Space.of(scan.summary, policy.standard)
    given = settings.init and InitialCentres(settings.init, state.schema if state else scan.schema)
    data = TrainingSet(scan.summary, space, settings, given.model(scan.schema, space) if given else None)
    if not settings.k:
        selector = KSelector(data, scan.schema, settings)
        return Fitted(data, selector.fits, selector)
    # A model that followed the scan is no start if columns were left out since.
    starts = state.starts(space) if state and state.schema == scan.schema else {}
    return Fitted(data, fit_candidates(data, starts, partial(map_on_driver, most_tasks=policy.budget.tasks)), None)


def fit_table(table: Table, settings: Settings, runner: Runner) -> Clustering:
    schema, notes = choose_columns(table, settings)
    # Mistakes in these should not wait for the end of the scan.
    importance_of(schema, settings)
    largest_k(settings, len(schema.numeric), 0)
    scanner = Scanner(table, schema, settings, runner)
    state, scan, read = scanner.scan([*notes, *settings.idle(SETTINGS_OF["fit"], table.is_text)])
    policy, scan = replace(scanner.policy, settings=state.settings), _without_unusable_columns(scan, state, table)
    runner.control.begin("Fitting" if settings.k else "Choosing K")
    data, fits, selector = fit_models(scan, policy, state)
    passes, confirmations = 1, settings.confirm if selector and not selector.has_seen_every_row else 0
    if read is None and (confirmations or settings.refine):
        what = " and ".join(["the check of K"] * bool(confirmations) + ["<<refine>>"] * bool(settings.refine))
        why = "The scan was cut off" if table.is_rereadable else "The source can be read only once"
        scan = replace(scan, notes=(*scan.notes, Note.of("no_second_pass", why, what)))
    elif read is not None:
        one_pass = partial(
            exact_pass, read, FittedFeatures.of(scan.schema, data.space, settings.missing), policy, runner
        )
        with suppress(Stopped):
            while selector and passes <= confirmations:
                fits, counts = one_pass(f"Confirming K={selector.record.k}", fits, selector.tiling())
                passes += 1
                if counts is None or not selector.reconsider(counts):
                    break
                fits = selector.fits
            for number in range(settings.refine):
                fits, passes = one_pass(f"Exact pass {number + 1} of {settings.refine}", fits)[0], passes + 1
    return with_rows_as_set(compared(scan, policy, data.space, fits, passes, selector.record if selector else None))


def _without_unusable_columns(scan: Scan, state: ScanState, table: Table) -> Scan:
    """Identifiers and empty columns show only in the scan."""
    schema, summary, totals = scan.schema, scan.summary, scan.summary.totals
    if not summary.rows:
        causes = "gaps in every row. Use <<missing=marginalise>>", "a weight of zero in every row. Check <<weight>>"
        raise (
            InputError(f"{table.name} has {causes[not totals.set_aside[0]]}.")
            if totals.set_aside.any()
            else table.no_rows()
        )
    gaps = zip(schema.numeric + schema.categorical, [*totals.gaps, *totals.category_gaps], strict=True)
    empty = {column.name for column, count in gaps if count == summary.rows}
    empty -= {*state.identifiers, *(state.settings.columns if len(empty) < len(schema.columns) else ())}
    found = (
        Note.of("left_out", "as identifiers", columns=sorted(state.identifiers)),
        Note.of("empty_columns", columns=sorted(empty)),
    )
    notes, kept = (*scan.notes, *(note for note in found if note.columns)), schema.without(state.identifiers | empty)
    if not kept.columns:
        raise no_usable_column(table.name, notes)
    return (
        replace(scan, schema=kept, summary=summary.keeping(*schema.positions_of(kept)), notes=notes)
        if kept != schema
        else scan
    )


def fit_partial_scan(state: ScanState, files: tuple[SourceFile, ...], share: float | None) -> Clustering:
    """The models of a scan that is still going on."""
    history, table = (
        replace(state.history, stop=None if share == 1 else EarlyStop("the scan had got no further", share)),
        Table(),
    )
    table.name = "What has been read"
    scan = Scan(state.schema, state.summary, files, state.notes, history)
    return fit_summary(_without_unusable_columns(scan, state, table), state.settings)


def fit_summary(scan: Scan, settings: Settings) -> Clustering:
    policy = CompressionPolicy.on_a_summary(settings, scan.schema)
    data, fits, selector = fit_models(scan, policy)
    result = compared(scan, policy, data.space, fits, 1, selector.record if selector else None)
    return with_rows_as_set(replace(result, settings=settings))


def refit(base: Clustering, given: Mapping[str, Any]) -> Clustering:
    """Other models from the stored summary. No data is read."""
    kept: dict[str, Any] = {"init": None, "refine": 0, "cells": None, "memory": None}
    kept |= {"k": None, "restarts": 1} if given.get("init") is not None else {}
    kept |= {"reg_covar": None} if "variance_floor" in given else {}
    settings, old = base.settings.changed(kept | dict(given)), base.settings
    for name in given.keys() - SETTINGS_OF["refit"]:
        raise InputError(f"<<{name}>> needs the data, which refit does not read. Use fit.")
    notes = (*(note for note in base.scan.notes if note.is_lasting), *settings.idle(given))
    result = fit_summary(replace(base.scan, notes=notes), settings)
    # A later update is to keep a summary of the size that this one has, whatever K is now.
    before, now = (CompressionPolicy.of(replace(own, memory=None), base.scan.schema).budget for own in (old, settings))
    sizes = {"cells": max(old.cells, 2 * settings.planned_k)} if old.cells else {}
    if not old.cells and not old.memory and (now.cells < before.cells or now.sample < before.sample):
        sizes = {"cells": max(before.cells, now.cells), "sample": max(before.sample, now.sample)}
    return replace(result, settings=result.settings.changed({"memory": old.memory, **sizes}))


def with_rows_as_set(clustering: Clustering) -> Clustering:
    """The last step of every fit, which honours --raw-rows."""
    return without_rows(clustering) if clustering.settings.raw_rows == "drop" else clustering


def without_rows(clustering: Clustering) -> Clustering:
    """With nothing that shows a single row: no sample, and no cell or cluster smaller than a crowd."""
    scan, settings = clustering.scan, replace(clustering.settings, raw_rows="drop", init=None)
    summary = CompressionPolicy.of(replace(settings, memory=None), scan.schema).without_rows(scan.summary)
    fits = [
        fit.take(np.flatnonzero((fit.rows >= MIN_GROUP_ROWS - 0.5) | (fit.rows == fit.rows.max())))
        for fit in clustering.fits
    ]
    space = replace(clustering.space, vocabulary=summary.vocabulary)
    fits = [replace(fit, model=fit.model.in_space(clustering.space, space), basis="summary") for fit in fits]
    lost = len(clustering.fit.model) - len(fits[clustering.chosen].model)
    notes = [Note.of("hidden_clusters", lost, MIN_GROUP_ROWS)] * bool(lost)
    scan = replace(scan, summary=summary, notes=(*scan.notes, *notes))
    return replace(
        clustering,
        scan=scan,
        settings=settings,
        space=space,
        fits=tuple(fits),
        drift=None if lost else clustering.drift,
    )


def compared(
    scanned: Scan, policy: CompressionPolicy, space: Space, fits: list[Fit], passes: int, record: SelectionLog | None
) -> Clustering:
    summary = scanned.summary
    silhouette, cells = Silhouette(summary, space), space.points_of_cells(summary.cells)

    def assess(fit: Fit) -> tuple[Fit, Ints]:
        return replace(fit, silhouette=silhouette.of(fit.model)), fit.model.label(cells)

    fits, labels = map(list, zip(*map_on_driver(assess, fits, policy.budget.tasks), strict=True))
    summary = with_owners(summary, labels, policy)
    chosen, reason = choose(fits, space.scale, len(summary.sample))
    return Clustering(
        replace(scanned, summary=summary), policy.settings, space, tuple(fits), chosen, reason, passes, record
    )
