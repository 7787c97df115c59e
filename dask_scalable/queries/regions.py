"""Sets of one column's values, and regions of a table as boxes that do not overlap."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dask_scalable.errors import InputError

MOST_BOXES = 256


class Values(NamedTuple):
    """The values from cuts[0] up to but not including cuts[1], from cuts[2] up to cuts[3], and so on."""

    cuts: tuple[float, ...] = ()
    null: bool = False

    def __bool__(self) -> bool:
        return bool(self.cuts) or self.null

    @staticmethod
    def between(low: float, stop: float) -> "Values":
        return Values((low, stop) if low < stop else ())

    @staticmethod
    def among(points: Iterable[float]) -> "Values":
        cuts: list[float] = []
        for point in sorted(set(points)):
            cuts[-1:] = (
                [after(point)] if cuts and cuts[-1] == point else [*cuts[-1:], point, after(point)]
            )
        return Values(tuple(cuts))

    def __and__(self, other: "Values") -> "Values":
        if len(self.cuts) == len(other.cuts) == 2:
            low, stop = max(self.cuts[0], other.cuts[0]), min(self.cuts[1], other.cuts[1])
            return Values((low, stop) if low < stop else (), self.null and other.null)
        return self._with(other, lambda mine, theirs: mine and theirs)

    def __or__(self, other: "Values") -> "Values":
        return self._with(other, lambda mine, theirs: mine or theirs)

    def __sub__(self, other: "Values") -> "Values":
        return self._with(other, lambda mine, theirs: mine and not theirs)

    def _with(self, other: "Values", keep: Callable[[bool, bool], bool]) -> "Values":
        cuts: list[float] = []
        for cut in sorted({*self.cuts, *other.cuts}):
            if (
                keep(bisect_right(self.cuts, cut) % 2 == 1, bisect_right(other.cuts, cut) % 2 == 1)
                != len(cuts) % 2
            ):
                cuts.append(cut)
        return Values(tuple(cuts), keep(self.null, other.null))


def after(value: float) -> float:
    return math.nextafter(value, math.inf)


KNOWN, NULL, ANY = (
    Values((-math.inf, math.inf)),
    Values((), True),
    Values((-math.inf, math.inf), True),
)

# The values allowed in some columns, by position. The other columns may hold anything.
Box = dict[int, Values]
Region = list[Box]


def both(first: Region, second: Region) -> Region:
    return _bounded([box for a in first for b in second if (box := _overlap(a, b)) is not None])


def either(first: Region, second: Region) -> Region:
    """What is in both is in one box only, so it is counted once."""
    kept, added = list(first), second
    if len(second) == 1:
        for place, box in enumerate(first):
            differing = [
                j for j in box.keys() | second[0].keys() if box.get(j, ANY) != second[0].get(j, ANY)
            ]
            if len(differing) == 1:
                (j,) = differing
                added = [{**kept.pop(place), j: box.get(j, ANY) | second[0].get(j, ANY)}]
                break
    for box in kept:
        added = _bounded([piece for other in added for piece in _without(other, box)])
    return _bounded(kept + added)


def _overlap(a: Box, b: Box) -> Box | None:
    box = {**a, **b}
    for j in a.keys() & b.keys():
        box[j] = a[j] & b[j]
        if not box[j]:
            return None
    return box


def _without(box: Box, hole: Box) -> Region:
    if _overlap(box, hole) is None:
        return [box]
    pieces = []
    for j, values in hole.items():
        if outside := box.get(j, ANY) - values:
            pieces.append({**box, j: outside})
        box = {**box, j: box.get(j, ANY) & values}
    return pieces


def _bounded(region: Region) -> Region:
    if len(region) > MOST_BOXES:
        raise InputError(
            f"The WHERE clause is too large: its ORs across columns make more than {MOST_BOXES} separate ranges. "
            "Use IN for one column's values, or split the query.",
            "query",
        )
    return region
