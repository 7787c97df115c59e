"""Growing the cube's mixture from one component until its bytes are spent."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.kernels.beam import Generation
from dask_scalable.models.fitting import MapInThreads
from dask_scalable.queries.cube.mixture import Beams, Components, descend
from dask_scalable.queries.cube.scoring import Scored, Scorer
from dask_scalable.queries.cube.tiles import misfit

MOST_COMPONENTS = 24_000
_MOST_SHARES = 4_000_000
_FEWEST_ROWS = 3
_ROWS_A_COMPONENT = 200
_SHARE_SPLIT = 0.6
_STEPS, _LAST_STEPS = 4, 8
_ROWS_IN_A_TASK = 32_768


def grow(
    sample: Scored,
    scorer: Scorer,
    fill: Callable[[Components], float],
    each: MapInThreads,
    random: np.random.Generator,
) -> list[Generation]:
    """`sample` is in random order. `fill` is the share of the room that components take; `each` maps in parallel."""
    levels, total = len(scorer.level_field), len(sample.scores)
    most = max(min(MOST_COMPONENTS, _MOST_SHARES // max(levels, 1), total // _FEWEST_ROWS), 1)
    generations: list[Generation] = []

    def summed(k: int, beams: Beams) -> Components:
        return Components.zeros(k, sample.scores.shape[1], levels).add(
            sample.take(slice(len(beams.best))), beams
        )

    def in_parts(work: Callable[[slice], Beams], start: int, stop: int) -> list[Beams]:
        return list(
            each(
                work,
                [
                    slice(at, min(at + _ROWS_IN_A_TASK, stop))
                    for at in range(start, stop, _ROWS_IN_A_TASK)
                ],
            )
        )

    def weighed(parents: Beams, generation: Generation, part: slice) -> Beams:
        return parents.take(part).weighed(sample.take(part), generation)

    def settled(
        model: Components, children: Ints, parents: Beams, steps: int
    ) -> tuple[Components, Beams]:
        for _ in range(steps):
            generation = model.generation(children, scorer)
            parts = in_parts(partial(weighed, parents, generation), 0, len(parents.best))
            model = summed(len(model), beams := Beams.concat(parts))
        generations.append(model.generation(children, scorer))
        return model, beams

    beams = Beams.at_root(min(total, _ROWS_IN_A_TASK))
    model, last = summed(1, beams), False
    while not last:
        k = len(model)
        room = min(int(k / fill(model)), most) - k
        wanted = k if k < 16 else int(k * _SHARE_SPLIT)
        # Bytes for each component fall as they multiply, so the limit is approached in two steps.
        last, wanted = (
            room <= max(k // 8, 1) or k + min(room, wanted) == most,
            max(min(room, wanted), 0),
        )
        used = max(
            min(total if room < 2 * k else _ROWS_A_COMPONENT * (k + wanted), total), len(beams.best)
        )
        newcomers = (
            in_parts(lambda part: descend(sample.take(part), generations), len(beams.best), used)
            if used > len(beams.best)
            else []
        )
        beams = Beams.concat([beams, *newcomers])
        label = _drawn(beams, random)
        found = misfit(sample.take(slice(used)), label, model, scorer, random)
        halves = np.bincount(2 * label + found.side, minlength=2 * k).reshape(k, 2)
        divisible = (
            (halves.min(axis=1) > 0)
            & (found.urgency > 0)
            & (halves.sum(axis=1) >= 2 * _FEWEST_ROWS)
        )
        split = np.argsort(-found.urgency * divisible, kind="stable")[
            : min(wanted, divisible.sum())
        ]
        last |= len(split) <= k // 50
        is_split = np.isin(np.arange(k), split)
        first = np.arange(k) + np.cumsum(is_split) - is_split
        children = np.stack([first, np.where(is_split, first + 1, -1)], axis=1).astype(np.int32)
        start = summed(k + len(split), Beams.hard(first[label] + (found.side & is_split[label])))
        model, beams = settled(start, children, beams, _LAST_STEPS if last else _STEPS)
    return generations


def _drawn(beams: Beams, random: np.random.Generator) -> Ints:
    """Drawn by the shares, or the overlaps would be missing from every component."""
    chance = random.random(len(beams.best), np.float32) * 0.9999
    place = (np.cumsum(beams.share, axis=1) < chance[:, None]).sum(axis=1)
    return beams.best[np.arange(len(place)), place]
