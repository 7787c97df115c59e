"""A whole fit: scan the table, fit every model on the summary, refine, and choose."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.engine.control import Stopped
from dask_scalable.engine.findings import with_findings
from dask_scalable.engine.passes import Runner, on_the_driver
from dask_scalable.engine.refine import exact_pass
from dask_scalable.engine.scan import Scanner
from dask_scalable.history import EarlyStop, SourceFile
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.compare import Silhouette, choose, labels_of
from dask_scalable.models.fitting import Candidate, Fit, Fitter, candidates, chains
from dask_scalable.models.given import GivenCentres
from dask_scalable.models.guides import SharedState, Snapshot, with_owners
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.record import Record
from dask_scalable.models.space import Space
from dask_scalable.models.succession import with_vocabulary
from dask_scalable.schema import Schema
from dask_scalable.selection.choose import Chooser, importance_of, largest_k
from dask_scalable.settings import CROWD, Settings
from dask_scalable.sources.choice import choose_columns, sources_of
from dask_scalable.sources.table import Table
from dask_scalable.summary.compress import Policy


def shared_state(table: Table, schema: Schema, notes: list[str], settings: Settings, runner: Runner) -> SharedState:
    """Empty, or as the job's checkpoint left it."""
    page_bytes = table.page_bytes(sources_of(schema)) if settings.memory else 0
    policy = Policy.of(settings, schema, page_bytes)
    init = None if settings.init is None else partial(GivenCentres(settings.init, schema).model, schema)
    return SharedState(schema, notes, policy, init, runner.journal.snapshot)


def fit_table(table: Table, settings: Settings, runner: Runner) -> Clustering:
    schema, notes = choose_columns(table, settings)
    # Mistakes in these should not wait for the end of the scan.
    importance_of(schema, settings)
    largest_k(settings, len(schema.numeric), 0)
    state = shared_state(table, schema, notes, settings, runner)
    snapshot, read, files = Scanner(table, state, runner).scan()

    policy, settings = state.policy, state.policy.settings
    scanned = Scan(schema, snapshot.summary, files, snapshot.notes, snapshot.history)
    scanned = with_findings(scanned, snapshot.identifiers, table, policy)
    space, record, chooser = Space.of(scanned.summary, policy.standard), None, None
    runner.control.begin("Fitting" if settings.k else "Choosing K")
    if settings.k:
        given = None if settings.init is None else GivenCentres(settings.init, schema)
        # A model that followed the scan is no start if columns were left out since.
        fits = fit_all(scanned, space, policy, given, state.start_for if scanned.schema == schema else None)
    else:
        chooser = Chooser(Fitter(scanned.summary, space, settings), scanned.schema, settings)
        fits, record = chooser.fits, chooser.record

    passes, confirmations = 1, settings.confirm if chooser and not chooser.has_seen_every_row else 0
    if read is None and (confirmations or settings.refine):
        what = " and ".join(["the check of K"] * bool(confirmations) + ["--refine"] * bool(settings.refine))
        why = "The scan was cut off" if table.is_rereadable else f"{table.name} can be read only once"
        note = f"{why}, so {what} had no second pass. The summary and its sample stood in."
        scanned = replace(
            scanned, notes=(*scanned.notes, note[0].upper() + note[1:] if note.startswith("the ") else note)
        )
    elif read is not None:
        one_pass = partial(exact_pass, read, scanned.schema, space, policy, runner)
        with suppress(Stopped):
            while chooser and passes <= confirmations:
                fits, census = one_pass(f"Confirming K={chooser.record.k}", fits, chooser.tiling())
                passes += 1
                if census is None or not chooser.reconsider(census):
                    break
                fits = chooser.fits
            for number in range(settings.refine):
                fits, passes = one_pass(f"Exact pass {number + 1} of {settings.refine}", fits)[0], passes + 1
    return with_rows_as_set(compared(scanned, policy, space, fits, passes, record))


