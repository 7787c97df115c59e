"""Rows as tiles and valleys see them: with the spaces between whole numbers blurred away."""

from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Mixture, Prior
from dask_scalable.models.mixture.shrinkage import common_step
from dask_scalable.selection import tuning
from dask_scalable.summary.rows import Rows


@dataclass(frozen=True)
class Resolution:
    """The spacing of each column's values. A space between whole numbers parts no groups."""

    step: Floats  # (d,) scaled; zero where values do not repeat

    @staticmethod
    def of(values: Floats) -> "Resolution":
        """Measure the columns of `values` (n_rows, d), which has NaN at gaps."""
        step = np.zeros(values.shape[1])
        for position, column in enumerate(values.T):
            distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
            if 0 < len(distinct) - 1 < tuning.MAX_DISTINCT_SHARE * (counts.sum() - 1):
                median_spacing = np.quantile(np.diff(distinct), 0.5, method="lower")
                step[position] = max(median_spacing, common_step(distinct, counts))
        return Resolution(step)

    @property
    def variance(self) -> Floats:
        """What blurring adds to each column's variance: (d,)."""
        return (self.step / 2) ** 2

    def blurred(self, rows: Rows, random: np.random.Generator) -> Rows:
        """Add noise of half a step, which is the least that leaves no ripple."""
        stepped = np.flatnonzero(self.step)
        if not len(stepped):
            return rows
        values = rows.values.copy()
        noise = random.standard_normal((len(rows), len(stepped)))
        values[:, stepped] += noise * (self.step[stepped] / 2)
        return replace(rows, values=values)


@dataclass(frozen=True)
class SelectionSample:
    """Rows in random order, weighted to stand for the table. The weights average about 1."""

    exact: Rows
    rows: Rows  # blurred by the resolution
    points: Points  # of `rows`
    exact_points: Points
    resolution: Resolution

    @staticmethod
    def of(
        exact: Rows, resolution: Resolution, space: Space, random: np.random.Generator
    ) -> "SelectionSample":
        """Blur the rows, and make points of them before and after."""
        rows = resolution.blurred(exact, random)
        exact_points = space.points_of_scaled(exact)
        points = exact_points if rows is exact else space.points_of_scaled(rows)
        return SelectionSample(exact, rows, points, exact_points, resolution)

    def first(self, n_rows: int, space: Space) -> "SelectionSample":
        """Return the first rows, which are a smaller sample of the same table."""
        exact = self.exact.part(0, n_rows)
        rows = self.rows.part(0, n_rows)
        points = space.points_of_scaled(rows)
        return SelectionSample(exact, rows, points, space.points_of_scaled(exact), self.resolution)

    def moments(self, label: Ints, prior: Prior, k: int = 0) -> Mixture:
        """Return a component for each label in `label` (n_rows,), and at least k of them."""
        return moments_of(self.points, label, prior, k)


def moments_of(points: Points, label: Ints, prior: Prior, k: int = 0) -> Mixture:
    """Return the mixture whose components, at least k, are the points with each `label`."""
    n_components = max(k, label.max() + 1)
    model = Mixture.wide_at(np.repeat(prior.mean[None], n_components, axis=0), prior)
    # The second time, the scatter is taken around the means, and gaps are filled by the right law.
    for _ in range(2):
        model = model.updated(model.sums_of(points, label))
    return model
