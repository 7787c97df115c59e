"""A running job as a plain document."""

from dataclasses import asdict, replace
from typing import Any

from dask_scalable.history import Progress
from dask_scalable.models.rounds import ScanState, has_converged
from dask_scalable.summary.compress import CompressionPolicy


def describe_status(progress: Progress, state: ScanState | None) -> dict[str, Any]:
    document = progress._asdict() | {"round": 0}
    if state is None or not state.rounds:
        return document
    document |= {"rows": state.summary.rows} if progress.stage == "Scanning" else {}
    if state.summary.has_cell_per_cluster:
        sizes, capacity = (
            replace(state.summary, owner=state.summary.owner * 0).set_sizes(),
            max(state.settings.model.k),
        )
    else:
        sizes, capacity = (
            state.owned.set_sizes(),
            CompressionPolicy.of(state.settings, state.schema).budget.cells,
        )
    buffer = sizes | {"capacity": capacity}
    return document | {
        "round": state.rounds,
        "energy": state.history.rounds[-1].energy,
        "movement": state.history.rounds[-1].movement,
        "buffer": buffer,
        "models": [
            asdict(candidate)
            | own.rounds[-1]._asdict()
            | {"converged": has_converged(own.rounds, state.settings.scan)}
            for candidate, own in state.running_models.items()
        ],
    }
