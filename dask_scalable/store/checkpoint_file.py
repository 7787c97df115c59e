"""The checkpoint file, as docs/formats.md describes it."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.history import Progress, Skipped, SourceFile, files_of
from dask_scalable.models.family import Candidate
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.rounds import QuantizerInputs, RunningModel, ScanState
from dask_scalable.settings import MAX_MODELS, Settings
from dask_scalable.store.archive import Archive, CorruptFile, pack
from dask_scalable.store.files import CHECKPOINT, opening
from dask_scalable.store.summaries import (
    Entry,
    history_of,
    notes_of,
    rounds_of,
    schema_entry,
    schema_of,
    settings_of,
    space_arrays,
    space_of,
    summary_of,
    summary_parts,
)
from dask_scalable.version import __version__

FORMAT, VERSION = "dask-scalable checkpoint", 2


class Job(NamedTuple):
    command: str  # fit, update or cube
    sources: tuple[str, ...]  # without secrets
    settings: Settings
    base: str | None = None  # the model that is updated


class ReadPlan(NamedTuple):
    """A scan's plan. It is stored, so that a release that plans otherwise still knows what has been read."""

    file: Ints  # of each piece, as its place among the checkpoint's files
    piece: Ints
    rows: Ints
    pieces: Ints  # in each partition
    partitions: Ints  # in each round. Any further ones lie beyond a limit.
    fraction: Floats  # of each partition's rows


@dataclass(frozen=True)
class Checkpoint:
    job: Job
    listed: tuple[str, ...]  # every file found at the start, even if empty or unreadable
    files: tuple[SourceFile, ...]
    progress: Progress
    order: ReadPlan | None = None
    state: ScanState | None = None
    passes: tuple[tuple[int, Any], ...] = ()  # the rounds done of each later pass, and their result
    is_finished: bool = False
    version: int = VERSION  # as it was read

    def files_at(self, state: ScanState) -> tuple[SourceFile, ...]:
        """With what the scan's state lacks of each."""
        order, unread = self.order, dict[str, list[int]]()
        assert order is not None
        is_read = (
            np.arange(len(order.file))
            < order.pieces[: order.partitions[: state.rounds].sum()].sum()
        )
        for file, piece in zip(
            order.file[~is_read].tolist(), order.piece[~is_read].tolist(), strict=True
        ):
            unread.setdefault(self.files[file].location, []).append(piece)
        for name, piece, _ in state.skipped.skipped:
            unread.setdefault(name, []).append(piece)
        shares = ~is_read, is_read * (1 - np.repeat(order.fraction, order.pieces))
        left, passed = (
            np.bincount(order.file, order.rows * share, len(self.files)).round().tolist()
            for share in shares
        )
        return tuple(
            file._replace(
                unread=tuple(sorted(unread.get(file.location, ()))),
                unread_rows=int(a),
                passed_over=int(b),
            )
            for file, a, b in zip(self.files, left, passed, strict=True)
        )


def to_bytes(checkpoint: Checkpoint) -> bytes:
    arrays = (
        {f"order/{name}": array for name, array in checkpoint.order._asdict().items()}
        if checkpoint.order
        else {}
    )
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "job": checkpoint.job._asdict() | {"settings": checkpoint.job.settings.as_keywords()},
        "listed": checkpoint.listed,
        "files": [file._asdict() for file in checkpoint.files],
        "pace": checkpoint.progress._asdict(),
        "finished": checkpoint.is_finished,
        "scan": checkpoint.state and _scan_entry(checkpoint.state, arrays),
        "passes": _results().entry_of(checkpoint.passes, arrays) if checkpoint.passes else None,
    }
    return pack(CHECKPOINT.magic.decode(), manifest, arrays)


def _results() -> Any:
    """It knows the cube's classes, whose imports would slow the start of every fit."""
    from dask_scalable.store import pass_results

    return pass_results


def _scan_entry(state: ScanState, arrays: dict[str, Floats]) -> Entry:
    entry, own = summary_parts(state.summary)
    arrays |= own | space_arrays(state.space)
    for number, (model, _) in enumerate(state.running_models.values()):
        arrays |= {f"models/{number}/means": model.means, f"models/{number}/shares": model.shares}
    quantizer = None
    if (inputs := state.in_flight.get(state.rounds)) is not None:
        quantizer, own = summary_parts(inputs.summary, "guide/")
        quantizer["models"] = len(inputs.labels)
        arrays |= own | {
            f"guide/labels/{number}": labels for number, labels in enumerate(inputs.labels)
        }
        arrays |= {} if inputs.cell_of_word is None else {"guide/cell_of_word": inputs.cell_of_word}
    return (
        entry
        | schema_entry(state.schema)
        | {
            "settings": state.settings.as_keywords(),
            "notes": state.notes,
            "identifiers": sorted(state.identifiers),
            "history": asdict(state.history),
            "unlike": state.unlike,
            "losses": state.skipped,
            "models": [
                asdict(candidate) | {"rounds": own.rounds}
                for candidate, own in state.running_models.items()
            ],
            "guide": quantizer,
        }
    )


