"""Who is in each cluster: what sets it apart from the table, in numbers and in words, and some of its rows."""

import posixpath
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.describe.contrasts import Contrasts
from dask_scalable.describe.rules import RuleFinder
from dask_scalable.describe.tables import Document
from dask_scalable.history import ROWS_IN_A_FILE, first_row_id
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.membership import Membership
from dask_scalable.models.predictor import Predictor
from dask_scalable.schema import OTHER

_TRAITS_TOLD = 3
_ROWS_SHOWN, _MOST_VALUES_SHOWN = 3, 200_000


def profiles(clustering: Clustering, membership: Membership, counts: list[int]) -> list[Document]:
    fit, contrasts, found = clustering.fit, Contrasts(clustering, membership), []
    typical, unusual = _examples(clustering, membership)
    rules = RuleFinder(membership, contrasts, clustering.settings.reading.missing_values or ())
    weight = membership.rows.weight
    lacks = np.isnan(membership.features.values).any(axis=1) | (membership.features.codes < 0).any(
        axis=1
    )
    incomplete = np.bincount(membership.label, weight * lacks, len(counts)) / np.maximum(
        np.bincount(membership.label, weight, len(counts)), 1e-300
    )
    # Where most rows lack something, that sets no cluster apart.
    stands_out = incomplete > max(0.5, weight @ lacks / weight.sum() + 0.2)
    mixed = (fit.model.shares * (1 - fit.model.shares)).sum(axis=1)
    spreads = np.sqrt(
        (fit.variance * fit.known_weight).sum(axis=1) / fit.weight + np.maximum(mixed, 0)
    )
    for cluster, rows in enumerate(counts):
        traits = contrasts.traits(cluster)
        words = ", ".join(f"{trait['column']} {trait['words']}" for trait in traits[:_TRAITS_TOLD])
        found.append(
            {
                "cluster": cluster,
                "rows": rows,
                "share": float(fit.weight[cluster] / fit.weight.sum()),
                "spread": float(spreads[cluster]),
                "description": "mostly incomplete rows; "
                * bool(stands_out[cluster] and " missing" not in words)
                + (words or "much like the whole table"),
                "incomplete": float(incomplete[cluster]),
                "mostly_incomplete": bool(stands_out[cluster]),
                "rule": None if membership.is_thin else rules.rule(cluster),
                "traits": traits,
                "typical_rows": typical[cluster],
                "unusual_rows": unusual[cluster],
            }
        )
    return found


def _examples(
    clustering: Clustering, membership: Membership
) -> tuple[list[list[Document]], list[list[Document]]]:
    """For each cluster, its most typical rows and its most unusual."""
    keeps_rows = clustering.settings.job.raw_rows == "keep"
    real = np.flatnonzero(membership.is_real | membership.is_outlier[membership.cell] & keeps_rows)
    predictor = Predictor.of(clustering)
    k = len(clustering.fit.model)
    rows = membership.rows
    label = membership.label
    score = membership.scores["outlier_score"]
    schema = membership.schema
    each = _ROWS_SHOWN if 2 * _ROWS_SHOWN * k * len(schema.columns) <= _MOST_VALUES_SHOWN else 1
    features, locate = (
        clustering.scan.schema.numeric + clustering.scan.schema.categorical,
        locator(clustering.scan),
    )

    def shown(pick: int, is_unusual: bool) -> Document:
        values = {
            c.name: c.as_read(x)
            for c, x in zip(schema.numeric, rows.values[pick].tolist(), strict=True)
        }
        for column, code in zip(schema.categorical, rows.codes[pick].tolist(), strict=True):
            text = membership.summary.vocabulary.text(code)
            values[column.name] = (
                None if code < 0 else OTHER if text is None else column.shown(text)
            )
        texts = dict(
            zip(
                schema.captions,
                clustering.scan.stored.captions.get(int(ids[pick]), ()),
                strict=False,
            )
        )
        found = {
            "outlier_score": float(score[pick]),
            "values": {name: values[name] for name in schema.names} | texts,
        }
        if not is_unusual:
            return found
        oddest = predictor.oddest_columns(
            membership.features.take(np.array([pick])), label[[pick]]
        )[0]
        return (
            found
            | {"column": features[oddest].name}
            | locate(int(ids[pick]) if membership.is_real[pick] else -1)
        )

    def first_of_each(order: Ints, is_unusual: bool) -> list[list[Document]]:
        starts = np.searchsorted(label[order], np.arange(k + 1))
        return [
            [shown(pick, is_unusual) for pick in order[start:stop][:each]]
            for start, stop in pairwise(starts)
        ]

    # A row with gaps is near any centre only for lack of values.
    gaps, ids = np.isnan(rows.values).sum(axis=1) + (rows.codes < 0).sum(axis=1), rows.known_ids
    typical, unusual = (
        real[np.lexsort(np.array(keys)[:, real])]
        for keys in ([score, gaps, label], [-score, label])
    )
    return first_of_each(typical, False), first_of_each(unusual, True)


def locator(scan: Scan) -> Callable[[int], Document]:
    """From a row's id to its `key`, or its `row` number from 0, with its `file` if the table has several."""
    folder = posixpath.commonprefix([file.location for file in scan.files]).rpartition("/")[0]
    files: dict[int, list[str]] = {}
    for file in scan.files:
        files.setdefault(first_row_id(file.location), []).append(file.location[len(folder) + 1 :])

    def locate(row_id: int) -> Document:
        row = row_id % ROWS_IN_A_FILE
        names = files.get(row_id - row, [])
        if row_id < 0 or len(names) > 1:
            return {"key": None, "file": None, "row": None}
        if scan.columns.key:
            return {"key": {scan.columns.key: row_id}, "file": None, "row": None}
        return {"key": None, "file": names[0] if names and len(files) > 1 else None, "row": row}

    return locate


def as_columns(document: Document) -> dict[str, list[Any]]:
    """A model's document as a flat table, with a row for each cluster."""
    columns = {
        name: [profile[name] for profile in document["profiles"]]
        for name in ("cluster", "rows", "share", "spread", "description")
    }
    for name, key in (("rule", "where"), ("precision", "precision"), ("recall", "recall")):
        columns[name] = [
            profile["rule"] and profile["rule"][key] for profile in document["profiles"]
        ]
    columns["stability"] = document["stability"]
    for name in document["described"][0]:
        kind = "commonest" if name in document["described_categories"][0] else "mean"
        columns[f"{name} {kind}"] = [own[name] for own in document["described"]]
    for name in document["centers"][0]:
        is_category = name in document["categories"][0]
        columns[f"{name} {'commonest' if is_category else 'mean'}"] = [
            centre[name] for centre in document["centers"]
        ]
        if is_category:
            columns[f"{name} share"] = [
                own[name][0]["share"] if own[name] else None for own in document["categories"]
            ]
        else:
            columns[f"{name} deviation"] = [own[name] for own in document["deviations"]]
    return columns
