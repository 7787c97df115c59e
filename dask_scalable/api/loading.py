"""Opening a stored file of any kind."""

from typing import TYPE_CHECKING

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.locations import Location, Options, Place
from dask_scalable.store.files import CHECKPOINT, CUBE, MODEL, read_file

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model, Status


def load(location: Place, *, storage_options: Options = None) -> "Model | Cube":
    """Open a model or a cube, or the best model so far of a checkpoint. Nothing in it is unpickled or run."""
    stored = opened(location, storage_options)[0]
    if stored is None:
        raise InputError(
            f"The job of {Location.of(location)} has no result yet, or is no fit. `resume` gives its result."
        )
    return stored


def opened(
    location: Place, storage_options: Options = None
) -> tuple["Model | Cube | None", "Status | None"]:
    """Each kind imports only its own code: a cube needs no compiler."""
    place = Location.of(location, storage_options)
    kind, content = read_file(place, MODEL, CUBE, CHECKPOINT)
    if kind is CUBE:
        from dask_scalable.api.cube import Cube

        return Cube(content, place), None
    if kind is MODEL:
        from dask_scalable.api.model import Model
        from dask_scalable.store import model_file

        return Model(model_file.from_bytes(content, place), str(place)), None
    from dask_scalable.api.model import Status
    from dask_scalable.store import checkpoint_file

    checkpoint = checkpoint_file.from_bytes(content, place)
    status = Status(
        checkpoint.progress._replace(stage="Finished")
        if checkpoint.is_finished
        else checkpoint.progress,
        checkpoint.state,
        checkpoint.files_at,
    )
    # The new rows of an update, alone, would pass for the whole.
    has_model = (
        checkpoint.job.command == "fit" and checkpoint.state and checkpoint.state.summary.rows
    )
    return status.model() if has_model else None, status


def load_model(location: Place, storage_options: Options = None) -> "Model":
    return as_model(load(location, storage_options=storage_options), location)


def as_model(stored: "Model | Cube", location: Place) -> "Model":
    from dask_scalable.api.model import Model

    if not isinstance(stored, Model):
        raise InputError(
            f"{Location.of(location)} is a cube, which has no clusters. Give a model, made by fit."
        )
    return stored