def from_bytes(content: bytes, name: object) -> Checkpoint:
    with opening(name, CHECKPOINT) as check_version:
        archive = Archive(CHECKPOINT.magic.decode(), content)
        manifest = archive.manifest
        check_version(manifest["version"] if manifest["format"] == FORMAT else 0, VERSION)
        given, progress = manifest["job"], manifest["pace"]
        job = Job(
            given["command"],
            tuple(map(str, given["sources"])),
            settings_of(given["settings"], manifest),
            str(given["base"]) if given["base"] else None,
        )
        if (
            job.command not in ("fit", "update", "cube")
            or (job.command == "update") != bool(job.base)
            or not job.sources
        ):
            raise CorruptFile("its job is unknown")
        numbers: list[Any] = [progress[key] for key in Progress._fields[1:]]
        for key, number in zip(Progress._fields[1:], numbers, strict=True):
            if not (
                (number is None and key in ("total_rows", "seconds_left")) or 0 <= number < 2**63
            ):
                raise CorruptFile("its progress is out of range")
        return Checkpoint(
            job,
            tuple(map(str, manifest["listed"])),
            files_of(manifest["files"]),
            Progress(str(progress["stage"]), *numbers),
            _order(archive, len(manifest["files"]))
            if manifest["scan"] or "order/file" in archive
            else None,
            _state(archive, manifest["scan"]) if manifest["scan"] else None,
            _results().results_of(manifest["passes"], archive)
            if manifest["passes"] and manifest["written_by"] == __version__
            else (),
            bool(manifest["finished"]),
            int(manifest["version"]),
        )


def _order(archive: Archive, files: int) -> ReadPlan:
    file, pieces = (
        archive.ints("order/file", None, within=(0, files)),
        archive.ints("order/pieces", None),
    )
    fraction, partitions = (
        archive.floats("order/fraction", len(pieces)),
        archive.ints("order/partitions", None, within=(1, 2**31)),
    )
    if (
        pieces.sum() != len(file)
        or partitions.sum() > len(pieces)
        or not 0 <= fraction.min() <= fraction.max() <= 1
    ):
        raise CorruptFile("its plan does not add up")
    return ReadPlan(
        file,
        archive.ints("order/piece", len(file)),
        archive.ints("order/rows", len(file)),
        pieces,
        partitions,
        fraction,
    )


def _state(archive: Archive, entry: Entry) -> ScanState:
    schema = schema_of(entry)
    summary = summary_of(archive, entry, schema, MAX_MODELS)
    running_models, inputs, vocabulary = {}, None, summary.features.vocabulary
    for number, own in enumerate(entry["models"]):
        means = archive.floats(f"models/{number}/means", None, len(summary.features.origin))
        model = KMeans(
            means,
            archive.floats(f"models/{number}/shares", len(means), len(vocabulary)),
            vocabulary.column_of,
        )
        if not len(model):
            raise CorruptFile("a model has no clusters")
        running_models[Candidate(str(own["algorithm"]), int(own["k"]), int(own["restart"]))] = (
            RunningModel(model, rounds_of(own["rounds"]))
        )
    if (quantizer := entry["guide"]) is not None:
        basis = summary_of(archive, quantizer, schema, MAX_MODELS, "guide/")
        n, words = len(basis.cells), None
        labels = [
            archive.ints(f"guide/labels/{i}", n, within=(0, 2**20))
            for i in range(quantizer["models"])
        ]
        if "guide/cell_of_word" in archive:
            words = archive.ints("guide/cell_of_word", n, within=(0, len(summary.cells)))
        inputs = QuantizerInputs(basis, labels, words)
    skipped, blank_rows, counts = Skipped(*entry["losses"])
    return ScanState(
        schema,
        settings_of(entry["settings"], archive.manifest),
        notes_of(entry["notes"]),
        summary,
        space_of(archive, summary),
        running_models,
        {len(entry["history"]["rounds"]): inputs} if inputs else {},
        frozenset(map(str, entry["identifiers"])),
        history_of(entry["history"]),
        int(entry["unlike"]),
        Skipped(
            [(str(file), int(number), str(why)) for file, number, why in skipped],
            int(blank_rows),
            [(str(what), str(name), int(count)) for what, name, count in counts],
        ),
    )
