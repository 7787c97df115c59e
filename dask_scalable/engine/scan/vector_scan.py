"""The scan for wide rows and a large K: one cell a cluster, started on the first round, and filled by matrix products.

In hundreds of dimensions a small cell is nearly as wide as its cluster, so the usual summary would gain nothing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from dask_scalable.engine.running.allocator import release_memory
from dask_scalable.engine.running.executors import one_blas_thread
from dask_scalable.engine.running.passes import Pass, Runner, Shuffle, in_threads
from dask_scalable.engine.running.planning import Plan, plan_of
from dask_scalable.engine.scan.scanner import Scanner
from dask_scalable.engine.scan.vector_fit import is_for_cells
from dask_scalable.engine.scan.vector_passes import AssignPass, Gathered, GatherPass
from dask_scalable.engine.scan.vector_start import Start, Started, StartPass, too_large
from dask_scalable.errors import InputError
from dask_scalable.features.space import Space
from dask_scalable.history import Round
from dask_scalable.models.from_cells import cell_vectors, fewer_cells
from dask_scalable.models.rounds import ScanState
from dask_scalable.models.two_level import MOST_K_FOR_STEPS, CentreIndex
from dask_scalable.notes import Note
from dask_scalable.schema import NUMERIC_KINDS, Schema
from dask_scalable.settings import MAX_K_WITH_CELLS, Section, Settings, names_in
from dask_scalable.sources.objects.streams import PARTITION_VALUES
from dask_scalable.sources.table import Table
from dask_scalable.summary.summary import Summary, combine

_FEWEST_COLUMNS, _FEWEST_CLUSTERS, _FEWEST_ROWS = 64, 64, 20_000
# Of float32 vectors: the first round, on which the centres are started, and each later one.
_ROUND_BYTES = 400 * 10**6
# What a number of a centre costs, over the states, the parts in flight and the fit.
_BYTES_OF_A_CENTRE = 100
# A row whose squared distance is this many times the usual is of a group that earlier rounds lacked.
_FAR = 2.5


def suits_vector_scan(table: Table, schema: Schema, settings: Settings) -> bool:
    k, weights = max(settings.model.k, default=0), dict(settings.model.column_weights)
    clustered = [
        c
        for c in schema.columns
        if c.source not in settings.features.describe
        and weights.get(c.name, weights.get(c.source, 1))
    ]
    # Text may yet turn out to be an identifier, which a table that can be read again has time to show.
    texts = [
        c
        for c in clustered
        if c.kind == "text"
        and c.source not in settings.features.named_columns
        and table.is_rereadable
    ]
    numeric = sum(column.kind in NUMERIC_KINDS for column in clustered)
    others = [*names_in(Section.COMPRESSION), "init", "restarts", "min_share", "stop", "cells"]
    is_plain = (
        is_for_cells(settings) and not settings.model.is_auto and not settings.non_default(others)
    )
    is_possible = is_plain and numeric + len(texts) == len(clustered) and numeric > 0
    if k > MAX_K_WITH_CELLS and not is_possible:
        raise InputError(too_large(k))
    is_large = (
        numeric >= _FEWEST_COLUMNS and k >= _FEWEST_CLUSTERS and not 0 < table.rows < _FEWEST_ROWS
    )
    has_room = settings.scan.memory is None or settings.scan.memory >= _bytes_needed(
        k, len(schema.numeric)
    )
    return is_possible and ((is_large and has_room) or k > MAX_K_WITH_CELLS)


def _bytes_needed(k: int, width: int) -> int:
    return _BYTES_OF_A_CENTRE * k * width + 3 * 10**8


class VectorScanner(Scanner):
    """An update gives the summary that it goes on from, as `base`."""

    # A round is assigned to the means of all rounds before it.
    _in_flight = 1

    def __init__(
        self,
        table: Table,
        schema: Schema,
        settings: Settings,
        runner: Runner,
        base: Summary | None = None,
    ) -> None:
        self._base, self._k, self._settings = (
            base,
            len(base.cells) if base else max(settings.model.k),
            settings,
        )
        self._k, width = max(self._k, *settings.model.k), len(schema.numeric)
        needed = _bytes_needed(self._k, width)
        if settings.scan.memory is not None and settings.scan.memory < needed:
            raise InputError(
                f"<<memory={settings.scan.memory / 10**6:g}MB>> is too little for this table and K. Give "
                f"{-(-needed // 10**6)}MB."
            )
        room = (
            min(_ROUND_BYTES, (settings.scan.memory - needed + 10**8) // 3)
            if settings.scan.memory
            else _ROUND_BYTES
        )
        self._round_rows = max(room // (4 * width + 40), 2 * self._k)
        super().__init__(
            table, schema, settings.adjusted(memory=None), runner, base.geometry if base else None
        )
        budget = self.policy.budget
        sample = (
            settings.scan.sample
            if settings.scan.sample is not None
            else min(budget.sample, 8 * 10**6 // (8 * width), 65_536)
        )
        self.policy = replace(
            self.policy,
            budget=replace(
                budget, cells=self._k, sample=sample, batch_rows=max(2**19 // width, 256)
            ),
        )
        self._weights = self.policy.geometry.weights(width, len(schema.categorical))

    def _plan_for(self, table: Table) -> Plan:
        plan = plan_of(table, 4 * len(self._schema.columns), self.policy.settings)
        if not isinstance(plan.partitions, list):
            return plan
        sizes, rows = [0], 0
        for partition in plan.partitions:
            own = partition.rows or self._round_rows // 8
            # Later rounds only add to sums, and may grow to fill a cluster.
            if sizes[-1] and rows + own > self._round_rows * (
                1.05 if len(sizes) < 16 else len(sizes) / 8
            ):
                sizes, rows = [*sizes, 0], 0
            sizes[-1], rows = sizes[-1] + 1, rows + own
        return plan._replace(sizes=sizes)

    def _stream_rounds(self) -> Iterable[int]:
        return repeat(max(self._round_rows * len(self._schema.columns) * 4 // PARTITION_VALUES, 1))

    def _first_state(self, notes: Sequence[Note]) -> ScanState:
        state = replace(super()._first_state(notes), settings=self._settings)
        return (
            state
            if self._base is None
            else replace(
                state, summary=self._base, space=Space.of(self._base, self.policy.standard)
            )
        )

    def _begin_round(
        self, state: ScanState, number: int, planned_rows: int
    ) -> tuple[ScanState, Pass[Any] | Shuffle]:
        summary, space, known = state.summary, state.space, self._base.rows if self._base else 0
        rate = min(
            self.policy.budget.sample
            / max(known + planned_rows if self._table.is_exact else max(summary.rows, self._k), 1),
            1.0,
        )
        gather = GatherPass(
            replace(self._features, unread=state.identifiers),
            self.policy,
            self._weights[0] > 0,
            rate,
        )
        if summary.rows < 2 * self._k and self._base is None:
            return state, StartPass(
                gather, self._start(state)
            ) if self._k > MOST_K_FOR_STEPS else gather
        features, is_cosine = summary.features, self._features.is_cosine
        with one_blas_thread():
            index = CentreIndex.of(cell_vectors(features, space, is_cosine), in_threads)
        gather = replace(gather, centre=space.origin + space.centre, factor=1 / space.scale)
        usual = float(
            np.einsum("kd,d->", features.cells.scatter, space.scale**-2.0)
            / features.cells.weight.sum()
        )
        # A new row lies further from a mean than the few rows that made it, and further still from its direction.
        usual *= (
            (summary.rows + len(summary.cells))
            / max(summary.rows - len(summary.cells), 1)
            * (1 + is_cosine)
        )
        frame = Summary.empty(summary.origin, summary.vocabulary, False, summary.geometry)
        return state, AssignPass(
            gather, frame, index, int(summary.cells.weight.argmax()), _FAR * usual
        )

    def _start(self, state: ScanState) -> Start:
        identifiers = state.identifiers if state.rounds else None
        policy = replace(self.policy, settings=state.settings)
        return Start(state.schema, policy, self._k, identifiers, self._table.is_rereadable)

    def _with_round(self, state: ScanState, part: Any, will_quantize: bool) -> ScanState:
        release_memory()
        with one_blas_thread():
            if isinstance(part, Gathered):
                part = self._start(state).in_memory(part, in_threads)
            if isinstance(part, Started):
                state, part = replace(state, identifiers=part.identifiers), part.summary
            parts = [
                replace(state.summary, word=np.arange(len(state.summary.cells))),
                part.reweighted(self._settings.job.recent_weight),
            ]
            summary = (combine(parts) if state.rounds or self._base else part).folded(
                self.policy.budget.categories
            )
            if len(summary.cells) > self._k:
                space = Space.of(summary, self.policy.standard)
                summary = summary.regrouped(
                    fewer_cells(summary.features, space, self._k, self._features.is_cosine)
                )
        summary = self.policy.thinned(replace(summary, word=np.full(len(summary.cells), -1)))
        space, cells = Space.of(summary, self.policy.standard), summary.features.cells
        energy = float(
            np.einsum("kd,d->", cells.scatter, space.scale**-2.0) / (cells.weight.sum() or 1.0)
        )
        return replace(
            state,
            summary=summary,
            space=space,
            history=replace(
                state.history, rounds=[*state.history.rounds, Round(summary.rows, energy, None)]
            ),
        )
