"""A clustering as a plain document, in the table's units. This is what `--json` prints."""

from typing import Any

import numpy as np

from dask_scalable.arrays import whole_counts
from dask_scalable.describe.profiles import profiles
from dask_scalable.errors import listed
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.membership import Membership
from dask_scalable.models.stability import UNSTABLE
from dask_scalable.notes import Note
from dask_scalable.schema import OTHER

_SHARES_SHOWN = 10


def describe(clustering: Clustering, membership: Membership) -> dict[str, Any]:
    scan, fit, summary = clustering.scan, clustering.fit, clustering.scan.summary
    numeric, totals = scan.schema.numeric, summary.totals
    shares, history, drift, table = _category_shares(membership), scan.history, clustering.drift, membership.schema
    clusters, stability = membership.clusters, membership.stabilities()
    means = np.where(clusters.known_weight > 0, membership.summary.origin + clusters.mean, np.nan)
    deviations = np.sqrt(fit.family.variances(fit)) * clustering.space.scale
    deviations = np.where(clustering.space.log_scale > 0, np.sqrt(clusters.variance[:, membership.numeric]), deviations)
    centres, described = [], table.without(set(scan.schema.names)).names
    for cluster, mean in enumerate(means.tolist()):
        values = {
            column.name: column.shown(x if x == x else None) for column, x in zip(table.numeric, mean, strict=True)
        }
        for name, ranked in shares[cluster].items():
            named = [entry for entry in ranked if entry["value"] != OTHER or name not in described] or ranked
            values[name] = named[0]["value"] if named else None
        centres.append(values)
    unstable = [str(cluster) for cluster, value in enumerate(stability) if value < UNSTABLE]
    entries = [_entry(clustering, position) for position in range(len(clustering.fits))]
    if entries[clustering.chosen]["error"] is None and "distance" in membership.scores:
        weight = membership.rows.weight * ~membership.is_outlier[membership.cell]
        entries[clustering.chosen]["error"] = float(weight @ membership.scores["distance"] ** 2 / weight.sum())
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
        "log_scales": {c.name: s for c, s in zip(numeric, clustering.space.log_scale.tolist(), strict=True) if s},
        **entries[clustering.chosen],
        "reason": clustering.reason,
        "counts": (counts := whole_counts(fit.rows, summary.rows)),
        "weights": fit.weight.tolist(),
        "centers": [{name: own[name] for name in scan.schema.names} for own in centres],
        "described": [{name: own[name] for name in described} for own in centres],
        "deviations": [dict(zip([c.name for c in numeric], row, strict=True)) for row in deviations.tolist()],
        "categories": [{c.name: own[c.name] for c in scan.schema.categorical} for own in shares],
        "described_categories": [{name: own[name] for name in described if name in own} for own in shares],
        "stability": stability,
        "profiles": profiles(clustering, membership, counts),
        "models": entries,
        "selection": clustering.selection and clustering.selection.document,
        "summary": {**summary.set_sizes(), "sample_rows": len(summary.sample)},
        "notes": list(map(str, clustering.notes + [Note.of("unstable", listed(unstable))] * bool(unstable))),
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


def _category_shares(membership: Membership) -> list[dict[str, list[dict[str, Any]]]]:
    """For each cluster and categorical column, the commonest values with their shares."""
    vocabulary, shares = membership.summary.vocabulary, membership.shares
    result: list[dict[str, list[dict[str, Any]]]] = [{} for _ in shares]
    for position, column in enumerate(membership.schema.categorical):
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
