"""The scan: partitions in rounds, each compressed on the workers under the guide of an earlier one."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_scalable.engine.passes import Runner
from dask_scalable.errors import InputError
from dask_scalable.models.guides import SharedState
from dask_scalable.schema import Schema
from dask_scalable.sources.choice import identifiers_among, sources_of
from dask_scalable.sources.decode import Decoder
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.compress import Compressor, Guide, Policy
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary

# Round r is guided by round r - 2, so the workers have a round to do while the driver fits.
_ROUNDS_IN_FLIGHT = 2
_LARGEST_ROUND = 8192


def round_sizes(partitions: int) -> list[int]:
    """Small rounds first, so that a guide exists early; then large ones, to fill a cluster."""
    size, largest = max(partitions // 32, 2), min(max(partitions // 8, 8), _LARGEST_ROUND)
    sizes: list[int] = []
    while (left := partitions - sum(sizes)) > 0:
        size = min(size, largest)
        sizes.append(left if left < 1.5 * size else size)
        size *= 2
    return sizes


@dataclass(frozen=True)
class Compress:
    schema: Schema
    muted: frozenset[str]
    policy: Policy
    guide: Guide | None
    rows_so_far: int

    def chunk(self, number: int, partition: Partition) -> Summary:
        settings, budget = self.policy.settings, self.policy.budget
        vocabulary = Vocabulary(len(self.schema.categorical)) if self.guide is None else self.guide.vocabulary
        decoder = Decoder(self.schema, vocabulary, settings.missing, 4 * budget.categories, self.muted)
        random = np.random.default_rng([settings.seed, 1, number])
        compressor = Compressor(self.policy, self.guide, self.rows_so_far, random)
        columns = [name for name in sources_of(self.schema) if name not in self.muted]
        for file, batch in partition.batches(columns, budget.batch_rows, budget.prefetch_bytes):
            compressor.add(decoder.decode(file, batch), decoder.vocabulary)
        return compressor.finish(decoder.vocabulary, decoder.totals)

    def combine(self, values: Sequence[Summary]) -> Summary:
        return self.policy.merge(*values)


def scan(table: Table, schema: Schema, policy: Policy, state: SharedState, runner: Runner) -> frozenset[str]:
    """Read the table into `state`. Returns the text columns that the first round showed to be identifiers."""
    partitions = table.partitions(len(schema.columns), policy.settings.seed)
    if not partitions:
        raise InputError(f"{table.name} has no rows. Give a table that has some.")
    runner.progress.begin("Scanning", table.rows)
    running: deque[tuple[int, Callable[[], Summary]]] = deque()
    muted, started, rows_so_far = frozenset[str](), 0, 0

    def absorb_oldest() -> frozenset[str]:
        number, wait = running.popleft()
        part = wait()
        state.absorb(number, part)
        return identifiers_among(schema, policy.settings, part.rows, part.totals) if number == 0 else muted

    for number, size in enumerate(round_sizes(len(partitions))):
        if len(running) == _ROUNDS_IN_FLIGHT:
            muted = absorb_oldest()
        members = partitions[started : started + size]
        rows_so_far += sum(partition.rows for partition in members)
        job = Compress(schema, muted, policy, state.brief(number), rows_so_far)
        running.append((number, runner.start(job, members, policy.budget.tasks, started)))
        started += size
    while running:
        muted = absorb_oldest()
    return muted
