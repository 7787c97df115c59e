"""The driver's side of a round: each step takes the scan's state and returns the next."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.history import Change, History, Round, Skipped
from dask_scalable.kernels.kmeans import between
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search
from dask_scalable.models.family import Candidate
from dask_scalable.models.fitting import candidates
from dask_scalable.models.kmeans import KMeans, lloyd
from dask_scalable.notes import Note
from dask_scalable.schema import Schema
from dask_scalable.settings import ScanSettings, Settings
from dask_scalable.summary.codebook import MAX_KMEANS_PP, build_codebook
from dask_scalable.summary.compress import CompressionPolicy, Quantizer
from dask_scalable.summary.primary import Clusters, PrimaryRule
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.summary import Summary, compact
from dask_scalable.summary.vocabulary import Vocabulary

_EFFORT_IN_A_ROUND, _EFFORT_AT_LARGE_K = 0.015, 0.1
InitialModel = Callable[[Space], KMeans] | None


class QuantizerInputs(NamedTuple):
    """What a round's quantizer is made from, and where each of its words stands in the summary now."""

    summary: Summary  # without its sample
    labels: list[Ints]  # of its cells, by each guiding model
    cell_of_word: Ints | None  # None for one DS cell per cluster


class RunningModel(NamedTuple):
    model: KMeans
    rounds: list[Round]


@dataclass(frozen=True)
class ScanState:
    """The summary of all rounds so far, and K-means models that follow it.

    Under the code book one model, the largest, is enough to guide the workers. The other rules ask every model.
    Models that only a stop rule or a watcher wants have no effect on the summary.
    """

    schema: Schema
    settings: Settings
    notes: tuple[Note, ...]
    summary: Summary
    space: Space  # of its features
    running_models: Mapping[Candidate, RunningModel] = field(default_factory=dict)
    in_flight: Mapping[int, QuantizerInputs] = field(default_factory=dict)  # by round
    identifiers: frozenset[str] = frozenset()
    history: History = field(default_factory=History)
    unlike: int = 0  # the rounds up to the last whose rows differed from those before
    skipped: Skipped = field(default_factory=lambda: Skipped([], 0))

    @staticmethod
    def empty(schema: Schema, settings: Settings, notes: Sequence[Note]) -> "ScanState":
        summary = Summary.empty(
            np.zeros(len(schema.numeric)), Vocabulary(len(schema.categorical)), False
        )
        return ScanState(schema, settings, tuple(notes), summary, Space.of(summary, False))

    @property
    def rounds(self) -> int:
        return len(self.history.rounds)

    @property
    def candidates(self) -> list[Candidate]:
        return candidates(self.settings.model) or [
            Candidate(self.settings.model.families[0], self.settings.model.planned_k, 0)
        ]

    @property
    def lead(self) -> Candidate:
        return max(self.candidates, key=lambda candidate: candidate.k)

    @property
    def guiding(self) -> list[Candidate]:
        return self.candidates if self.settings.scan.uses_primary_rule else [self.lead]

    @cached_property
    def labels(self) -> list[Ints]:
        """Of the cells, by each running model."""
        points = self.space.points_of_cells(self.summary.features.cells)
        return [own.model.label(points) for own in self.running_models.values()]

    @cached_property
    def owned(self) -> Summary:
        """The summary with its DS settled, as it is at the end of a job."""
        policy = CompressionPolicy.of(self.settings, self.schema)
        return (
            with_owners(self.summary, self.labels, policy) if self.running_models else self.summary
        )

    def starts(self, space: Space) -> dict[Candidate, KMeans]:
        """The models that were searched for in every round."""
        searched = (
            c
            for c in self.guiding
            if c in self.running_models
            and c.k <= MAX_KMEANS_PP
            and len(space.origin) == len(self.space.origin)
            and space.vocabulary.columns == self.space.vocabulary.columns
        )
        return {c: self.running_models[c].model.in_space(self.space, space) for c in searched}

    def changed(self, round_number: int, changes: dict[str, Any]) -> "ScanState":
        history = replace(
            self.history, changes=[*self.history.changes, Change(round_number + 1, changes)]
        )
        return replace(self, settings=self.settings.with_given(changes), history=history)


