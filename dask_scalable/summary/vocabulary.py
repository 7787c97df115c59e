"""Categories, matched by value."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints


@dataclass(frozen=True)
class Vocabulary:
    """One numbering of the levels of all categorical columns.

    Level c, for c below `columns`, is column c's "other". The named (column, text) pairs follow, so a
    vocabulary can grow without renumbering.
    """

    columns: int
    named: tuple[tuple[int, str], ...] = ()

    def __len__(self) -> int:
        return self.columns + len(self.named)

    @cached_property
    def column_of(self) -> Ints:
        return np.array([*range(self.columns), *(column for column, _ in self.named)], np.int64)

    @cached_property
    def level_of(self) -> dict[tuple[int, str], int]:
        return {entry: self.columns + position for position, entry in enumerate(self.named)}

    def text(self, level: int) -> str | None:
        return None if level < self.columns else self.named[level - self.columns][1]

    def texts_of(self, column: int) -> list[str]:
        return [text for position, text in self.named if position == column]

    def levels_in(self, other: "Vocabulary") -> Ints:
        """Each level's number in `other`; the column's "other" if it has none."""
        return np.array(
            [*range(self.columns), *(other.level_of.get(e, e[0]) for e in self.named)], np.int64
        )

    def keeping(self, columns: Sequence[int] | Ints) -> tuple["Vocabulary", Ints]:
        """With only the columns at these positions, in this order. Also returns each level's new number, or -1."""
        place = {int(column): new for new, column in enumerate(columns)}
        vocabulary = Vocabulary(
            len(place), tuple((place[c], text) for c, text in self.named if c in place)
        )
        others = [place.get(column, -1) for column in range(self.columns)]
        named = [
            vocabulary.level_of[place[c], text] if c in place else -1 for c, text in self.named
        ]
        return vocabulary, np.array([*others, *named], np.int64)

    def most_frequent(self, weight: Floats, most: int) -> "Vocabulary":
        """The `most` heaviest levels of each column, heaviest first."""
        ranked = sorted(
            zip(self.named, weight[self.columns :], strict=True),
            key=lambda e: (e[0][0], -e[1], e[0][1]),
        )
        kept, taken = [], [0] * self.columns
        for entry, mass in ranked:
            if mass > 0 and taken[entry[0]] < most:
                taken[entry[0]] += 1
                kept.append(entry)
        return Vocabulary(self.columns, tuple(kept))


def union(vocabularies: Sequence[Vocabulary]) -> Vocabulary:
    """Every level of any. The levels of the first keep their numbers."""
    named = dict.fromkeys(entry for vocabulary in vocabularies for entry in vocabulary.named)
    return Vocabulary(vocabularies[0].columns, tuple(named))


def renumbered(codes: Ints, new_level: Ints) -> Ints:
    """`codes` under a new numbering; -1, a gap, stays."""
    return np.append(new_level, -1).astype(np.int32)[codes]
