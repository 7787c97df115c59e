"""Sets of one column's values, and regions of a table as boxes that do not overlap.

Every condition becomes a region. Since its boxes do not overlap, a total over the region is the
sum of the totals over its boxes. The region `[]` has no rows, and `[{}]` has all of them.
"""

import math
import operator
from bisect import bisect_right
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dask_scalable.errors import InputError

MAX_BOXES = 256


class ValueSet(NamedTuple):
    """A set of one column's values, as ascending ranges and a flag for null.

    It holds the values from `cuts[0]` up to but not including `cuts[1]`, those from `cuts[2]` up
    to `cuts[3]`, and so on. The operators `&`, `|` and `-` work as they do on sets.
    """

    cuts: tuple[float, ...] = ()
    null: bool = False

    def __bool__(self) -> bool:
        return bool(self.cuts) or self.null

    @staticmethod
    def between(low: float, stop: float, *, null: bool = False) -> "ValueSet":
        """Return the values from `low` up to but not including `stop`, which may be none."""
        cuts = (low, stop) if low < stop else ()
        return ValueSet(cuts, null)

    @staticmethod
    def among(points: Iterable[float]) -> "ValueSet":
        """Return the set of just these values, each as a range that is one float wide."""
        cuts: list[float] = []
        for point in sorted(set(points)):
            if cuts and cuts[-1] == point:
                # It touches the last range, so that one grows.
                cuts[-1] = next_float(point)
            else:
                cuts += (point, next_float(point))
        return ValueSet(tuple(cuts))

    def __and__(self, other: "ValueSet") -> "ValueSet":
        if len(self.cuts) == len(other.cuts) == 2:
            low = max(self.cuts[0], other.cuts[0])
            stop = min(self.cuts[1], other.cuts[1])
            cuts = (low, stop) if low < stop else ()
            return ValueSet(cuts, self.null and other.null)
        return self._combine(other, operator.and_)

    def __or__(self, other: "ValueSet") -> "ValueSet":
        return self._combine(other, operator.or_)

    def __sub__(self, other: "ValueSet") -> "ValueSet":
        return self._combine(other, lambda in_self, in_other: in_self and not in_other)

    def _combine(self, other: "ValueSet", keep: Callable[[bool, bool], bool]) -> "ValueSet":
        """Return the values for which `keep(is in this set, is in the other)` is true."""
        cuts: list[float] = []
        is_inside = False
        for cut in sorted({*self.cuts, *other.cuts}):
            # A value is in a set if an odd number of the set's cuts lie at or below it.
            in_self = bisect_right(self.cuts, cut) % 2 == 1
            in_other = bisect_right(other.cuts, cut) % 2 == 1
            if keep(in_self, in_other) != is_inside:
                cuts.append(cut)
                is_inside = not is_inside
        return ValueSet(tuple(cuts), keep(self.null, other.null))


NOT_NULL = ValueSet((-math.inf, math.inf))
NULL = ValueSet((), null=True)
ANY = ValueSet((-math.inf, math.inf), null=True)

# The values allowed in some columns, by position. The other columns may hold anything.
Box = dict[int, ValueSet]
Region = list[Box]


class ColumnExtent(NamedTuple):
    """The least and the greatest of some values of a column, both included."""

    low: float
    high: float


def next_float(value: float) -> float:
    """Return the next float above `value`, at which a range must stop to include it."""
    return math.nextafter(value, math.inf)


def extent_in(region: Region, column: int) -> ColumnExtent:
    """Return the least and greatest value that a region allows in a column.

    If it allows none but null, `high` is below `low`.
    """
    cuts_by_box = [box.get(column, ANY).cuts for box in region]
    low = min((cuts[0] for cuts in cuts_by_box if cuts), default=0.0)
    stop = max((cuts[-1] for cuts in cuts_by_box if cuts), default=0.0)
    return ColumnExtent(low, math.nextafter(stop, -math.inf))


def intersection_of(first: Region, second: Region) -> Region:
    """Return the intersection of two regions."""
    overlaps = []
    for first_box in first:
        for second_box in second:
            overlap = _overlap(first_box, second_box)
            if overlap is not None:
                overlaps.append(overlap)
    _check_size(overlaps)
    return overlaps


def union_of(first: Region, second: Region) -> Region:
    """Return the union of two regions. A row that is in both ends up in one box only."""
    kept = list(first)
    added = second
    if len(second) == 1:
        for place, box in enumerate(first):
            joined = _join(box, second[0])
            if joined is not None:
                del kept[place]
                added = [joined]
                break
    for hole in kept:
        added = [piece for box in added for piece in _without(box, hole)]
        _check_size(added)
    union = kept + added
    _check_size(union)
    return union


def _join(first: Box, second: Box) -> Box | None:
    """Return the union of two boxes as one box if they differ in just one column, or else None."""
    columns = first.keys() | second.keys()
    differing = [column for column in columns if first.get(column, ANY) != second.get(column, ANY)]
    if len(differing) != 1:
        return None
    (column,) = differing
    return {**first, column: first.get(column, ANY) | second.get(column, ANY)}


def _overlap(first: Box, second: Box) -> Box | None:
    """Return the intersection of two boxes, or None if it is empty."""
    overlap = {**first, **second}
    for column in first.keys() & second.keys():
        overlap[column] = first[column] & second[column]
        if not overlap[column]:
            return None
    return overlap


def _without(box: Box, hole: Box) -> Region:
    """Return what is left of `box` outside `hole`, by slicing off a piece in each column."""
    if _overlap(box, hole) is None:
        return [box]
    pieces = []
    remainder = box
    for column, in_hole in hole.items():
        allowed = remainder.get(column, ANY)
        outside = allowed - in_hole
        if outside:
            pieces.append({**remainder, column: outside})
        remainder = {**remainder, column: allowed & in_hole}
    return pieces


def _check_size(region: Region) -> None:
    if len(region) > MAX_BOXES:
        raise InputError(
            "The WHERE clause is too large: its ORs across columns make more than "
            f"{MAX_BOXES} separate ranges. Use IN for one column's values, or split the query.",
            "query",
        )
