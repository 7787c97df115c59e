"""A job after one of its rounds."""

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from dask_scalable.engine.stopping import has_converged
from dask_scalable.errors import InputError
from dask_scalable.history import Pace, SourceFile, share_read
from dask_scalable.models.guides import Snapshot
from dask_scalable.summary.compress import Policy

if TYPE_CHECKING:
    from dask_scalable.api.model import Model


class Status:
    """Handed to `on_round`. It stays as it is while the job goes on."""

    def __init__(
        self,
        pace: Pace,
        snapshot: Snapshot | None,
        files_at: Callable[[Snapshot], tuple[SourceFile, ...]],
        stop: Callable[[], None] = lambda: None,
    ) -> None:
        self._pace, self._snapshot, self._files_at, self._stop = pace, snapshot, files_at, stop

    def __repr__(self) -> str:
        found = self.describe()
        return f"<Status: round {found['round']}, {found['rows']:,} rows>"

    def stop(self) -> None:
        """End the job with what has been read."""
        self._stop()

    def model(self) -> "Model":
        """Fit the job's models on the rows so far, which takes as long as a refit."""
        from dask_scalable.api.model import Model
        from dask_scalable.engine.fit import best_so_far

        pace, snapshot = self._pace, self._snapshot
        if snapshot is None or not snapshot.summary.rows:
            raise InputError("The job has no clusters yet. Wait for its first round, or resume it.")
        rows, files = snapshot.summary.rows, self._files_at(snapshot)
        share = share_read(rows, files) if files else min(rows / pace.total_rows, 1.0) if pace.total_rows else None
        return Model(best_so_far(snapshot, files, share))

    def describe(self) -> dict[str, Any]:
        """Rows, time left, energy, buffer use, and how each model is moving."""
        snapshot, document = self._snapshot, self._pace._asdict() | {"round": 0}
        if snapshot is None:
            return document
        summary, settings, schema, rounds = (
            snapshot.summary,
            snapshot.settings,
            snapshot.schema,
            snapshot.history.rounds,
        )
        document |= {"rows": summary.rows} if self._pace.stage == "Scanning" else {}
        return document | {
            "round": len(rounds),
            "energy": rounds[-1].energy,
            "movement": rounds[-1].movement,
            "buffer": snapshot.owned.set_sizes() | {"capacity": Policy.of(settings, schema).budget.cells},
            "models": [
                asdict(candidate) | own.rounds[-1]._asdict() | {"converged": has_converged(own.rounds, settings)}
                for candidate, own in snapshot.followed.items()
            ],
        }
