"""The quantizer: what the driver sends to the workers, so that they can place rows in its cells.

A place that a row can be sent to is called a word, and stands for one cell of the driver's summary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.mixed_route import ChildTables, route_mixed
from dask_scalable.kernels.nearest import Router, route
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.vocabulary import Vocabulary


class RowPlacer(Protocol):
    """A way of finding each row's word."""

    @property
    def n_words(self) -> int:
        """The number of words."""

    def place(self, rows: Rows, origin: Floats) -> Ints:
        """Return (n_rows,) each row's word, or -1 for a row that fits none."""


@dataclass(frozen=True)
class CodebookPlacer:
    """Walks each row down the code book's tree to a near cell, which takes it if within reach."""

    codebook: Router
    projection: Projection

    @property
    def n_words(self) -> int:
        """The number of cells in the code book."""
        return len(self.codebook.reach)

    @cached_property
    def _child_tables(self) -> ChildTables:
        return ChildTables.of(self.codebook, len(self.projection.centre))

    def place(self, rows: Rows, origin: Floats) -> Ints:
        """Return (n_rows,) each row's word, or -1 for a row out of its cell's reach."""
        if self.projection.is_sparse_for(rows):
            points = self.projection.sparse_points(rows, origin)
            return route_mixed(points, self.codebook, self._child_tables)
        return route(self.projection.project_rows(rows, origin), self.codebook)


@dataclass(frozen=True)
class Quantizer:
    """What the driver has learned of the table so far, for the workers of one round."""

    origin: Floats  # (n_numeric,)
    vocabulary: Vocabulary
    geometry: Geometry
    whole: Cells  # one cell of all rows so far
    placer: RowPlacer

    def place(self, rows: Rows) -> Ints:
        """Return (n_rows,) each row's word, or -1 if it goes to secondary compression."""
        return self.placer.place(rows, self.origin)

    def least_shares(self, max_categories: int) -> tuple[float, ...]:
        """Return, for each categorical column, the share that a new value must beat to be named.

        That is the share of its rarest named value, or 0 while it has room for more.
        """
        if self.whole.counts is None:
            return ()
        # The vocabulary starts with one level for each column's unnamed values.
        n_columns = self.vocabulary.n_columns
        shares = self.whole.shares.toarray()[0, n_columns:]
        column_of_level = self.vocabulary.column_of[n_columns:]
        least_shares = []
        for column in range(n_columns):
            named_shares = shares[column_of_level == column]
            is_full = len(named_shares) >= max_categories
            least_shares.append(float(named_shares.min()) if is_full else 0.0)
        return tuple(least_shares)
