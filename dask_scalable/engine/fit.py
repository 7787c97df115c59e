"""A whole fit: scan the table, fit every model on the summary, refine, and choose."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from dask_scalable.arrays import Ints
from dask_scalable.engine.findings import with_findings
from dask_scalable.engine.passes import Runner, on_the_driver
from dask_scalable.engine.refine import exact_pass
from dask_scalable.engine.scan import scan
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.compare import Silhouette, choose, labels_of
from dask_scalable.models.fitting import Candidate, Fit, Fitter, candidates, chains
from dask_scalable.models.given import GivenCentres
from dask_scalable.models.guides import SharedState, with_owners
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.record import Record
from dask_scalable.models.space import Space
from dask_scalable.selection.choose import Chooser, importance_of, largest_k
from dask_scalable.settings import Settings
from dask_scalable.sources.choice import choose_columns, sources_of
from dask_scalable.sources.table import Table
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.compress import Policy


def fit_table(table: Table, settings: Settings, runner: Runner) -> Clustering:
    schema, notes = choose_columns(table, settings)
    page_bytes = table.page_bytes(sources_of(schema)) if settings.memory else 0
    policy = Policy(settings, Budget.of(settings, len(schema.numeric), len(schema.categorical), page_bytes))
    given = None if settings.init is None else GivenCentres(settings.init, schema)
    # Mistakes in these should not wait for the end of the scan.
    importance_of(schema, settings)
    largest_k(settings, len(schema.numeric), 0)
    state = SharedState(policy, None if given is None else partial(given.model, schema))
    identifiers = scan(table, schema, policy, state, runner)
    assert state.summary is not None
    scanned = with_findings(Scan(schema, state.summary, table.files, tuple(notes)), identifiers, table.name, policy)

    space, passes, record = Space.of(scanned.summary, policy.standard), 1, None
    one_pass = partial(exact_pass, table, scanned.schema, space, policy=policy, runner=runner)
    runner.progress.begin("Fitting" if settings.k else "Choosing K", None)
    if settings.k:
        # A model that followed the scan is no start if columns were left out since.
        fits = _fit_all(scanned, space, policy, given, state.start_for if scanned.schema == schema else None)
    else:
        chooser = Chooser(Fitter(scanned.summary, space, settings), scanned.schema, settings)
        fits, record = chooser.fits, chooser.record
        while passes <= settings.confirm and not chooser.has_seen_every_row:
            runner.progress.begin(f"Confirming K={record.k}", table.rows)
            fits, census = one_pass(fits, tiling=chooser.tiling())
            passes += 1
            if census is None or not chooser.reconsider(census):
                break
            fits = chooser.fits
    for number in range(settings.refine):
        runner.progress.begin(f"Exact pass {number + 1} of {settings.refine}", table.rows)
        fits = one_pass(fits)[0]
    return _compared(scanned, policy, space, fits, passes + settings.refine, record)


def refit(clustering: Clustering, settings: Settings) -> Clustering:
    """Other models from the stored summary. No data is read."""
    scanned = clustering.scan
    budget = Budget.of(settings, len(scanned.schema.numeric), len(scanned.schema.categorical))
    policy = Policy(replace(settings, primary="codebook", ds_cells="many"), budget)
    given = None if settings.init is None else GivenCentres(settings.init, scanned.schema)
    space, record = Space.of(scanned.summary, policy.standard), None
    if settings.k:
        fits = _fit_all(scanned, space, policy, given, None)
    else:
        chooser = Chooser(Fitter(scanned.summary, space, settings), scanned.schema, settings)
        fits, record = chooser.fits, chooser.record
    return replace(_compared(scanned, policy, space, fits, 1, record), settings=settings)


def _fit_all(
    scanned: Scan,
    space: Space,
    policy: Policy,
    given: GivenCentres | None,
    start_for: Callable[[Candidate, Space], KMeans | None] | None,
) -> list[Fit]:
    fitter = Fitter(
        scanned.summary, space, policy.settings, None if given is None else given.model(scanned.schema, space)
    )
    fitter.prepare()

    def fit_chain(chain: list[Candidate]) -> list[Fit]:
        return fitter.fit_chain(chain, start_for(chain[0], space) if start_for else None)

    fitted = on_the_driver(fit_chain, chains(policy.settings), policy.budget.tasks)
    by_candidate = {fit.candidate: fit for chain in fitted for fit in chain}
    return [by_candidate[candidate] for candidate in candidates(policy.settings)]


def _compared(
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
