"""The driver's side of a round, in a scan that keeps many cells.

`begin_round` makes the quantizer that the workers compress by. `end_round` adds their summary to
the driver's, and moves the K-means models that follow the scan. Those models shape the code book,
tell a stop rule when to stop, and are the start of the final fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.history import Round
from dask_scalable.kernels.kmeans import squared_distances_between
from dask_scalable.kernels.points import Points
from dask_scalable.models.family import Candidate
from dask_scalable.models.fitting import list_candidates
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import LloydResult, fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.scan_state import QuantizerInputs, RunningModel, ScanState
from dask_scalable.settings import ModelSettings
from dask_scalable.summary.codebook import MAX_KMEANS_PP
from dask_scalable.summary.policy import CompressionPolicy
from dask_scalable.summary.quantizer import Quantizer
from dask_scalable.summary.summary import Summary

# In about seconds of one core, for each model and round.
_SEARCH_SECONDS = 0.015
_SECONDS_AT_LARGE_K = 0.1
# A model that follows the scan need only be rough, since the final fit goes on from it.
_ROUGH_STEPS = 10
_ROUGH_TOLERANCE = 1e-3
_FOLLOWING_STREAM = 2
# Keeps the movement finite where the rows lie on their centres.
_MAX_MOVEMENT = 1e6
# A round's rows are unlike the earlier ones if a mean is this many standard errors away,
_UNLIKE_STANDARD_ERRORS = 6
# and also this many standard deviations.
_UNLIKE_DEVIATIONS = 0.05
# Added to the variance of a category's share, so that a few rows of a rare one do not count.
_SHARE_VARIANCE_FLOOR = 0.01

# Gives the centres that the user asked to start from, in a space.
InitialModel = Callable[[Space], KMeans] | None


class QuantizedRound(NamedTuple):
    """A round that is ready to be sent."""

    state: ScanState
    quantizer: Quantizer | None  # None while every row still has a cell of its own


def begin_round(
    state: ScanState, number: int, policy: CompressionPolicy, init: InitialModel
) -> QuantizedRound:
    """Return the quantizer for round `number`, and a state that remembers what it was made of."""
    summary = state.summary
    # A round that was in flight at a checkpoint is sent again as it was.
    inputs = state.in_flight.get(number)
    if number > state.rounds and summary.rows > policy.budget.cells:
        labels = _guiding_labels(state, policy, init)
        without_sample = replace(summary, sample=summary.sample.thinned(0.0))
        inputs = QuantizerInputs(without_sample, labels, cell_of_word=None)
        summary = policy.primary.before_round(summary, labels)
    if inputs is None:
        return QuantizedRound(state, None)

    basis = inputs.summary
    placement = policy.primary.placement(basis, inputs.labels, seed=number)
    if inputs.cell_of_word is None:
        inputs = inputs._replace(cell_of_word=placement.cell_of_word)
    quantizer = Quantizer(
        basis.origin, basis.vocabulary, basis.geometry, basis.whole, placement.placer
    )
    state = replace(state, summary=summary, in_flight={**state.in_flight, number: inputs})
    return QuantizedRound(state, quantizer)


def end_round(
    state: ScanState,
    part: Summary,
    policy: CompressionPolicy,
    init: InitialModel,
    *,
    more_to_send: bool,
    is_watched: bool,
) -> ScanState:
    """Add a round's summary, bring the whole back within the budget, and move the models.

    `more_to_send` says that another quantizer will be needed, which makes a search worth its time.
    `is_watched` says that somebody is shown each round's models, so all of them must follow.
    """
    is_unlike = _is_unlike(state.summary, part)
    grown = _with_part(state, part, policy)
    summary = grown.summary
    # Workers follow the driver's transforms from its first quantizer on, so these settle before.
    if state.summary.rows <= policy.budget.cells:
        summary = policy.rescaled(summary)
    space = Space.of_summary(summary, policy.is_standardised)

    guiding = guiding_candidates(state.settings.model, policy)
    followed = guiding
    # Models that only a stop rule or a watcher wants have no effect on the summary.
    if is_watched or policy.settings.stop != "never":
        followed = _all_candidates(state.settings.model)
    models = {}
    record = Round(rows=0, energy=0.0, movement=None)
    if summary.rows:
        mover = _ModelMover(state, summary, space, init, is_unlike)
        for candidate in followed:
            may_search = more_to_send and candidate in guiding
            models[candidate] = mover.moved(candidate, may_search=may_search)
        record = models[_largest_candidate(state.settings.model)].rounds[-1]

    state = replace(grown, summary=summary, space=space, running_models=models).with_round(record)
    return replace(state, unlike=state.rounds) if is_unlike else state


def guiding_candidates(settings: ModelSettings, policy: CompressionPolicy) -> list[Candidate]:
    """Return the models that compression depends on. For a code book, the largest is enough."""
    if policy.primary.asks_every_model:
        return _all_candidates(settings)
    return [_largest_candidate(settings)]


def starts_for_the_fit(
    state: ScanState, policy: CompressionPolicy, space: Space
) -> dict[Candidate, KMeans]:
    """Return the models that were searched for in every round, moved into `space`."""
    has_same_columns = (
        len(space.origin) == len(state.space.origin)
        and space.vocabulary.n_columns == state.space.vocabulary.n_columns
    )
    if not has_same_columns:
        return {}
    return {
        candidate: state.running_models[candidate].model.in_space(state.space, space)
        for candidate in guiding_candidates(state.settings.model, policy)
        if candidate in state.running_models and candidate.k <= MAX_KMEANS_PP
    }


def _all_candidates(settings: ModelSettings) -> list[Candidate]:
    """Return the models that were asked for. If K is to be chosen, one large model stands in."""
    return list_candidates(settings) or [Candidate(settings.families[0], settings.planned_k, 0)]


def _largest_candidate(settings: ModelSettings) -> Candidate:
    """Return the model with the most clusters, whose rounds go into the history."""
    return max(_all_candidates(settings), key=lambda candidate: candidate.k)


def _guiding_labels(state: ScanState, policy: CompressionPolicy, init: InitialModel) -> list[Ints]:
    """Return the (n_cells,) labels that each guiding model gives the summary's cells."""
    settings = state.settings.model
    if _largest_candidate(settings).k > MAX_KMEANS_PP and not policy.primary.asks_every_model:
        # So many clusters are of no use as the top of the code book's tree.
        return [np.zeros(len(state.summary.cells), np.int64)]
    mover = _ModelMover(state, state.summary, state.space, init)
    labels = []
    for candidate in guiding_candidates(settings, policy):
        running = state.running_models.get(candidate) or mover.moved(candidate, may_search=True)
        labels.append(running.model.label(mover.points))
    return labels


