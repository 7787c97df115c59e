"""The rounds of a scan of vectors: the first finds the centres, and the others fill them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_scalable.engine.running.allocator import release_memory
from dask_scalable.engine.running.planning import Plan, plan_scan
from dask_scalable.engine.running.threads import map_in_threads, one_blas_thread
from dask_scalable.engine.scan.rounds import Rounds, RoundStart, scan_setup
from dask_scalable.engine.strategies.cell_per_cluster.passes import (
    AssignPass,
    Gathered,
    GatherPass,
    VectorSearch,
)
from dask_scalable.engine.strategies.cell_per_cluster.shuffled_start import StartPass
from dask_scalable.engine.strategies.cell_per_cluster.start import Started, Starter
from dask_scalable.errors import InputError
from dask_scalable.features.space import Space
from dask_scalable.history import Round
from dask_scalable.models.scan_state import ScanState
from dask_scalable.models.vectors.from_cells import cell_vectors, merge_cells_down
from dask_scalable.models.vectors.index import CentreIndex
from dask_scalable.models.vectors.two_level import MAX_K_FOR_STEPS
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.sources.objects.streams import STREAM_PARTITION_VALUES
from dask_scalable.sources.table import Table
from dask_scalable.summary.budget import Budget
from dask_scalable.summary.summary import Summary, combine

_MB = 10**6
# Of float32 vectors: in the first round, on which the centres are started, and in each later one.
_ROUND_BYTES = 400 * _MB
# After this many rounds, which only add to sums, they grow so as to fill a cluster.
_ROUNDS_OF_EVEN_SIZE = 16
# What one number of a centre costs, over the states, the parts in flight and the fit.
_BYTES_PER_CENTRE_VALUE = 100
_BYTES_BESIDE_CENTRES = 300 * _MB
_BATCH_VALUES = 2**19
_MIN_BATCH_ROWS = 256
_SAMPLE_BYTES = 8 * _MB
_MAX_SAMPLE_ROWS = 65_536
# A row whose squared distance is this many times the usual is of a group not seen before.
_FAR_FACTOR = 2.5


def memory_needed(k: int, n_numeric: int) -> int:
    """Return the least bound on memory under which k centres of this width can be scanned for."""
    return _BYTES_PER_CENTRE_VALUE * k * n_numeric + _BYTES_BESIDE_CENTRES


class AssignmentRounds(Rounds):
    """Keeps k cells throughout. An update goes on from the cells of its `base`."""

    # A round is assigned to the means of all rounds before it.
    max_in_flight = 1

    def __init__(
        self, table: Table, schema: Schema, settings: Settings, base: Summary | None
    ) -> None:
        self._table = table
        self._schema = schema
        self._settings = settings
        self._base = base
        self._k = max(len(base.cells) if base else 0, *settings.model.k)
        # Steps in memory are cheaper than passes, so `refine` asks for more of them too.
        self._search = VectorSearch(settings.model.seed, is_thorough=settings.job.refine > 0)
        self._round_rows = _round_rows(self._k, len(schema.numeric), settings.scan.memory)
        round_values = 4 * self._round_rows * len(schema.columns)
        self.stream_round_size = max(round_values // STREAM_PARTITION_VALUES, 1)

        # The size of the rounds sees to the bound on memory.
        unbounded = settings.adjusted(memory=None)
        setup = scan_setup(table, schema, unbounded, base.geometry if base else None)
        self._features = setup.features
        self.policy = replace(setup.policy, budget=self._budget_from(setup.policy.budget))

    def plan(self) -> Plan:
        """Return rounds whose rows fit in memory together."""
        # Told of wider rows, the table gives smaller partitions.
        width = 4 * len(self._schema.columns)
        plan = plan_scan(self._table, width, self._settings.scan, self._settings.model.seed)
        if not isinstance(plan.partitions, list):
            return plan
        sizes = [0]
        round_rows = 0
        for partition in plan.partitions:
            rows = partition.n_rows or self._round_rows // 8
            # An even round may be a twentieth too large. Later ones grow with their number.
            growth = 1.05 if len(sizes) < _ROUNDS_OF_EVEN_SIZE else len(sizes) / 8
            if sizes[-1] and round_rows + rows > self._round_rows * growth:
                sizes.append(0)
                round_rows = 0
            sizes[-1] += 1
            round_rows += rows
        return plan._replace(round_sizes=sizes)

    def first_state(self, notes: Sequence[Note]) -> ScanState:
        """Return a state without rows, or with those of the base."""
        state = ScanState.empty(self._schema, self._settings, notes)
        if self._base is None:
            return state
        return replace(state, summary=self._base, space=self._space_of(self._base))

    def begin(self, state: ScanState, number: int, planned_rows: int) -> RoundStart:
        """Return a pass that starts the centres, or once there are enough rows, fills them."""
        gather = self._gather_pass(state, planned_rows)
        if self._base is not None or state.summary.rows >= 2 * self._k:
            return RoundStart(state, self._assign_pass(state, gather))
        if self._k > MAX_K_FOR_STEPS:
            return RoundStart(state, StartPass(gather, self._starter(state)))
        # A smaller K gains by steps over all of the round's rows, which the driver takes.
        return RoundStart(state, gather)

    def end(
        self,
        state: ScanState,
        value: Gathered | Started | Summary,
        *,
        more_to_send: bool,
        is_watched: bool,
    ) -> ScanState:
        """Add the round's cells to the driver's, and merge any beyond k."""
        release_memory()
        with one_blas_thread():
            if isinstance(value, Gathered):
                value = self._starter(state).in_memory(value, map_in_threads)
            if isinstance(value, Started):
                state = replace(state, identifiers=value.identifiers)
                value = value.summary
            summary = self._with_part(state, value)
        summary = replace(summary, word=np.full(len(summary.cells), -1))
        summary = self.policy.with_thinned_sample(summary)
        space = self._space_of(summary)
        record = Round(summary.rows, _mean_squared_distance(summary, space), None)
        return replace(state, summary=summary, space=space).with_round(record)

    def with_base(self, scanned: Summary) -> list[Summary]:
        """Return the scan's summary alone, since it began with the base's rows."""
        return [scanned]

    def _budget_from(self, usual: Budget) -> Budget:
        """Return a budget of k cells, with a sample and batches that suit wide rows."""
        width = len(self._schema.numeric)
        sample = self._settings.scan.sample
        if sample is None:
            sample = min(usual.sample, _SAMPLE_BYTES // (8 * width), _MAX_SAMPLE_ROWS)
        batch_rows = max(_BATCH_VALUES // width, _MIN_BATCH_ROWS)
        return replace(usual, cells=self._k, sample=sample, batch_rows=batch_rows)

    def _space_of(self, summary: Summary) -> Space:
        return Space.of_summary(summary, self.policy.is_standardised)

    def _starter(self, state: ScanState) -> Starter:
        return Starter(
            schema=state.schema,
            settings=state.settings.features,
            policy=self.policy,
            search=self._search,
            k=self._k,
            identifiers=state.identifiers if state.rounds else None,
            is_rereadable=self._table.is_rereadable,
            is_cosine=self._features.is_cosine,
        )

    def _gather_pass(self, state: ScanState, planned_rows: int) -> GatherPass:
        """Return a pass that reads the round's vectors, and samples its share of them."""
        if self._table.has_exact_row_counts:
            rows_so_far = planned_rows + (self._base.rows if self._base else 0)
        else:
            rows_so_far = max(state.summary.rows, self._k)
        budget = self.policy.budget
        weights, _ = self.policy.geometry.weights(
            len(self._schema.numeric), len(self._schema.categorical)
        )
        return GatherPass(
            features=replace(self._features, unread=state.identifiers),
            budget=budget,
            is_feature=weights > 0,
            sampling_rate=min(budget.sample / max(rows_so_far, 1), 1.0),
            seed=self._search.seed,
        )

    def _assign_pass(self, state: ScanState, gather: GatherPass) -> AssignPass:
        """Return a pass that adds rows to the cells of the state."""
        summary = state.summary
        space = state.space
        is_cosine = self._features.is_cosine
        with one_blas_thread():
            index = CentreIndex.of(cell_vectors(summary.features, space, is_cosine), map_in_threads)

        # A new row lies further from a mean than the few rows that made it do, and further still
        # from the mean's direction.
        n_cells = len(summary.cells)
        inflation = (summary.rows + n_cells) / max(summary.rows - n_cells, 1)
        if is_cosine:
            inflation *= 2
        usual_squared_distance = _mean_squared_distance(summary, space) * inflation
        return AssignPass(
            gather=replace(gather, centre=space.origin + space.centre, factor=1 / space.scale),
            frame=Summary.empty(
                summary.origin, summary.vocabulary, full_scatter=False, geometry=summary.geometry
            ),
            index=index,
            heaviest=int(summary.cells.weight.argmax()),
            far_squared_distance=_FAR_FACTOR * usual_squared_distance,
            search=self._search,
        )

    def _with_part(self, state: ScanState, part: Summary) -> Summary:
        """Return the state's summary with a round's cells, as at most k cells."""
        summary = part
        if state.rounds or self._base:
            earlier = replace(state.summary, word=np.arange(len(state.summary.cells)))
            summary = combine([earlier, part.reweighted(self._settings.job.recent_weight)])
        summary = summary.with_top_categories(self.policy.budget.categories)
        return with_at_most(self._k, summary, self.policy.is_standardised, self._features.is_cosine)


