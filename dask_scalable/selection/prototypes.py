"""Labelled rows as a nearest-centre model, in which a group may own several centres."""

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, members_by_cluster
from dask_scalable.summary.rows import Rows

# The share of rows that may go astray. Any one group may lose ten times as much of its own.
_ASTRAY, _ASTRAY_IN_A_GROUP = 0.005, 10
_MOST_EXTRA, _MOST_ROUNDS, _GROWTH = 256, 24, 0.3
# While the extra centres are as few as this, a fit that is so many times closer is worth more of
# them.
_CHEAP, _CLOSER = 16, 10
_ROWS, _FEWEST_IN_A_GROUP = 12_000, 100
# Generalised learning vector quantisation: steps a round, their length, and the relative margin
# that is sought.
_STEPS, _RATE, _MARGIN = 8, 0.05, 0.04


def prototypes(rows: Rows, label: Ints) -> tuple[Floats, Ints]:
    """(centres, the group that owns each), on the numeric columns.

    Centre g is group g's, and further ones follow.

    If the groups' means misplace few enough rows, they are the answer.
    """
    known, k = ~np.isnan(rows.values), label.max() + 1
    sums = _sums(label, np.hstack([np.nan_to_num(rows.values), known]) * rows.weight[:, None], k)
    centres, owner = (
        sums[:, : known.shape[1]] / np.maximum(sums[:, known.shape[1] :], 1e-300),
        np.arange(k),
    )
    picks = np.flatnonzero(known.all(axis=1))
    if k == 1 or not len(picks):
        return centres, owner
    step = -(-len(picks) // _ROWS)
    parts = [
        picks[part[: max(len(part) // step, _FEWEST_IN_A_GROUP)]]
        for part in members_by_cluster(label[picks], k)
    ]
    picks, total = np.concatenate(parts), np.bincount(label, rows.weight)
    values, label, weight = rows.values[picks], label[picks], rows.weight[picks]
    weight = weight * total[label] / np.bincount(label, weight)[label] / total.sum()
    share, best = total / total.sum(), (np.inf, centres, owner)
    for _ in range(_MOST_ROUNDS):
        distance = scipy.spatial.distance.cdist(values, centres, "sqeuclidean")
        nearest = distance.argmin(axis=1)
        wrong = owner[nearest] != label
        lost, allowed = np.bincount(label, weight * wrong, k), _ASTRAY
        robbed = lost > _ASTRAY_IN_A_GROUP * allowed * share
        if k < len(owner) < k + _CHEAP:
            allowed /= _CLOSER
        if lost.sum() <= allowed and not robbed.any():
            return centres, owner
        best = min(
            best, (lost.sum() + _ASTRAY * robbed.sum(), centres, owner), key=lambda found: found[0]
        )
        room = min(int(_GROWTH * len(owner)) + 1, k + _MOST_EXTRA - len(owner))
        wrong = np.flatnonzero(wrong & (robbed[label] | (lost.sum() > allowed)))
        # A new centre goes amid the rows that one centre takes from one group, the worst such
        # thefts first.
        theft = np.unique(nearest[wrong] * k + label[wrong], return_inverse=True)[1]
        harm = np.bincount(theft, weight[wrong] / np.sqrt(share[label[wrong]]))
        seeds = [
            _amid(values, wrong[theft == worst])
            for worst in np.argsort(-harm, kind="stable")[:room]
        ]
        centres, owner = np.vstack([centres, values[seeds]]), np.append(owner, label[seeds])
        centres = _tuned(centres, owner, values, label, weight)
    return best[1:]


def _amid(values: Floats, members: Ints) -> int:
    return int(
        members[((values[members] - values[members].mean(axis=0)) ** 2).sum(axis=1).argmin()]
    )


def _tuned(centres: Floats, owner: Ints, values: Floats, label: Ints, weight: Floats) -> Floats:
    """Rows near a boundary pull their own group's nearest centre, and push the nearest other."""
    for step in range(_STEPS):
        distance, own = (
            scipy.spatial.distance.cdist(values, centres, "sqeuclidean"),
            label[:, None] == owner,
        )
        friend, foe = (
            np.where(own, distance, np.inf).argmin(axis=1),
            np.where(own, np.inf, distance).argmin(axis=1),
        )
        near, far = (distance[np.arange(len(values)), side] for side in (friend, foe))
        margin = (far - near) / np.maximum(far + near, 1e-300)
        force = weight * np.exp(-np.abs(margin) / _MARGIN)
        sides, signed = np.concatenate([friend, foe]), np.concatenate([force, -force])
        if not step:
            # The damping keeps a centre with no close rival among its rows.
            damping = np.bincount(friend, weight, len(centres)) * 0.02 + 1e-300
        move = _sums(
            sides, (np.vstack([values, values]) - centres[sides]) * signed[:, None], len(centres)
        )
        centres = (
            centres
            + _RATE * move / (np.bincount(sides, np.abs(signed), len(centres)) + damping)[:, None]
        )
        values, label, weight = (part[margin < 4 * _MARGIN] for part in (values, label, weight))
    return centres


def _sums(label: Ints, values: Floats, k: int) -> Floats:
    return np.column_stack([np.bincount(label, column, k) for column in values.T])
