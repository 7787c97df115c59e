"""Cutting each cluster into tiles that its model makes equally likely.

An *axis* is a direction among the numeric columns, or one categorical column. Each is cut into
parts, and a tile is one part of every axis. The patent's rule makes an axis of every column. The
telling rule picks the few axes that are most likely to show a misfit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, Mask, members_by_cluster
from dask_scalable.kernels.tiles import TileAxes
from dask_scalable.models.base import TINY
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection import tuning
from dask_scalable.selection.sample import Resolution
from dask_scalable.selection.tiles.arithmetic import (
    TilesByKind,
    balance,
    parts_per_axis,
    tiles_by_kind,
)
from dask_scalable.selection.tiles.directions import (
    covariance_around,
    deviations_along,
    importance_along,
    telling_directions,
    whitened,
)
from dask_scalable.settings import SelectionSettings
from dask_scalable.summary.rows import Rows


@dataclass(frozen=True)
class Tiling:
    """The tiles of k clusters, with all that a worker needs to count rows in them."""

    axes: TileAxes
    back: Floats  # (k, n_directions, d): one deviation along each direction, as a step in the table
    variances: Floats  # (k, d)
    resolution: Resolution

    def __len__(self) -> int:
        return len(self.back)

    def probabilities(self, cluster: int) -> Floats:
        """Return the probability of each of the cluster's tiles, by number: (n_tiles,)."""
        of_tiles = np.ones(1)
        for axis, n_parts in enumerate(self.axes.parts[cluster]):
            if n_parts > 1:
                of_parts = np.diff(self.axes.cumulative[cluster, axis, :n_parts], prepend=0.0)
                of_tiles = np.outer(of_tiles, of_parts).ravel()
        return of_tiles


class TiledRows(NamedTuple):
    """A tiling, and which of the rows that it was made from may be counted in it."""

    tiling: Tiling
    is_fair: Mask  # (n_rows,) False for rows that would favour the directions that they picked


class _NumericAxes(NamedTuple):
    """One cluster's directions."""

    direction: Floats  # (n_directions, d)
    back: Floats  # (n_directions, d)
    parts: Ints  # (n_directions,)


class _CategoryAxes(NamedTuple):
    """One cluster's categorical axes."""

    column: Ints  # (n_axes,)
    level_part: Ints  # (n_levels,)
    part_shares: list[Floats]  # (n_parts,) for each axis


