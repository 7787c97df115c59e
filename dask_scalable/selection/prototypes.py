"""Labelled rows as a nearest-centre model, in which a group may own several centres.

Centres are added where rows go astray, and moved by learning vector quantisation.
"""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_by_cluster, nan_to_zero
from dask_scalable.features.space import Space, sums_within_columns
from dask_scalable.kernels.points import Members, Points, Sums, add_members
from dask_scalable.models.families.groups import Groups
from dask_scalable.models.kmeans.model import KMeans
from dask_scalable.selection import tuning
from dask_scalable.summary.rows import Rows

_MAX_ROUNDS = 24
_GROWTH = 0.3  # of the number of centres, in a round
_STEPS_PER_ROUND = 8
_STEP_LENGTH = 0.05
# A row moves centres only within a few of these margins of a border, relative to its distances.
_MARGIN = 0.04
_MARGINS_IN_REACH = 4
# A share of a centre's own rows, which keeps it among them if it has no close rival.
_DAMPING = 0.02


def several_centres(
    rows: Rows, label: Ints, means: KMeans, space: Space, *, astray: float, max_centres: int
) -> Groups:
    """Add centres to the groups' `means` until at most the share `astray` of the rows is misplaced.

    The rows are scaled, and `label` (n_rows,) has their groups. If the limit on centres is reached
    first, the best model on the way is returned.
    """
    k = len(means)
    points = space.points_of_scaled(rows)
    share = rows.weight / rows.weight.sum()
    group_share = np.bincount(label, share)
    model = best = Groups.of(means, np.arange(k))
    least_loss = np.inf
    for _ in range(_MAX_ROUNDS):
        nearest = model.centres.assign(points).label
        is_wrong = model.owner[nearest] != label
        lost = np.bincount(label, share * is_wrong, k)
        is_robbed = lost > tuning.MAX_LOST_OF_A_CLUSTER * group_share
        loss = lost.sum() + astray * is_robbed.sum()
        if loss < least_loss:
            best = model
            least_loss = loss
        room = min(int(_GROWTH * len(model.owner)) + 1, max_centres - len(model.owner))
        if loss <= astray or not room:
            break

        wrong = np.flatnonzero(is_wrong & (is_robbed[label] | (lost.sum() > astray)))
        # A theft is the rows that one centre takes from one group. It harms a small group more.
        _, theft = np.unique(nearest[wrong] * k + label[wrong], return_inverse=True)
        harm = np.bincount(theft, share[wrong] / np.sqrt(group_share[label[wrong]]))
        victims = members_by_cluster(theft, len(harm))
        worst = np.argsort(-harm, kind="stable")[:room]
        seeds = np.array([_middle_row(rows.values, wrong[victims[each]]) for each in worst])
        owner = np.append(model.owner, label[seeds])
        centres = model.centres.joined(_centres_at(points, seeds, means.take(label[seeds])))
        model = Groups(means, _tuned(centres, owner, rows, label, space), owner)
    return best


def _middle_row(values: Floats, members: Ints) -> int:
    """Return the member that is nearest to the members' mean."""
    filled = nan_to_zero(values[members])
    return int(members[((filled - filled.mean(axis=0)) ** 2).sum(axis=1).argmin()])


def _centres_at(points: Points, picks: Ints, fallback: KMeans) -> KMeans:
    """Return a centre on each picked point, with what the point lacks from a `fallback` centre."""
    centres = KMeans.at_points(points, picks)
    means = centres.means
    if len(points.presence):
        means = np.where(points.presence[picks] > 0, means, fallback.means)
    is_known = sums_within_columns(centres.shares, centres.level_column) > 0
    return replace(centres, means=means, shares=np.where(is_known, centres.shares, fallback.shares))


def _tuned(centres: KMeans, owner: Ints, rows: Rows, label: Ints, space: Space) -> KMeans:
    """Let rows near a border pull their own group's nearest centre, and push the nearest other."""
    damping = None
    for _ in range(_STEPS_PER_ROUND):
        points = space.points_of_scaled(rows)
        squares = centres.squared_distances(points)
        is_own = label[:, None] == owner
        friend = np.where(is_own, squares, np.inf).argmin(axis=1)
        foe = np.where(is_own, np.inf, squares).argmin(axis=1)
        row = np.arange(len(rows))
        to_friend = squares[row, friend]
        to_foe = squares[row, foe]
        margin = (to_foe - to_friend) / np.maximum(to_foe + to_friend, 1e-300)
        force = np.exp(-np.abs(margin) / _MARGIN)
        if damping is None:
            damping = _DAMPING * np.bincount(friend, rows.weight, len(centres)) + 1e-300

        pull, push = Sums.zeros(len(centres), points), Sums.zeros(len(centres), points)
        add_members(points, Members(row, friend, force), centres.means, pull)
        add_members(points, Members(row, foe, force), centres.means, push)
        centres = _moved(centres, pull, push, _STEP_LENGTH / (pull.weight + push.weight + damping))

        near_border = np.flatnonzero(margin < _MARGINS_IN_REACH * _MARGIN)
        if not len(near_border):
            break
        rows = rows.take(near_border)
        label = label[near_border]
    return centres


def _moved(centres: KMeans, pull: Sums, push: Sums, rate: Floats) -> KMeans:
    """Move each centre toward the rows that pull and away from those that push. rate: (k,)."""
    means = centres.means + rate[:, None] * (pull.offset_sums - push.offset_sums)
    if not centres.shares.size:
        return replace(centres, means=means)
    levels = pull.levels - push.levels
    offsets = levels - centres.shares * sums_within_columns(levels, centres.level_column)
    shares = np.maximum(centres.shares + rate[:, None] * offsets, 0.0)
    shares /= np.maximum(sums_within_columns(shares, centres.level_column), 1e-300)
    return replace(centres, means=means, shares=shares)
