"""The rows that K is chosen on: a fixed number, however large the table, with every rare cell among
them.
"""

from dataclasses import dataclass, replace

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.features.space import Space
from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Mixture, Prior
from dask_scalable.models.mixture.shrinkage import common_step
from dask_scalable.summary.cells import Cells
from dask_scalable.summary.rows import Rows
from dask_scalable.summary.shrink import shrink
from dask_scalable.summary.summary import Summary

_FEW, _MANY, _FEWEST_FOR_STEPS = 16_000, 65_536, 1000
_MOST_STRATA, _SAMPLED_IN_A_STRATUM = 1024, 48
_FEWEST_IN_A_STRATUM, _FEWEST_SAMPLED = 12, 6


@dataclass(frozen=True)
class Resolution:
    """The spacing of each column's values.

    The gaps between whole numbers are not gaps between groups.
    """

    step: Floats  # (d,) scaled; zero where values do not repeat

    @staticmethod
    def of(values: Floats) -> "Resolution":
        step = np.zeros(values.shape[1])
        for j, column in enumerate(values.T):
            gaps = np.diff(np.sort(column[column == column]))
            if 0 < np.count_nonzero(gaps) < 0.5 * len(gaps):
                step[j] = np.sort(gaps[gaps > 0])[(np.count_nonzero(gaps) - 1) // 2]
                step[j] = max(
                    step[j], common_step(*np.unique(column[column == column], return_counts=True))
                )
        return Resolution(step)

    @property
    def variance(self) -> Floats:
        return (self.step / 2) ** 2

    def blurred(self, rows: Rows, random: np.random.Generator) -> Rows:
        """With noise of half a step, which is the least that leaves no ripple."""
        coarse = np.flatnonzero(self.step)
        if not len(coarse):
            return rows
        values = rows.values.copy()
        values[:, coarse] += random.standard_normal((len(rows), len(coarse))) * (
            self.step[coarse] / 2
        )
        return replace(rows, values=values)


@dataclass(frozen=True)
class SelectionSample:
    """Scaled rows in random order, weighted to stand for the table, with weights that add up to
    their number.
    """

    exact: Rows
    rows: Rows  # blurred by the resolution
    points: Points  # the same
    exact_points: Points  # not blurred
    resolution: Resolution

    @staticmethod
    def of(
        exact: Rows, resolution: Resolution, space: Space, random: np.random.Generator
    ) -> "SelectionSample":
        rows, points = resolution.blurred(exact, random), space.points_of_scaled(exact)
        return SelectionSample(
            exact,
            rows,
            points if rows is exact else space.points_of_scaled(rows),
            points,
            resolution,
        )

    def moments(self, label: Ints, prior: Prior, k: int = 0) -> Mixture:
        """The mixture whose components are these sets of rows."""
        model = Mixture.wide_at(np.repeat(prior.mean[None], max(k, label.max() + 1), axis=0), prior)
        # Twice, so that the scatter is taken around the means, and gaps are imputed from the right
        # law.
        for _ in range(2):
            model = model.updated(model.sums_of(self.points, label))
        return model


def draw_selection_samples(
    summary: Summary, space: Space, random: np.random.Generator
) -> tuple[SelectionSample, SelectionSample]:
    """Few rows, to grow on, and many, to look for valleys in."""
    if len(summary.cells) < summary.rows and len(summary.sample):
        # Cells so coarse that only the rare ones lack sampled rows.
        strata = min(max(len(summary.sample) // _SAMPLED_IN_A_STRATUM, 256), _MOST_STRATA)
        summary = shrink(summary, strata, is_standardised=True).summary
    few, many = (_stratified(summary, space, count, random) for count in (_FEW, _MANY))
    # Rows drawn from a cell's moments fall between the values that a column really takes.
    is_drawn = len(summary.sample) > _FEWEST_FOR_STEPS and len(few) < summary.rows
    real = summary.sample.rows.values[:: len(summary.sample) // (2 * _FEW) + 1]
    resolution = Resolution.of(space.scale_values(real) if is_drawn else few.values)
    return SelectionSample.of(few, resolution, space, random), SelectionSample.of(
        many, resolution, space, random
    )


def _stratified(summary: Summary, space: Space, count: int, random: np.random.Generator) -> Rows:
    """About `count` rows.

    A cell that the sample hardly touches gives rows drawn from its own moments.
    """
    if len(summary.sample) == summary.rows <= 1.25 * count:
        rows = space.scaled(summary.sample.rows)
    else:
        cells, sample = summary.cells, summary.sample
        available = np.bincount(sample.cell, minlength=len(cells))
        wanted = np.maximum(
            np.round(count * cells.weight / cells.weight.sum()), _FEWEST_IN_A_STRATUM
        )
        wanted = np.minimum(wanted, cells.rows).astype(np.int64)
        sampled = available >= np.minimum(wanted, _FEWEST_SAMPLED)
        order = np.lexsort((sample.key, sample.cell))
        rank = np.arange(len(order)) - np.repeat(np.cumsum(available) - available, available)
        picks = order[rank < (wanted * sampled)[sample.cell[order]]]
        made_up = np.repeat(np.arange(len(cells)), wanted * ~sampled)
        rows = Rows.concat(
            [space.scaled(sample.rows.take(picks)), _drawn_from(cells, made_up, space, random)]
        )
        cell = np.concatenate([sample.cell[picks], made_up])
        rows = replace(
            rows, weight=rows.weight * cells.weight[cell] / np.bincount(cell, rows.weight)[cell]
        )
    return replace(rows, weight=rows.weight / rows.weight.mean()).take(
        random.permutation(len(rows))
    )


def _drawn_from(cells: Cells, cell: Ints, space: Space, random: np.random.Generator) -> Rows:
    some, vocabulary = cells.take(cell), space.vocabulary
    values = (
        some.mean - space.centre + random.standard_normal(some.mean.shape) * np.sqrt(some.variance)
    ) / space.scale
    gaps = random.random(values.shape) * some.weight[:, None] >= some.known_weight
    values[gaps] = np.nan
    codes = np.full((len(cell), vocabulary.n_columns), -1, np.int32)
    if some.counts is not None:
        # The least of exponential clocks, each as fast as its level's share, picks a level by its
        # share.
        entries = some.shares.tocoo()
        order = np.argsort(-random.exponential(size=entries.nnz) / entries.data, kind="stable")
        codes[entries.row[order], vocabulary.column_of[entries.col[order]]] = entries.col[order]
    return Rows(values, codes, np.ones(len(cell)), bool(gaps.any()))
