"""The checkpoint file, as docs/formats.md describes it."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.history import Progress, SourceFile, read_source_files
from dask_scalable.models.scan_state import ScanState
from dask_scalable.settings import Settings
from dask_scalable.store.archive import Archive, CorruptFile, Entry, pack
from dask_scalable.store.files import CHECKPOINT, reporting_damage
from dask_scalable.store.manifest import read_settings
from dask_scalable.store.scan_states import read_scan_state, scan_state_parts
from dask_scalable.version import __version__

FORMAT = "dask-scalable checkpoint"
VERSION = 3
_MANIFEST_NAME = CHECKPOINT.magic.decode()

# For each pass after the scan: how many of its rounds are done, and their result.
PassesSoFar = tuple[tuple[int, Any], ...]


class Job(NamedTuple):
    """What the user asked for, which is all that it takes to start again."""

    command: str  # fit, update or cube
    sources: tuple[str, ...]  # without secrets
    settings: Settings
    base: str | None = None  # the location of the model that is updated


class ReadPlan(NamedTuple):
    """The order in which a scan reads: pieces make up partitions, and partitions make up rounds.

    It is stored, so that a release that plans otherwise still knows what has been read.
    """

    file: Ints  # (n_pieces,) each piece's file, as its position among the checkpoint's files
    piece: Ints  # (n_pieces,) its number in that file
    rows: Ints  # (n_pieces,)
    pieces: Ints  # (n_partitions,) how many each partition has
    partitions: Ints  # (n_rounds,) how many each round has. Any further ones lie beyond a limit.
    fraction: Floats  # (n_partitions,) the share of each partition's rows that is sampled

    def is_read_after(self, n_rounds: int) -> Mask:
        """Tell for each piece whether the first `n_rounds` rounds read it."""
        n_partitions_read = self.partitions[:n_rounds].sum()
        n_pieces_read = self.pieces[:n_partitions_read].sum()
        return np.arange(len(self.file)) < n_pieces_read

    def rows_by_file(self, share_of_piece: Floats, n_files: int) -> list[int]:
        """Count each file's rows, taking this share of each piece."""
        rows = np.bincount(self.file, self.rows * share_of_piece, minlength=n_files)
        return [int(count) for count in rows.round().tolist()]


@dataclass(frozen=True)
class Checkpoint:
    """A job and how far it has come."""

    job: Job
    listed_files: tuple[str, ...]  # every file found at the start, even if empty or unreadable
    files: tuple[SourceFile, ...]
    progress: Progress
    plan: ReadPlan | None = None
    state: ScanState | None = None
    passes: PassesSoFar = ()
    is_finished: bool = False
    version: int = VERSION  # of the file that it was read from

    def files_at(self, state: ScanState) -> tuple[SourceFile, ...]:
        """Return the files, each with the pieces and the rows of it that `state` lacks."""
        plan = self.plan
        assert plan is not None
        is_read = plan.is_read_after(state.rounds)
        is_unread = ~is_read

        unread_pieces = defaultdict(list)
        planned = zip(plan.file[is_unread].tolist(), plan.piece[is_unread].tolist(), strict=True)
        for position, piece in planned:
            unread_pieces[self.files[position].location].append(piece)
        for location, piece in state.skipped.piece_keys:
            unread_pieces[location].append(piece)

        unread_rows = plan.rows_by_file(is_unread, len(self.files))
        share_not_sampled = 1 - np.repeat(plan.fraction, plan.pieces)
        passed_over = plan.rows_by_file(is_read * share_not_sampled, len(self.files))
        return tuple(
            file._replace(
                unread=tuple(sorted(unread_pieces[file.location])),
                unread_rows=unread_rows[position],
                passed_over=passed_over[position],
            )
            for position, file in enumerate(self.files)
        )


