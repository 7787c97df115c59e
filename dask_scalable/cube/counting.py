"""What the second pass gives a cube: an EM step on all rows, exact marginals, outliers, and the probes' answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.cube.dimensions import CellCounter, CellCounts
from dask_scalable.cube.mixture import Components, descend
from dask_scalable.cube.probes import ProbeCounter
from dask_scalable.cube.scoring import Scorer
from dask_scalable.kernels.beam import Generation
from dask_scalable.kernels.columns import places_among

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


def bin_totals(scorer: Scorer, values: Floats, bins: Sequence[Ints]) -> tuple[list[Floats], list[Floats]]:
    """As `CubeCounts` has them."""
    bin_rows, bin_sums, d = [], [], len(scorer.knots)
    for knots, place, column in zip(scorer.knots, bins, values, strict=False):
        bin_rows.append(np.bincount(place, minlength=max(2 * len(knots), 1)))
        offsets = column - knots[place // 2] if len(knots) else column
        bin_sums.append(np.bincount(place, offsets, len(bin_rows[-1]))[:-1])
    for field, column in zip(scorer.fields[d:], values[d:], strict=True):
        bin_rows.append(
            np.bincount(places_among(np.append(field.points, np.nan), column), minlength=len(field.points) + 1)
        )
    return bin_rows, bin_sums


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
        bins = scorer.bins(values)
        bin_rows, bin_sums = bin_totals(scorer, values, bins)
        # Ranks hide how large an extreme value is, and such a row can outweigh all others in a sum.
        large = np.zeros(values.shape[1])
        for column, middle, deviation in zip(values, self.middle, self.deviation, strict=False):
            np.fmax(large, np.abs(column - middle) / (2 * deviation), out=large)
        is_drawn = np.random.default_rng(len(large)).integers(self.stride, size=len(large)) == 0
        seen = np.flatnonzero(is_drawn | (large > _FAR))
        rows = scorer.scored(values[:, seen], [place[seen] for place in bins])
        beams = descend(rows, self.generations)
        beams.share[large[seen] <= _FAR] *= self.stride
        into = before and before.components
        if into is None:
            into = Components.zeros(len(last.constant), rows.scores.shape[1], last.level_cost.shape[1])

        own = last.table[beams.best[:, 0], :2, :d]
        squares = (rows.scores[:, :d] - own[:, 0]) ** 2 * own[:, 1] / scorer.importance[:d].astype(np.float32)
        distance = np.fmax(np.sqrt(np.fmax.reduce(squares, axis=1, initial=0)), large[seen])
        far = np.flatnonzero(distance > _FAR)
        levels = self.cells.places(values)
        answers, cells = self.probes.answers(values, levels), self.cells.count(values, levels, before and before.cells)
        return self.merged(
            [CubeCounts(into.add(rows, beams), bin_rows, bin_sums, answers, cells, values[:, seen[far]], distance[far])]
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
            components = components if part.components is components else components.plus(part.components)
            cells = cells if part.cells is cells else cells.plus(part.cells)
        _, bin_rows, bin_sums, answers, _, far, distances = zip(*parts, strict=True)
        distance = np.concatenate(distances)
        kept = np.argsort(-distance, kind="stable")[: self.most_outliers]
        rows, sums = ([np.sum(column, axis=0) for column in zip(*bins, strict=True)] for bins in (bin_rows, bin_sums))
        return CubeCounts(
            components, rows, sums, np.sum(answers, axis=0), cells, np.hstack(far)[:, kept], distance[kept]
        )
