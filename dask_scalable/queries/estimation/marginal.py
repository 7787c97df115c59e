"""One column's distribution: exact at its knots, and nearly even between them."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats


class _Segments(NamedTuple):
    """Stretches of even density, ascending; a knot is one of no width. Lists, since one lookup at a time is quicker."""

    low: list[float]
    high: list[float]
    rows_before: list[float]
    sum_before: list[float]


@dataclass(frozen=True)
class Marginal:
    knots: Floats  # (m,) ascending
    at: Floats  # (m,) rows that equal each knot
    between: Floats  # (m - 1,) rows strictly between neighbours
    middle: Floats  # (m - 1,) where their mean lies, as a share of the way
    step: float = 0.0  # values are multiples of this, or it is 0

    @staticmethod
    def of_counts(knots: Floats, counts: Floats) -> "Marginal":
        none = np.zeros(max(len(knots) - 1, 0))
        return Marginal(knots, counts.astype(np.float64), none, none + 0.5)

    @staticmethod
    def of_sums(knots: Floats, rows: Floats, sums: Floats, step: float) -> "Marginal":
        """From each knot and stretch in turn: its rows, and their sum less the knot at or below them."""
        at, between, width = (
            rows[::2].astype(np.float64),
            rows[1::2].astype(np.float64),
            np.diff(knots) - step,
        )
        middle = (sums[1::2] / np.maximum(between, 1e-9) - step / 2) / np.where(
            width > 0, width, 1.0
        )
        return Marginal(knots, at, between, np.where(between > 0, np.clip(middle, 0, 1), 0.5), step)

    def with_sum(self, total: float) -> "Marginal":
        """With all middles moved alike, so that the values less `centre` add up to this."""
        start, end = self.stretches
        reach = self.between @ (end - start)
        shift = (total - self.sum_to(self.rows)) / reach if reach else 0.0
        return replace(self, middle=np.clip(self.middle + shift, 0, 1))

    @cached_property
    def rows(self) -> float:
        return float(self.at.sum() + self.between.sum())

    @cached_property
    def is_exact(self) -> bool:
        return not self.between.any()

    @cached_property
    def rows_up_to(self) -> Floats:
        """Each knot, with those at it."""
        return np.cumsum(self.at + np.append(0, self.between))

    @cached_property
    def centre(self) -> float:
        """Sums are taken from this middle value, so that a large offset costs no digits."""
        if not len(self.knots):
            return 0.0
        return float(self.knots[np.searchsorted(self.rows_up_to, self.rows / 2)])

    @cached_property
    def variance(self) -> float:
        """Roughly, and around `centre`."""
        rows = (
            self.at + (np.append(0, self.between) + np.append(self.between, 0)) / 2
            if len(self.knots)
            else self.at
        )
        return float(rows @ (self.knots - self.centre) ** 2 / (self.rows or 1.0))

    @property
    def stretches(self) -> tuple[Floats, Floats]:
        """Where the rows between neighbouring knots start and end."""
        return self.knots[:-1] + self.step / 2, self.knots[1:] - self.step / 2

    @cached_property
    def _segments(self) -> _Segments:
        start, end = self.stretches
        # Two even halves that meet at the mean, in these proportions, have that mean.
        mean, share = start + self.middle * (end - start), self.middle
        low, high, rows = np.zeros((3, max(3 * len(self.knots) - 2, 0)))
        low[::3], low[1::3], low[2::3] = self.knots, start, mean
        high[::3], high[1::3], high[2::3] = self.knots, mean, end
        rows[::3], rows[1::3], rows[2::3] = (
            self.at,
            self.between * (1 - share),
            self.between * share,
        )
        low, high, rows = low[rows > 0], high[rows > 0], rows[rows > 0]
        sums = rows * ((low - self.centre) + (high - self.centre)) / 2
        return _Segments(
            low.tolist(),
            high.tolist(),
            [0.0, *rows.cumsum().tolist()],
            [0.0, *sums.cumsum().tolist()],
        )

    def rank(self, cut: float) -> float:
        """The number of rows below `cut`."""
        low, high, before, _ = self._segments
        if self.step and low and low[0] < cut <= high[-1]:
            cut = self._between_steps(cut)
        i = bisect_left(high, cut)
        if i == len(high) or cut <= low[i]:
            return before[i]
        return before[i] + (before[i + 1] - before[i]) * ((cut - low[i]) / (high[i] - low[i]))

    def row_bounds(self, low: float, stop: float, margin: int = 0) -> tuple[float, float]:
        """The fewest and the most rows from `low` up to `stop`, if `margin` knots on each side are in doubt too."""
        first, last = (int(np.searchsorted(self.knots, cut)) for cut in (low, stop))
        fewest = (
            0.0
            if margin
            else self.at[first:last].sum() + self.between[first : max(last - 1, 0)].sum()
        )
        starts_at_a_knot = first < len(self.knots) and self.knots[first] == low
        ends_at_a_knot = last > 0 and stop <= math.nextafter(self.knots[last - 1], math.inf)
        stretches = slice(
            max(first - 1 + starts_at_a_knot - margin, 0), last - ends_at_a_knot + margin
        )
        return float(fewest), float(self.at[first:last].sum() + self.between[stretches].sum())

    def quantile(self, ranks: Floats) -> Floats:
        """The value of the row with so many below it."""
        low, high, before = map(np.array, self._segments[:3])
        i = np.clip(np.searchsorted(before, ranks, "right") - 1, 0, len(low) - 1)
        found = low[i] + (high[i] - low[i]) * np.clip(
            (ranks - before[i]) / (before[i + 1] - before[i]), 0, 1
        )
        return np.where(
            low[i] == high[i], low[i], rounded_to(found, self.step) if self.step else found
        )

    def enclosing(self, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
        """The knots between which the rows of these ranks must lie."""
        upto = self.rows_up_to
        low, high = (
            np.searchsorted(upto - self.at, start + 1e-6, "right") - 1,
            np.searchsorted(upto, stop - 1e-6),
        )
        return self.knots[np.maximum(low, 0)], self.knots[np.minimum(high, len(self.knots) - 1)]

    def _between_steps(self, cut: float) -> float:
        """Halfway from the last value below `cut` to the next."""
        steps = round(cut / self.step)
        return (
            steps + math.copysign(0.5, -1 if on_grid(steps, self.step) >= cut else 1)
        ) * self.step

    def sum_to(self, rank: float) -> float:
        """The sum of the lowest `rank` rows, each less `centre`."""
        low, high, before, sums = self._segments
        i = bisect_right(before, rank) - 1
        if i == len(low):
            return sums[i]
        rows = rank - before[i]
        return sums[i] + rows * (
            low[i] - self.centre + (high[i] - low[i]) * rows / (before[i + 1] - before[i]) / 2
        )


def rounded_to(values: Floats, step: float) -> Floats:
    return on_grid(np.rint(values / step), step)


def on_grid(steps: Floats | float, step: float) -> Floats:
    """Multiples of `step`, rounded as their decimal spellings are."""
    return steps * step if step >= 1 else steps / round(1 / step)  # type: ignore[return-value]
