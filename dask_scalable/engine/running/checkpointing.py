"""Keeping a job's checkpoint up to date, without holding the job up."""

import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.engine.running.control import Control
from dask_scalable.engine.running.passes import PassOutcome
from dask_scalable.engine.running.planning import Plan
from dask_scalable.history import SourceFile
from dask_scalable.models.scan_state import ScanState
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.table import Table
from dask_scalable.store import checkpoint_file
from dask_scalable.store.checkpoint_file import Checkpoint, ReadPlan
from dask_scalable.store.files import write_file
from dask_scalable.store.lock import CheckpointLock

# After a write, this many times as long passes before the next, which has all rounds since.
_REST_FACTOR = 15


class PassProgress(NamedTuple):
    """How far an earlier run got in one of the passes after the scan."""

    number: int  # of the pass, from 0
    rounds: int = 0
    outcome: PassOutcome[Any] | None = None  # of those rounds


class Checkpointer:
    """Records what a job has done. This base class is for sources that cannot be read again."""

    state: ScanState | None = None  # of the scan, as an earlier run left it

    def planned(self, table: Table, plan: Plan) -> Plan:
        """Return the plan that the job began with: `plan`, unless an earlier run made one."""
        return plan

    def forget_plan(self) -> None:
        """Allow another plan, unless a round of this one has been kept."""

    def keep_scan(self, state: ScanState) -> None:
        """Record the scan's state after a round."""

    def files_at(self, state: ScanState) -> tuple[SourceFile, ...]:
        """Return the table's files, each with the pieces that `state` lacks of it."""
        return ()

    def next_pass(self) -> PassProgress:
        """Begin the job's next pass, and return what is done of it already."""
        return PassProgress(0)

    def keep_pass(self, number: int, rounds: int, outcome: PassOutcome[Any]) -> None:
        """Record the outcome of the first rounds of a pass."""


class FileTableCheckpointer(Checkpointer):
    """Keeps the checkpoint of a job on files in memory, and hands each version to any `writer`."""

    def __init__(
        self, checkpoint: Checkpoint, control: Control, writer: "CheckpointWriter | None" = None
    ) -> None:
        self.checkpoint = checkpoint
        self.state = checkpoint.state
        self._control = control
        self._writer = writer
        self._n_passes = 0

    def planned(self, table: Table, plan: Plan) -> Plan:
        """Return the stored plan. If there is none yet, store and return `plan`."""
        order = self.checkpoint.plan
        if order is not None:
            return _restored_plan(order, self.checkpoint.files, table, plan)
        self.checkpoint = replace(self.checkpoint, plan=_stored_plan(plan, self.checkpoint.files))
        return plan

    def forget_plan(self) -> None:
        """Drop the stored plan, unless a round of it has been kept."""
        if self.checkpoint.state is None:
            self.checkpoint = replace(self.checkpoint, plan=None)

    def keep_scan(self, state: ScanState) -> None:
        """Record the scan's state, which outdates any later pass."""
        self.keep(replace(self.checkpoint, state=state, passes=()))

    def files_at(self, state: ScanState) -> tuple[SourceFile, ...]:
        """Return the table's files, each with the pieces that `state` lacks of it."""
        return self.checkpoint.files_at(state)

    def next_pass(self) -> PassProgress:
        """Begin the job's next pass, and return what the checkpoint has of it."""
        number = self._n_passes
        self._n_passes += 1
        if number >= len(self.checkpoint.passes):
            return PassProgress(number)
        rounds, outcome = self.checkpoint.passes[number]
        return PassProgress(number, rounds, PassOutcome(*outcome))

    def keep_pass(self, number: int, rounds: int, outcome: PassOutcome[Any]) -> None:
        """Record the outcome of the first rounds of a pass."""
        passes = (*self.checkpoint.passes[:number], (rounds, tuple(outcome)))
        self.keep(replace(self.checkpoint, passes=passes))

    def finish(self) -> None:
        """Record that the job ran to its end."""
        self.keep(replace(self.checkpoint, is_finished=True))

    def keep(self, checkpoint: Checkpoint) -> None:
        """Make this the latest checkpoint, with the job's progress as it is now."""
        checkpoint = replace(checkpoint, progress=self._control.progress)
        if self._writer is not None:
            self._writer.submit(checkpoint)
        self.checkpoint = checkpoint


class CheckpointWriter:
    """Writes the latest checkpoint in a thread of its own, beginning with `first` at once."""

    def __init__(self, first: Checkpoint, location: Location, lock: CheckpointLock) -> None:
        self._location = location
        self._lock = lock
        self._latest = first
        self._written: Checkpoint | None = None
        self._problem: Exception | None = None
        self._wake = threading.Event()
        self._closing = threading.Event()
        self._write_latest()
        self._thread = threading.Thread(
            target=self._write_until_closed, name="dask-scalable-checkpoint", daemon=True
        )
        self._thread.start()

    def submit(self, checkpoint: Checkpoint) -> None:
        """Have this checkpoint written soon. If an earlier write failed, raise its error."""
        if self._problem is not None:
            raise self._problem
        self._latest = checkpoint
        self._wake.set()

    def close(self) -> None:
        """End the thread, and write what is still unwritten."""
        self._closing.set()
        self._wake.set()
        self._thread.join()
        self._write_latest()

    def _write_until_closed(self) -> None:
        """Write whenever there is something new, and rest after each write."""
        while self._wake.wait() and not self._closing.is_set():
            self._wake.clear()
            began = time.monotonic()
            try:
                self._write_latest()
            except Exception as problem:
                self._problem = problem
                return
            if self._closing.wait(_REST_FACTOR * (time.monotonic() - began)):
                return

    def _write_latest(self) -> None:
        latest = self._latest
        if latest is not self._written:
            self._lock.check()
            write_file(self._location, checkpoint_file.to_bytes(latest))
            self._written = latest


def _stored_plan(plan: Plan, files: Sequence[SourceFile]) -> ReadPlan:
    """Return the plan as arrays that name each piece by its file and its number."""
    partitions = [*plan.partitions, *plan.beyond_limit]
    pieces = [piece for partition in partitions for piece in partition.pieces]
    position_of_file = {file.location: position for position, file in enumerate(files)}
    keys = [piece.key for piece in pieces]
    return ReadPlan(
        file=np.array([position_of_file[name] for name, _ in keys], np.int64),
        piece=np.array([number for _, number in keys], np.int64),
        rows=np.array([piece.n_rows for piece in pieces], np.int64),
        pieces=np.array([len(partition.pieces) for partition in partitions]),
        partitions=np.array(plan.round_sizes),
        fraction=np.array([partition.fraction for partition in partitions]),
    )


def _restored_plan(order: ReadPlan, files: Sequence[SourceFile], table: Table, fresh: Plan) -> Plan:
    """Return the plan that `order` stores. A `fresh` plan of the table gives all else."""
    piece_of_key = {piece.key: piece for piece in table.pieces(1)}
    keys = zip(order.file.tolist(), order.piece.tolist(), strict=True)
    pieces = (piece_of_key[files[position].location, number] for position, number in keys)
    template = next(iter(fresh.partitions))
    partitions = [
        replace(template, pieces=tuple(islice(pieces, n_pieces)), fraction=fraction)
        for n_pieces, fraction in zip(order.pieces.tolist(), order.fraction.tolist(), strict=True)
    ]
    n_read = int(order.partitions.sum())
    return Plan(partitions[:n_read], order.partitions.tolist(), partitions[n_read:], fresh.limit)
