"""The one map-and-reduce that every pass over a table goes through."""

import threading
import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice, repeat
from operator import getitem
from typing import Any, Generic, Protocol, TypeVar

import dask.threaded

from dask_scalable.engine.running.allocator import reusing_memory
from dask_scalable.engine.running.checkpointing import Checkpointer
from dask_scalable.engine.running.connect import connect
from dask_scalable.engine.running.control import Control, Stopped
from dask_scalable.engine.running.executors import (
    ClusterOptions,
    Executor,
    Graph,
    current_worker,
    limit_threads,
    on_a_core,
    one_blas_thread,
    thread_count,
)
from dask_scalable.engine.running.planning import LARGEST_ROUND, ROUND_OF_A_STREAM
from dask_scalable.errors import Failure
from dask_scalable.history import Skipped, Tally
from dask_scalable.sources.objects.collections import Block, is_collection
from dask_scalable.sources.table import Partition, Unreadable
from dask_scalable.version import __version__

Value = TypeVar("Value")
Item = TypeVar("Item")

_FAN_IN = 4
# Each costs a task of its own.
_MOST_PROGRESS_REPORTS = 64
# One round keeps the workers busy while the driver takes in the other.
ROUNDS_IN_FLIGHT = 2


class Pass(Protocol, Generic[Value]):
    """What to do with each partition, and how to join results. It is sent to each worker once a round."""

    def chunk(self, number: int, partition: Partition) -> Value: ...

    def combine(self, values: Sequence[Value]) -> Value: ...


class Shuffle(ABC):
    """A pass whose chunks are joined by a graph of its own, so that its rows stay on the workers."""

    @abstractmethod
    def chunk(self, number: int, partition: Partition) -> Any: ...

    @abstractmethod
    def shuffle(self, chunks: Sequence[Hashable], task: Callable[..., Hashable]) -> Hashable:
        """The key of the result. `task(function, *arguments)` adds `function(self, *arguments)`, and gives its key."""


