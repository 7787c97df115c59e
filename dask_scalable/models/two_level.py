"""K-means for many vectors and a large K: coarse groups first, each divided, and then steps among neighbouring centres.

Vectors are float32, centred, and in memory. Work is cut into pieces by size alone, so threads do not change the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_of, weighted_quantiles, whole_counts
from dask_scalable.kernels.products import add_vectors, nearest_by_products, squares_of
from dask_scalable.models.fitting import MapInThreads

_FLAT_K, _BLOCK = 128, 8192
_STEPS_TO_REFINE, MOST_K_FOR_STEPS = 14, 2048
_COARSE_ROWS, _COARSE_STEPS, _FINE_STEPS = 200, 6, 5
_NEIGHBOURS, _PROBES, _EXACT_K, _MANY_COLUMNS = 48, 6, 512, 64
# A cluster this many times as wide as most may hold several groups.
_WIDE, _MOST_REPAIRS, _ROWS_TO_SPLIT = 1.3, 12, 256
# Shares of a cluster's error, and of the whole error.
_WORTH_A_REPAIR, _WORTH_ANOTHER = 0.15, 0.01


def _means(vectors: Floats, weight: Floats, label: Ints, old: Floats) -> Floats:
    sums, size = np.zeros(old.shape, np.float32), np.bincount(label, weight, len(old))
    add_vectors(vectors, weight, label, sums)
    return np.where(
        size[:, None] > 0, sums / np.maximum(size, 1e-30).astype(np.float32)[:, None], old
    )


def lloyd_steps(
    vectors: Floats, weight: Floats, centres: Floats, steps: int
) -> tuple[Floats, Ints]:
    """(centres, the labels that made them)."""
    label = np.zeros(len(vectors), np.int64)
    for step in range(steps if len(centres) > 1 else 1):
        old, label = label, nearest_by_products(vectors, centres)[0]
        if step and np.array_equal(old, label):
            break
        centres = _means(vectors, weight, label, centres)
    return centres, label


def _drawn(vectors: Floats, weight: Floats, k: int, random: np.random.Generator) -> Floats:
    """In many dimensions k-means++ picks outliers, and plain draws do better."""
    return vectors[np.argpartition(random.exponential(size=len(weight)) / weight, k - 1)[:k]]


def _directions(vectors: Floats) -> Floats:
    return vectors / np.sqrt(np.maximum(squares_of(vectors), 1e-30))[:, None]


def _in_blocks(work: Callable[[slice], Floats], count: int, each: MapInThreads) -> Floats:
    return np.concatenate(
        list(each(work, [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]))
    )


def label_all(vectors: Floats, centres: Floats, each: MapInThreads) -> Ints:
    return _in_blocks(
        lambda part: nearest_by_products(vectors[part], centres)[0], len(vectors), each
    )


def _groups_for(k: int) -> int:
    return k if k <= _FLAT_K else round(math.sqrt(k))


def coarse_rows(k: int) -> int:
    """The size of the sample that `coarse_centres` wants."""
    return _COARSE_ROWS * max(_groups_for(k), 40)


def coarse_centres(
    sample: Floats, weight: Floats, k: int, random: np.random.Generator, each: MapInThreads
) -> Floats:
    groups = min(_groups_for(k), len(sample))
    centres = _drawn(sample, weight, groups, random)
    for _ in range(_COARSE_STEPS * (2 if groups == k else 1)):
        centres = _means(sample, weight, label_all(sample, centres, each), centres)
    return centres


def centres_for(rows: Ints, k: int) -> Ints:
    """How many of k centres each coarse group gets. Each further one goes where most rows share one."""
    counts, is_used = np.zeros(len(rows), np.int64), rows > 0
    if is_used.any():
        counts[is_used] = 1 + np.array(
            whole_counts(rows[is_used] - 1.0 + 1e-9, min(k, rows.sum()) - is_used.sum())
        )
    return counts


class TwoLevel:
    """Once it has started, `centres` are always the means of the rows with each `label`."""

    def __init__(self, vectors: Floats, weight: Floats, seed: int, each: MapInThreads) -> None:
        self._vectors, self._weight, self._each, self._seed = (
            vectors,
            weight / weight.mean(),
            each,
            seed,
        )
        self.centres, self.label = vectors[:0], np.zeros(len(vectors), np.int64)

    @cached_property
    def _squares(self) -> Floats:
        return _in_blocks(lambda part: squares_of(self._vectors[part]), len(self.label), self._each)

    def start(self, k: int) -> None:
        random, n = np.random.default_rng([self._seed, 11]), len(self.label)
        some = np.sort(random.choice(n, min(n, coarse_rows(k := min(k, n))), replace=False))
        self.centres = coarse_centres(
            self._vectors[some], self._weight[some], k, random, self._each
        )
        self.label = label_all(self._vectors, self.centres, self._each)
        if len(self.centres) < k:
            self.divide(self.label, centres_for(np.bincount(self.label), k))
        else:
            self._move()

    def divide(self, group: Ints, counts: Ints) -> None:
        """Give each coarse group that has rows here its count of centres."""
        members = members_of(group, len(counts))
        counts = counts * [len(own) > 0 for own in members]
        first = np.cumsum(counts) - counts

        def divided(number: int) -> Floats:
            own, weight = self._vectors.take(members[number], axis=0), self._weight[members[number]]
            drawn = _drawn(
                own, weight, counts[number], np.random.default_rng([self._seed, 12, number])
            )
            centres, label = lloyd_steps(own, weight, drawn, _FINE_STEPS)
            self.label[members[number]] = first[number] + label
            return centres

        self.centres = np.concatenate(list(self._each(divided, np.flatnonzero(counts).tolist())))

    def _move(self) -> None:
        def sums_of(part: slice) -> Floats:
            add_vectors(
                self._vectors[part],
                self._weight[part],
                self.label[part],
                sums := np.zeros_like(self.centres),
            )
            return sums

        size, n = (
            np.bincount(self.label, self._weight, len(self.centres)).astype(np.float32)[:, None],
            len(self.label),
        )
        sums = sum(self._each(sums_of, [slice(n * i // 4, n * (i + 1) // 4) for i in range(4)]))
        self.centres = np.where(size > 0, sums / np.maximum(size, 1e-30), self.centres)

    def _neighbours(self, count: int) -> Ints:
        centres, half = self.centres, squares_of(self.centres) / 2

        def nearest(start: int) -> Ints:
            return np.argpartition(
                half - centres[start : start + 256] @ centres.T, count - 1, axis=1
            )[:, :count].copy()

        return np.concatenate(list(self._each(nearest, range(0, len(centres), 256))))

    def step(self) -> None:
        """A Lloyd step in which a row meets only the centres nearest to its own."""
        k = len(self.centres)
        if k <= _FLAT_K:
            self.label = label_all(self._vectors, self.centres, self._each)
            return self._move()
        members, near, half = (
            members_of(self.label, k),
            self._neighbours(_NEIGHBOURS),
            squares_of(self.centres) / 2,
        )

        def relabel(clusters: range) -> None:
            for c in clusters:
                scores = (
                    self._vectors.take(members[c], axis=0) @ self.centres.take(near[c], axis=0).T
                    - half[near[c]]
                )
                self.label[members[c]] = near[c][scores.argmax(axis=1)]

        list(self._each(relabel, [range(start, k, 16) for start in range(16)]))
        return self._move()

    def fill_empty(self) -> None:
        """Each cluster without rows takes one of those that are furthest from their centres."""
        empty = np.flatnonzero(np.bincount(self.label, minlength=len(self.centres)) == 0)
        if len(empty):
            cost = _in_blocks(
                lambda part: squares_of(self._vectors[part] - self.centres[self.label[part]]),
                len(self.label),
                self._each,
            )
            order = np.argsort(-cost, kind="stable")
            # One row from a cluster at most, and no exact copy of its centre.
            picks = order[np.sort(np.unique(self.label[order], return_index=True)[1])][: len(empty)]
            picks = picks[cost[picks] > 1e-9 * self._squares[picks]]
            self.label[picks] = empty[: len(picks)]
            self._move()

    def repair(self) -> None:
        """Drawn starts put two centres in one group and none in another. Join such pairs, and split wide clusters."""
        total = self._weight @ self._squares

        def error() -> float:
            return float(
                total
                - np.bincount(self.label, self._weight, len(self.centres))
                @ squares_of(self.centres)
            )

        for _ in range(_MOST_REPAIRS if len(self.centres) <= MOST_K_FOR_STEPS else 0):
            before = error()
            if not self._swap():
                return
            self.step()
            if error() > (1 - _WORTH_ANOTHER) * before:
                return

    def _swap(self) -> bool:
        k, size = len(self.centres), np.bincount(self.label, self._weight, len(self.centres))
        error = np.bincount(self.label, self._weight * self._squares, k) - size * squares_of(
            self.centres
        )
        usual = weighted_quantiles(error / np.maximum(size, 1e-30), size, [0.25])[0]
        wide = np.flatnonzero(error > _WIDE * usual * size + 1e-5 * self._squares.mean() * size)
        if k < 2 or not len(wide):
            return False
        members = members_of(self.label, k)
        wide = wide[np.argsort(usual * size[wide] - error[wide], kind="stable")]
        found = [self._subgroups(members[c]) for c in wide[:4]]
        # In real embeddings some clusters are just wide, and hold no groups worth a centre.
        if (
            max(
                sum(gain for gain, _ in own) / error[c] for own, c in zip(found, wide, strict=False)
            )
            < _WORTH_A_REPAIR
        ):
            return False
        found += self._each(lambda c: self._subgroups(members[c]), wide[4 : k // 2].tolist())
        is_worth = [
            sum(gain for gain, _ in own) >= _WORTH_A_REPAIR * error[c]
            for own, c in zip(found, wide, strict=False)
        ]
        found, wide = list(compress(found, is_worth)), wide[: len(found)][is_worth]
        near = self._neighbours(2)
        other = np.where(near[:, 0] == np.arange(k), near[:, 1], near[:, 0])
        cost = (
            squares_of(self.centres - self.centres[other])
            * size
            * size[other]
            / np.maximum(size + size[other], 1e-30)
        )
        is_changed = np.zeros(k, bool)
        is_kept = np.isin(np.arange(k), wide)
        cheapest = iter(np.argsort(cost, kind="stable").tolist())
        for gain, centre, parent in sorted(
            ((*entry, c) for own, c in zip(found, wide, strict=False) for entry in own),
            key=lambda e: -e[0],
        ):
            # A cost holds only while the heir is as it was.
            spare = next(
                (c for c in cheapest if not (is_kept[c] or (size[c] and is_changed[other[c]]))),
                None,
            )
            if spare is None or gain <= 1.5 * cost[spare]:
                break
            heir, is_changed[spare] = other[spare], True
            if size[spare]:
                is_changed[heir] = is_kept[heir] = True
                self.centres[heir] += (
                    (self.centres[spare] - self.centres[heir])
                    * size[spare]
                    / (size[heir] + size[spare])
                )
            self.label[members[spare]], self.centres[spare] = heir, centre
            # The new centre may be no neighbour of its parent's.
            own = members[parent]
            nearer = (
                self._vectors[own] @ (centre - self.centres[parent])
                > (centre @ centre - self.centres[parent] @ self.centres[parent]) / 2
            )
            self.label[own[nearer]] = spare
        return bool(is_changed.any())

    def _subgroups(self, members: Ints) -> list[tuple[float, Floats]]:
        """(the error that it would save, a centre) for knots of a cluster's rows that lie to one side."""
        some = members[:: len(members) // _ROWS_TO_SPLIT + 1]
        own, found = self._vectors[some], list[tuple[float, Floats]]()
        offsets = own - (middle := own.mean(axis=0))
        products, free = offsets @ offsets.T, np.ones(len(own), bool)
        is_with = products > products.diagonal()[:, None] / 4
        for seed in np.argsort(
            -((products * is_with).sum(axis=1) - products.diagonal()), kind="stable"
        )[:64].tolist():
            if free[seed] and len(knot := np.flatnonzero(is_with[seed] & free)) > 1:
                # Without each row's product with itself, which would make any few rows look like a group.
                inner = products[np.ix_(knot, knot)]
                gain = (
                    (inner.sum() - inner.trace())
                    / (len(knot) - 1)
                    * self._weight[members].sum()
                    / len(own)
                )
                found.append((float(gain), middle + offsets[knot].mean(axis=0)))
                free[knot] = False
        return found


@dataclass(frozen=True)
class CentreIndex:
    """Finds near centres without meeting all: a row searches only the lists of its nearest few coarse centres."""

    centres: Floats
    coarse: Floats
    lists: list[Ints]

    @staticmethod
    def of(centres: Floats, each: MapInThreads) -> "CentreIndex":
        if len(centres) <= _EXACT_K:
            return CentreIndex(centres, centres[:0], [])
        # In many dimensions, lists by distance leave a few long ones near the origin, which most rows search.
        placed = _directions if centres.shape[1] >= _MANY_COLUMNS else np.asarray
        points, weight = placed(centres), np.ones(len(centres))
        coarse = _drawn(points, weight, round(math.sqrt(len(centres))), np.random.default_rng(0))
        for _ in range(5):
            coarse = placed(
                _means(points, weight, label := label_all(points, coarse, each), coarse)
            )
        used, label = np.unique(label, return_inverse=True)
        return CentreIndex(centres, coarse[used], members_of(label, len(used)))

    def search(self, vectors: Floats) -> tuple[Ints, Floats]:
        """As `nearest_by_products`."""
        if len(self.lists) <= _PROBES:
            return nearest_by_products(vectors, self.centres)
        probed = np.argpartition(
            squares_of(self.coarse) / 2 - vectors @ self.coarse.T, _PROBES, axis=1
        )[:, :_PROBES]
        label, best = np.zeros(len(vectors), np.int64), np.full(len(vectors), -np.inf, np.float32)
        for own, entries in zip(
            self.lists, members_of(probed.ravel(), len(self.lists)), strict=True
        ):
            centres = self.centres[own]
            for start in range(0, len(entries), 1024):
                rows = entries[start : start + 1024] // _PROBES
                found, score = nearest_by_products(vectors.take(rows, axis=0), centres)
                better = score > best[rows]
                label[rows[better]], best[rows[better]] = own[found[better]], score[better]
        return label, best


def cluster_vectors(
    vectors: Floats, weight: Floats, k: int, seed: int, each: MapInThreads, *, is_thorough: bool
) -> TwoLevel:
    found = TwoLevel(vectors, weight, seed, each)
    found.start(k)
    found.repair()
    # Steps in memory are cheaper than passes, so `refine` asks for more of them too.
    for _ in range(
        (_STEPS_TO_REFINE if is_thorough else 1) if k <= MOST_K_FOR_STEPS else int(is_thorough)
    ):
        found.step()
    found.fill_empty()
    return found


def nearest_others(vectors: Floats) -> Ints:
    """Each vector's nearest neighbour; among very many, one from its own coarse group."""
    index, other = CentreIndex.of(vectors, map), np.empty(len(vectors), np.int64)
    for own in index.lists if len(vectors) > 8 * _EXACT_K else [np.arange(len(vectors))]:
        scores = vectors[own] @ vectors[own].T - squares_of(vectors[own]) / 2
        np.fill_diagonal(scores, -np.inf)
        other[own] = own[scores.argmax(axis=1)] if len(own) > 1 else (own + 1) % len(vectors)
    return other
