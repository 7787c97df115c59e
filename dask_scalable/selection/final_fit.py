"""From the groups that were found among sampled rows, or from their absence, to a model that labels
every row.
"""

from typing import Any, cast

import numpy as np

from dask_scalable.arrays import Ints
from dask_scalable.models.base import ClusterModel
from dask_scalable.models.families.groups import Groups
from dask_scalable.models.family import Candidate, Fit
from dask_scalable.models.fitting import fit_from
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection.division import divide, is_usable, rare_groups
from dask_scalable.selection.family_choice import choose_family
from dask_scalable.selection.prototypes import prototypes
from dask_scalable.selection.sample import SelectionSample

# A model that places fewer of the rows in their own groups cuts across them.
CUT_ACROSS = 0.9
# Where blobs overlap, K-means may place this share of rows otherwise than the mixture and be no
# less right.
_SOFT_BORDERS, _SAME = 0.03, 0.995
_ROWS, _MOST_RARE = 16_000, 5


def agreement(model: ClusterModel, evidence: SelectionSample, label: Ints) -> float:
    """The share of rows in the cluster that has most of their group, or the other way round if that
    is less.
    """
    points, k = evidence.exact_points, len(model)
    shared = np.bincount(
        label * k + model.label(points), points.weight, (label.max() + 1) * k
    ).reshape(-1, k)
    return float(min(shared.max(axis=0).sum(), shared.max(axis=1).sum()) / shared.sum())


def fit_groups(
    data: TrainingSet, evidence: SelectionSample, algorithm: str, start: Mixture
) -> Fit[Any]:
    candidate, whole = Candidate(algorithm, len(start), 0), data.summary.whole
    fit, begun = fit_from(data, candidate, start), candidate.family.start_from(data, start)
    if (
        len(fit.weight) == len(start)
        and (fit.weight / whole.weight < 4 * np.sort(start.weights)[::-1]).all()
    ):
        return fit
    # A rare group's centre wandered off: the cells hide its rows among others, but the evidence has
    # them.
    share = evidence.exact_points.weight / evidence.exact_points.weight.sum()
    seen = begun.measure(
        evidence.exact_points._replace(weight=share * whole.weight, rows=share * whole.rows)
    )
    return Fit.from_statistics(
        candidate, begun, seen, "summary", 1, move=candidate.family.gaussians(begun) is None
    ).largest_first()


def fit_clear_groups(
    data: TrainingSet, evidence: SelectionSample, label: Ints, start: Mixture, is_shaped: bool
) -> tuple[Fit[Any], str]:
    """Plain K-means wherever it gives the same groups; else a mixture, or several centres a group.

    With the reason.
    """
    fit, reason = fit_groups(data, evidence, "kmeans", start), "it gives the groups that were found"
    if len(start) == 1 or (same := agreement(fit.model, evidence, label)) >= (
        _SAME if is_shaped else 1 - _SOFT_BORDERS
    ):
        return fit, reason if len(start) > 1 else ""
    if not is_shaped:
        points = evidence.exact_points.part(0, _ROWS)
        centres = fit_kmeans(points, start.centres, 30).model
        choice = choose_family(points, centres, data, label[:_ROWS])
        reason = choice.reason
        if choice.algorithm == "em":
            fit = fit_groups(data, evidence, "em", cast(Mixture, choice.model))
        if (
            data.space.vocabulary.n_columns
            or (same := agreement(fit.model, evidence, label)) >= CUT_ACROSS
        ):
            return fit, reason
    means, owner = prototypes(evidence.exact, label)
    groups = Groups.of(KMeans(means, np.empty((len(means), 0)), start.prior.level_column), owner)
    if agreement(groups, evidence, label) <= same:
        return fit, reason
    return fit_from(
        data, Candidate("groups", len(groups), 0), groups
    ), f"one centre a group would misplace {1 - same:.1%} of the rows"


def fit_division(
    data: TrainingSet,
    evidence: SelectionSample,
    label: Ints,
    lumps: Mixture,
    most: int,
    random: np.random.Generator,
) -> tuple[Fit[Any], str]:
    """Of the rows that are in no rare group. Each of those keeps a cluster of its own."""
    rare = np.flatnonzero(rare_groups(lumps, data.summary.rows))[
        : max(min(most - 2, _MOST_RARE), 0)
    ]
    bulk = evidence.exact.take(np.flatnonzero(~np.isin(label, rare))[:_ROWS])
    algorithm, model, reason, _ = divide(
        bulk, data, most - len(rare), random, may_mix=not len(rare)
    )
    if len(rare):
        model = cast(KMeans, model).joined(lumps.centres.take(rare))
    fit = fit_from(data, candidate := Candidate(algorithm, len(model), 0), model)
    if not is_usable(fit.weight[: max(len(fit.weight) - len(rare), 1)]):
        # A few extreme rows have drawn a cluster away.
        model = candidate.family.start_from(data, model)
        fit = Fit.from_statistics(
            candidate, model, model.measure(data.fine[0]), fit.basis, 0, move=False
        ).largest_first()
    return fit, reason
