"""The jobs that read a table, from Python. They run on the current Dask client if there is one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dask_scalable.api.loading import load_model
from dask_scalable.api.model import Model
from dask_scalable.api.status import Status
from dask_scalable.engine.control import Control
from dask_scalable.engine.jobs import Circumstances, read_checkpoint, run_job
from dask_scalable.errors import InputError
from dask_scalable.models.clustering import Clustering
from dask_scalable.settings import STOPPING, UPDATE, Settings, names_in
from dask_scalable.sources.locations import Location, Options, Place
from dask_scalable.store.checkpoint_file import Job

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube

OnRound = Callable[[Status], Any] | None


def fit(
    source: Any,
    *,
    storage_options: Options = None,
    checkpoint: Place | None = None,
    on_round: OnRound = None,
    **settings: Any,
) -> Model:
    """Cluster a table, as `dask-scalable fit` does.

    `source` is a path, URL or glob of files, a list of those, a data frame, an array, or a stream of batches.
    `settings` are the command's options, with underscores: `fit("flights.parquet", k=20, max_categories=50)`.
    `on_round` is called with the job's `Status` after every round of the scan.
    """
    job = Job("fit", (), Settings.of(settings, "fit"))
    return result_of(job, source, None, circumstances(storage_options, checkpoint, on_round))  # type: ignore[return-value]


def build_cube(
    source: Any, *, storage_options: Options = None, checkpoint: Place | None = None, **settings: Any
) -> "Cube":
    """Build a cube, as `dask-scalable cube` does: `build_cube("flights.parquet", size="50kB")`."""
    job = Job("cube", (), Settings.of(settings, "cube"))
    return result_of(job, source, None, circumstances(storage_options, checkpoint, None))  # type: ignore[return-value]


def resume(checkpoint: Place, *, storage_options: Options = None, on_round: OnRound = None) -> "Model | Cube":
    """Finish the job of a checkpoint. The result is that of an unbroken run."""
    return resumed(circumstances(storage_options, checkpoint, on_round))


def merge(*models: Model | Place, storage_options: Options = None) -> Model:
    """Join models of different rows. The result has the settings and the cluster numbers of the first."""
    from dask_scalable.engine.update import merged

    given: Sequence[Any] = models[0] if len(models) == 1 and isinstance(models[0], list | tuple) else models
    if len(given) < 2:
        raise InputError("merge needs two models or more. Give another.")
    names = [f"model {n}" if isinstance(m, Model) else str(Location.of(m)) for n, m in enumerate(given, 1)]
    return Model(
        merged([(m if isinstance(m, Model) else load_model(m, storage_options))._clustering for m in given], names)
    )


def circumstances(storage_options: Options, checkpoint: Place | None, on_round: OnRound) -> Circumstances:
    control = Control()
    if on_round is not None:
        control.follows_every_model = True
        control.on_round = lambda snapshot: on_round(Status(control.pace, snapshot, control.files_at, control.stop))
    location = None if checkpoint is None else Location.of(checkpoint, storage_options)
    return Circumstances(control, storage_options, checkpoint=location)


def update_job(base: Clustering, given: dict[str, Any], location: str | None) -> Job:
    """Files are read as they were before, but limits and weights hold for one run only."""
    Settings.of(given | {"fraction": given.get("fraction", 1)}, "update")
    once = dict.fromkeys([*names_in(STOPPING, UPDATE), "sql", "unreadable"])
    return Job("update", (), base.settings.changed(once | given), location)


def resumed(given: Circumstances) -> "Model | Cube":
    assert given.checkpoint is not None
    job = read_checkpoint(given.checkpoint).job
    base = None if job.base is None else load_model(job.base, given.storage_options)._clustering
    return result_of(job, list(job.sources), base, replace(given, is_resuming=True))


def result_of(job: Job, source: Any, base: Clustering | None, given: Circumstances) -> "Model | Cube":
    result = run_job(job, source, base, given)
    if isinstance(result, Clustering):
        return Model(result)
    from dask_scalable.api.cube import Cube
    from dask_scalable.store import cube_file

    # Through its bytes, so that it answers to the last digit as it will when it is loaded.
    return Cube(cube_file.to_bytes(result))
