"""Cells: the sufficient statistics of groups of rows, as a struct of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, aligned_array
from dask_scalable.kernels.moments import (
    Moments,
    add_complete_rows,
    add_incomplete_rows,
    add_moments,
    count_levels,
)
from dask_scalable.summary.rows import Rows

# In quotes, so that `scipy.sparse` is only imported for a table with categories.
SparseMatrix: TypeAlias = "scipy.sparse.csr_array"

# How many 4-byte values may wait in a builder before their categories are counted.
_MAX_UNCOUNTED_VALUES = 2**21


@dataclass(frozen=True)
class Cells:
    """Groups of rows, each known only by its weight, mean, scatter and category counts.

    Scatter is the weighted sum of squared offsets from the mean.
    """

    rows: Ints  # (n_cells,): the number of rows
    weight: Floats  # (n_cells,)
    mean: Floats  # (n_cells, n_columns), from the summary's origin; 0 where no row has the column
    scatter: Floats  # (n_cells, n_columns)
    column_weight: Floats | None  # (n_cells, n_columns); None while no row has a gap
    cross: Floats | None  # (n_cells, n_columns, n_columns): the full scatter, if it is kept
    counts: "SparseMatrix | None"  # (n_cells, n_levels): the weight at each level, if there are any

    def __len__(self) -> int:
        return len(self.rows)

    @staticmethod
    def from_rows(
        rows: Rows,
        origin: Floats,
        label: Ints,
        n_cells: int,
        n_levels: int,
        full_scatter: bool = False,
    ) -> "Cells":
        """Return `n_cells` cells, each of the rows with its label. Label -1 leaves a row out.

        The rows' vocabulary has `n_levels`. With `full_scatter`, cross products are kept too.
        """
        builder = CellBuilder(n_cells, len(origin), full_scatter)
        builder.add_rows(rows, origin, label, n_levels)
        return builder.cells()

    @staticmethod
    def concat(parts: Sequence["Cells"]) -> "Cells":
        """Return the cells of all parts, which share an origin and a vocabulary."""
        column_weight = cross = counts = None
        if any(part.column_weight is not None for part in parts):
            column_weight = np.concatenate([part.known_weight for part in parts]).copy("C")
        if parts[0].cross is not None:
            cross = np.concatenate([part.cross for part in parts])
        if parts[0].counts is not None:
            counts = scipy.sparse.vstack([part.counts for part in parts], format="csr")
        return Cells(
            rows=np.concatenate([part.rows for part in parts]),
            weight=np.concatenate([part.weight for part in parts]),
            mean=np.concatenate([part.mean for part in parts]),
            scatter=np.concatenate([part.scatter for part in parts]),
            column_weight=column_weight,
            cross=cross,
            counts=counts,
        )

    @property
    def known_weight(self) -> Floats:
        """The weight of the rows that have each column, (n_cells, n_columns)."""
        if self.column_weight is None:
            return np.broadcast_to(self.weight[:, None], self.mean.shape)
        return self.column_weight

    @property
    def variance(self) -> Floats:
        """The variance among the rows that have each column, (n_cells, n_columns)."""
        known_weight = self.known_weight
        return self.scatter / np.where(known_weight > 0, known_weight, 1.0)

    @property
    def shares(self) -> SparseMatrix:
        """The share of each cell's weight at each level, (n_cells, n_levels)."""
        counts = self.counts
        assert counts is not None
        entry_weight = np.repeat(self.weight, np.diff(counts.indptr))
        shares = counts.data / entry_weight
        return scipy.sparse.csr_array((shares, counts.indices, counts.indptr), counts.shape)

    def mean_with_gaps(self) -> Floats:
        """Return the means, with NaN where no row of a cell has the column."""
        if self.column_weight is None:
            return self.mean
        return np.where(self.column_weight > 0, self.mean, np.nan)

    def take(self, picks: Ints) -> "Cells":
        """Return the cells at these positions."""
        return Cells(
            rows=self.rows[picks],
            weight=self.weight[picks],
            mean=self.mean[picks],
            scatter=self.scatter[picks],
            column_weight=None if self.column_weight is None else self.column_weight[picks],
            cross=None if self.cross is None else self.cross[picks],
            counts=None if self.counts is None else self.counts[picks],
        )

    def take_columns(self, columns: Ints) -> "Cells":
        """Return the cells with only the numeric columns at these positions."""
        column_weight = cross = None
        if self.column_weight is not None:
            column_weight = self.column_weight.take(columns, axis=1)
        if self.cross is not None:
            cross = self.cross.take(columns, axis=1).take(columns, axis=2)
        return replace(
            self,
            mean=self.mean.take(columns, axis=1),
            scatter=self.scatter.take(columns, axis=1),
            column_weight=column_weight,
            cross=cross,
        )

    def grouped(self, label: Ints, n_cells: int) -> "Cells":
        """Return `n_cells` cells, each the union of those with its label; -1 leaves one out."""
        builder = CellBuilder(n_cells, self.mean.shape[1], full_scatter=self.cross is not None)
        builder.add_cells(self, label)
        return builder.cells()

    def whole(self) -> "Cells":
        """Return one cell, the union of all."""
        return self.grouped(np.zeros(len(self), np.int64), n_cells=1)

    def reweighted(self, factor: Floats) -> "Cells":
        """Return the cells with the weight of their rows multiplied by `factor` (n_cells,)."""
        column_weight = cross = counts = None
        if self.column_weight is not None:
            column_weight = self.column_weight * factor[:, None]
        if self.cross is not None:
            cross = self.cross * factor[:, None, None]
        if self.counts is not None:
            counts = scipy.sparse.csr_array(self.counts * factor[:, None])
        return replace(
            self,
            weight=self.weight * factor,
            scatter=self.scatter * factor[:, None],
            column_weight=column_weight,
            cross=cross,
            counts=counts,
        )

    def shifted(self, offset: Floats) -> "Cells":
        """Return the cells with `offset` (n_columns,) added to every mean that is known."""
        if not offset.any():
            return self
        return replace(self, mean=np.where(self.known_weight > 0, self.mean + offset, 0.0))

    def with_levels(self, new_level: Ints, n_levels: int) -> "Cells":
        """Return the cells under a new numbering that has `n_levels` levels.

        new_level: (n_old_levels,), which may join some, or drop them with -1.
        """
        if self.counts is None:
            return self
        if not n_levels:
            return replace(self, counts=None)
        if not _is_one_to_one(new_level):
            return replace(self, counts=self.counts @ _membership(new_level, n_levels).T)
        indices = new_level.astype(np.int32).take(self.counts.indices)
        arrays = (self.counts.data.copy(), indices, self.counts.indptr)
        return replace(self, counts=scipy.sparse.csr_array(arrays, (len(self), n_levels)))


