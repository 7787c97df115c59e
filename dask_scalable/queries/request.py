"""A parsed query, and the totals that answering it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.queries.regions import Region, Values

MOST_GROUPS = 100_000
# Their result is one of the column's values, or lies between two.
ORDERING = ("min", "max", "quantile", "quantile_disc")


class Aggregate(NamedTuple):
    function: str
    column: int | None  # None for count(*)
    where: int = 0  # which of the query's regions it covers. FILTER makes further ones.
    share: float = 0.0  # of a quantile

    @property
    def is_total(self) -> bool:
        """Otherwise it takes the column's distribution."""
        return self.function in ("count", "sum", "avg")


class Formula(NamedTuple):
    """Arithmetic or a condition on aggregates and other formulas."""

    operator: str
    parts: tuple[Any, ...]


Output = Aggregate | Formula | int  # or the position of a key
# The positions of a grouping and a region, and a column.
Asked = tuple[int, int, int | None]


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
    doubt: (
        Floats  # (3, groups): the sums of value ** 0, 1 and 2 over the rows that might be in or out
    )
    rounding: Floats | float = 0.0  # the variance that rounded means give the total
    is_exact: tuple[Any, Any] = (
        False,
        False,
    )  # where the subtotals say so, for the rows and for the total


class Order(NamedTuple):
    by: Output
    descending: bool
    nulls_first: bool


@dataclass
class Query:
    regions: list[Region]  # that of WHERE first
    outputs: list[tuple[str, Output]]
    keys: list[Key] = field(default_factory=list)
    groupings: list[tuple[int, ...]] = field(default_factory=lambda: [()])  # ROLLUP makes several
    order: list[Order] = field(default_factory=list)
    rows_kept: slice = field(default_factory=lambda: slice(None))
    having: Formula | None = None

    @cached_property
    def aggregates(self) -> list[Aggregate]:
        def among(term: Any) -> list[Aggregate]:
            if isinstance(term, Formula):
                return [found for part in term.parts for found in among(part)]
            return [term] if isinstance(term, Aggregate) else []

        used = [
            *(output for _, output in self.outputs),
            *(order.by for order in self.order),
            self.having,
        ]
        return list(dict.fromkeys(found for term in used for found in among(term)))

    @cached_property
    def splits(self) -> list[list[Split]]:
        """Of each grouping."""
        found, groups = [], 0
        for grouping in self.groupings:
            columns = dict.fromkeys(self.keys[key].column for key in grouping)
            found.append(
                [
                    self._split(j, [key for key in grouping if self.keys[key].column == j])
                    for j in columns
                ]
            )
            check_groups(groups := groups + math.prod(len(split.sets) for split in found[-1]))
        return found

    @cached_property
    def requests(self) -> dict[Asked, Request]:
        """For totals. The rows of a group tell whether it is there at all."""
        totals = [aggregate for aggregate in self.aggregates if aggregate.is_total]
        summed = {(own.where, own.column) for own in totals if own.function != "count"}
        return {
            (number, where, column): Request(
                self.regions[where], splits, column, (where, column) in summed
            )
            for number, splits in enumerate(self.splits)
            for where, column in [
                *((own.where, own.column) for own in totals),
                *[(0, None)][: len(splits)],
            ]
        }

    @cached_property
    def distributions(self) -> dict[Asked, Request]:
        return {
            (number, own.where, own.column): Request(
                self.regions[own.where], splits, own.column, False
            )
            for number, splits in enumerate(self.splits)
            for own in self.aggregates
            if not own.is_total
        }

    def functions_of(self, asked: Asked) -> set[str]:
        """Those that take this distribution."""
        return {
            own.function
            for own in self.aggregates
            if (own.where, own.column) == asked[1:] and not own.is_total
        }

    def _split(self, column: int, keys: list[int]) -> Split:
        parts: list[tuple[tuple[int, ...], Values]] = [
            ((i,), s) for i, s in enumerate(self.keys[keys[0]].sets)
        ]
        for key in keys[1:]:
            check_groups(len(parts) * len(self.keys[key].sets) // 4)
            pairs = product(parts, enumerate(self.keys[key].sets))
            parts = [
                ((*labels, i), both)
                for (labels, ours), (i, theirs) in pairs
                if (both := ours & theirs)
            ]
        return Split(column, [values for _, values in parts], keys, [labels for labels, _ in parts])


def check_groups(count: float) -> None:
    if count > MOST_GROUPS:
        raise InputError(
            f"GROUP BY makes more than {MOST_GROUPS:,} groups. Use fewer keys or wider bins, or narrow the keys' "
            "columns with WHERE.",
            "query",
        )
