"""The model file, as docs/formats.md describes it."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dask_scalable import __version__
from dask_scalable.arrays import Floats
from dask_scalable.models.clustering import Clustering, Scan, SourceFile
from dask_scalable.models.fitting import Candidate, Fit
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.mixture import Mixture, Prior
from dask_scalable.models.record import Merge, Record, RunnerUp, TileTest
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.store.archive import Archive, Damaged, pack
from dask_scalable.store.columns import column_of
from dask_scalable.store.files import MODEL, opening
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

FORMAT, VERSION = "dask-scalable model", 1
_FIT_ARRAYS = ("rows", "weight", "known_weight", "variance")
_PRIOR_ARRAYS = ("floor", "mean", "variance", "level_share")


def to_bytes(clustering: Clustering) -> bytes:
    scan, summary = clustering.scan, clustering.scan.summary
    arrays = {
        **_summary_arrays(summary),
        "space/centre": clustering.space.centre,
        "space/scale": clustering.space.scale,
    }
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
        "columns": [asdict(column) for column in scan.schema.columns],
        "weight": scan.schema.weight,
        "categories": summary.vocabulary.named,
        "sample_rate": summary.sample.rate,
        "files": [file._asdict() for file in scan.files],
        "notes": scan.notes,
        "settings": asdict(clustering.settings),
        "passes": clustering.passes,
        "models": models,
        "chosen": clustering.chosen,
        "reason": clustering.reason,
        "selection": clustering.selection and asdict(clustering.selection),
    }
    return pack(manifest, arrays)


def _summary_arrays(summary: Summary) -> dict[str, Floats]:
    cells, sample = summary.cells, summary.sample
    arrays = {
        "origin": summary.origin,
        "cells/owner": summary.owner,
        "sample/key": sample.key,
        "sample/cell": sample.cell,
    }
    arrays |= {f"cells/{name}": part for name, part in vars(cells).items() if isinstance(part, np.ndarray)}
    if cells.counts is not None:
        arrays |= {f"cells/counts/{name}": getattr(cells.counts, name) for name in ("indptr", "indices", "data")}
    arrays |= {f"sample/{name}": getattr(sample.rows, name) for name in ("values", "codes", "weight")}
    return arrays | {f"totals/{part.name}": getattr(summary.totals, part.name) for part in fields(Totals)}


def from_bytes(content: bytes, name: object) -> Clustering:
    with opening(name, MODEL) as check_version:
        archive = Archive(content)
        check_version(archive.manifest["version"] if archive.manifest["format"] == FORMAT else 0, VERSION)
        return _clustering(archive)


def _clustering(archive: Archive) -> Clustering:
    manifest = archive.manifest
    schema = Schema(tuple(map(column_of, manifest["columns"])), manifest["weight"])
    vocabulary = Vocabulary(len(schema.categorical), tuple((int(c), str(text)) for c, text in manifest["categories"]))
    if not all(0 <= column < vocabulary.columns for column, _ in vocabulary.named):
        raise Damaged("a category is of no column")
    d = len(schema.numeric)
    summary = _summary(archive, d, vocabulary)
    space = Space(summary.origin, archive.floats("space/centre", d), archive.floats("space/scale", d), vocabulary)
    fits = tuple(_fit(archive, f"models/{n}", entry, d, vocabulary) for n, entry in enumerate(manifest["models"]))
    if manifest["chosen"] not in range(len(fits)):
        raise Damaged("the chosen model is missing")
    scan = Scan(
        schema, summary, tuple(SourceFile(**file) for file in manifest["files"]), tuple(map(str, manifest["notes"]))
    )
    settings = Settings.of(manifest["settings"])
    chosen, reason, passes = int(manifest["chosen"]), str(manifest["reason"]), int(manifest["passes"])
    return Clustering(scan, settings, space, fits, chosen, reason, passes, _record(manifest["selection"]))


def _record(entry: dict[str, Any] | None) -> Record | None:
    if entry is None:
        return None
    parts = {"rounds": TileTest, "confirmations": TileTest, "merges": Merge, "runners_up": RunnerUp}
    lists: dict[str, Any] = {name: [kind(**item) for item in entry[name]] for name, kind in parts.items()}
    return Record(**entry | lists)


def _summary(archive: Archive, d: int, vocabulary: Vocabulary) -> Summary:
    rows = archive.ints("cells/rows", None)
    n, c, levels, counts = len(rows), vocabulary.columns, len(vocabulary), None
    if levels:
        indices = archive.ints("cells/counts/indices", None, within=(0, levels))
        parts = (archive.floats("cells/counts/data", len(indices)), indices, archive.ints("cells/counts/indptr", n + 1))
        counts = csr_array(parts, shape=(n, levels))
        counts.check_format()
    cells = Cells(
        rows,
        archive.floats("cells/weight", n),
        archive.floats("cells/mean", n, d),
        archive.floats("cells/scatter", n, d),
        archive.floats("cells/column_weight", n, d) if "cells/column_weight" in archive else None,
        archive.floats("cells/cross", n, d, d) if "cells/cross" in archive else None,
        counts,
    )
    if not n or (cells.weight <= 0).any():
        raise Damaged("a cell has no weight")
    key = archive.floats("sample/key", None)
    values = archive.floats("sample/values", len(key), d, finite=False)
    codes = archive.ints("sample/codes", len(key), c, within=(-1, levels)).astype(np.int32)
    drawn = Rows(values, codes, archive.floats("sample/weight", len(key)), bool(np.isnan(values).any()))
    sample = Sample(
        drawn, key, archive.ints("sample/cell", len(key), within=(0, n)), float(archive.manifest["sample_rate"])
    )
    sizes = {"infinite": d, "gaps": d, "category_gaps": c, "distinct": c, "set_aside": 2}
    totals = Totals(
        archive.floats("totals/low", d, finite=False),
        archive.floats("totals/high", d, finite=False),
        **{name: archive.ints(f"totals/{name}", size) for name, size in sizes.items()},
    )
    owner = archive.ints("cells/owner", n, within=(-1, len(archive.manifest["models"])))
    return Summary(archive.floats("origin", d), vocabulary, cells, owner, np.full(n, -1), sample, totals)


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
