"""A running job as a plain document."""

from dataclasses import asdict
from typing import Any

from dask_scalable.history import Progress
from dask_scalable.models.rounds import ScanState, has_converged
from dask_scalable.summary.compress import CompressionPolicy


def describe_status(progress: Progress, state: ScanState | None) -> dict[str, Any]:
    document = progress._asdict() | {"round": 0}
    if state is None or not state.rounds:
        return document
    document |= {"rows": state.summary.rows} if progress.stage == "Scanning" else {}
    return document | {
        "round": state.rounds,
        "energy": state.history.rounds[-1].energy,
        "movement": state.history.rounds[-1].movement,
        "buffer": state.owned.set_sizes()
        | {"capacity": CompressionPolicy.of(state.settings, state.schema).budget.cells},
        "models": [
            asdict(candidate) | own.rounds[-1]._asdict() | {"converged": has_converged(own.rounds, state.settings)}
            for candidate, own in state.running_models.items()
        ],
    }
