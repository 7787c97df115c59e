"""A parsed query, and the totals that answering it takes.

A `Query` is what the SQL says. It breaks down into `Request`s, each for the totals of one column in
the groups of one region. Whatever can answer a request, be it a density or real rows, returns
`GroupTotals`.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from dask_scalable.arrays import Floats, Mask
from dask_scalable.errors import InputError
from dask_scalable.queries.regions import Region, ValueSet

MAX_GROUPS = 100_000
# The result of these is one of the column's values, or lies between two.
ORDER_STATISTICS = ("min", "max", "quantile", "quantile_disc")
# The number of WHERE's region among a query's regions.
WHERE_REGION = 0


class Aggregate(NamedTuple):
    """One call of an aggregate function, such as `avg(x) FILTER (WHERE y > 0)`."""

    function: str
    column: int | None  # None for count(*)
    region: int = WHERE_REGION  # which of the query's regions it covers; FILTER makes further ones
    share: float = 0.0  # of a quantile

    @property
    def is_total(self) -> bool:
        """Whether it follows from counts and sums. Otherwise it takes the column's distribution."""
        return self.function in ("count", "sum", "avg")


class NumberTerm(NamedTuple):
    """A constant in a formula. NaN is null."""

    value: float


class KeyCondition(NamedTuple):
    """A condition of HAVING on a key of GROUP BY, already decided for each of its labels."""

    key: int
    # 1 for true, 0 for false and 0.5 for null. A last entry is for groups that roll the key up.
    truth_by_label: tuple[float, ...]


class Formula(NamedTuple):
    """Arithmetic or a condition on aggregates and other terms."""

    operator: str
    operands: tuple["Term", ...]


Term = Aggregate | Formula | NumberTerm | KeyCondition
# What can be selected or sorted by: a term, or the position of a key.
Output = Term | int


class SelectItem(NamedTuple):
    """One expression of SELECT, with the name of its column in the answer."""

    name: str
    output: Output


class Order(NamedTuple):
    """One expression of ORDER BY."""

    by: Output
    descending: bool
    nulls_first: bool


class Key(NamedTuple):
    """One expression of GROUP BY, which depends on a single column."""

    column: int
    labels: list[Any]  # ascending, with None for null last
    sets: list[ValueSet]  # the column's values under each label


class Split(NamedTuple):
    """The groups that all keys on one column make together, as sets that do not overlap.

    A split that is made for a calculation, not from GROUP BY, has no keys and no labels.
    """

    column: int
    sets: list[ValueSet]
    keys: Sequence[int] = ()  # their positions in the query
    labels: Sequence[tuple[int, ...]] = ()  # for each set, its place in each key's labels


class Request(NamedTuple):
    """A request for the totals of one column in each group of a region.

    A group is one set of each split. Groups are numbered so that the last split runs fastest.
    """

    region: Region
    splits: Sequence[Split]
    column: int | None  # rows in which it is null do not count; with None, all rows do
    is_summed: bool  # whether the column's sum is wanted, beside its count

    @property
    def shape(self) -> list[int]:
        """The number of sets in each split."""
        return [len(split.sets) for split in self.splits]

    @property
    def n_groups(self) -> int:
        """The number of groups, which is 1 without splits."""
        return count_groups(self.splits)

    @property
    def selecting_columns(self) -> set[int]:
        """The columns that it filters or groups by."""
        return {split.column for split in self.splits}.union(*self.region)

    @property
    def columns(self) -> set[int]:
        """The columns that it filters by, groups by or totals."""
        columns = self.selecting_columns
        if self.column is not None:
            columns.add(self.column)
        return columns


class RequestId(NamedTuple):
    """Which of a query's requests is meant."""

    grouping: int  # a position in `Query.groupings`
    region: int  # a position in `Query.regions`
    column: int | None

    @staticmethod
    def for_rows(grouping: int) -> "RequestId":
        """Return the id of the request that counts each group's rows within WHERE."""
        return RequestId(grouping, WHERE_REGION, None)


class ExactGroups(NamedTuple):
    """Where the subtotals make an answer exact: (n_groups,), or False for nowhere."""

    rows: Mask | bool = False
    total: Mask | bool = False


class GroupTotals(NamedTuple):
    """The answer to a request. Values are taken less the column's centre.

    The centre is the median knot of the column's marginal, and keeps a large offset from costing
    digits. A row is in doubt if its component lies only partly in the group; intervals are made
    from those rows.
    """

    rows: Floats  # (n_groups,): those that are not null
    total: Floats  # (n_groups,)
    # (3, n_groups): the sums of value ** 0, 1 and 2 over the rows that might be in or out.
    doubt: Floats
    rounding: Floats | float = 0.0  # the variance that rounded means give the total
    is_exact: ExactGroups = ExactGroups()


