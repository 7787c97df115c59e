"""The rows that clusters are chosen on: drawn once, and bounded however large the table is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_scalable.arrays import Floats, Ints, Mask, nan_to_zero
from dask_scalable.kernels.points import Points
from dask_scalable.models.mixture.model import Prior
from dask_scalable.models.mixture.shrinkage import Shrinkage
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection import tuning
from dask_scalable.selection.evidence.drawing import (
    distinct_rows,
    draw_rows,
    observations,
    pick_by_weight,
)
from dask_scalable.selection.evidence.view import View
from dask_scalable.selection.sample import Resolution, SelectionSample
from dask_scalable.settings import ModelSettings
from dask_scalable.summary.rows import Rows

_DRAWING_STREAM = 3
_NO_WEIGHT = 1e-9


def affordable_rows(data: TrainingSet, memory: int | None) -> int:
    """Return how many rows the evidence may have, given the table's width and any bound."""
    room = tuning.EVIDENCE_BYTES
    if memory is not None:
        room = min(room, memory // tuning.COPIES_OF_THE_EVIDENCE)
    # A category is a code in the rows, and a level and a share in their points.
    row_bytes = 8 * len(data.space.scale) + 20 * data.space.vocabulary.n_columns + 24
    return min(max(room // row_bytes, tuning.MIN_EVIDENCE_ROWS), tuning.EVIDENCE_ROWS)


@dataclass(frozen=True)
class Evidence:
    """Rows in random order, whose weights make them stand for the table and average 1.

    Attributes
    ----------
    table_rows
        All the rows, in the table's scaled space. Rare strata have more than their share.
    all_rows
        The same in the `view`, to look for valleys and rare groups in.
    scored, scored_positions
        Fewer, all distinct and drawn by weight, on which candidates are proposed and scored; and
        where they stand among all.
    prior
        For mixtures in the view.
    n_drawn
        The rows that were taken from the summary, copies included.
    """

    view: View
    table_rows: Rows
    all_rows: SelectionSample
    scored: SelectionSample
    scored_positions: Ints
    prior: Prior
    settings: ModelSettings
    n_drawn: int

    @staticmethod
    def draw(data: TrainingSet, max_rows: int, may_flatten: bool) -> "Evidence":
        """Draw about `max_rows` rows from the summary, or take all of a smaller table.

        With `may_flatten`, rows that lie in a few directions are seen along those alone.
        """
        random = np.random.default_rng([data.settings.seed, _DRAWING_STREAM])
        drawn = draw_rows(data.summary, data.space, max_rows, random)
        distinct = distinct_rows(drawn, data.space, random)
        n_drawn = len(drawn)
        del drawn

        source = observations(distinct, random)
        weight = (distinct.rows.weight / np.bincount(source))[source]
        table_rows = replace(distinct.rows.take(source), weight=weight / weight.mean())
        picks, scored_weight = pick_by_weight(distinct.rows.weight, tuning.SCORED_ROWS, random)
        _, first_observation = np.unique(source, return_index=True)
        positions = first_observation[picks]
        del distinct

        view = View.of(table_rows, data.space, may_flatten, random)
        seen = view.seen(table_rows)
        resolution = _resolution(data, view, seen)
        scored = replace(seen.take(positions), weight=scored_weight / scored_weight.mean())
        return Evidence(
            view=view,
            table_rows=table_rows,
            all_rows=SelectionSample.of(seen, resolution, view.own_space, random),
            scored=SelectionSample.of(scored, resolution, view.own_space, random),
            scored_positions=positions,
            prior=_prior(data, view, seen),
            settings=data.settings,
            n_drawn=n_drawn,
        )

    def with_rows(self, rows: Rows, is_replaced: Mask, table_weight: float) -> "Evidence":
        """Add scaled rows of the table, in place of those of the evidence that stood for them.

        The replaced rows keep their positions, and lose their weight.
        """
        old = self.table_rows
        added = replace(rows, weight=rows.weight * (old.weight.sum() / table_weight))
        old = replace(old, weight=np.where(is_replaced, _NO_WEIGHT * old.weight, old.weight))
        table_rows = Rows.concat([old, added])
        random = np.random.default_rng([self.settings.seed, _DRAWING_STREAM, len(table_rows)])
        seen = self.view.seen(table_rows)
        all_rows = SelectionSample.of(seen, self.all_rows.resolution, self.view.own_space, random)
        return replace(self, table_rows=table_rows, all_rows=all_rows)

    @property
    def weight(self) -> Floats:
        """The weights of the scored rows: (n_scored,)."""
        return self.scored.exact.weight

    @cached_property
    def scored_table_points(self) -> Points:
        """The scored rows in the table's own space, for fitted models to label."""
        return self.view.space.points_of_scaled(self.table_rows.take(self.scored_positions))

    @cached_property
    def fitted_points(self) -> Points:
        """The first of the scored rows, which are enough to fit a candidate's parameters on."""
        return self.view.own_space.points_of_scaled(self.scored.exact.part(0, tuning.FITTED_ROWS))


def _resolution(data: TrainingSet, view: View, seen: Rows) -> Resolution:
    """Measure the spacing of the columns' values."""
    sample = data.summary.sample
    if view.axes is None and tuning.MIN_ROWS_FOR_RESOLUTION < len(sample) < data.summary.rows:
        # Rows that were drawn from a cell's moments fall between the values of a column.
        real_rows = sample.at_most(tuning.GROWTH_ROWS).rows
        return Resolution.of(data.space.scale_values(real_rows.values))
    return Resolution.of(seen.values[: tuning.GROWTH_ROWS])


def _prior(data: TrainingSet, view: View, seen: Rows) -> Prior:
    """Return the table's prior for diagonal mixtures, as it is for the rows `seen` in the view."""
    rows = seen.part(0, tuning.GROWTH_ROWS)
    known_weight = np.maximum(rows.weight @ (rows.values == rows.values), 1e-300)
    mean = rows.weight @ nan_to_zero(rows.values) / known_weight
    variance = rows.weight @ nan_to_zero(rows.values - mean) ** 2 / known_weight
    prior = replace(
        data.prior,
        covariance="diag",
        mean=mean,
        variance=variance,
        pseudo_weight=tuning.PSEUDO_ROWS,
        shrinkage=Shrinkage.from_rows(rows.values, np.ones(len(rows))),
    )
    if view.axes is None:
        return prior
    floor = np.full(len(mean), data.prior.floor.mean() if len(data.prior.floor) else 1e-6)
    return replace(prior, floor=floor, level_share=np.empty(0), level_column=np.empty(0, np.int64))
