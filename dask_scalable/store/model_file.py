"""The model file, as docs/formats.md describes it."""

from dataclasses import asdict, replace
from typing import Any

from dask_scalable.arrays import Floats
from dask_scalable.history import ClusterDrift, Drift, read_source_files
from dask_scalable.models.family import Candidate, Fit
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.selection_log import Merge, RunnerUp, SelectionLog, TileTest
from dask_scalable.schema import Schema
from dask_scalable.settings import FAMILIES
from dask_scalable.store.archive import (
    Archive,
    ArchiveParts,
    CorruptFile,
    Entry,
    UnwrittenArchive,
    pack,
)
from dask_scalable.store.files import MODEL, reporting_damage
from dask_scalable.store.manifest import (
    read_history,
    read_notes,
    read_optional,
    read_schema,
    read_settings,
    schema_entry,
)
from dask_scalable.store.summaries import read_space, read_summary, space_arrays, summary_parts
from dask_scalable.summary.summary import Summary
from dask_scalable.version import __version__

FORMAT = "dask-scalable model"
VERSION = 3
_MANIFEST_NAME = MODEL.magic.decode()

# An array is stored as float32 only if its largest magnitude lies between these.
_MIN_FLOAT32_MAGNITUDE = 1e-20
_MAX_FLOAT32_MAGNITUDE = 1e37


def to_bytes(clustering: Clustering) -> bytes:
    """Return the content of a model file. Equal models give equal bytes."""
    manifest, arrays = _model_parts(clustering)
    return pack(_MANIFEST_NAME, manifest, arrays, as_float32=_float32_names(arrays))


def as_stored(clustering: Clustering) -> Clustering:
    """Return what would be read from the clustering's file, without making the file."""
    manifest, arrays = _model_parts(clustering)
    return _read_clustering(UnwrittenArchive(manifest, arrays, _float32_names(arrays)))


def _model_parts(clustering: Clustering) -> ArchiveParts:
    """Return the whole manifest, and all arrays."""
    scan = clustering.scan
    summary = summary_parts(scan.full_summary)
    fits = [_fit_parts(fit, f"models/{number}") for number, fit in enumerate(clustering.fits)]
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **schema_entry(scan.columns),
        **summary.entry,
        "files": [file.as_entry() for file in scan.files],
        "notes": scan.notes,
        "history": asdict(scan.history),
        "drift": clustering.drift,
        "settings": clustering.settings.without_secret_sql().as_keywords(),
        "passes": clustering.passes,
        "models": [fit.entry for fit in fits],
        "chosen": clustering.chosen,
        "reason": clustering.reason,
        "selection": None if clustering.selection is None else asdict(clustering.selection),
    }
    arrays = summary.arrays | space_arrays(clustering.space)
    for fit in fits:
        arrays |= fit.arrays
    return ArchiveParts(manifest, arrays)


def _fit_parts(fit: Fit[Any], folder: str) -> ArchiveParts:
    """Return one fitted model's entry, and its arrays, whose names start with `folder`."""
    family_entry, family_arrays = fit.family.to_stored(fit.model)
    entry = {
        **asdict(fit.candidate),
        "score": fit.score,
        "basis": fit.basis,
        "steps": fit.steps,
        "silhouette": fit.silhouette,
        **family_entry,
    }
    arrays = {
        "rows": fit.rows,
        "weight": fit.weight,
        "known_weight": fit.known_weight,
        "variance": fit.variance,
        "means": fit.model.means,
        "shares": fit.model.shares,
        **family_arrays,
    }
    if fit.stability is not None:
        entry["has_stability"] = True
        arrays["stability"] = fit.stability
    return ArchiveParts(entry, {f"{folder}/{name}": array for name, array in arrays.items()})


def _float32_names(arrays: dict[str, Floats]) -> list[str]:
    """Return the names of the arrays to store as float32.

    Nearest rows are kept for vectors that were float32 in the scan. For their cells and centres,
    the longer form would double the file for nothing.
    """
    if "nearest/id" not in arrays:
        return []
    return [
        name
        for name, array in arrays.items()
        if name.startswith(("cells/", "models/")) and array.ndim == 2 and _fits_float32(array)
    ]


def _fits_float32(array: Floats) -> bool:
    if array.dtype.kind != "f":
        return False
    magnitude = max(array.max(initial=0), -array.min(initial=0))
    return bool(_MIN_FLOAT32_MAGNITUDE < magnitude < _MAX_FLOAT32_MAGNITUDE)


def from_bytes(content: bytes, name: object) -> Clustering:
    """Read a model file of any known version. Errors call the file by `name`."""
    with reporting_damage(name, MODEL) as check_version:
        archive = Archive(_MANIFEST_NAME, content)
        check_version(archive.format_version(FORMAT), VERSION)
        return _read_clustering(archive)


