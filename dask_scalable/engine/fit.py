"""A whole fit: scan the table, fit every model on the summary, refine, and choose."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.engine.passes import Runner, on_the_driver
from dask_scalable.engine.refine import refine
from dask_scalable.engine.scan import scan
from dask_scalable.errors import InputError, listed
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.compare import Silhouette, choose, labels_of
from dask_scalable.models.fitting import Candidate, Fit, Fitter, candidates, chains
from dask_scalable.models.given import GivenCentres
from dask_scalable.models.guides import SharedState, with_owners
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.choice import choose_columns, left_out_note, sources_of
from dask_scalable.sources.table import Table
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.compress import Policy
from dask_scalable.summary.summary import Summary


def fit_table(table: Table, settings: Settings, runner: Runner) -> Clustering:
    schema, notes = choose_columns(table, settings)
    page_bytes = table.page_bytes(sources_of(schema)) if settings.memory else 0
    policy = Policy(settings, Budget.of(settings, len(schema.numeric), len(schema.categorical), page_bytes))
    given = None if settings.init is None else GivenCentres(settings.init, schema)
    state = SharedState(policy, None if given is None else partial(given.model, schema))
    identifiers = scan(table, schema, policy, state, runner)
    assert state.summary is not None
    scanned = _finished(Scan(schema, state.summary, table.files, tuple(notes)), identifiers, table.name, policy)

    runner.progress.begin("Fitting", None)
    # A model that followed the scan is no start if columns were left out since.
    start_for = state.start_for if scanned.schema == schema else None
    space, fits = _fit_all(scanned, policy, given, start_for)
    for number in range(settings.refine):
        runner.progress.begin(f"Exact pass {number + 1} of {settings.refine}", table.rows)
        fits = refine(table, scanned.schema, space, fits, policy, runner)
    return _compared(scanned, policy, space, fits, passes=1 + settings.refine)


def refit(clustering: Clustering, settings: Settings) -> Clustering:
    """Other models from the stored summary. No data is read."""
    scanned = clustering.scan
    budget = Budget.of(settings, len(scanned.schema.numeric), len(scanned.schema.categorical))
    policy = Policy(replace(settings, primary="codebook", ds_cells="many"), budget)
    given = None if settings.init is None else GivenCentres(settings.init, scanned.schema)
    space, fits = _fit_all(scanned, policy, given, None)
    return replace(_compared(scanned, policy, space, fits, passes=1), settings=settings)


def _finished(scanned: Scan, identifiers: frozenset[str], name: str, policy: Policy) -> Scan:
    """Without the columns that turned out to be of no use, and with notes on what the scan found."""
    schema, summary, notes = scanned.schema, scanned.summary, list(scanned.notes)
    dropped = summary.totals.set_aside[0]
    if not summary.rows:
        cause = (
            "gaps in every row. Use --missing marginalise" if dropped else "no row of positive weight. Check --weight"
        )
        raise InputError(f"{name} has {cause}.")
    gaps = np.concatenate([summary.totals.gaps, summary.totals.category_gaps])
    ordered = schema.numeric + schema.categorical
    empty = {column.name for column, count in zip(ordered, gaps, strict=True) if count == summary.rows}
    empty -= {*identifiers, *(policy.settings.columns if len(empty) < len(ordered) else ())}
    if identifiers:
        notes.append(left_out_note(sorted(identifiers), "as identifiers"))
    if empty:
        notes.append(f"Left out, as empty in every row: {listed(sorted(empty))}.")
    if unused := identifiers | empty:
        kept = [
            np.flatnonzero([column.name not in unused for column in columns])
            for columns in (schema.numeric, schema.categorical)
        ]
        schema = replace(schema, columns=tuple(column for column in schema.columns if column.name not in unused))
        if not schema.columns:
            raise InputError(" ".join([f"{name} has no usable column.", *notes]))
        summary = summary.keeping(*kept)
    return Scan(schema, summary, scanned.files, (*notes, *_findings(schema, summary, policy)))


def _findings(schema: Schema, summary: Summary, policy: Policy) -> list[str]:
    totals, notes = summary.totals, []
    dropped, weightless = totals.set_aside
    if dropped:
        notes.append(f"Dropped {dropped:,} rows with gaps (--missing drop).")
    if weightless:
        notes.append(f"Set aside {weightless:,} rows of weight zero.")
    infinite = [f"{c.name} ({count:,})" for c, count in zip(schema.numeric, totals.infinite, strict=True) if count]
    if infinite:
        notes.append(f"Infinite values count as missing: {listed(infinite)}.")
    gaps = zip(schema.numeric + schema.categorical, [*totals.gaps, *totals.category_gaps], strict=True)
    if with_gaps := [f"{column.name} ({count:,})" for column, count in gaps if count]:
        notes.append(f"Rows with gaps are placed by the columns they have. Gaps: {listed(with_gaps)}.")
    other = summary.level_weight[: len(schema.categorical)] / summary.whole.weight[0]
    if folded := [
        f"{c.name} ({share:.0%} of rows)" for c, share in zip(schema.categorical, other, strict=True) if share
    ]:
        notes.append(
            f'Beyond the {policy.budget.categories} commonest, categories count as one "other": {listed(folded)}. '
            "Raise --max-categories to keep more, or --exclude the column."
        )
    return notes


def _fit_all(
    scanned: Scan,
    policy: Policy,
    given: GivenCentres | None,
    start_for: Callable[[Candidate, Space], KMeans | None] | None,
) -> tuple[Space, list[Fit]]:
    space = Space.of(scanned.summary, policy.standard)
    fitter = Fitter(
        scanned.summary, space, policy.settings, None if given is None else given.model(scanned.schema, space)
    )
    fitter.prepare()

    def fit_chain(chain: list[Candidate]) -> list[Fit]:
        return fitter.fit_chain(chain, start_for(chain[0], space) if start_for else None)

    fitted = on_the_driver(fit_chain, chains(policy.settings), policy.budget.tasks)
    by_candidate = {fit.candidate: fit for chain in fitted for fit in chain}
    return space, [by_candidate[candidate] for candidate in candidates(policy.settings)]


def _compared(scanned: Scan, policy: Policy, space: Space, fits: list[Fit], passes: int) -> Clustering:
    summary = scanned.summary
    silhouette, cells = Silhouette(summary, space), space.points_of_cells(summary.cells)

    def assess(fit: Fit) -> tuple[Fit, Ints]:
        return replace(fit, silhouette=silhouette.of(fit.model)), labels_of(fit.model, cells)

    fits, labels = map(list, zip(*on_the_driver(assess, fits, policy.budget.tasks), strict=True))
    summary = with_owners(summary, labels, policy)
    chosen, reason = choose(fits, space.scale, len(summary.sample))
    return Clustering(replace(scanned, summary=summary), policy.settings, space, tuple(fits), chosen, reason, passes)