def _with_part(state: ScanState, part: Summary, policy: CompressionPolicy) -> ScanState:
    """Return the state with the next round's cells in its summary, within the budget."""
    cell_of_word = None
    if (inputs := state.in_flight.get(state.rounds)) is not None:
        part = policy.primary.after_round(part, inputs.labels)
        cell_of_word = inputs.cell_of_word
    joint = state.summary.with_parts([part], cell_of_word) if state.rounds else part
    reduced = policy.reduce(joint, is_free=joint.owner < 0)

    # Merging has moved cells that the words of a round in flight stand for.
    in_flight = {
        number: _with_moved_cells(inputs, reduced.new_cell)
        for number, inputs in state.in_flight.items()
        if number > state.rounds
    }
    return replace(state, summary=reduced.summary, in_flight=in_flight)


def _with_moved_cells(inputs: QuantizerInputs, new_cell: Ints) -> QuantizerInputs:
    """Point a round's words at their cells after a merge. new_cell: (n_old_cells,)."""
    if inputs.cell_of_word is None:
        return inputs
    return inputs._replace(cell_of_word=new_cell[inputs.cell_of_word])


@dataclass(frozen=True)
class _ModelMover:
    """Moves the state's models, by K-means steps, onto the cells of a newer summary."""

    state: ScanState
    summary: Summary
    space: Space
    init: InitialModel
    is_unlike: bool = False  # whether the latest rows differ from the earlier ones

    @cached_property
    def points(self) -> Points:
        """The cells, in the columns that are clustered on, as points of the space."""
        return self.space.points_of_cells(self.summary.features.cells)

    def moved(self, candidate: Candidate, *, may_search: bool) -> RunningModel:
        """Return the candidate's model after this round, with the round added to its record."""
        before = self.state.running_models.get(candidate)
        old = before.model.in_space(self.state.space, self.space) if before else None
        result = self._solution(candidate, old, may_search=may_search)

        energy = result.error / float(self.points.weight.sum())
        movement = None
        if old is not None:
            weights = np.bincount(result.label, self.points.weight, len(result.model))
            movement = _movement(old, result.model, weights, energy)
        record = Round(int(self.points.rows.sum()), energy, movement)
        earlier_records = before.rounds if before else []
        return RunningModel(result.model, [*earlier_records, record])

    def _solution(
        self, candidate: Candidate, old: KMeans | None, *, may_search: bool
    ) -> LloydResult:
        """Run K-means from the `old` model, with as much effort as a round can spare."""
        points = self.points
        k = candidate.k
        if self.init is not None:
            return fit_kmeans(points, old or self.init(self.space), max_steps=50, tolerance=1e-4)
        if k > MAX_KMEANS_PP:
            if old is None or len(old) != k or self.is_unlike:
                old = kmeans_search.seed_by_merging(self.summary.features, self.space, k)
            max_steps = kmeans_search.affordable_steps(
                _SECONDS_AT_LARGE_K, points, k, min_steps=1, max_steps=_ROUGH_STEPS
            )
            return fit_kmeans(points, old, max_steps, _ROUGH_TOLERANCE)

        seed = self.state.settings.model.seed
        random = np.random.default_rng(
            [seed, _FOLLOWING_STREAM, self.state.rounds, k, candidate.restart]
        )
        start = kmeans_search.seed_centres(points, k, random, old)
        if may_search:
            return kmeans_search.search(points, start, random, _SEARCH_SECONDS, patience=1)
        return fit_kmeans(points, start, _ROUGH_STEPS, _ROUGH_TOLERANCE)