@dataclass(frozen=True)
class Runner:
    connect: Callable[
        [], Executor
    ]  # on first use, so that a mistake in the job need not wait for workers
    control: Control
    checkpointer: Checkpointer = field(default_factory=Checkpointer)

    def begin(self, stage: str, partitions: Sequence[Partition], done: int) -> None:
        """Show a pass over `partitions`, of which the first are `done`."""
        self.connect()
        self.control.begin(stage, rows_in(partitions), rows_in(partitions[:done]))

    def spread(self, work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """`work` for each item, on the workers."""
        run = uuid.uuid4().hex
        graph: Graph = {
            (f"plan-{run}", number): (_Call(work, item),) for number, item in enumerate(items)
        }
        graph[f"gather-{run}"] = (list, list(graph))
        return list(self.connect().submit(graph, f"gather-{run}", {}, fetches=False)())

    def start(
        self,
        job: Pass[Value] | Shuffle,
        partitions: Sequence[Partition],
        first: int,
        most_tasks: int | None,
        skip: bool,
    ) -> Callable[[], tuple[Value, Skipped]]:
        """Start a round, and return what waits for its result. Partitions are numbered from `first`.

        The tree's shape depends on the number of partitions alone, so the result depends on neither
        workers nor timing. At most `most_tasks` tasks work at once in any one process. With `skip`, damaged pieces
        are left out.
        """
        run, name = uuid.uuid4().hex, type(job).__name__.removesuffix("Pass").lower()
        # A task, not scattered data, so that it is made again if its worker dies.
        graph: Graph = {
            f"job-{run}": (_Call(_same, _Work(job, most_tasks, skip, __version__, thread_count())),)
        }
        rows: dict[Any, int] = {}
        for number, partition in enumerate(partitions, first):
            blocks = [piece.task for piece in partition.pieces if isinstance(piece, Block)]
            graph[f"{name}-{run}", number] = (
                _Call(_chunk, number, partition),
                f"job-{run}",
                blocks,
            )
            rows[f"{name}-{run}", number] = partition.rows
        level = reported = list(rows)
        if isinstance(job, Shuffle):
            level = [_add_shuffle(graph, job, level, run)]
        while len(level) > 1:
            groups = [level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN)]
            level = [
                g[0] if len(g) == 1 else (f"merge-{run}", len(graph) + i)
                for i, g in enumerate(groups)
            ]
            graph |= {
                key: (_combine, f"job-{run}", g)
                for key, g in zip(level, groups, strict=True)
                if len(g) > 1
            }
            rows |= {
                key: sum(map(rows.__getitem__, g)) for key, g in zip(level, groups, strict=True)
            }
            reported = level if len(reported) > _MOST_PROGRESS_REPORTS else reported
        watched = {key: partial(self.control.advance, rows[key]) for key in reported}
        fetches = any(partition.is_remote for partition in partitions)
        return self.connect().submit(graph | _upstream(partitions), level[0], watched, fetches)

    def over(
        self,
        stage: str,
        job: Pass[Value],
        partitions: Iterable[Partition],
        most_tasks: int | None = None,
        skip: bool = False,
    ) -> tuple[Value, Skipped]:
        """A whole pass, in rounds, so that it can be suspended and taken up again."""
        is_planned = isinstance(partitions, list)
        planned: list[Partition] = partitions if isinstance(partitions, list) else []
        size = min(max(len(planned) // 8, 16), LARGEST_ROUND) if is_planned else ROUND_OF_A_STREAM
        number, (done, so_far) = self.checkpointer.next_pass()
        self.begin(stage, planned, done * size)
        running: deque[Callable[[], tuple[Value, Skipped]]] = deque()
        rounds = islice(enumerate(in_rounds(partitions, repeat(size))), done, None)
        while True:
            for position, members in islice(rounds, ROUNDS_IN_FLIGHT - len(running)):
                running.append(self.start(job, members, position * size, most_tasks, skip))
            if not running:
                return so_far
            result = running.popleft()()
            done, so_far = done + 1, result if so_far is None else _joined(job, [so_far, result])
            self.checkpointer.keep_pass(number, done, so_far)
            if self.control.wants_to_stop():
                self.connect().cancel()
                raise Stopped


def rows_in(partitions: Iterable[Partition]) -> int:
    return sum(partition.rows for partition in partitions)


def in_rounds(partitions: Iterable[Partition], sizes: Iterable[int]) -> Iterator[list[Partition]]:
    remaining = iter(partitions)
    for size in sizes:
        if not (members := list(islice(remaining, size))):
            return
        yield members


@contextmanager
def running(
    placement: ClusterOptions | None = None, control: Control | None = None, source: Any = None
) -> Iterator[Runner]:
    control, placement = control or Control(), placement or ClusterOptions()
    with limit_threads(placement.n_jobs), ExitStack() as stack:

        @cache
        def connected() -> Executor:
            cluster = stack.enter_context(connect(placement, control, is_collection(source)))
            control.dashboard = cluster.dashboard
            return cluster

        yield Runner(connected, control)


@dataclass(frozen=True)
class _Work:
    job: Any  # a Pass or a Shuffle
    most_tasks: int | None
    skip: bool
    version: str
    threads: int  # of the embedded scheduler


class _Call:
    """Like `partial`, but closed to Dask's client, which would hash every row group's footer to name the graph."""

    def __init__(self, function: Callable[..., Any], *first: Any) -> None:
        self._function, self._first = function, first

    def __call__(self, *others: Any) -> Any:
        return self._function(*self._first, *others)

    def __dask_tokenize__(self) -> str:
        # The graph's keys are unique to its run already.
        return "call"


def _upstream(partitions: Sequence[Partition]) -> Graph:
    """The tasks of a Dask collection that these partitions need."""
    blocks = [
        piece for partition in partitions for piece in partition.pieces if isinstance(piece, Block)
    ]
    if not blocks:
        return {}
    from dask.optimization import cull

    return dict(cull(blocks[0].graph, [block.task for block in blocks])[0])


def _add_shuffle(graph: Graph, job: Shuffle, chunks: list[Hashable], run: str) -> Hashable:
    def add(name: str, *task: Any) -> Hashable:
        graph[key := (f"{name}-{run}", len(graph))] = task
        return key

    def task(function: Callable[..., Any], *arguments: Any) -> Hashable:
        return add(function.__name__, _Call(_step, function), f"job-{run}", *arguments)

    values, skipped = ([add("part", getitem, chunk, place) for chunk in chunks] for place in (0, 1))
    return add(
        "merge", tuple, [job.shuffle(values, task), add("skipped", _Call(Skipped.joined), skipped)]
    )


def _step(function: Callable[..., Value], work: _Work, *arguments: Any) -> Value:
    with _slots(work.most_tasks), reusing_memory(), one_blas_thread():
        return function(work.job, *arguments)


def _same(value: Value) -> Value:
    return value


@cache
def _slots(count: int | None) -> Any:
    return nullcontext() if count is None else threading.Semaphore(count)


def _chunk(
    number: int, partition: Partition, work: _Work, blocks: list[Any]
) -> tuple[Any, Skipped]:
    if work.version != __version__:
        raise Failure(
            f"A worker that joined has dask-scalable {__version__}, not {work.version}. Install the same."
        )
    pieces = tuple(
        piece.computed(blocks.pop(0)) if isinstance(piece, Block) else piece
        for piece in partition.pieces
    )
    skipped: list[tuple[str, int, str]] = []
    with _slots(work.most_tasks), reusing_memory(), one_blas_thread(), ExitStack() as held:
        if partition.is_huge and work.most_tasks is None:
            worker = current_worker()
            partition = replace(
                partition, threads=worker.state.nthreads if worker else work.threads
            )
        if partition.is_remote:
            partition = replace(
                partition, on_data=cache(lambda: held.enter_context(on_a_core(work.threads)))
            )
        while True:
            trial = replace(partition, pieces=pieces, tally=Tally()).without(
                (file, n) for file, n, _ in skipped
            )
            try:
                return work.job.chunk(number, trial), Skipped.of(skipped, trial.tally)
            except Unreadable as problem:
                if not work.skip or problem.key is None:
                    raise
                # From the start again, so that none of the damaged piece's rows stays counted.
                skipped.append((*problem.key, problem.template))


def _combine(work: _Work, results: Sequence[tuple[Any, Skipped]]) -> tuple[Any, Skipped]:
    with _slots(work.most_tasks), reusing_memory():
        return _joined(work.job, results)


def _joined(job: Pass[Value], results: Sequence[tuple[Value, Skipped]]) -> tuple[Value, Skipped]:
    return job.combine([value for value, _ in results]), Skipped.joined(
        losses for _, losses in results
    )


def map_on_driver(
    work: Callable[[Item], Value], items: Sequence[Item], most_tasks: int | None
) -> Iterator[Value]:
    """`work` for each item, in the driver's own threads."""
    if len(items) <= 1:
        return iter([work(item) for item in items])
    graph = {("fit", number): (partial(work, item),) for number, item in enumerate(items)}
    return iter(
        dask.threaded.get(
            graph, list(graph), num_workers=min(thread_count(), most_tasks or thread_count())
        )
    )


in_threads = partial(map_on_driver, most_tasks=None)
