"""The model file, as docs/formats.md describes it."""

from dataclasses import asdict, replace
from typing import Any

from dask_scalable import __version__
from dask_scalable.history import ClusterDrift, Drift
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.fitting import Candidate, Fit
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Mixture, Prior
from dask_scalable.models.record import Merge, Record, RunnerUp, TileTest
from dask_scalable.settings import Settings
from dask_scalable.store.archive import Archive, Damaged, pack
from dask_scalable.store.files import MODEL, opening
from dask_scalable.store.summaries import (
    files_of,
    history_of,
    schema_entry,
    schema_of,
    space_arrays,
    space_of,
    summary_of,
    summary_parts,
)
from dask_scalable.summary.vocabulary import Vocabulary

FORMAT, VERSION = "dask-scalable model", 1
_FIT_ARRAYS = ("rows", "weight", "known_weight", "variance")
_PRIOR_ARRAYS = ("floor", "mean", "variance", "level_share")


def to_bytes(clustering: Clustering) -> bytes:
    scan, (summary, arrays) = clustering.scan, summary_parts(clustering.scan.summary)
    arrays |= space_arrays(clustering.space)
    models = []
    for number, fit in enumerate(clustering.fits):
        entry = {
            **asdict(fit.candidate),
            "score": fit.score,
            "basis": fit.basis,
            "steps": fit.steps,
            "silhouette": fit.silhouette,
        }
        parts = {name: getattr(fit, name) for name in _FIT_ARRAYS} | {
            "means": fit.model.means,
            "shares": fit.model.shares,
        }
        if isinstance(fit.model, Mixture):
            prior = fit.model.prior
            entry |= {"covariance": prior.covariance, "pseudo_weight": prior.pseudo_weight}
            parts |= {"weights": fit.model.weights, "covariances": fit.model.covariances}
            parts |= {f"prior/{name}": getattr(prior, name) for name in _PRIOR_ARRAYS}
        models.append(entry)
        arrays |= {f"models/{number}/{name}": array for name, array in parts.items()}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **schema_entry(scan.schema),
        **summary,
        "files": [file._asdict() for file in scan.files],
        "notes": scan.notes,
        "history": asdict(scan.history),
        "drift": clustering.drift,
        "settings": asdict(clustering.settings),
        "passes": clustering.passes,
        "models": models,
        "chosen": clustering.chosen,
        "reason": clustering.reason,
        "selection": clustering.selection and asdict(clustering.selection),
    }
    return pack(MODEL.magic.decode(), manifest, arrays)


def from_bytes(content: bytes, name: object) -> Clustering:
    with opening(name, MODEL) as check_version:
        archive = Archive(MODEL.magic.decode(), content)
        check_version(archive.manifest["version"] if archive.manifest["format"] == FORMAT else 0, VERSION)
        return _clustering(archive)


def _clustering(archive: Archive) -> Clustering:
    manifest = archive.manifest
    schema = schema_of(manifest)
    summary = summary_of(archive, manifest, schema, len(manifest["models"]))
    d, vocabulary, space = len(schema.numeric), summary.vocabulary, space_of(archive, summary)
    fits = tuple(_fit(archive, f"models/{n}", entry, d, vocabulary) for n, entry in enumerate(manifest["models"]))
    if manifest["chosen"] not in range(len(fits)) or not summary.rows:
        raise Damaged("the chosen model is missing")
    notes = tuple(map(str, manifest["notes"]))
    scan = Scan(schema, summary, files_of(manifest["files"]), notes, history_of(manifest["history"]))
    settings = Settings.of(manifest["settings"])
    chosen, reason, passes = int(manifest["chosen"]), str(manifest["reason"]), int(manifest["passes"])
    return Clustering(
        scan, settings, space, fits, chosen, reason, passes, _record(manifest["selection"]), _drift(manifest["drift"])
    )


def _drift(entry: list[Any] | None) -> Drift | None:
    if entry is None:
        return None
    rows, files, ratio, shift, clusters = entry
    clusters = [ClusterDrift(*(x and float(x) for x in own[:2]), *map(float, own[2:])) for own in clusters]
    return Drift(int(rows), int(files), float(ratio), float(shift), clusters)


def _record(entry: dict[str, Any] | None) -> Record | None:
    if entry is None:
        return None
    parts = {"rounds": TileTest, "confirmations": TileTest, "merges": Merge, "runners_up": RunnerUp}
    lists: dict[str, Any] = {name: [kind(**item) for item in entry[name]] for name, kind in parts.items()}
    record = Record(**entry | lists)
    return replace(record, components=int(record.components), notes=list(map(str, record.notes)))


def _fit(archive: Archive, at: str, entry: dict[str, Any], d: int, vocabulary: Vocabulary) -> Fit:
    means = archive.floats(f"{at}/means", None, d)
    k, levels = len(means), len(vocabulary)
    if not k:
        raise Damaged("a model has no clusters")
    shares = archive.floats(f"{at}/shares", k, levels)
    model: KMeans | Mixture = KMeans(means, shares, vocabulary.column_of)
    if entry["algorithm"] == "em":
        shape = {"diag": (k, d), "spherical": (k, d), "full": (k, d, d)}[entry["covariance"]]
        floor, mean, variance, level_share = (
            archive.floats(f"{at}/prior/{name}", levels if name == "level_share" else d) for name in _PRIOR_ARRAYS
        )
        prior = Prior(
            entry["covariance"], floor, mean, variance, level_share, vocabulary.column_of, float(entry["pseudo_weight"])
        )
        model = Mixture(
            archive.floats(f"{at}/weights", k), means, archive.floats(f"{at}/covariances", *shape), shares, prior
        )
    rows, weight = (archive.floats(f"{at}/{name}", k) for name in _FIT_ARRAYS[:2])
    known_weight, variance = (archive.floats(f"{at}/{name}", k, d) for name in _FIT_ARRAYS[2:])
    if min(rows.min(), weight.min()) <= 0 or (known_weight < 0).any() or (variance < 0).any() or (shares < 0).any():
        raise Damaged("a cluster is impossible")
    if isinstance(model, Mixture) and not (model.weights.min() > 0 and (model.variances > 0).all()):
        raise Damaged("a component is impossible")
    if entry["algorithm"] not in ("kmeans", "em") or entry["basis"] not in ("summary", "rows", "pass"):
        raise Damaged("a model is of no known kind")
    silhouette = None if entry["silhouette"] is None else float(entry["silhouette"])
    candidate = Candidate(entry["algorithm"], int(entry["k"]), int(entry["restart"]))
    return Fit(
        candidate,
        model,
        rows,
        weight,
        known_weight,
        variance,
        float(entry["score"]),
        str(entry["basis"]),
        int(entry["steps"]),
        silhouette,
    )