def _movement(old: KMeans, new: KMeans, weights: Floats, energy: float) -> float:
    """Return how far the centres moved, relative to the distance of a row from its centre.

    Each new centre counts by its weight, (k,), and is measured from the nearest old one.
    """
    distances = np.sqrt(squared_distances_between(new.as_vectors, old.as_vectors).min(axis=1))
    mean_distance = float((distances * weights).sum() / weights.sum())
    if not mean_distance:
        return 0.0
    return min(mean_distance / max(energy**0.5, 1e-300), _MAX_MOVEMENT)


def _is_unlike(earlier: Summary, part: Summary) -> bool:
    """Return whether a round's means or category shares clearly differ from the earlier rows'.

    The table may then be sorted: a stop rule must wait, and a large model is seeded anew.
    """
    if not earlier.rows or not part.rows:
        return False
    earlier = earlier.in_table_units
    part = part.in_table_units
    old = earlier.whole
    new = part.whole

    differences = new.mean[0] + (part.origin - earlier.origin) - old.mean[0]
    is_known_in_both = (old.known_weight[0] > 0) & (new.known_weight[0] > 0)
    differences = differences * is_known_in_both
    variances = (old.variance[0] + new.variance[0]) / 2
    if old.counts is not None:
        old_shares = old.shares.toarray()[0]
        old_level = part.vocabulary.levels_in(earlier.vocabulary)
        new_shares = np.bincount(old_level, new.shares.toarray()[0], len(old_shares))
        differences = np.append(differences, new_shares - old_shares)
        variances = np.append(variances, (new_shares + old_shares) / 2 + _SHARE_VARIANCE_FLOOR)

    by_chance = _UNLIKE_STANDARD_ERRORS**2 * (1 / earlier.rows + 1 / part.rows)
    return bool((differences**2 > variances * max(by_chance, _UNLIKE_DEVIATIONS**2)).any())
