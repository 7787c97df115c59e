"""The jobs that read a table, from Python. They run on the current Dask client if there is one."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack, cast

from dask_scalable.api.loading import load
from dask_scalable.api.model import Model, OnRound, run_context
from dask_scalable.api.options import CubeOptions, FitOptions
from dask_scalable.api.signatures import with_settings
from dask_scalable.engine.fitting.update import merged
from dask_scalable.engine.jobs import Base, RunContext, read_checkpoint, run_job
from dask_scalable.engine.running.executors import limit_threads
from dask_scalable.errors import InputError, listed
from dask_scalable.models.clustering import Clustering
from dask_scalable.notes import warn
from dask_scalable.settings import Settings
from dask_scalable.sources.storage.locations import Location, Options, Place
from dask_scalable.store.checkpoint_file import Job

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube


@with_settings("fit")
def fit(
    source: Any,
    *,
    n_jobs: int | None = None,
    storage_options: Options = None,
    checkpoint: Place | None = None,
    on_round: OnRound = None,
    **settings: Unpack[FitOptions],
) -> Model:
    """Cluster a table in one scan, as `dask-scalable fit` does.

    It runs on the current Dask client if there is one. Lost or doubtful data gives a `DataWarning`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Model
        The table's summary and the models fitted on it, of which the best is chosen.

    Examples
    --------
    >>> model = fit({"x": [0.0, 0.1, 0.2, 5.0, 5.1]}, k=2)
    >>> model.describe()["counts"]
    [3, 2]
    """
    context = run_context(n_jobs, storage_options, checkpoint, on_round)
    return cast(
        Model,
        _warned(result_of(Job("fit", (), Settings.of(settings, "fit")), source, None, context)),
    )


@with_settings("cube")
def build_cube(
    source: Any,
    *,
    n_jobs: int | None = None,
    storage_options: Options = None,
    checkpoint: Place | None = None,
    **settings: Unpack[CubeOptions],
) -> "Cube":
    """Build a small model of a table that answers aggregate queries, as `dask-scalable cube` does.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Cube

    Examples
    --------
    >>> cube = build_cube({"x": [1.0, 2.0, 6.0]}, size="50kB")
    >>> cube.estimate("avg", "x").value
    3.0
    """
    context = run_context(n_jobs, storage_options, checkpoint, None)
    return cast(
        "Cube",
        _warned(result_of(Job("cube", (), Settings.of(settings, "cube")), source, None, context)),
    )


@with_settings(None)
def resume(
    checkpoint: Place,
    *,
    n_jobs: int | None = None,
    storage_options: Options = None,
    on_round: OnRound = None,
) -> "Model | Cube":
    """Finish the job of a checkpoint. The result is that of an unbroken run.

    Parameters
    ----------
    {parameters}
    """
    return _warned(resumed(run_context(n_jobs, storage_options, checkpoint, on_round)))


def _warned(result: "Model | Cube") -> "Model | Cube":
    for note in result._notes:
        warn(note)
    return result


def merge(*models: Any, n_jobs: int | None = None, storage_options: Options = None) -> Any:
    """Join models, or cubes, of different rows. Each is an object or a path.

    The result has the settings, and the cluster numbers or the size, of the first.
    """
    given = models[0] if len(models) == 1 and isinstance(models[0], list | tuple) else models
    with limit_threads(n_jobs):
        return _warned(merge_all(given, storage_options))


def merge_all(given: Sequence[Any], storage_options: Options = None) -> "Model | Cube":
    if len(given) < 2:
        raise InputError("merge needs two models or more. Give another.")
    from dask_scalable.api.cube import Cube

    is_place = [not isinstance(own, Model | Cube) for own in given]
    for own in given:
        if not isinstance(own, Model | Cube | Location | str | os.PathLike):
            raise InputError(
                f"merge takes models, cubes or their paths, not a {type(own).__name__}. Fit each table first."
            )
    names = [
        str(Location.of(own)) if is_place[n] else f"model {n + 1}" for n, own in enumerate(given)
    ]
    bases = [
        base_of(load(own, storage_options=storage_options) if is_place[n] else own)
        for n, own in enumerate(given)
    ]
    models = [base for base in bases if isinstance(base, Clustering)]
    if len(models) == len(bases):
        return Model(merged(models, names))
    if models:
        raise InputError(f"{listed(names)} are models and cubes. Merge those of one kind.")
    from dask_scalable.engine.cubes.update import merged_cubes

    return Cube._of(merged_cubes(bases, names))


def base_of(stored: "Model | Cube") -> Any:
    """What an update or a merge works on."""
    return stored._clustering if isinstance(stored, Model) else stored._parts


def resumed(given: RunContext) -> "Model | Cube":
    assert given.checkpoint is not None
    job = read_checkpoint(given.checkpoint).job
    base = (
        None if job.base is None else base_of(load(job.base, storage_options=given.storage_options))
    )
    return result_of(job, list(job.sources), base, replace(given, is_resuming=True))


def result_of(job: Job, source: Any, base: Base, given: RunContext) -> "Model | Cube":
    result = run_job(job, source, base, given)
    if isinstance(result, Clustering):
        return Model(result)
    from dask_scalable.api.cube import Cube

    return Cube._of(result)
