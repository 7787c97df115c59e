"""Growing a cube's mixture from one component until its bytes are spent.

Each round of splits makes a generation. A row's beam is its likeliest few components, with their
shares of it; in the next generation it is weighed only against their children. All generations are
kept, so that a new row can find its components by descending them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Ints, MapInThreads, Mask
from dask_scalable.kernels.beam import Generation
from dask_scalable.queries.cube.mixture import Beams, Components, descend
from dask_scalable.queries.cube.scoring import ScoredRows, Scorer
from dask_scalable.queries.cube.tiles import Misfit, measure_misfit

_MAX_COMPONENTS = 24_000
_MAX_LEVEL_SHARES = 4_000_000  # components times levels
_MIN_ROWS_PER_COMPONENT = 3
# Early generations are fitted on only as much of the sample as gives each component these rows.
_ROWS_PER_COMPONENT = 200
# A small mixture doubles in each generation. After that, only a share of it is split.
_DOUBLING_BELOW = 16
_SHARE_SPLIT = 0.6
_EM_STEPS = 4
_LAST_EM_STEPS = 8
_ROWS_PER_TASK = 32_768
# Growth ends when no more than one component in this many is split.
_COMPONENTS_PER_SPLIT_IF_STALLED = 50


class _GenerationPlan(NamedTuple):
    """What the next generation is to be."""

    max_splits: int
    n_rows: int  # the first so many of the sample are used
    is_last: bool


class _SampleFit(NamedTuple):
    """A mixture, and the beams in it of the sample's first rows."""

    model: Components
    beams: Beams


class _Offspring(NamedTuple):
    """The components that a generation is split into."""

    model: Components
    children: Ints  # (n_parents, 2); the second is -1 if the parent was not split


def grow_mixture(
    sample: ScoredRows,
    scorer: Scorer,
    fullness: Callable[[Components], float],
    map_in_threads: MapInThreads,
    random: np.random.Generator,
) -> list[Generation]:
    """Split the worst components and refit, again and again, and return every generation.

    `sample` must be in random order. `fullness` gives the share of the mixture's bytes that some
    components would take.
    """
    fitter = _SampleFitter(sample, scorer, map_in_threads)
    max_components = _max_components(sample.n_rows, scorer.n_levels)
    generations: list[Generation] = []
    beams = Beams.at_root(min(sample.n_rows, _ROWS_PER_TASK))
    model = fitter.components(beams, n_components=1)
    while True:
        affordable = min(int(len(model) / fullness(model)), max_components)
        plan = _plan_generation(len(model), affordable, max_components, sample.n_rows)
        beams = fitter.extended(beams, plan.n_rows, generations)

        labels = _draw_labels(beams, random)
        misfit = measure_misfit(sample.take(slice(beams.n_rows)), labels, model, scorer, random)
        is_split = _choose_splits(misfit, labels, plan.max_splits)
        offspring = fitter.split(is_split, labels, misfit.side)

        has_stalled = is_split.sum() <= len(model) // _COMPONENTS_PER_SPLIT_IF_STALLED
        is_last = plan.is_last or has_stalled
        model, beams = fitter.refit(offspring, beams, _LAST_EM_STEPS if is_last else _EM_STEPS)
        generations.append(model.as_generation(offspring.children, scorer))
        if is_last:
            return generations


def _max_components(n_rows: int, n_levels: int) -> int:
    """Return the most components that a sample and the table of levels' shares allow."""
    by_levels = _MAX_LEVEL_SHARES // max(n_levels, 1)
    by_rows = n_rows // _MIN_ROWS_PER_COMPONENT
    return max(min(_MAX_COMPONENTS, by_levels, by_rows), 1)


