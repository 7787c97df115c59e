"""What the second pass gives a cube: an EM step on all rows, exact marginals, outliers, and the probes' answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.cube.mixture import Components, descend
from dask_scalable.cube.probes import true_answers
from dask_scalable.cube.scoring import Scorer
from dask_scalable.kernels.beam import Generation
from dask_scalable.query.request import Request

# A row this many deviations from its likeliest component, in some column, is an outlier.
_FAR = 4.0


class CubeCounts(NamedTuple):
    components: Components
    bin_rows: list[Floats]  # for each field: by bin or by category, and last the gaps
    bin_sums: list[Floats]  # for each numeric field: of the values less their bin's lower knot
    answers: Floats  # (probes, 3)
    far: Floats  # (fields, outliers), furthest first
    distance: Floats


@dataclass(frozen=True)
class RowCounter:
    scorer: Scorer
    generations: Sequence[Generation]
    probes: Sequence[Request]
    most_outliers: int
    middle: Floats  # of each numeric column's values
    deviation: Floats

    def count(self, values: Floats, into: Components | None = None) -> CubeCounts:
        """Of some rows, given as (fields, n). Their sums may be added `into` earlier ones."""
        scorer, last, d = self.scorer, self.generations[-1], len(self.scorer.knots)
        bins = scorer.bins(values)
        rows = scorer.scored(values, bins)
        beams = descend(rows, self.generations)
        if into is None:
            into = Components.zeros(len(last.constant), rows.scores.shape[1], last.level_cost.shape[1])
        bin_rows, bin_sums = [], []
        for knots, place, column in zip(scorer.knots, bins, values, strict=False):
            bin_rows.append(np.bincount(place, minlength=max(2 * len(knots), 1)))
            offsets = column - knots[place // 2] if len(knots) else column
            bin_sums.append(np.bincount(place, offsets, len(bin_rows[-1]))[:-1])
        for field, column in zip(scorer.fields[d:], values[d:], strict=True):
            bin_rows.append(np.bincount(np.searchsorted(field.points, column), minlength=len(field.points) + 1))

        own = last.table[beams.best[:, 0], :2, :d]
        squares = (rows.scores[:, :d] - own[:, 0]) ** 2 * own[:, 1] / scorer.importance[:d].astype(np.float32)
        # Ranks hide how large an extreme value is, and such a row can outweigh all others in a sum.
        large = np.abs(values[:d] - self.middle[:, None]) / (2 * self.deviation[:, None])
        distance = np.fmax(np.sqrt(np.fmax.reduce(squares, axis=1, initial=0)), np.fmax.reduce(large, initial=0))
        far = np.flatnonzero(distance > _FAR)
        answers = true_answers(self.probes, values)
        return self.merged(
            [CubeCounts(into.add(rows, beams), bin_rows, bin_sums, answers, values[:, far], distance[far])]
        )

    def moved(self, counted: CubeCounts) -> "RowCounter":
        """With the mixture an EM step on."""
        last = counted.components.generation(self.generations[-1].children, self.scorer)
        return replace(self, generations=[*self.generations[:-1], last])

    def merged(self, parts: Sequence[CubeCounts]) -> CubeCounts:
        components = parts[0].components
        for part in parts[1:]:
            components = components if part.components is components else components.plus(part.components)
        _, bin_rows, bin_sums, answers, far, distances = zip(*parts, strict=True)
        distance = np.concatenate(distances)
        kept = np.argsort(-distance, kind="stable")[: self.most_outliers]
        rows, sums = ([np.sum(column, axis=0) for column in zip(*bins, strict=True)] for bins in (bin_rows, bin_sums))
        return CubeCounts(components, rows, sums, np.sum(answers, axis=0), np.hstack(far)[:, kept], distance[kept])
