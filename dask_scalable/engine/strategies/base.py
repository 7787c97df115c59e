"""What a job needs of a strategy: its rounds, and the models on the summary that they make."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from dask_scalable.engine.scan.rounds import Rounds
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points
from dask_scalable.models.family import Fit
from dask_scalable.models.results.clustering import Clustering, Scan
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.selection.selector import Selector
from dask_scalable.settings import Settings
from dask_scalable.sources.table import Table
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.summary import Summary


class UnsuitedTable(Exception):
    """The first round shows that the strategy does not suit the table after all."""


class Draft(ABC):
    """Models that are fitted on a summary, and that exact passes over the table may still move."""

    scan: Scan
    space: Space
    fits: list[Fit[Any]]
    budget: Budget  # of an exact pass
    selector: Selector | None = None  # if K or the family was chosen
    outliers: Points | None = None  # cells whose rows an exact pass leaves out

    def allows(self, fit: Fit[Any]) -> bool:
        """Return whether an exact pass may move a model to this."""
        return True

    @abstractmethod
    def finished(self, fits: list[Fit[Any]], passes: int, notes: Sequence[Note]) -> Clustering:
        """Return the result, with the models as they are after `passes`, and these added notes."""


class Joining(NamedTuple):
    """The rows that an update or a merge brings together."""

    base: Clustering  # whose clusters keep their numbers
    summaries: Sequence[Summary]  # of all rows, the base's first
    scan: Scan  # the joint files, notes and history; its summary is yet to be replaced
    settings: Settings
    n_new_files: int
    decay: float = 1.0  # by which the base's rows were multiplied
    may_rescale: bool = False  # whether skewed columns may be chosen anew


class Strategy(ABC):
    """A kind of summary: how a scan makes it, and how models are fitted on it."""

    @abstractmethod
    def rounds(
        self, table: Table, schema: Schema, settings: Settings, base: Summary | None = None
    ) -> Rounds:
        """Return the rounds of a scan. An update gives the summary of its old rows as `base`."""

    @abstractmethod
    def draft(self, scan: Scan, state: ScanState, policy: CompressionPolicy) -> Draft:
        """Fit the models at the end of a scan, which had this last state and policy."""

    @abstractmethod
    def fit(self, scan: Scan, settings: Settings) -> Clustering:
        """Fit the models on a summary alone."""

    @abstractmethod
    def refit(self, base: Clustering, scan: Scan, settings: Settings) -> Clustering:
        """Fit other models on the `scan` of `base`, whose summary's size is to last."""

    @abstractmethod
    def join(self, joining: Joining) -> Clustering:
        """Fit the base's models again, on the joint summary, and record their drift."""

    @abstractmethod
    def buffer_use(self, state: ScanState) -> dict[str, Any]:
        """Return the sizes of a running scan's DS, CS and RS, and its capacity in cells."""

    def notes_on_new_rows(self, old: Scan, new: Summary) -> list[Note]:
        """Return what an update should say of its new rows."""
        return []
