"""Rows to show for clusters of vectors: each cell's nearest, and the text that goes with a row's id."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints

NEAREST_KEPT = 3
Captions = Mapping[int, Sequence[str | None]]


class Nearest(NamedTuple):
    """The rows that were nearest to each cell's centre when they came."""

    ids: Ints  # (cells, NEAREST_KEPT); -1 for none
    squares: Floats  # their squared distances

    @staticmethod
    def of(ids: Ints, squares: Floats, cell: Ints, count: int) -> "Nearest":
        found = Nearest(np.full((count, NEAREST_KEPT), -1), np.full((count, NEAREST_KEPT), np.inf))
        squares = np.where(ids >= 0, squares, np.inf)
        for rank in range(NEAREST_KEPT if len(ids) else 0):
            least = np.full(count, np.inf)
            np.minimum.at(least, cell, squares)
            picks = np.flatnonzero((squares == least[cell]) & (squares < np.inf))
            picks = picks[np.unique(cell[picks], return_index=True)[1]]
            found.ids[cell[picks], rank] = ids[picks]
            found.squares[cell[picks], rank] = squares[picks]
            squares[picks] = np.inf
        return found

    def take(self, cells: Ints) -> "Nearest":
        return Nearest(self.ids[cells], self.squares[cells])

    @staticmethod
    def joined(parts: Sequence[tuple["Nearest", Ints]], count: int) -> "Nearest":
        """Each part comes with its cells' new places."""
        ids = np.concatenate([part.ids.ravel() for part, _ in parts])
        squares = np.concatenate([part.squares.ravel() for part, _ in parts])
        cell = np.concatenate([np.repeat(place, NEAREST_KEPT) for _, place in parts])
        return Nearest.of(ids, squares, cell, count)
