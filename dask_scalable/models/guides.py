"""The driver's side of a round: take in the workers' summary, move the models, and brief the next round."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.kernels.points import Points
from dask_scalable.models import kmeans_search
from dask_scalable.models.fitting import Candidate, candidates
from dask_scalable.models.kmeans import KMeans, lloyd
from dask_scalable.models.space import Space
from dask_scalable.summary.codebook import build_codebook
from dask_scalable.summary.compress import Guide, Policy
from dask_scalable.summary.primary import Clusters, PrimaryRule
from dask_scalable.summary.projection import Projection
from dask_scalable.summary.summary import Summary, combine, compact

_EFFORT_IN_A_ROUND = 0.015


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


@dataclass(frozen=True)
class Briefing:
    """A round's guide, and where each of its words stands in the shared state now."""

    guide: Guide
    cell_of_word: Ints | None  # None for one DS cell per cluster


class SharedState:
    """The summary of all rounds so far, and K-means models that follow it.

    Under the code book one model, the largest, is enough to guide the workers. The other rules ask every model.
    """

    def __init__(self, policy: Policy, init: Callable[[Space], KMeans] | None) -> None:
        settings = policy.settings
        self._policy, self._init = policy, init
        self._by_rule = settings.primary != "codebook" or settings.ds_cells == "one"
        every = candidates(settings) or [Candidate(settings.algorithm[0], settings.planned_k, 0)]
        self._followed = every if self._by_rule else [max(every, key=lambda candidate: candidate.k)]
        self._random = np.random.default_rng([settings.seed, 2])
        self._models: dict[Candidate, KMeans] = {}
        self._space: Space | None = None
        self._briefings: dict[int, Briefing] = {}
        self.summary: Summary | None = None

    def start_for(self, candidate: Candidate, space: Space) -> KMeans | None:
        model = self._models.get(candidate)
        return None if model is None or self._space is None else carried(model, self._space, space)

    def absorb(self, round_number: int, part: Summary) -> None:
        """Add a round's summary, and bring the whole back within the budget."""
        briefing, state = self._briefings.pop(round_number, None), self.summary
        if briefing is not None:
            discarded, word = part.word >= 0, np.full(len(part.word), -1)
            if briefing.cell_of_word is not None:
                word[discarded] = briefing.cell_of_word[part.word[discarded]]
            elif briefing.guide.rule is not None:
                part = replace(part, owner=np.where(discarded, briefing.guide.rule.owners[part.word], -1))
            part = replace(part, word=word)
        if state is not None:
            part = combine([replace(state, word=np.arange(len(state.cells))), part])
        self._replace(*self._policy.reduce(part, part.owner < 0, self._policy.budget.cells))

    def _replace(self, summary: Summary, place: Ints) -> None:
        self.summary = replace(summary, word=np.full(len(summary.cells), -1))
        for number, briefing in self._briefings.items():
            if briefing.cell_of_word is not None:
                self._briefings[number] = replace(briefing, cell_of_word=place[briefing.cell_of_word])

    def brief(self, round_number: int) -> Guide | None:
        """Move the models, and make the guide for a round. None while every row still has a cell of its own."""
        if self.summary is None or self.summary.rows <= self._policy.budget.cells:
            return None
        summary, one_cell = self.summary, self._policy.settings.ds_cells == "one"
        labels = self._follow(summary)
        rule, projection = primary_rule(summary, labels if self._by_rule else [], self._policy)
        codebook = cell_of_word = None
        if one_cell:
            self.summary = with_owners(summary, labels, self._policy)
        else:
            lead = max(labels, key=lambda label: int(label.max()))
            codebook, cell_of_word = build_codebook(summary.cells, projection, lead, round_number)
        guide = Guide(
            summary.origin, summary.vocabulary, summary.whole, projection, codebook, rule if self._by_rule else None
        )
        self._briefings[round_number] = Briefing(guide, cell_of_word)
        return guide

    def _follow(self, summary: Summary) -> list[Ints]:
        """Extended K-means on the shared cells, from where each model was. Returns each model's cell labels."""
        space = Space.of(summary, self._policy.standard)
        points = space.points_of_cells(summary.cells)
        self._models = {c: self._moved(points, c, self.start_for(c, space), space) for c in self._followed}
        self._space = space
        return [model.assign(points)[0] for model in self._models.values()]

    def _moved(self, points: Points, candidate: Candidate, model: KMeans | None, space: Space) -> KMeans:
        if self._init is not None:
            return lloyd(points, model or self._init(space), 50, 1e-4).model
        model = kmeans_search.seed(points, candidate.k, self._random, model)
        return kmeans_search.search(points, model, self._random, _EFFORT_IN_A_ROUND, patience=1).model
