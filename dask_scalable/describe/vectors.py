"""Clusters of vectors, told by what a person can read: the rows nearest to each centre, and the described columns."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice, zip_longest
from typing import NamedTuple, cast

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_of
from dask_scalable.describe.profiles import locator
from dask_scalable.describe.tables import Document, place_of
from dask_scalable.kernels.points import Points
from dask_scalable.kernels.products import squares_of
from dask_scalable.models.clustering import Clustering, Scan
from dask_scalable.models.predictor import Predictor
from dask_scalable.schema import Schema
from dask_scalable.sources.decoding.column_selection import KEY_NAME
from dask_scalable.summary.examples import NEAREST_KEPT, Nearest
from dask_scalable.summary.summary import Summary

_LONGEST_IN_A_DESCRIPTION, _MOST_SCORED = 60, 4000


class _Examples(NamedTuple):
    label: Ints
    ids: Ints
    distance: Floats
    score: Floats


def described_columns(clustering: Clustering) -> tuple[Schema, Summary]:
    """For a summary of whole clusters: the columns that are only described, with a cell for each cluster."""
    scan, k = clustering.scan, len(clustering.fit.model)
    schema = scan.columns.without(set(scan.schema.names))
    summary = scan.stored.keeping(*scan.columns.positions_of(schema))
    return schema, replace(summary, cells=summary.cells.grouped(clustering.cell_labels(), k))


def vector_profiles(clustering: Clustering, counts: list[int]) -> list[Document]:
    fit, scan = clustering.fit, clustering.scan
    spreads = np.sqrt(np.einsum("kd,kd->k", fit.variance, fit.known_weight) / fit.weight)
    sampled, locate, texts = _sampled(clustering), locator(scan), scan.stored.captions
    near = _nearest_kept(clustering, spreads) if scan.stored.has_cell_per_cluster else sampled
    name, shares = scan.schema.short_names[0], (fit.weight / fit.weight.sum()).tolist()

    def rows(examples: _Examples, by: Floats, more: Document) -> list[list[Document]]:
        order, found = np.argsort(by, kind="stable"), []
        for members in members_of(examples.label[order], len(counts)):
            own = zip(
                *(column[order[members[:NEAREST_KEPT]]].tolist() for column in examples[1:]),
                strict=True,
            )
            found.append(
                [
                    {
                        "outlier_score": score,
                        "distance": distance,
                        "values": dict(zip_longest(scan.columns.captions, texts.get(row_id, ()))),
                    }
                    | more
                    | locate(row_id)
                    for row_id, distance, score in own
                ]
            )
        return found

    typical, unusual = (
        rows(near, near.distance, {}),
        rows(sampled, -sampled.score, {"column": name}),
    )
    in_words, gaps = _describer(scan), 1 - fit.known_weight.min(axis=1) / fit.weight
    return [
        {
            "cluster": cluster,
            "rows": counts[cluster],
            "share": shares[cluster],
            "spread": float(spreads[cluster]),
            "description": in_words(typical[cluster]),
            "incomplete": max(float(gaps[cluster]), 0.0),
            "mostly_incomplete": bool(gaps[cluster] > 0.5),
            "rule": None,
            "traits": [],
            "typical_rows": typical[cluster],
            "unusual_rows": unusual[cluster],
        }
        for cluster in range(len(counts))
    ]


def _sampled(clustering: Clustering) -> _Examples:
    """The complete rows that the summary holds, in its sample or as cells of their own."""
    summary, predictor = clustering.scan.summary, Predictor.of(clustering)
    alone = np.flatnonzero(
        (summary.cells.rows == 1)
        & (np.bincount(summary.sample.cell, minlength=len(summary.cells)) == 0)
    )
    values = np.concatenate(
        [summary.sample.rows.values, summary.cells.take(alone).mean_with_gaps() + summary.origin]
    )
    ids = np.append(summary.sample.rows.known_ids, summary.row_id[alone])
    kept = np.flatnonzero(~np.isnan(values).any(axis=1))[
        : _MOST_SCORED if summary.has_cell_per_cluster else None
    ]
    points = Points.of_values(clustering.space.rescale_values(values[kept]), False)
    if not len(kept) or summary.vocabulary.columns:
        return _Examples(ids[:0], ids[:0], np.empty(0), np.empty(0))
    scores = predictor.scored_labels(points)
    label = scores["cluster"].astype(np.int64)
    distance = np.sqrt(squares_of(points.values - predictor.model.means[label]))
    return _Examples(label, ids[kept], distance, scores["outlier_score"])


def _nearest_kept(clustering: Clustering, spreads: Floats) -> _Examples:
    """Their vectors are gone, so a score is the distance over the cluster's spread."""
    summary, label = clustering.scan.summary, clustering.cell_labels()
    ids, squares = cast(Nearest, summary.nearest)
    if len(label) > len(spreads):
        offsets = (
            clustering.space.points_of_cells(summary.cells).values
            - clustering.fit.model.means[label]
        )
        squares = squares + squares_of(offsets)[:, None]
    label, distance = (
        np.broadcast_to(label[:, None], ids.shape)[ids >= 0],
        np.sqrt(squares[ids >= 0]),
    )
    return _Examples(
        label, ids[ids >= 0], distance, distance / np.where(spreads > 0, spreads, np.inf)[label]
    )


def _describer(scan: Scan) -> Callable[[list[Document]], str]:
    """From rows to words: those of the text column that is most like prose, or else where the rows are."""
    names, some = scan.columns.captions, list(islice(scan.stored.captions.values(), 1000))

    def telling(j: int) -> tuple[bool, bool, int]:
        texts = [own[j] or "" for own in some]
        return (
            not KEY_NAME.search(names[j]),
            len(set(texts)) > len(texts) / 4,
            sum(text.count(" ") for text in texts),
        )

    best = names[max(range(len(names)), key=telling)] if names else None

    def in_words(rows: list[Document]) -> str:
        texts = [" ".join(text.split()) for row in rows if (text := row["values"].get(best))]
        most = _LONGEST_IN_A_DESCRIPTION
        parts = [
            '"' + (text if len(text) <= most else text[: most - 3] + "...") + '"'
            for text in dict.fromkeys(texts)
        ]
        parts = parts or [
            place if row["key"] else f"row {place}" for row in rows if (place := place_of(row))
        ]
        return f"like {', '.join(parts)}" if parts else "no row is kept"

    return in_words
