"""Watching and steering a running job, from any thread."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

from dask_scalable.errors import InputError
from dask_scalable.history import Pace, SourceFile
from dask_scalable.settings import LIVE_SETTINGS, Settings, flag

if TYPE_CHECKING:
    from dask_scalable.models.guides import Snapshot


class Stopped(Exception):
    """The user has stopped a pass, of which a part is of no use."""


class Display(Protocol):
    def show(self, pace: Pace) -> None: ...


class Control:
    def __init__(self, display: Display | None = None, tell: Callable[[str], None] = lambda _: None) -> None:
        self._display, self.tell, self._changed = display, tell, threading.Condition()
        self._began = self._stage_began = time.monotonic()
        self._stage, self._total, self._done, self._done_before = "Planning", 0, 0, 0
        self._changes: dict[str, Any] = {}
        self.is_suspended = self.is_waiting = self.is_stopping = self.is_cut_off = False
        self.on_round: Callable[[Snapshot], None] | None = None
        self.files_at: Callable[[Snapshot], tuple[SourceFile, ...]] = lambda _: ()
        self.follows_every_model = False
        self.snapshot: Snapshot | None = None
        self.settings: Settings | None = None  # while they can be changed
        self.dashboard: str | None = None

    @property
    def pace(self) -> Pace:
        now, read = time.monotonic(), self._done - self._done_before
        speed = read / max(now - self._stage_began, 1e-3)
        left = max(self._total - self._done, 0) / speed if speed and self._total else None
        return Pace(self._stage, self._done, self._total or None, now - self._began, speed, left)

    def begin(self, stage: str, rows: int = 0, done: int = 0) -> None:
        """`rows` is 0 if unknown. An earlier run has `done` some."""
        with self._changed:
            self._stage, self._total, self._done, self._done_before = stage, rows, done, done
            self._stage_began = time.monotonic()
            self.advance(0)

    def advance(self, rows: int) -> None:
        with self._changed:
            self._done += rows
            if self._display is not None:
                self._display.show(self.pace)

    def publish(self, snapshot: "Snapshot") -> None:
        self.snapshot = snapshot
        if self.on_round is not None:
            self.on_round(snapshot)

    def suspend(self, is_suspended: bool) -> None:
        with self._changed:
            self.is_suspended = is_suspended
            self._changed.notify_all()

    def stop(self) -> None:
        self.is_stopping = True
        self.suspend(False)

    def change(self, changes: Mapping[str, Any]) -> None:
        """From the next round on."""
        for name in changes:
            if name not in LIVE_SETTINGS:
                raise InputError(f"{flag(name)} cannot change while a job runs. These can: {', '.join(LIVE_SETTINGS)}.")
        with self._changed:
            if self.settings is None:
                raise InputError("Settings can change only while a fit is scanning.")
            checked = self.settings.changed(changes)
            self._changes |= {name: getattr(checked, name) for name in changes}

    @property
    def pending_changes(self) -> dict[str, Any]:
        with self._changed:
            return {
                name: value for name, value in self._changes.items() if value != getattr(self.settings, name, value)
            }

    def take_changes(self) -> dict[str, Any]:
        with self._changed:
            changes, self._changes = self.pending_changes, {}
            self.settings = self.settings and self.settings.changed(changes) if changes else self.settings
            return changes

    def wants_to_stop(self) -> bool:
        """Asked between rounds. It waits for as long as the job is suspended."""
        with self._changed:
            since = time.monotonic()
            while self.is_suspended:
                self.is_waiting = True
                self._changed.wait(1.0)
            self.is_waiting = False
            self._stage_began += time.monotonic() - since
            return self.is_stopping
