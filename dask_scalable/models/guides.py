"""The driver's side of a round: take in the workers' summary, move the models, and brief the next round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.history import Change, History, Losses, Round
from dask_scalable.kernels.kmeans import between
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search
from dask_scalable.models.fitting import Candidate, candidates
from dask_scalable.models.kmeans import KMeans, lloyd
from dask_scalable.models.space import Space
from dask_scalable.schema import Schema
from dask_scalable.settings import Settings
from dask_scalable.summary.codebook import build_codebook
from dask_scalable.summary.compress import Guide, Policy
from dask_scalable.summary.primary import Clusters, PrimaryRule
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.summary import Summary, combine, compact

_EFFORT_IN_A_ROUND, _EFFORT_AT_LARGE_K = 0.015, 0.1


def carried(model: KMeans, old: Space, new: Space) -> KMeans:
    """`model` in another space over the same columns."""
    means = (model.means * old.scale + (old.centre + (old.origin - new.origin) - new.centre)) / new.scale
    shares = np.zeros((len(model), len(new.vocabulary)))
    np.add.at(shares.T, old.vocabulary.levels_in(new.vocabulary), model.shares.T)
    return KMeans(means, shares, new.vocabulary.column_of)


def primary_rule(summary: Summary, labels: list[Ints], policy: Policy) -> tuple[PrimaryRule, Projection]:
    """The rule for the models that give the cells these labels."""
    projection = Projection.for_cells(summary.cells, summary.whole, summary.vocabulary, policy.standard)
    clusters = [Clusters.of(summary.cells, label, projection) for label in labels]
    return PrimaryRule(clusters, policy.settings, projection.unit), projection


def with_owners(summary: Summary, labels: list[Ints], policy: Policy) -> Summary:
    """Give each settled cell to the one model that it fits best. With one DS cell per cluster, join them."""
    if summary.rows <= policy.budget.cells and summary.rows == len(summary.cells):
        return summary
    rule, projection = primary_rule(summary, labels, policy)
    one_cell = policy.settings.ds_cells == "one"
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


class Briefing(NamedTuple):
    """What a round's guide is made from, and where each of its words stands in the shared state now."""

    summary: Summary  # without its sample
    labels: list[Ints]  # of its cells, by each guiding model
    cell_of_word: Ints | None  # None for one DS cell per cluster


class Followed(NamedTuple):
    model: KMeans
    rounds: list[Round]


@dataclass(frozen=True)
class Snapshot:
    """The driver's whole state after a round. Nothing in it is changed later."""

    schema: Schema
    settings: Settings
    notes: tuple[str, ...]
    summary: Summary
    space: Space
    followed: dict[Candidate, Followed]
    briefing: Briefing | None  # of the round in flight
    identifiers: frozenset[str]
    history: History
    unlike: int  # the rounds up to the last whose rows differed from those before
    losses: Losses

    @cached_property
    def labels(self) -> list[Ints]:
        """Of the cells, by each followed model."""
        points = self.space.points_of_cells(self.summary.cells)
        return [own.model.assign(points)[0] for own in self.followed.values()]

    @cached_property
    def owned(self) -> Summary:
        """The summary with its DS settled, as it is at the end of a job."""
        return (
            with_owners(self.summary, self.labels, Policy.of(self.settings, self.schema))
            if self.followed
            else self.summary
        )


