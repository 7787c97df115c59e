"""A scan between two rounds, as a checkpoint holds it under the key `scan`."""

from dataclasses import asdict
from typing import Any

from dask_scalable.history import Skipped
from dask_scalable.models.family import Candidate
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.scan_state import QuantizerInputs, RunningModel, ScanState
from dask_scalable.schema import Schema
from dask_scalable.settings import MAX_MODELS
from dask_scalable.store.archive import Archive, ArchiveParts, CorruptFile, Entry
from dask_scalable.store.manifest import (
    read_history,
    read_notes,
    read_rounds,
    read_schema,
    read_settings,
    schema_entry,
)
from dask_scalable.store.summaries import read_space, read_summary, space_arrays, summary_parts
from dask_scalable.summary.summary import Summary

_LABEL_RANGE = (0, 2**20)


def scan_state_parts(state: ScanState) -> ArchiveParts:
    """Return the entry and the arrays from which a scan can go on."""
    summary = summary_parts(state.summary)
    arrays = summary.arrays | space_arrays(state.space)

    model_entries = []
    for number, (candidate, running) in enumerate(state.running_models.items()):
        model_entries.append(asdict(candidate) | {"rounds": running.rounds})
        arrays[f"models/{number}/means"] = running.model.means
        arrays[f"models/{number}/shares"] = running.model.shares

    # The next round may have been sent already. It is then sent again with the same guide.
    guide_entry = None
    if (inputs := state.in_flight.get(state.rounds)) is not None:
        guide = _guide_parts(inputs)
        guide_entry = guide.entry
        arrays |= guide.arrays

    entry = {
        **summary.entry,
        **schema_entry(state.schema),
        "settings": state.settings.as_keywords(),
        "notes": state.notes,
        "identifiers": sorted(state.identifiers),
        "history": asdict(state.history),
        "unlike": state.unlike,
        "losses": state.skipped,
        "models": model_entries,
        "guide": guide_entry,
    }
    return ArchiveParts(entry, arrays)


def _guide_parts(inputs: QuantizerInputs) -> ArchiveParts:
    """Return the entry and the arrays of what the round in flight was guided by."""
    entry, arrays = summary_parts(inputs.summary, prefix="guide/")
    entry["models"] = len(inputs.labels)
    for number, labels in enumerate(inputs.labels):
        arrays[f"guide/labels/{number}"] = labels
    if inputs.cell_of_word is not None:
        arrays["guide/cell_of_word"] = inputs.cell_of_word
    return ArchiveParts(entry, arrays)


def read_scan_state(archive: Archive, entry: Entry) -> ScanState:
    """Read and check what `scan_state_parts` wrote."""
    schema = read_schema(entry)
    summary = read_summary(archive, entry, schema, n_models=MAX_MODELS)
    running_models = _read_running_models(archive, entry["models"], summary.features)
    history = read_history(entry["history"])
    in_flight = {}
    if entry["guide"] is not None:
        next_round = len(history.rounds)
        in_flight[next_round] = _read_guide(archive, entry["guide"], schema, len(summary.cells))
    return ScanState(
        schema=schema,
        settings=read_settings(entry["settings"], archive.manifest),
        notes=read_notes(entry["notes"]),
        summary=summary,
        space=read_space(archive, summary),
        running_models=running_models,
        in_flight=in_flight,
        identifiers=frozenset(map(str, entry["identifiers"])),
        history=history,
        unlike=int(entry["unlike"]),
        skipped=_read_losses(entry["losses"]),
    )


def _read_running_models(
    archive: Archive, entries: list[Entry], features: Summary
) -> dict[Candidate, RunningModel]:
    """Read the K-means models that follow the scan. `features` has the columns that they use."""
    running_models = {}
    for number, entry in enumerate(entries):
        means = archive.floats(f"models/{number}/means", None, len(features.origin))
        shares = archive.floats(f"models/{number}/shares", len(means), len(features.vocabulary))
        model = KMeans(means, shares, features.vocabulary.column_of)
        if not len(model):
            raise CorruptFile("a model has no clusters")
        candidate = Candidate(str(entry["algorithm"]), int(entry["k"]), int(entry["restart"]))
        running_models[candidate] = RunningModel(model, read_rounds(entry["rounds"]))
    return running_models


def _read_guide(
    archive: Archive, entry: Entry, schema: Schema, n_scan_cells: int
) -> QuantizerInputs:
    """Read what `_guide_parts` wrote. Its words stand for cells of the scan's own summary."""
    summary = read_summary(archive, entry, schema, n_models=MAX_MODELS, prefix="guide/")
    n_words = len(summary.cells)
    labels = [
        archive.ints(f"guide/labels/{number}", n_words, within=_LABEL_RANGE)
        for number in range(entry["models"])
    ]
    cell_of_word = None
    if "guide/cell_of_word" in archive:
        cell_of_word = archive.ints("guide/cell_of_word", n_words, within=(0, n_scan_cells))
    return QuantizerInputs(summary, labels, cell_of_word)


def _read_losses(entry: list[Any]) -> Skipped:
    """Read what reading left out or counted. Version 1 has no counts."""
    stored = Skipped(*entry)
    return Skipped(
        skipped=[(str(file), int(number), str(why)) for file, number, why in stored.skipped],
        blank_rows=int(stored.blank_rows),
        counts=[(str(what), str(name), int(count)) for what, name, count in stored.counts],
    )
