"""Keeping a job's checkpoint up to date, without holding the job up."""

import threading
import time
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from dask_scalable.engine.running.control import Control
from dask_scalable.engine.running.planning import Plan
from dask_scalable.history import SourceFile
from dask_scalable.models.rounds import ScanState
from dask_scalable.sources.storage.locations import Location
from dask_scalable.sources.table import Table
from dask_scalable.store import checkpoint_file
from dask_scalable.store.checkpoint_file import Checkpoint, ReadPlan
from dask_scalable.store.files import write_file
from dask_scalable.store.lock import CheckpointLock

# After a write, this many times as long passes before the next. Rounds that end meanwhile go into that.
_REST = 15


class Checkpointer:
    """What a job has done so far. This one remembers nothing."""

    state: ScanState | None = None

    def planned(self, table: Table, plan: Plan) -> Plan:
        """The plan that the job began with."""
        return plan

    def forget_plan(self) -> None:
        """Unless a round of it has been kept."""

    def keep_scan(self, state: ScanState) -> None:
        pass

    def files_at(self, state: ScanState) -> tuple[SourceFile, ...]:
        return ()

    def next_pass(self) -> tuple[int, tuple[int, Any]]:
        """(the pass's number, (its rounds that are done, their result or None))."""
        return 0, (0, None)

    def keep_pass(self, number: int, rounds: int, result: Any) -> None:
        pass


class MemoryCheckpointer(Checkpointer):
    def __init__(self, checkpoint: Checkpoint, control: Control) -> None:
        self.checkpoint, self.state, self._control, self._passes = (
            checkpoint,
            checkpoint.state,
            control,
            0,
        )

    def planned(self, table: Table, plan: Plan) -> Plan:
        names, order = [file.location for file in self.checkpoint.files], self.checkpoint.order
        every = [*plan.partitions, *plan.beyond]
        if order is None:
            place = {name: position for position, name in enumerate(names)}
            keys = np.array(
                [
                    (place[piece.key[0]], piece.key[1], piece.rows)
                    for p in every
                    for piece in p.pieces
                ],
                np.int64,
            ).reshape(-1, 3)
            sizes, fractions = (
                np.array([len(p.pieces) for p in every]),
                np.array([p.fraction for p in every]),
            )
            self.checkpoint = replace(
                self.checkpoint,
                order=ReadPlan(
                    keys[:, 0], keys[:, 1], keys[:, 2], sizes, np.array(plan.sizes), fractions
                ),
            )
            return plan
        by_key = {piece.key: piece for piece in table.pieces(1)}
        pieces = iter(
            [
                by_key[names[file], piece]
                for file, piece in zip(order.file.tolist(), order.piece.tolist(), strict=True)
            ]
        )
        every = [
            replace(every[0], pieces=tuple(islice(pieces, size)), fraction=fraction)
            for size, fraction in zip(order.pieces.tolist(), order.fraction.tolist(), strict=True)
        ]
        count = int(order.partitions.sum())
        return Plan(every[:count], order.partitions.tolist(), every[count:], plan.limit)

    def forget_plan(self) -> None:
        self.checkpoint = (
            self.checkpoint if self.checkpoint.state else replace(self.checkpoint, order=None)
        )

    def keep_scan(self, state: ScanState) -> None:
        self._keep(replace(self.checkpoint, state=state, passes=()))

    def next_pass(self) -> tuple[int, tuple[int, Any]]:
        number, self._passes, known = self._passes, self._passes + 1, self.checkpoint.passes
        return number, known[number] if number < len(known) else (0, None)

    def keep_pass(self, number: int, rounds: int, result: Any) -> None:
        self._keep(
            replace(self.checkpoint, passes=(*self.checkpoint.passes[:number], (rounds, result)))
        )

    def files_at(self, state: ScanState) -> tuple[SourceFile, ...]:
        return self.checkpoint.files_at(state)

    def finish(self) -> None:
        self._keep(replace(self.checkpoint, is_finished=True))

    def _keep(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = replace(checkpoint, progress=self._control.progress)


class FileCheckpointer(MemoryCheckpointer):
    """Writes in a thread of its own. A write that fails stops the job at its next round."""

    def __init__(
        self, checkpoint: Checkpoint, control: Control, location: Location, lock: CheckpointLock
    ) -> None:
        super().__init__(checkpoint, control)
        self._location, self._lock = location, lock
        self._written: Checkpoint | None = None
        self._problem: Exception | None = None
        self._wake, self._closing = threading.Event(), threading.Event()
        self._write()
        self._thread = threading.Thread(
            target=self._run, name="dask-scalable-checkpoint", daemon=True
        )
        self._thread.start()

    def _keep(self, checkpoint: Checkpoint) -> None:
        if self._problem is not None:
            raise self._problem
        super()._keep(checkpoint)
        self._wake.set()

    def _run(self) -> None:
        while self._wake.wait() and not self._closing.is_set():
            self._wake.clear()
            began = time.monotonic()
            try:
                self._write()
            except Exception as problem:
                self._problem = problem
                return
            self._closing.wait(_REST * (time.monotonic() - began))
            if self._closing.is_set():
                return

    def _write(self) -> None:
        if (latest := self.checkpoint) is not self._written:
            self._lock.check()
            write_file(self._location, checkpoint_file.to_bytes(latest))
            self._written = latest

    def close(self) -> None:
        """Write what is still unwritten."""
        self._closing.set()
        self._wake.set()
        self._thread.join()
        self._write()
