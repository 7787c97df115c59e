"""A clustering as a plain document, in the table's units. This is what `--json` prints."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dask_scalable.arrays import Floats, round_to_total
from dask_scalable.describe.centres import cluster_figures, described_schema
from dask_scalable.describe.members import cluster_sizes, notes_on_sizes
from dask_scalable.describe.outcomes import rates, shares_of_totals
from dask_scalable.describe.profiles import column_profiles
from dask_scalable.describe.tables import Document
from dask_scalable.describe.vectors import vector_profiles
from dask_scalable.errors import join_names
from dask_scalable.history import Drift, last_table_versions
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.membership import Membership
from dask_scalable.models.results.stability import MIN_STABILITY
from dask_scalable.notes import Note
from dask_scalable.schema import Column
from dask_scalable.settings import MAX_K_WITH_CELLS


def describe_model(clustering: Clustering, membership: Callable[[], Membership]) -> Document:
    """Return a model's document, but for what `add_vector_positions` adds.

    `membership` is a function, since it takes time to work out and is not always needed.
    """
    summary = clustering.scan.summary
    selection = clustering.selection
    clusters = _describe_clusters(clustering, membership)
    models = _describe_models(clustering, membership)

    notes = [*clustering.notes, *notes_on_sizes(clustering)]
    if unstable := unstable_clusters(clusters["stability"]):
        notes.append(Note.of("unstable", join_names(map(str, unstable))))

    return {
        "kind": "model",
        **_describe_table(clustering.scan),
        **_describe_history(clustering),
        **_describe_features(clustering),
        **models[clustering.chosen],
        "reason": clustering.reason,
        "counts": round_to_total(clustering.fit.rows, summary.rows),
        "weights": clustering.fit.weight.tolist(),
        **clusters,
        "models": models,
        "selection": None if selection is None else selection.document,
        "summary": {**summary.set_sizes(), "sample_rows": len(summary.sample)},
        "notes": [str(note) for note in notes],
    }


def add_vector_positions(document: Document, clustering: Clustering) -> Document:
    """Put the positions of vectors into the document's `centers` and `deviations`, and return it.

    With a very large K they would take gigabytes, so then only the export of centres has them.
    """
    fit = clustering.fit
    if not clustering.is_described_by_rows or len(fit.model) > MAX_K_WITH_CELLS:
        return document
    space = clustering.space
    columns = clustering.scan.schema.numeric
    means = space.transformed(space.unscale_values(fit.model.means), inverse=True)
    means_or_none = np.where(fit.known_weight > 0, means, np.array(None))
    deviations = np.sqrt(fit.family.variances(fit)) * space.scale
    document["centers"] = _rows_by_name(columns, means_or_none)
    document["deviations"] = _rows_by_name(columns, deviations)
    return document


def unstable_clusters(stability: list[float | None]) -> list[int]:
    """Return the numbers of the clusters whose stability was measured, and is low."""
    return [
        cluster
        for cluster, value in enumerate(stability)
        if value is not None and value < MIN_STABILITY
    ]


def _describe_table(scan: Scan) -> Document:
    """Return the keys that tell which rows, columns and files were read."""
    schema = scan.schema.in_table
    totals = scan.summary_in_table.totals
    rows_dropped, rows_of_zero_weight = totals.set_aside.tolist()
    gaps = totals.gaps.tolist() + totals.category_gaps.tolist()
    table_versions = [
        {"format": table.format, "location": table.location, "version": table.version}
        for table in last_table_versions(scan.files)
    ]
    return {
        "rows": scan.summary.rows,
        "rows_dropped": rows_dropped,
        "rows_of_zero_weight": rows_of_zero_weight,
        "columns": schema.names,
        "column_kinds": {column.name: column.kind for column in schema.columns},
        "gaps": _nonzero_by_name(schema.numeric + schema.categorical, gaps),
        "infinities": _nonzero_by_name(schema.numeric, totals.infinite.tolist()),
        "files": len(scan.files),
        "table_versions": table_versions,
    }


def _describe_history(clustering: Clustering) -> Document:
    """Return the keys that tell how the scan went, and any update after it."""
    history = clustering.scan.history
    return {
        "passes": clustering.passes,
        "early_stop": None if history.stop is None else history.stop._asdict(),
        "skipped": history.skip_reasons,
        "rounds": [scan_round._asdict() for scan_round in history.rounds],
        "changes": [change._asdict() for change in history.changes],
        "drift": _describe_drift(clustering.drift),
    }


def _describe_drift(drift: Drift | None) -> Document | None:
    if drift is None:
        return None
    return drift._asdict() | {"clusters": [cluster._asdict() for cluster in drift.clusters]}


def _describe_features(clustering: Clustering) -> Document:
    """Return the keys that tell how the columns count in distances."""
    schema = clustering.scan.schema
    return {
        "vectors": schema.vectors,
        "captions": list(clustering.scan.columns.captions),
        "metric": clustering.settings.model.metric,
        "scale": clustering.settings.model.scale,
        "weight": schema.weight,
        "log_scales": _nonzero_by_name(schema.numeric, clustering.space.log_scale.tolist()),
        "cyclic": {
            ruler.columns[0].name: ruler.period for ruler in schema.rulers if ruler.kind == "circle"
        },
        "coordinates": list(clustering.settings.features.coordinates),
        "ordered": {
            ruler.columns[0].name: list(map(ruler.columns[0].to_json_value, ruler.levels))
            for ruler in schema.rulers
            if ruler.kind == "order"
        },
        "times_of_day": [
            column.name for column in clustering.scan.columns.numeric if column.is_time_of_day
        ],
    }


def _describe_clusters(clustering: Clustering, membership: Callable[[], Membership]) -> Document:
    """Return the keys that tell who is in each cluster."""
    scan = clustering.scan
    sizes = cluster_sizes(clustering, membership)
    figures = cluster_figures(clustering, membership)
    if clustering.is_described_by_rows:
        clustered_names = []
        clustered = figures.centres([])
        deviations: list[Document] = [{} for _ in sizes.rows]
        profiles = vector_profiles(clustering, sizes)
    else:
        clustered_names = scan.schema.in_table.names
        clustered = figures.centres(clustered_names, of=membership().clusters)
        deviations = _rows_by_name(
            scan.schema.in_table.numeric, _deviations(clustering, membership())
        )
        profiles = column_profiles(clustering, membership(), sizes)
    described_names = described_schema(scan).in_table.names
    described = figures.centres(described_names, prefers_named=True)
    return {
        "centers": clustered.values,
        "described": described.values,
        "deviations": deviations,
        "categories": clustered.categories,
        "described_categories": described.categories,
        "described_rates": rates(figures, described_names),
        "described_shares": shares_of_totals(figures, described_names),
        "gap_shares": figures.gap_shares(clustered_names + described_names),
        "stability": figures.stability,
        "profiles": profiles,
        "profiles_are_exact": sizes.are_exact,
    }


def _deviations(clustering: Clustering, membership: Membership) -> Floats:
    """Return each cluster's standard deviations in the clustered columns: (k, n_numeric)."""
    fit = clustering.fit
    space = clustering.space
    of_model = np.sqrt(fit.family.variances(fit)) * space.scale
    # The model knows a transformed column only on its logarithmic scale.
    of_members = np.sqrt(membership.clusters.variance[:, membership.numeric])
    deviations = np.where(space.log_scale > 0, of_members, of_model)
    schema = clustering.scan.schema
    if not schema.rulers:
        return deviations

    by_column = dict(zip(schema.numeric, deviations.T, strict=True))
    columns = schema.in_table.numeric
    for column in set(columns) - by_column.keys():
        by_column[column] = _deviations_of_rows(membership, membership.schema.numeric.index(column))
    return np.reshape([by_column[column] for column in columns], (len(columns), len(deviations))).T


