"""One column's distribution: exact at its knots, and nearly even between them.

A knot is a value whose rows were counted. A stretch is the space between two neighbouring knots,
of which the number of rows and their mean are known. A rank is a number of rows, counted up from
the lowest value.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from dask_scalable.arrays import Floats

_Steps = TypeVar("_Steps", float, Floats)


class ValueSpans(NamedTuple):
    """Some spans of a column's values, each from its start to its end."""

    start: Floats
    end: Floats


class RowBounds(NamedTuple):
    """The fewest and the most rows that a range can hold."""

    fewest: float
    most: float


class _Segments(NamedTuple):
    """Spans of even density that hold rows, ascending. A knot is one of no width.

    These are lists, since one lookup at a time is quicker in those.
    """

    low: list[float]
    high: list[float]
    rows_before: list[float]  # with one more entry at the end, for all rows
    sum_before: list[float]  # likewise, of the values less the centre


@dataclass(frozen=True)
class Marginal:
    """The distribution of a column's values that are not null."""

    knots: Floats  # (n_knots,) ascending
    rows_at_knots: Floats  # (n_knots,) the rows that equal each knot
    rows_between: Floats  # (n_knots - 1,) the rows strictly between neighbours
    middle: Floats  # (n_knots - 1,) where their mean lies, as a share of the way
    step: float = 0.0  # values are multiples of this, or it is 0

    @staticmethod
    def from_counts(knots: Floats, counts: Floats) -> "Marginal":
        """Return the exact marginal of a column that has no other values than its knots."""
        n_stretches = max(len(knots) - 1, 0)
        return Marginal(
            knots,
            rows_at_knots=counts.astype(np.float64),
            rows_between=np.zeros(n_stretches),
            middle=np.full(n_stretches, 0.5),
        )

    @staticmethod
    def from_sums(knots: Floats, rows: Floats, sums: Floats, step: float) -> "Marginal":
        """Return the marginal with these counts and sums of each knot and stretch in turn.

        `rows` and `sums` are (2 * n_knots - 1,). Each value in a sum is taken less the knot at or
        below it.
        """
        at = rows[::2].astype(np.float64)
        between = rows[1::2].astype(np.float64)
        # A stretch starts half a step above a knot, and ends half a step below the next.
        width = np.diff(knots) - step
        mean_offset = sums[1::2] / np.maximum(between, 1e-9) - step / 2
        middle = np.clip(mean_offset / np.where(width > 0, width, 1.0), 0, 1)
        return Marginal(knots, at, between, np.where(between > 0, middle, 0.5), step)

    def with_sum(self, total: float) -> "Marginal":
        """Return a copy with all middles moved alike, so that its sum less `centre` is `total`.

        After cubes are merged, this keeps a column's sum exact on its new knots.
        """
        start, end = self.stretches
        sum_per_shift = self.rows_between @ (end - start)
        missing_sum = total - self.sum_to(self.rows)
        shift = missing_sum / sum_per_shift if sum_per_shift else 0.0
        return replace(self, middle=np.clip(self.middle + shift, 0, 1))

    @cached_property
    def rows(self) -> float:
        """The number of all its rows."""
        return float(self.rows_at_knots.sum() + self.rows_between.sum())

    @cached_property
    def is_exact(self) -> bool:
        """Whether every row lies at a knot."""
        return not self.rows_between.any()

    @cached_property
    def rows_up_to(self) -> Floats:
        """The rows at or below each knot: (n_knots,)."""
        return np.cumsum(self.rows_at_knots + np.append(0, self.rows_between))

    @cached_property
    def centre(self) -> float:
        """The knot at the median. Sums are taken from it, so a large offset costs no digits."""
        if not len(self.knots):
            return 0.0
        return float(self.knots[np.searchsorted(self.rows_up_to, self.rows / 2)])

    @cached_property
    def variance(self) -> float:
        """The variance around `centre`, roughly: half of a stretch's rows count at either knot."""
        if not len(self.knots):
            return 0.0
        neighbouring_rows = np.append(0, self.rows_between) + np.append(self.rows_between, 0)
        rows = self.rows_at_knots + neighbouring_rows / 2
        return float(rows @ (self.knots - self.centre) ** 2 / (self.rows or 1.0))

    @property
    def stretches(self) -> ValueSpans:
        """Where the rows between neighbouring knots start and end: each (n_knots - 1,)."""
        return ValueSpans(self.knots[:-1] + self.step / 2, self.knots[1:] - self.step / 2)

    def rank(self, cut: float) -> float:
        """Return the number of rows below `cut`."""
        low, high, rows_before, _ = self._segments
        if self.step and low and low[0] < cut <= high[-1]:
            cut = self._between_steps(cut)
        segment = bisect_left(high, cut)
        if segment == len(high) or cut <= low[segment]:
            return rows_before[segment]
        segment_rows = rows_before[segment + 1] - rows_before[segment]
        share_below = (cut - low[segment]) / (high[segment] - low[segment])
        return rows_before[segment] + segment_rows * share_below

    def sum_to(self, rank: float) -> float:
        """Return the sum of the lowest `rank` rows, each less `centre`."""
        low, high, rows_before, sum_before = self._segments
        segment = bisect_right(rows_before, rank) - 1
        if segment == len(low):
            return sum_before[segment]
        segment_rows = rows_before[segment + 1] - rows_before[segment]
        rows_taken = rank - rows_before[segment]
        width_taken = (high[segment] - low[segment]) * rows_taken / segment_rows
        mean_taken = low[segment] - self.centre + width_taken / 2
        return sum_before[segment] + rows_taken * mean_taken

    def quantile(self, ranks: Floats) -> Floats:
        """Return, for each rank, the value of the row that has so many below it."""
        rows_before = np.array(self._segments.rows_before)
        n_segments = len(self._segments.low)
        segment = np.clip(np.searchsorted(rows_before, ranks, "right") - 1, 0, n_segments - 1)
        low = np.array(self._segments.low)[segment]
        high = np.array(self._segments.high)[segment]
        segment_rows = rows_before[segment + 1] - rows_before[segment]
        share_below = np.clip((ranks - rows_before[segment]) / segment_rows, 0, 1)
        values = low + (high - low) * share_below
        if self.step:
            values = rounded_to(values, self.step)
        return np.where(low == high, low, values)

    def row_bounds(self, low: float, stop: float, n_doubtful_knots: int = 0) -> RowBounds:
        """Return the fewest and the most rows that can lie from `low` up to `stop`.

        The counts of `n_doubtful_knots` on each side of the range are taken to be in doubt too.
        """
        first_knot = int(np.searchsorted(self.knots, low))
        stop_knot = int(np.searchsorted(self.knots, stop))
        rows_at_knots = self.rows_at_knots[first_knot:stop_knot].sum()
        if n_doubtful_knots:
            fewest = 0.0
        else:
            fewest = rows_at_knots + self.rows_between[first_knot : max(stop_knot - 1, 0)].sum()

        # A stretch that the range only cuts may have all its rows inside.
        starts_at_knot = first_knot < len(self.knots) and self.knots[first_knot] == low
        ends_at_knot = stop_knot > 0 and stop <= math.nextafter(self.knots[stop_knot - 1], math.inf)
        first_stretch = first_knot if starts_at_knot else first_knot - 1
        stop_stretch = stop_knot - 1 if ends_at_knot else stop_knot
        stretches = slice(max(first_stretch - n_doubtful_knots, 0), stop_stretch + n_doubtful_knots)
        most = rows_at_knots + self.rows_between[stretches].sum()
        return RowBounds(float(fewest), float(most))

    def enclosing_knots(self, start_ranks: Floats, stop_ranks: Floats) -> ValueSpans:
        """Return, for each range of ranks, the knots between which its rows must lie."""
        rows_below = self.rows_up_to - self.rows_at_knots
        first = np.searchsorted(rows_below, start_ranks + 1e-6, "right") - 1
        last = np.searchsorted(self.rows_up_to, stop_ranks - 1e-6)
        return ValueSpans(
            start=self.knots[np.maximum(first, 0)],
            end=self.knots[np.minimum(last, len(self.knots) - 1)],
        )

    @cached_property
    def _segments(self) -> _Segments:
        """Each knot, and then the two parts of the stretch above it, in turn."""
        start, end = self.stretches
        # Two even parts that meet at the mean, in these proportions, have that mean.
        mean = start + self.middle * (end - start)
        lower_rows = self.rows_between * (1 - self.middle)
        upper_rows = self.rows_between * self.middle
        low = _interleave(self.knots, start, mean)
        high = _interleave(self.knots, mean, end)
        rows = _interleave(self.rows_at_knots, lower_rows, upper_rows)

        has_rows = rows > 0
        low = low[has_rows]
        high = high[has_rows]
        rows = rows[has_rows]
        sums = rows * ((low - self.centre) + (high - self.centre)) / 2
        return _Segments(
            low=low.tolist(),
            high=high.tolist(),
            rows_before=[0.0, *rows.cumsum().tolist()],
            sum_before=[0.0, *sums.cumsum().tolist()],
        )

    def _between_steps(self, cut: float) -> float:
        """Return the point halfway from the last multiple of `step` below `cut` to the next.

        A multiple stands for the half step on either side of it, so this cut splits none.
        """
        nearest = round(cut / self.step)
        if on_grid(nearest, self.step) >= cut:
            return (nearest - 0.5) * self.step
        return (nearest + 0.5) * self.step


def rounded_to(values: Floats, step: float) -> Floats:
    """Return the multiple of `step` that is nearest to each value."""
    return on_grid(np.rint(values / step), step)


def on_grid(n_steps: _Steps, step: float) -> _Steps:
    """Return multiples of `step`, rounded as their decimal spellings are: 3 / 10, not 3 * 0.1."""
    if step >= 1:
        return n_steps * step
    return n_steps / round(1 / step)


def _interleave(at_knots: Floats, lower_parts: Floats, upper_parts: Floats) -> Floats:
    """Return a number for each knot, followed by two for the stretch above it."""
    numbers = np.zeros(len(at_knots) + 2 * len(lower_parts))
    numbers[::3] = at_knots
    numbers[1::3] = lower_parts
    numbers[2::3] = upper_parts
    return numbers