def with_at_most(k: int, summary: Summary, is_standardised: bool, is_cosine: bool) -> Summary:
    """Return the summary with its nearest cells merged, until there are no more than k."""
    if len(summary.cells) <= k:
        return summary
    space = Space.of_summary(summary, is_standardised)
    return summary.regrouped(merge_cells_down(summary.features, space, k, is_cosine))


def _round_rows(k: int, n_numeric: int, memory: int | None) -> int:
    """Return the rows of a round: as many as there is room for, but at least two a centre."""
    room = _ROUND_BYTES
    if memory is not None:
        needed = memory_needed(k, n_numeric)
        if memory < needed:
            raise InputError(
                f"<<memory={memory / _MB:g}MB>> is too little for this table and K. "
                f"Give {math.ceil(needed / _MB)}MB."
            )
        room = min(room, (memory - needed + 100 * _MB) // 3)
    row_bytes = 4 * n_numeric + 40
    return max(room // row_bytes, 2 * k)


def _mean_squared_distance(summary: Summary, space: Space) -> float:
    """Return that of a row from the mean of its cell, in the scaled space."""
    cells = summary.features.cells
    scatter = np.einsum("kd,d->", cells.scatter, space.scale**-2.0)
    return float(scatter / (cells.weight.sum() or 1.0))
