"""Everything a fit leaves behind: the summary, the models on it, and what was read."""

from dataclasses import dataclass

from dask_scalable.history import Drift, History, SourceFile
from dask_scalable.models.fitting import Fit
from dask_scalable.models.record import Record
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.summary.summary import Summary


@dataclass(frozen=True)
class Scan:
    """What reading the table gave. Any model can be fitted from it."""

    schema: Schema
    summary: Summary
    files: tuple[SourceFile, ...]
    notes: tuple[str, ...]
    history: History


@dataclass(frozen=True)
class Clustering:
    scan: Scan
    settings: Settings
    space: Space
    fits: tuple[Fit, ...]
    chosen: int
    reason: str
    passes: int
    selection: Record | None  # how K was chosen, unless it was given
    drift: Drift | None = None  # after an update or a merge

    @property
    def fit(self) -> Fit:
        return self.fits[self.chosen]
