"""The task graph of one round: a task for each partition, and a tree that combines them."""

import uuid
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from dask_scalable.engine.running.executors import Graph
from dask_scalable.engine.running.passes import PassOutcome, Shuffle
from dask_scalable.engine.running.tasks import WorkOrder, chunk_task, combine_task, shuffle_task
from dask_scalable.history import Skipped
from dask_scalable.sources.objects.collections import CollectionBlock
from dask_scalable.sources.table import Partition

_FAN_IN = 4
# Each costs a task of its own.
_MAX_PROGRESS_REPORTS = 64


class RoundGraph(NamedTuple):
    """A graph that is ready to be submitted."""

    tasks: Graph
    result_key: Hashable
    reported_rows: dict[Hashable, int]  # the keys that mark progress, and the rows behind each


class OpaqueCall:
    """Like `partial`, but closed to Dask, which would hash every footer to name the graph."""

    def __init__(self, function: Callable[..., Any], *first_arguments: Any) -> None:
        self._function = function
        self._first_arguments = first_arguments

    def __call__(self, *arguments: Any) -> Any:
        """Call the function with its first arguments, and then these."""
        return self._function(*self._first_arguments, *arguments)

    def __dask_tokenize__(self) -> str:
        # The graph's keys are unique to its run already.
        return "call"


def round_graph(order: WorkOrder, partitions: Sequence[Partition], first_number: int) -> RoundGraph:
    """Return the graph of a round whose partitions are numbered from `first_number`.

    Its shape depends on the number of partitions alone, so its result depends on neither the
    workers nor their timing.
    """
    builder = _GraphBuilder(order)
    rows_by_key = {
        builder.add_chunk(number, partition): partition.n_rows
        for number, partition in enumerate(partitions, first_number)
    }
    reported_rows = rows_by_key
    if isinstance(order.job, Shuffle):
        result_key = builder.add_shuffle(order.job, list(rows_by_key))
    else:
        while len(rows_by_key) > 1:
            rows_by_key = builder.add_tree_level(rows_by_key)
            if len(reported_rows) > _MAX_PROGRESS_REPORTS:
                reported_rows = rows_by_key
        (result_key,) = rows_by_key
    return RoundGraph(builder.tasks | _upstream_tasks(partitions), result_key, reported_rows)


class _GraphBuilder:
    """Collects the tasks of one round, under keys that no other run has."""

    def __init__(self, order: WorkOrder) -> None:
        self._run = uuid.uuid4().hex
        self._pass_name = type(order.job).__name__.removesuffix("Pass").lower()
        self._order_key = f"job-{self._run}"
        # A task, not scattered data, so that it is made again if its worker dies.
        self.tasks: Graph = {self._order_key: (OpaqueCall(_identity, order),)}

    def add_chunk(self, number: int, partition: Partition) -> Hashable:
        key = (f"{self._pass_name}-{self._run}", number)
        block_keys = [block.task for block in _blocks_in([partition])]
        self.tasks[key] = (OpaqueCall(chunk_task, number, partition), self._order_key, block_keys)
        return key

    def add_tree_level(self, rows_by_key: dict[Hashable, int]) -> dict[Hashable, int]:
        """Combine these keys a few at a time, and return the new keys with their rows."""
        keys = list(rows_by_key)
        level = {}
        for start in range(0, len(keys), _FAN_IN):
            group = keys[start : start + _FAN_IN]
            key = group[0]
            if len(group) > 1:
                key = self._add("merge", combine_task, self._order_key, group)
            level[key] = sum(rows_by_key[member] for member in group)
        return level

    def add_shuffle(self, job: Shuffle[Any], chunk_keys: list[Hashable]) -> Hashable:
        """Let the pass join its chunks' values in its own way, and return the outcome's key."""

        def add_step(function: Callable[..., Any], *arguments: Any) -> Hashable:
            call = OpaqueCall(shuffle_task, function)
            return self._add(function.__name__, call, self._order_key, *arguments)

        values = [self._add("part", attrgetter("value"), key) for key in chunk_keys]
        skipped = [self._add("part", attrgetter("skipped"), key) for key in chunk_keys]
        value_key = job.shuffle(values, add_step)
        skipped_key = self._add("skipped", OpaqueCall(Skipped.joined), skipped)
        return self._add("merge", OpaqueCall(PassOutcome), value_key, skipped_key)

    def _add(self, name: str, *task: Any) -> Hashable:
        key = (f"{name}-{self._run}", len(self.tasks))
        self.tasks[key] = task
        return key


def _identity(order: WorkOrder) -> WorkOrder:
    return order


def _blocks_in(partitions: Sequence[Partition]) -> list[CollectionBlock]:
    pieces = (piece for partition in partitions for piece in partition.pieces)
    return [piece for piece in pieces if isinstance(piece, CollectionBlock)]


def _upstream_tasks(partitions: Sequence[Partition]) -> Graph:
    """Return the tasks of a Dask collection that these partitions need."""
    blocks = _blocks_in(partitions)
    if not blocks:
        return {}
    from dask.optimization import cull

    tasks, _ = cull(blocks[0].graph, [block.task for block in blocks])
    return dict(tasks)
