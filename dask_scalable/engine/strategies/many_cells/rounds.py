"""The rounds of a scan into many cells. Each is compressed by the cells of earlier ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from dask_scalable.engine.running.planning import STREAM_ROUND_SIZE, Plan, plan_scan
from dask_scalable.engine.running.runner import ROUNDS_IN_FLIGHT
from dask_scalable.engine.scan.rounds import Rounds, RoundStart, scan_setup
from dask_scalable.engine.strategies.many_cells.compress_pass import CompressPass
from dask_scalable.features.features import Features
from dask_scalable.models.initial_centres import InitialCentres
from dask_scalable.models.rounds import InitialModel, begin_round, end_round
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.decoding.identifiers import identifiers_among
from dask_scalable.sources.table import Table
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.quantizer import Quantizer
from dask_scalable.summary.summary import Summary


class CompressionRounds(Rounds):
    """Summarises the table's rows alone. An update's `base` gives only its geometry."""

    max_in_flight = ROUNDS_IN_FLIGHT
    stream_round_size = STREAM_ROUND_SIZE

    def __init__(
        self, table: Table, schema: Schema, settings: Settings, base: Summary | None
    ) -> None:
        self._table = table
        self._schema = schema
        self._settings = settings
        self._base = base
        setup = scan_setup(table, schema, settings, base.geometry if base else None)
        self.policy = setup.policy
        self._features = setup.features
        self._init: InitialModel = None
        if settings.model.init is not None:
            centres = InitialCentres(settings.model.init, setup.clustered)
            self._init = partial(centres.model, setup.clustered)

    def plan(self) -> Plan:
        """Return small rounds first, and then large ones."""
        width = len(self._schema.columns)
        return plan_scan(self._table, width, self._settings.scan, self._settings.model.seed)

    def first_state(self, notes: Sequence[Note]) -> ScanState:
        """Return a state without rows."""
        return ScanState.empty(self._schema, self._settings, notes)

    def begin(self, state: ScanState, number: int, planned_rows: int) -> RoundStart:
        """Return a pass that compresses rows by the driver's cells, once it has enough."""
        policy = self._current_policy(state)
        state, quantizer = begin_round(state, number, policy, self._init)
        features = self._features
        rows_known = 0
        # Only what was known two rounds ago may count, or the result would depend on timing.
        if number > 1:
            features = self._informed_features(state, quantizer)
            rows_known = state.history.rounds[number - 2].rows
        rows_so_far = planned_rows if self._table.has_exact_row_counts else rows_known
        job = CompressPass(features, policy, quantizer, rows_so_far, state.settings.model.seed)
        return RoundStart(state, job)

    def end(
        self, state: ScanState, value: Summary, *, more_to_send: bool, is_watched: bool
    ) -> ScanState:
        """Add the round's summary to the driver's. The first round shows the identifiers."""
        if not state.rounds:
            features = state.settings.features
            identifiers = identifiers_among(state.schema, features, value.rows, value.totals)
            state = replace(state, identifiers=identifiers)
        policy = self._current_policy(state)
        return end_round(
            state, value, policy, self._init, more_to_send=more_to_send, is_watched=is_watched
        )

    def with_base(self, scanned: Summary) -> list[Summary]:
        """Return the base, and the new rows with their weight."""
        assert self._base is not None
        return [self._base, scanned.reweighted(self._settings.job.recent_weight)]

    def _current_policy(self, state: ScanState) -> CompressionPolicy:
        """Return the policy with any settings that the user has changed during the scan."""
        return replace(self.policy, settings=state.settings.scan)

    def _informed_features(self, state: ScanState, quantizer: Quantizer | None) -> Features:
        """Return features that skip identifiers, and that start from the driver's categories."""
        features = replace(self._features, unread=state.identifiers)
        if quantizer is None:
            return features
        least_shares = quantizer.least_shares(self.policy.budget.categories)
        return replace(features, vocabulary=quantizer.vocabulary, least_shares=least_shares)
