"""The live monitor's view of a job: what the page shows, and what its controls do."""

import posixpath
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dask_scalable.api.loading import opened
from dask_scalable.describe.status import describe_status
from dask_scalable.engine.running.control import Control
from dask_scalable.errors import InputError, flag
from dask_scalable.models.rounds import ScanState
from dask_scalable.settings import DECLARATIONS, LIVE_SETTINGS
from dask_scalable.sources.storage.locations import Location
from dask_scalable.summary.cells import Cells
from dask_scalable.ui.pages import rendered

_SUFFIXES = (".model", ".cube", ".checkpoint")


class Monitor:
    """`places` are the job's output and checkpoint. `job_text` makes its job file, with some settings changed."""

    def __init__(
        self,
        control: Control,
        title: str,
        places: Sequence[Location],
        job_text: Callable[[Mapping[str, Any]], str],
    ) -> None:
        self._control, self._title, self._places, self._job_text = control, title, places, job_text
        self._outcome, self.ended = "", threading.Event()
        self._changed: dict[str, Any] = {}
        control.is_watched = True

    def end(self, outcome: str) -> None:
        self._outcome = outcome
        self.ended.set()

    def page(self, token: str) -> str:
        settings = [{"flag": flag(name), **vars(DECLARATIONS[name])} for name in LIVE_SETTINGS]
        return rendered(
            "monitor.html", title=self._title, token=token, settings=settings, stored=self._stored()
        )

    def _stored(self) -> list[str]:
        """The job's own files, and others beside them."""
        found = list(map(str, self._places))
        with suppress(Exception):
            system, path = self._places[0].open()
            names = (
                posixpath.basename(name)
                for name in system.ls(posixpath.dirname(path), detail=False)
            )
            found += sorted(
                f"{posixpath.dirname(found[0])}/{name}"
                for name in names
                if name.endswith(_SUFFIXES)
            )
        return list(dict.fromkeys(found))[:200]

    def status(self, model: int) -> dict[str, Any]:
        control = self._control
        state, settings, progress = (
            control.view.state if control.view else None,
            control.settings,
            control.progress,
        )
        phase = (
            "suspended"
            if control.is_waiting
            else "suspending"
            if control.is_suspended
            else "running"
        )
        document = describe_status(progress, state) | {
            "rows": progress.rows if progress.total_rows or state is None else state.summary.rows,
            "state": "ended"
            if self.ended.is_set()
            else "stopping"
            if control.is_stopping
            else phase,
            "outcome": self._outcome,
            "dashboard": control.dashboard,
            "settings": settings
            and {name: getattr(settings.scan, name) for name in LIVE_SETTINGS}
            | control.pending_changes,
            "pending": list(control.pending_changes) if settings else [],
        }
        return document | (_details(state, model) if state and state.running_models else {})

    def act(self, action: str, body: Any) -> None:
        if action == "settings":
            if not isinstance(body, dict):
                raise InputError("Send the settings as one JSON object.")
            self._control.change(body)
            self._changed |= body
        elif action == "stop":
            self._control.stop()
        else:
            self._control.suspend(action == "suspend")

    def job_file(self) -> str:
        return self._job_text(self._changed)

    def report(self, place: str) -> str:
        stored, status = opened(
            place, self._places[0].options if place[:5] == self._places[0].url[:5] else None
        )
        if stored is None:
            raise InputError(f"{Location.of(place)} has no result yet. {status!r}")
        return stored._report(posixpath.basename(str(Location.of(place))))


def _details(state: ScanState, model: int) -> dict[str, Any]:
    model %= len(state.running_models)
    summary, running_models, label = (
        state.owned.features,
        list(state.running_models.values()),
        state.labels[model],
    )
    clusters = state.summary.features.cells.grouped(label, len(running_models[model].model))
    loose = summary.cells.take(np.flatnonzero((summary.owner < 0) & (summary.cells.rows > 1)))
    variances = _variances(clusters, state)
    names = [
        column.name for column in state.schema.with_weights(*state.summary.weights).numeric
    ] or ["categories"]
    return {
        "histories": [[entry._asdict() for entry in own.rounds] for own in running_models],
        "changes": [change._asdict() for change in state.history.changes],
        "clusters": {
            "weight": clusters.weight.tolist(),
            **{name: getattr(variances, name)(axis=1).tolist() for name in ("min", "mean", "max")},
            "widest": [names[j] for j in variances.argmax(axis=1)],
        },
        "cs": {"count": len(loose)}
        | (_spans(rows=loose.rows, variance=_variances(loose, state)) if len(loose) else {}),
    }


def _variances(cells: Cells, state: ScanState) -> Any:
    """(cells, columns), in the models' units. A table of categories alone has one column: their impurity."""
    if cells.mean.shape[1] or cells.counts is None:
        return cells.variance / state.space.scale**2
    shares = cells.counts.toarray() / np.maximum(cells.weight, 1e-300)[:, None]
    return (shares * (1 - shares)).sum(axis=1, keepdims=True)


def _spans(**values: Any) -> dict[str, list[float]]:
    return {
        name: [float(own.min()), float(own.mean()), float(own.max())]
        for name, own in values.items()
    }