def _is_one_to_one(new_level: Ints) -> bool:
    """Return whether a renumbering neither drops nor joins any levels."""
    if new_level.min(initial=0) < 0:
        return False
    return bool(np.bincount(new_level).max(initial=0) <= 1)


def _membership(label: Ints, n_labels: int) -> SparseMatrix:
    """Return (n_labels, len(label)), with a 1 at each (label[i], i) but nothing for label -1."""
    labelled = np.flatnonzero(label >= 0)
    positions = (label[labelled].astype(np.int32), labelled.astype(np.int32))
    return scipy.sparse.csr_array((np.ones(len(labelled)), positions), shape=(n_labels, len(label)))


class _UncountedRows(NamedTuple):
    """Rows whose numbers are in their cells, and whose categories are not yet."""

    codes: Ints  # (n_rows, n_categorical)
    weight: Floats  # (n_rows,)
    cell: Ints  # (n_rows,)

    @property
    def n_values(self) -> int:
        """The size in 4-byte values: one for a code, and four for a row's weight and cell."""
        return self.codes.size + 4 * len(self.codes)


class CellBuilder:
    """`n_cells` cells of `n_columns` numbers, that rows or other cells are added to in place.

    With `full_scatter`, they keep cross products too. Column weights begin with the first gap.
    """

    def __init__(self, n_cells: int, n_columns: int, full_scatter: bool) -> None:
        self._n_cells = n_cells
        self._is_full = full_scatter
        # Kernels take an array without entries for a part that is not kept.
        self._absent = np.empty((0, n_columns))
        self._absent_cross = np.empty((0, n_columns, n_columns))
        self._moments = Moments(
            rows=np.zeros(n_cells, np.int64),
            weight=np.zeros(n_cells),
            mean=aligned_array((n_cells, n_columns), make=np.zeros),
            scatter=aligned_array((n_cells, n_columns), make=np.zeros),
            column_weight=self._absent,
            cross=np.zeros((n_cells, n_columns, n_columns)) if full_scatter else self._absent_cross,
        )
        self._counts: SparseMatrix | None = None
        self._n_levels = 0
        self._uncounted: list[_UncountedRows] = []

    def add_rows(self, rows: Rows, origin: Floats, cell: Ints, n_levels: int) -> None:
        """Add row i to `cell[i]`, unless that is -1. Their vocabulary has `n_levels`."""
        if self._is_full:
            self._add_moments(self._as_moments(rows, origin), cell)
        elif rows.gaps or self._has_column_weights:
            self._keep_column_weights()
            values = np.ascontiguousarray(rows.values)
            add_incomplete_rows(values, origin, rows.weight, cell, self._moments)
        else:
            add_complete_rows(rows.values, origin, rows.weight, cell, self._moments)

        if n_levels:
            self._n_levels = n_levels
            self._uncounted.append(_UncountedRows(rows.codes, rows.weight, cell))
            if sum(batch.n_values for batch in self._uncounted) > _MAX_UNCOUNTED_VALUES:
                self._count_categories()

    def add_cells(self, cells: Cells, cell: Ints) -> None:
        """Add entry i of `cells` to `cell[i]`, unless that is -1."""
        source = Moments(
            rows=cells.rows,
            weight=cells.weight,
            mean=cells.mean,
            scatter=cells.scatter,
            column_weight=self._absent if cells.column_weight is None else cells.column_weight,
            cross=self._absent_cross if cells.cross is None else cells.cross,
        )
        self._add_moments(source, cell)
        if cells.counts is not None:
            self._add_counts(_membership(cell, self._n_cells) @ cells.counts)

    def cells(self) -> Cells:
        """Return the cells so far. They share their arrays with the builder."""
        self._count_categories()
        moments = self._moments
        return Cells(
            rows=moments.rows,
            weight=moments.weight,
            mean=moments.mean,
            scatter=moments.scatter,
            column_weight=moments.column_weight if self._has_column_weights else None,
            cross=moments.cross if self._is_full else None,
            counts=self._counts,
        )

    @property
    def _has_column_weights(self) -> bool:
        """Whether a gap has been seen, so that each column has a weight of its own."""
        return len(self._moments.column_weight) > 0

    def _keep_column_weights(self) -> None:
        """Start to keep a weight for each column. Until now, every row had all of them."""
        if self._has_column_weights:
            return
        n_columns = self._moments.mean.shape[1]
        column_weight = np.repeat(self._moments.weight[:, None], n_columns, axis=1)
        self._moments = self._moments._replace(column_weight=column_weight)

    def _as_moments(self, rows: Rows, origin: Floats) -> Moments:
        """Return each row as a cell of its own, which has no scatter."""
        column_weight = self._absent
        if rows.gaps:
            is_known = rows.values == rows.values
            column_weight = is_known * rows.weight[:, None]
        return Moments(
            rows=np.ones(len(rows), np.int64),
            weight=rows.weight,
            mean=rows.values - origin,
            scatter=self._absent,
            column_weight=column_weight,
            cross=self._absent_cross,
        )

    def _add_moments(self, source: Moments, cell: Ints) -> None:
        """Add entry i of `source` to the numbers of `cell[i]`, by the pairwise update."""
        if len(source.column_weight):
            self._keep_column_weights()
        scratch = np.empty(source.mean.shape[1])
        add_moments(source, cell, self._moments, scratch)

    def _count_categories(self) -> None:
        """Count those of all waiting batches at once, since adding to a sparse matrix copies it."""
        if not self._uncounted:
            return
        rows = _UncountedRows(
            codes=np.concatenate([batch.codes for batch in self._uncounted]),
            weight=np.concatenate([batch.weight for batch in self._uncounted]),
            cell=np.concatenate([batch.cell for batch in self._uncounted]),
        )
        self._uncounted = []
        self._add_counts(_weight_by_level(rows, self._n_cells, self._n_levels))

    def _add_counts(self, counts: SparseMatrix) -> None:
        """Add category counts, (n_cells, n_levels), to those so far."""
        if self._counts is None:
            self._counts = counts
            return
        # The vocabulary may have grown.
        self._counts.resize(counts.shape)
        self._counts = self._counts + counts


def _weight_by_level(rows: _UncountedRows, n_cells: int, n_levels: int) -> SparseMatrix:
    """Return the weight of these rows in each cell and at each level, (n_cells, n_levels)."""
    max_entries = min(rows.codes.size, n_cells * n_levels)
    starts = np.zeros(n_cells + 2, np.int32)
    levels = np.empty(max_entries + 1, np.int32)
    counts = np.empty(max_entries + 1)
    count_levels(
        codes=np.ascontiguousarray(rows.codes, np.int32),
        weight=rows.weight,
        cell=rows.cell.astype(np.int64, copy=False),
        starts=starts,
        levels=levels,
        counts=counts,
        order=np.empty(len(rows.cell), np.int32),
        sums=np.zeros(n_levels + 1),
    )
    n_entries = starts[n_cells]
    arrays = (counts[:n_entries].copy(), levels[:n_entries].copy(), starts[:-1])
    return scipy.sparse.csr_array(arrays, shape=(n_cells, n_levels))
