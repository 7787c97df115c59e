"""Opening a stored file of any kind."""

from typing import TYPE_CHECKING

from dask_scalable.errors import InputError
from dask_scalable.sources.locations import Location, Options, Place
from dask_scalable.store.files import CUBE, MODEL, read_file

if TYPE_CHECKING:
    from dask_scalable.api.cube import Cube
    from dask_scalable.api.model import Model


def load(location: Place, *, storage_options: Options = None) -> "Model | Cube":
    """Open a model or a cube. Nothing in it is unpickled or run."""
    place = Location.of(location, storage_options)
    kind, content = read_file(place, MODEL, CUBE)
    # Each kind imports only its own code: a cube needs no compiler.
    if kind is CUBE:
        from dask_scalable.api.cube import Cube
        from dask_scalable.store import cube_file

        return Cube(cube_file.from_bytes(content, place), content)
    from dask_scalable.api.model import Model
    from dask_scalable.store import model_file

    return Model(model_file.from_bytes(content, place))


def load_model(location: Place) -> "Model":
    from dask_scalable.api.model import Model

    found = load(location)
    if not isinstance(found, Model):
        raise InputError(f"{Location.of(location)} is a cube, which has no clusters. Give a model, made by fit.")
    return found
