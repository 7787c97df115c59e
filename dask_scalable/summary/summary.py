"""The summary of a set of rows, and the lossless union of summaries."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.summary.cells import CellBuilder, Cells
from dask_scalable.summary.examples import Captions, Nearest
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.vocabulary import Vocabulary, renumbered, union

_LEAST_WEIGHT = 1e-100


@dataclass(frozen=True)
class Summary:
    """Every row is in exactly one cell. A cell with an owner is DS; of the rest, single rows are RS, others CS."""

    origin: Floats  # a value of each numeric column; means are kept from here, so a large offset costs no digits
    vocabulary: Vocabulary
    cells: Cells
    owner: Ints  # per cell, the model whose DS holds it, or -1
    word: Ints  # per cell, its place in the round's shared code book, or -1
    sample: Sample
    totals: Totals
    row_id: Ints  # per cell, the id of one of its rows, or -1
    geometry: Geometry
    nearest: Nearest | None = None  # only where each cell is a whole cluster of vectors
    captions: Captions = field(default_factory=dict)

    @staticmethod
    def of(
        origin: Floats, vocabulary: Vocabulary, cells: Cells, sample: Sample, geometry: Geometry
    ) -> "Summary":
        """A summary of CS and RS cells, without totals."""
        none, totals = np.full(len(cells), -1), Totals.none(len(origin), vocabulary.columns)
        return Summary(origin, vocabulary, cells, none, none, sample, totals, none, geometry)

    @staticmethod
    def empty(
        origin: Floats, vocabulary: Vocabulary, full: bool, geometry: Geometry | None = None
    ) -> "Summary":
        nothing = np.empty(0, np.int64)
        rows = Rows(
            np.empty((0, len(origin))),
            np.empty((0, vocabulary.columns), np.int32),
            np.empty(0),
            False,
        )
        cells = Cells.of_rows(rows, origin, nothing, 0, len(vocabulary), full)
        return Summary.of(
            origin,
            vocabulary,
            cells,
            Sample(rows, np.empty(0), nothing, 1.0),
            geometry or Geometry(),
        )

    @cached_property
    def whole(self) -> Cells:
        """One cell with the exact weight, moments and category counts of all rows."""
        return self.cells.whole()

    @property
    def rows(self) -> int:
        return int(self.cells.rows.sum())

    @property
    def level_weight(self) -> Floats:
        return np.zeros(0) if self.cells.counts is None else self.cells.counts.sum(axis=0)

    @property
    def has_cell_per_cluster(self) -> bool:
        return self.nearest is not None

    @property
    def shown_ids(self) -> Ints:
        """Of the rows that may be shown."""
        ids = np.concatenate(
            [
                self.sample.rows.known_ids,
                self.row_id[self.cells.rows == 1],
                self.nearest.ids.ravel() if self.nearest else self.row_id[:0],
            ]
        )
        return ids[ids >= 0]

    def without_ids(self) -> "Summary":
        """With nothing that names a row of the table."""
        nearest = self.nearest and Nearest(
            np.full_like(self.nearest.ids, -1), np.full_like(self.nearest.squares, np.inf)
        )
        sample = replace(self.sample, rows=replace(self.sample.rows, ids=None))
        return replace(
            self, sample=sample, row_id=np.full(len(self.cells), -1), nearest=nearest, captions={}
        )

    @property
    def is_lossless(self) -> bool:
        """Whether every row is still there, as a cell of its own or in the sample."""
        return self.rows in (len(self.cells), len(self.sample))

    def set_sizes(self) -> dict[str, dict[str, int]]:
        owned, single = self.owner >= 0, self.cells.rows == 1
        sets = {"DS": owned, "CS": ~owned & ~single, "RS": ~owned & single}
        return {
            name: {"cells": int(m.sum()), "rows": int(self.cells.rows[m].sum())}
            for name, m in sets.items()
        }

    def regrouped(self, label: Ints) -> "Summary":
        """With the cells of each label joined. Labels run from 0 and leave none out."""
        return _joined([self], [label])

    def with_parts(self, parts: Sequence["Summary"], cell_of_word: Ints | None) -> "Summary":
        """With the summaries of further rows, whose code book's words stand for these cells, or else for none."""
        own = [replace(self, word=np.arange(len(self.cells)))]
        for part in parts:
            discarded, word = part.word >= 0, np.full(len(part.word), -1)
            if cell_of_word is not None:
                word[discarded] = cell_of_word[part.word[discarded]]
            own.append(replace(part, word=word))
        joined = combine(own)
        return replace(joined, word=np.full(len(joined.cells), -1))

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Summary":
        if vocabulary.named == self.vocabulary.named:
            return self
        new_level = self.vocabulary.levels_in(vocabulary)
        rows = replace(self.sample.rows, codes=renumbered(self.sample.rows.codes, new_level))
        cells = self.cells.with_levels(new_level, len(vocabulary))
        return replace(
            self, vocabulary=vocabulary, cells=cells, sample=replace(self.sample, rows=rows)
        )

    def in_frame_of(self, other: "Summary") -> "Summary":
        """With the origin, the vocabulary and the geometry of `other`."""
        same = self.with_vocabulary(other.vocabulary).with_geometry(other.geometry)
        return replace(
            same, origin=other.origin, cells=same.cells.shifted(same.origin - other.origin)
        )

    def with_geometry(self, geometry: Geometry) -> "Summary":
        """A transformed copy that both have stays exact."""
        old, new = self.geometry.log_scales, geometry.log_scales
        if old == new:
            return self if geometry == self.geometry else replace(self, geometry=geometry)
        d, every = len(self.origin) - len(old), np.arange(self.vocabulary.columns)
        added = Geometry(log_scales=tuple(entry for entry in new if entry not in old))
        both = replace(
            self,
            origin=np.append(self.origin, np.zeros(len(added.log_scales))),
            cells=added.extend_cells(self.cells, self.origin, self.sample)
            if added.log_scales
            else self.cells,
            sample=replace(self.sample, rows=added.extend_rows(self.sample.rows)),
            totals=added.extend_totals(self.totals),
        )
        copies = [d + (old + added.log_scales).index(entry) for entry in new]
        return both._of_columns(np.array([*range(d), *copies], np.int64), every, geometry)

    @property
    def weights(self) -> tuple[Floats, Floats]:
        """Of the table's numeric and categorical columns."""
        return self.geometry.weights(len(self.origin), self.vocabulary.columns)

    @property
    def in_table_units(self) -> "Summary":
        """Every column that was read, as it was."""
        return self.with_geometry(Geometry())

    @property
    def features(self) -> "Summary":
        """Only what counts in distances."""
        # A summary that cached itself would be a cycle, and stay in memory until a full collection.
        return self if self.geometry.uses_all else self._fewer_columns

    @cached_property
    def _fewer_columns(self) -> "Summary":
        numeric, categorical = self.weights
        geometry = Geometry.of(numeric[numeric > 0], categorical[categorical > 0])
        return self._of_columns(
            self.geometry.feature_columns(len(self.origin)), np.flatnonzero(categorical), geometry
        )

    def features_of(self, rows: Rows) -> Rows:
        """Of rows in the table's units."""
        categorical = np.flatnonzero(self.weights[1])
        values = self.geometry.with_copies(rows.values).take(
            self.geometry.feature_columns(len(self.origin)), 1
        )
        codes = renumbered(rows.codes.take(categorical, 1), self.vocabulary.keeping(categorical)[1])
        return replace(rows, values=values, codes=codes)

    def of_cells(self, kept: Mask) -> "Summary":
        """With only these cells, and their sampled rows. The totals stay those of all."""
        sample = self.sample.take(np.flatnonzero(kept[self.sample.cell]))
        return self._take(np.flatnonzero(kept), sample.moved(np.cumsum(kept) - 1))

    def reordered(self, place: Ints) -> "Summary":
        return self._take(np.argsort(place), self.sample.moved(place))

    def _take(self, cells: Ints, sample: Sample) -> "Summary":
        return replace(
            self,
            cells=self.cells.take(cells),
            owner=self.owner[cells],
            word=self.word[cells],
            sample=sample,
            row_id=self.row_id[cells],
            nearest=self.nearest and self.nearest.take(cells),
        )

    def reweighted(self, factor: float) -> "Summary":
        if factor == 1:
            return self
        # Rows that have all but decayed keep a weight whose square is still a number.
        each = np.maximum(factor, _LEAST_WEIGHT / self.cells.weight)
        rows = replace(self.sample.rows, weight=self.sample.rows.weight * each[self.sample.cell])
        return replace(
            self, cells=self.cells.reweighted(each), sample=replace(self.sample, rows=rows)
        )

    def unowned(self, full: bool) -> "Summary":
        """With no cell in any model's DS, and unless `full`, without the full scatter."""
        return replace(
            self,
            owner=np.full(len(self.cells), -1),
            cells=self.cells if full else replace(self.cells, cross=None),
        )

    def folded(self, most: int) -> "Summary":
        """With at most `most` named categories in each column."""
        return self.with_vocabulary(self.vocabulary.most_frequent(self.level_weight, most))

    def keeping(self, numeric: Ints, categorical: Ints) -> "Summary":
        """With only the table's columns at these positions, in this order, and their transformed copies."""
        (weights, category_weights), place = (
            self.weights,
            {int(j): new for new, j in enumerate(numeric)},
        )
        copies = [
            (len(weights) + i, (place[j], s))
            for i, (j, s) in enumerate(self.geometry.log_scales)
            if j in place
        ]
        geometry = Geometry.of(
            weights[numeric], category_weights[categorical], (entry for _, entry in copies)
        )
        return self._of_columns(
            np.array([*numeric, *(j for j, _ in copies)], np.int64), categorical, geometry
        )

    def _of_columns(self, numeric: Ints, categorical: Ints, geometry: Geometry) -> "Summary":
        cells, rows, totals = (
            self.cells,
            self.sample.rows,
            self.totals.keeping(numeric, categorical),
        )
        vocabulary, new_level = self.vocabulary.keeping(categorical)
        cells = cells.with_levels(new_level, len(vocabulary))
        if not np.array_equal(numeric, np.arange(len(self.origin))):
            cells = replace(
                cells,
                mean=cells.mean.take(numeric, 1),
                scatter=cells.scatter.take(numeric, 1),
                column_weight=None
                if cells.column_weight is None
                else cells.column_weight.take(numeric, 1),
                cross=None
                if cells.cross is None
                else cells.cross.take(numeric, 1).take(numeric, 2),
            )
        codes = renumbered(rows.codes.take(categorical, 1), new_level)
        sample = replace(
            self.sample, rows=replace(rows, values=rows.values.take(numeric, 1), codes=codes)
        )
        return replace(
            self,
            origin=self.origin[numeric],
            vocabulary=vocabulary,
            cells=cells,
            sample=sample,
            totals=totals,
            geometry=geometry,
        )


