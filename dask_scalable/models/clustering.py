"""Everything a fit leaves behind: the summary, the models on it, and what was read."""

from dataclasses import dataclass
from typing import NamedTuple

from dask_scalable.models.fitting import Fit
from dask_scalable.models.record import Record
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.summary.summary import Summary


class SourceFile(NamedTuple):
    location: str  # without secrets
    size: int
    rows: int


@dataclass(frozen=True)
class Scan:
    """What reading the table gave. Any model can be fitted from it."""

    schema: Schema
    summary: Summary
    files: tuple[SourceFile, ...]
    notes: tuple[str, ...]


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

    @property
    def fit(self) -> Fit:
        return self.fits[self.chosen]
