"""Rows that show what a cluster is like: its most typical, its most unusual, and where they are."""

import posixpath
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.describe.centres import shown_level
from dask_scalable.describe.tables import Document
from dask_scalable.history import ROW_IDS_PER_FILE, first_row_id
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.results.membership import Membership
from dask_scalable.models.results.predictor import Predictor

_ROWS_SHOWN = 3
# If that would put more values than this into a document, one row of each sort is shown.
_MAX_VALUES_SHOWN = 200_000
_NO_ID = -1


class RowLocator:
    """Finds where in the table a row is, from its id."""

    def __init__(self, scan: Scan) -> None:
        self._key_column = scan.columns.key
        locations = [file.location for file in scan.files]
        common_folder, _, _ = posixpath.commonprefix(locations).rpartition("/")
        # Ids start from a hash of the file's location, so two files can have the same ones.
        self._names_by_first_id: dict[int, list[str]] = defaultdict(list)
        for location in locations:
            name = location[len(common_folder) + 1 :]
            self._names_by_first_id[first_row_id(location)].append(name)

    def locate(self, row_id: int) -> Document:
        """Return a row's `key`, or else its `row` number from 0, with its `file` among several.

        Whatever is unknown or needless is None.
        """
        place: Document = {"key": None, "file": None, "row": None}
        row_number = row_id % ROW_IDS_PER_FILE
        file_names = self._names_by_first_id.get(row_id - row_number, [])
        if row_id < 0 or len(file_names) > 1:
            return place
        if self._key_column:
            return place | {"key": {self._key_column: row_id}}
        if file_names and len(self._names_by_first_id) > 1:
            place["file"] = file_names[0]
        return place | {"row": row_number}


class ClusterExamples(NamedTuple):
    """For each cluster, a few rows as documents."""

    typical: list[list[Document]]
    unusual: list[list[Document]]


def choose_examples(clustering: Clustering, membership: Membership) -> ClusterExamples:
    """Return the rows of each cluster with the lowest outlier scores, and with the highest."""
    may_be_shown = membership.is_real
    if clustering.settings.job.raw_rows == "keep":
        may_be_shown = may_be_shown | membership.is_outlier[membership.cell]
    candidates = np.flatnonzero(may_be_shown)

    rows = membership.rows
    n_gaps = np.isnan(rows.values).sum(axis=1) + (rows.codes < 0).sum(axis=1)
    labels = membership.label[candidates]
    scores = membership.scores["outlier_score"][candidates]
    # The last key sorts first. A row with gaps is near any centre only for lack of values.
    typical_first = candidates[np.lexsort((scores, n_gaps[candidates], labels))]
    unusual_first = candidates[np.lexsort((-scores, labels))]

    k = len(clustering.fit.model)
    n_values = 2 * _ROWS_SHOWN * k * len(membership.schema.columns)
    n_shown = _ROWS_SHOWN if n_values <= _MAX_VALUES_SHOWN else 1
    typical = _first_of_each_cluster(typical_first, membership.label, k=k, n_rows=n_shown)
    unusual = _first_of_each_cluster(unusual_first, membership.label, k=k, n_rows=n_shown)

    describer = _RowDescriber(clustering, membership)
    return ClusterExamples(
        typical=[[describer.describe(row) for row in picks] for picks in typical],
        unusual=[[describer.describe_unusual(row) for row in picks] for picks in unusual],
    )


def _first_of_each_cluster(order: Ints, labels: Ints, *, k: int, n_rows: int) -> list[Ints]:
    """Return each cluster's first `n_rows` in `order`, which has rows sorted by their labels."""
    starts = np.searchsorted(labels[order], np.arange(k + 1))
    return [order[start:stop][:n_rows] for start, stop in pairwise(starts)]


class _RowDescriber:
    """Turns a row of a membership, given by its position, into a document."""

    def __init__(self, clustering: Clustering, membership: Membership) -> None:
        scan = clustering.scan
        self._membership = membership
        self._row_ids = membership.rows.known_ids
        self._captions = scan.full_summary.captions
        self._clustered_columns = scan.schema.numeric + scan.schema.categorical
        self._predictor = Predictor.of(clustering)
        self._locator = RowLocator(scan)

    def describe(self, row: int) -> Document:
        """Return the row's outlier score and its values, with any captions after them."""
        texts = self._captions.get(int(self._row_ids[row]), ())
        captions = dict(zip(self._membership.schema.captions, texts, strict=False))
        return {
            "outlier_score": float(self._membership.scores["outlier_score"][row]),
            "values": self._values(row) | captions,
        }

    def describe_unusual(self, row: int) -> Document:
        """Return the same, with the column that adds most to the score, and the row's place."""
        membership = self._membership
        picked = np.array([row])
        (oddest,) = self._predictor.oddest_columns(
            membership.features.take(picked), membership.label[picked]
        )
        # The mean of a cell of several outliers is no row of the table.
        row_id = int(self._row_ids[row]) if membership.is_real[row] else _NO_ID
        return {
            **self.describe(row),
            "column": self._clustered_columns[oddest].in_table.name,
            **self._locator.locate(row_id),
        }

    def _values(self, row: int) -> Document:
        """Return the row's values by name, in the table's order. A missing one is None."""
        schema = self._membership.schema
        rows = self._membership.rows
        vocabulary = self._membership.summary.vocabulary
        values = dict.fromkeys(schema.in_table.names)
        for column, number in zip(schema.numeric, rows.values[row].tolist(), strict=True):
            if column.ruler is None:
                values[column.name] = column.as_read(number)
        for column, level in zip(schema.categorical, rows.codes[row].tolist(), strict=True):
            if level >= 0:
                values[column.name] = shown_level(column, vocabulary, level)
        return values
