"""Whether two sets of rows are two groups: a valley lies between them, or their categories differ.

Neither test assumes a shape, so tilt, skew and heavy tails part nothing. Both ask for an effect of
some size, so more rows part nothing either. A test's *strength* is what it finds over what it asks.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, nan_to_zero, weighted_quantiles
from dask_scalable.kernels.groups import place_on_line
from dask_scalable.models.base import TINY
from dask_scalable.models.mixture.model import Prior
from dask_scalable.selection import tuning
from dask_scalable.summary.rows import Rows

# A Gaussian's quantiles at its mean, and one deviation to either side.
_PEAK_QUANTILES = [0.16, 0.5, 0.84]
# The first and last edge of each window that may hold a valley.
_FIRST_EDGES, _LAST_EDGES = np.triu_indices(tuning.N_VALLEY_EDGES, 1)
# Margins for rounding: rows on the line are in the tube, and the widest window is wide enough.
_TUBE_MARGIN = 1e-9
_NEARLY_ALL = 0.99
# It keeps the strength of an empty valley finite.
_TINY_DEPTH = 1e-3


@dataclass(frozen=True)
class Group:
    """Some rows of the evidence, and their moments."""

    evidence: Rows  # in random order
    members: Ints  # ascending, so that the first few are a random few
    prior: Prior

    @cached_property
    def weight(self) -> float:
        """The weight of all members."""
        return float(self.evidence.weight[self.members].sum())

    @cached_property
    def rows(self) -> Rows:
        """A bounded number of members, weighted to stand for all."""
        rows = self.evidence.take(self.members[: tuning.MAX_ROWS_PER_GROUP])
        return replace(rows, weight=rows.weight * (self.weight / rows.weight.sum()))

    @cached_property
    def known(self) -> Floats:
        """The weight of the rows that have each column: (d,)."""
        return self.rows.weight @ ~np.isnan(self.rows.values)

    @cached_property
    def mean(self) -> Floats:
        """The mean of each column, or zero if no row has it: (d,)."""
        return self.rows.weight @ nan_to_zero(self.rows.values) / np.maximum(self.known, TINY)

    @cached_property
    def offsets(self) -> Floats:
        """The rows' offsets from the mean, with zero at gaps: (n_rows, d)."""
        return nan_to_zero(self.rows.values - self.mean)

    @cached_property
    def variance(self) -> Floats:
        """The variance of each column, with the prior's floor: (d,)."""
        return self.rows.weight @ self.offsets**2 / np.maximum(self.known, TINY) + self.prior.floor

    @cached_property
    def scatter(self) -> Floats:
        """The weighted sums of the offsets' products: (d, d)."""
        return (self.offsets.T * self.rows.weight) @ self.offsets

    @cached_property
    def level_weight(self) -> Floats:
        """The weight of the rows at each level: (n_levels,)."""
        codes = self.rows.codes
        n_levels = len(self.prior.level_column)
        code_weight = np.repeat(self.rows.weight, codes.shape[1])
        # Gaps have the code -1, and are counted first.
        return np.bincount(codes.ravel() + 1, code_weight, n_levels + 1)[1:]

    def joined(self, other: "Group") -> "Group":
        """Return the group of the members of both."""
        return replace(self, members=np.sort(np.concatenate([self.members, other.members])))


class Separation(NamedTuple):
    """How well two groups are parted."""

    strength: float  # 1 or more if the two are apart
    depth: float  # the valley's density over the lower peak's

    @property
    def is_apart(self) -> bool:
        """Whether the two are separate groups."""
        return self.strength >= 1


class _Valley(NamedTuple):
    """What the numeric columns show between two groups. The defaults say that they show nothing."""

    strength: float = 0.0
    depth: float = 1.0
    distance: float = 0.0  # between the peaks, in their deviations


class _Projection(NamedTuple):
    """Rows as a line sees them. Every field is (n_rows,)."""

    place: Floats  # 0 at the line's start and 1 at its end; NaN if a row has too many gaps
    aside: Floats  # the squared distance from the line
    weight: Floats


class _Peak(NamedTuple):
    """Where one side's rows lie along a line."""

    place: float  # their median
    deviation: float  # from quantiles, so that tails do not count
    radius: float  # of the tube around the line that holds most of them


def separation(a: Group, b: Group, bystanders: list[Group]) -> Separation:
    """Test whether two groups are apart. Rows of the `bystanders` may fill a valley."""
    valley = _find_valley(a, b, bystanders)
    if not len(a.prior.level_column):
        return Separation(valley.strength, valley.depth)
    min_redundancy = tuning.MIN_REDUNDANCY_IF_DISTANT
    if valley.distance < tuning.DISTANT_DEVIATIONS:
        min_redundancy = tuning.MIN_REDUNDANCY
    return Separation(max(valley.strength, _redundancy(a, b) / min_redundancy), valley.depth)


