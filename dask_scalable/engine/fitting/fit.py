"""A whole fit: scan the table, fit every model on the summary, refine, and choose."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from dask_scalable.engine.fitting.columns import (
    columns_to_fit,
    columns_to_resume,
    settings_for_vectors,
    without_unusable_columns,
)
from dask_scalable.engine.fitting.refine import refined
from dask_scalable.engine.fitting.sharing import as_it_may_be_saved
from dask_scalable.engine.running.runner import Runner
from dask_scalable.engine.scan.scanner import Scanned, Scanner
from dask_scalable.engine.strategies.base import Strategy, UnsuitedTable
from dask_scalable.engine.strategies.choice import MANY_CELLS, strategy_for, strategy_of
from dask_scalable.history import EarlyStop, SourceFile
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.selection.importance import check_named_columns
from dask_scalable.selection.selector import size_limit
from dask_scalable.settings import SETTINGS_OF, Settings, idle_notes
from dask_scalable.sources.table import Table, no_rows_error
from dask_scalable.summary.policy import CompressionPolicy


class _ScanByStrategy(NamedTuple):
    strategy: Strategy
    policy: CompressionPolicy
    scanned: Scanned
    n_false_starts: int


def fit_table(table: Table, settings: Settings, runner: Runner) -> Clustering:
    """Cluster the table, in one scan unless the settings ask for exact passes."""
    if (resumed := runner.checkpointer.state) is not None:
        schema, notes = columns_to_resume(table, resumed)
    else:
        schema, notes = columns_to_fit(table, settings)
    _check_before_the_scan(schema, settings)
    notes += idle_notes(settings, SETTINGS_OF["fit"], is_text=table.is_text)
    settings, vector_notes = settings_for_vectors(schema, settings)
    notes += vector_notes

    strategy, policy, scanned, n_false_starts = _scan(table, schema, settings, notes, runner)
    if not scanned.scan.full_summary.rows and not scanned.scan.full_summary.totals.set_aside.any():
        raise table.no_rows_error()
    scan = without_unusable_columns(scanned.scan, scanned.state, table.name)

    runner.control.begin("Fitting" if settings.model.k else "Choosing K")
    draft = strategy.draft(scan, scanned.state, policy)
    result = refined(draft, table, scanned.partitions_read, settings, runner)
    passes = result.passes + runner.n_false_starts + n_false_starts
    return as_it_may_be_saved(replace(result, passes=passes))


def fit_partial_scan(
    state: ScanState, files: tuple[SourceFile, ...], share: float | None
) -> Clustering:
    """Fit the models on a scan that is still going on, and has read this `share` of the table."""
    name = "What has been read"
    if not state.summary.rows:
        raise no_rows_error(name)
    stop = None if share == 1 else EarlyStop("the scan had got no further", share)
    scan = Scan(state.schema, state.summary, files, state.notes, replace(state.history, stop=stop))
    scan = without_unusable_columns(scan, state, name)
    return as_it_may_be_saved(strategy_of(scan.full_summary).fit(scan, state.settings))


def _check_before_the_scan(schema: Schema, settings: Settings) -> None:
    """Raise now what the choice of K would otherwise raise after the whole scan."""
    check_named_columns(schema, settings)
    n_levels = 0  # only the scan finds the categories
    size_limit(
        settings.selection, len(schema.numeric), n_levels, settings.model.has_full_covariance
    )


def _scan(
    table: Table, schema: Schema, settings: Settings, notes: list[Note], runner: Runner
) -> _ScanByStrategy:
    """Scan by the strategy that suits the table. If its first round disagrees, use many cells."""

    def scan_by(strategy: Strategy, n_false_starts: int) -> _ScanByStrategy:
        rounds = strategy.rounds(table, schema, settings)
        scanned = Scanner(table, rounds, runner).scan(notes)
        return _ScanByStrategy(strategy, rounds.policy, scanned, n_false_starts)

    strategy = strategy_for(table, schema, settings)
    resumed = runner.checkpointer.state
    if resumed is not None and strategy_of(resumed.summary) is not strategy:
        # An earlier run has made the false start.
        return scan_by(strategy_of(resumed.summary), n_false_starts=1)
    with suppress(UnsuitedTable):
        return scan_by(strategy, n_false_starts=0)
    runner.control.log("The rows have categories, many gaps or extreme values. Starting again.")
    runner.checkpointer.forget_plan()
    return scan_by(MANY_CELLS, n_false_starts=1)
