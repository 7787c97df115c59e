"""The live monitor's view of a job: what the page shows, and what its controls do."""

import posixpath
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dask_scalable.api.loading import open_stored
from dask_scalable.arrays import Floats
from dask_scalable.engine.fitting.status import describe_status
from dask_scalable.engine.running.control import Control
from dask_scalable.errors import InputError, flag_of_setting
from dask_scalable.models.scan_state import ScanState
from dask_scalable.settings import DECLARATIONS, LIVE_SETTINGS
from dask_scalable.sources.storage.locations import Location
from dask_scalable.summary.cells import Cells
from dask_scalable.ui.pages import render_template

_STORED_SUFFIXES = (".model", ".cube", ".checkpoint")
_MAX_LISTED_FILES = 200
# A protocol with its host or bucket. A chain such as "zip://m::s3://bucket/a.zip" has several.
_STORE_IN_URL = re.compile(r"[^/]*://[^/]*")


class Monitor:
    """Shows and steers one job through its `control`. The server's threads call it.

    `places` are the job's output and then its checkpoint, if it has one. `job_text` makes its job
    file, given the settings that were changed on the page.
    """

    def __init__(
        self,
        control: Control,
        title: str,
        places: Sequence[Location],
        job_text: Callable[[Mapping[str, Any]], str],
    ) -> None:
        self._control = control
        self._title = title
        self._places = places
        self._job_text = job_text
        self._changed_settings: dict[str, Any] = {}
        self._outcome = ""
        self.ended = threading.Event()
        control.is_watched = True

    def end(self, outcome: str) -> None:
        """Record how the job ended, in a sentence for the page."""
        self._outcome = outcome
        self.ended.set()

    def page(self, token: str) -> str:
        """Return the page's HTML, with a field for each setting that can change during a scan."""
        settings = [
            {"flag": flag_of_setting(name), **vars(DECLARATIONS[name])} for name in LIVE_SETTINGS
        ]
        stored = self._stored_files()
        return render_template(
            "monitor.html", title=self._title, token=token, settings=settings, stored=stored
        )

    def _stored_files(self) -> list[str]:
        """Return the job's own files, and any others beside its output that can be listed."""
        locations = [str(place) for place in self._places]
        with suppress(Exception):
            locations += _stored_files_beside(self._places[0])
        return list(dict.fromkeys(locations))[:_MAX_LISTED_FILES]

    def status(self, model_number: int) -> dict[str, Any]:
        """Return the document that the page draws, with details on one of the running models."""
        # The job's thread changes these, so each is read once.
        control = self._control
        view = control.view
        settings = control.settings
        progress = control.progress
        state = None if view is None else view.state

        document = describe_status(progress, state)
        if progress.total_rows or state is None:
            document["rows"] = progress.rows
        else:
            document["rows"] = state.summary.rows
        document["state"] = self._phase()
        document["outcome"] = self._outcome
        document["dashboard"] = control.dashboard
        if settings is None:
            document["settings"] = None
            document["pending"] = []
        else:
            in_force = {name: getattr(settings.scan, name) for name in LIVE_SETTINGS}
            pending = control.pending_changes
            document["settings"] = in_force | pending
            document["pending"] = list(pending)
        if state is not None and state.running_models:
            document |= _scan_details(state, model_number)
        return document

    def _phase(self) -> str:
        """Return the word for what the job is doing, by which the page sets its buttons."""
        if self.ended.is_set():
            return "ended"
        if self._control.is_stopping:
            return "stopping"
        if self._control.is_waiting:
            return "suspended"
        if self._control.is_suspended:
            return "suspending"
        return "running"

    def act(self, action: str, body: Any) -> None:
        """Carry out "suspend", "resume", "stop" or "settings", whose new values are the `body`."""
        if action == "settings":
            if not isinstance(body, dict):
                raise InputError("Send the settings as one JSON object.")
            self._control.change(body)
            self._changed_settings |= body
        elif action == "stop":
            self._control.stop()
        else:
            self._control.suspend(is_suspended=action == "suspend")

    def job_file(self) -> str:
        """Return the job as a job file, with the settings that were changed on the page."""
        return self._job_text(self._changed_settings)

    def report(self, place: str) -> str:
        """Return the HTML report of the model, cube or checkpoint that is stored at `place`."""
        output = self._places[0]
        # The options may hold credentials, which are for the output's store alone.
        # The page lists its files without any login that its URL has.
        output_stores = [_STORE_IN_URL.findall(url) for url in (output.url, str(output))]
        is_on_same_store = _STORE_IN_URL.findall(place) in output_stores
        opened = open_stored(place, output.options if is_on_same_store else None)
        shown_place = str(Location.of(place))
        if opened.result is None:
            raise InputError(f"{shown_place} has no result yet. {opened.status!r}")
        return opened.result._report_html(title=posixpath.basename(shown_place))


