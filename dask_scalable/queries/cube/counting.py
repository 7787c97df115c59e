"""What the second pass gives a cube: an EM step on all rows, exact marginals, outliers, and the probes' answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.beam import Generation
from dask_scalable.kernels.bins import places_among, totals_by_bin
from dask_scalable.queries.cube.dimensions import CellCounter, CellCounts
from dask_scalable.queries.cube.mixture import Components, descend
from dask_scalable.queries.cube.probes import ProbeCounter
from dask_scalable.queries.cube.scoring import Scorer

# A row this many deviations from its likeliest component, in some column, is an outlier.
_FAR = 4.0


class CubeCounts(NamedTuple):
    components: Components
    bin_rows: list[Floats]  # for each field: by bin or by category, and last the gaps
    bin_sums: list[Floats]  # for each numeric field: of the values less their bin's lower knot
    answers: Floats  # (the probes' groups, 3)
    cells: CellCounts
    far: Floats  # (fields, outliers), furthest first
    distance: Floats


def bin_totals(scorer: Scorer, values: Floats) -> tuple[list[Floats], list[Floats]]:
    """As `CubeCounts` has them."""
    d = len(scorer.knots)
    numeric = list(map(totals_by_bin, scorer.knots, values))
    bin_rows = [rows for rows, _ in numeric]
    for field, column in zip(scorer.fields[d:], values[d:], strict=True):
        places = places_among(np.append(field.points, np.nan), column)
        bin_rows.append(np.bincount(places, minlength=len(field.points) + 1))
    return bin_rows, [sums for _, sums in numeric]


@dataclass(frozen=True)
class RowCounter:
    scorer: Scorer
    generations: Sequence[Generation]
    probes: ProbeCounter
    cells: CellCounter
    most_outliers: int
    middle: Floats  # of each numeric column's values
    deviation: Floats
    stride: int = 1  # the mixture sees one row in so many, and every extreme one

    def count(self, values: Floats, before: CubeCounts | None = None) -> CubeCounts:
        """Of some rows, given as (fields, n). The largest sums are added to those `before`, in place."""
        scorer, last, d = self.scorer, self.generations[-1], len(self.scorer.knots)
        # Ranks hide how large an extreme value is, and such a row can outweigh all others in a sum.
        is_extreme = np.zeros(values.shape[1], bool)
        for column, middle, reach in zip(
            values, self.middle, 2 * _FAR * self.deviation, strict=False
        ):
            is_extreme |= (column < middle - reach) | (column > middle + reach)
        is_drawn = (
            np.random.default_rng(len(is_extreme)).integers(self.stride, size=len(is_extreme)) == 0
        )
        picks = np.flatnonzero(is_drawn | is_extreme)
        rows = scorer.scored(seen := values.take(picks, axis=1))
        beams = descend(rows, self.generations)
        beams.share[~is_extreme[picks]] *= self.stride
        into = before and before.components
        if into is None:
            into = Components.zeros(
                len(last.constant), rows.scores.shape[1], last.level_cost.shape[1]
            )

        own = last.table[beams.best[:, 0], :2, :d]
        squares = (
            (rows.scores[:, :d] - own[:, 0]) ** 2
            * own[:, 1]
            / scorer.importance[:d].astype(np.float32)
        )
        large = np.fmax.reduce(
            np.abs(seen[:d].T - self.middle) / (2 * self.deviation), axis=1, initial=0
        )
        distance = np.fmax(np.sqrt(np.fmax.reduce(squares, axis=1, initial=0)), large)
        far = np.flatnonzero(distance > _FAR)
        answers, cells = (
            self.probes.answers(values),
            self.cells.count(values, before and before.cells),
        )
        totals = bin_totals(scorer, values)
        return self.merged(
            [
                CubeCounts(
                    into.add(rows, beams), *totals, answers, cells, seen[:, far], distance[far]
                )
            ]
        )

    def for_the_mixture(self) -> "RowCounter":
        """On every row, and without the probes."""
        return replace(self, probes=replace(self.probes, probes=()), stride=1)

    def moved(self, counted: CubeCounts) -> "RowCounter":
        """With the mixture an EM step on."""
        last = counted.components.generation(self.generations[-1].children, self.scorer)
        return replace(self, generations=[*self.generations[:-1], last])

    def merged(self, parts: Sequence[CubeCounts]) -> CubeCounts:
        components, cells = parts[0].components, parts[0].cells
        for part in parts[1:]:
            components = (
                components if part.components is components else components.plus(part.components)
            )
            cells = cells if part.cells is cells else cells.plus(part.cells)
        _, bin_rows, bin_sums, answers, _, far, distances = zip(*parts, strict=True)
        distance = np.concatenate(distances)
        kept = np.argsort(-distance, kind="stable")[: self.most_outliers]
        rows, sums = (
            [reduce(np.add, column) for column in zip(*bins, strict=True)]
            for bins in (bin_rows, bin_sums)
        )
        return CubeCounts(
            components,
            rows,
            sums,
            np.sum(answers, axis=0),
            cells,
            np.hstack(far)[:, kept],
            distance[kept],
        )
