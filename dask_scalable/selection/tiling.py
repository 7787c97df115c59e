"""Cutting each cluster into tiles that its model makes equally likely."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, Mask, members_by_cluster, nan_to_zero
from dask_scalable.kernels.tiles import MAX_TILES, TileAxes
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection.sample import Resolution
from dask_scalable.selection.tile_arithmetic import balance, parts_per_axis, tiles_by_kind
from dask_scalable.settings import SelectionSettings
from dask_scalable.summary.rows import Rows

_TELLING_AXES, _FEWEST_TILES, _MOST_TELLING_TILES = 3, 4, 64
_HISTOGRAM_COLUMNS = 32
_MEMBERS_FOR_DIRECTIONS = 1500


@dataclass(frozen=True)
class Tiling:
    axes: TileAxes
    back: Floats  # (k, directions, d): a step of one deviation along each, in the table
    variances: Floats  # (k, d)
    resolution: Resolution

    def __len__(self) -> int:
        return len(self.back)

    def probabilities(self, cluster: int) -> Floats:
        """Of each of the cluster's tiles, by number."""
        table = np.ones(1)
        for parts, cumulative in zip(
            self.axes.parts[cluster], self.axes.cumulative[cluster], strict=True
        ):
            if parts > 1:
                table = np.outer(table, np.diff(cumulative[:parts], prepend=0.0)).ravel()
        return table


class _Cut(NamedTuple):
    """One cluster's axes."""

    mean: Floats
    direction: Floats
    back: Floats
    parts: Ints
    column: Ints
    level_part: Ints
    shares: list[Floats]  # of the parts of each categorical axis


