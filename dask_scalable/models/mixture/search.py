"""Starts for a mixture, and the split-and-merge search that improves one."""

from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.points import Points, round_up_to_vectors
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.merges import (
    merge_down,
)
from dask_scalable.models.mixture.model import EMResult, Mixture, Prior, run_em
from dask_scalable.models.mixture.splits import (
    N_CUTS_TRIED,
    min_component_rows,
    split_components,
)
from dask_scalable.models.search_depth import SearchDepth

# Nats a row.
_TOLERANCE = 1e-3
_STEPS_TO_SETTLE = 30
_STEPS_BEFORE_MERGES = 3
_STEPS_AFTER_SPLITS = 4
_STEPS_PER_TRIAL = 12
_MAX_SPLITS_AT_ONCE = 12
# This many cuts count as one step's work.
_CUTS_PER_STEP = 3


class MixtureSearchResult(NamedTuple):
    """The best mixture that a search found, and the time that it did not use."""

    best: EMResult
    seconds_left: float  # as `step_cost` counts them


def from_labels(points: Points, label: Ints, means: Floats, prior: Prior) -> Mixture:
    """Return a component for each label. `means` (k, d) should lie near their points."""
    wide = Mixture.wide_at(means, prior)
    return wide.updated(wide.sums_of(points, label))


def from_kmeans(points: Points, start: KMeans, prior: Prior) -> Mixture:
    """Return a component for each K-means cluster."""
    return from_labels(points, start.assign(points).label, start.means, prior)


def from_merges(points: Points, start: KMeans, prior: Prior, k: int) -> EMResult:
    """Fit k components from a `start` with more clusters, by the cheapest merge again and again."""
    model = from_kmeans(points, start, prior)
    model = run_em(points, model, _STEPS_BEFORE_MERGES, _TOLERANCE).model
    while len(model) > k:
        model = merge_down(model, len(model) - 1)
    return run_em(points, model, _STEPS_TO_SETTLE, _TOLERANCE)


def step_cost(points: Points, model: Mixture) -> float:
    """Estimate the seconds of one EM step.

    It is a formula, not a clock, so that results do not depend on timing.
    """
    d = points.values.shape[1]
    if model.is_full:
        to_score_a_value = d / 2 + 2
        to_sum_a_value = d / 4 + 1
        to_invert = len(model) * d**3
    else:
        to_score_a_value = 1
        to_sum_a_value = 1
        to_invert = 0
    per_component = points.values.size * to_score_a_value + 2 * len(points.level)
    per_member = points.values.size * to_sum_a_value + 2 * len(points.level)
    to_score = round_up_to_vectors(len(model)) * (0.15 * per_component + points.size)
    fixed = 200_000 + to_invert + 30 * model.shares.size
    nanoseconds = to_score + 3 * per_member + fixed
    return 1e-9 * nanoseconds


def search(
    points: Points, model: Mixture, random: np.random.Generator, seconds: float, patience: int
) -> MixtureSearchResult:
    """Split the components that gain most, step, merge as many pairs, and step again.

    Whatever is better is kept. The search ends after `patience` failures in a row with one or two
    components, or after about `seconds` of work.
    """
    k = len(model)
    seconds_per_step = step_cost(points, model)
    best = run_em(points, model, _STEPS_TO_SETTLE, _TOLERANCE)
    seconds -= best.steps * seconds_per_step
    depth = SearchDepth(min(max(k // 4, 1), _MAX_SPLITS_AT_ONCE))
    while k > 1 and depth.n_failures < patience and seconds > 0:
        split = split_components(points, best.model, depth.n_clusters, random)
        grown = run_em(points, split, _STEPS_AFTER_SPLITS, _TOLERANCE)
        merged = merge_down(grown.model, k, random if depth.n_failures else None)
        trial = run_em(points, merged, _STEPS_PER_TRIAL, _TOLERANCE)
        n_steps = grown.steps + trial.steps + N_CUTS_TRIED / _CUTS_PER_STEP + 1
        seconds -= n_steps * seconds_per_step

        is_better = trial.score > best.score and _n_starved(trial) <= _n_starved(best)
        depth.record(has_improved=is_better and trial.score > best.score + 2 * _TOLERANCE)
        if is_better:
            best = trial
    return MixtureSearchResult(best, seconds)


def _n_starved(result: EMResult) -> int:
    """Count the components that have too few rows for a spread of their own.

    The likelihood rewards those without limit, so a trial may not have more of them.
    """
    return int((result.rows < min_component_rows(result.model)).sum())