def to_bytes(checkpoint: Checkpoint) -> bytes:
    """Return the content of a checkpoint file."""
    arrays = {}
    if checkpoint.plan is not None:
        for name, array in checkpoint.plan._asdict().items():
            arrays[f"order/{name}"] = array

    scan_entry = None
    if checkpoint.state is not None:
        scan_entry, scan_arrays = scan_state_parts(checkpoint.state)
        arrays |= scan_arrays

    passes_entry = None
    if checkpoint.passes:
        # It knows the cube's classes, whose imports would slow the start of every fit.
        from dask_scalable.store import pass_results

        passes_entry = pass_results.encode_results(checkpoint.passes, arrays)

    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "job": checkpoint.job._asdict() | {"settings": checkpoint.job.settings.as_keywords()},
        "listed": checkpoint.listed_files,
        "files": [file.as_entry() for file in checkpoint.files],
        "pace": checkpoint.progress._asdict(),
        "finished": checkpoint.is_finished,
        "scan": scan_entry,
        "passes": passes_entry,
    }
    return pack(_MANIFEST_NAME, manifest, arrays)


def from_bytes(content: bytes, name: object) -> Checkpoint:
    """Read a checkpoint file of any known version. Errors call the file by `name`."""
    with reporting_damage(name, CHECKPOINT) as check_version:
        archive = Archive(_MANIFEST_NAME, content)
        check_version(archive.format_version(FORMAT), VERSION)
        return _read_checkpoint(archive)


def _read_checkpoint(archive: Archive) -> Checkpoint:
    """Read the job, and as much of its plan and its work as there is so far."""
    manifest = archive.manifest
    job = _read_job(manifest)
    progress = _read_progress(manifest["pace"])
    files = read_source_files(manifest["files"])
    plan = None
    if manifest["scan"] or "order/file" in archive:
        plan = _read_plan(archive, n_files=len(files))
    state = None
    if manifest["scan"]:
        state = read_scan_state(archive, manifest["scan"])
    return Checkpoint(
        job=job,
        listed_files=tuple(map(str, manifest["listed"])),
        files=files,
        progress=progress,
        plan=plan,
        state=state,
        passes=_read_passes(archive),
        is_finished=bool(manifest["finished"]),
        version=int(manifest["version"]),
    )


def _read_job(manifest: Entry) -> Job:
    """Read the job. It must have sources, and a base model if and only if it is an update."""
    entry = manifest["job"]
    job = Job(
        command=entry["command"],
        sources=tuple(map(str, entry["sources"])),
        settings=read_settings(entry["settings"], manifest),
        base=str(entry["base"]) if entry["base"] else None,
    )
    possible_commands = ("update",) if job.base else ("fit", "cube")
    if job.command not in possible_commands or not job.sources:
        raise CorruptFile("its job is unknown")
    return job


def _read_progress(entry: Entry) -> Progress:
    """Read the progress, in which only the total and the time left may be unknown."""
    numbers = {name: entry[name] for name in Progress._fields if name != "stage"}
    for name, number in numbers.items():
        if number is None and name in ("total_rows", "seconds_left"):
            continue
        if not 0 <= number < 2**63:
            raise CorruptFile("its progress is out of range")
    return Progress(stage=str(entry["stage"]), **numbers)


def _read_plan(archive: Archive, n_files: int) -> ReadPlan:
    """Read the plan, and check that its pieces, partitions and rounds fit together."""
    file_of_piece = archive.ints("order/file", None, within=(0, n_files))
    partition_sizes = archive.ints("order/pieces", None)
    n_pieces = len(file_of_piece)
    n_partitions = len(partition_sizes)
    fractions = archive.floats("order/fraction", n_partitions)
    round_sizes = archive.ints("order/partitions", None, within=(1, 2**31))
    if (
        partition_sizes.sum() != n_pieces
        or round_sizes.sum() > n_partitions
        or fractions.min() < 0
        or fractions.max() > 1
    ):
        raise CorruptFile("its plan does not add up")
    return ReadPlan(
        file=file_of_piece,
        piece=archive.ints("order/piece", n_pieces),
        rows=archive.ints("order/rows", n_pieces),
        pieces=partition_sizes,
        partitions=round_sizes,
        fraction=fractions,
    )


def _read_passes(archive: Archive) -> PassesSoFar:
    """Read the results of later passes. Those of another release are dropped, and made again."""
    manifest = archive.manifest
    if not manifest["passes"] or manifest["written_by"] != __version__:
        return ()
    from dask_scalable.store import pass_results

    return pass_results.read_results(manifest["passes"], archive)