def begin_round(
    state: ScanState, number: int, policy: CompressionPolicy, init: InitialModel
) -> tuple[ScanState, Quantizer | None]:
    """The quantizer is None while every row still has a cell of its own."""
    summary, inputs = state.summary, state.in_flight.get(number)
    # A round that was in flight at a checkpoint is sent again as it was.
    if number > state.rounds and summary.rows > policy.budget.cells:
        labels = [np.zeros(len(summary.cells), np.int64)]
        if state.settings.scan.uses_primary_rule or state.lead.k <= MAX_KMEANS_PP:
            points, known = (
                state.space.points_of_cells(summary.features.cells),
                state.running_models,
            )
            models = [
                known.get(c) or _step(state, c, summary, state.space, points, init, True)
                for c in state.guiding
            ]
            labels = [own.model.label(points) for own in models]
        inputs = QuantizerInputs(replace(summary, sample=summary.sample.thinned(0.0)), labels, None)
        summary = (
            with_owners(summary, labels, policy)
            if state.settings.scan.ds_cells == "one"
            else summary
        )
    if inputs is None:
        return state, None
    basis, codebook = inputs.summary, None
    rule, projection = primary_rule(
        basis, inputs.labels if state.settings.scan.uses_primary_rule else [], policy
    )
    if state.settings.scan.ds_cells != "one":
        codebook, cells = build_codebook(
            basis.cells, projection, max(inputs.labels, key=np.max), number
        )
        inputs = inputs._replace(cell_of_word=cells) if inputs.cell_of_word is None else inputs
    quantizer = Quantizer(
        basis.origin,
        basis.vocabulary,
        basis.geometry,
        basis.whole,
        projection,
        codebook,
        rule if state.settings.scan.uses_primary_rule else None,
    )
    return replace(state, summary=summary, in_flight={**state.in_flight, number: inputs}), quantizer


def end_round(
    state: ScanState,
    part: Summary,
    policy: CompressionPolicy,
    init: InitialModel,
    will_quantize: bool,
    is_watched: bool,
) -> ScanState:
    """Add the next round's summary, bring the whole back within the budget, and move the models."""
    is_unlike, (summary, in_flight) = _differ(state.summary, part), _joined(state, part, policy)
    # Workers follow the driver's transforms from its first quantizer on, so these are settled before that.
    summary = summary if state.summary.rows > policy.budget.cells else policy.rescaled(summary)
    space, models = Space.of(summary, policy.standard), {}
    if summary.rows:
        points, searched = (
            space.points_of_cells(summary.features.cells),
            state.guiding * will_quantize,
        )
        wanted = (
            state.candidates if is_watched or state.settings.scan.stop != "never" else state.guiding
        )
        models = {
            c: _step(state, c, summary, space, points, init, c in searched, is_unlike)
            for c in wanted
        }
    rounds = [
        *state.history.rounds,
        models[state.lead].rounds[-1] if models else Round(0, 0.0, None),
    ]
    state = replace(state, summary=summary, space=space, running_models=models, in_flight=in_flight)
    return replace(
        state,
        history=replace(state.history, rounds=rounds),
        unlike=len(rounds) if is_unlike else state.unlike,
    )


def _joined(
    state: ScanState, part: Summary, policy: CompressionPolicy
) -> tuple[Summary, dict[int, QuantizerInputs]]:
    inputs = state.in_flight.get(state.rounds)
    if inputs is not None and inputs.cell_of_word is None:
        owners = np.repeat(
            np.arange(len(inputs.labels)), [len(np.unique(label)) for label in inputs.labels]
        )
        part = replace(part, owner=np.where(part.word >= 0, owners[part.word], -1))
    if state.rounds:
        part = state.summary.with_parts([part], None if inputs is None else inputs.cell_of_word)
    summary, place = policy.reduce(part, part.owner < 0, policy.budget.cells)
    later = {
        number: own
        if own.cell_of_word is None
        else own._replace(cell_of_word=place[own.cell_of_word])
        for number, own in state.in_flight.items()
        if number > state.rounds
    }
    return summary, later


