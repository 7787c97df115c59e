"""Whether two sets of rows are two groups: is there a valley between them, or do their categories
differ?

Neither test assumes a shape, so tilt, skew and heavy tails part nothing. Both ask for an effect of
some size, so more rows part nothing either.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, nan_to_zero, weighted_quantiles
from dask_scalable.kernels.groups import place_on_line
from dask_scalable.models.mixture.model import Prior
from dask_scalable.summary.rows import Rows

# A valley's density is at most this share of the lower peak's; much less if one side may be a tail
# of the other.
_SHALLOWEST, _SHALLOWEST_BESIDE_A_TAIL = 0.75, 0.2
# Nats of evidence for the valley, likewise.
_EVIDENCE, _EVIDENCE_BESIDE_A_TAIL = 2.0, 7.0
_TAIL_SHARE = 0.05
# One column can tell any two sides apart once. Groups differ in more than one.
_REDUNDANCY = 1.3
_MEMBERS_USED = 2000
_FULL_METRIC_COLUMNS = 128
_EDGES = 7
_WINDOWS = np.triu_indices(_EDGES, 1)


@dataclass(frozen=True)
class Group:
    """Some of the evidence. `members` are ascending, so any first few of them are a random few."""

    evidence: Rows
    members: Ints
    prior: Prior

    @cached_property
    def weight(self) -> float:
        return float(self.evidence.weight[self.members].sum())

    @cached_property
    def rows(self) -> Rows:
        """A bounded number, weighted to stand for all."""
        rows = self.evidence.take(self.members[:_MEMBERS_USED])
        return Rows(
            rows.values, rows.codes, rows.weight * (self.weight / rows.weight.sum()), rows.gaps
        )

    @cached_property
    def known(self) -> Floats:
        return self.rows.weight @ (self.rows.values == self.rows.values)

    @cached_property
    def mean(self) -> Floats:
        return self.rows.weight @ nan_to_zero(self.rows.values) / np.maximum(self.known, 1e-300)

    @cached_property
    def offsets(self) -> Floats:
        return nan_to_zero(self.rows.values - self.mean)

    @cached_property
    def variance(self) -> Floats:
        return (
            self.rows.weight @ self.offsets**2 / np.maximum(self.known, 1e-300) + self.prior.floor
        )

    @cached_property
    def scatter(self) -> Floats:
        return (self.offsets.T * self.rows.weight) @ self.offsets

    @cached_property
    def level_weight(self) -> Floats:
        codes, levels = self.rows.codes, len(self.prior.level_column)
        return np.bincount(
            codes.ravel() + 1, np.repeat(self.rows.weight, codes.shape[1]), levels + 1
        )[1:]

    def joined(self, other: "Group") -> "Group":
        return Group(
            self.evidence, np.sort(np.concatenate([self.members, other.members])), self.prior
        )


class Separation(NamedTuple):
    strength: float  # 1 or more if the two are apart
    depth: float  # the valley's density over the lower peak's


def separation(a: Group, b: Group, bystanders: list[Group]) -> Separation:
    """`bystanders` are the groups nearby, whose rows may fill a valley."""
    level_column = a.prior.level_column
    strength, depth, distance = _valley(a, b, bystanders) if len(a.mean) else (0.0, 1.0, 0.0)
    if len(level_column):
        # Numbers that all but part the two leave less for the categories to show.
        strength = max(
            strength, _redundancy(a, b, level_column) / (_REDUNDANCY if distance < 4 else 0.8)
        )
    return Separation(strength, depth)


def _redundancy(a: Group, b: Group, level_column: Ints) -> float:
    """What the categorical columns, each alone, tell about a row's side, over what there is to
    tell.
    """
    counts, total = np.stack([a.level_weight, b.level_weight]), a.weight + b.weight
    sides = np.stack([np.bincount(level_column, side) for side in counts])
    expected = counts.sum(axis=0) * (sides / np.maximum(sides.sum(axis=0), 1e-300))[:, level_column]
    told = scipy.special.xlogy(counts, counts / np.maximum(expected, 1e-300)).sum()
    # Chance alone tells half a nat a level, and more after a fit that sought it.
    chance = np.count_nonzero(counts.sum(axis=0)) * min(
        group.weight / len(group.rows) for group in (a, b)
    )
    return float(
        max(told - chance, 0.0)
        / (total * scipy.special.entr(np.array([a.weight, b.weight]) / total).sum())
    )


def _valley(a: Group, b: Group, bystanders: list[Group]) -> tuple[float, float, float]:
    """(strength, depth, distance in deviations) along the line that best tells the two apart."""
    step = np.where((a.known > 0) & (b.known > 0), b.mean - a.mean, 0.0)
    variance = (a.variance * a.weight + b.variance * b.weight) / (a.weight + b.weight)
    if not step.any():
        return 0.0, 1.0, 0.0
    inverse = _inverse_metric(a, b, variance)
    pull = inverse @ step if inverse.ndim == 2 else inverse * step

    def along(group: Group, toward: float) -> tuple[Floats, Floats]:
        """Each row's place, 0 at a's mean and 1 at b's, and its squared distance from that line."""
        rows, (lean, place, aside) = group.rows, np.zeros((3, len(group.rows)))
        if toward:
            # A row has drawn its side's mean, and so the line, toward itself. With many columns
            # that makes a valley.
            own = group.offsets
            leverage = np.einsum(
                "nd,nd->n", own, own @ inverse if inverse.ndim == 2 else own * inverse
            )
            lean = toward * leverage * rows.weight / np.maximum(group.weight - rows.weight, 1e-300)
        place_on_line(rows.values, np.array([a.mean, step, pull, 1 / variance]), lean, place, aside)
        return place, aside

    sides = [(group, *along(group, toward)) for group, toward in ((a, -1.0), (b, 1.0))]
    (low, low_spread, low_radius), (high, high_spread, high_radius) = (
        _peak(place, aside, group.rows.weight) for group, place, aside in sides
    )
    if not high > low:
        return 0.0, 1.0, 0.0
    # Rows are counted in a tube, whoever holds them: two tiles of an even field meet in a narrow
    # neck.
    inside = [*sides, *((group, *along(group, 0.0)) for group in bystanders)]
    place, aside, weight = map(
        np.concatenate, zip(*((p, r, g.rows.weight) for g, p, r in inside), strict=True)
    )
    member = np.arange(len(place)) < len(a.rows) + len(b.rows)
    kept = (
        np.sqrt(aside)
        <= np.where(member, max(low_radius, high_radius), min(low_radius, high_radius)) + 1e-9
    )
    kept &= place == place
    lighter = min(a.weight, b.weight) / (a.weight + b.weight)
    tail = lighter < _TAIL_SHARE or min(len(a.members), len(b.members)) < 20
    spreads = np.maximum([low_spread, high_spread], 1e-3 * (high - low))
    strength, depth = _deepest(place[kept], weight[kept], np.array([low, high]), spreads, tail)
    distance = (high - low) / float(spreads.mean())
    # The halves of one Gaussian lie 2.2 of their deviations apart, and more if few rows can be cut
    # in many ways.
    by_chance = 2.3 + 4 * np.sqrt(len(step) / (len(a.rows) + len(b.rows)))
    if distance < by_chance and strength < 2 * _EVIDENCE + len(step):
        strength = min(strength, distance / by_chance)
    return float(strength), depth, distance


