"""The summary of a set of rows, and the lossless union of summaries.

The geometry has the columns' weights in distances, and says which skewed columns have a transformed
copy, after the table's own. The features are the columns that count in distances. A summary's frame
is its origin, vocabulary and geometry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.summary.cells import CellBuilder, Cells
from dask_scalable.summary.examples import Captions, NearestRows
from dask_scalable.summary.geometry import Geometry, TableColumnWeights
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.vocabulary import Vocabulary, renumbered, union

# Rows that have all but decayed keep a weight whose square is still a number.
_MIN_CELL_WEIGHT = 1e-100


@dataclass(frozen=True)
class Summary:
    """Cells that hold every row exactly once, with a sample of the rows and exact totals.

    A cell that has an owner is in the discard set (DS). Of the rest, single rows are the retained
    set (RS), and the others are the compression set (CS).
    """

    # (n_numeric,): a value of each column. Means are kept from here, so that a large offset costs
    # no digits.
    origin: Floats
    vocabulary: Vocabulary
    cells: Cells
    owner: Ints  # (n_cells,): the model whose DS holds the cell, or -1
    word: Ints  # (n_cells,): the cell's place in the round's shared code book, or -1
    sample: Sample
    totals: Totals
    row_id: Ints  # (n_cells,): the id of one of the cell's rows, or -1
    geometry: Geometry
    nearest: NearestRows | None = None  # only where each cell is a whole cluster of vectors
    captions: Captions = field(default_factory=dict)

    @staticmethod
    def from_cells(
        origin: Floats, vocabulary: Vocabulary, cells: Cells, sample: Sample, geometry: Geometry
    ) -> "Summary":
        """Return a summary of CS and RS cells, with empty totals."""
        unset = np.full(len(cells), -1)
        return Summary(
            origin=origin,
            vocabulary=vocabulary,
            cells=cells,
            owner=unset,
            word=unset,
            sample=sample,
            totals=Totals.empty(len(origin), vocabulary.n_columns),
            row_id=unset,
            geometry=geometry,
        )

    @staticmethod
    def empty(
        origin: Floats, vocabulary: Vocabulary, full_scatter: bool, geometry: Geometry | None = None
    ) -> "Summary":
        """Return the summary of no rows. With `full_scatter`, cells keep cross products too."""
        no_rows = Rows(
            values=np.empty((0, len(origin))),
            codes=np.empty((0, vocabulary.n_columns), np.int32),
            weight=np.empty(0),
            gaps=False,
        )
        no_labels = np.empty(0, np.int64)
        cells = Cells.from_rows(no_rows, origin, no_labels, 0, len(vocabulary), full_scatter)
        sample = Sample(rows=no_rows, key=np.empty(0), cell=no_labels, rate=1.0)
        return Summary.from_cells(origin, vocabulary, cells, sample, geometry or Geometry())

    # What it holds

    @cached_property
    def whole(self) -> Cells:
        """One cell with the exact weight, moments and category counts of all rows."""
        return self.cells.whole()

    @property
    def rows(self) -> int:
        """The number of rows in all cells."""
        return int(self.cells.rows.sum())

    @property
    def level_weight(self) -> Floats:
        """The weight of all rows at each level, (n_levels,)."""
        return np.zeros(0) if self.cells.counts is None else self.cells.counts.sum(axis=0)

    @property
    def column_weights(self) -> TableColumnWeights:
        """How much each of the table's columns counts in distances."""
        return self.geometry.weights(len(self.origin), self.vocabulary.n_columns)

    @property
    def has_cell_per_cluster(self) -> bool:
        """Whether each cell is a whole cluster, as after a scan of wide vectors."""
        return self.nearest is not None

    @property
    def is_lossless(self) -> bool:
        """Whether every row is still there, as a cell of its own or in the sample."""
        return self.rows in (len(self.cells), len(self.sample))

    @property
    def shown_ids(self) -> Ints:
        """The ids of the rows that may be shown: the sampled, the retained and the nearest."""
        id_arrays = [self.sample.rows.known_ids, self.row_id[self.cells.rows == 1]]
        if self.nearest is not None:
            id_arrays.append(self.nearest.ids.ravel())
        ids = np.concatenate(id_arrays)
        return ids[ids >= 0]

    def set_sizes(self) -> dict[str, dict[str, int]]:
        """Return the number of cells and of rows in each of the sets DS, CS and RS."""
        is_owned = self.owner >= 0
        is_single = self.cells.rows == 1
        sets = {"DS": is_owned, "CS": ~is_owned & ~is_single, "RS": ~is_owned & is_single}
        return {
            name: {"cells": int(is_member.sum()), "rows": int(self.cells.rows[is_member].sum())}
            for name, is_member in sets.items()
        }

    # Changing its cells

    def regrouped(self, label: Ints) -> "Summary":
        """Join the cells that share a label. Labels, (n_cells,), run from 0 and leave none out."""
        return _join_cells([self], [label])

    def with_parts(self, parts: Sequence["Summary"], cell_of_word: Ints | None) -> "Summary":
        """Add the summaries of further rows. The present cells keep their places.

        A part's cell that has a word is added to the cell `cell_of_word[word]`. Its other cells,
        or all if `cell_of_word` is None, are appended.
        """
        # `combine` adds up by word, so for now every word is the number of a cell of this summary.
        summaries = [replace(self, word=np.arange(len(self.cells)))]
        for part in parts:
            target_cell = np.full(len(part.word), -1)
            if cell_of_word is not None:
                has_word = part.word >= 0
                target_cell[has_word] = cell_of_word[part.word[has_word]]
            summaries.append(replace(part, word=target_cell))
        combined = combine(summaries)
        return replace(combined, word=np.full(len(combined.cells), -1))

    def select_cells(self, kept: Mask) -> "Summary":
        """Return only the `kept` cells, and their sampled rows. The totals stay those of all."""
        sample = self.sample.take(np.flatnonzero(kept[self.sample.cell]))
        new_cell = np.cumsum(kept) - 1
        return self._take_cells(np.flatnonzero(kept), sample.with_renumbered_cells(new_cell))

    def reordered(self, place: Ints) -> "Summary":
        """Return the summary with each cell c moved to `place[c]`."""
        return self._take_cells(np.argsort(place), self.sample.with_renumbered_cells(place))

    def _take_cells(self, picks: Ints, sample: Sample) -> "Summary":
        """Return the cells at these positions, with a `sample` that is numbered for them."""
        return replace(
            self,
            cells=self.cells.take(picks),
            owner=self.owner[picks],
            word=self.word[picks],
            sample=sample,
            row_id=self.row_id[picks],
            nearest=None if self.nearest is None else self.nearest.take(picks),
        )

    def reweighted(self, factor: float) -> "Summary":
        """Return the summary with the weight of every row multiplied by `factor`.

        An update does this to let old rows decay, or to make recent ones count for more.
        """
        if factor == 1:
            return self
        cell_factor = np.maximum(factor, _MIN_CELL_WEIGHT / self.cells.weight)
        sampled = self.sample.rows
        sampled = replace(sampled, weight=sampled.weight * cell_factor[self.sample.cell])
        cells = self.cells.reweighted(cell_factor)
        return replace(self, cells=cells, sample=replace(self.sample, rows=sampled))

    def without_owners(self, *, full_scatter: bool) -> "Summary":
        """Take every cell out of its model's DS. The full scatter is kept only if asked for."""
        cells = self.cells if full_scatter else replace(self.cells, cross=None)
        return replace(self, cells=cells, owner=np.full(len(self.cells), -1))

    def without_ids(self) -> "Summary":
        """Return the summary with nothing that names a row of the table."""
        return replace(
            self,
            sample=replace(self.sample, rows=replace(self.sample.rows, ids=None)),
            row_id=np.full(len(self.cells), -1),
            nearest=None if self.nearest is None else self.nearest.emptied(),
            captions={},
        )

    # Changing its columns and categories

    def in_frame_of(self, other: "Summary") -> "Summary":
        """Return the summary with the origin, the vocabulary and the geometry of `other`."""
        converted = self.with_vocabulary(other.vocabulary).with_geometry(other.geometry)
        cells = converted.cells.shifted(converted.origin - other.origin)
        return replace(converted, origin=other.origin, cells=cells)

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Summary":
        """Renumber the categories. Those that `vocabulary` lacks become their column's "other"."""
        if vocabulary.named == self.vocabulary.named:
            return self
        new_level = self.vocabulary.levels_in(vocabulary)
        return replace(
            self,
            vocabulary=vocabulary,
            cells=self.cells.with_levels(new_level, len(vocabulary)),
            sample=self.sample.with_codes(renumbered(self.sample.rows.codes, new_level)),
        )

    def with_top_categories(self, max_categories: int) -> "Summary":
        """Keep the `max_categories` heaviest of each column, and fold the rest into "other"."""
        heaviest = self.vocabulary.most_frequent(self.level_weight, max_categories)
        return self.with_vocabulary(heaviest)

    def with_geometry(self, geometry: Geometry) -> "Summary":
        """Return the summary under another geometry.

        A transformed copy that both geometries have stays exact. A new one is estimated.
        """
        if geometry == self.geometry:
            return self
        old_scales = self.geometry.log_scales
        if geometry.log_scales == old_scales:
            return replace(self, geometry=geometry)

        # Append the copies that are missing, and then pick the wanted ones out of all.
        added_scales = tuple(entry for entry in geometry.log_scales if entry not in old_scales)
        additions = Geometry(log_scales=added_scales)
        extended = replace(
            self,
            origin=np.append(self.origin, np.zeros(len(added_scales))),
            cells=additions.extend_cells(self.cells, self.origin, self.sample),
            sample=replace(self.sample, rows=additions.extend_rows(self.sample.rows)),
            totals=additions.extend_totals(self.totals),
        )
        first_copy = len(self.origin) - len(old_scales)
        all_scales = old_scales + added_scales
        copies = [first_copy + all_scales.index(entry) for entry in geometry.log_scales]
        numeric = np.array([*range(first_copy), *copies], np.int64)
        return extended._take_columns(numeric, np.arange(self.vocabulary.n_columns), geometry)

    @property
    def in_table_units(self) -> "Summary":
        """The summary of every column that was read, without weights or transformed copies."""
        return self.with_geometry(Geometry())

    @property
    def features(self) -> "Summary":
        """The summary of only the columns that count in distances."""
        # A summary that cached itself would be a cycle, and stay in memory until a full collection.
        return self if self.geometry.uses_all else self._feature_summary

    @cached_property
    def _feature_summary(self) -> "Summary":
        """The summary without described columns, and with each copy in place of its source."""
        numeric_weights, categorical_weights = self.column_weights
        geometry = Geometry.from_weights(
            numeric_weights[numeric_weights > 0],
            categorical_weights[categorical_weights > 0],
            axes=self.geometry.axes_among(np.flatnonzero(numeric_weights)),
        )
        numeric = self.geometry.feature_columns(len(self.origin))
        return self._take_columns(numeric, np.flatnonzero(categorical_weights), geometry)

    def features_of(self, rows: Rows) -> Rows:
        """Return rows of the table's columns in the columns and levels of `features`."""
        numeric = self.geometry.feature_columns(len(self.origin))
        values = self.geometry.extend_values(rows.values).take(numeric, axis=1)
        categorical = np.flatnonzero(self.column_weights.categorical)
        new_level = self.vocabulary.select_columns(categorical).new_level
        codes = renumbered(rows.codes.take(categorical, axis=1), new_level)
        return replace(rows, values=values, codes=codes)

    def select_columns(self, numeric: Ints, categorical: Ints) -> "Summary":
        """Return only the table's columns at these positions, in this order, and their copies."""
        weights = self.column_weights
        new_column = {int(old): new for new, old in enumerate(numeric)}
        first_copy = len(weights.numeric)
        copies = []
        log_scales = []
        for position, (column, scale) in enumerate(self.geometry.log_scales, start=first_copy):
            if column in new_column:
                copies.append(position)
                log_scales.append((new_column[column], scale))
        geometry = Geometry.from_weights(
            weights.numeric[numeric],
            weights.categorical[categorical],
            log_scales,
            self.geometry.axes_among(numeric),
        )
        return self._take_columns(np.array([*numeric, *copies], np.int64), categorical, geometry)

    def _take_columns(self, numeric: Ints, categorical: Ints, geometry: Geometry) -> "Summary":
        """Return the summary's columns at these positions, under a `geometry` that fits them."""
        vocabulary, new_level = self.vocabulary.select_columns(categorical)
        cells = self.cells.with_levels(new_level, len(vocabulary))
        if not np.array_equal(numeric, np.arange(len(self.origin))):
            cells = cells.take_columns(numeric)
        sampled = replace(
            self.sample.rows,
            values=self.sample.rows.values.take(numeric, axis=1),
            codes=renumbered(self.sample.rows.codes.take(categorical, axis=1), new_level),
        )
        return replace(
            self,
            origin=self.origin[numeric],
            vocabulary=vocabulary,
            cells=cells,
            sample=replace(self.sample, rows=sampled),
            totals=self.totals.select_columns(numeric, categorical),
            geometry=geometry,
        )


