"""Rare groups, which move no tile's count: they are sought among the rows furthest from their
clusters.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_by_cluster
from dask_scalable.features.space import Space
from dask_scalable.kernels.groups import mean_squared_offsets
from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans import search as kmeans_search
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.valleys import Group, separation
from dask_scalable.summary.rows import Rows

_KEPT, _SEARCHED = 1500, 600
_CANDIDATES, _FEWEST_ROWS = 24, 6
# A group that this many times more rows surround is only told from their tail at 4 deviations or
# more.
_NEAREST = 4.0


class FarRows(NamedTuple):
    """The scaled rows furthest from their clusters, furthest first."""

    rows: Rows
    distance: Floats

    @staticmethod
    def among(rows: Rows, distance: Floats) -> "FarRows":
        picks = (
            np.argpartition(-distance, _KEPT)[:_KEPT] if len(rows) > _KEPT else np.arange(len(rows))
        )
        picks = picks[np.lexsort((picks, -distance[picks]))]
        return FarRows(rows.take(picks), distance[picks])

    @staticmethod
    def merged(parts: Sequence["FarRows"]) -> "FarRows":
        return FarRows.among(
            Rows.concat([p.rows for p in parts]), np.concatenate([p.distance for p in parts])
        )


def outlier_distances(rows: Rows, label: Ints, means: Floats, variances: Floats) -> Floats:
    """Each row's mean squared offset from its cluster, in the cluster's deviations."""
    found = np.empty(len(rows))
    mean_squared_offsets(rows.values, label, means, 1 / variances, found)
    return found


def enriched(
    evidence: SelectionSample, distance: Floats, far: FarRows, table_weight: float, space: Space
) -> SelectionSample:
    """With the whole table's far rows in place of the few sampled ones that stood for them."""
    near = np.flatnonzero(distance < far.distance[-1])
    added = replace(far.rows, weight=far.rows.weight * (len(evidence.rows) / table_weight))
    random = np.random.default_rng(len(near))
    exact = Rows.concat([evidence.exact.take(near), added])
    return SelectionSample.of(
        exact.take(random.permutation(len(exact))), evidence.resolution, space, random
    )


def with_rare_groups(
    evidence: SelectionSample, model: Mixture, room: int, random: np.random.Generator
) -> Mixture:
    """With a new component for each knot of far rows that a valley parts from its cluster."""
    rows, k = evidence.rows, len(model)
    if not rows.values.shape[1]:
        return model
    label = model.classify(evidence.points)[0]
    members, variances = members_by_cluster(label, k), model.variances
    far = np.argsort(-outlier_distances(rows, label, model.means, variances), kind="stable")[
        : min(_SEARCHED, len(rows) // 20)
    ]
    if len(far) < _FEWEST_ROWS:
        return model
    points = Points.from_values(rows.values[far] / np.sqrt(model.weights @ variances), rows.gaps)
    count = min(_CANDIDATES, len(far) // _FEWEST_ROWS)
    knots = fit_kmeans(points, kmeans_search.seed_centres(points, count, random), 20, 1e-3).label
    taken = np.zeros(len(rows), bool)
    for knot_members in sorted(members_by_cluster(knots, count), key=len, reverse=True):
        knot = np.sort(far[knot_members])
        if len(knot) < _FEWEST_ROWS or taken[knot].any() or len(model) - k >= room:
            continue
        parent = np.bincount(label[knot]).argmax()
        around = np.union1d(members[parent], knot)
        group = _parted(Group(rows, knot, model.prior), around, model.take(np.array([parent])))
        if group is not None:
            taken[group.members] = True
            weight = np.array([group.weight / rows.weight.sum()])
            model = model.joined(
                replace(model.take(np.array([parent])), weights=weight, means=group.mean[None])
            )
    return replace(model, weights=model.weights / model.weights.sum())


def _parted(knot: Group, around: Ints, parent: Mixture) -> Group | None:
    """The rows `around` that lie on the knot's side of halfway, if they are apart from the rest."""
    rows, centre, precision = knot.evidence, parent.means[0], parent.precisions[0]
    offsets = None
    for _ in range(2):
        step = np.where(knot.known > 0, knot.mean - centre, 0.0)
        pull = precision @ step if parent.is_full else precision * step
        # The mean of few rows in many columns lies far from anything, by chance.
        if (
            pull @ step - (knot.variance / parent.variances[0]).sum() / len(knot.members)
            < _NEAREST**2
        ):
            return None
        offsets = np.nan_to_num(rows.values[around] - centre) if offsets is None else offsets
        beyond = offsets @ pull > pull @ step / 2
        if not _FEWEST_ROWS <= beyond.sum() < len(around) / 2:
            return None
        knot = replace(knot, members=around[beyond])
    return (
        knot if separation(replace(knot, members=around[~beyond]), knot, []).strength >= 1 else None
    )
