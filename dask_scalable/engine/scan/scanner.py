"""The scan: partitions in rounds, each compressed on the workers by the quantizer of an earlier one."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.engine.running.control import ScanView
from dask_scalable.engine.running.passes import (
    ROUNDS_IN_FLIGHT,
    Pass,
    Runner,
    Shuffle,
    in_rounds,
    rows_in,
)
from dask_scalable.engine.running.planning import ROUND_OF_A_STREAM, Plan, plan_of
from dask_scalable.engine.running.slices import compress_in_slices
from dask_scalable.engine.scan.stopping import enough_have_converged, looks_ordered
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.history import EarlyStop, Skipped
from dask_scalable.models.clustering import Scan
from dask_scalable.models.initial_centres import InitialCentres
from dask_scalable.models.rounds import ScanState, begin_round, end_round
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.captions import CaptionStore
from dask_scalable.sources.decoding.column_selection import identifiers_among
from dask_scalable.sources.decoding.decode import Decoded, decode
from dask_scalable.sources.table import Partition, Table
from dask_scalable.summary.compress import CompressionPolicy, Compressor, Quantizer
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.summary import Summary


@dataclass(frozen=True)
class CompressPass:
    features: Features
    policy: CompressionPolicy
    quantizer: Quantizer | None
    rows_so_far: int

    def chunk(self, number: int, partition: Partition) -> Summary:
        seed, batches = (
            [self.policy.settings.model.seed, 1, number],
            decode(partition, self.features, self.policy.budget),
        )
        if partition.is_huge and not self.policy.settings.scan.memory:
            compress = partial(self._compressed, rows_so_far=max(self.rows_so_far, partition.rows))
            return compress_in_slices(
                batches, compress, self.policy, self.quantizer, seed, partition.threads
            )
        return self._compressed(
            batches, self.quantizer, np.random.default_rng(seed), self.rows_so_far
        )

    def _compressed(
        self,
        batches: Iterable[Decoded],
        quantizer: Quantizer | None,
        random: np.random.Generator,
        rows_so_far: int,
    ) -> Summary:
        compressor = Compressor(self.policy, quantizer, rows_so_far, random)
        captions = CaptionStore(self.features.schema.captions)
        for decoded in batches:
            compressor.add(decoded.rows, decoded.vocabulary)
            captions.add(decoded)
        summary = compressor.finish(decoded.vocabulary, decoded.totals)
        return replace(summary, captions=captions.for_rows(summary.shown_ids))

    def combine(self, values: Sequence[Summary]) -> Summary:
        return self.policy.merge(*values)


class Scanned(NamedTuple):
    state: ScanState
    scan: Scan
    read: list[Partition] | None  # for later passes; None if there may be none


class Scanner:
    """Schedules the rounds of one scan. The state is never held here, only passed from round to round."""

    _in_flight = ROUNDS_IN_FLIGHT

    def __init__(
        self,
        table: Table,
        schema: Schema,
        settings: Settings,
        runner: Runner,
        geometry: Geometry | None = None,
    ) -> None:
        """Without a `geometry`, the settings and the rows decide on it."""
        self._table, self._schema, self._runner, self._control = (
            table,
            schema,
            runner,
            runner.control,
        )
        self.policy = CompressionPolicy.of(
            settings, schema, table.page_bytes(schema.sources) if settings.scan.memory else 0
        )
        self.policy = (
            self.policy
            if geometry is None
            else replace(self.policy, geometry=geometry, chooses_scales=False)
        )
        clustered = schema.with_weights(
            *self.policy.geometry.weights(
                len(schema.numeric) + len(self.policy.geometry.log_scales), len(schema.categorical)
            )
        )
        if not clustered.columns:
            raise InputError(
                "<<column_weights>> leaves no column to cluster on. Give one a weight above 0."
            )
        self._features = replace(
            Features.for_first_pass(
                schema, settings.features.missing, self.policy.budget.categories
            ),
            described=frozenset(schema.names) - set(clustered.names),
            has_ids=True,
            is_cosine=settings.model.metric == "cosine",
        )
        self._init = (
            None
            if settings.model.init is None
            else partial(InitialCentres(settings.model.init, clustered).model, clustered)
        )
        self._plan = plan = runner.checkpointer.planned(table, self._plan_for(table))
        self._planned = plan.partitions if isinstance(plan.partitions, list) else []
        self._deadline, self._was_ordered = np.inf, False

    def _plan_for(self, table: Table) -> Plan:
        return plan_of(table, len(self._schema.columns), self.policy.settings)

    def _stream_rounds(self) -> Iterable[int]:
        return repeat(ROUND_OF_A_STREAM)

    def _first_state(self, notes: Sequence[Note]) -> ScanState:
        return ScanState.empty(self._schema, self.policy.settings, notes)

    def scan(self, notes: Sequence[Note]) -> Scanned:
        """From the start, or from where the job's checkpoint is."""
        settings, checkpointer = self.policy.settings, self._runner.checkpointer
        state = checkpointer.state or self._first_state(notes)
        self._runner.begin("Scanning", self._planned, self._taken(state))
        self._deadline = time.monotonic() + (settings.scan.max_time or np.inf)
        self._control.publish(ScanView(state, checkpointer.files_at))
        state, reason = self._rounds(state)
        self._control.publish(ScanView(state, checkpointer.files_at, is_running=False))
        self._runner.connect().cancel()
        return self._concluded(state, reason)

    def _taken(self, state: ScanState) -> int:
        """The partitions that are in the state."""
        return sum(self._plan.sizes[: state.rounds])

    def _rounds(self, state: ScanState) -> tuple[ScanState, str]:
        """Also returns why they ended early, if they did."""
        running, first, planned_rows = deque[Callable[[], tuple[Any, Skipped]]](), 0, 0
        if state.rounds and (reason := self._reason_to_stop(state)):
            return state, reason
        sizes = self._plan.sizes or self._stream_rounds()
        for number, members in enumerate(in_rounds(self._plan.partitions, sizes)):
            first, planned_rows = first + len(members), planned_rows + rows_in(members)
            if number < state.rounds:
                continue
            if len(running) == self._in_flight:
                state = self._end_round(state, *running.popleft()(), will_quantize=True)
                if reason := self._reason_to_stop(state):
                    return state, reason
            if number > state.rounds and (changes := self._control.pending_changes):
                state = state.changed(number, changes)
                self._control.publish(ScanView(state, self._runner.checkpointer.files_at))
            state, job = self._begin_round(state, number, planned_rows)
            skip = state.settings.reading.unreadable == "skip"
            running.append(
                self._runner.start(
                    job, members, first - len(members), self.policy.budget.tasks, skip
                )
            )
        while running:
            state = self._end_round(state, *running.popleft()(), will_quantize=False)
            if running and (reason := self._reason_to_stop(state)):
                return state, reason
        return state, ""

    def _begin_round(
        self, state: ScanState, number: int, planned_rows: int
    ) -> tuple[ScanState, Pass[Any] | Shuffle]:
        policy = replace(self.policy, settings=state.settings)
        state, quantizer = begin_round(state, number, policy, self._init)
        features = self._features
        # Only what was known two rounds ago may count, or the result would depend on timing.
        if number > 1:
            features = replace(features, unread=state.identifiers)
            if quantizer is not None:
                least_shares = quantizer.least_shares(policy.budget.categories)
                features = replace(
                    features, vocabulary=quantizer.vocabulary, least_shares=least_shares
                )
        known_rows = state.history.rounds[number - 2].rows if number > 1 else 0
        return state, CompressPass(
            features, policy, quantizer, planned_rows if self._table.is_exact else known_rows
        )

    def _with_round(self, state: ScanState, part: Any, will_quantize: bool) -> ScanState:
        if not state.rounds:
            state = replace(
                state,
                identifiers=identifiers_among(
                    state.schema, state.settings.features, part.rows, part.totals
                ),
            )
        policy = replace(self.policy, settings=state.settings)
        return end_round(state, part, policy, self._init, will_quantize, self._control.is_watched)

    def _end_round(
        self, state: ScanState, part: Any, skipped: Skipped, will_quantize: bool
    ) -> ScanState:
        state = self._with_round(
            replace(state, skipped=Skipped.joined([state.skipped, skipped])), part, will_quantize
        )
        self._runner.checkpointer.keep_scan(state)
        self._control.publish(
            ScanView(state, self._runner.checkpointer.files_at), is_new_round=True
        )
        return state

    def _reason_to_stop(self, state: ScanState) -> str:
        is_asked, settings = self._control.wants_to_stop(), state.settings
        if not state.summary.rows or self._taken(state) == len(self._planned) > 0:
            return ""
        if is_asked or time.monotonic() > self._deadline:
            self._control.stop()
            return "the job was stopped" if is_asked else EarlyStop.reason_for("max_time")
        if not self._table.is_exact and state.summary.rows >= (settings.scan.max_rows or np.inf):
            return EarlyStop.reason_for("max_rows")
        if enough_have_converged(state):
            if not looks_ordered(state, self._planned[self._taken(state) :]):
                return f"the {settings.scan.stop} rule was met"
            self._was_ordered = True
        return ""

    def _concluded(self, state: ScanState, reason: str) -> Scanned:
        plan, notes, stop, taken = self._plan, list(state.notes), None, self._taken(state)
        read, unread = self._planned[:taken], [*self._planned[taken:], *plan.beyond]
        if reason or plan.limit:
            whole = sum(_size(replace(partition, fraction=1.0)) for partition in [*read, *unread])
            share = (
                sum(map(_size, read)) / whole
                if whole
                else None
                if reason
                else state.settings.scan.fraction
            )
            stop = EarlyStop(reason or EarlyStop.reason_for(plan.limit), share)
            notes += [Note.of("ordered")] * bool(
                unread and state.summary.rows and looks_ordered(state, unread)
            )
        elif state.settings.scan.stop != "never" and (self._was_ordered or len(plan.sizes) > 1):
            why = "the table is in some order, so a part could lack whole groups"
            notes.append(Note.of("no_early_stop", why if self._was_ordered else "it was not met"))
        history = replace(
            state.history, stop=stop, skipped=[*self._table.skipped, *state.skipped.pieces]
        )
        files, is_cut_off = (
            self._runner.checkpointer.files_at(state),
            reason and self._control.is_stopping,
        )
        return Scanned(
            state,
            Scan(state.schema, state.summary, files, (*notes, *state.skipped.notes), history),
            [partition.without(state.skipped.keys) for partition in read]
            if self._planned and not is_cut_off
            else None,
        )


def _size(partition: Partition) -> float:
    """In rows, or where those are unknown, in blocks."""
    return partition.rows or partition.fraction * len(partition.pieces)
