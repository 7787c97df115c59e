"""Merging a mixture's components into groups: neighbours join unless something parts them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints, members_by_cluster
from dask_scalable.kernels.kmeans import assign
from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection import tuning
from dask_scalable.selection.growth.valleys import Group, Separation, separation
from dask_scalable.selection.sample import SelectionSample

# Two groups' positions, the lower first.
_Pair = tuple[int, int]


class GroupMerge(NamedTuple):
    """Two sets of the mixture's components that nothing parted."""

    first: list[int]
    second: list[int]
    separation: Separation


class GroupBoundary(NamedTuple):
    """Two neighbouring groups that are apart."""

    first: int
    second: int
    separation: Separation


@dataclass(frozen=True)
class Grouping:
    """The groups that a mixture's components form, numbered by falling weight."""

    label: Ints  # (n_rows,) the group of each row of the evidence
    merges: list[GroupMerge]  # in the order in which they were made
    boundaries: list[GroupBoundary]  # weakest first

    def __len__(self) -> int:
        return int(self.label.max()) + 1


def group_components(evidence: SelectionSample, model: Mixture) -> Grouping:
    """Merge the closest neighbours that are not apart, until all neighbours are apart."""
    label = _label_without_haloes(evidence, model)
    groups = {
        component: Group(evidence.rows, members, model.prior)
        for component, members in enumerate(members_by_cluster(label, len(model)))
        if len(members)
    }
    merger = _GroupMerger(groups)
    while pair := merger.closest_open_pair():
        merger.settle(pair)
    return merger.grouping(len(evidence.rows))


class _GroupMerger:
    """The groups while they merge. Each starts as a component, and a merge keeps the first's place.

    `groups` has each component's rows, by its number in the mixture.
    """

    def __init__(self, groups: dict[int, Group]) -> None:
        self._groups = list(groups.values())
        self._components = [[component] for component in groups]
        self._neighbourhood = _Neighbourhood(self._groups)
        self._merges: list[GroupMerge] = []
        self._boundaries: dict[_Pair, Separation] = {}
        # The tests between single components, by their numbers, in both orders.
        self._component_tests: dict[int, dict[int, Separation]] = {number: {} for number in groups}
        for pair in self._neighbourhood.pairs():
            result = self._test(pair)
            first, second = (self._components[position][0] for position in pair)
            self._component_tests[first][second] = self._component_tests[second][first] = result
            if result.is_apart:
                self._boundaries[pair] = result

    def closest_open_pair(self) -> _Pair | None:
        """Return the closest neighbours that are not known to be apart, if there are any."""
        pairs = self._neighbourhood.pairs()
        return next((pair for pair in pairs if pair not in self._boundaries), None)

    def settle(self, pair: _Pair) -> None:
        """Draw a boundary between the pair if it is apart, and else merge it."""
        result = self._test(pair)
        if not result.is_apart:
            result = self._boundary_between_components(pair) or result
        if result.is_apart:
            self._boundaries[pair] = result
        else:
            self._merge(pair, result)

    def grouping(self, n_rows: int) -> Grouping:
        """Return the groups as they are now."""
        positions = np.flatnonzero(self._neighbourhood.is_alive).tolist()
        positions.sort(key=lambda position: -self._groups[position].weight)
        number_of = {position: number for number, position in enumerate(positions)}
        label = np.empty(n_rows, np.int64)
        for position, number in number_of.items():
            label[self._groups[position].members] = number
        boundaries = [
            GroupBoundary(number_of[first], number_of[second], result)
            for (first, second), result in self._boundaries.items()
        ]
        boundaries.sort(key=lambda boundary: boundary.separation.strength)
        return Grouping(label, self._merges, boundaries)

    def _test(self, pair: _Pair) -> Separation:
        first, second = (self._groups[position] for position in pair)
        if min(len(first.members), len(second.members)) < tuning.MIN_ROWS_IN_A_GROUP:
            return Separation(strength=0.0, depth=1.0)
        bystanders = [self._groups[position] for position in self._neighbourhood.between(pair)]
        return separation(first, second, bystanders)

    def _boundary_between_components(self, pair: _Pair) -> Separation | None:
        """Return the weakest test between the two groups' components, if even that parts them.

        A group of several peaks has none at its middle, so it would swallow neighbour after
        neighbour if it were only tested as a whole.
        """
        fewer, more = sorted((self._components[position] for position in pair), key=len)
        others = set(more)
        results = [
            result
            for component in fewer
            for other, result in self._component_tests[component].items()
            if other in others
        ]
        if len(more) > 1 and results and min(results).is_apart:
            return min(results)
        return None

    def _merge(self, pair: _Pair, result: Separation) -> None:
        kept, gone = pair
        self._merges.append(GroupMerge(self._components[kept], self._components[gone], result))
        self._components[kept] = self._components[kept] + self._components[gone]
        self._groups[kept] = self._groups[kept].joined(self._groups[gone])
        self._neighbourhood.merge(kept, gone, self._groups[kept])
        self._boundaries = {
            other_pair: boundary
            for other_pair, boundary in self._boundaries.items()
            if kept not in other_pair and gone not in other_pair
        }