def _read_clustering(archive: Archive) -> Clustering:
    """Read the summary, the models on it, and how they came about."""
    manifest = archive.manifest
    schema = read_schema(manifest)
    summary = read_summary(archive, manifest, schema, n_models=len(manifest["models"]))
    space = read_space(archive, summary)
    fits = tuple(
        _read_fit(archive, f"models/{number}", entry, summary.features)
        for number, entry in enumerate(manifest["models"])
    )
    if manifest["chosen"] not in range(len(fits)) or not summary.rows:
        raise CorruptFile("the chosen model is missing")
    return Clustering(
        scan=_read_scan(manifest, schema, summary),
        settings=read_settings(manifest["settings"], manifest),
        space=space,
        fits=fits,
        chosen=int(manifest["chosen"]),
        reason=str(manifest["reason"]),
        passes=int(manifest["passes"]),
        selection=_read_selection(manifest["selection"]),
        drift=_read_drift(manifest["drift"]),
    )


def _read_scan(manifest: Entry, schema: Schema, summary: Summary) -> Scan:
    """Read the files, the history and the notes that go with the summary."""
    files = read_source_files(manifest["files"])
    history = read_history(manifest["history"])
    scan = Scan(schema, summary, files, notes=(), history=history)
    # Version 1 also stored, as text, the notes that follow from the summary.
    derived_texts = {str(note) for note in scan.data_notes}
    notes = tuple(note for note in read_notes(manifest["notes"]) if str(note) not in derived_texts)
    return replace(scan, notes=notes)


def _read_fit(archive: Archive, folder: str, entry: Entry, features: Summary) -> Fit[Any]:
    """Read one fitted model. `features` is the summary of the columns that it clusters on."""

    def read_array(name: str, *shape: int | None) -> Floats:
        return archive.floats(f"{folder}/{name}", *shape)

    if entry["algorithm"] not in FAMILIES or entry["basis"] not in ("summary", "rows", "pass"):
        raise CorruptFile("a model is of no known kind")
    n_features = len(features.origin)
    means = read_array("means", None, n_features)
    k = len(means)
    if not k:
        raise CorruptFile("a model has no clusters")
    shares = read_array("shares", k, len(features.vocabulary))
    rows = read_array("rows", k)
    weight = read_array("weight", k)
    known_weight = read_array("known_weight", k, n_features)
    variance = read_array("variance", k, n_features)
    has_empty_cluster = rows.min() <= 0 or weight.min() <= 0
    if has_empty_cluster or any((array < 0).any() for array in (known_weight, variance, shares)):
        raise CorruptFile("a cluster is impossible")

    candidate = Candidate(entry["algorithm"], int(entry["k"]), int(entry["restart"]))
    centres = KMeans(means, shares, features.vocabulary.column_of)
    return Fit(
        candidate=candidate,
        model=candidate.family.from_stored(centres, entry, read_array),
        rows=rows,
        weight=weight,
        known_weight=known_weight,
        variance=variance,
        score=float(entry["score"]),
        basis=entry["basis"],
        steps=int(entry["steps"]),
        silhouette=None if entry["silhouette"] is None else float(entry["silhouette"]),
        stability=read_array("stability", k).clip(0, 1) if entry.get("has_stability") else None,
    )


def _read_selection(entry: Entry | None) -> SelectionLog | None:
    """Read how K was chosen, or return None if K was given."""
    if entry is None:
        return None
    records: Entry = {
        "rounds": [TileTest(**test) for test in entry["rounds"]],
        "confirmations": [TileTest(**test) for test in entry["confirmations"]],
        "merges": [Merge(**merge) for merge in entry["merges"]],
        "runners_up": [RunnerUp(**runner_up) for runner_up in entry["runners_up"]],
    }
    log = SelectionLog(**(entry | records))
    return replace(log, components=int(log.components), notes=list(read_notes(log.notes)))


def _read_drift(entry: list[Any] | None) -> Drift | None:
    """Read the drift of the last update or merge, or return None if there was none."""
    if entry is None:
        return None
    new_rows, new_files, error_ratio, share_shift, cluster_entries = entry
    clusters = []
    for moved, kept, share_before, share_of_new in cluster_entries:
        cluster = ClusterDrift(
            moved=read_optional(moved, float),
            kept=read_optional(kept, float),
            share_before=float(share_before),
            share_of_new=float(share_of_new),
        )
        clusters.append(cluster)
    return Drift(int(new_rows), int(new_files), float(error_ratio), float(share_shift), clusters)
