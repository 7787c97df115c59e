"""Profiles of clusters of vectors.

A vector's positions mean nothing to a person, so such a cluster is told by the rows nearest to its
centre, and by their captions. It has no traits and no rule.
"""

from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_by_cluster
from dask_scalable.describe.example_rows import RowLocator
from dask_scalable.describe.members import ClusterSizes
from dask_scalable.describe.profiles import MOSTLY_INCOMPLETE, ClusterProfile
from dask_scalable.describe.tables import Document, place_of
from dask_scalable.kernels.points import Points
from dask_scalable.kernels.products import squared_lengths
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.sources.decoding.identifiers import KEY_NAME
from dask_scalable.summary.examples import NEAREST_KEPT, NearestRows

_MAX_QUOTE_LENGTH = 60
# Where the summary has its nearest rows, sampled rows serve only as the unusual ones.
_MAX_ROWS_SCORED_BESIDE_NEAREST = 4000
_ROWS_TO_JUDGE_CAPTIONS = 1000


class _ScoredRows(NamedTuple):
    """Rows that may be shown. Each array is (n_rows,)."""

    labels: Ints
    ids: Ints
    distances: Floats  # from the centre of the row's cluster
    outlier_scores: Floats


def vector_profiles(clustering: Clustering, sizes: ClusterSizes) -> list[Document]:
    """Return the profile of each cluster, told by its rows."""
    fit = clustering.fit
    scan = clustering.scan
    k = len(sizes.rows)
    spreads = np.sqrt(np.einsum("kd,kd->k", fit.variance, fit.known_weight) / fit.weight)

    nearest = scan.full_summary.nearest
    if nearest is None:
        sampled = _score_sampled_rows(clustering, max_rows=None)
        central = sampled
    else:
        sampled = _score_sampled_rows(clustering, max_rows=_MAX_ROWS_SCORED_BESIDE_NEAREST)
        central = _score_nearest_rows(clustering, nearest, spreads)
    typical = _first_rows(scan, central, sort_key=central.distances, k=k)
    vector_name = scan.schema.short_names[0]
    unusual = _first_rows(scan, sampled, sort_key=-sampled.outlier_scores, k=k, column=vector_name)

    caption = _most_readable_caption(scan)
    gap_shares = 1 - fit.known_weight.min(axis=1) / fit.weight
    profiles = []
    for cluster, n_rows in enumerate(sizes.rows):
        profile = ClusterProfile(
            cluster=cluster,
            rows=n_rows,
            share=float(sizes.shares[cluster]),
            spread=float(spreads[cluster]),
            description=_description(typical[cluster], caption),
            incomplete=max(float(gap_shares[cluster]), 0.0),
            mostly_incomplete=bool(gap_shares[cluster] > MOSTLY_INCOMPLETE),
            rule=None,
            traits=[],
            typical_rows=typical[cluster],
            unusual_rows=unusual[cluster],
        )
        profiles.append(profile._asdict())
    return profiles


def _score_sampled_rows(clustering: Clustering, max_rows: int | None) -> _ScoredRows:
    """Score the complete rows that the summary holds, in its sample or as cells of their own."""
    summary = clustering.scan.summary
    sample = summary.sample
    is_unsampled = np.bincount(sample.cell, minlength=len(summary.cells)) == 0
    single_cells = np.flatnonzero((summary.cells.rows == 1) & is_unsampled)
    values = np.concatenate(
        [sample.rows.values, summary.cells.take(single_cells).mean_with_gaps() + summary.origin]
    )
    ids = np.append(sample.rows.known_ids, summary.row_id[single_cells])

    complete = np.flatnonzero(~np.isnan(values).any(axis=1))[:max_rows]
    # Only numbers are scored here, which is not enough for a model with categories.
    if not len(complete) or summary.vocabulary.n_columns:
        no_rows = np.empty(0, np.int64)
        return _ScoredRows(no_rows, no_rows, np.empty(0), np.empty(0))

    predictor = Predictor.of(clustering)
    points = Points.from_values(clustering.space.scale_values(values[complete]), gaps=False)
    scores = predictor.scored_labels(points)
    labels = scores["cluster"].astype(np.int64)
    distances = np.sqrt(squared_lengths(points.values - predictor.model.means[labels]))
    return _ScoredRows(labels, ids[complete], distances, scores["outlier_score"])


