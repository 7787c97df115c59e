"""Cells: the sufficient statistics of groups of rows, as a struct of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, aligned
from dask_scalable.kernels.moments import (
    Moments,
    add_complete_rows,
    add_incomplete_rows,
    add_moments,
    count_levels,
)
from dask_scalable.summary.rows import Rows

_UNCOUNTED_VALUES = 2**21


@dataclass(frozen=True)
class Cells:
    rows: Ints  # (n,)
    weight: Floats  # (n,)
    mean: Floats  # (n, d), from the summary's origin; zero where no row has the column
    scatter: Floats  # (n, d), around the mean
    column_weight: Floats | None  # (n, d); None while no row has a gap
    cross: Floats | None  # (n, d, d), the full scatter, if it is kept
    counts: "scipy.sparse.csr_array | None"  # (n, levels), the weight of each category; None without such columns

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def known_weight(self) -> Floats:
        """(n, d): the weight of the rows that have each column."""
        if self.column_weight is None:
            return np.broadcast_to(self.weight[:, None], self.mean.shape)
        return self.column_weight

    @property
    def variance(self) -> Floats:
        known = self.known_weight
        return self.scatter / np.where(known > 0, known, 1.0)

    @property
    def shares(self) -> "scipy.sparse.csr_array":
        """`counts` over each cell's weight."""
        assert self.counts is not None
        weight = np.repeat(self.weight, np.diff(self.counts.indptr))
        return scipy.sparse.csr_array(
            (self.counts.data / weight, self.counts.indices, self.counts.indptr), self.counts.shape
        )

    def mean_with_gaps(self) -> Floats:
        return (
            self.mean
            if self.column_weight is None
            else np.where(self.column_weight > 0, self.mean, np.nan)
        )

    def take(self, picks: Ints) -> "Cells":
        return Cells(*(None if part is None else part[picks] for part in vars(self).values()))  # type: ignore[arg-type]

    def grouped(self, label: Ints, count: int) -> "Cells":
        """`count` cells, the union of those with each label. Label -1 leaves a cell out."""
        builder = CellBuilder(count, self.mean.shape[1], self.cross is not None)
        builder.add_cells(self, label)
        return builder.cells()

    def whole(self) -> "Cells":
        return self.grouped(np.zeros(len(self), np.int64), 1)

    def reweighted(self, factor: Floats) -> "Cells":
        """With each cell's rows counting its `factor` times as much."""
        return replace(
            self,
            weight=self.weight * factor,
            scatter=self.scatter * factor[:, None],
            column_weight=None
            if self.column_weight is None
            else self.column_weight * factor[:, None],
            cross=None if self.cross is None else self.cross * factor[:, None, None],
            counts=None
            if self.counts is None
            else scipy.sparse.csr_array(self.counts * factor[:, None]),
        )

    def shifted(self, offset: Floats) -> "Cells":
        if not offset.any():
            return self
        return replace(self, mean=np.where(self.known_weight > 0, self.mean + offset, 0.0))

    def with_levels(self, new_level: Ints, levels: int) -> "Cells":
        """Under a new numbering of levels, which may join some, or drop them with -1."""
        if self.counts is None:
            return self
        if levels and new_level.min(initial=0) >= 0 and np.bincount(new_level).max(initial=0) <= 1:
            parts = (
                self.counts.data.copy(),
                new_level.astype(np.int32).take(self.counts.indices),
                self.counts.indptr,
            )
            return replace(self, counts=scipy.sparse.csr_array(parts, (len(self), levels)))
        return replace(
            self, counts=self.counts @ _membership(new_level, levels).T if levels else None
        )

    @staticmethod
    def concat(parts: Sequence["Cells"]) -> "Cells":
        first, gaps = parts[0], any(part.column_weight is not None for part in parts)
        return Cells(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.weight for part in parts]),
            np.concatenate([part.mean for part in parts]),
            np.concatenate([part.scatter for part in parts]),
            np.concatenate([part.known_weight for part in parts]).copy("C") if gaps else None,
            None if first.cross is None else np.concatenate([part.cross for part in parts]),
            None
            if first.counts is None
            else scipy.sparse.vstack([part.counts for part in parts], format="csr"),
        )

    @staticmethod
    def of_rows(
        rows: Rows, origin: Floats, label: Ints, count: int, levels: int, full: bool = False
    ) -> "Cells":
        builder = CellBuilder(count, len(origin), full)
        builder.add_rows(rows, origin, label, levels)
        return builder.cells()


