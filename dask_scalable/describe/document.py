"""A clustering as a plain document, in the table's units. This is what `--json` prints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, whole_counts
from dask_scalable.describe.profiles import profiles
from dask_scalable.describe.vectors import described_columns, vector_profiles
from dask_scalable.errors import listed
from dask_scalable.features.space import per_column
from dask_scalable.history import versions_of
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.membership import Membership
from dask_scalable.models.stability import UNSTABLE
from dask_scalable.notes import Note
from dask_scalable.schema import OTHER, Schema
from dask_scalable.settings import MAX_K_WITH_CELLS
from dask_scalable.summary.vocabulary import Vocabulary

_SHARES_SHOWN = 10


def describe(clustering: Clustering, membership: Callable[[], Membership]) -> dict[str, Any]:
    """Without the positions of vectors in `centers` and `deviations`, which `with_positions` adds."""
    scan, fit, summary = clustering.scan, clustering.fit, clustering.scan.summary
    numeric, totals, history, drift = (
        scan.schema.numeric,
        summary.totals,
        scan.history,
        clustering.drift,
    )
    counts = whole_counts(fit.rows, summary.rows)
    clusters = _of_clusters(clustering, membership, counts)
    unstable = [
        str(c)
        for c, value in enumerate(clusters["stability"])
        if value is not None and value < UNSTABLE
    ]
    entries = [_entry(clustering, position) for position in range(len(clustering.fits))]
    if entries[clustering.chosen]["error"] is None and "distance" in (known := membership()).scores:
        weight = known.rows.weight * ~known.is_outlier[known.cell]
        entries[clustering.chosen]["error"] = float(
            weight @ known.scores["distance"] ** 2 / weight.sum()
        )
    gaps = zip(
        numeric + scan.schema.categorical,
        [*totals.gaps.tolist(), *totals.category_gaps.tolist()],
        strict=True,
    )
    return {
        "kind": "model",
        "rows": summary.rows,
        "rows_dropped": int(totals.set_aside[0]),
        "rows_of_zero_weight": int(totals.set_aside[1]),
        "columns": scan.schema.names,
        "column_kinds": {column.name: column.kind for column in scan.schema.columns},
        "gaps": {column.name: count for column, count in gaps if count},
        "infinities": {
            c.name: count
            for c, count in zip(numeric, totals.infinite.tolist(), strict=True)
            if count
        },
        "files": len(scan.files),
        "table_versions": [
            {"format": own.format, "location": own.location, "version": own.version}
            for own in versions_of(scan.files)
        ],
        "passes": clustering.passes,
        "early_stop": history.stop and history.stop._asdict(),
        "skipped": history.reasons,
        "rounds": [entry._asdict() for entry in history.rounds],
        "changes": [entry._asdict() for entry in history.changes],
        "drift": drift
        and drift._asdict() | {"clusters": [entry._asdict() for entry in drift.clusters]},
        "vectors": scan.schema.vectors,
        "captions": list(scan.columns.captions),
        "metric": clustering.settings.model.metric,
        "scale": clustering.settings.model.scale,
        "weight": scan.schema.weight,
        "log_scales": {
            c.name: s
            for c, s in zip(numeric, clustering.space.log_scale.tolist(), strict=True)
            if s
        },
        **entries[clustering.chosen],
        "reason": clustering.reason,
        "counts": counts,
        "weights": fit.weight.tolist(),
        **clusters,
        "models": entries,
        "selection": clustering.selection and clustering.selection.document,
        "summary": {**summary.set_sizes(), "sample_rows": len(summary.sample)},
        "notes": list(
            map(str, clustering.notes + [Note.of("unstable", listed(unstable))] * bool(unstable))
        ),
    }


def with_positions(document: dict[str, Any], clustering: Clustering) -> dict[str, Any]:
    """In place. With a very large K they would take gigabytes, and only the export of centres has them."""
    fit, space = clustering.fit, clustering.space
    if clustering.is_of_vectors and len(fit.model) <= MAX_K_WITH_CELLS:
        names = [column.name for column in clustering.scan.schema.numeric]
        means = np.where(
            fit.known_weight > 0,
            space.transformed(space.unscale(fit.model.means), inverse=True),
            np.array(None),
        )
        for key, values in (
            ("centers", means),
            ("deviations", np.sqrt(fit.family.variances(fit)) * space.scale),
        ):
            document[key] = [dict(zip(names, row, strict=True)) for row in values.tolist()]
    return document


def _of_clusters(
    clustering: Clustering, membership: Callable[[], Membership], counts: list[int]
) -> dict[str, Any]:
    scan, fit, k = clustering.scan, clustering.fit, len(counts)
    own = Schema(()) if clustering.is_of_vectors else scan.schema
    if clustering.is_of_vectors and scan.stored.has_cell_per_cluster:
        table, summary = described_columns(clustering)
        cells, stability = summary.cells, list[float | None]([None] * k)
        shares = np.zeros((k, 0)) if cells.counts is None else cells.counts.toarray()
        shares /= np.maximum(per_column(shares, summary.vocabulary.column_of), 1e-300)
    else:
        known = membership()
        table, summary, cells, shares, stability = (
            known.schema,
            known.summary,
            known.clusters,
            known.shares,
            known.stabilities(),
        )
    ranked, described = (
        _category_shares(table, summary.vocabulary, shares),
        scan.columns.without(set(scan.schema.names)).names,
    )
    wanted = {*own.names, *described}
    shown = [j for j, column in enumerate(table.numeric) if column.name in wanted]
    means, columns = (
        np.where(cells.known_weight > 0, summary.origin + cells.mean, np.nan)[:, shown],
        table.numeric,
    )
    centres = []
    for mean, categories in zip(means.tolist(), ranked, strict=True):
        values = {
            columns[j].name: columns[j].shown(x if x == x else None)
            for j, x in zip(shown, mean, strict=True)
        }
        for name, entries in categories.items():
            named = [
                entry for entry in entries if entry["value"] != OTHER or name not in described
            ] or entries
            values[name] = named[0]["value"] if named else None
        centres.append(values)
    deviations, names, numeric = (
        np.empty((k, 0)),
        own.names,
        [column.name for column in own.numeric],
    )
    if not clustering.is_of_vectors:
        deviations = np.sqrt(fit.family.variances(fit)) * clustering.space.scale
        deviations = np.where(
            clustering.space.log_scale > 0, np.sqrt(cells.variance[:, known.numeric]), deviations
        )
    return {
        "centers": [{name: values[name] for name in names} for values in centres],
        "described": [{name: values[name] for name in described} for values in centres],
        "deviations": [dict(zip(numeric, row, strict=True)) for row in deviations.tolist()],
        "categories": [
            {name: entries[name] for name in names if name in entries} for entries in ranked
        ],
        "described_categories": [
            {name: entries[name] for name in described if name in entries} for entries in ranked
        ],
        "stability": stability,
        "profiles": vector_profiles(clustering, counts)
        if clustering.is_of_vectors
        else profiles(clustering, membership(), counts),
    }


def _entry(clustering: Clustering, position: int) -> dict[str, Any]:
    fit, scale = clustering.fits[position], clustering.space.scale

    return {
        "model": position,
        "algorithm": fit.candidate.algorithm,
        "k": len(fit.model),
        "restart": fit.candidate.restart,
        **dict.fromkeys(["covariance", "error", "log_likelihood"])
        | fit.family.describe(fit, scale),
        "bic": fit.bic(scale, len(clustering.scan.summary.sample)),
        "silhouette": fit.silhouette,
        "measured_on": fit.basis,
    }


def _category_shares(
    schema: Schema, vocabulary: Vocabulary, shares: Floats
) -> list[dict[str, list[dict[str, Any]]]]:
    """For each cluster and categorical column, the commonest values with their shares."""
    result: list[dict[str, list[dict[str, Any]]]] = [{} for _ in shares]
    for position, column in enumerate(schema.categorical):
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
