"""Opening a stored model, cube or checkpoint.

Each kind imports only its own code, since a cube needs no compiler.
"""

from typing import TYPE_CHECKING, NamedTuple

from dask_scalable.errors import InputError
from dask_scalable.sources.storage.locations import Location, Place, StorageOptions
from dask_scalable.store.files import CHECKPOINT, CUBE, MODEL, read_file
from dask_scalable.store.lineage import Lineage

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model, Status


class OpenedResult(NamedTuple):
    """What a stored file has to show."""

    result: "Model | Cube | None"  # None for a checkpoint that gives no model
    status: "Status | None" = None  # only for a checkpoint


def load(location: Place, *, storage_options: StorageOptions = None) -> "Model | Cube":
    """Open a model or a cube, or the best model so far of a checkpoint.

    Nothing in the file is unpickled or run.
    """
    result = open_stored(location, storage_options).result
    if result is None:
        raise InputError(
            f"The job of {Location.of(location)} has no result yet, or is no fit. "
            "`resume` gives its result."
        )
    return result


def open_stored(place: Place, storage_options: StorageOptions = None) -> OpenedResult:
    """Open a model, a cube or a checkpoint, whichever the file turns out to be."""
    location = Location.of(place, storage_options)
    kind, content = read_file(location, MODEL, CUBE, CHECKPOINT)
    if kind is CHECKPOINT:
        return _open_checkpoint(content, location)
    result = _cube_in(content, location) if kind is CUBE else _model_in(content, location)
    result._lineage = Lineage.of_file(location, content)
    return OpenedResult(result)


def _cube_in(content: bytes, location: Location) -> "Cube":
    from dask_scalable.api.cube import Cube

    return Cube(content, location)


def _model_in(content: bytes, location: Location) -> "Model":
    from dask_scalable.api.model import Model
    from dask_scalable.store import model_file

    return Model(model_file.from_bytes(content, location), str(location))


def _open_checkpoint(content: bytes, location: Location) -> OpenedResult:
    """Return a job's status and, for a fit that has read some rows, the model of those rows."""
    from dask_scalable.api.model import Status
    from dask_scalable.store import checkpoint_file

    checkpoint = checkpoint_file.from_bytes(content, location)
    progress = checkpoint.progress
    if checkpoint.is_finished:
        progress = progress._replace(stage="Finished")
    state = checkpoint.state
    status = Status(progress, state, checkpoint.files_at)
    # An update gives no model here: its new rows, alone, would pass for the whole.
    if checkpoint.job.command == "fit" and state is not None and state.summary.rows:
        return OpenedResult(status.model(), status)
    return OpenedResult(None, status)


def load_model(place: Place, storage_options: StorageOptions = None) -> "Model":
    """Open a model as `load` does, but refuse a cube."""
    return require_model(load(place, storage_options=storage_options), place)


def require_model(result: "Model | Cube", place: Place) -> "Model":
    """Return `result` if it is a model. For a cube, raise an error that names its `place`."""
    from dask_scalable.api.model import Model

    if not isinstance(result, Model):
        raise InputError(
            f"{Location.of(place)} is a cube, which has no clusters. Give a model, made by fit."
        )
    return result
