"""Taking new rows into a model."""

from dataclasses import replace

from dask_scalable.engine.fitting.merge import join_rows
from dask_scalable.engine.holdings.records import files_after
from dask_scalable.engine.running.runner import Runner
from dask_scalable.engine.scan.scanner import Scanner
from dask_scalable.engine.strategies.base import Joining
from dask_scalable.engine.strategies.choice import strategy_of
from dask_scalable.history import share_read
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.notes import Note
from dask_scalable.settings import Section, Settings, idle_notes, names_in
from dask_scalable.sources.decoding.column_selection import check_has_columns
from dask_scalable.sources.table import Table
from dask_scalable.summary.summary import Summary


def update_clustering(
    base: Clustering, table: Table | None, settings: Settings, runner: Runner
) -> Clustering:
    """Return the model with the rows of `table`, which is None if the source has nothing new."""
    if table is None:
        return _unchanged(base, runner)
    old = base.scan
    strategy = strategy_of(old.full_summary)
    notes = _checked_columns(old, table) + idle_notes(settings, names_in(Section.STOPPING))
    old_rows = _old_rows(old, table, settings.job.decay)
    # Naming the columns keeps them all, even one that looks like an identifier in the new rows.
    sources = tuple(column.source for column in old.columns.columns)
    scan_settings = settings.adjusted(init=None, exclude=None, columns=sources)
    rounds = strategy.rounds(table, old.columns, scan_settings, old_rows)
    scanned = Scanner(table, rounds, runner).scan(notes)

    new = scanned.scan
    summaries = rounds.with_base(new.full_summary)
    n_rows = sum(summary.rows for summary in summaries)
    if n_rows == old_rows.rows:
        for note in new.history.skipped:
            runner.control.notify(note)
        return _unchanged(base, runner)

    runner.control.begin("Fitting")
    new = replace(new, notes=(*new.notes, *strategy.notes_on_new_rows(old, new.full_summary)))
    # The scan's settings have any changes that the user made while it ran.
    final_settings = scanned.state.settings.adjusted(
        columns=settings.features.columns, exclude=settings.features.exclude
    )
    joining = Joining(
        base=base,
        summaries=summaries,
        scan=_with_old_record(new, old, n_rows),
        settings=final_settings,
        n_new_files=len(new.files),
        decay=settings.job.decay,
    )
    return join_rows(joining)


def _unchanged(base: Clustering, runner: Runner) -> Clustering:
    runner.control.log("There are no new rows, so the model stays as it was.")
    return base


def _checked_columns(old: Scan, table: Table) -> list[Note]:
    """Refuse a table that lacks a clustered column, and return notes on lesser matters."""
    # A described column, such as an outcome, may not be known yet for new rows.
    schema = old.columns.in_table
    clustered = old.schema.in_table
    absent = [
        column.name
        for column in schema.columns
        if column.source not in table.schema.names and column not in clustered.columns
    ]
    notes = check_has_columns(table, schema.without(absent))
    notes += [Note.of("absent_column", name, columns=[name], files=[table.name]) for name in absent]
    return notes


def _old_rows(old: Scan, table: Table, decay: float) -> Summary:
    """Return the model's summary, as it is to count beside the new rows."""
    summary = old.full_summary.reweighted(decay)
    if table.files or old.files or old.columns.key:
        return summary
    # Without files or keys, old and new rows would have the same numbers.
    return summary.without_ids()


def _with_old_record(new: Scan, old: Scan, n_rows: int) -> Scan:
    """Return the new scan, with the files and the omissions of both. They hold `n_rows` in all."""
    files = files_after(old.files, new.files)
    stop = new.history.stop or old.history.stop
    if stop is not None:
        # Only files tell what share of the table has been read by now.
        share = share_read(n_rows, files) if new.files and old.files else None
        stop = None if share == 1 else stop._replace(share=share)

    tried = {file.location for file in new.files}
    tried.update(name for note in new.history.skipped for name in note.files)
    still_skipped = [note for note in old.history.skipped if tried.isdisjoint(note.files)]
    history = replace(new.history, stop=stop, skipped=[*still_skipped, *new.history.skipped])
    return replace(new, files=tuple(files), history=history)