def _step(
    state: ScanState,
    candidate: Candidate,
    summary: Summary,
    space: Space,
    points: Points,
    init: InitialModel,
    search: bool,
    is_unlike: bool = False,
) -> RunningModel:
    """Extended K-means on the summary's cells, from where the state has the model."""
    before, k = state.running_models.get(candidate), candidate.k
    old = before.model.in_space(state.space, space) if before else None
    random = np.random.default_rng(
        [state.settings.model.seed, 2, state.rounds, k, candidate.restart]
    )
    if init is not None:
        found = lloyd(points, old or init(space), 50, 1e-4)
    elif k > MAX_KMEANS_PP:
        start = (
            old
            if old and len(old) == k and not is_unlike
            else kmeans_search.seed_by_merging(summary.features, space, k)
        )
        found = lloyd(
            points, start, kmeans_search.steps_in(_EFFORT_AT_LARGE_K, points, k, 1, 10), 1e-3
        )
    elif search:
        found = kmeans_search.search(
            points, kmeans_search.seed(points, k, random, old), random, _EFFORT_IN_A_ROUND, 1
        )
    else:
        found = lloyd(points, kmeans_search.seed(points, k, random, old), 10, 1e-3)
    energy, movement = found.error / float(points.weight.sum()), None
    if old is not None:
        movement = _movement(
            old, found.model, np.bincount(found.label, points.weight, len(found.model)), energy
        )
    return RunningModel(
        found.model,
        [*(before.rounds if before else ()), Round(int(points.rows.sum()), energy, movement)],
    )


def primary_rule(
    summary: Summary, labels: list[Ints], policy: CompressionPolicy
) -> tuple[PrimaryRule, Projection]:
    """The rule for the models that give the cells these labels."""
    projection = Projection.for_cells(summary.cells, summary, policy.standard)
    clusters = [Clusters.of(summary.cells, label, projection) for label in labels]
    return PrimaryRule(clusters, policy.settings.scan, projection.unit), projection


def with_owners(summary: Summary, labels: list[Ints], policy: CompressionPolicy) -> Summary:
    """Give each settled cell to the one model that it fits best. With one DS cell per cluster, join them."""
    if summary.rows <= policy.budget.cells and summary.rows == len(summary.cells):
        return summary
    rule, projection = primary_rule(summary, labels, policy)
    one_cell = policy.settings.scan.ds_cells == "one"
    open_ = np.flatnonzero(summary.owner < 0 if one_cell else summary.cells.rows > 1)
    slot = rule.slots(projection.of_cells(summary.cells.take(open_)))
    owner = summary.owner.copy() if one_cell else np.full(len(summary.cells), -1)
    owner[open_] = np.where(slot >= 0, rule.owners[slot], -1)
    summary = replace(summary, owner=owner)
    if not one_cell:
        return summary
    cell, width = np.arange(len(owner)), max(int(label.max()) for label in labels) + 1
    cluster = owner * width + np.stack(labels)[owner, cell]
    return summary.regrouped(compact(np.where(owner >= 0, cluster, len(labels) * width + cell)))


def _movement(old: KMeans, new: KMeans, weight: Floats, energy: float) -> float:
    """The mean distance of a row's centre from the nearest old one, over that of a row from its centre."""
    steps = np.sqrt(between(new.places, old.places).min(axis=1))
    moved = float((steps * weight).sum() / weight.sum())
    return min(moved / max(energy**0.5, 1e-300), 1e6) if moved else 0.0


def _differ(state: Summary, part: Summary) -> bool:
    """Whether a round's mean or category shares are further from the earlier rows' than chance and triviality allow."""
    if not state.rows or not part.rows:
        return False
    state, part = state.in_table_units, part.in_table_units
    old, new = state.whole, part.whole
    step, variance = (
        new.mean[0] + (part.origin - state.origin) - old.mean[0],
        (old.variance[0] + new.variance[0]) / 2,
    )
    step = step * ((old.known_weight[0] > 0) & (new.known_weight[0] > 0))
    if old.counts is not None:
        shares = old.shares.toarray()[0]
        now = np.bincount(
            part.vocabulary.levels_in(state.vocabulary), new.shares.toarray()[0], len(shares)
        )
        step, variance = (
            np.append(step, now - shares),
            np.append(variance, (now + shares) / 2 + 0.01),
        )
    return bool((step**2 > variance * max(36 * (1 / state.rows + 1 / part.rows), 0.05**2)).any())


def has_converged(rounds: Sequence[Round], settings: ScanSettings) -> bool:
    recent = rounds[-settings.window - 1 :]
    if settings.stop == "never" or len(recent) <= settings.window:
        return False
    # A round that brought no rows shows nothing.
    if any(before.rows == after.rows for before, after in pairwise(recent)):
        return False
    if settings.stop == "movement":
        return all(
            after.movement is not None and after.movement < settings.tolerance
            for after in recent[1:]
        )
    return all(
        abs(after.energy - before.energy) <= settings.tolerance * before.energy
        for before, after in pairwise(recent)
    )
