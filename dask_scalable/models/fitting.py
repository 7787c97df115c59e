"""Fitting the models that the settings ask for, each by its family."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import Candidate, Fit, family_named
from dask_scalable.models.kmeans import KMeans
from dask_scalable.models.training import FOLLOWERS_SHARE, TrainingSet
from dask_scalable.settings import ModelSettings

_LONGEST_CHAIN = 15
# Like `map`, but free to run the calls side by side.
MapInThreads = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def candidates(settings: ModelSettings) -> list[Candidate]:
    return [
        Candidate(a, k, r)
        for a in settings.families
        for k in settings.k
        for r in range(settings.restarts)
    ]


def chains(settings: ModelSettings) -> list[list[Candidate]]:
    """The candidates in runs of falling K. In a run each starts from the one before; runs are independent."""
    falling = settings.k[::-1]
    length = (
        1
        if len(falling) <= 4
        else math.ceil(len(falling) / math.ceil(len(falling) / _LONGEST_CHAIN))
    )
    return [
        [Candidate(algorithm, k, restart) for k in falling[start : start + length]]
        for algorithm in settings.families
        for restart in range(settings.restarts)
        for start in range(0, len(falling), length)
    ]


def fit_candidates(
    data: TrainingSet, starts: Mapping[Candidate, KMeans], each: MapInThreads
) -> list[Fit[Any]]:
    """`starts` are models that have followed the scan."""
    # Shared points first, so that fits in several threads do not each make them.
    needed = [
        name for algorithm in data.settings.families for name in family_named(algorithm).points
    ]
    each(partial(getattr, data), ["fine", "coarse", *needed[:1]])
    each(partial(getattr, data), needed[1:])
    fitted = each(lambda chain: fit_chain(data, chain, starts.get(chain[0])), chains(data.settings))
    by_candidate = {fit.candidate: fit for chain in fitted for fit in chain}
    return [by_candidate[candidate] for candidate in candidates(data.settings)]


def fit_chain(data: TrainingSet, chain: Sequence[Candidate], start: Any) -> list[Fit[Any]]:
    fits = []
    for position, candidate in enumerate(chain):
        random, share = candidate.random(data.settings.seed), FOLLOWERS_SHARE if position else 1.0
        start = candidate.family.search(data, candidate.k, start, random, share)
        fit = candidate.family.finish(data, candidate, start, random, share, len(chain) == 1)
        fits.append(fit if data.init is not None else fit.largest_first())
    return fits


def fit_from(data: TrainingSet, candidate: Candidate, start: ClusterModel) -> Fit[Any]:
    """Plain steps from a start that is to be kept: a search might give up a small group to split a large one."""
    family, random = candidate.family, candidate.random(data.settings.seed)
    return family.finish(
        data, candidate, family.start_from(data, start), random, 1.0, True
    ).largest_first()
