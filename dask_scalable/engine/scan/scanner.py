"""The scan's loop: send rounds, take in their results, and know when to stop."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

from dask_scalable.engine.running.control import ScanView
from dask_scalable.engine.running.passes import PassOutcome
from dask_scalable.engine.running.planning import in_rounds, rows_in
from dask_scalable.engine.running.runner import Runner
from dask_scalable.engine.scan.rounds import Rounds
from dask_scalable.engine.scan.stopping import enough_have_converged, looks_ordered
from dask_scalable.history import EarlyStop, Skipped
from dask_scalable.models.results.clustering import Scan
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.sources.table import Partition, Table


class Scanned(NamedTuple):
    """The end of a scan."""

    state: ScanState
    scan: Scan
    partitions_read: list[Partition] | None  # for later passes; None if there may be none


class Scanner:
    """Runs one scan of a table, with the rounds of some strategy."""

    def __init__(self, table: Table, rounds: Rounds, runner: Runner) -> None:
        self._table = table
        self._rounds = rounds
        self._runner = runner
        self._control = runner.control
        self._checkpointer = runner.checkpointer
        self._plan = runner.checkpointer.planned(table, rounds.plan())
        # A stream's partitions are not known beforehand.
        self._planned = self._plan.partitions if isinstance(self._plan.partitions, list) else []
        self._deadline = math.inf
        self._reason_for_stop = ""
        self._was_ordered = False  # whether that kept a stop rule from ending the scan

    def scan(self, notes: Sequence[Note]) -> Scanned:
        """Read the table from its start, or from where the job's checkpoint is."""
        state = self._checkpointer.state or self._rounds.first_state(notes)
        self._runner.begin_stage("Scanning", self._planned, n_done=self._n_read(state))
        self._deadline = time.monotonic() + (state.settings.scan.max_time or math.inf)
        self._publish(state)
        state = self._run_rounds(state)
        self._publish(state, is_running=False)
        # After an early stop, a round may still be out.
        self._runner.executor().cancel()
        return self._concluded(state)

    def _run_rounds(self, state: ScanState) -> ScanState:
        """Keep rounds in flight until the plan ends, or there is a reason to stop."""
        if state.rounds and self._should_stop(state):
            return state
        in_flight: deque[Callable[[], PassOutcome[Any]]] = deque()
        n_partitions = 0
        planned_rows = 0
        sizes = self._plan.round_sizes or repeat(self._rounds.stream_round_size)
        for number, partitions in enumerate(in_rounds(self._plan.partitions, sizes)):
            first_number = n_partitions
            n_partitions += len(partitions)
            planned_rows += rows_in(partitions)
            if number < state.rounds:
                continue  # an earlier run has read it

            if len(in_flight) == self._rounds.max_in_flight:
                state = self._take_in(state, in_flight.popleft()(), more_to_send=True)
                if self._should_stop(state):
                    return state
            state = self._with_live_changes(state, number)
            state, job = self._rounds.begin(state, number, planned_rows)
            wait = self._runner.start_round(
                job,
                partitions,
                first_number,
                max_tasks=self._rounds.policy.budget.tasks,
                skips_damage=state.settings.reading.unreadable == "skip",
            )
            in_flight.append(wait)

        while in_flight:
            state = self._take_in(state, in_flight.popleft()(), more_to_send=False)
            if in_flight and self._should_stop(state):
                break
        return state

    def _take_in(
        self, state: ScanState, outcome: PassOutcome[Any], *, more_to_send: bool
    ) -> ScanState:
        """Return the state with the next round in it, which is also kept and shown."""
        state = replace(state, skipped=Skipped.joined([state.skipped, outcome.skipped]))
        state = self._rounds.end(
            state, outcome.value, more_to_send=more_to_send, is_watched=self._control.is_watched
        )
        self._checkpointer.keep_scan(state)
        self._publish(state, is_new_round=True)
        return state

    def _with_live_changes(self, state: ScanState, number: int) -> ScanState:
        """Return the state with any settings that the user has changed before round `number`."""
        changes = self._control.pending_changes
        # A round that was in flight at a checkpoint is sent again as it was.
        if not changes or number <= state.rounds:
            return state
        state = state.with_changes(number, changes)
        self._publish(state)
        return state

    def _publish(
        self, state: ScanState, *, is_running: bool = True, is_new_round: bool = False
    ) -> None:
        view = ScanView(state, self._checkpointer.files_at, is_running)
        self._control.publish(view, is_new_round=is_new_round)

    def _n_read(self, state: ScanState) -> int:
        """Return how many of the planned partitions are in the state."""
        return sum(self._plan.round_sizes[: state.rounds])

    def _should_stop(self, state: ScanState) -> bool:
        """Wait out any pause, and return whether to end the scan here. The reason is kept."""
        settings = state.settings.scan
        is_asked = self._control.wants_to_stop()
        unread = self._planned[self._n_read(state) :]
        if not state.summary.rows or (self._planned and not unread):
            return False

        if is_asked:
            self._reason_for_stop = "the job was stopped"
        elif time.monotonic() > self._deadline:
            self._control.stop()
            self._reason_for_stop = EarlyStop.reason_for("max_time")
        elif not self._table.has_exact_row_counts and state.summary.rows >= (
            settings.max_rows or math.inf
        ):
            # Where rows are known beforehand, the plan has seen to this limit.
            self._reason_for_stop = EarlyStop.reason_for("max_rows")
        elif enough_have_converged(state):
            if looks_ordered(state, unread):
                self._was_ordered = True
            else:
                self._reason_for_stop = f"the {settings.stop} rule was met"
        return bool(self._reason_for_stop)

    def _concluded(self, state: ScanState) -> Scanned:
        """Return the scan's result, with a record of what it has left unread."""
        n_read = self._n_read(state)
        read = self._planned[:n_read]
        unread = [*self._planned[n_read:], *self._plan.beyond_limit]
        stop = self._early_stop(state, read, unread)
        notes = (
            *state.notes,
            *self._notes_on_stop(state, stop, unread),
            *state.skipped.tally_notes,
        )
        skipped = [*self._table.skipped, *state.skipped.piece_notes]
        history = replace(state.history, stop=stop, skipped=skipped)
        scan = Scan(state.schema, state.summary, self._checkpointer.files_at(state), notes, history)

        is_cut_off = bool(self._reason_for_stop) and self._control.is_stopping
        if is_cut_off or not self._planned:
            return Scanned(state, scan, partitions_read=None)
        return Scanned(
            state, scan, [partition.without_pieces(state.skipped.piece_keys) for partition in read]
        )

    def _early_stop(
        self, state: ScanState, read: list[Partition], unread: list[Partition]
    ) -> EarlyStop | None:
        """Return why, and after which share of the table, the scan ended; None if it read all."""
        if not self._reason_for_stop and not self._plan.limit:
            return None
        whole = sum(_size(replace(partition, fraction=1.0)) for partition in [*read, *unread])
        share = None
        if whole:
            share = sum(map(_size, read)) / whole
        elif not self._reason_for_stop:
            # A stream was sampled to its end.
            share = state.settings.scan.fraction
        return EarlyStop(self._reason_for_stop or EarlyStop.reason_for(self._plan.limit), share)

    def _notes_on_stop(
        self, state: ScanState, stop: EarlyStop | None, unread: list[Partition]
    ) -> list[Note]:
        """Warn of a stop in a sorted table, or say why a stop rule did not end the scan."""
        if stop is not None:
            if unread and state.summary.rows and looks_ordered(state, unread):
                return [Note.of("ordered")]
            return []
        if self._was_ordered and state.settings.scan.stop != "never":
            why = "the table is in some order, so a part could lack whole groups"
            return [Note.of("no_early_stop", why)]
        if len(self._plan.round_sizes) > 1 and state.settings.scan.stop != "never":
            return [Note.of("no_early_stop", "it was not met")]
        return []


def _size(partition: Partition) -> float:
    """Return the partition's size in rows, or where those are unknown, in pieces."""
    return partition.n_rows or partition.fraction * len(partition.pieces)
