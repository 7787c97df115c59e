"""Tables whose rows are noisy copies of far fewer rows: repeated measurements, or a table grown by
resampling.

Every clump of copies is a peak with a deep valley round it. The groups show once each clump counts
as one row.
"""

import numpy as np
import scipy

from dask_scalable.arrays import Floats, Ints
from dask_scalable.selection.shapes import are_bells
from dask_scalable.summary.rows import Rows

# Fewer clumps than this are groups in their own right, and fewer copies than this make no clumps.
_FEWEST_CLUMPS, _FEWEST_COPIES = 110, 4
# Each row is copied about as often as any other: a small clump has at least this share of a
# middling one's rows.
_EQUAL = 0.75
# Clumps that run together show as fewer lumps, each of several clumps, which are not Gaussian.
_FEWEST_LUMPS, _CLUMPS_IN_A_LUMP = 16, 4
# Radians a deviation, in quarter octaves: from the size of a group to noise of 1/4000 of a
# deviation.
_FREQUENCIES = 8 * 2 ** (np.arange(37) / 4)
_DIRECTIONS, _SPECTRUM_ROWS, _LINKS, _CENTRING_STEPS = 48, 32_000, 5, 2
# Of so many islands the middle one is a single clump, which gives a better count than the spectrum
# does.
_FEWEST_ISLANDS = 20


def originals(rows: Rows, label: Ints, random: np.random.Generator) -> Rows | None:
    """About one row for each clump, in random order; None if the mixture's groups, `label`, do not
    look like clumps.
    """
    share = np.bincount(label, rows.weight) / rows.weight.sum()
    k, (small, middle) = len(share), np.quantile(share, [0.1, 0.5])
    # Where clumps are dense they make one lump, but those left on their own are all of one small
    # size.
    many = k >= _FEWEST_CLUMPS or (
        2 * k >= _FEWEST_CLUMPS and _EQUAL * middle <= small < 1 / (2 * k)
    )
    if not many and (k < _FEWEST_LUMPS or are_bells(rows, label)):
        return None
    rows = rows.take(np.flatnonzero(~np.isnan(rows.values).any(axis=1)))
    values, n = rows.values, len(rows)
    count = _count_clumps(values[:_SPECTRUM_ROWS], rows.weight[:_SPECTRUM_ROWS], random)
    if (
        not (_FEWEST_CLUMPS if many else max(_FEWEST_CLUMPS, _CLUMPS_IN_A_LUMP * k))
        <= count
        <= n / _FEWEST_COPIES
    ):
        return None
    # Clumps may run together. Each island of them gets rows by its weight, evenly spaced in the
    # tree's order.
    tree = scipy.spatial.cKDTree(values, balanced_tree=False, leafsize=2)
    near = tree.query(values, _LINKS + 1)[1]
    graph = scipy.sparse.csr_array(
        (np.ones(near.size), near.ravel(), np.arange(n + 1) * (_LINKS + 1)), (n, n)
    )
    island = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    weight = np.bincount(island, rows.weight)
    if (
        len(weight) >= _FEWEST_ISLANDS
        and 0.4 < (by_islands := weight.sum() / np.median(weight)) / count < 2.5
    ):
        count = (
            max(by_islands, count) if n < 3 * _LINKS * count else by_islands
        )  # few copies seldom make an island
    due = np.floor(weight / weight.sum() * count + 0.7)
    order = tree.indices[np.argsort(island[tree.indices], kind="stable")]
    reached = np.cumsum((rows.weight * (due / weight)[island])[order])
    centres = values[order[np.searchsorted(reached, np.arange(due.sum()) + 0.5)]]
    for _ in range(_CENTRING_STEPS):
        nearest = scipy.spatial.cKDTree(centres).query(values)[1]
        own = np.unique(nearest, return_inverse=True)[1]
        centres = (
            np.column_stack([np.bincount(own, column) for column in values.T])
            / np.bincount(own)[:, None]
        )
    return Rows(
        random.permutation(centres), rows.codes[: len(centres)], np.ones(len(centres)), False
    )


def _count_clumps(values: Floats, weight: Floats, random: np.random.Generator) -> float:
    """From the structure factor.

    Beyond the shapes' own frequencies, m clumps of deviation s leave exp(-s²f²) / m.
    """
    share, power = (weight / weight.sum()).astype(np.float32), np.empty(len(_FREQUENCIES))
    for i, frequency in enumerate(_FREQUENCIES):
        waves = random.standard_normal((values.shape[1], _DIRECTIONS))
        phase = (values @ (waves * frequency / np.linalg.norm(waves, axis=0))).astype(np.float32)
        power[i] = (
            (share @ np.cos(phase)) ** 2 + (share @ np.sin(phase)) ** 2
        ).mean() - share @ share
    # The line is fitted to the last octave and a half that stands above the sample's own noise.
    tail = np.flatnonzero(power > share @ share)[-6:]
    if len(tail) < 6:
        return 0.0
    return float(np.exp(-np.polyfit(_FREQUENCIES[tail] ** 2, np.log(power[tail]), 1)[1]))
