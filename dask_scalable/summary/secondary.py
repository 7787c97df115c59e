"""Secondary compression: new cells for the rows that fit none of the driver's."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dask_scalable.arrays import Floats, Ints, Mask
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary


class Reduced(NamedTuple):
    """A summary after some of its cells were merged."""

    summary: Summary
    new_cell: Ints  # (n_old_cells,) the cell that now holds each old one


@dataclass(frozen=True)
class SecondaryCompression:
    """The default: rows are divided into as many cells as their share of the budget allows."""

    max_cells: int
    is_standardised: bool

    def n_new_cells(self, n_rows: int, rows_so_far: int) -> int:
        """Return how many cells to make of `n_rows`, when the scan has seen `rows_so_far`."""
        # Twice these rows' share of the budget leaves the later merges something to choose from.
        double_share = math.ceil(2 * self.max_cells * n_rows / rows_so_far)
        wanted = max(double_share, self.max_cells // 16)
        # Merging back a surplus pays only while cells have few rows.
        if n_rows > 16 * self.max_cells:
            return min(wanted, self.max_cells)
        return wanted

    def checked(self, cell_of_row: Ints, rows: Rows, origin: Floats, whole: Cells) -> Ints:
        """Return (n_rows,) each row's final cell, given the one that dividing proposed."""
        return cell_of_row

    def reduce(self, summary: Summary, is_free: Mask) -> Reduced:
        """Merge the cells that are free, (n_cells,), until they are within the budget."""
        return Reduced(*shrink(summary, self.max_cells, self.is_standardised, is_free))
