"""Watching and steering a running job, from any thread."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from dask_scalable.errors import InputError
from dask_scalable.history import Progress, SourceFile
from dask_scalable.models.rounds import ScanState
from dask_scalable.notes import Note, warn
from dask_scalable.settings import LIVE_SETTINGS, Settings


class Stopped(Exception):
    """The user has stopped a pass, of which a part is of no use."""


class Display(Protocol):
    def show(self, progress: Progress) -> None: ...


class ScanView(NamedTuple):
    """What a watcher gets of a scan."""

    state: ScanState
    files_at: Callable[[ScanState], tuple[SourceFile, ...]]
    is_running: bool = True


class Control:
    """Carries progress and immutable views out of a job, and the user's wishes into it."""

    def __init__(
        self,
        display: Display | None = None,
        log: Callable[[str], None] | None = None,
        on_round: Callable[[ScanView], Any] | None = None,
    ) -> None:
        """Without a `log`, notes are Python warnings."""
        self._display, self._changed, self._on_round = display, threading.Condition(), on_round
        self.log: Callable[[str], None] = log or (lambda _: None)
        # Python's logging shows warnings even where nobody has set it up.
        self.alert: Callable[[str], None] = log or logging.getLogger("dask_scalable").warning
        self.notify: Callable[[Note], None] = (lambda note: log(f"Note: {note}")) if log else warn
        self._began = self._stage_began = time.monotonic()
        self._stage, self._total, self._done, self._done_before = "Planning", 0, 0, 0
        self._wanted: dict[str, Any] = {}
        self.is_suspended = self.is_waiting = self.is_stopping = False
        self.is_watched = on_round is not None
        self.view: ScanView | None = None
        self.dashboard: str | None = None

    @property
    def progress(self) -> Progress:
        now, read = time.monotonic(), self._done - self._done_before
        speed = read / max(now - self._stage_began, 1e-3)
        left = max(self._total - self._done, 0) / speed if speed and self._total else None
        return Progress(
            self._stage, self._done, self._total or None, now - self._began, speed, left
        )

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
                self._display.show(self.progress)

    def publish(self, view: ScanView, is_new_round: bool = False) -> None:
        self.view = view
        if is_new_round and self._on_round is not None:
            self._on_round(view)

    @property
    def settings(self) -> Settings | None:
        """While they can be changed."""
        return view.state.settings if (view := self.view) and view.is_running else None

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
                raise InputError(
                    f"<<{name}>> cannot change while a job runs. These can: {', '.join(LIVE_SETTINGS)}."
                )
        if (settings := self.settings) is None:
            raise InputError("Settings can change only while a fit is scanning.")
        checked = settings.with_given(changes)
        with self._changed:
            self._wanted = self._wanted | {name: getattr(checked.scan, name) for name in changes}

    @property
    def pending_changes(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self._wanted.items()
            if value != getattr(self.settings and self.settings.scan, name, value)
        }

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
