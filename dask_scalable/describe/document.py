"""A clustering as a plain document, in the table's units. This is what `--json` prints."""

from typing import Any

import numpy as np

from dask_scalable.arrays import whole_counts
from dask_scalable.describe.profiles import profiles
from dask_scalable.models.clustering import Clustering
from dask_scalable.schema import OTHER

_SHARES_SHOWN = 10


def describe(clustering: Clustering) -> dict[str, Any]:
    scan, fit, summary = clustering.scan, clustering.fit, clustering.scan.summary
    numeric, totals = scan.schema.numeric, summary.totals
    shares, history, drift = _category_shares(clustering), scan.history, clustering.drift
    means = np.where(fit.known_weight > 0, clustering.space.to_table(fit.model.means), np.nan)
    deviations = np.sqrt(fit.family.variances(fit)) * clustering.space.scale
    centres = []
    for cluster, mean in enumerate(means.tolist()):
        values = {column.name: column.shown(x if x == x else None) for column, x in zip(numeric, mean, strict=True)}
        values |= {name: ranked[0]["value"] if ranked else None for name, ranked in shares[cluster].items()}
        centres.append({name: values[name] for name in scan.schema.names})
    gaps = zip(numeric + scan.schema.categorical, [*totals.gaps.tolist(), *totals.category_gaps.tolist()], strict=True)
    return {
        "kind": "model",
        "rows": summary.rows,
        "rows_dropped": int(totals.set_aside[0]),
        "rows_of_zero_weight": int(totals.set_aside[1]),
        "columns": scan.schema.names,
        "column_kinds": {column.name: column.kind for column in scan.schema.columns},
        "gaps": {column.name: count for column, count in gaps if count},
        "infinities": {c.name: count for c, count in zip(numeric, totals.infinite.tolist(), strict=True) if count},
        "files": len(scan.files),
        "passes": clustering.passes,
        "early_stop": history.stop and history.stop._asdict(),
        "skipped": history.reasons,
        "rounds": [entry._asdict() for entry in history.rounds],
        "changes": [entry._asdict() for entry in history.changes],
        "drift": drift and drift._asdict() | {"clusters": [entry._asdict() for entry in drift.clusters]},
        "scale": clustering.settings.scale,
        "weight": scan.schema.weight,
        **_entry(clustering, clustering.chosen),
        "reason": clustering.reason,
        "counts": (counts := whole_counts(fit.rows, summary.rows)),
        "weights": fit.weight.tolist(),
        "centers": centres,
        "deviations": [dict(zip([c.name for c in numeric], row, strict=True)) for row in deviations.tolist()],
        "categories": shares,
        "profiles": profiles(clustering, counts),
        "models": [_entry(clustering, position) for position in range(len(clustering.fits))],
        "selection": clustering.selection and clustering.selection.document,
        "summary": {**summary.set_sizes(), "sample_rows": len(summary.sample)},
        "notes": list(map(str, clustering.notes)),
    }


def _entry(clustering: Clustering, position: int) -> dict[str, Any]:
    fit, scale = clustering.fits[position], clustering.space.scale

    return {
        "model": position,
        "algorithm": fit.candidate.algorithm,
        "k": len(fit.model),
        "restart": fit.candidate.restart,
        **dict.fromkeys(["covariance", "error", "log_likelihood"]) | fit.family.describe(fit, scale),
        "bic": fit.bic(scale, len(clustering.scan.summary.sample)),
        "silhouette": fit.silhouette,
        "measured_on": fit.basis,
    }


def _category_shares(clustering: Clustering) -> list[dict[str, list[dict[str, Any]]]]:
    """For each cluster and categorical column, the commonest values with their shares."""
    vocabulary, shares = clustering.space.vocabulary, clustering.fit.model.shares
    result: list[dict[str, list[dict[str, Any]]]] = [{} for _ in shares]
    for position, column in enumerate(clustering.scan.schema.categorical):
        levels = np.flatnonzero(vocabulary.column_of == position)
        for cluster, row in enumerate(shares):
            top = levels[np.argsort(-row[levels], kind="stable")[:_SHARES_SHOWN]]
            result[cluster][column.name] = [
                {
                    "value": OTHER if level == position else column.shown(vocabulary.text(level)),
                    "share": float(row[level]),
                }
                for level in top
                if row[level] > 1e-6
            ]
    return result
