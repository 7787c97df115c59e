"""The surroundings of a job."""

from dataclasses import dataclass

from dask_scalable.engine.running.control import Control
from dask_scalable.engine.running.executors import ClusterOptions
from dask_scalable.sources.storage.locations import Location, StorageOptions


@dataclass(frozen=True)
class RunContext:
    """What a job needs in order to run, but what its result does not depend on."""

    control: Control
    storage_options: StorageOptions = None
    placement: ClusterOptions | None = None
    checkpoint: Location | None = None
    # Of a command. Without a `checkpoint`, one is left beside it if the job breaks.
    output: Location | None = None
    is_resuming: bool = False