@dataclass(frozen=True)
class Query:
    """A SELECT statement in terms of the fields' positions and numbers."""

    regions: list[Region]  # that of WHERE first, and then those of filtered aggregates
    items: list[SelectItem]
    keys: list[Key] = field(default_factory=list)
    # The positions of the keys to group by. ROLLUP makes several such lists, the finest first.
    groupings: list[tuple[int, ...]] = field(default_factory=lambda: [()])
    having: Term | None = None
    order: list[Order] = field(default_factory=list)
    rows_kept: slice = field(default_factory=lambda: slice(None))  # by OFFSET and LIMIT

    @cached_property
    def aggregates(self) -> list[Aggregate]:
        """The distinct aggregates of SELECT, ORDER BY and HAVING."""
        aggregates = []
        for item in self.items:
            aggregates += _aggregates_in(item.output)
        for order in self.order:
            aggregates += _aggregates_in(order.by)
        aggregates += _aggregates_in(self.having)
        return list(dict.fromkeys(aggregates))

    @cached_property
    def splits(self) -> list[list[Split]]:
        """For each grouping, a split for each column that its keys depend on."""
        splits_by_grouping = []
        n_groups = 0
        for grouping in self.groupings:
            keys_by_column: dict[int, list[int]] = {}
            for key in grouping:
                keys_by_column.setdefault(self.keys[key].column, []).append(key)
            splits = [self._split(column, keys) for column, keys in keys_by_column.items()]
            n_groups += count_groups(splits)
            _check_group_count(n_groups)
            splits_by_grouping.append(splits)
        return splits_by_grouping

    @cached_property
    def total_requests(self) -> dict[RequestId, Request]:
        """The requests behind the counts, sums and means of every grouping."""
        totals = [aggregate for aggregate in self.aggregates if aggregate.is_total]
        summed = {(total.region, total.column) for total in totals if total.function != "count"}
        requests = {}
        for grouping, splits in enumerate(self.splits):
            request_ids = [RequestId(grouping, total.region, total.column) for total in totals]
            if splits:
                # The rows of a group tell whether it is there at all.
                request_ids.append(RequestId.for_rows(grouping))
            for request_id in request_ids:
                _, region, column = request_id
                is_summed = (region, column) in summed
                requests[request_id] = Request(self.regions[region], splits, column, is_summed)
        return requests

    @cached_property
    def distribution_requests(self) -> dict[RequestId, Request]:
        """The requests behind all other aggregates, which take their column's distribution."""
        statistics = [aggregate for aggregate in self.aggregates if not aggregate.is_total]
        requests = {}
        for grouping, splits in enumerate(self.splits):
            for statistic in statistics:
                request_id = RequestId(grouping, statistic.region, statistic.column)
                region = self.regions[statistic.region]
                requests[request_id] = Request(region, splits, statistic.column, is_summed=False)
        return requests

    def functions_of(self, request_id: RequestId) -> set[str]:
        """Return the functions that are computed from one of the `distribution_requests`."""
        return {
            aggregate.function
            for aggregate in self.aggregates
            if not aggregate.is_total
            and aggregate.region == request_id.region
            and aggregate.column == request_id.column
        }

    def _split(self, column: int, keys: list[int]) -> Split:
        """Intersect the sets of keys on one column, such as `year(d)` and `month(d)`."""
        sets = self.keys[keys[0]].sets
        labels: list[tuple[int, ...]] = [(place,) for place in range(len(sets))]
        for key in keys[1:]:
            key_sets = self.keys[key].sets
            _check_group_count(len(sets) * len(key_sets) // 4)
            finer_sets = []
            finer_labels = []
            for values, label in zip(sets, labels, strict=True):
                for place, key_values in enumerate(key_sets):
                    if overlap := values & key_values:
                        finer_sets.append(overlap)
                        finer_labels.append((*label, place))
            sets = finer_sets
            labels = finer_labels
        return Split(column, sets, keys, labels)


@contextmanager
def refusing_deep_nesting() -> Iterator[None]:
    """Turn the overflow of the stack, in a walk over a query's terms, into a refusal."""
    try:
        yield
    except RecursionError:
        raise InputError(
            "The query is nested too deeply. Use fewer parentheses.", "query"
        ) from None


def count_groups(splits: Sequence[Split]) -> int:
    """Return the number of ways to take one set from each split."""
    return math.prod([len(split.sets) for split in splits])


def _aggregates_in(output: Output | None) -> list[Aggregate]:
    """Return the aggregates anywhere in a term. A key or a constant has none."""
    if isinstance(output, Aggregate):
        return [output]
    if isinstance(output, Formula):
        return [aggregate for term in output.operands for aggregate in _aggregates_in(term)]
    return []


def _check_group_count(n_groups: int) -> None:
    if n_groups > MAX_GROUPS:
        raise InputError(
            f"GROUP BY makes more than {MAX_GROUPS:,} groups. Use fewer keys or wider bins, or "
            "narrow the keys' columns with WHERE.",
            "query",
        )
