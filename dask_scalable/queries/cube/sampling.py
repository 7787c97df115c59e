"""What the first pass gives a cube: a sample, and exact counts of the columns that have few values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.bins import distinct_values
from dask_scalable.queries.estimation.marginal import rounded_to
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.vocabulary import Vocabulary, renumbered, union

_MOST_DISTINCT = 8192
_STEPS = (86400.0, 1.0, 0.1, 0.01, 0.001, 0.0001)


def step_of(values: Floats) -> float:
    """The coarsest of a day, 1 and a few decimals that all these values but NaN are multiples of, or 0."""
    for step in _STEPS:
        if all(
            not (np.abs(rounded_to(part, step) - part) > 0).any() for part in (values[:16], values)
        ):
            return step
    return 0.0


class ValueCounts(NamedTuple):
    """One numeric column's distinct values and their counts; None once they are too many."""

    values: Floats | None
    counts: Floats | None
    step: float

    @staticmethod
    def of_columns(values: Floats, before: Sequence["ValueCounts"] | None) -> list["ValueCounts"]:
        """A column that had too many values `before` is not counted."""
        most = np.full(values.shape[1], _MOST_DISTINCT) * (
            1 if before is None else [own.values is not None for own in before]
        )
        return [
            ValueCounts(None, None, step_of(column))
            if found is None
            else ValueCounts(*found, step_of(found[0]))
            for column, found in zip(values.T, distinct_values(values, most), strict=True)
        ]

    @staticmethod
    def merged(parts: Sequence["ValueCounts"]) -> "ValueCounts":
        values, counts, steps = zip(*parts, strict=True)
        if all(part is not None for part in values):
            distinct, place = np.unique(np.concatenate(values), return_inverse=True)
            if len(distinct) <= _MOST_DISTINCT:
                return ValueCounts(distinct, np.bincount(place, np.concatenate(counts)), min(steps))
        return ValueCounts(None, None, min(steps))


@dataclass(frozen=True)
class CubeSample:
    rows: int
    sample: Rows
    key: Floats  # of each sampled row: the sample is the rows with the lowest random keys
    vocabulary: Vocabulary
    level_rows: Floats
    tallies: list[ValueCounts]
    totals: Totals

    @staticmethod
    def of(
        rows: Rows,
        vocabulary: Vocabulary,
        rate: float,
        random: np.random.Generator,
        before: "CubeSample | None",
    ) -> "CubeSample":
        """Of one batch, without totals."""
        tallies = ValueCounts.of_columns(rows.values, before.tallies if before else None)
        level_rows = np.bincount(rows.codes.ravel() + 1, minlength=len(vocabulary) + 1)[1:]
        key = random.random(len(rows))
        sample, key = rows.take(np.flatnonzero(key < rate)), key[key < rate]
        return CubeSample(
            len(rows),
            sample,
            key,
            vocabulary,
            level_rows,
            tallies,
            Totals.none(len(tallies), vocabulary.columns),
        )

    def with_vocabulary(self, vocabulary: Vocabulary) -> "CubeSample":
        new_level = self.vocabulary.levels_in(vocabulary)
        sample = replace(self.sample, codes=renumbered(self.sample.codes, new_level))
        level_rows = np.bincount(new_level, self.level_rows, len(vocabulary))
        return replace(self, sample=sample, vocabulary=vocabulary, level_rows=level_rows)

    def folded(
        self, most: int, fewest_rows: int = 0, kept: Vocabulary | None = None
    ) -> "CubeSample":
        """The categories of `kept` stay named, even without rows."""
        common = self.vocabulary.most_frequent(
            self.level_rows * (self.level_rows >= fewest_rows), most
        )
        return self.with_vocabulary(common if kept is None else union([common, kept]))

    @staticmethod
    def merged(parts: Sequence["CubeSample"], most_sampled: int) -> "CubeSample":
        vocabulary = union([part.vocabulary for part in parts])
        parts = [part.with_vocabulary(vocabulary) for part in parts]
        sample, key = (
            Rows.concat([part.sample for part in parts]),
            np.concatenate([part.key for part in parts]),
        )
        if len(key) > most_sampled:
            kept = np.flatnonzero(key < np.partition(key, most_sampled)[most_sampled])
            sample, key = sample.take(kept), key[kept]
        return CubeSample(
            sum(part.rows for part in parts),
            sample,
            key,
            vocabulary,
            np.sum([part.level_rows for part in parts], axis=0),
            [
                ValueCounts.merged(column)
                for column in zip(*(part.tallies for part in parts), strict=True)
            ],
            sum((part.totals for part in parts[1:]), parts[0].totals),
        )

    def keeping(self, categorical: Sequence[int]) -> "CubeSample":
        """With only the categorical columns at these positions."""
        vocabulary, new_level = self.vocabulary.keeping(categorical)
        sample = replace(
            self.sample, codes=renumbered(self.sample.codes.take(categorical, 1), new_level)
        )
        totals = self.totals.keeping(np.arange(len(self.tallies)), np.array(categorical, np.int64))
        return CubeSample(
            self.rows,
            sample,
            self.key,
            vocabulary,
            self.level_rows[new_level >= 0],
            self.tallies,
            totals,
        )
