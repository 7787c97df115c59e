"""A running job as a plain document."""

from dataclasses import asdict
from typing import Any

from dask_scalable.engine.strategies.choice import strategy_of
from dask_scalable.history import Progress
from dask_scalable.models.scan_state import ScanState


def describe_status(progress: Progress, state: ScanState | None) -> dict[str, Any]:
    """Return the job's progress and, once a round is done, its buffer and its moving models."""
    document = progress._asdict() | {"round": 0}
    if state is None or not state.rounds:
        return document
    if progress.stage == "Scanning":
        # The rows in the summary, without those of a round that is still out.
        document["rows"] = state.summary.rows
    models = [
        {
            **asdict(candidate),
            **running.rounds[-1]._asdict(),
            "converged": running.has_converged(state.settings.scan),
        }
        for candidate, running in state.running_models.items()
    ]
    last_round = state.history.rounds[-1]
    return document | {
        "round": state.rounds,
        "energy": last_round.energy,
        "movement": last_round.movement,
        "buffer": strategy_of(state.summary).buffer_use(state),
        "models": models,
    }