def _label_without_haloes(evidence: SelectionSample, model: Mixture) -> Ints:
    """Return each row's component, after any halo has given its rows back to narrower ones.

    A halo is a wide component that only gathers the tails of several others.
    """
    label = model.classify(evidence.points).label
    width = (model.variances / (model.prior.variance + model.prior.floor)).sum(axis=1)
    for component, members in enumerate(members_by_cluster(label, len(model))):
        narrower = np.flatnonzero(width < width[component] / tuning.HALO_VARIANCE_RATIO)
        if not len(members) or len(narrower) < 2:
            continue
        deviation = np.sqrt(model.variances[component])
        points = Points.from_values(evidence.rows.values[members] / deviation)
        centres = model.means[np.append(component, narrower)] / deviation
        shares = np.bincount(_nearest(points, centres)) / len(members)
        if shares[0] < tuning.MAX_HALO_OWN_SHARE and shares[1:].max() < tuning.MAX_HALO_OTHER_SHARE:
            label[members] = narrower[_nearest(points, centres[1:])]
    return label


def _nearest(points: Points, centres: Floats) -> Ints:
    """Return each point's nearest of the `centres` (k, d)."""
    no_levels = np.empty((len(centres), 0))
    return assign(points, centres, no_levels)[0]


class _Neighbourhood:
    """Rough squared distances between groups, in their deviations, to tell which pairs to test."""

    def __init__(self, groups: list[Group]) -> None:
        self.is_alive = np.ones(len(groups), bool)
        self._means = np.array([group.mean for group in groups])
        self._variances = np.array([group.variance for group in groups])
        self._has_column = np.array([group.known > 0 for group in groups])
        self._root_shares = np.array([_root_shares(group) for group in groups])
        self._distances = np.array([self._distances_from(at) for at in range(len(groups))])
        self._pairs: list[_Pair] | None = None

    def pairs(self) -> list[_Pair]:
        """Return each group paired with its few nearest, closest pairs first."""
        if self._pairs is None:
            nearest = np.argsort(self._distances, axis=1, kind="stable")[:, : tuning.N_NEIGHBOURS]
            is_pair = np.zeros(self._distances.shape, bool)
            np.put_along_axis(is_pair, nearest, True, axis=1)
            is_pair = (is_pair | is_pair.T) & (self._distances < np.inf)
            first, second = np.nonzero(np.triu(is_pair))
            order = np.argsort(self._distances[first, second], kind="stable")
            self._pairs = list(zip(first[order].tolist(), second[order].tolist(), strict=True))
        return self._pairs

    def between(self, pair: _Pair) -> list[int]:
        """Return the groups that may have rows in the space between the pair."""
        first, second = pair
        from_further_side = np.maximum(self._distances[first], self._distances[second])
        nearest = np.argsort(from_further_side, kind="stable")[: tuning.MAX_BYSTANDERS]
        reach = tuning.BYSTANDER_REACH * self._distances[first, second]
        reach = min(reach, tuning.MAX_BYSTANDER_SQUARED_DISTANCE)
        return nearest[from_further_side[nearest] < reach].tolist()

    def merge(self, kept: int, gone: int, group: Group) -> None:
        """Put the merged `group` at the position `kept`, and leave the position `gone` empty."""
        self.is_alive[gone] = False
        self._means[kept] = group.mean
        self._variances[kept] = group.variance
        self._has_column[kept] = group.known > 0
        self._root_shares[kept] = _root_shares(group)
        self._distances[gone] = self._distances[:, gone] = np.inf
        self._distances[kept] = self._distances[:, kept] = self._distances_from(kept)
        self._pairs = None

    def _distances_from(self, position: int) -> Floats:
        """Return the squared distance to each group. It is infinite to itself and to those gone."""
        is_shared = self._has_column & self._has_column[position]
        squared_steps = (self._means - self._means[position]) ** 2 * is_shared
        numeric = (2 * squared_steps / (self._variances + self._variances[position])).sum(axis=1)
        # The root of a share has a variance of a quarter, whatever the share.
        categorical = 4 * ((self._root_shares - self._root_shares[position]) ** 2).sum(axis=1)
        distances = numeric + categorical
        distances[~self.is_alive] = np.inf
        distances[position] = np.inf
        return distances


def _root_shares(group: Group) -> Floats:
    return np.sqrt(group.level_weight / group.weight)
