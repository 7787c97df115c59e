"""What the first pass gives a cube: a sample, and exact counts of the columns of few values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.value_counts import ValueCounts
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample
from dask_scalable.summary.vocabulary import Vocabulary, renumbered, union


@dataclass(frozen=True)
class CubeSurvey:
    """A sample of some rows, with counts and totals of all of them."""

    n_rows: int  # that were read, sampled or not
    sample: Sample  # a cube has no cells, so all rows are in cell 0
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
        sample = Sample.draw(rows, np.zeros(len(rows), np.int64), rate, random)
        return CubeSurvey(
            n_rows=len(rows),
            sample=sample,
            vocabulary=vocabulary,
            level_rows=level_rows,
            value_counts=value_counts,
            totals=Totals.empty(len(value_counts), vocabulary.n_columns),
        )

    @staticmethod
    def merged(parts: Sequence["CubeSurvey"], max_sampled: int) -> "CubeSurvey":
        """Join the results for several parts of the table, with at most `max_sampled` rows."""
        vocabulary = union([part.vocabulary for part in parts])
        parts = [part.with_vocabulary(vocabulary) for part in parts]
        sample = Sample.concat([part.sample for part in parts]).at_most(max_sampled)
        counts_by_column = zip(*(part.value_counts for part in parts), strict=True)
        return CubeSurvey(
            n_rows=sum(part.n_rows for part in parts),
            sample=sample,
            vocabulary=vocabulary,
            level_rows=np.sum([part.level_rows for part in parts], axis=0),
            value_counts=[ValueCounts.merged(column) for column in counts_by_column],
            totals=sum((part.totals for part in parts[1:]), parts[0].totals),
        )

    def with_vocabulary(self, vocabulary: Vocabulary) -> "CubeSurvey":
        """Renumber the categories. Those that `vocabulary` lacks become "other"."""
        new_level = self.vocabulary.levels_in(vocabulary)
        sample = self.sample.with_codes(renumbered(self.sample.rows.codes, new_level))
        level_rows = np.bincount(new_level, self.level_rows, minlength=len(vocabulary))
        return replace(self, sample=sample, vocabulary=vocabulary, level_rows=level_rows)

    def folded(
        self, max_categories: int, *, min_rows: int = 0, always_named: Vocabulary | None = None
    ) -> "CubeSurvey":
        """Fold the rarer categories into "other".

        Each column keeps its commonest among those that have `min_rows` rows or more. The
        categories of `always_named` stay named too, even without rows.
        """
        eligible_rows = np.where(self.level_rows >= min_rows, self.level_rows, 0)
        named = self.vocabulary.most_frequent(eligible_rows, max_categories)
        if always_named is not None:
            named = union([named, always_named])
        return self.with_vocabulary(named)

    def with_categorical_columns(self, categorical: Sequence[int]) -> "CubeSurvey":
        """Drop all categorical columns but those at these positions.

        The first pass may show some columns to be identifiers, which a cube leaves out.
        """
        vocabulary, new_level = self.vocabulary.select_columns(categorical)
        codes = renumbered(self.sample.rows.codes.take(categorical, axis=1), new_level)
        all_numeric = np.arange(len(self.value_counts))
        return replace(
            self,
            sample=self.sample.with_codes(codes),
            vocabulary=vocabulary,
            level_rows=self.level_rows[new_level >= 0],
            totals=self.totals.select_columns(all_numeric, np.array(categorical, np.int64)),
        )