def combine(parts: Sequence[Summary]) -> Summary:
    """One summary of all parts. Cells of one word add up, and come first in word order; the rest follow."""
    vocabulary = union([part.vocabulary for part in parts])
    first = next((part for part in parts if len(part.cells)), parts[0])
    aligned = [part.in_frame_of(replace(first, vocabulary=vocabulary)) for part in parts]
    word = np.concatenate([part.word for part in parts])
    label = compact(np.where(word >= 0, word, word.max(initial=0) + 1 + np.arange(len(word))))
    return _joined(aligned, np.split(label, np.cumsum([len(part.cells) for part in parts])[:-1]))


def compact(label: Ints) -> Ints:
    """Small non-negative labels, renumbered from 0 without holes, in the same order."""
    return (np.cumsum(np.bincount(label) > 0) - 1)[label]


def _joined(parts: Sequence[Summary], labels: Sequence[Ints]) -> Summary:
    first, count = parts[0], max(int(label.max(initial=-1)) for label in labels) + 1
    builder = CellBuilder(count, len(first.origin), first.cells.cross is not None)
    owner, word, row_id = np.full((3, count), -1)
    for part, label in zip(parts, labels, strict=True):
        builder.add_cells(part.cells, label)
        np.maximum.at(owner, label, part.owner)
        np.maximum.at(word, label, part.word)
        row_id[label] = part.row_id
    sample = Sample.concat(
        [part.sample.moved(label) for part, label in zip(parts, labels, strict=True)]
    )
    totals = sum((part.totals for part in parts[1:]), first.totals)
    shown = [
        (part.nearest, label) for part, label in zip(parts, labels, strict=True) if part.nearest
    ]
    is_coarse = next((part for part in parts if len(part.cells)), first).has_cell_per_cluster
    joined = Summary(
        first.origin,
        first.vocabulary,
        builder.cells(),
        owner,
        word,
        sample,
        totals,
        row_id,
        first.geometry,
        Nearest.joined(shown, count) if is_coarse else None,
    )
    texts = {key: text for part in parts for key, text in part.captions.items()}
    return (
        replace(
            joined, captions={key: texts[key] for key in joined.shown_ids.tolist() if key in texts}
        )
        if texts
        else joined
    )
