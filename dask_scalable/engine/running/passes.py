"""A pass over a table, declared apart from the graph that runs it: read, chunk and combine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

from dask_scalable.history import Skipped
from dask_scalable.sources.decoding.decode import DecodedBatch
from dask_scalable.sources.table import Partition

Value = TypeVar("Value")


class ChunkPlace(NamedTuple):
    """Which of a pass's chunks this is. It seeds random choices, and names output files."""

    partition: int
    slice: int = 0
    is_slice: bool = False  # whether the partition was huge, and cut into slices


class PassOutcome(NamedTuple, Generic[Value]):
    """The value of a pass, or of a part of one, and what had to be left out in reading."""

    value: Value
    skipped: Skipped


class Pass(ABC, Generic[Value]):
    """What to compute from each partition, and how to join results. Workers get it once a round."""

    # Whether the runner may cut a huge partition into slices, and give each a thread.
    may_slice: ClassVar[bool] = True

    @abstractmethod
    def read(self, partition: Partition) -> Iterator[DecodedBatch]:
        """Return the partition's batches, at least one, decoded as this pass needs them."""

    @abstractmethod
    def chunk(self, batches: Iterable[DecodedBatch], place: ChunkPlace) -> Value:
        """Return the value of one partition, or of one slice."""

    @abstractmethod
    def combine(self, values: Sequence[Value]) -> Value:
        """Return the value of several chunks together, which are given in order."""

    def slice_joiner(self, partition: Partition) -> "SliceJoiner[Value]":
        """Return what joins the values of a huge partition's slices."""
        return SliceJoiner(self)

    def keep(self, partition_number: int, outcome: PassOutcome[Value]) -> None:
        """Store a partition's outcome, if the pass is one that can `recall` it."""
        return

    def recall(self, partition_number: int) -> PassOutcome[Value] | None:
        """Return the outcome that an earlier run has kept, so that the partition is not read."""
        return None


class SliceJoiner(Generic[Value]):
    """Joins the values of one partition's slices, as they come in waves of a few."""

    def __init__(self, job: Pass[Value]) -> None:
        self.job = job  # by which the next wave is computed
        self.values: list[Value] = []

    def add_wave(self, values: Sequence[Value], last_batch: DecodedBatch) -> None:
        """Take in the values of the next slices, which end with `last_batch`."""
        for value in values:
            self.values = [self.job.combine([*self.values, value]) if self.values else value]

    def result(self) -> Value:
        """Return the value of the whole partition."""
        return self.values[0]


class Shuffle(Pass[Value]):
    """A pass whose chunks are joined by a graph of its own, so that rows stay on the workers."""

    may_slice = False

    @abstractmethod
    def shuffle(self, chunks: Sequence[Hashable], add_task: Callable[..., Hashable]) -> Hashable:
        """Add the tasks that follow the chunks with these keys, and return the last one's key.

        `add_task(function, *arguments)` adds a call of `function(self, *arguments)` to the graph,
        and returns its key.
        """


def combined(job: Pass[Value], outcomes: Sequence[PassOutcome[Value]]) -> PassOutcome[Value]:
    """Return the outcome of several parts of a pass together."""
    value = job.combine([outcome.value for outcome in outcomes])
    return PassOutcome(value, Skipped.joined(outcome.skipped for outcome in outcomes))
