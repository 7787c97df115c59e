"""What the first pass gives a cube: a sample, and exact counts of the columns of few values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.value_counts import ValueCounts
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.vocabulary import Vocabulary, renumbered, union


class _KeyedRows(NamedTuple):
    """A uniform sample: every row gets a random key, and the rows with the lowest keys are kept."""

    rows: Rows
    key: Floats  # (n_sampled,)

    @staticmethod
    def draw(rows: Rows, rate: float, random: np.random.Generator) -> "_KeyedRows":
        """Sample each row with the chance `rate`."""
        return _KeyedRows(rows, random.random(len(rows))).thinned(rate)

    @staticmethod
    def concat(parts: Sequence["_KeyedRows"]) -> "_KeyedRows":
        """Return the rows of all parts, which must have the same vocabulary."""
        rows = Rows.concat([part.rows for part in parts])
        return _KeyedRows(rows, np.concatenate([part.key for part in parts]))

    def thinned(self, rate: float) -> "_KeyedRows":
        """Return the rows whose key is below `rate`."""
        picks = np.flatnonzero(self.key < rate)
        return _KeyedRows(self.rows.take(picks), self.key[picks])

    def at_most(self, max_rows: int) -> "_KeyedRows":
        """Return the `max_rows` rows with the lowest keys, or all if there are no more."""
        if len(self.key) <= max_rows:
            return self
        return self.thinned(np.partition(self.key, max_rows)[max_rows])


@dataclass(frozen=True)
class CubeSurvey:
    """A sample of some rows, with counts and totals of all of them."""

    n_rows: int  # that were read, sampled or not
    sample: Rows
    key: Floats  # (n_sampled,) the random key of each sampled row
    vocabulary: Vocabulary
    level_rows: Floats  # (n_levels,) the rows of each level of the vocabulary
    value_counts: list[ValueCounts]  # one for each numeric column
    totals: Totals

    @staticmethod
    def of_batch(
        rows: Rows,
        vocabulary: Vocabulary,
        rate: float,
        random: np.random.Generator,
        before: "CubeSurvey | None",
    ) -> "CubeSurvey":
        """Sample and count one batch. The totals are left empty, for the caller to set.

        A column that had too many distinct values `before` is not counted again.
        """
        earlier_counts = None if before is None else before.value_counts
        value_counts = ValueCounts.of_columns(rows.values, earlier_counts)
        # A null has the code -1, so it is counted in the first bin, which is dropped.
        level_rows = np.bincount(rows.codes.ravel() + 1, minlength=len(vocabulary) + 1)[1:]
        drawn = _KeyedRows.draw(rows, rate, random)
        return CubeSurvey(
            n_rows=len(rows),
            sample=drawn.rows,
            key=drawn.key,
            vocabulary=vocabulary,
            level_rows=level_rows,
            value_counts=value_counts,
            totals=Totals.empty(len(value_counts), vocabulary.n_columns),
        )

    @staticmethod
    def merged(parts: Sequence["CubeSurvey"], most_sampled: int) -> "CubeSurvey":
        """Join the results for several parts of the table, with at most `most_sampled` rows."""
        vocabulary = union([part.vocabulary for part in parts])
        parts = [part.with_vocabulary(vocabulary) for part in parts]
        samples = [_KeyedRows(part.sample, part.key) for part in parts]
        drawn = _KeyedRows.concat(samples).at_most(most_sampled)
        counts_by_column = zip(*(part.value_counts for part in parts), strict=True)
        return CubeSurvey(
            n_rows=sum(part.n_rows for part in parts),
            sample=drawn.rows,
            key=drawn.key,
            vocabulary=vocabulary,
            level_rows=np.sum([part.level_rows for part in parts], axis=0),
            value_counts=[ValueCounts.merged(column) for column in counts_by_column],
            totals=sum((part.totals for part in parts[1:]), parts[0].totals),
        )

    def with_vocabulary(self, vocabulary: Vocabulary) -> "CubeSurvey":
        """Renumber the categories. Those that `vocabulary` lacks become "other"."""
        new_level = self.vocabulary.levels_in(vocabulary)
        sample = replace(self.sample, codes=renumbered(self.sample.codes, new_level))
        level_rows = np.bincount(new_level, self.level_rows, minlength=len(vocabulary))
        return replace(self, sample=sample, vocabulary=vocabulary, level_rows=level_rows)

    def folded(
        self, most: int, fewest_rows: int = 0, kept: Vocabulary | None = None
    ) -> "CubeSurvey":
        """Fold the rarer categories into "other".

        Each column keeps its `most` commonest of those that have `fewest_rows` rows or more. The
        categories of `kept` stay named too, even without rows.
        """
        eligible_rows = np.where(self.level_rows >= fewest_rows, self.level_rows, 0)
        named = self.vocabulary.most_frequent(eligible_rows, most)
        if kept is not None:
            named = union([named, kept])
        return self.with_vocabulary(named)

    def with_categorical_columns(self, categorical: Sequence[int]) -> "CubeSurvey":
        """Drop all categorical columns but those at these positions."""
        vocabulary, new_level = self.vocabulary.select_columns(categorical)
        codes = renumbered(self.sample.codes.take(categorical, axis=1), new_level)
        all_numeric = np.arange(len(self.value_counts))
        return replace(
            self,
            sample=replace(self.sample, codes=codes),
            vocabulary=vocabulary,
            level_rows=self.level_rows[new_level >= 0],
            totals=self.totals.select_columns(all_numeric, np.array(categorical, np.int64)),
        )
