"""The runner: the one map-and-reduce that every pass over a table goes through."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import islice, repeat
from typing import Any, TypeVar

from dask_scalable.engine.running.checkpointing import Checkpointer
from dask_scalable.engine.running.connect import connect
from dask_scalable.engine.running.control import Control, Stopped
from dask_scalable.engine.running.executors import ClusterOptions, Executor, Graph
from dask_scalable.engine.running.graphs import OpaqueCall, round_graph
from dask_scalable.engine.running.passes import Pass, PassOutcome, Value, combined
from dask_scalable.engine.running.planning import in_rounds, pass_round_size, rows_in
from dask_scalable.engine.running.tasks import WorkOrder
from dask_scalable.engine.running.threads import limit_threads, thread_count
from dask_scalable.sources.objects.collections import is_collection
from dask_scalable.sources.table import Partition
from dask_scalable.version import __version__

Item = TypeVar("Item")

# One round keeps the workers busy while the driver takes in the other.
ROUNDS_IN_FLIGHT = 2


@dataclass(frozen=True)
class Runner:
    """Runs a job's passes on its executor, reports their progress, and keeps their results."""

    # Connects on first use, so that a mistake in the job need not wait for workers.
    executor: Callable[[], Executor]
    control: Control
    checkpointer: Checkpointer = field(default_factory=Checkpointer)
    # How often the job has begun to read the table and had to start again. Each counts as a pass.
    n_false_starts: int = 0

    def run_pass(
        self,
        stage: str,
        job: Pass[Value],
        partitions: Iterable[Partition],
        *,
        max_tasks: int | None = None,
        skips_damage: bool = False,
    ) -> PassOutcome[Value]:
        """Run a whole pass, in rounds, so that it can be stopped and taken up again."""
        size = pass_round_size(partitions)
        progress = self.checkpointer.next_pass()
        rounds_done = progress.rounds
        outcome = progress.outcome
        planned = partitions if isinstance(partitions, list) else []
        self.begin_stage(stage, planned, n_done=rounds_done * size)

        to_send = islice(enumerate(in_rounds(partitions, repeat(size))), rounds_done, None)
        in_flight: deque[Callable[[], PassOutcome[Value]]] = deque()
        while True:
            for number, members in islice(to_send, ROUNDS_IN_FLIGHT - len(in_flight)):
                wait = self.start_round(
                    job, members, number * size, max_tasks=max_tasks, skips_damage=skips_damage
                )
                in_flight.append(wait)
            if not in_flight:
                assert outcome is not None, "every table has a partition"
                return outcome
            latest = in_flight.popleft()()
            outcome = latest if outcome is None else combined(job, [outcome, latest])
            rounds_done += 1
            self.checkpointer.keep_pass(progress.number, rounds_done, outcome)
            if self.control.wants_to_stop():
                self.executor().cancel()
                raise Stopped

    def start_round(
        self,
        job: Pass[Value],
        partitions: Sequence[Partition],
        first_number: int,
        *,
        max_tasks: int | None,
        skips_damage: bool,
    ) -> Callable[[], PassOutcome[Value]]:
        """Submit one round, and return a function that waits for its outcome.

        Its partitions are numbered from `first_number`. At most `max_tasks` tasks work at once in
        any one process. With `skips_damage`, damaged pieces are left out.
        """
        order = WorkOrder(job, max_tasks, skips_damage, __version__, thread_count())
        graph = round_graph(order, partitions, first_number)
        watched = {
            key: partial(self.control.advance, rows) for key, rows in graph.reported_rows.items()
        }
        fetches = any(partition.is_remote for partition in partitions)
        return self.executor().submit(graph.tasks, graph.result_key, watched, fetches=fetches)

    def begin_stage(self, stage: str, partitions: Sequence[Partition], n_done: int) -> None:
        """Show the progress of a pass over `partitions`, of which the first `n_done` are read."""
        # The wait for a cluster is not to count against the pass's speed.
        self.executor()
        self.control.begin(stage, rows_in(partitions), rows_in(partitions[:n_done]))

    def spread(self, work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Return `work(item)` for each item, computed on the workers."""
        run = uuid.uuid4().hex
        graph: Graph = {
            (f"plan-{run}", number): (OpaqueCall(work, item),) for number, item in enumerate(items)
        }
        result_key = f"gather-{run}"
        graph[result_key] = (list, list(graph))
        wait = self.executor().submit(graph, result_key, {}, fetches=False)
        return list(wait())


@contextmanager
def running(
    placement: ClusterOptions | None = None, control: Control | None = None, source: Any = None
) -> Iterator[Runner]:
    """Give a runner for a job on `source`, and release its executor afterwards."""
    control = control or Control()
    placement = placement or ClusterOptions()
    with limit_threads(placement.n_jobs), ExitStack() as stack:

        @cache
        def connected() -> Executor:
            connection = connect(placement, control, needs_cluster=is_collection(source))
            executor = stack.enter_context(connection)
            control.dashboard = executor.dashboard
            return executor

        yield Runner(connected, control)