class Tiler:
    """Makes tilings under one set of settings.

    `importance` runs over numeric, then categorical columns.
    """

    def __init__(
        self, settings: SelectionSettings, importance: Floats, resolution: Resolution
    ) -> None:
        self._settings, self._resolution = settings, resolution
        self._numeric_importance, self._category_importance = np.split(
            importance, [len(resolution.step)]
        )
        self._telling = settings.tile_rule == "telling"
        # For groups a cluster may be tilted any way. For density it must be what the model says.
        self._any_tilt = settings.seeks_groups

    def tile(self, rows: Rows, label: Ints, model: Mixture) -> tuple[Tiling, Mask]:
        """A tiling, and the rows that are fair to count in it: those that did not pick its
        directions.
        """
        fair, cuts = np.ones(len(rows), bool), []
        for cluster, members in enumerate(members_by_cluster(label, len(model))):
            # Among many columns, the widest direction of few rows is wide by chance.
            held_out = (
                self._telling
                and rows.values.shape[1] > _TELLING_AXES
                and len(members) < 100 * rows.values.shape[1]
            )
            picking = members[: len(members) // 2] if held_out else members
            counted = members[len(members) // 2 :] if held_out else members
            fair[picking] = not held_out
            pickers, others = (
                rows.take(part[:_MEMBERS_FOR_DIRECTIONS]) for part in (picking, counted)
            )
            cuts.append(self._cut(pickers, others, len(counted), model.take(np.array([cluster]))))
        return _stacked(cuts, model.variances.copy(), self._resolution), fair

    def _cut(self, picking: Rows, counted: Rows, size: int, model: Mixture) -> _Cut:
        settings, shares, level_column = self._settings, model.shares[0], model.prior.level_column
        tiles = size / settings.rows_per_tile
        tiles = (
            min(max(tiles, _FEWEST_TILES), _MOST_TELLING_TILES)
            if self._telling
            else min(tiles, MAX_TILES / 16)
        )
        entropy = np.bincount(level_column, -shares * np.log(np.maximum(shares, 1e-300))).astype(
            np.float64
        )
        columns = np.flatnonzero(entropy * self._category_importance > 1e-3)
        mean, covariance = (
            model.means[0],
            model.covariances[0] if model.is_full else np.diag(model.covariances[0]),
        )
        varies = np.flatnonzero(
            (covariance.diagonal() > 2 * model.prior.floor) & (self._numeric_importance > 0)
        )
        numeric_tiles = category_tiles = tiles
        if len(columns) and len(varies):
            numeric_tiles, category_tiles = tiles_by_kind(
                tiles * settings.rows_per_tile, settings.rows_per_tile, settings.emphasis
            )

        if self._telling:
            if self._any_tilt and len(counted) > 10:
                covariance = _covariance(counted, mean) + np.diag(model.prior.floor)
            directions = self._telling_directions(picking, mean, covariance, varies)
            ranked = np.argsort(-(entropy * self._category_importance)[columns], kind="stable")
            columns = columns[ranked[:_TELLING_AXES]]
        else:
            directions, covariance = np.eye(len(mean))[varies], np.diag(covariance.diagonal())
        importance = directions**2 @ self._numeric_importance
        deviation = np.sqrt(np.einsum("ad,ad->a", directions @ covariance, directions))
        parts = self._parts(deviation, importance, numeric_tiles)
        directions, parts = _whitened(directions[parts > 1], covariance), parts[parts > 1]
        if self._telling and not self._any_tilt:
            # Every column also gets a histogram, as an axis of one part.
            more = varies[
                np.argsort(-self._numeric_importance[varies], kind="stable")[:_HISTOGRAM_COLUMNS]
            ]
            directions = np.vstack(
                [directions, np.eye(len(mean))[more] / np.sqrt(covariance.diagonal()[more, None])]
            )
            parts = np.concatenate([parts, np.ones(len(more), np.int64)])

        level_part, part_shares = np.zeros(len(shares), np.int64), []
        wanted = self._parts(entropy[columns], self._category_importance[columns], category_tiles)
        for column, count in zip(columns, wanted, strict=True):
            levels = np.flatnonzero(level_column == column)
            level_part[levels] = balance(
                shares[levels], max(min(count, int((shares[levels] > 1e-6).sum())), 1)
            )
            part_shares.append(np.bincount(level_part[levels], shares[levels]))
        return _Cut(
            mean, directions, directions @ covariance, parts, columns, level_part, part_shares
        )

    def _parts(self, spread: Floats, importance: Floats, tiles: float) -> Ints:
        """The telling rule uses only as many axes as can have three parts each, since two show no
        shape.
        """
        used = max(int(np.log(max(tiles, 1)) / np.log(3)), 1) if self._telling else len(spread)
        parts = np.ones(len(spread), np.int64)
        parts[:used] = parts_per_axis(
            spread[:used], importance[:used], max(tiles, 2) if self._telling else tiles
        )
        # Rounding up on many axes at once can multiply the tiles without limit.
        while np.log(parts).sum() > np.log(4 * max(tiles, 1)):
            parts[np.flatnonzero(parts == parts.max())[-1]] -= 1
        return parts

    def _telling_directions(
        self, rows: Rows, mean: Floats, covariance: Floats, varies: Ints
    ) -> Floats:
        """The first principal axis, then the least Gaussian of the columns and the next principal
        axes.
        """
        columns = np.eye(len(mean))[varies]
        if len(rows) < 8 or not len(varies):
            return columns[:_TELLING_AXES]
        offsets, importance = nan_to_zero(rows.values - mean), self._numeric_importance
        axes = columns[:0]
        # A principal axis needs all columns, so it is of no use where many rows have gaps.
        if np.isnan(rows.values[:, varies]).any(axis=1).mean() < 0.3:
            stretch = np.sqrt(importance[varies])
            axes = (
                _principal_axes(offsets[:, varies] * stretch * np.sqrt(rows.weight)[:, None])
                * stretch
                @ columns
            )
            axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        candidates, scores = (
            np.vstack([axes, columns]),
            np.hstack([offsets @ axes.T, offsets[:, varies]]),
        )
        # Bounded, so that a few outliers do not outbid a shape.
        scores = np.clip(
            scores / np.sqrt(np.einsum("ad,ad->a", candidates @ covariance, candidates)), -3, 3
        )
        weight, squares = rows.weight / rows.weight.sum(), scores * scores
        variance, third, fourth = (
            weight @ squares,
            weight @ (squares * scores),
            weight @ (squares * squares),
        )
        oddness = (variance - 1) ** 2 / 2 + third**2 / 6 + (fourth - 6 * variance + 3) ** 2 / 24
        oddness *= candidates**2 @ importance
        oddness[: min(len(axes), 1)] = np.inf
        picked: list[int] = []
        for candidate in np.argsort(-oddness, kind="stable"):
            trial = candidates[[*picked, candidate]]
            overlap = trial @ covariance @ trial.T
            if (
                np.linalg.det(overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal())))
                > 1e-3
            ):
                picked.append(candidate)
            if len(picked) == _TELLING_AXES:
                break
        return candidates[picked]


