"""The mixture's groups where they are blobs, and the neighbour graph's groups elsewhere.

Valleys between components part blobs that overlap or touch, which the graph joins. But they are
sought along straight lines, so they cut bands and rings, and miss the gaps between curves.
"""

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints, Mask, members_by_cluster, renumber_by_weight
from dask_scalable.selection.density_peaks import density_peaks
from dask_scalable.summary.rows import Rows

# In more columns neighbours are hardly nearer than other rows, and slow to find.
_MOST_COLUMNS = 4
_FEWEST_ROWS, _GRAPH_ROWS, _SHAPE_ROWS, _FEWEST_FOR_A_SHAPE = 50, 8000, 500, 12
# A value that so many rows share is a spike of density, whatever groups there are.
_MOST_TIED = 0.1
# More peaks than this come from rounding and heaping, unless they are blobs, which the mixture
# finds by itself.
_MOST_SHAPES = 12
# Nats from the nearest Gaussian. Heavy tails give up to 0.2; an even disc, square or ball 0.3 to
# 0.5.
_BELL, _BLOB = 0.25, 0.55
# Along its length a Gaussian has a kurtosis of 3, and a piece of a band 1.8. Only a short piece
# passes for a blob.
_TAPERED, _LONGEST_BLOB = 2.3, 2.5
# Shares of rows: nearly all; more of a peak than a fringe; a rare group.
_MOST, _PART, _RARE = 0.85, 0.3, 0.02
# A peak is divided into blobs only if they hold this share of it: a band has a few pieces like
# blobs by chance.
_IN_BLOBS = 0.6
# Distances are taken to this neighbour, which a stray row does not move; remote is so many of a
# group's own radii.
_NEIGHBOUR, _REMOTE = 4, 1.5
# Groups are clear if this share of the rows is denser than the passes between them. It leaves room
# for noise.
_ABOVE_THE_PASSES, _DEEP, _AGREED = 0.65, 0.8, 0.97
# Ratios of the columns' deviations: too small to matter, and too large for one unit.
_ALIKE, _COMPARABLE = 1.1, 10.0


def has_shapes(rows: Rows) -> bool:
    """Whether distances between rows can show shapes."""
    if (
        rows.codes.shape[1]
        or not 2 <= rows.values.shape[1] <= _MOST_COLUMNS
        or _complete(rows).mean() < _MOST
    ):
        return False
    values = rows.values[_evenly(rows, _GRAPH_ROWS)]
    ties = (np.unique(column, return_counts=True)[1].max() for column in values.T)
    return len(values) >= _FEWEST_ROWS and bool(max(ties) <= _MOST_TIED * len(values))


def are_bells(rows: Rows, label: Ints) -> bool:
    """Whether nearly all rows are in groups that are roughly Gaussian."""
    return bool(np.average(_forms(rows, label)[0][label], weights=rows.weight) >= _MOST)


def reshaped(rows: Rows, label: Ints, unit: Floats, random: np.random.Generator) -> Ints | None:
    """Clear groups, numbered by falling weight; None if the graph shows none, or the mixture's
    `label` are bells.

    `unit` is what each column was divided by.
    """
    bell, blob = _forms(rows, label)
    if np.average(bell[label], weights=rows.weight) >= _MOST:
        return None
    picks = _evenly(rows, _GRAPH_ROWS)
    values = _untied(rows.values[picks], random)
    # Columns of like spread may share a unit, as places do, and then scaling them has distorted the
    # shapes.
    views = [values, values * unit] if _ALIKE < unit.max() / unit.min() <= _COMPARABLE else [values]
    peak, above = max(map(density_peaks, views), key=lambda found: found[1].mean())
    if above.mean() < _ABOVE_THE_PASSES or peak.max() > _MOST_SHAPES:
        return None
    peak = _without_shallow_splits(peak, above, label[picks])
    size = np.bincount(peak)
    shared = np.zeros((len(bell), len(size)))
    np.add.at(shared, (label[picks], peak), 1)
    home, held = shared.argmax(axis=1), shared.max(axis=1)
    # A blob that holds most of two peaks is two groups.
    blob &= bell | ((shared > size / 2)[:, 1:].sum(axis=1) < 2)
    rare = (home == 0) | (held < _RARE * size[home])
    rare[rare] = [_is_remote(rows, label, group, picks) for group in np.flatnonzero(rare).tolist()]
    kept = rare | (
        blob & (home > 0) & (np.bincount(home, held * blob, len(size)) >= _IN_BLOBS * size)[home]
    )
    # What the blobs leave of a peak's rows is a group, unless it is only their fringe.
    left = size - shared[kept].sum(axis=0) >= _PART * size
    found = np.full(len(rows), -1)
    found[picks] = np.where(left[peak] & (peak > 0), len(bell) + peak, -1)
    inside = picks[kept[label[picks]] & (peak == home[label[picks]])]
    found[inside] = label[inside]
    found = np.where(rare[label], label, found)
    return spread(rows.values[found >= 0], found[found >= 0], rows, found)


