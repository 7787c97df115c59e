"""Which of a summary's columns count in distances, how much, and on which scale.

A summary always holds the table's columns as they are, so that centres, profiles and queries are in the table's units.
A skewed column gets a second, transformed copy after those, which stands in for it in distances.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.asinh import put_asinh
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows, Totals
from dask_scalable.summary.sample import Sample

# Where a cell's standard deviation is below this share of its distance from zero, the transform is all but straight.
_NARROW = 0.3


@dataclass(frozen=True)
class Geometry:
    numeric: tuple[
        float, ...
    ] = ()  # each column's weight, or none if all are 1. With 0 it is only described.
    categorical: tuple[float, ...] = ()
    log_scales: tuple[tuple[int, float], ...] = ()  # (column, s): it has a copy asinh(x / s)

    @staticmethod
    def of(
        numeric: Iterable[float],
        categorical: Iterable[float],
        log_scales: Iterable[tuple[int, float]] = (),
    ) -> "Geometry":
        weights = [tuple(map(float, kind)) for kind in (numeric, categorical)]
        first, second = (() if set(kind) <= {1.0} else kind for kind in weights)
        return Geometry(
            first, second, tuple((int(j), float(s)) for j, s in log_scales if not first or first[j])
        )

    @property
    def uses_all(self) -> bool:
        """Whether the features are just the summary's columns."""
        return not self.log_scales and all(self.numeric) and all(self.categorical)

    def weights(self, width: int, categorical: int) -> tuple[Floats, Floats]:
        """Of the table's columns, for a summary with `width` numeric columns in all."""
        return np.array(self.numeric or [1.0] * (width - len(self.log_scales))), np.array(
            self.categorical or [1.0] * categorical
        )

    def feature_columns(self, width: int) -> Ints:
        """Where each numeric feature stands in the summary."""
        column, first_copy = np.arange(width), width - len(self.log_scales)
        column[[j for j, _ in self.log_scales]] = np.arange(first_copy, width)
        return column[np.flatnonzero(self.weights(width, 0)[0])]

    def with_copies(self, values: Floats) -> Floats:
        """One row or several of the table's numeric columns, and the transformed copies after them."""
        if not self.log_scales:
            return values
        (columns, scales), rows = (
            map(np.array, zip(*self.log_scales, strict=True)),
            np.atleast_2d(values),
        )
        found = np.empty((len(rows), rows.shape[1] + len(columns)))
        found[:, : rows.shape[1]] = rows
        put_asinh(rows, columns, scales, found, rows.shape[1] + np.arange(len(columns)))
        return found if values.ndim == 2 else found[0]

    def extend_rows(self, rows: Rows) -> Rows:
        return replace(rows, values=self.with_copies(rows.values)) if self.log_scales else rows

    def extend_totals(self, totals: Totals) -> Totals:
        columns = np.array([*range(len(totals.low)), *(j for j, _ in self.log_scales)], np.int64)
        copied = totals.keeping(columns, np.arange(len(totals.distinct)))
        return replace(copied, low=self.with_copies(totals.low), high=self.with_copies(totals.high))

    def extend_cells(self, cells: Cells, origin: Floats, sample: Sample) -> Cells:
        """With estimates of the copies, for cells that were formed without them. They are exact for sampled rows."""
        columns, d = np.array([j for j, _ in self.log_scales], np.int64), len(origin)
        scale, known = np.array([s for _, s in self.log_scales]), cells.known_weight[:, columns]
        x, variance = cells.mean[:, columns] + origin[columns], cells.variance[:, columns]
        # As if the cell were log-normal, which is right to the second order for any narrow one.
        reach = np.hypot(x, scale)
        spread = np.log1p(variance / reach**2)
        mean = np.arcsinh(x / scale) - spread / 2 * x / reach
        copies = replace(
            sample.rows, values=np.ascontiguousarray(self.with_copies(sample.rows.values)[:, d:])
        )
        drawn = Cells.of_rows(copies, np.zeros(len(columns)), sample.cell, len(cells), 0)
        is_better = (drawn.rows == cells.rows)[:, None] | (
            (drawn.rows >= 2)[:, None] & (variance > (_NARROW * reach) ** 2)
        )
        is_better &= drawn.known_weight > 0
        mean, spread = (
            np.where(is_better, drawn.mean, mean),
            np.where(is_better, drawn.variance, spread),
        )
        every, cross = np.append(np.arange(d), columns), None
        if cells.cross is not None:
            slope = np.hstack(
                [np.ones(cells.mean.shape), np.sqrt(spread / np.maximum(variance, 1e-300))]
            )
            cross = np.ascontiguousarray(
                cells.cross[:, every][:, :, every] * slope[:, :, None] * slope[:, None, :]
            )
        return replace(
            cells,
            mean=np.hstack([cells.mean, mean * (known > 0)]).copy("C"),
            scatter=np.hstack([cells.scatter, spread * known]).copy("C"),
            column_weight=None
            if cells.column_weight is None
            else cells.column_weight.take(every, 1),
            cross=cross,
        )
