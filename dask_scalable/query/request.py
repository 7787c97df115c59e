"""A parsed query, and the totals that answering it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.query.regions import Region, Values

MOST_GROUPS = 100_000


class Aggregate(NamedTuple):
    function: str  # count, sum or avg
    column: int | None  # None for count(*)


class Key(NamedTuple):
    """One expression of GROUP BY: its labels in ascending order, null last, and the column's values under each."""

    column: int
    labels: list[Any]
    sets: list[Values]


class Split(NamedTuple):
    """The groups that one column's keys make together."""

    column: int
    sets: list[Values]
    keys: list[int]
    labels: list[tuple[int, ...]]  # for each set, its place in each key's labels


class Request(NamedTuple):
    """Totals of one column, or with None of the rows, in each group of a region. The last split runs fastest."""

    region: Region
    splits: Sequence[Split]
    column: int | None
    summed: bool

    @property
    def groups(self) -> int:
        return math.prod(len(split.sets) for split in self.splits)

    @property
    def columns(self) -> set[int]:
        own = set() if self.column is None else {self.column}
        return own.union(*self.region, (split.column for split in self.splits))


class GroupTotals(NamedTuple):
    """One entry for each group. Values are taken less the column's centre."""

    rows: Floats  # that are not null
    total: Floats
    doubt: Floats  # (3, groups): the sums of value ** 0, 1 and 2 over the rows that might be in or out


class Order(NamedTuple):
    by: Aggregate | int  # or the position of a key
    descending: bool
    nulls_first: bool


@dataclass
class Query:
    region: Region
    outputs: list[tuple[str, Aggregate | int]]
    keys: list[Key] = field(default_factory=list)
    groupings: list[tuple[int, ...]] = field(default_factory=lambda: [()])  # ROLLUP makes several
    order: list[Order] = field(default_factory=list)
    rows_kept: slice = field(default_factory=lambda: slice(None))

    @cached_property
    def aggregates(self) -> list[Aggregate]:
        used = [*(output for _, output in self.outputs), *(order.by for order in self.order)]
        return list(dict.fromkeys(item for item in used if isinstance(item, Aggregate)))

    @cached_property
    def requests(self) -> dict[tuple[int, int | None], Request]:
        """By the grouping's position and the column."""
        requests, groups = {}, 0
        summed = {aggregate.column for aggregate in self.aggregates if aggregate.function != "count"}
        for number, grouping in enumerate(self.groupings):
            columns = dict.fromkeys(self.keys[key].column for key in grouping)
            splits = [self._split(j, [key for key in grouping if self.keys[key].column == j]) for j in columns]
            check_groups(groups := groups + math.prod(len(split.sets) for split in splits))
            # The rows of a group tell whether it is there at all.
            for column in dict.fromkeys([*(aggregate.column for aggregate in self.aggregates), *[None][: len(splits)]]):
                requests[number, column] = Request(self.region, splits, column, column in summed)
        return requests

    def _split(self, column: int, keys: list[int]) -> Split:
        parts: list[tuple[tuple[int, ...], Values]] = [((i,), s) for i, s in enumerate(self.keys[keys[0]].sets)]
        for key in keys[1:]:
            check_groups(len(parts) * len(self.keys[key].sets) // 4)
            pairs = product(parts, enumerate(self.keys[key].sets))
            parts = [((*labels, i), both) for (labels, ours), (i, theirs) in pairs if (both := ours & theirs)]
        return Split(column, [values for _, values in parts], keys, [labels for labels, _ in parts])


def check_groups(count: float) -> None:
    if count > MOST_GROUPS:
        raise InputError(
            f"GROUP BY makes more than {MOST_GROUPS:,} groups. Use fewer keys or wider bins, or narrow the keys' "
            "columns with WHERE.",
            "query",
        )
