"""The one map-and-reduce that every pass over a table goes through."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, Protocol, TypeVar

import dask.threaded
from dask.system import CPU_COUNT

from dask_scalable.engine.cluster import Cluster, Graph, connect
from dask_scalable.sources.table import Partition

Value = TypeVar("Value")
Item = TypeVar("Item")

_FAN_IN = 4


class Progress(Protocol):
    def begin(self, stage: str, rows: int | None) -> None: ...

    def advance(self, rows: int) -> None: ...


class Silent:
    def begin(self, stage: str, rows: int | None) -> None:
        pass

    def advance(self, rows: int) -> None:
        pass


class Pass(Protocol, Generic[Value]):
    """What to do with each partition, and how to join results. It is sent to each worker once."""

    def chunk(self, number: int, partition: Partition) -> Value: ...

    def combine(self, values: Sequence[Value]) -> Value: ...


@dataclass(frozen=True)
class Runner:
    cluster: Cluster
    progress: Progress

    def start(
        self, job: Pass[Value], partitions: Sequence[Partition], most_tasks: int | None = None, first: int = 0
    ) -> Callable[[], Value]:
        """Start a pass, and return what waits for its result. Partitions are numbered from `first`.

        The tree's shape depends on the number of partitions alone, so the result depends on neither
        workers nor timing. At most `most_tasks` tasks work at once in any one process.
        """
        run = uuid.uuid4().hex
        name = type(job).__name__.strip("_").lower()
        # A task, not scattered data, so that it is made again if its worker dies.
        graph: Graph = {f"job-{run}": (partial(_same, job),)}
        watched = {}
        for number, partition in enumerate(partitions, first):
            graph[f"{name}-{run}", number] = (partial(_chunk, most_tasks, number, partition), f"job-{run}")
            watched[f"{name}-{run}", number] = partial(self.progress.advance, partition.rows)
        level: list[Any] = list(watched)
        while len(level) > 1:
            groups = [level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]
            level = [
                group[0] if len(group) == 1 else (f"merge-{run}", len(graph) + i) for i, group in enumerate(groups)
            ]
            merges = zip(level, groups, strict=True)
            graph.update(
                {key: (partial(_combine, most_tasks), f"job-{run}", group) for key, group in merges if len(group) > 1}
            )
        return self.cluster.submit(graph, level[0], dict(watched.items()))


@contextmanager
def running(
    scheduler: str | None = None, workers: int | None = None, progress: Progress | None = None
) -> Iterator[Runner]:
    with connect(scheduler, workers) as cluster:
        yield Runner(cluster, progress or Silent())


def _same(value: Value) -> Value:
    return value


@cache
def _slots(count: int | None) -> Any:
    return nullcontext() if count is None else threading.Semaphore(count)


def _chunk(most_tasks: int | None, number: int, partition: Partition, job: Pass[Value]) -> Value:
    with _slots(most_tasks):
        return job.chunk(number, partition)


def _combine(most_tasks: int | None, job: Pass[Value], values: Sequence[Value]) -> Value:
    with _slots(most_tasks):
        return job.combine(values)


def on_the_driver(work: Callable[[Item], Value], items: Sequence[Item], most_tasks: int | None) -> Iterator[Value]:
    """`work` for each item, in the driver's own threads."""
    if len(items) == 1:
        return iter([work(items[0])])
    graph = {("fit", number): (partial(work, item),) for number, item in enumerate(items)}
    return iter(dask.threaded.get(graph, list(graph), num_workers=min(CPU_COUNT, most_tasks or CPU_COUNT)))