class SharedState:
    """The summary of all rounds so far, and K-means models that follow it.

    Under the code book one model, the largest, is enough to guide the workers. The other rules ask every model.
    Models that only a stop rule or a watcher wants have no effect on the summary.
    """

    def __init__(
        self,
        schema: Schema,
        notes: Sequence[str],
        policy: Policy,
        init: Callable[[Space], KMeans] | None,
        snapshot: Snapshot | None,
    ) -> None:
        self.schema, self.first_settings, self.snapshot = schema, policy.settings, snapshot
        self.policy = policy if snapshot is None else replace(policy, settings=snapshot.settings)
        self._notes, self._init, self._changes = tuple(notes), init, snapshot.history.changes if snapshot else []
        self._summary = snapshot.summary if snapshot else None
        self._briefings = {self.rounds: snapshot.briefing} if snapshot and snapshot.briefing else {}
        self._owners: dict[int, Ints] = {}
        settings = policy.settings
        self._every = candidates(settings) or [Candidate(settings.algorithm[0], settings.planned_k, 0)]
        self._lead = max(self._every, key=lambda candidate: candidate.k)

    @property
    def rounds(self) -> int:
        return len(self.snapshot.history.rounds) if self.snapshot else 0

    def rows_before(self, round_number: int) -> int:
        """The rows that were known when a round was sent."""
        return self.snapshot.history.rounds[round_number - 2].rows if self.snapshot and round_number > 1 else 0

    def muted_in(self, round_number: int) -> frozenset[str]:
        return self.snapshot.identifiers if self.snapshot and round_number > 1 else frozenset()

    @property
    def _is_by_rule(self) -> bool:
        return self.policy.settings.primary != "codebook" or self.policy.settings.ds_cells == "one"

    @property
    def _guiding(self) -> list[Candidate]:
        return self._every if self._is_by_rule else [self._lead]

    def change(self, round_number: int, changes: dict[str, Any]) -> None:
        self.policy = replace(self.policy, settings=self.policy.settings.changed(changes))
        self._changes = [*self._changes, Change(round_number + 1, changes)]

    def start_for(self, candidate: Candidate, space: Space) -> KMeans | None:
        is_searched = candidate in self._guiding and candidate.k <= kmeans_search.MOST_DRAWN
        return self._carried(candidate, space) if is_searched else None

    def _carried(self, candidate: Candidate, space: Space) -> KMeans | None:
        own = self.snapshot and self.snapshot.followed.get(candidate)
        return carried(own.model, self.snapshot.space, space) if own and self.snapshot else None

    def absorb(
        self, part: Summary, losses: Losses, identifiers: frozenset[str], will_guide: bool, is_watched: bool
    ) -> Snapshot:
        """Add the next round's summary, bring the whole back within the budget, and move the models."""
        before, number = self.snapshot, self.rounds
        is_unlike = before is not None and _differ(before.summary, part)
        self._summary = summary = self._joined(number, part)
        space, followed = Space.of(summary, self.policy.standard), {}
        if summary.rows:
            points = space.points_of_cells(summary.cells)
            wanted = self._every if is_watched or self.policy.settings.stop != "never" else self._guiding
            followed = {
                c: self._followed(c, points, space, will_guide and c in self._guiding, is_unlike) for c in wanted
            }
        lead = followed[self._lead].rounds[-1] if followed else Round(0, 0.0, None)
        self.snapshot = Snapshot(
            self.schema,
            self.policy.settings,
            self._notes,
            summary,
            space,
            followed,
            self._briefings.get(number + 1),
            before.identifiers if before else identifiers,
            History([*(before.history.rounds if before else ()), lead], self._changes),
            number + 1 if is_unlike else before.unlike if before else 0,
            Losses.joined([before.losses, losses] if before else [losses]),
        )
        return self.snapshot

    def _joined(self, number: int, part: Summary) -> Summary:
        if (briefing := self._briefings.pop(number, None)) is not None:
            discarded, word, owners = part.word >= 0, np.full(len(part.word), -1), self._owners.pop(number)
            if briefing.cell_of_word is not None:
                word[discarded] = briefing.cell_of_word[part.word[discarded]]
            else:
                part = replace(part, owner=np.where(discarded, owners[part.word], -1))
            part = replace(part, word=word)
        if (state := self._summary) is not None:
            part = combine([replace(state, word=np.arange(len(state.cells))), part])
        summary, place = self.policy.reduce(part, part.owner < 0, self.policy.budget.cells)
        for later, briefing in self._briefings.items():
            if briefing.cell_of_word is not None:
                self._briefings[later] = briefing._replace(cell_of_word=place[briefing.cell_of_word])
        return replace(summary, word=np.full(len(summary.cells), -1))

    def _followed(
        self, candidate: Candidate, points: Points, space: Space, search: bool, is_unlike: bool = False
    ) -> Followed:
        """Extended K-means on the shared cells, from where the model was."""
        old = self._carried(candidate, space)
        random = np.random.default_rng([self.policy.settings.seed, 2, self.rounds, candidate.k, candidate.restart])
        if self._init is not None:
            found = lloyd(points, old or self._init(space), 50, 1e-4)
        elif candidate.k > kmeans_search.MOST_DRAWN:
            assert self._summary is not None
            is_current = old is not None and len(old) == candidate.k and not is_unlike
            start = old if old and is_current else kmeans_search.seed_by_merging(self._summary, space, candidate.k)
            found = lloyd(points, start, kmeans_search.steps_in(_EFFORT_AT_LARGE_K, points, candidate.k, 1, 10), 1e-3)
        else:
            start = kmeans_search.seed(points, candidate.k, random, old)
            found = (
                kmeans_search.search(points, start, random, _EFFORT_IN_A_ROUND, patience=1)
                if search
                else lloyd(points, start, 10, 1e-3)
            )
        energy, movement = found.error / float(points.weight.sum()), None
        if old is not None:
            movement = _movement(old, found.model, np.bincount(found.label, points.weight, len(found.model)), energy)
        earlier = self.snapshot.followed[candidate].rounds if old and self.snapshot else []
        return Followed(found.model, [*earlier, Round(int(points.rows.sum()), energy, movement)])

    def brief(self, round_number: int) -> Guide | None:
        """The guide for a round. None while every row still has a cell of its own."""
        # A snapshot has the briefing of its round in flight, which stays as it was.
        if round_number > self.rounds:
            summary, snapshot = self._summary, self.snapshot
            if summary is None or snapshot is None or summary.rows <= self.policy.budget.cells:
                return None
            points = snapshot.space.points_of_cells(summary.cells)
            models = [
                snapshot.followed.get(c) or self._followed(c, points, snapshot.space, True) for c in self._guiding
            ]
            labels = [own.model.assign(points)[0] for own in models]
            self._briefings[round_number] = Briefing(replace(summary, sample=summary.sample.thinned(0.0)), labels, None)
            if self.policy.settings.ds_cells == "one":
                self._summary = with_owners(summary, labels, self.policy)
        return self._guide(round_number) if round_number in self._briefings else None

    def _guide(self, round_number: int) -> Guide:
        summary, labels, cell_of_word = briefing = self._briefings[round_number]
        rule, projection = primary_rule(summary, labels if self._is_by_rule else [], self.policy)
        codebook, self._owners[round_number] = None, rule.owners
        if self.policy.settings.ds_cells != "one":
            lead = max(labels, key=lambda label: int(label.max()))
            codebook, cells = build_codebook(summary.cells, projection, lead, round_number)
            self._briefings[round_number] = briefing._replace(
                cell_of_word=cells if cell_of_word is None else cell_of_word
            )
        return Guide(
            summary.origin, summary.vocabulary, summary.whole, projection, codebook, rule if self._is_by_rule else None
        )


def _movement(old: KMeans, new: KMeans, weight: Floats, energy: float) -> float:
    """The mean distance of a row's centre from the nearest old one, over that of a row from its centre."""
    steps = np.sqrt(between(new.places, old.places).min(axis=1))
    moved = float((steps * weight).sum() / weight.sum())
    return min(moved / max(energy**0.5, 1e-300), 1e6) if moved else 0.0


def _differ(state: Summary, part: Summary) -> bool:
    """Whether a round's mean or category shares are further from the earlier rows' than chance and triviality allow."""
    if not state.rows or not part.rows:
        return False
    old, new = state.whole, part.whole
    step, variance = new.mean[0] + (part.origin - state.origin) - old.mean[0], (old.variance[0] + new.variance[0]) / 2
    step = step * ((old.known_weight[0] > 0) & (new.known_weight[0] > 0))
    if old.counts is not None:
        shares = old.shares.toarray()[0]
        now = np.bincount(part.vocabulary.levels_in(state.vocabulary), new.shares.toarray()[0], len(shares))
        step, variance = np.append(step, now - shares), np.append(variance, (now + shares) / 2 + 0.01)
    return bool((step**2 > variance * max(36 * (1 / state.rows + 1 / part.rows), 0.05**2)).any())
