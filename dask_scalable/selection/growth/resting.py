"""Components that rest: a round has tried them in vain, so the next ones pass over them.

Late rounds split few components, and would otherwise spend most of their time on the others. The
components that do not rest are *active*, and grow as a mixture of their own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Ints, Mask
from dask_scalable.kernels.kmeans import squared_distances_between
from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Mixture
from dask_scalable.selection import tuning
from dask_scalable.selection.growth.splits import normalised
from dask_scalable.selection.sample import SelectionSample
from dask_scalable.selection.tiles.verdicts import TileResults


class RestingComponents(NamedTuple):
    """Which of a mixture's components rest, and how those did in their last tile test."""

    is_resting: Mask  # (k,)
    verdict: TileResults  # (n_resting,)

    def verdict_on_all(self, on_active: TileResults) -> TileResults:
        """Return the verdicts on all k components, given those on the active ones."""
        resting_first = np.argsort(~self.is_resting, kind="stable")
        return self.verdict.joined(on_active).take(np.argsort(resting_first))


class PastRound(NamedTuple):
    """The mixture that a round began with, and what became of each component."""

    model: Mixture
    verdict: TileResults
    unfinished: Ints  # the components that were split, or had a cut that is worth another try

    def resting_in(self, model: Mixture) -> RestingComponents:
        """Find the components of the next `model` that this round has left as they were."""
        places = model.centres.as_vectors
        nearest = squared_distances_between(places, self.model.centres.as_vectors).argmin(axis=1)
        before = self.model.take(nearest)
        squared_shift = ((model.means - before.means) ** 2 / before.variances).sum(axis=1)
        is_in_place = squared_shift < tuning.MAX_RESTING_SHIFT**2
        is_as_heavy = np.abs(model.weights / before.weights - 1) < tuning.MAX_RESTING_WEIGHT_CHANGE
        is_resting = is_in_place & is_as_heavy & ~np.isin(nearest, self.unfinished)
        return RestingComponents(is_resting, self.verdict.take(nearest[is_resting]))


class ActivePart(NamedTuple):
    """The components that a round works on, as a mixture of their own, and their rows."""

    components: Ints  # their numbers in the whole mixture
    model: Mixture
    evidence: SelectionSample
    label: Ints  # (n_rows,) as `model` numbers its components

    def without(self, is_resting: Mask) -> "ActivePart":
        """Leave out the resting components, and their rows.

        If the labels were drawn by responsibilities, the rows that stay follow the mixture that
        stays, even where it overlaps the rest.
        """
        kept = np.flatnonzero(~is_resting)
        picks = np.flatnonzero(~is_resting[self.label])
        rows = self.evidence.rows.take(picks)
        points = _take_points(self.evidence.points, picks)
        return ActivePart(
            components=self.components[kept],
            model=normalised(self.model.take(kept)),
            # Growth reads only the blurred rows, so the exact ones are not worth a copy.
            evidence=replace(
                self.evidence, exact=rows, rows=rows, points=points, exact_points=points
            ),
            label=np.searchsorted(kept, self.label[picks]),
        )

    def replaced_in(self, whole: Mixture, grown: Mixture) -> Mixture:
        """Return the `whole` mixture, with the components that this part has `grown` into."""
        if len(self.components) == len(whole):
            return grown
        resting = whole.take(np.setdiff1d(np.arange(len(whole)), self.components))
        share = whole.weights[self.components].sum()
        return resting.joined(replace(grown, weights=grown.weights * share))


def _take_points(points: Points, picks: Ints) -> Points:
    """Return some of the `points`, which are all single rows."""
    taken = points._replace(
        rows=points.rows[picks], weight=points.weight[picks], values=points.values[picks]
    )
    if len(points.presence):
        taken = taken._replace(presence=points.presence[picks])
    if len(points.level_start):
        n_entries = np.diff(points.level_start)[picks]
        level_start = np.concatenate([[0], np.cumsum(n_entries)])
        shift = np.repeat(points.level_start[picks] - level_start[:-1], n_entries)
        entries = np.arange(level_start[-1]) + shift
        taken = taken._replace(
            level_start=level_start.astype(points.level_start.dtype),
            level=points.level[entries],
            level_share=points.level_share[entries],
        )
    return taken
