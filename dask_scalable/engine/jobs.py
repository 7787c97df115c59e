"""A job from start to end: open its table, take up its checkpoint, and compute its result."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

from dask_scalable.engine.context import RunContext
from dask_scalable.engine.fitting.fit import fit_table
from dask_scalable.engine.fitting.update import update_clustering
from dask_scalable.engine.holdings.new_rows import HeldRows, SourceRequest, open_new_rows
from dask_scalable.engine.resuming import (
    check_can_checkpoint,
    check_same_files,
    checkpointing,
    earlier_checkpoint,
)
from dask_scalable.engine.running.control import Stopped
from dask_scalable.engine.running.runner import Runner, running
from dask_scalable.errors import Failure
from dask_scalable.history import last_table_versions
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.notes import Note
from dask_scalable.queries.cube.parts import CubeParts
from dask_scalable.schema import Schema
from dask_scalable.settings import Section, Settings, names_in
from dask_scalable.sources.lakes.renaming import ColumnPath
from dask_scalable.sources.opening import open_table
from dask_scalable.sources.recognition import file_places_of
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.table import LateText, Table
from dask_scalable.store.checkpoint_file import Checkpoint, Job
from dask_scalable.store.lock import CheckpointLock

# What an update adds its rows to. Other jobs have None.
Base = Clustering | CubeParts | None

_FOR_ONE_RUN = [*names_in(Section.STOPPING, Section.UPDATE), "sql", "unreadable", "table_version"]


class _JobInput(NamedTuple):
    table: Table | None  # None if an update finds nothing new
    earlier: Checkpoint | None  # if the job is to go on from it


class _ListedAtTheStart:
    """A filter that passes the files that a job began with, and remembers the others."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = set(names)
        self.late_names: list[str] = []

    def __call__(self, name: str) -> bool:
        if name not in self._names:
            self.late_names.append(name)
        return name in self._names


def update_job(base: Clustering | CubeParts, given: dict[str, Any], location: str | None) -> Job:
    """Return the job that updates `base`, which is stored at `location` if anywhere.

    Files are read as they were before, but limits and weights hold for one run only.
    """
    if isinstance(base, CubeParts):
        from dask_scalable.engine.cubes.update import update_settings

        return Job("update", (), update_settings(base, given, location), location)
    # Checks the given settings by themselves. A sampled scan's own need of a size is seen below.
    Settings.of(given | {"fraction": given.get("fraction", 1)}, "update")
    settings = base.settings.with_given(dict.fromkeys(_FOR_ONE_RUN) | given)
    return Job("update", (), settings, location)


def run_job(job: Job, source: Any, base: Base, context: RunContext) -> Clustering | CubeParts:
    """Run a fit, the building of a cube, or the update of `base`, on the rows of `source`."""
    job = job._replace(sources=tuple(str(Location.of(place)) for place in file_places_of(source)))
    with ExitStack() as stack:
        lock = None
        earlier = None
        if context.checkpoint is not None:
            check_can_checkpoint(job, context.checkpoint, context.output)
            lock = CheckpointLock(context.checkpoint, context.control.log)
            stack.callback(lock.release)
            earlier = earlier_checkpoint(job, context.checkpoint)
        if earlier is not None and earlier.job != job:
            # It was begun under older defaults, which hold only until it is finished.
            if earlier.is_finished:
                earlier = None
            else:
                job = earlier.job

        runner = stack.enter_context(running(context.placement, context.control, source))
        table, earlier = _opened(job, source, base, earlier, context, runner)
        while True:
            try:
                with checkpointing(job, table, earlier, context, lock) as checkpointer:
                    return _result(job, table, base, replace(runner, checkpointer=checkpointer))
            except LateText as problem:
                column = problem.columns[0]
                # A model or a stored checkpoint holds the column as numbers already.
                if base or context.checkpoint or table is None or not table.take_as_text(column):
                    raise
                runner.executor().cancel()
                runner = replace(runner, n_false_starts=runner.n_false_starts + 1)
                context.control.log(f"Column {column!r} turns out to hold text. Starting again.")


def _result(job: Job, table: Table | None, base: Base, runner: Runner) -> Clustering | CubeParts:
    """Do the job's work. The code of cubes is imported only for them, so that a fit starts soon."""
    try:
        if isinstance(base, CubeParts):
            from dask_scalable.engine.cubes.update import update_cube

            return update_cube(base, table, job.settings, runner)
        if base is not None:
            return update_clustering(base, table, job.settings, runner)
        assert table is not None
        if job.command == "cube":
            from dask_scalable.engine.cubes.build import build_cube_parts

            return build_cube_parts(table, job.settings, runner)
        return fit_table(table, job.settings, runner)
    except Stopped:
        raise Failure("Stopped before there was a result to save.") from None


def _opened(
    job: Job,
    source: Any,
    base: Base,
    earlier: Checkpoint | None,
    context: RunContext,
    runner: Runner,
) -> _JobInput:
    """Open the job's table, and decide whether to go on from the `earlier` checkpoint."""
    request = SourceRequest(source, context.storage_options, job.settings.reading)
    if earlier is None:
        return _JobInput(_table(job, request, base, runner), None)

    if earlier.is_finished and not context.is_resuming:
        # A job that ran to its end and is started again, as a nightly one is, takes the files as
        # they are now.
        table = _table(job, request, base, runner)
        if table is None or table.files != earlier.files:
            return _JobInput(table, None)
    else:
        was_listed = _ListedAtTheStart(earlier.listed_files)
        pinned = last_table_versions(earlier.files)
        table = _table(job, request._replace(only=was_listed, pinned=pinned), base, runner)
        if table is None:
            if (was_listed.late_names or pinned) and not context.is_resuming:
                # The update was saved, and only the checkpoint's last write was lost.
                table = _table(job, request, base, runner)
            return _JobInput(table, None)
        check_same_files(table, earlier, context.checkpoint)
        if was_listed.late_names:
            context.control.notify(Note.of("late_files", files=was_listed.late_names))

    progress = f"{earlier.progress.stage.lower()}, after {earlier.progress.rows:,} rows"
    if earlier.is_finished:
        progress = "it had finished"
    context.control.log(f"Taking up {context.checkpoint}: {progress}.")
    return _JobInput(table, earlier)


def _table(job: Job, request: SourceRequest, base: Base, runner: Runner) -> Table | None:
    """Open the whole source, or for an update, the part of it that `base` does not hold."""
    if base is None:
        source, options, reading, only, pinned = request
        return open_table(source, options, reading, only=only, spread=runner.spread, pinned=pinned)
    if isinstance(base, CubeParts):
        columns = base.schema.without(dict(job.settings.cube.measure))
        held = HeldRows(base.metadata.files or (), columns.names, _paths_of(columns))
    else:
        columns = base.scan.columns
        array_names = base.array_column_names(request.source, columns)
        held = HeldRows(base.scan.files, array_names, _paths_of(base.scan.schema))
    # What the base holds as text must not be taken for numbers in the new rows.
    reading = replace(request.settings, text_columns=tuple(columns.text_sources))
    return open_new_rows(request._replace(settings=reading), held, runner)


def _paths_of(schema: Schema) -> list[ColumnPath]:
    """Return the paths of the schema's columns, and of its weight."""
    paths = [column.path for column in schema.columns]
    if schema.weight:
        paths.append((schema.weight,))
    return paths