def _score_nearest_rows(
    clustering: Clustering, nearest: NearestRows, spreads: Floats
) -> _ScoredRows:
    """Score the rows that were nearest to each cell's centre.

    Their vectors are gone, so a score is the distance over the spread of the cluster, (k,).
    """
    cells = clustering.scan.summary.cells
    cell_labels = clustering.cell_labels()
    squares = nearest.squares
    if len(cells) > len(spreads):
        # A cluster has several cells, so add the way from each cell's centre to its cluster's.
        cell_centres = clustering.space.points_of_cells(cells).values
        offsets = cell_centres - clustering.fit.model.means[cell_labels]
        squares = squares + squared_lengths(offsets)[:, None]

    is_row = nearest.ids >= 0
    labels = np.broadcast_to(cell_labels[:, None], is_row.shape)[is_row]
    distances = np.sqrt(squares[is_row])
    outlier_scores = distances / np.where(spreads > 0, spreads, np.inf)[labels]
    return _ScoredRows(labels, nearest.ids[is_row], distances, outlier_scores)


def _first_rows(
    scan: Scan, rows: _ScoredRows, *, sort_key: Floats, k: int, column: str | None = None
) -> list[list[Document]]:
    """Return, for each cluster, its few rows with the lowest `sort_key`, as documents.

    Unusual rows are given the `column` that makes them so.
    """
    locator = RowLocator(scan)

    def as_document(row: int) -> Document:
        row_id = int(rows.ids[row])
        texts = scan.full_summary.captions.get(row_id, ())
        document: Document = {
            "outlier_score": float(rows.outlier_scores[row]),
            "distance": float(rows.distances[row]),
            "values": dict(zip_longest(scan.columns.captions, texts)),
        }
        if column is not None:
            document["column"] = column
        return document | locator.locate(row_id)

    order = np.argsort(sort_key, kind="stable")
    return [
        [as_document(row) for row in order[members[:NEAREST_KEPT]].tolist()]
        for members in members_by_cluster(rows.labels[order], k)
    ]


class _CaptionMerit(NamedTuple):
    """How much a text column is like prose. Earlier fields count first."""

    is_no_key: bool
    is_varied: bool
    n_spaces: int


def _most_readable_caption(scan: Scan) -> str | None:
    """Return the name of the caption column that is most like prose, or None if there is none."""
    rows = list(islice(scan.full_summary.captions.values(), _ROWS_TO_JUDGE_CAPTIONS))
    merits = {}
    for position, name in enumerate(scan.columns.captions):
        texts = [row[position] or "" for row in rows]
        merits[name] = _CaptionMerit(
            is_no_key=not KEY_NAME.search(name),
            is_varied=len(set(texts)) > len(texts) / 4,
            n_spaces=sum(text.count(" ") for text in texts),
        )
    if not merits:
        return None
    return max(merits, key=lambda name: merits[name])


def _description(typical_rows: list[Document], caption: str | None) -> str:
    """Describe a cluster by the captions of its typical rows, or else by where those rows are."""
    examples = _quoted_captions(typical_rows, caption) or _places(typical_rows)
    if not examples:
        return "no row is kept"
    return f"like {', '.join(examples)}"


def _quoted_captions(rows: list[Document], caption: str | None) -> list[str]:
    """Return the rows' distinct texts in the column `caption`, each on one line and cut short."""
    texts = [row["values"].get(caption) for row in rows]
    lines = [" ".join(text.split()) for text in texts if text]
    return [f'"{_shortened(line)}"' for line in dict.fromkeys(lines)]


def _shortened(text: str) -> str:
    if len(text) <= _MAX_QUOTE_LENGTH:
        return text
    return text[: _MAX_QUOTE_LENGTH - len("...")] + "..."


def _places(rows: list[Document]) -> list[str]:
    """Return where the rows are, such as "id 7" or "row 12", as far as that is known."""
    places = []
    for row in rows:
        if place := place_of(row):
            places.append(place if row["key"] else f"row {place}")
    return places