def best_so_far(snapshot: Snapshot, files: tuple[SourceFile, ...], share: float | None) -> Clustering:
    """The models of a scan that is still going on."""
    schema, settings, table = snapshot.schema, snapshot.settings, Table()
    table.name = "What has been read"
    history = replace(snapshot.history, stop=None if share == 1 else EarlyStop("the scan had got no further", share))
    policy = Policy.of(settings, schema)
    scanned = with_findings(
        Scan(schema, snapshot.summary, files, snapshot.notes, history), snapshot.identifiers, table, policy
    )
    return _fitted_anew(scanned, settings)


def with_rows_as_set(clustering: Clustering) -> Clustering:
    """The last step of every fit, which honours --raw-rows."""
    return without_rows(clustering) if clustering.settings.raw_rows == "drop" else clustering


def without_rows(clustering: Clustering) -> Clustering:
    """With nothing that shows a single row: no sample, and no cell or cluster smaller than a crowd."""
    scan, settings = clustering.scan, replace(clustering.settings, raw_rows="drop", init=None)
    policy = Policy.of(settings, scan.schema)
    summary = policy.without_rows(scan.summary)
    fits = [
        fit.take(np.flatnonzero((fit.rows >= CROWD - 0.5) | (fit.rows == fit.rows.max()))) for fit in clustering.fits
    ]
    space = replace(clustering.space, vocabulary=summary.vocabulary)
    fits = [replace(fit, model=with_vocabulary(fit.model, clustering.space, space)) for fit in fits]
    fits = [replace(fit, basis="summary") for fit in fits]
    lost = len(clustering.fit.model) - len(fits[clustering.chosen].model)
    notes = [f"Left out, as showing single rows: {lost} clusters of under {CROWD} rows."] * bool(lost)
    scan = replace(scan, summary=summary, notes=(*scan.notes, *notes))
    return replace(
        clustering,
        scan=scan,
        settings=settings,
        space=space,
        fits=tuple(fits),
        drift=None if lost else clustering.drift,
    )


def refit(clustering: Clustering, settings: Settings) -> Clustering:
    """Other models from the stored summary. No data is read."""
    return _fitted_anew(clustering.scan, settings)


def _fitted_anew(scanned: Scan, settings: Settings) -> Clustering:
    policy = Policy.on_a_summary(settings, scanned.schema)
    given = None if settings.init is None else GivenCentres(settings.init, scanned.schema)
    space, record = Space.of(scanned.summary, policy.standard), None
    if settings.k:
        fits = fit_all(scanned, space, policy, given, None)
    else:
        chooser = Chooser(Fitter(scanned.summary, space, settings), scanned.schema, settings)
        fits, record = chooser.fits, chooser.record
    return with_rows_as_set(replace(compared(scanned, policy, space, fits, 1, record), settings=settings))


def fit_all(
    scanned: Scan,
    space: Space,
    policy: Policy,
    given: GivenCentres | None,
    start_for: Callable[[Candidate, Space], KMeans | None] | None,
) -> list[Fit]:
    fitter = Fitter(
        scanned.summary, space, policy.settings, None if given is None else given.model(scanned.schema, space)
    )
    fitter.prepare(partial(on_the_driver, most_tasks=policy.budget.tasks))

    def fit_chain(chain: list[Candidate]) -> list[Fit]:
        return fitter.fit_chain(chain, start_for(chain[0], space) if start_for else None)

    fitted = on_the_driver(fit_chain, chains(policy.settings), policy.budget.tasks)
    by_candidate = {fit.candidate: fit for chain in fitted for fit in chain}
    return [by_candidate[candidate] for candidate in candidates(policy.settings)]


def compared(
    scanned: Scan, policy: Policy, space: Space, fits: list[Fit], passes: int, record: Record | None
) -> Clustering:
    summary = scanned.summary
    silhouette, cells = Silhouette(summary, space), space.points_of_cells(summary.cells)

    def assess(fit: Fit) -> tuple[Fit, Ints]:
        return replace(fit, silhouette=silhouette.of(fit.model)), labels_of(fit.model, cells)

    fits, labels = map(list, zip(*on_the_driver(assess, fits, policy.budget.tasks), strict=True))
    summary = with_owners(summary, labels, policy)
    chosen, reason = choose(fits, space.scale, len(summary.sample))
    return Clustering(
        replace(scanned, summary=summary), policy.settings, space, tuple(fits), chosen, reason, passes, record
    )