def _redundancy(a: Group, b: Group) -> float:
    """Return what the categorical columns, each alone, tell of a row's side, over all there is."""
    level_column = a.prior.level_column
    observed = np.stack([a.level_weight, b.level_weight])
    level_weight = observed.sum(axis=0)
    column_weight = np.stack([np.bincount(level_column, side) for side in observed])
    side_share = column_weight / np.maximum(column_weight.sum(axis=0), TINY)
    expected = level_weight * side_share[:, level_column]
    nats_told = scipy.special.xlogy(observed, observed / np.maximum(expected, TINY)).sum()

    # Chance alone tells half a nat a level, and more after a fit that sought it.
    row_weight = min(a.weight / len(a.rows), b.weight / len(b.rows))
    nats_by_chance = np.count_nonzero(level_weight) * row_weight

    weight = a.weight + b.weight
    nats_to_tell = weight * scipy.special.entr(np.array([a.weight, b.weight]) / weight).sum()
    return float(max(nats_told - nats_by_chance, 0.0) / nats_to_tell)


def _find_valley(a: Group, b: Group, bystanders: list[Group]) -> _Valley:
    """Look for a valley along the line that best tells the two apart."""
    step = np.where((a.known > 0) & (b.known > 0), b.mean - a.mean, 0.0)
    if not step.any():
        return _Valley()
    line = _Line(a, b, step)
    sides = [line.project_side(a, outward=-1.0), line.project_side(b, outward=1.0)]
    low, high = map(_find_peak, sides)
    gap = high.place - low.place
    # The gap is NaN if a side has no row with a place.
    if not gap > 0:
        return _Valley()

    # Rows are counted in a tube, whoever holds them. Two tiles of an even field meet in a narrow
    # neck, which would otherwise pass for a valley.
    tube = [_within(side, max(low.radius, high.radius)) for side in sides]
    tube += [_within(line.project(group), min(low.radius, high.radius)) for group in bystanders]
    profile = _Profile(tube)

    peaks = np.array([low.place, high.place])
    deviations = np.maximum([low.deviation, high.deviation], tuning.MIN_PEAK_DEVIATION * gap)
    strength, depth = _best_window(profile, peaks, deviations, _may_be_a_tail(a, b))

    distance = gap / float(deviations.mean())
    columns_per_row = len(step) / (len(a.rows) + len(b.rows))
    by_chance = tuning.CHANCE_DISTANCE + tuning.CHANCE_DISTANCE_FACTOR * np.sqrt(columns_per_row)
    if distance < by_chance and strength < tuning.MIN_STRENGTH_AT_CHANCE_DISTANCE + len(step):
        strength = min(strength, distance / by_chance)
    return _Valley(float(strength), depth, distance)


def _may_be_a_tail(a: Group, b: Group) -> bool:
    """Tell whether one of the two is so small that it may be a tail of the other."""
    lighter_share = min(a.weight, b.weight) / (a.weight + b.weight)
    fewer_rows = min(len(a.members), len(b.members))
    return lighter_share < tuning.MAX_TAIL_SHARE or fewer_rows < tuning.MIN_ROWS_NOT_TO_BE_A_TAIL


class _Line:
    """The line from one group's mean, by `step` (d,), to another's: Fisher's discriminant."""

    def __init__(self, a: Group, b: Group, step: Floats) -> None:
        variance = (a.variance * a.weight + b.variance * b.weight) / (a.weight + b.weight)
        self._precision = _pooled_precision(a, b, variance)
        self._is_full = self._precision.ndim == 2
        pull = self._precision @ step if self._is_full else self._precision * step
        self._for_kernel = np.array([a.mean, step, pull, 1 / variance])

    def project(self, group: Group, lean: Floats | None = None) -> _Projection:
        """Project a group's rows. `lean` (n_rows,) is taken from their products with the line."""
        rows = group.rows
        if lean is None:
            lean = np.zeros(len(rows))
        place = np.empty(len(rows))
        aside = np.empty(len(rows))
        place_on_line(rows.values, self._for_kernel, lean, place, aside)
        return _Projection(place, aside, rows.weight)

    def project_side(self, group: Group, outward: float) -> _Projection:
        """Project the group at the line's start (`outward` is -1) or at its end (1).

        A row has drawn its side's mean, and so the line, toward itself. With many columns that
        alone makes a valley, so each row is placed as if the mean had been taken without it.
        """
        offsets = group.offsets
        weight = group.rows.weight
        pulls = offsets @ self._precision if self._is_full else offsets * self._precision
        leverage = np.einsum("nd,nd->n", offsets, pulls)
        lean = outward * leverage * weight / np.maximum(group.weight - weight, TINY)
        return self.project(group, lean)


def _pooled_precision(a: Group, b: Group, variance: Floats) -> Floats:
    """Invert the pooled covariance, drawn toward its diagonal as far as few rows demand.

    The result is (d, d), or with very many columns only the diagonal (d,).
    """
    d = len(variance)
    if d > tuning.MAX_COLUMNS_FOR_CORRELATIONS:
        return 1 / variance
    n_rows = len(a.rows) + len(b.rows)
    trust = n_rows / (n_rows + tuning.ROWS_PER_COLUMN_FOR_HALF_TRUST * d)
    if a.rows.gaps:
        trust *= tuning.TRUST_WITH_GAPS
    covariance = trust * (a.scatter + b.scatter) / (a.weight + b.weight)
    np.fill_diagonal(covariance, variance)
    return np.linalg.inv(covariance)