def _membership(label: Ints, count: int) -> "scipy.sparse.csr_array":
    """(count, len(label)), sparse: 1 at (label[i], i), but nothing for label -1."""
    kept = np.flatnonzero(label >= 0)
    places = (label[kept].astype(np.int32), kept.astype(np.int32))
    return scipy.sparse.csr_array((np.ones(len(kept)), places), shape=(count, len(label)))


class CellBuilder:
    """Cells that rows or other cells are added to in place."""

    def __init__(self, count: int, columns: int, full: bool) -> None:
        self._full = full
        self._counts: scipy.sparse.csr_array | None = None
        self._uncounted, self._levels = list[tuple[Ints, Floats, Ints]](), 0
        self._no_columns, self._no_cross = np.empty((0, columns)), np.empty((0, columns, columns))
        self._moments = Moments(
            rows=np.zeros(count, np.int64),
            weight=np.zeros(count),
            mean=aligned((count, columns), make=np.zeros),
            scatter=aligned((count, columns), make=np.zeros),
            column_weight=self._no_columns,
            cross=np.zeros((count, columns, columns)) if full else self._no_cross,
        )

    def add_rows(self, rows: Rows, origin: Floats, cell: Ints, levels: int) -> None:
        """Add row i to cell[i], unless that is -1."""
        if self._full:
            known = (
                (rows.values == rows.values) * rows.weight[:, None]
                if rows.gaps
                else self._no_columns
            )
            ones, none = np.ones(len(rows), np.int64), self._no_columns
            self._add(
                Moments(ones, rows.weight, rows.values - origin, none, known, self._no_cross), cell
            )
        elif rows.gaps or len(self._moments.column_weight):
            self._keep_column_weights()
            add_incomplete_rows(
                np.ascontiguousarray(rows.values), origin, rows.weight, cell, self._moments
            )
        else:
            add_complete_rows(rows.values, origin, rows.weight, cell, self._moments)
        if levels:
            self._uncounted.append((rows.codes, rows.weight, cell))
            self._levels = levels
            if (
                sum(codes.size + 4 * len(codes) for codes, _, _ in self._uncounted)
                > _UNCOUNTED_VALUES
            ):
                self._count_levels()

    def _count_levels(self) -> None:
        """Of several batches at once, since adding to a sparse matrix copies it."""
        if not self._uncounted:
            return
        (codes, weight, cell), self._uncounted = (
            map(np.concatenate, zip(*self._uncounted, strict=True)),
            [],
        )
        count, most = (
            len(self._moments.rows),
            min(codes.size, len(self._moments.rows) * self._levels),
        )
        starts, levels, counts = (
            np.zeros(count + 2, np.int32),
            np.empty(most + 1, np.int32),
            np.empty(most + 1),
        )
        scratch = np.empty(len(cell), np.int32), np.zeros(self._levels + 1)
        count_levels(
            np.ascontiguousarray(codes, np.int32),
            weight,
            cell.astype(np.int64, copy=False),
            starts,
            levels,
            counts,
            *scratch,
        )
        parts = counts[: starts[count]].copy(), levels[: starts[count]].copy(), starts[:-1]
        self._add_counts(scipy.sparse.csr_array(parts, shape=(count, self._levels)))

    def add_cells(self, cells: Cells, cell: Ints) -> None:
        known = self._no_columns if cells.column_weight is None else cells.column_weight
        cross = self._no_cross if cells.cross is None else cells.cross
        self._add(Moments(cells.rows, cells.weight, cells.mean, cells.scatter, known, cross), cell)
        if cells.counts is not None:
            self._add_counts(_membership(cell, len(self._moments.rows)) @ cells.counts)

    def cells(self) -> Cells:
        self._count_levels()
        rows, weight, mean, scatter, known, cross = self._moments
        return Cells(
            rows,
            weight,
            mean,
            scatter,
            known if len(known) else None,
            cross if self._full else None,
            self._counts,
        )

    def _add(self, source: Moments, cell: Ints) -> None:
        if len(source.column_weight):
            self._keep_column_weights()
        add_moments(source, cell, self._moments, np.empty(source.mean.shape[1]))

    def _keep_column_weights(self) -> None:
        if not len(self._moments.column_weight):
            known = np.repeat(self._moments.weight[:, None], self._moments.mean.shape[1], axis=1)
            self._moments = self._moments._replace(column_weight=known)

    def _add_counts(self, counts: "scipy.sparse.csr_array") -> None:
        if self._counts is not None:
            self._counts.resize(counts.shape)
            counts = self._counts + counts
        self._counts = counts