class Tiler:
    """Makes tilings under one set of settings.

    `importance` has an entry for each numeric, and then each categorical column.
    """

    def __init__(
        self, settings: SelectionSettings, importance: Floats, resolution: Resolution
    ) -> None:
        n_numeric = len(resolution.step)
        self._settings = settings
        self._resolution = resolution
        self._numeric_importance = importance[:n_numeric]
        self._category_importance = importance[n_numeric:]
        self._is_telling = settings.tile_rule == "telling"

    def tile(self, rows: Rows, label: Ints, model: Mixture) -> TiledRows:
        """Cut each of the model's components into tiles. `label` (n_rows,) gives their rows."""
        is_fair = np.ones(len(rows), bool)
        numeric_axes = []
        category_axes = []
        for cluster, members in enumerate(members_by_cluster(label, len(model))):
            picking = counted = members
            if self._must_hold_out(len(members)):
                picking, counted = np.split(members, [len(members) // 2])
                is_fair[picking] = False

            component = model.take(np.array([cluster]))
            entropy = _column_entropies(component)
            numeric = self._varying_numbers(component)
            categorical = self._varying_categories(entropy)
            tiles = self._plan_tiles(len(counted), bool(len(numeric) and len(categorical)))
            numeric_axes.append(
                self._cut_numbers(component, numeric, tiles.numeric, rows, picking, counted)
            )
            category_axes.append(
                self._cut_categories(component, categorical, tiles.categorical, entropy)
            )
        return TiledRows(_stack(model, numeric_axes, category_axes, self._resolution), is_fair)

    def _must_hold_out(self, n_rows: int) -> bool:
        """Tell whether so few rows would pick directions that fail by chance."""
        d = len(self._numeric_importance)
        has_choice = self._is_telling and d > tuning.MAX_TELLING_AXES
        return has_choice and n_rows < tuning.MIN_ROWS_PER_COLUMN_TO_REUSE * d

    def _varying_numbers(self, component: Mixture) -> Ints:
        """Return the numeric columns that are worth cutting."""
        varies = component.variances[0] > tuning.MIN_VARIANCE_IN_FLOORS * component.prior.floor
        return np.flatnonzero(varies & (self._numeric_importance > 0))

    def _varying_categories(self, entropy: Floats) -> Ints:
        """Return the categorical columns to cut: under the telling rule, the few most mixed."""
        priority = entropy * self._category_importance
        columns = np.flatnonzero(priority > tuning.MIN_CATEGORY_ENTROPY)
        if not self._is_telling:
            return columns
        most_mixed_first = columns[np.argsort(-priority[columns], kind="stable")]
        return most_mixed_first[: tuning.MAX_TELLING_AXES]

    def _plan_tiles(self, n_rows: int, has_both_kinds: bool) -> TilesByKind:
        """Return how many tiles each kind of column should make. A kind that is alone makes all."""
        rows_per_tile = self._settings.rows_per_tile
        tiles = n_rows / rows_per_tile
        if self._is_telling:
            tiles = min(max(tiles, tuning.MIN_TELLING_TILES), tuning.MAX_TELLING_TILES)
        else:
            tiles = min(tiles, tuning.MAX_PATENT_TILES)
        if has_both_kinds:
            return tiles_by_kind(tiles * rows_per_tile, rows_per_tile, self._settings.emphasis)
        return TilesByKind(tiles, tiles)

    def _cut_numbers(
        self,
        component: Mixture,
        columns: Ints,
        tiles: float,
        rows: Rows,
        picking: Ints,
        counted: Ints,
    ) -> _NumericAxes:
        """Choose directions among `columns` by the `picking` rows, and cut them into parts."""
        mean = component.means[0]
        covariance = self._covariance_to_test(component, rows, counted)
        if self._is_telling:
            picking_rows = rows.take(picking[: tuning.MAX_ROWS_FOR_DIRECTIONS])
            directions = telling_directions(
                picking_rows, mean, covariance, columns, self._numeric_importance
            )
        else:
            directions = np.eye(len(mean))[columns]

        importance = importance_along(directions, self._numeric_importance)
        parts = self._count_parts(deviations_along(directions, covariance), importance, tiles)
        is_cut = parts > 1
        directions = whitened(directions[is_cut], covariance)
        parts = parts[is_cut]

        if self._is_telling and not self._settings.seeks_groups:
            # An axis of one part adds no tiles, but has a histogram.
            uncut = self._histogram_directions(columns, covariance)
            directions = np.vstack([directions, uncut])
            parts = np.concatenate([parts, np.ones(len(uncut), np.int64)])
        return _NumericAxes(directions, directions @ covariance, parts)

    def _covariance_to_test(self, component: Mixture, rows: Rows, counted: Ints) -> Floats:
        """Return the covariance (d, d) of the Gaussian that the `counted` rows are held to."""
        # A group may be tilted any way. For density, a cluster must be what the model says.
        may_tilt = self._is_telling and self._settings.seeks_groups
        if may_tilt and len(counted) >= tuning.MIN_ROWS_FOR_COVARIANCE:
            counted_rows = rows.take(counted[: tuning.MAX_ROWS_FOR_DIRECTIONS])
            floor = np.diag(component.prior.floor)
            return covariance_around(counted_rows, component.means[0]) + floor
        if self._is_telling and component.is_full:
            return component.covariances[0]
        return np.diag(component.variances[0])

    def _histogram_directions(self, columns: Ints, covariance: Floats) -> Floats:
        """Return a direction of variance 1 along each of the most important `columns`."""
        order = np.argsort(-self._numeric_importance[columns], kind="stable")
        columns = columns[order[: tuning.MAX_HISTOGRAM_COLUMNS]]
        return np.eye(len(covariance))[columns] / np.sqrt(covariance.diagonal()[columns, None])

    def _cut_categories(
        self, component: Mixture, columns: Ints, tiles: float, entropy: Floats
    ) -> _CategoryAxes:
        """Deal the levels of each of the `columns` into parts of about equal shares."""
        shares = component.shares[0]
        level_part = np.zeros(len(shares), np.int64)
        part_shares = []
        parts = self._count_parts(entropy[columns], self._category_importance[columns], tiles)
        for column, wanted_parts in zip(columns, parts, strict=True):
            levels = np.flatnonzero(component.prior.level_column == column)
            n_present = int((shares[levels] > tuning.MIN_LEVEL_SHARE).sum())
            n_parts = max(min(wanted_parts, n_present), 1)
            level_part[levels] = balance(shares[levels], n_parts)
            part_shares.append(np.bincount(level_part[levels], shares[levels]))
        return _CategoryAxes(columns, level_part, part_shares)

    def _count_parts(self, spread: Floats, importance: Floats, tiles: float) -> Ints:
        """Return each axis's number of parts. The telling rule cuts only the first few."""
        tiles = max(tiles, 1)
        max_tiles = tuning.MAX_TILE_OVERSHOOT * tiles
        n_cut = len(spread)
        if self._is_telling:
            n_cut = max(int(np.log(tiles) / np.log(tuning.MIN_PARTS_PER_AXIS)), 1)
            # The first axis is at least halved.
            tiles = max(tiles, 2)
        parts = np.ones(len(spread), np.int64)
        parts[:n_cut] = parts_per_axis(spread[:n_cut], importance[:n_cut], tiles)
        # In logarithms, since the product over many axes overflows.
        while np.log(parts).sum() > np.log(max_tiles):
            last_of_the_finest = np.flatnonzero(parts == parts.max())[-1]
            parts[last_of_the_finest] -= 1
        return parts


def _column_entropies(component: Mixture) -> Floats:
    """Return the entropy of each categorical column within one component."""
    shares = component.shares[0]
    level_entropies = -shares * np.log(np.maximum(shares, TINY))
    return np.bincount(component.prior.level_column, level_entropies).astype(np.float64)


def _stack(
    model: Mixture,
    numeric_axes: list[_NumericAxes],
    category_axes: list[_CategoryAxes],
    resolution: Resolution,
) -> Tiling:
    """Put all clusters' axes into the kernel's arrays, padded with axes of no parts."""
    k, d = model.means.shape
    n_directions = max(len(axes.parts) for axes in numeric_axes)
    n_columns = max(len(axes.column) for axes in category_axes)
    direction = np.zeros((k, n_directions, d))
    back = np.zeros((k, n_directions, d))
    column = np.zeros((k, n_columns), np.int64)
    part_shares: dict[tuple[int, int], Floats] = {}
    for cluster, (numeric, categorical) in enumerate(zip(numeric_axes, category_axes, strict=True)):
        direction[cluster, : len(numeric.parts)] = numeric.direction
        back[cluster, : len(numeric.parts)] = numeric.back
        column[cluster, : len(categorical.column)] = categorical.column
        for axis, n_parts in enumerate(numeric.parts):
            part_shares[cluster, axis] = np.full(n_parts, 1 / n_parts)
        for axis, shares in enumerate(categorical.part_shares, start=n_directions):
            part_shares[cluster, axis] = shares

    max_parts = max(map(len, part_shares.values()), default=1)
    parts = np.zeros((k, n_directions + n_columns), np.int64)
    cumulative = np.ones((k, n_directions + n_columns, max_parts))
    for (cluster, axis), shares in part_shares.items():
        parts[cluster, axis] = len(shares)
        cumulative[cluster, axis, : len(shares)] = np.cumsum(shares) / shares.sum()

    axes = TileAxes(
        mean=model.means.copy(),
        direction=direction,
        column=column,
        level_part=np.array([axes.level_part for axes in category_axes]),
        parts=parts,
        cumulative=cumulative,
        edges=scipy.special.ndtri(np.minimum(cumulative[:, :n_directions], 1.0)),
    )
    return Tiling(axes, back, model.variances.copy(), resolution)