def _find_peak(side: _Projection) -> _Peak:
    """Describe the rows that have a place. If none has, every field is NaN."""
    has_place = ~np.isnan(side.place)
    place, aside, weight = (field[has_place] for field in side)
    lower, median, upper = weighted_quantiles(place, weight, _PEAK_QUANTILES)
    (squared_radius,) = weighted_quantiles(aside, weight, [tuning.TUBE_SHARE])
    return _Peak(median, (upper - lower) / 2, float(np.sqrt(squared_radius)))


def _within(rows: _Projection, radius: float) -> _Projection:
    """Keep the rows that have a place, and lie within `radius` of the line."""
    is_kept = (np.sqrt(rows.aside) <= radius + _TUBE_MARGIN) & ~np.isnan(rows.place)
    return _Projection(*(field[is_kept] for field in rows))


class _Windows(NamedTuple):
    """Stretches of a line, and the rows in them. All fields have one shape."""

    width: Floats
    weight: Floats
    squared_weight: Floats


class _Profile:
    """Rows in their order along a line, to be counted in any window."""

    def __init__(self, parts: list[_Projection]) -> None:
        place = np.concatenate([part.place for part in parts])
        order = np.argsort(place)
        weight = np.concatenate([part.weight for part in parts])[order]
        self._place = place[order]
        # The weight, and the squared weight, of the rows before each.
        self._totals = np.zeros((2, len(place) + 1))
        np.cumsum([weight, weight * weight], axis=1, out=self._totals[:, 1:])

    def count(self, starts: Floats, widths: Floats, stops: Floats) -> _Windows:
        """Count the rows from each start to its stop, both included."""
        before_start = self._totals[:, np.searchsorted(self._place, starts)]
        through_stop = self._totals[:, np.searchsorted(self._place, stops, side="right")]
        weight, squared_weight = through_stop - before_start
        return _Windows(widths, weight, squared_weight)


def _best_window(
    profile: _Profile, peaks: Floats, deviations: Floats, is_beside_a_tail: bool
) -> Separation:
    """Compare a few windows between the `peaks` (2,) with one on each peak, and take the best."""
    if is_beside_a_tail:
        reach = deviations * tuning.PEAK_REACH_BESIDE_A_TAIL
        max_depth = tuning.MAX_VALLEY_DEPTH_BESIDE_A_TAIL
        min_nats = tuning.MIN_VALLEY_NATS_BESIDE_A_TAIL
    else:
        reach = deviations * tuning.PEAK_REACH
        max_depth = tuning.MAX_VALLEY_DEPTH
        min_nats = tuning.MIN_VALLEY_NATS
    reach = np.minimum(reach, (peaks[1] - peaks[0]) / tuning.PARTS_BETWEEN_PEAKS)
    on_peaks = profile.count(peaks - reach, 2 * reach, peaks + reach)

    start = peaks[0] + reach[0]
    stop = peaks[1] - reach[1]
    edges = np.linspace(start, stop, tuning.N_VALLEY_EDGES)
    # A window that is narrower than the peaks would find gaps between single rows.
    min_width = min(deviations.min(), (stop - start) * _NEARLY_ALL)
    is_wide = edges[_LAST_EDGES] - edges[_FIRST_EDGES] >= min_width
    starts = edges[_FIRST_EDGES[is_wide], None]
    stops = edges[_LAST_EDGES[is_wide], None]
    between = profile.count(starts, stops - starts, stops)

    # These are (n_windows, 2): each window against each peak. It must be a valley to both.
    depth = (between.weight / between.width) / np.maximum(on_peaks.weight / on_peaks.width, TINY)
    nats = np.where(depth < 1, _nats_against_even_density(between, on_peaks), 0.0)
    strength = np.minimum(nats / min_nats, max_depth / np.maximum(depth, _TINY_DEPTH)).min(axis=1)
    best = strength.argmax()
    return Separation(float(strength[best]), float(min(depth[best].max(), 1.0)))


def _nats_against_even_density(valley: _Windows, peak: _Windows) -> Floats:
    """Return the log-likelihood ratio of a density for each window, against one for both."""
    weight = valley.weight + peak.weight
    even_density = np.maximum(weight, TINY) / (valley.width + peak.width)
    in_valley = scipy.special.xlogy(valley.weight, valley.weight / (even_density * valley.width))
    in_peak = scipy.special.xlogy(peak.weight, peak.weight / (even_density * peak.width))
    # The evidence lies in the number of rows, not in their weight.
    rows_per_weight = weight / np.maximum(valley.squared_weight + peak.squared_weight, TINY)
    return (in_valley + in_peak) * rows_per_weight
