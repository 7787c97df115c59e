"""Fitting the models that the settings ask for, each by its family."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

from dask_scalable.arrays import MapInThreads
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.family import FOLLOWER_EFFORT, Candidate, Fit, family_named
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.training import TrainingSet
from dask_scalable.settings import ModelSettings

# With up to this many values of K, each gets the full search.
_MAX_UNCHAINED = 4
_MAX_CHAIN_LENGTH = 15


def list_candidates(settings: ModelSettings) -> list[Candidate]:
    """List every model that the settings ask for: by family, then K, then restart."""
    combinations = product(settings.families, settings.k, range(settings.restarts))
    return [Candidate(algorithm, k, restart) for algorithm, k, restart in combinations]


def fit_candidates(
    data: TrainingSet, starts: Mapping[Candidate, KMeans], in_threads: MapInThreads
) -> list[Fit[Any]]:
    """Fit all `list_candidates`, and return them in that order.

    `starts` are K-means models that have followed the scan.
    """
    _make_shared_points(data, in_threads)

    def fit_one_chain(chain: list[Candidate]) -> list[Fit[Any]]:
        return fit_chain(data, chain, start=starts.get(chain[0]))

    fitted_chains = in_threads(fit_one_chain, _chains(data.settings))
    fit_of = {fit.candidate: fit for chain in fitted_chains for fit in chain}
    return [fit_of[candidate] for candidate in list_candidates(data.settings)]


def _make_shared_points(data: TrainingSet, in_threads: MapInThreads) -> None:
    """Fill the training set's cached points, so that fits in several threads do not each do so."""
    make_points = partial(getattr, data)
    if any(family_named(name).uses_plain_rows for name in data.settings.families):
        in_threads(make_points, ["fine", "coarse", "plain"])
        # These are made from the others.
        in_threads(make_points, ["thin"])
    else:
        in_threads(make_points, ["fine", "coarse"])


def _chains(settings: ModelSettings) -> list[list[Candidate]]:
    """Cut the candidates into independent chains of falling K, of about equal length."""
    falling_k = settings.k[::-1]
    length = 1
    if len(falling_k) > _MAX_UNCHAINED:
        n_chains = math.ceil(len(falling_k) / _MAX_CHAIN_LENGTH)
        length = math.ceil(len(falling_k) / n_chains)
    chains = []
    for algorithm, restart in product(settings.families, range(settings.restarts)):
        for first in range(0, len(falling_k), length):
            chain_k = falling_k[first : first + length]
            chains.append([Candidate(algorithm, k, restart) for k in chain_k])
    return chains


def fit_chain(data: TrainingSet, chain: Sequence[Candidate], start: Any) -> list[Fit[Any]]:
    """Fit candidates of falling K. Each after the first searches briefly, from the one before."""
    fits = []
    for position, candidate in enumerate(chain):
        family = candidate.family
        random = candidate.random_stream(data.settings.seed)
        effort = 1.0 if position == 0 else FOLLOWER_EFFORT
        start = family.search(data, candidate.k, start, random, effort)
        fit = family.finish(data, candidate, start, random, effort=effort, is_alone=len(chain) == 1)
        # The user's own centres keep their order.
        if data.init is None:
            fit = fit.largest_first()
        fits.append(fit)
    return fits


def fit_from(data: TrainingSet, candidate: Candidate, start: ClusterModel) -> Fit[Any]:
    """Fit by plain steps from a start that is to be kept.

    A search might give up a small group to split a large one.
    """
    family = candidate.family
    random = candidate.random_stream(data.settings.seed)
    model = family.start_from(data, start)
    fit = family.finish(data, candidate, model, random, effort=1.0, is_alone=True)
    return fit.largest_first()
