"""Watching and steering a running job, from any thread."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from dask_scalable.errors import InputError
from dask_scalable.escaping import printable
from dask_scalable.history import Progress, SourceFile
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note, warn
from dask_scalable.settings import LIVE_SETTINGS, Settings


class Stopped(Exception):
    """The user has stopped a pass, of which a part is of no use."""


class Display(Protocol):
    """Something that shows a job's progress, such as a bar in the terminal."""

    def show(self, progress: Progress) -> None:
        """Show the latest progress."""


class ScanView(NamedTuple):
    """What a watcher gets of a scan. It does not change while the scan goes on."""

    state: ScanState
    files_at: Callable[[ScanState], tuple[SourceFile, ...]]
    is_running: bool = True


class Control:
    """Carries progress and views out of a job, and the user's wishes into it.

    The command line gives a `log`. Without one, notes become Python warnings.
    """

    def __init__(
        self,
        display: Display | None = None,
        log: Callable[[str], None] | None = None,
        on_round: Callable[[ScanView], Any] | None = None,
    ) -> None:
        self._display = display
        self._log = log
        self._on_round = on_round
        self._condition = threading.Condition()

        self._job_began = time.monotonic()
        self._stage = "Planning"
        self._stage_began = self._job_began
        self._total_rows = 0
        self._rows_done = 0
        self._rows_of_earlier_run = 0

        self._wanted_settings: dict[str, Any] = {}
        self.is_suspended = False  # the user has asked for a pause
        self.is_waiting = False  # the job has reached that pause
        self.is_stopping = False
        self.is_watched = on_round is not None
        self.view: ScanView | None = None
        self.dashboard: str | None = None

    def log(self, message: str) -> None:
        """Tell a user of the command line what the job is doing."""
        if self._log is not None:
            self._log(message)

    def alert(self, message: str) -> None:
        """Tell any user why the job is held up."""
        if self._log is not None:
            self._log(message)
        else:
            # Python's logging shows warnings even where nobody has set it up.
            logging.getLogger("dask_scalable").warning(printable(message))

    def notify(self, note: Note) -> None:
        """Pass on a note that is not stored with a result."""
        if self._log is not None:
            self._log(f"Note: {note}")
        else:
            warn(note)

    @property
    def progress(self) -> Progress:
        """The stage, its rows, and the time that it is likely to take still."""
        now = time.monotonic()
        rows_read = self._rows_done - self._rows_of_earlier_run
        speed = rows_read / max(now - self._stage_began, 1e-3)
        seconds_left = None
        if speed and self._total_rows:
            seconds_left = max(self._total_rows - self._rows_done, 0) / speed
        total_rows = self._total_rows or None
        seconds = now - self._job_began
        return Progress(self._stage, self._rows_done, total_rows, seconds, speed, seconds_left)

    def begin(self, stage: str, total_rows: int = 0, rows_done: int = 0) -> None:
        """Start a stage. `total_rows` is 0 if unknown; an earlier run may have `rows_done`."""
        with self._condition:
            self._stage = stage
            self._stage_began = time.monotonic()
            self._total_rows = total_rows
            self._rows_done = rows_done
            self._rows_of_earlier_run = rows_done
            self.advance(0)

    def advance(self, rows: int) -> None:
        """Count these rows as read."""
        with self._condition:
            self._rows_done += rows
            if self._display is not None:
                self._display.show(self.progress)

    def publish(self, view: ScanView, *, is_new_round: bool = False) -> None:
        """Make the scan's latest state known to its watchers."""
        self.view = view
        if is_new_round and self._on_round is not None:
            self._on_round(view)

    @property
    def settings(self) -> Settings | None:
        """The job's settings while they can be changed, which is during a scan."""
        view = self.view
        if view is None or not view.is_running:
            return None
        return view.state.settings

    def change(self, changes: Mapping[str, Any]) -> None:
        """Ask for other settings from the next round on. None restores a default."""
        for name in changes:
            if name not in LIVE_SETTINGS:
                raise InputError(
                    f"<<{name}>> cannot change while a job runs. These can: "
                    f"{', '.join(LIVE_SETTINGS)}."
                )
        settings = self.settings
        if settings is None:
            raise InputError("Settings can change only while a fit is scanning.")
        checked = settings.with_given(changes).as_keywords()
        with self._condition:
            wanted = {name: checked[name] for name in changes}
            self._wanted_settings = self._wanted_settings | wanted

    @property
    def pending_changes(self) -> dict[str, Any]:
        """The settings that were asked for, and that the scan has not taken up yet."""
        settings = self.settings
        if settings is None:
            return {}
        current = settings.as_keywords()
        wanted = self._wanted_settings
        return {name: value for name, value in wanted.items() if value != current[name]}

    def suspend(self, is_suspended: bool) -> None:
        """Ask the job to pause after its current round, or to go on."""
        with self._condition:
            self.is_suspended = is_suspended
            self._condition.notify_all()

    def stop(self) -> None:
        """Ask the job to end with what it has read."""
        self.is_stopping = True
        self.suspend(is_suspended=False)

    def wants_to_stop(self) -> bool:
        """Return whether to stop, after waiting out any pause. A job asks between its rounds."""
        with self._condition:
            paused_at = time.monotonic()
            while self.is_suspended:
                self.is_waiting = True
                self._condition.wait(1.0)
            self.is_waiting = False
            self._stage_began += time.monotonic() - paused_at
            return self.is_stopping
