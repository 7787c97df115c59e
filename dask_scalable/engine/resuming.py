"""A job's checkpoint file: taking up an earlier one, and leaving one behind after a break."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from dask_scalable.engine.context import RunContext
from dask_scalable.engine.running.checkpointing import (
    Checkpointer,
    CheckpointWriter,
    FileTableCheckpointer,
)
from dask_scalable.errors import Failure, InputError, join_names
from dask_scalable.settings import Settings
from dask_scalable.sources.formats.files import FileTable
from dask_scalable.sources.storage.changes import FileChanged
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.table import Table
from dask_scalable.store import checkpoint_file
from dask_scalable.store.checkpoint_file import Checkpoint, Job
from dask_scalable.store.files import (
    CHECKPOINT,
    check_replaceable,
    has_content,
    read_file,
    rescue_path,
    write_file,
)
from dask_scalable.store.lock import CheckpointLock


def read_checkpoint(location: Location) -> Checkpoint:
    """Return the checkpoint that is stored at `location`."""
    _, content = read_file(location, CHECKPOINT)
    return checkpoint_file.from_bytes(content, location)


def check_can_checkpoint(job: Job, location: Location, output: Location | None) -> None:
    """Refuse a checkpoint from which the job could not go on, or that would replace other work."""
    if not job.sources:
        raise InputError(
            "<<checkpoint>> needs files as the source: nothing else can be read again after a "
            "break."
        )
    if job.command == "update" and job.base is None:
        raise InputError(
            "An update's checkpoint must name the model's file. Save the model, and load it from "
            "there."
        )
    if output is not None and output.url == location.url:
        raise InputError("<<checkpoint>> and -o name one file. Give each its own.")
    check_replaceable(location, CHECKPOINT)


def earlier_checkpoint(job: Job, location: Location) -> Checkpoint | None:
    """Return this job's checkpoint at `location`, if there is one. Another job's is refused."""
    if not has_content(location):
        return None
    earlier = read_checkpoint(location)
    wanted = job.settings.as_keywords()
    stored = earlier.job.settings.as_keywords()
    if earlier.version == 1:
        # The same command had other defaults then, with which an unfinished job goes on.
        if job.settings.model.is_auto:
            wanted |= {"scale": stored["scale"], "algorithm": stored["algorithm"]}
        if wanted["variance_floor"] is None:
            wanted["variance_floor"] = stored["variance_floor"]
    if earlier.job == job._replace(settings=Settings.of(wanted)):
        return earlier
    differing = [f"<<{name}>>" for name in wanted if wanted[name] != stored[name]]
    raise InputError(
        f"{location} is the checkpoint of another job, which differs in "
        f"{join_names(differing or ['its sources or its command'])}. Resume that job, "
        "remove the file, or give another <<checkpoint>>.",
        file=location,
    )


def check_same_files(table: Table, earlier: Checkpoint, location: Location | None) -> None:
    """Refuse to go on if the table's files are no longer those that the checkpoint began with."""
    files_now = {file.location: file for file in table.files}
    changed = [
        file.location
        for file in earlier.files
        if file.location not in files_now or not file.has_content_of(files_now[file.location])
    ]
    if not changed:
        changed = sorted(files_now.keys() - {file.location for file in earlier.files})
    if changed:
        raise InputError(
            f"Changed or gone since {location} was written: {join_names(changed, 5)}. Restore "
            "that, or remove the checkpoint and start again."
        )


@contextmanager
def checkpointing(
    job: Job,
    table: Table | None,
    earlier: Checkpoint | None,
    context: RunContext,
    lock: CheckpointLock | None,
) -> Iterator[Checkpointer]:
    """Give a job's checkpointer. After a break it is saved, and the error says how to go on."""
    if not isinstance(table, FileTable):
        yield Checkpointer()
        return
    first = earlier or Checkpoint(job, table.listed_names, table.files, context.control.progress)
    writer = None
    if context.checkpoint is not None and lock is not None:
        writer = CheckpointWriter(first, context.checkpoint, lock)
    checkpointer = FileTableCheckpointer(first, context.control, writer)
    try:
        yield checkpointer
        if writer is not None:
            if not context.control.is_stopping:
                checkpointer.finish()
            writer.close()
    except BaseException as problem:
        location = context.checkpoint
        # The job's own error matters more than one in saving its progress.
        with suppress(InputError, Failure):
            if writer is not None:
                writer.close()
            elif context.output is not None and isinstance(problem, KeyboardInterrupt | Failure):
                location = _left_beside(context.output, checkpointer.checkpoint)
        if location is None:
            raise
        if isinstance(problem, FileChanged):
            # Both `resume` and the same command would refuse the changed file.
            problem.add_note(f"First remove the checkpoint {location}, or restore the old file.")
        else:
            problem.add_note(how_to_resume(location, context))
        raise


def how_to_resume(location: Location, context: RunContext) -> str:
    """Return the command, or the Python call, that goes on from a checkpoint."""
    if context.output is None:
        return f"To go on from the checkpoint: dask_scalable.resume({str(location)!r})"
    command = ["dask-scalable", "resume", str(location), "-o", str(context.output)]
    return f"To go on from the checkpoint: {shlex.join(command)}"


def _left_beside(output: Location, checkpoint: Checkpoint) -> Location | None:
    """Save a checkpoint that nobody asked for, if it holds any work, and return where it is."""
    if checkpoint.state is None and not checkpoint.passes:
        return None
    location = replace(output, url=output.url + ".checkpoint")
    content = checkpoint_file.to_bytes(checkpoint)
    try:
        check_replaceable(location, CHECKPOINT)
        # Raises if another job's checkpoint is in the way.
        earlier_checkpoint(checkpoint.job, location)
        write_file(location, content)
    except InputError:
        if "://" not in location.url:
            raise
        # The store may be the very thing that broke the job.
        location = rescue_path(location)
        write_file(location, content)
    return location