def _principal_axes(offsets: Floats) -> Floats:
    """The first few, by subspace iteration, which stays cheap with many columns."""
    d = offsets.shape[1]
    if d <= 32:
        return np.linalg.eigh(offsets.T @ offsets)[1].T[::-1][:_TELLING_AXES]
    basis = np.random.default_rng(0).standard_normal((d, 2 * _TELLING_AXES))
    for _ in range(3):
        basis = np.linalg.qr(offsets.T @ (offsets @ basis))[0]
    return _principal_axes(offsets @ basis) @ basis.T


def _covariance(rows: Rows, mean: Floats) -> Floats:
    """Gaps count as the mean off the diagonal, and are left out on it."""
    root = np.sqrt(rows.weight / rows.weight.sum())[:, None]
    offsets = nan_to_zero(rows.values - mean) * root
    covariance = offsets.T @ offsets
    if rows.gaps:
        known = ((rows.values == rows.values) * root**2).sum(axis=0)
        np.fill_diagonal(covariance, covariance.diagonal() / np.maximum(known, 1e-9))
    return covariance


def _whitened(directions: Floats, covariance: Floats) -> Floats:
    """Combinations of the directions that are independent and of variance 1."""
    return np.linalg.solve(np.linalg.cholesky(directions @ covariance @ directions.T), directions)


def _stacked(cuts: list[_Cut], variances: Floats, resolution: Resolution) -> Tiling:
    k, d = len(cuts), len(cuts[0].mean)
    directions, columns = max(len(cut.parts) for cut in cuts), max(len(cut.column) for cut in cuts)
    shares = [[np.full(count, 1 / count) for count in cut.parts] for cut in cuts]
    most = max(
        (len(part) for cut, own in zip(cuts, shares, strict=True) for part in own + cut.shares),
        default=1,
    )
    direction, back = np.zeros((2, k, directions, d))
    column, parts = np.zeros((k, columns), np.int64), np.zeros((k, directions + columns), np.int64)
    cumulative = np.ones((k, directions + columns, most))
    for c, cut in enumerate(cuts):
        direction[c, : len(cut.parts)], back[c, : len(cut.parts)] = cut.direction, cut.back
        column[c, : len(cut.column)] = cut.column
        for axis, share in [*enumerate(shares[c]), *enumerate(cut.shares, directions)]:
            parts[c, axis], cumulative[c, axis, : len(share)] = (
                len(share),
                np.cumsum(share) / share.sum(),
            )
    mean, level_part = (
        np.array([cut.mean for cut in cuts]),
        np.array([cut.level_part for cut in cuts]),
    )
    edges = scipy.special.ndtri(np.minimum(cumulative[:, :directions], 1.0))
    return Tiling(
        TileAxes(mean, direction, column, level_part, parts, cumulative, edges),
        back,
        variances,
        resolution,
    )
