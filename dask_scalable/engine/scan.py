"""The scan: partitions in rounds, each compressed on the workers under the guide of an earlier one."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from dask_scalable.engine.passes import ROUNDS_IN_FLIGHT, Runner, in_rounds
from dask_scalable.engine.planning import ROUND_OF_A_STREAM, plan_of
from dask_scalable.engine.stopping import enough_have_converged, looks_ordered
from dask_scalable.history import EarlyStop, Losses, SourceFile
from dask_scalable.models.guides import SharedState, Snapshot
from dask_scalable.schema import Schema
from dask_scalable.sources.choice import identifiers_among, sources_of
from dask_scalable.sources.decode import Decoder
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.compress import Compressor, Guide, Policy
from dask_scalable.summary.summary import Summary
from dask_scalable.summary.vocabulary import Vocabulary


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


class Scanned(NamedTuple):
    snapshot: Snapshot
    read: list[Partition] | None  # for later passes; None if there may be none
    files: tuple[SourceFile, ...]


class Scanner:
    """Reads a table into `state`, from the round that this has reached."""

    def __init__(self, table: Table, state: SharedState, runner: Runner) -> None:
        self._table, self._state, self._runner, self._control = table, state, runner, runner.control
        settings = state.first_settings
        self._plan = plan = runner.journal.planned(table, plan_of(table, len(state.schema.columns), settings))
        self._planned = plan.partitions if isinstance(plan.partitions, list) else []
        self._running: deque[Callable[[], tuple[Summary, Losses]]] = deque()
        self._deadline, self._was_ordered = np.inf, False

    def scan(self) -> Scanned:
        control, state = self._control, self._state
        self._runner.begin("Scanning", self._planned, self._taken)
        self._deadline = time.monotonic() + (state.first_settings.max_time or np.inf)
        control.files_at = self._runner.journal.files_at
        control.settings, control.snapshot = state.policy.settings, state.snapshot
        try:
            reason = self._rounds()
        finally:
            control.settings = None
        self._runner.connect().cancel()
        assert state.snapshot is not None
        return self._concluded(state.snapshot, reason)

    @property
    def _taken(self) -> int:
        """The partitions that are in the shared state."""
        return sum(self._plan.sizes[: self._state.rounds])

    def _rounds(self) -> str:
        """Returns why they ended early, if they did."""
        state, first, planned_rows = self._state, 0, 0
        if state.rounds and (reason := self._reason_to_stop()):
            return reason
        for number, members in enumerate(
            in_rounds(self._plan.partitions, self._plan.sizes or repeat(ROUND_OF_A_STREAM))
        ):
            first, planned_rows = first + len(members), planned_rows + _rows(members)
            if number < state.rounds:
                continue
            if len(self._running) == ROUNDS_IN_FLIGHT and (reason := self._absorb(will_guide=True)):
                return reason
            # A round that was in flight at the checkpoint is sent again as it was.
            if number > state.rounds and (changes := self._control.take_changes()):
                state.change(number, changes)
            rows = planned_rows if self._table.is_exact else state.rows_before(number)
            job = Compress(state.schema, state.muted_in(number), state.policy, state.brief(number), rows)
            skip = state.policy.settings.unreadable == "skip"
            self._running.append(
                self._runner.start(job, members, first - len(members), state.policy.budget.tasks, skip)
            )
        while self._running:
            if reason := self._absorb(will_guide=False):
                return reason
        return ""

    def _absorb(self, will_guide: bool) -> str:
        state, (part, losses) = self._state, self._running.popleft()()
        identifiers = identifiers_among(state.schema, state.policy.settings, part.rows, part.totals)
        snapshot = state.absorb(part, losses, identifiers, will_guide, self._control.follows_every_model)
        self._runner.journal.keep_scan(snapshot)
        self._control.publish(snapshot)
        return self._reason_to_stop() if will_guide or self._running else ""

    def _reason_to_stop(self) -> str:
        snapshot, is_asked = self._state.snapshot, self._control.wants_to_stop()
        if snapshot is None or not snapshot.summary.rows or self._taken == len(self._planned) > 0:
            return ""
        settings = snapshot.settings
        if is_asked or time.monotonic() > self._deadline:
            self._control.is_cut_off = True
            return "the job was stopped" if is_asked else "of --max-time"
        if not self._table.is_exact and snapshot.summary.rows >= (settings.max_rows or np.inf):
            return "of --max-rows"
        if enough_have_converged(snapshot):
            if not looks_ordered(snapshot, self._planned[self._taken :]):
                return f"the {settings.stop} rule was met"
            self._was_ordered = True
        return ""

    def _concluded(self, snapshot: Snapshot, reason: str) -> Scanned:
        plan, notes, stop = self._plan, list(snapshot.notes), None
        read, unread = self._planned[: self._taken], [*self._planned[self._taken :], *plan.beyond]
        if reason or plan.limit:
            whole = sum(_size(replace(partition, fraction=1.0)) for partition in [*read, *unread])
            share = sum(map(_size, read)) / whole if whole else None if reason else snapshot.settings.fraction
            stop = EarlyStop(reason or f"of {plan.limit}", share)
            if unread and snapshot.summary.rows and looks_ordered(snapshot, unread):
                notes.append(
                    "The table is in some order, so the part read may lack whole groups. --scan sample avoids that."
                )
        elif snapshot.settings.stop != "never":
            why = (
                "the table is in some order, so a part could lack whole groups"
                if self._was_ordered
                else "it was not met"
            )
            notes += [f"--stop did not end the scan early: {why}."] * (self._was_ordered or len(plan.sizes) > 1)
        skipped = snapshot.losses.keys
        history = replace(snapshot.history, stop=stop, skipped=[*self._table.skipped, *snapshot.losses.reasons])
        return Scanned(
            replace(snapshot, notes=(*notes, *snapshot.losses.notes), history=history),
            [p.without(skipped) for p in read] if self._planned and not self._control.is_cut_off else None,
            self._runner.journal.files_at(snapshot),
        )


def _rows(partitions: Iterable[Partition]) -> int:
    return sum(partition.rows for partition in partitions)


def _size(partition: Partition) -> float:
    """In rows, or where those are unknown, in blocks."""
    return partition.rows or partition.fraction * len(partition.pieces)
