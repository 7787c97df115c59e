"""The coordinates in which clusters are chosen: bounded in width, and alike for any order of rows.

Only labels leave them. The chosen model is fitted in the table's own space.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from dask_scalable.arrays import Floats, nan_to_zero
from dask_scalable.features.space import Space
from dask_scalable.selection import tuning
from dask_scalable.summary.rows import Rows, typical_values
from dask_scalable.summary.vocabulary import Vocabulary

_ROWS_FOR_AXES = 4096
_POWER_ITERATIONS = 3
_DROPPED_BITS = 26


@dataclass(frozen=True)
class View:
    """A shift of the scaled rows, and for a wide or flat table a projection on principal axes."""

    space: Space  # the table's
    shift: Floats  # (n_numeric,)
    axes: Floats | None = None  # (n_numeric + n_levels, n_axes)

    @staticmethod
    def of(rows: Rows, space: Space, may_flatten: bool, random: np.random.Generator) -> "View":
        """Return the view that suits these scaled rows, which are in random order."""
        view = View(space, shift=typical_values(rows.values))
        rows = view._rows_for_axes(rows)
        n_numeric = rows.values.shape[1]
        if n_numeric + rows.codes.shape[1] > tuning.MAX_COLUMNS:
            return replace(view, axes=view._leading_axes(rows, random))
        are_plain_numbers = not rows.codes.shape[1] and not rows.gaps
        if not (may_flatten and are_plain_numbers and len(rows) > n_numeric > 1):
            return view

        # Rows that lie in a few directions are seen as they would be in just as many columns.
        offsets = _rounded(rows.values - view.shift)
        offsets -= offsets.mean(axis=0)
        offsets /= np.abs(offsets).max() or 1.0
        variances, axes = np.linalg.eigh(offsets.T @ offsets)
        is_used = variances > tuning.FLAT_DEVIATION**2 * variances[-1]
        if 0 < is_used.sum() <= n_numeric / 2:
            return replace(view, axes=axes[:, is_used])
        return view

    @property
    def own_space(self) -> Space:
        """A space that makes points of the rows in this view."""
        if self.axes is None:
            return self.space
        return replace(self.space, vocabulary=Vocabulary(0), category_weight=np.empty(0))

    def seen(self, rows: Rows) -> Rows:
        """Return scaled rows in this view. A projection takes a gap for the column's mean."""
        offsets = _rounded(rows.values - self.shift)
        if self.axes is None:
            return replace(rows, values=offsets)
        numeric_axes, level_axes = np.split(self.axes, [len(self.shift)])
        values = nan_to_zero(offsets) @ numeric_axes + self._one_hot(rows) @ level_axes
        return Rows(values, rows.codes[:, :0], rows.weight, gaps=False)

    def _rows_for_axes(self, rows: Rows) -> Rows:
        """Return the first rows, and the furthest of the rest, which may be a rare group."""
        if len(rows) <= _ROWS_FOR_AXES + tuning.FAR_ROWS_FOR_AXES:
            return rows
        offsets = nan_to_zero(rows.values[_ROWS_FOR_AXES:] - self.shift)
        lengths = _rounded(np.einsum("nd,nd->n", offsets, offsets))
        furthest = np.argsort(-lengths, kind="stable")[: tuning.FAR_ROWS_FOR_AXES]
        return rows.take(np.append(np.arange(_ROWS_FOR_AXES), _ROWS_FOR_AXES + furthest))

    def _one_hot(self, rows: Rows) -> "scipy.sparse.csr_array":
        """Return the rows' categories as weighted indicators: (n_rows, n_levels)."""
        row, column = np.nonzero(rows.codes >= 0)
        entries = (np.sqrt(self.space.category_weight)[column], (row, rows.codes[row, column]))
        return scipy.sparse.csr_array(entries, shape=(len(rows), len(self.space.vocabulary)))

    def _leading_axes(self, rows: Rows, random: np.random.Generator) -> Floats:
        """Find the first principal axes by subspace iteration, which needs no covariance matrix."""
        offsets = nan_to_zero(_rounded(rows.values - self.shift))
        one_hot = self._one_hot(rows)

        def scores_along(axes: Floats) -> Floats:
            scores = offsets @ axes[: len(self.shift)] + one_hot @ axes[len(self.shift) :]
            return scores - scores.mean(axis=0)

        scores = random.standard_normal((len(rows), tuning.PRINCIPAL_AXES))
        for _ in range(_POWER_ITERATIONS):
            axes = np.linalg.qr(np.vstack([offsets.T @ scores, one_hot.T @ scores])).Q
            scores = scores_along(axes)
        _, lengths, rotation = np.linalg.svd(scores, full_matrices=False)
        is_used = lengths >= tuning.FLAT_DEVIATION * lengths[0]
        return axes @ rotation[is_used].T


def _rounded(values: Floats) -> Floats:
    """Round off the last bits in place: in those, sums over rows in another order differ."""
    bits = values.view(np.uint64)
    bits += np.uint64(1 << (_DROPPED_BITS - 1))
    bits &= ~np.uint64((1 << _DROPPED_BITS) - 1)
    return values
