"""A job from start to end: opening its table, taking up its checkpoint, and leaving one behind if it breaks."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from dask_scalable.engine.fitting.fit import fit_table
from dask_scalable.engine.fitting.update import open_new_rows, updated
from dask_scalable.engine.running.checkpointing import (
    Checkpointer,
    FileCheckpointer,
    MemoryCheckpointer,
)
from dask_scalable.engine.running.control import Control, Stopped
from dask_scalable.engine.running.executors import ClusterOptions
from dask_scalable.engine.running.passes import Runner, running
from dask_scalable.errors import Failure, InputError, listed
from dask_scalable.history import versions_of
from dask_scalable.models.clustering import Clustering
from dask_scalable.notes import Note
from dask_scalable.queries.cube.parts import CubeParts
from dask_scalable.settings import Section, Settings, names_in
from dask_scalable.sources.formats.files import FileTable
from dask_scalable.sources.opening import file_places_of, open_table
from dask_scalable.sources.storage.locations import Location, Options
from dask_scalable.sources.table import LateText, Table
from dask_scalable.store import checkpoint_file
from dask_scalable.store.checkpoint_file import Checkpoint, Job
from dask_scalable.store.files import (
    CHECKPOINT,
    check_replaceable,
    exists,
    read_file,
    rescue_path,
    write_file,
)
from dask_scalable.store.lock import CheckpointLock

Base = Clustering | CubeParts | None


@dataclass(frozen=True)
class RunContext:
    """What a job needs but does not depend on."""

    control: Control
    storage_options: Options = None
    placement: ClusterOptions | None = None
    checkpoint: Location | None = None
    output: Location | None = (
        None  # of a command. Without a checkpoint, one is left beside it when the job breaks.
    )
    is_resuming: bool = False


def update_job(base: Clustering | CubeParts, given: dict[str, Any], location: str | None) -> Job:
    """Files are read as they were before, but limits and weights hold for one run only."""
    if isinstance(base, CubeParts):
        from dask_scalable.engine.cubes.update import update_settings

        return Job("update", (), update_settings(base, given, location), location)
    Settings.of(given | {"fraction": given.get("fraction", 1)}, "update")
    once = dict.fromkeys(
        [*names_in(Section.STOPPING, Section.UPDATE), "sql", "unreadable", "table_version"]
    )
    return Job("update", (), base.settings.with_given(once | given), location)


def read_checkpoint(location: Location) -> Checkpoint:
    return checkpoint_file.from_bytes(read_file(location, CHECKPOINT)[1], location)


def run_job(job: Job, source: Any, base: Base, given: RunContext) -> Clustering | CubeParts:
    location, control = given.checkpoint, given.control
    job = job._replace(sources=tuple(str(Location.of(place)) for place in file_places_of(source)))
    with ExitStack() as stack:
        lock = earlier = None
        if location is not None:
            if not job.sources:
                raise InputError(
                    "<<checkpoint>> needs files as the source: nothing else can be read again after a break."
                )
            if job.command == "update" and job.base is None:
                raise InputError(
                    "An update's checkpoint must name the model's file. Save the model, and load it from there."
                )
            if given.output is not None and given.output.url == location.url:
                raise InputError("<<checkpoint>> and -o name one file. Give each its own.")
            check_replaceable(location, CHECKPOINT)
            lock = CheckpointLock(location, control.log)
            stack.callback(lock.release)
            earlier = _earlier(job, location)
            if earlier is not None and earlier.job != job:
                job, earlier = (job, None) if earlier.is_finished else (earlier.job, earlier)
        runner = stack.enter_context(running(given.placement, control, source))
        table, earlier = _opened(job, source, base, earlier, given, runner)
        while True:
            checkpointer = Checkpointer()
            if isinstance(table, FileTable):
                start = earlier or Checkpoint(job, table.listed, table.files, control.progress)
                checkpointer = (
                    FileCheckpointer(start, control, location, lock)
                    if location and lock
                    else MemoryCheckpointer(start, control)
                )
            try:
                with _kept(checkpointer, given):
                    return _result(job, table, base, replace(runner, checkpointer=checkpointer))
            except LateText as problem:
                # A model or a stored checkpoint holds the column as numbers already.
                if base or location or table is None or not table.take_as_text(problem.columns[0]):
                    raise
                runner.connect().cancel()
                control.log(
                    f"Column {problem.columns[0]!r} turns out to hold text. Starting again."
                )


def _result(job: Job, table: Table | None, base: Base, runner: Runner) -> Clustering | CubeParts:
    if isinstance(base, CubeParts):
        from dask_scalable.engine.cubes.update import updated_cube

        return updated_cube(base, table, job.settings, runner)
    if base is not None:
        return updated(base, table, job.settings, runner)
    assert table is not None
    if job.command == "cube":
        from dask_scalable.engine.cubes.build import cube_of

        return cube_of(table, job.settings, runner)
    return fit_table(table, job.settings, runner)


def _earlier(job: Job, location: Location) -> Checkpoint | None:
    if not exists(location):
        return None
    earlier = read_checkpoint(location)
    ours, theirs = job.settings.as_keywords(), earlier.job.settings.as_keywords()
    if earlier.version == 1:
        # The same command had other defaults then, with which an unfinished job goes on.
        changed = ["scale", "algorithm"] * job.settings.model.is_auto + ["variance_floor"] * (
            ours["variance_floor"] is None
        )
        ours |= {name: theirs[name] for name in changed}
    if earlier.job != job._replace(settings=Settings.of(ours)):
        differing = [f"<<{name}>>" for name in ours if ours[name] != theirs[name]] or [
            "its sources or its command"
        ]
        raise InputError(
            f"{location} is the checkpoint of another job, which differs in {listed(differing)}. Resume that job, "
            "remove the file, or give another <<checkpoint>>.",
            file=location,
        )
    return earlier


def _opened(
    job: Job, source: Any, base: Base, earlier: Checkpoint | None, given: RunContext, runner: Runner
) -> tuple[Table | None, Checkpoint | None]:
    """(the table, which is None if an update finds nothing new, the checkpoint if it is to be taken up)."""
    log, late = given.control.log, list[str]()
    # A job that ran to its end and is started again, as a nightly one is, takes the files as they are now.
    is_bound = earlier is not None and (given.is_resuming or not earlier.is_finished)
    names = set(earlier.listed if earlier else ())

    def was_listed(name: str) -> bool:
        late.extend([name] * (name not in names))
        return name in names

    only: Callable[[str], bool] | None = was_listed if is_bound else None
    pinned = versions_of(earlier.files) if earlier and is_bound else []
    table: Table | None
    if base is None:
        table = open_table(
            source,
            given.storage_options,
            job.settings.reading,
            only=only,
            spread=runner.spread,
            pinned=pinned,
        )
    else:
        if isinstance(base, CubeParts):
            columns = needed = base.schema.without(dict(job.settings.cube.measure))
            files = base.facts.files or ()
            names_of_an_array = columns.names
        else:
            columns, needed, files = base.scan.columns, base.scan.schema, base.scan.files
            names_of_an_array = base.names_for(source, columns)
        settings = job.settings.adjusted(categorical=columns.text_sources)
        table = open_new_rows(
            names_of_an_array,
            needed.sources,
            files,
            source,
            given.storage_options,
            settings,
            runner,
            only,
            pinned,
        )
        if table is None and only and (late or pinned) and not given.is_resuming:
            # The update was saved, and only the checkpoint's last write was lost.
            return _opened(job, source, base, None, given, runner)
    if earlier is None or table is None or (not is_bound and table.files != earlier.files):
        return table, None
    now = {file.location: file for file in table.files}
    changed = [
        f.location
        for f in earlier.files
        if f.location not in now or not f.has_content_of(now[f.location])
    ]
    if changed := changed or sorted(now.keys() - {file.location for file in earlier.files}):
        raise InputError(
            f"Changed or gone since {given.checkpoint} was written: {listed(changed, 5)}. Restore that, or remove the "
            "checkpoint and start again."
        )
    if late:
        given.control.notify(Note.of("late_files", files=late))
    progress = (
        "it had finished"
        if earlier.is_finished
        else f"{earlier.progress.stage.lower()}, after {earlier.progress.rows:,} rows"
    )
    log(f"Taking up {given.checkpoint}: {progress}.")
    return table, earlier


@contextmanager
def _kept(checkpointer: Checkpointer, given: RunContext) -> Iterator[None]:
    """On any break, the checkpoint is brought up to date, and the error says how to go on."""
    try:
        try:
            yield
        except Stopped:
            raise Failure("Stopped before there was a result to save.") from None
        if isinstance(checkpointer, FileCheckpointer):
            if not given.control.is_stopping:
                checkpointer.finish()
            checkpointer.close()
    except BaseException as problem:
        location = given.checkpoint
        with suppress(InputError, Failure):
            if isinstance(checkpointer, FileCheckpointer):
                checkpointer.close()
            elif (
                isinstance(checkpointer, MemoryCheckpointer)
                and isinstance(problem, KeyboardInterrupt | Failure)
                and given.output
            ):
                location = _left_beside(given.output, checkpointer.checkpoint)
        if location is not None:
            problem.add_note(how_to_resume(location, given))
        raise


def _left_beside(output: Location, checkpoint: Checkpoint) -> Location | None:
    if checkpoint.state is None and not checkpoint.passes:
        return None
    location = replace(output, url=output.url + ".checkpoint")
    content = checkpoint_file.to_bytes(checkpoint)
    try:
        check_replaceable(location, CHECKPOINT)
        if exists(location):
            _earlier(checkpoint.job, location)
        write_file(location, content)
    except InputError:
        if "://" not in location.url:
            raise
        write_file(location := rescue_path(location), content)
    return location


def how_to_resume(location: Location, given: RunContext) -> str:
    if given.output is None:
        return f"To go on from the checkpoint: dask_scalable.resume({str(location)!r})"
    command = ["dask-scalable", "resume", str(location), "-o", str(given.output)]
    return f"To go on from the checkpoint: {shlex.join(command)}"
