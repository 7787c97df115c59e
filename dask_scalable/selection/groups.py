"""Merging a mixture's components into groups: neighbours join unless something parts them."""

from dataclasses import dataclass

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_by_cluster
from dask_scalable.kernels.kmeans import assign
from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.valleys import Group, Separation, separation

_NEIGHBOURS = 3
_FEWEST_MEMBERS = 4


@dataclass(frozen=True)
class Grouping:
    label: Ints  # of each row of the evidence; groups are numbered by falling weight
    merges: list[tuple[list[int], list[int], Separation]]  # the components on either side
    boundaries: list[tuple[int, int, Separation]]  # between neighbouring groups, weakest first

    def __len__(self) -> int:
        return int(self.label.max()) + 1


def group_components(evidence: SelectionSample, model: Mixture) -> Grouping:
    """Test the closest pair not yet tested, and merge it unless it is apart, until all neighbours
    are apart.
    """
    prior, parts = model.prior, members_by_cluster(_without_haloes(evidence, model), len(model))
    numbers = [number for number, members in enumerate(parts) if len(members)]
    groups = [Group(evidence.rows, parts[number], prior) for number in numbers]
    components = [[position] for position in range(len(groups))]
    places, merges = _Places(groups), []

    def test(pair: tuple[int, int]) -> Separation:
        a, b = (groups[side] for side in pair)
        if min(len(a.members), len(b.members)) < _FEWEST_MEMBERS:
            return Separation(0.0, 1.0)
        return separation(a, b, [groups[other] for other in places.between(*pair)])

    first_tests = {pair: test(pair) for pair in places.neighbouring_pairs()}
    tests_of: list[list[tuple[int, Separation]]] = [[] for _ in groups]
    for (x, y), found in first_tests.items():
        tests_of[x].append((y, found))
        tests_of[y].append((x, found))
    apart = {pair: found for pair, found in first_tests.items() if found.strength >= 1}
    while pair := next((pair for pair in places.neighbouring_pairs() if pair not in apart), None):
        a, b = (groups[side] for side in pair)
        found = test(pair)
        if found.strength < 1 and len(components[pair[0]]) + len(components[pair[1]]) > 2:
            # A group of several peaks has none at its middle, and would swallow all its neighbours
            # in turn.
            fewer, more = sorted((components[side] for side in pair), key=len)
            others = set(more)
            verdicts = [result for x in fewer for y, result in tests_of[x] if y in others]
            if verdicts and min(verdicts).strength >= 1:
                found = min(verdicts)
        if found.strength >= 1:
            apart[pair] = found
            continue
        first, second = pair
        merges.append(
            (
                [numbers[c] for c in components[first]],
                [numbers[c] for c in components[second]],
                found,
            )
        )
        groups[first], components[first] = a.joined(b), components[first] + components[second]
        places.merge(first, second, groups[first])
        apart = {
            tested: result for tested, result in apart.items() if not {first, second} & set(tested)
        }

    ranked = sorted(
        np.flatnonzero(places.alive).tolist(), key=lambda position: -groups[position].weight
    )
    group_label = np.empty(len(evidence.rows), np.int64)
    for number, position in enumerate(ranked):
        group_label[groups[position].members] = number
    boundaries = [(ranked.index(a), ranked.index(b), found) for (a, b), found in apart.items()]
    return Grouping(
        group_label, merges, sorted(boundaries, key=lambda boundary: boundary[2].strength)
    )


def _without_haloes(evidence: SelectionSample, model: Mixture) -> Ints:
    """Each row's component.

    A wide one that only gathers the tails of others gives its rows back to them.
    """
    label = model.classify(evidence.points)[0]
    size = (model.variances / (model.prior.variance + model.prior.floor)).sum(axis=1)
    for c, members in enumerate(members_by_cluster(label, len(model))):
        others = np.flatnonzero(size < size[c] / 1.5)
        if len(members) and len(others) > 1:
            centres, unit = np.append(c, others), np.sqrt(model.variances[c])
            rows = Points.from_values(evidence.rows.values[members] / unit)
            nearest = assign(rows, model.means[centres] / unit, np.empty((len(centres), 0)))[0]
            takers = np.bincount(nearest) / len(members)
            if takers[0] < 0.35 and takers[1:].max() < 0.8:
                label[members] = others[
                    assign(rows, model.means[others] / unit, np.empty((len(others), 0)))[0]
                ]
    return label


class _Places:
    """Rough distances between groups, in their own deviations, to tell which pairs are worth a
    test.
    """

    def __init__(self, groups: list[Group]) -> None:
        self.alive = np.ones(len(groups), bool)
        self._mean, self._variance = (
            np.array([g.mean for g in groups]),
            np.array([g.variance for g in groups]),
        )
        self._known = np.array([group.known > 0 for group in groups])
        self._root_share = np.array([self._root_shares(group) for group in groups])
        self._distance = np.array([self._from(position) for position in range(len(groups))])
        self._pairs: list[tuple[int, int]] | None = None

    def _root_shares(self, group: Group) -> Floats:
        return np.sqrt(group.level_weight / group.weight)

    def _from(self, position: int) -> Floats:
        steps = (self._mean - self._mean[position]) ** 2 * (self._known & self._known[position])
        numeric = (2 * steps / (self._variance + self._variance[position])).sum(axis=1)
        distance = numeric + 4 * ((self._root_share - self._root_share[position]) ** 2).sum(axis=1)
        distance[~self.alive] = distance[position] = np.inf
        return distance

    def merge(self, kept: int, gone: int, group: Group) -> None:
        self.alive[gone], self._pairs = False, None
        self._mean[kept], self._variance[kept], self._known[kept] = (
            group.mean,
            group.variance,
            group.known > 0,
        )
        self._root_share[kept] = self._root_shares(group)
        self._distance[gone] = self._distance[:, gone] = np.inf
        self._distance[kept] = self._distance[:, kept] = self._from(kept)

    def neighbouring_pairs(self) -> list[tuple[int, int]]:
        """Each group with its few nearest, closest pairs first."""
        if self._pairs is None:
            nearest = np.argsort(self._distance, axis=1, kind="stable")[:, :_NEIGHBOURS]
            pairs = {(min(a, b), max(a, b)) for a, row in enumerate(nearest.tolist()) for b in row}
            self._pairs = sorted(
                (p for p in pairs if self._distance[p] < np.inf),
                key=lambda p: (self._distance[p], p),
            )
        return self._pairs

    def between(self, a: int, b: int) -> list[int]:
        """The groups that may have rows in the space between two."""
        further = np.maximum(self._distance[a], self._distance[b])
        nearest = np.argsort(further, kind="stable")[: 2 * _NEIGHBOURS]
        return nearest[further[nearest] < min(3 * self._distance[a, b], 64)].tolist()