def _inverse_metric(a: Group, b: Group, variance: Floats) -> Floats:
    """Of the pooled covariance, drawn toward its diagonal as far as few rows demand."""
    d, rows = len(variance), len(a.rows) + len(b.rows)
    if d > _FULL_METRIC_COLUMNS:
        return 1 / variance
    trust = rows / (rows + 3 * d) * (0.5 if a.rows.gaps else 1.0)
    covariance = trust * (a.scatter + b.scatter) / (a.weight + b.weight)
    np.fill_diagonal(covariance, variance)
    return np.linalg.inv(covariance)


def _peak(place: Floats, aside: Floats, weight: Floats) -> tuple[float, float, float]:
    """One side's (median place, robust deviation, radius around the line that holds most of it)."""
    known = place == place
    if not known.any():
        return np.nan, np.nan, np.nan
    lower, middle, upper = weighted_quantiles(place[known], weight[known], [0.16, 0.5, 0.84])
    return (
        middle,
        (upper - lower) / 2,
        float(np.sqrt(weighted_quantiles(aside[known], weight[known], [0.9])[0])),
    )


def _deepest(
    place: Floats, weight: Floats, peaks: Floats, spreads: Floats, tail: bool
) -> tuple[float, float]:
    """(strength, depth) of the best of a few windows between the peaks, each against a window on
    either peak.
    """
    order = np.argsort(place)
    place, totals = place[order], np.zeros((2, len(place) + 1))
    np.cumsum([weight := weight[order], weight * weight], axis=1, out=totals[:, 1:])

    def held(starts: Floats, stops: Floats) -> Floats:
        return (
            totals[:, np.searchsorted(place, stops, side="right")]
            - totals[:, np.searchsorted(place, starts)]
        ).T

    reach = np.minimum(spreads * (1.5 if tail else 0.7), (peaks[1] - peaks[0]) / 3)
    start, stop = peaks[0] + reach[0], peaks[1] - reach[1]
    edges, (first, last) = np.linspace(start, stop, _EDGES), _WINDOWS
    wide = edges[last] - edges[first] >= min(spreads.min(), (stop - start) * 0.99)
    starts, stops = edges[first[wide]], edges[last[wide]]
    valley, peak = held(starts, stops)[:, None], held(peaks - reach, peaks + reach)[None]
    width, peak_width = (stops - starts)[:, None], 2 * reach[None]
    low, high = valley[..., 0], peak[..., 0]
    depth = (low / width) / np.maximum(high / peak_width, 1e-300)
    # The log-likelihood ratio against one even density over both windows, in rows' worth of
    # evidence.
    even = np.maximum(low + high, 1e-300) / (width + peak_width)
    nats = scipy.special.xlogy(low, low / (even * width)) + scipy.special.xlogy(
        high, high / (even * peak_width)
    )
    nats *= (depth < 1) * (low + high) / np.maximum(valley[..., 1] + peak[..., 1], 1e-300)
    shallowest, evidence = (
        (_SHALLOWEST_BESIDE_A_TAIL, _EVIDENCE_BESIDE_A_TAIL) if tail else (_SHALLOWEST, _EVIDENCE)
    )
    strength = np.minimum(nats / evidence, shallowest / np.maximum(depth, 1e-3)).min(axis=1)
    return float(strength.max()), float(min(depth.max(axis=1)[strength.argmax()], 1.0))
