"""The model file, as docs/formats.md describes it."""

from dataclasses import asdict, replace
from typing import Any

from dask_scalable.arrays import Floats
from dask_scalable.history import ClusterDrift, Drift, files_of
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.family import Candidate, Fit
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.selection_log import Merge, RunnerUp, SelectionLog, TileTest
from dask_scalable.settings import FAMILIES
from dask_scalable.store.archive import Archive, CorruptFile, pack
from dask_scalable.store.files import MODEL, opening
from dask_scalable.store.summaries import (
    history_of,
    notes_of,
    schema_entry,
    schema_of,
    settings_of,
    space_arrays,
    space_of,
    summary_of,
    summary_parts,
)
from dask_scalable.summary.vocabulary import Vocabulary
from dask_scalable.version import __version__

FORMAT, VERSION = "dask-scalable model", 2
_FIT_ARRAYS = ("rows", "weight", "known_weight", "variance")


def to_bytes(clustering: Clustering) -> bytes:
    scan, (summary, arrays) = clustering.scan, summary_parts(clustering.scan.stored)
    arrays |= space_arrays(clustering.space)
    models = []
    for number, fit in enumerate(clustering.fits):
        entry, own = fit.family.to_stored(fit.model)
        models.append(
            asdict(fit.candidate)
            | {n: getattr(fit, n) for n in ("score", "basis", "steps", "silhouette")}
            | entry
        )
        parts = {name: getattr(fit, name) for name in _FIT_ARRAYS} | {
            "means": fit.model.means,
            "shares": fit.model.shares,
            **own,
        }
        arrays |= {f"models/{number}/{name}": array for name, array in parts.items()}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **schema_entry(scan.columns),
        **summary,
        "files": [file._asdict() for file in scan.files],
        "notes": scan.notes,
        "history": asdict(scan.history),
        "drift": clustering.drift,
        "settings": clustering.settings.as_keywords(),
        "passes": clustering.passes,
        "models": models,
        "chosen": clustering.chosen,
        "reason": clustering.reason,
        "selection": clustering.selection and asdict(clustering.selection),
    }
    # Such vectors were float32 in the scan, so the longer form would double the file for nothing.
    large = ("cells/", "models/") if scan.stored.has_cell_per_cluster else ()
    narrow = [
        name
        for name, own in arrays.items()
        if name.startswith(large) and own.ndim == 2 and _fits_float32(own)
    ]
    return pack(MODEL.magic.decode(), manifest, arrays, narrow)


def from_bytes(content: bytes, name: object) -> Clustering:
    with opening(name, MODEL) as check_version:
        archive = Archive(MODEL.magic.decode(), content)
        check_version(
            archive.manifest["version"] if archive.manifest["format"] == FORMAT else 0, VERSION
        )
        return _clustering(archive)


def _clustering(archive: Archive) -> Clustering:
    manifest = archive.manifest
    schema = schema_of(manifest)
    summary = summary_of(archive, manifest, schema, len(manifest["models"]))
    d, vocabulary, space = (
        len(summary.features.origin),
        summary.features.vocabulary,
        space_of(archive, summary),
    )
    fits = tuple(
        _fit(archive, f"models/{n}", entry, d, vocabulary)
        for n, entry in enumerate(manifest["models"])
    )
    if manifest["chosen"] not in range(len(fits)) or not summary.rows:
        raise CorruptFile("the chosen model is missing")
    scan = Scan(schema, summary, files_of(manifest["files"]), (), history_of(manifest["history"]))
    # Version 1 also stored, as text, the notes that follow from the summary.
    derived = set(map(str, scan.data_notes))
    scan = replace(
        scan, notes=tuple(note for note in notes_of(manifest["notes"]) if str(note) not in derived)
    )
    settings = settings_of(manifest["settings"], manifest)
    chosen, reason, passes = (
        int(manifest["chosen"]),
        str(manifest["reason"]),
        int(manifest["passes"]),
    )
    return Clustering(
        scan,
        settings,
        space,
        fits,
        chosen,
        reason,
        passes,
        _record(manifest["selection"]),
        _drift(manifest["drift"]),
    )


def _drift(entry: list[Any] | None) -> Drift | None:
    if entry is None:
        return None
    rows, files, ratio, shift, clusters = entry
    clusters = [
        ClusterDrift(*(x and float(x) for x in own[:2]), *map(float, own[2:])) for own in clusters
    ]
    return Drift(int(rows), int(files), float(ratio), float(shift), clusters)


def _record(entry: dict[str, Any] | None) -> SelectionLog | None:
    if entry is None:
        return None
    parts = {"rounds": TileTest, "confirmations": TileTest, "merges": Merge, "runners_up": RunnerUp}
    lists: dict[str, Any] = {
        name: [kind(**item) for item in entry[name]] for name, kind in parts.items()
    }
    record = SelectionLog(**entry | lists)
    return replace(record, components=int(record.components), notes=list(notes_of(record.notes)))


def _fit(
    archive: Archive, at: str, entry: dict[str, Any], d: int, vocabulary: Vocabulary
) -> Fit[Any]:
    def read(name: str, *shape: int | None) -> Floats:
        return archive.floats(f"{at}/{name}", *shape)

    if entry["algorithm"] not in FAMILIES or entry["basis"] not in ("summary", "rows", "pass"):
        raise CorruptFile("a model is of no known kind")
    if not (k := len(means := read("means", None, d))):
        raise CorruptFile("a model has no clusters")
    shares, candidate = (
        read("shares", k, len(vocabulary)),
        Candidate(entry["algorithm"], int(entry["k"]), int(entry["restart"])),
    )
    rows, weight, known, variance = (
        read("rows", k),
        read("weight", k),
        read("known_weight", k, d),
        read("variance", k, d),
    )
    if (
        min(rows.min(), weight.min()) <= 0
        or (known < 0).any()
        or (variance < 0).any()
        or (shares < 0).any()
    ):
        raise CorruptFile("a cluster is impossible")
    model = candidate.family.from_stored(KMeans(means, shares, vocabulary.column_of), entry, read)
    fit = Fit(
        candidate,
        model,
        rows,
        weight,
        known,
        variance,
        float(entry["score"]),
        entry["basis"],
        int(entry["steps"]),
    )
    return replace(
        fit, silhouette=None if entry["silhouette"] is None else float(entry["silhouette"])
    )


def _fits_float32(array: Floats) -> bool:
    return array.dtype.kind == "f" and bool(
        1e-20 < max(array.max(initial=0), -array.min(initial=0)) < 1e37
    )