def combine(parts: Sequence[Summary]) -> Summary:
    """Return one summary of all parts, with the origin and geometry of the first that has cells.

    Cells that have the same word add up, and come first, in word order. The others follow.
    """
    vocabulary = union([part.vocabulary for part in parts])
    frame = replace(_first_with_cells(parts), vocabulary=vocabulary)
    converted = [part.in_frame_of(frame) for part in parts]

    words = np.concatenate([part.word for part in parts])
    unused_words = words.max(initial=0) + 1 + np.arange(len(words))
    labels = compact_labels(np.where(words >= 0, words, unused_words))
    part_ends = np.cumsum([len(part.cells) for part in parts])
    return _join_cells(converted, np.split(labels, part_ends[:-1]))


def compact_labels(label: Ints) -> Ints:
    """Renumber small non-negative labels from 0 without holes, in the same order."""
    is_used = np.bincount(label) > 0
    new_label = np.cumsum(is_used) - 1
    return new_label[label]


def _first_with_cells(parts: Sequence[Summary]) -> Summary:
    """Return the first part that has cells, or else the first."""
    for part in parts:
        if len(part.cells):
            return part
    return parts[0]


def _join_cells(parts: Sequence[Summary], labels: Sequence[Ints]) -> Summary:
    """Return one summary of parts in one frame, in which `labels` give each old cell's new one."""
    first = parts[0]
    labelled_parts = list(zip(parts, labels, strict=True))
    n_cells = max(int(label.max(initial=-1)) for label in labels) + 1

    builder = CellBuilder(n_cells, len(first.origin), full_scatter=first.cells.cross is not None)
    owner, word, row_id = np.full((3, n_cells), -1)
    for part, label in labelled_parts:
        builder.add_cells(part.cells, label)
        np.maximum.at(owner, label, part.owner)
        np.maximum.at(word, label, part.word)
        row_id[label] = part.row_id

    nearest = None
    if _first_with_cells(parts).has_cell_per_cluster:
        records = [(part.nearest, label) for part, label in labelled_parts if part.nearest]
        nearest = NearestRows.joined(records, n_cells)
    joined = Summary(
        origin=first.origin,
        vocabulary=first.vocabulary,
        cells=builder.cells(),
        owner=owner,
        word=word,
        sample=Sample.concat(
            [part.sample.with_renumbered_cells(label) for part, label in labelled_parts]
        ),
        totals=sum((part.totals for part in parts[1:]), start=first.totals),
        row_id=row_id,
        geometry=first.geometry,
        nearest=nearest,
    )
    return _with_captions_from(parts, joined)


def _with_captions_from(parts: Sequence[Summary], joined: Summary) -> Summary:
    """Give `joined` the parts' captions of those rows that it may still show."""
    captions = {row_id: texts for part in parts for row_id, texts in part.captions.items()}
    if not captions:
        return joined
    kept = {row_id: captions[row_id] for row_id in joined.shown_ids.tolist() if row_id in captions}
    return replace(joined, captions=kept)
