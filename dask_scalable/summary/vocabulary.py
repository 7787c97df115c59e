"""Categories, matched by value. A *level* is the number of one category of one column."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints


@dataclass(frozen=True)
class Vocabulary:
    """One numbering of the categories of all categorical columns.

    Level c, for c below `n_columns`, is column c's "other". The named categories follow, so a
    vocabulary can grow without renumbering.
    """

    n_columns: int  # the number of categorical columns
    named: tuple[tuple[int, str], ...] = ()  # (column, text) of each further level

    def __len__(self) -> int:
        return self.n_columns + len(self.named)

    @cached_property
    def column_of(self) -> Ints:
        """The column of each level, (n_levels,)."""
        named_columns = [column for column, _ in self.named]
        return np.array([*range(self.n_columns), *named_columns], np.int64)

    @cached_property
    def level_of(self) -> dict[tuple[int, str], int]:
        """The level of each named (column, text)."""
        return {category: level for level, category in enumerate(self.named, start=self.n_columns)}

    def text(self, level: int) -> str | None:
        """Return the text of a level, or None for a column's "other"."""
        if level < self.n_columns:
            return None
        _, text = self.named[level - self.n_columns]
        return text

    def texts_of(self, column: int) -> list[str]:
        """Return the named categories of a column, in the order of their levels."""
        return [text for text_column, text in self.named if text_column == column]

    def levels_in(self, other: "Vocabulary") -> Ints:
        """Return each level's number in `other`, or its column's "other" if it has none there."""
        named_levels = [other.level_of.get((column, text), column) for column, text in self.named]
        return np.array([*range(self.n_columns), *named_levels], np.int64)

    def select_columns(self, columns: Sequence[int] | Ints) -> "RenumberedVocabulary":
        """Return the vocabulary of only the columns at these positions, in this order."""
        new_column = {int(old): new for new, old in enumerate(columns)}
        named = [(new_column[column], text) for column, text in self.named if column in new_column]
        vocabulary = Vocabulary(len(new_column), tuple(named))

        new_level = [new_column.get(column, -1) for column in range(self.n_columns)]
        for column, text in self.named:
            if column in new_column:
                new_level.append(vocabulary.level_of[new_column[column], text])
            else:
                new_level.append(-1)
        return RenumberedVocabulary(vocabulary, np.array(new_level, np.int64))

    def most_frequent(self, weight: Floats, max_categories: int) -> "Vocabulary":
        """Return a vocabulary of the `max_categories` heaviest of each column, heaviest first.

        weight: (n_levels,). Categories without weight are dropped, and ties go by text.
        """

        def rank(entry: tuple[tuple[int, str], float]) -> tuple[int, float, str]:
            (column, text), level_weight = entry
            return column, -level_weight, text

        entries = zip(self.named, weight[self.n_columns :], strict=True)
        kept = []
        n_kept = [0] * self.n_columns
        for (column, text), level_weight in sorted(entries, key=rank):
            if level_weight > 0 and n_kept[column] < max_categories:
                n_kept[column] += 1
                kept.append((column, text))
        return Vocabulary(self.n_columns, tuple(kept))


class RenumberedVocabulary(NamedTuple):
    """A vocabulary that was made from another, and the way from the old levels to the new."""

    vocabulary: Vocabulary
    new_level: Ints  # (n_old_levels,); -1 for a level that was dropped


def union(vocabularies: Sequence[Vocabulary]) -> Vocabulary:
    """Return a vocabulary with the categories of all. Those of the first keep their levels."""
    named = dict.fromkeys(category for vocabulary in vocabularies for category in vocabulary.named)
    return Vocabulary(vocabularies[0].n_columns, tuple(named))


def renumbered(codes: Ints, new_level: Ints) -> Ints:
    """Return `new_level[codes]` as int32. A gap, -1, stays a gap."""
    # Index -1 reads the last entry.
    return np.append(new_level, -1).astype(np.int32)[codes]
