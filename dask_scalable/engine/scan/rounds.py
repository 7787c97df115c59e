"""What the scan's loop needs of a strategy, and the set-up that all strategies share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from dask_scalable.engine.running.passes import Pass
from dask_scalable.engine.running.planning import Plan
from dask_scalable.errors import InputError
from dask_scalable.features.features import Features
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.table import Table
from dask_scalable.summary.geometry import Geometry
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.summary import Summary


class RoundStart(NamedTuple):
    """A round that is ready to be sent, and the state that knows of it."""

    state: ScanState
    job: Pass[Any]


class Rounds(ABC):
    """One strategy's rounds on one table. The state is never held here, only passed through."""

    # How many rounds may be out at once.
    max_in_flight: ClassVar[int]

    policy: CompressionPolicy
    stream_round_size: int  # in partitions, for a table that cannot be planned

    @abstractmethod
    def plan(self) -> Plan:
        """Return the order of the table's partitions, and the sizes of the rounds."""

    @abstractmethod
    def first_state(self, notes: Sequence[Note]) -> ScanState:
        """Return the state before the first round."""

    @abstractmethod
    def begin(self, state: ScanState, number: int, planned_rows: int) -> RoundStart:
        """Return the workers' job in round `number`, by whose end `planned_rows` will be read."""

    @abstractmethod
    def end(
        self, state: ScanState, value: Any, *, more_to_send: bool, is_watched: bool
    ) -> ScanState:
        """Return the state with the `value` of the next round's job in it."""

    @abstractmethod
    def with_base(self, scanned: Summary) -> list[Summary]:
        """Return summaries that together hold an update's old and new rows, the old ones first."""


class ScanSetup(NamedTuple):
    """How a scan reads and weighs the table's columns."""

    policy: CompressionPolicy
    clustered: Schema  # the columns that count in distances
    features: Features


def scan_setup(
    table: Table, schema: Schema, settings: Settings, geometry: Geometry | None
) -> ScanSetup:
    """Set up a scan of these columns. An update gives the `geometry` that its model has."""
    page_bytes = table.reader_bytes(schema.sources) if settings.scan.memory else 0
    policy = CompressionPolicy.of(settings, schema, page_bytes)
    if geometry is not None:
        policy = replace(policy, geometry=geometry, chooses_scales=False)

    n_numeric_with_copies = len(schema.numeric) + len(policy.geometry.log_scales)
    weights = policy.geometry.weights(n_numeric_with_copies, len(schema.categorical))
    clustered = schema.without_zero_weights(*weights)
    check_any_clustered(clustered)

    features = replace(
        Features.for_first_pass(schema, settings.features.missing, policy.budget.categories),
        described=frozenset(schema.names) - set(clustered.names),
        has_ids=True,
        is_cosine=settings.model.is_cosine,
    )
    return ScanSetup(policy, clustered, features)


def check_any_clustered(clustered: Schema) -> None:
    """Refuse weights that leave nothing to cluster on."""
    if not clustered.columns:
        raise InputError(
            "<<column_weights>> leaves no column to cluster on. Give one a weight above 0."
        )