def _deviations_of_rows(membership: Membership, position: int) -> Floats:
    """Return each cluster's standard deviation in a column, the short way round if it wraps."""
    deviations = np.zeros(len(membership.members))
    values = membership.rows.values[:, position]
    for cluster, members in enumerate(membership.members):
        known = members[~np.isnan(values[members])]
        if not len(known):
            continue
        weight = membership.rows.weight[known]
        cluster_values = values[known]
        if position in membership.turns:
            cluster_values = membership.turns[position].unwrapped(cluster_values, weight)
        offsets = cluster_values - np.average(cluster_values, weights=weight)
        deviations[cluster] = np.sqrt(np.average(offsets**2, weights=weight))
    return deviations


def _describe_models(
    clustering: Clustering, membership: Callable[[], Membership]
) -> list[Document]:
    """Return an entry for each fitted model, with the measures by which they are compared."""
    models = [_describe_model(clustering, position) for position in range(len(clustering.fits))]
    chosen = models[clustering.chosen]
    if chosen["error"] is None:
        chosen["error"] = _mean_squared_distance(membership())
    return models


def _describe_model(clustering: Clustering, position: int) -> Document:
    """Return one fitted model's entry. Measures that its family lacks are None."""
    fit = clustering.fits[position]
    scale = clustering.space.scale
    not_applicable = {"covariance": None, "error": None, "log_likelihood": None}
    return {
        "model": position,
        "algorithm": fit.candidate.algorithm,
        "k": len(fit.model),
        "restart": fit.candidate.restart,
        **not_applicable,
        **fit.family.describe(fit, scale),
        "bic": fit.bic(scale, len(clustering.scan.summary.sample)),
        "silhouette": fit.silhouette,
        "measured_on": fit.basis,
    }


def _mean_squared_distance(membership: Membership) -> float | None:
    """Return the error of the rows that are no outliers, or None if the model has no distances."""
    if "distance" not in membership.scores:
        return None
    weight = membership.rows.weight * ~membership.is_outlier[membership.cell]
    squared_distances = membership.scores["distance"] ** 2
    return float(weight @ squared_distances / weight.sum())


def _nonzero_by_name(columns: list[Column], values: Iterable[Any]) -> Document:
    """Return each column's value by its name, leaving out those that are zero."""
    return {column.name: value for column, value in zip(columns, values, strict=True) if value}


def _rows_by_name(columns: list[Column], values: Floats) -> list[Document]:
    """Return each row of `values`, which is (k, n_columns), as a dict by the columns' names."""
    names = [column.name for column in columns]
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]
