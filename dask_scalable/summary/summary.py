"""The summary of a set of rows, and the lossless union of summaries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.summary.cells import CellBuilder, Cells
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

    @staticmethod
    def of(origin: Floats, vocabulary: Vocabulary, cells: Cells, sample: Sample) -> "Summary":
        """A summary of CS and RS cells, without totals."""
        none = np.full(len(cells), -1)
        return Summary(origin, vocabulary, cells, none, none, sample, Totals.none(len(origin), vocabulary.columns))

    @staticmethod
    def empty(origin: Floats, vocabulary: Vocabulary, full: bool) -> "Summary":
        nothing = np.empty(0, np.int64)
        rows = Rows(np.empty((0, len(origin))), np.empty((0, vocabulary.columns), np.int32), np.empty(0), False)
        cells = Cells.of_rows(rows, origin, nothing, 0, len(vocabulary), full)
        return Summary.of(origin, vocabulary, cells, Sample(rows, np.empty(0), nothing, 1.0))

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
    def is_lossless(self) -> bool:
        """Whether every row is still there, as a cell of its own or in the sample."""
        return self.rows in (len(self.cells), len(self.sample))

    def set_sizes(self) -> dict[str, dict[str, int]]:
        owned, single = self.owner >= 0, self.cells.rows == 1
        sets = {"DS": owned, "CS": ~owned & ~single, "RS": ~owned & single}
        return {name: {"cells": int(m.sum()), "rows": int(self.cells.rows[m].sum())} for name, m in sets.items()}

    def regrouped(self, label: Ints) -> "Summary":
        """With the cells of each label joined. Labels run from 0 and leave none out."""
        return _joined([self], [label])

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Summary":
        if vocabulary.named == self.vocabulary.named:
            return self
        new_level = self.vocabulary.levels_in(vocabulary)
        rows = replace(self.sample.rows, codes=renumbered(self.sample.rows.codes, new_level))
        cells = self.cells.with_levels(new_level, len(vocabulary))
        return replace(self, vocabulary=vocabulary, cells=cells, sample=replace(self.sample, rows=rows))

    def in_frame_of(self, other: "Summary") -> "Summary":
        """With the origin and the vocabulary of `other`."""
        same = self.with_vocabulary(other.vocabulary)
        return replace(same, origin=other.origin, cells=same.cells.shifted(self.origin - other.origin))

    def reweighted(self, factor: float) -> "Summary":
        if factor == 1:
            return self
        # Rows that have all but decayed keep a weight whose square is still a number.
        each = np.maximum(factor, _LEAST_WEIGHT / self.cells.weight)
        rows = replace(self.sample.rows, weight=self.sample.rows.weight * each[self.sample.cell])
        return replace(self, cells=self.cells.reweighted(each), sample=replace(self.sample, rows=rows))

    def unowned(self, full: bool) -> "Summary":
        """With no cell in any model's DS, and unless `full`, without the full scatter."""
        return replace(
            self, owner=np.full(len(self.cells), -1), cells=self.cells if full else replace(self.cells, cross=None)
        )

    def folded(self, most: int) -> "Summary":
        """With at most `most` named categories in each column."""
        return self.with_vocabulary(self.vocabulary.most_frequent(self.level_weight, most))

    def keeping(self, numeric: Ints, categorical: Ints) -> "Summary":
        """With only the columns at these positions."""
        cells, rows, totals = self.cells, self.sample.rows, self.totals.keeping(numeric, categorical)
        vocabulary, new_level = self.vocabulary.keeping(categorical)
        cells = replace(
            cells.with_levels(new_level, len(vocabulary)),
            mean=cells.mean.take(numeric, 1),
            scatter=cells.scatter.take(numeric, 1),
            column_weight=None if cells.column_weight is None else cells.column_weight.take(numeric, 1),
            cross=None if cells.cross is None else cells.cross.take(numeric, 1).take(numeric, 2),
        )
        codes = renumbered(rows.codes.take(categorical, 1), new_level)
        sample = replace(self.sample, rows=replace(rows, values=rows.values.take(numeric, 1), codes=codes))
        return Summary(self.origin[numeric], vocabulary, cells, self.owner, self.word, sample, totals)


def combine(parts: Sequence[Summary]) -> Summary:
    """One summary of all parts. Cells of one word add up, and come first in word order; the rest follow."""
    vocabulary = union([part.vocabulary for part in parts])
    origin = next((part.origin for part in parts if len(part.cells)), parts[0].origin)
    aligned = [replace(part.with_vocabulary(vocabulary), origin=origin) for part in parts]
    aligned = [
        replace(new, cells=new.cells.shifted(old.origin - origin)) for new, old in zip(aligned, parts, strict=True)
    ]
    word = np.concatenate([part.word for part in parts])
    label = compact(np.where(word >= 0, word, word.max(initial=0) + 1 + np.arange(len(word))))
    return _joined(aligned, np.split(label, np.cumsum([len(part.cells) for part in parts])[:-1]))


def compact(label: Ints) -> Ints:
    """Small non-negative labels, renumbered from 0 without holes, in the same order."""
    return (np.cumsum(np.bincount(label) > 0) - 1)[label]


def _joined(parts: Sequence[Summary], labels: Sequence[Ints]) -> Summary:
    first, count = parts[0], max(int(label.max(initial=-1)) for label in labels) + 1
    builder = CellBuilder(count, len(first.origin), first.cells.cross is not None)
    owner, word = np.full((2, count), -1)
    for part, label in zip(parts, labels, strict=True):
        builder.add_cells(part.cells, label)
        np.maximum.at(owner, label, part.owner)
        np.maximum.at(word, label, part.word)
    sample = Sample.concat([part.sample.moved(label) for part, label in zip(parts, labels, strict=True)])
    totals = sum((part.totals for part in parts[1:]), first.totals)
    return Summary(first.origin, first.vocabulary, builder.cells(), owner, word, sample, totals)
