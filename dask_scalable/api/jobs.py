"""The functions that make a model or a cube. They run on the current Dask client if there is one.

The public ones come first. The command line shares those below them, and prints the notes of
which the public ones warn.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack, cast

from dask_scalable.api.loading import load
from dask_scalable.api.model import Model, OnRound, python_run_context
from dask_scalable.api.options import CubeOptions, FitOptions
from dask_scalable.api.signatures import with_parameter_docs, with_settings
from dask_scalable.engine.context import RunContext
from dask_scalable.engine.fitting.merge import merge_clusterings
from dask_scalable.engine.jobs import run_job
from dask_scalable.engine.resuming import read_checkpoint
from dask_scalable.engine.running.threads import limit_threads
from dask_scalable.errors import InputError, join_names
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.notes import warn
from dask_scalable.settings import Settings
from dask_scalable.sources.storage.locations import Location, Place, StorageOptions
from dask_scalable.store.checkpoint_file import Job
from dask_scalable.store.lineage import Lineage

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.queries.cube.parts import CubeParts


@with_settings("fit")
def fit(
    source: Any,
    *,
    n_jobs: int | None = None,
    storage_options: StorageOptions = None,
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
    context = python_run_context(n_jobs, storage_options, checkpoint, on_round)
    job = Job("fit", (), Settings.of(settings, "fit"))
    model = run_and_wrap(job, source, base=None, context=context)
    _warn_of_notes(model)
    return cast(Model, model)


@with_settings("cube")
def build_cube(
    source: Any,
    *,
    n_jobs: int | None = None,
    storage_options: StorageOptions = None,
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
    context = python_run_context(n_jobs, storage_options, checkpoint)
    job = Job("cube", (), Settings.of(settings, "cube"))
    cube = run_and_wrap(job, source, base=None, context=context)
    _warn_of_notes(cube)
    return cast("Cube", cube)


@with_parameter_docs
def resume(
    checkpoint: Place,
    *,
    n_jobs: int | None = None,
    storage_options: StorageOptions = None,
    on_round: OnRound = None,
) -> "Model | Cube":
    """Finish the job of a checkpoint. The result is that of an unbroken run.

    Parameters
    ----------
    {parameters}
    """
    context = python_run_context(n_jobs, storage_options, checkpoint, on_round)
    result = resume_job(context)
    _warn_of_notes(result)
    return result


def merge(*models: Any, n_jobs: int | None = None, storage_options: StorageOptions = None) -> Any:
    """Join models, or cubes, of different rows. Each is an object or a path.

    The result has the settings, and the cluster numbers or the size, of the first.
    """
    is_one_list = len(models) == 1 and isinstance(models[0], list | tuple)
    items = models[0] if is_one_list else models
    with limit_threads(n_jobs):
        result = merge_all(items, storage_options)
    _warn_of_notes(result)
    return result


def _warn_of_notes(result: "Model | Cube") -> None:
    for note in result._notes:
        warn(note)


def run_and_wrap(
    job: Job, source: Any, base: "Model | Cube | None", context: RunContext
) -> "Model | Cube":
    """Run a job, and return its result as users hold it. `base` is what an update adds to."""
    if base is None:
        return _wrap(run_job(job, source, None, context), made_from=[])
    return _wrap(run_job(job, source, unwrap(base), context), made_from=[base])


def resume_job(context: RunContext) -> "Model | Cube":
    """Finish the job that the context's checkpoint records."""
    assert context.checkpoint is not None
    job = read_checkpoint(context.checkpoint).job
    base = None
    if job.base is not None:
        base = load(job.base, storage_options=context.storage_options)
    return run_and_wrap(job, list(job.sources), base, replace(context, is_resuming=True))


def merge_all(items: Sequence[Any], storage_options: StorageOptions = None) -> "Model | Cube":
    """Join models or cubes, each of which is given as an object or as a location."""
    from dask_scalable.api.cube import Cube

    _check_mergeable(items)
    names = []  # for messages
    inputs = []
    for number, item in enumerate(items, 1):
        if isinstance(item, Model | Cube):
            names.append(f"model {number}")
            inputs.append(item)
        else:
            names.append(str(Location.of(item)))
            inputs.append(load(item, storage_options=storage_options))

    bases = [unwrap(item) for item in inputs]
    clusterings = [base for base in bases if isinstance(base, Clustering)]
    cubes = [base for base in bases if not isinstance(base, Clustering)]
    if clusterings and cubes:
        raise InputError(f"{join_names(names)} are models and cubes. Merge those of one kind.")
    if clusterings:
        return _wrap(merge_clusterings(clusterings, names), made_from=inputs)
    from dask_scalable.engine.cubes.update import merge_cubes

    return _wrap(merge_cubes(cubes, names), made_from=inputs)


def _check_mergeable(items: Sequence[Any]) -> None:
    """Refuse fewer than two items, or any that is neither a model, a cube nor a location."""
    from dask_scalable.api.cube import Cube

    if len(items) < 2:
        raise InputError("merge needs two models or more. Give another.")
    for item in items:
        if not isinstance(item, Model | Cube | Location | str | os.PathLike):
            raise InputError(
                f"merge takes models, cubes or their paths, not a {type(item).__name__}. "
                "Fit each table first."
            )


def _wrap(value: "Clustering | CubeParts", made_from: Sequence["Model | Cube"]) -> "Model | Cube":
    """Return the engine's result as users hold it."""
    result: Model | Cube
    if isinstance(value, Clustering):
        result = Model(value)
    else:
        from dask_scalable.api import cube

        result = cube.Cube._from_parts(value)
    result._lineage = Lineage.joined(earlier._lineage for earlier in made_from)
    return result


def unwrap(result: "Model | Cube") -> "Clustering | CubeParts":
    """Return the value inside a model or a cube, which is what the engine updates and merges."""
    return result._clustering if isinstance(result, Model) else result._parts
