"""Rare groups, which move no tile's count. They are sought among the rows furthest out.

A *knot* is a few far rows that lie together, and may be such a group.
"""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Ints, members_by_cluster, nan_to_zero
from dask_scalable.kernels.points import Points
from dask_scalable.models.kmeans.exact import fit_kmeans
from dask_scalable.models.kmeans.search import seed_centres
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection import tuning
from dask_scalable.selection.growth.splits import normalised
from dask_scalable.selection.growth.valleys import Group, separation
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.tiles.far_rows import outlier_distances
from dask_scalable.summary.rows import Rows


def with_rare_groups(
    evidence: SelectionSample, model: Mixture, room: int, random: np.random.Generator
) -> Mixture:
    """Add a component for each knot that a valley parts from its cluster, up to `room` of them."""
    rows = evidence.rows
    n_far = min(tuning.N_FAR_ROWS_SEARCHED, len(rows) // tuning.ROWS_PER_FAR_ROW)
    if not rows.values.shape[1] or n_far < tuning.MIN_ROWS_IN_A_RARE_GROUP:
        return model
    label = model.classify(evidence.points).label
    members = members_by_cluster(label, len(model))
    distance = outlier_distances(rows, label, model.means, model.variances)
    far = np.argsort(-distance, kind="stable")[:n_far]

    max_components = len(model) + room
    is_taken = np.zeros(len(rows), bool)
    for knot in _find_knots(rows, far, model, random):
        if len(model) >= max_components or is_taken[knot].any():
            continue
        cluster = np.bincount(label[knot]).argmax()
        # Far rows of other clusters would seem a group apart from this one.
        own_rows = knot[label[knot] == cluster]
        if len(own_rows) < tuning.MIN_ROWS_IN_A_RARE_GROUP:
            continue
        parent = model.take(np.array([cluster]))
        group = _rare_group_at(Group(rows, own_rows, model.prior), members[cluster], parent)
        if group is not None:
            is_taken[group.members] = True
            share = group.weight / rows.weight.sum()
            model = model.joined(replace(parent, weights=np.array([share]), means=group.mean[None]))
    return normalised(model)


def _find_knots(rows: Rows, far: Ints, model: Mixture, random: np.random.Generator) -> list[Ints]:
    """Divide the `far` rows by K-means, and return the knots of enough rows, largest first."""
    pooled_deviation = np.sqrt(model.weights @ model.variances)
    points = Points.from_values(rows.values[far] / pooled_deviation, rows.gaps)
    n_knots = min(tuning.MAX_KNOTS, len(far) // tuning.MIN_ROWS_IN_A_RARE_GROUP)
    centres = seed_centres(points, n_knots, random)
    label = fit_kmeans(points, centres, tuning.KNOT_STEPS, tuning.KNOT_TOLERANCE).label
    knots = [
        np.sort(far[members])
        for members in members_by_cluster(label, n_knots)
        if len(members) >= tuning.MIN_ROWS_IN_A_RARE_GROUP
    ]
    return sorted(knots, key=len, reverse=True)


def _rare_group_at(knot: Group, members: Ints, parent: Mixture) -> Group | None:
    """Return the parent's `members` on the knot's side of halfway, if they are a group apart."""
    centre = parent.means[0]
    precision = parent.precisions[0]
    for _ in range(tuning.KNOT_REFINEMENTS):
        step = np.where(knot.known > 0, knot.mean - centre, 0.0)
        pull = precision @ step if parent.is_full else precision * step
        squared_distance = pull @ step
        # The mean of few rows in many columns lies far from anything, by chance.
        by_chance = (knot.variance / parent.variances[0]).sum() / len(knot.members)
        if squared_distance - by_chance < tuning.DISTANT_DEVIATIONS**2:
            return None
        offsets = nan_to_zero(knot.evidence.values[members] - centre)
        is_beyond = offsets @ pull > squared_distance / 2
        if not tuning.MIN_ROWS_IN_A_RARE_GROUP <= is_beyond.sum() < len(members) / 2:
            return None
        knot = replace(knot, members=members[is_beyond])
    rest = replace(knot, members=members[~is_beyond])
    return knot if separation(rest, knot, []).is_apart else None