def _plan_generation(
    n_components: int, affordable: int, max_components: int, n_sampled: int
) -> _GenerationPlan:
    """Plan the next generation, if the bytes seem to allow `affordable` components in all."""
    room = affordable - n_components
    wanted = n_components if n_components < _DOUBLING_BELOW else int(n_components * _SHARE_SPLIT)
    # Bytes for each component fall as they multiply, so the limit is approached in two steps.
    is_nearly_full = room <= max(n_components // 8, 1)
    reaches_maximum = n_components + min(room, wanted) == max_components
    max_splits = max(min(room, wanted), 0)

    if room < 2 * n_components:
        n_rows = n_sampled
    else:
        n_rows = min(_ROWS_PER_COMPONENT * (n_components + max_splits), n_sampled)
    return _GenerationPlan(max_splits, n_rows, is_last=is_nearly_full or reaches_maximum)


def _draw_labels(beams: Beams, random: np.random.Generator) -> Ints:
    """Draw one component for each row, by their shares of it.

    With the likeliest instead, the overlaps would be missing from every component.
    """
    # A little below 1, which the rounded shares may not quite add up to.
    chance = random.random(beams.n_rows, np.float32) * 0.9999
    places = (np.cumsum(beams.share, axis=1) < chance[:, None]).sum(axis=1)
    return beams.best[np.arange(beams.n_rows), places]


def _choose_splits(misfit: Misfit, labels: Ints, max_splits: int) -> Mask:
    """Return which components to split: the most urgent of those with rows for two halves.

    `misfit` has each component's urgency, which grows with the rows that it misplaces, and the half
    that each row would go to. `labels` (n_rows,) gives each row's component.
    """
    n_components = len(misfit.urgency)
    half_rows = np.bincount(2 * labels + misfit.side, minlength=2 * n_components).reshape(-1, 2)
    has_two_halves = half_rows.min(axis=1) > 0
    has_enough_rows = half_rows.sum(axis=1) >= 2 * _MIN_ROWS_PER_COMPONENT
    is_divisible = has_two_halves & has_enough_rows & (misfit.urgency > 0)

    most_urgent_first = np.argsort(-misfit.urgency * is_divisible, kind="stable")
    is_split = np.zeros(n_components, bool)
    is_split[most_urgent_first[: min(max_splits, is_divisible.sum())]] = True
    return is_split


@dataclass(frozen=True)
class _SampleFitter:
    """Fits components to the first rows of the sample: as many as have beams."""

    sample: ScoredRows
    scorer: Scorer
    map_in_threads: MapInThreads

    def components(self, beams: Beams, n_components: int) -> Components:
        """Sum the rows into the components of their beams, which is an M step."""
        rows = self.sample.take(slice(beams.n_rows))
        return Components.of(rows, beams, n_components, self.scorer)

    def extended(self, beams: Beams, n_rows: int, generations: Sequence[Generation]) -> Beams:
        """Return beams for at least `n_rows` rows. The further ones descend from the root."""
        if n_rows <= beams.n_rows:
            return beams

        def descend_part(part: slice) -> Beams:
            return descend(self.sample.take(part), generations)

        return Beams.concat([beams, *self._in_tasks(descend_part, beams.n_rows, n_rows)])

    def split(self, is_split: Mask, labels: Ints, side: Mask) -> _Offspring:
        """Split components in two, and give each row to the half on its side.

        is_split: (n_components,)
        labels, side: (n_rows,)
        """
        n_earlier_splits = np.cumsum(is_split) - is_split
        first_child = np.arange(len(is_split)) + n_earlier_splits
        second_child = np.where(is_split, first_child + 1, -1)
        children = np.stack([first_child, second_child], axis=1).astype(np.int32)

        goes_to_second = side & is_split[labels]
        beams = Beams.of_labels(first_child[labels] + goes_to_second)
        n_children = len(is_split) + int(is_split.sum())
        return _Offspring(self.components(beams, n_children), children)

    def refit(self, offspring: _Offspring, parent_beams: Beams, n_steps: int) -> _SampleFit:
        """Take EM steps, in which a row is weighed only against the children of its beam."""

        def weigh_part(generation: Generation, part: slice) -> Beams:
            return parent_beams.take(part).among_children(self.sample.take(part), generation)

        model = offspring.model
        for _ in range(n_steps):
            generation = model.as_generation(offspring.children, self.scorer)
            parts = self._in_tasks(partial(weigh_part, generation), 0, parent_beams.n_rows)
            beams = Beams.concat(parts)
            model = self.components(beams, len(model))
        return _SampleFit(model, beams)

    def _in_tasks(self, work: Callable[[slice], Beams], start: int, stop: int) -> list[Beams]:
        """Run `work` in threads, on slices of the rows from `start` to `stop`."""
        starts = range(start, stop, _ROWS_PER_TASK)
        parts = [slice(first, min(first + _ROWS_PER_TASK, stop)) for first in starts]
        return list(self.map_in_threads(work, parts))