def _stored_files_beside(location: Location) -> list[str]:
    """Return the models, cubes and checkpoints in the same folder, going by their names."""
    file_system, path = location.open()
    paths = file_system.ls(posixpath.dirname(path), detail=False)
    names = [posixpath.basename(neighbour) for neighbour in paths]
    folder = posixpath.dirname(str(location))
    return sorted(f"{folder}/{name}" for name in names if name.endswith(_STORED_SUFFIXES))


def _scan_details(state: ScanState, model_number: int) -> dict[str, Any]:
    """Return the data of the page's charts: all models' rounds, and one model's clusters."""
    running_models = list(state.running_models.values())
    model_number %= len(running_models)
    n_clusters = len(running_models[model_number].model)
    clusters = state.summary.features.cells.grouped(state.labels[model_number], n_clusters)
    histories = []
    for running_model in running_models:
        histories.append([entry._asdict() for entry in running_model.rounds])
    return {
        "histories": histories,
        "changes": [change._asdict() for change in state.history.changes],
        "clusters": _describe_clusters(clusters, state),
        "cs": _describe_compression_set(state),
    }


def _describe_clusters(clusters: Cells, state: ScanState) -> dict[str, Any]:
    """Return each cluster's weight, the range of its columns' variances, and its widest column."""
    variances = _variances(clusters, state.space.scale)
    schema = state.schema.without_zero_weights(*state.summary.column_weights)
    names = [column.name for column in schema.numeric] or ["categories"]
    return {
        "weight": clusters.weight.tolist(),
        "min": variances.min(axis=1).tolist(),
        "mean": variances.mean(axis=1).tolist(),
        "max": variances.max(axis=1).tolist(),
        "widest": [names[position] for position in variances.argmax(axis=1)],
    }


def _describe_compression_set(state: ScanState) -> dict[str, Any]:
    """Return the count, sizes and variances of the cells of several rows that no cluster owns."""
    summary = state.owned.features
    is_in_set = (summary.owner < 0) & (summary.cells.rows > 1)
    cells = summary.cells.take(np.flatnonzero(is_in_set))
    if not len(cells):
        return {"count": 0}
    return {
        "count": len(cells),
        "rows": _min_mean_max(cells.rows),
        "variance": _min_mean_max(_variances(cells, state.space.scale)),
    }


def _variances(cells: Cells, scale: Floats) -> Floats:
    """Return the variances in the models' units, of shape (n_cells, n_columns).

    A table of categories alone has one column: their impurity.
    """
    has_numbers = cells.mean.shape[1] > 0
    if has_numbers or cells.counts is None:
        return cells.variance / scale**2
    shares = cells.counts.toarray() / np.maximum(cells.weight, 1e-300)[:, None]
    return (shares * (1 - shares)).sum(axis=1, keepdims=True)


def _min_mean_max(values: np.ndarray) -> list[float]:
    return [float(values.min()), float(values.mean()), float(values.max())]
