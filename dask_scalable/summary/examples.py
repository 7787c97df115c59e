"""Rows to show for clusters of vectors: each cell's nearest, and the text for a row's id."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints

NEAREST_KEPT = 3
# The texts that go with a row, by its id.
Captions = Mapping[int, Sequence[str | None]]


class NearestRows(NamedTuple):
    """The rows that were nearest to each cell's centre when they came, the nearest first."""

    ids: Ints  # (n_cells, NEAREST_KEPT); -1 for none
    squares: Floats  # (n_cells, NEAREST_KEPT): their squared distances; infinite for none

    @staticmethod
    def of_rows(ids: Ints, squares: Floats, cell: Ints, n_cells: int) -> "NearestRows":
        """Pick each cell's nearest rows among those that have an id. The arrays are (n_rows,)."""
        shape = (n_cells, NEAREST_KEPT)
        nearest = NearestRows(ids=np.full(shape, -1), squares=np.full(shape, np.inf))
        if not len(ids):
            return nearest
        squares = np.where(ids >= 0, squares, np.inf)
        for rank in range(NEAREST_KEPT):
            least_squares = np.full(n_cells, np.inf)
            np.minimum.at(least_squares, cell, squares)
            tied = np.flatnonzero((squares == least_squares[cell]) & (squares < np.inf))
            _, first_of_cell = np.unique(cell[tied], return_index=True)
            winners = tied[first_of_cell]
            nearest.ids[cell[winners], rank] = ids[winners]
            nearest.squares[cell[winners], rank] = squares[winners]
            squares[winners] = np.inf
        return nearest

    @staticmethod
    def joined(parts: Sequence[tuple["NearestRows", Ints]], n_cells: int) -> "NearestRows":
        """Pick the nearest rows of merged cells. Each part comes with its cells' new numbers."""
        ids = np.concatenate([part.ids.ravel() for part, _ in parts])
        squares = np.concatenate([part.squares.ravel() for part, _ in parts])
        cell = np.concatenate([np.repeat(new_cell, NEAREST_KEPT) for _, new_cell in parts])
        return NearestRows.of_rows(ids, squares, cell, n_cells)

    def emptied(self) -> "NearestRows":
        """Return a record for the same cells, without any row."""
        return NearestRows(
            ids=np.full_like(self.ids, -1), squares=np.full_like(self.squares, np.inf)
        )

    def take(self, cells: Ints) -> "NearestRows":
        """Return the records of the cells at these positions."""
        return NearestRows(ids=self.ids[cells], squares=self.squares[cells])