def _without_shallow_splits(peak: Ints, above: Mask, label: Ints) -> Ints:
    """Where the graph and the mixture agree on a group's border, only a deep pass divides it: a
    shell is uneven.
    """
    shared = np.zeros((label.max() + 1, peak.max() + 1))
    np.add.at(shared, (label, peak), 1)
    size, joined = np.maximum(shared.sum(axis=0), 1), np.arange(shared.shape[1])
    is_shallow = np.bincount(peak, above) / size < _DEEP
    for own in shared if len(shared) > 1 else ():
        inside = np.flatnonzero((own / size >= _AGREED) & is_shallow & (joined > 0))
        if own[inside].sum() >= _AGREED * own.sum():
            joined[inside] = inside[:1]
    return np.unique(joined, return_inverse=True)[1][peak]


def spread(values: Floats, label: Ints, rows: Rows, known: Ints | None = None) -> Ints:
    """Each row gets the label of the nearest of `values`, unless `known` has one.

    Numbered by falling weight.
    """
    found = np.full(len(rows), -1) if known is None else known.copy()
    gaps, complete = np.isnan(rows.values), ~np.isnan(values).any(axis=1)
    for pattern in np.unique(gaps, axis=0) if gaps.any() else gaps[:1]:
        some = (found < 0) & (gaps == pattern).all(axis=1)
        tree = scipy.spatial.cKDTree(values[complete] * ~pattern)
        found[some] = label[complete][tree.query(np.nan_to_num(rows.values[some]))[1]]
    return renumber_by_weight(found, rows.weight)


def _is_remote(rows: Rows, label: Ints, group: int, picks: Ints) -> bool:
    """Whether a group is further from the other `picks` than it is wide, as no patch of noise or
    piece of a band is.
    """
    own = rows.values[(label == group) & _complete(rows)][:_SHAPE_ROWS]
    if not len(own):
        return True
    away = scipy.spatial.cKDTree(rows.values[picks[label[picks] != group]]).query(
        own, [_NEIGHBOUR]
    )[0]
    return bool(
        np.median(away) > _REMOTE * np.median(np.linalg.norm(own - own.mean(axis=0), axis=1))
    )


def _complete(rows: Rows) -> Mask:
    return np.isnan(rows.values).sum(axis=1) == 0


def _evenly(rows: Rows, count: int) -> Ints:
    """About `count` complete rows that need no weights.

    Rows are in random order, so the first few are a sample.
    """
    return np.flatnonzero(
        (np.arange(len(rows)) < rows.weight / rows.weight.mean() * count) & _complete(rows)
    )


def _untied(values: Floats, random: np.random.Generator) -> Floats:
    """Repeated values, blurred by their own step.

    Whole numbers are unevenly spaced once they are transformed.
    """
    blur = np.zeros_like(values)
    for j, column in enumerate(values.T):
        distinct, position, count = np.unique(column, return_inverse=True, return_counts=True)
        steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        blur[:, j] = (np.minimum(steps[1:], steps[:-1]) / 2 * (count > 1))[position]
    return values + blur * random.standard_normal(values.shape)


def _forms(rows: Rows, label: Ints) -> tuple[Mask, Mask]:
    """For each group, whether it is (a bell, a blob).

    Bells, and groups too small to tell, are blobs too.
    """
    picks, d = _evenly(rows, len(rows)), rows.values.shape[1]
    bell, blob = np.zeros(label.max() + 1, bool), np.ones(label.max() + 1, bool)
    for group, members in enumerate(members_by_cluster(label[picks], len(bell))):
        values = rows.values[picks[members[:_SHAPE_ROWS]]]
        if (n := len(values)) < _FEWEST_FOR_A_SHAPE:
            continue
        axes, lengths, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
        white = axes * np.sqrt(n)
        # The entropy of a standard Gaussian, less the group's by Kozachenko and Leonenko's
        # estimate.
        radius = np.maximum(scipy.spatial.cKDTree(white).query(white, [_NEIGHBOUR + 1])[0], 1e-12)
        nats = (
            d / 2 * np.log(2 * np.e) + scipy.special.gammaln(d / 2 + 1) - d * np.log(radius).mean()
        )
        nats += scipy.special.digamma(_NEIGHBOUR) - scipy.special.digamma(n)
        tapered = (white[:, 0] ** 4).mean() >= _TAPERED
        bell[group] = tapered and nats <= _BELL
        blob[group] = nats <= _BLOB and (tapered or lengths[0] <= _LONGEST_BLOB * lengths[1])
    return bell, blob
