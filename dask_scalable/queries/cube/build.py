"""The driver's work on a cube: from the first pass to a mixture, and from the second to a file of the given size."""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, whole_counts
from dask_scalable.models.fitting import MapInThreads
from dask_scalable.notes import Note
from dask_scalable.queries.cube.calibration import calibrate
from dask_scalable.queries.cube.counting import CubeCounts, RowCounter, bin_totals
from dask_scalable.queries.cube.dimensions import CellCounter, CellCounts, bins_of, candidates
from dask_scalable.queries.cube.finish import (
    OUTLIERS_IN_A_CLUSTER,
    Packer,
    codes_of,
    marginals_of,
    set_outliers_apart,
)
from dask_scalable.queries.cube.growth import grow
from dask_scalable.queries.cube.mixture import Beams, Components
from dask_scalable.queries.cube.parts import CubeMetadata, CubeParts
from dask_scalable.queries.cube.probes import ProbeCounter, draw_probes
from dask_scalable.queries.cube.sampling import CubeSample
from dask_scalable.queries.cube.scoring import Scorer
from dask_scalable.queries.estimation.calibrated import FAMILIES
from dask_scalable.queries.estimation.estimates import FUNCTIONS
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.schema import Schema

# Each probe looks at every row, so a large table gets fewer. So does a small cube, which should be quick.
_PROBES, _FEWER_PROBES, _LARGE_ROWS, _SMALL_BYTES = 1800, 900, 2_000_000, 20_000
_ROWS_OF_THE_LAST_STEP = 1_000_000


class Builder:
    def __init__(
        self, survey: CubeSample, schema: Schema, facts: CubeMetadata, packer: Packer
    ) -> None:
        self._survey, self._packer = survey, packer
        self._random = np.random.default_rng([packer.settings.seed, 7])
        self._scorer = scorer = Scorer.of(survey, schema, packer.importance, packer.size)
        self._values = values = scorer.values(
            survey.sample.take(self._random.permutation(len(survey.sample)))
        )
        self._sample = scorer.scored(values)
        self._root = Components.zeros(1, self._sample.scores.shape[1], len(scorer.level_field))
        self._root.add(self._sample, Beams.at_root(values.shape[1]))
        self._most_exact = packer.most_exact(survey.rows, len(values))

        knots = [*scorer.knots, *(field.points for field in scorer.fields[len(scorer.knots) :])]
        self._sample_alone = CubeParts(
            survey.rows,
            scorer.fields,
            [Marginal.of_counts(values, 0 * values) for values in knots],
            codes_of(self._root.take(np.arange(0)), scorer),
            values,
            {name: [1.0] * 2 * FAMILIES for name in FUNCTIONS},
            facts._replace(notes=facts.notes + self._data_notes()),
            Subtotals.none(len(values)),
        )

    def whole_table(self) -> CubeParts | None:
        """The cube of exact rows alone, if the survey has them all and they fit."""
        is_all = self._values.shape[1] == self._survey.rows
        return (
            self._sample_alone if is_all and self._packer.holds_whole(self._sample_alone) else None
        )

    def grown(self, each: MapInThreads, is_rereadable: bool) -> RowCounter:
        """Grow the mixture into the room that the other parts leave, and return what counts the table under it."""
        scorer, values, packer = self._scorer, self._values, self._packer
        known = [column[column == column] for column in values[: len(scorer.knots)]]
        middle, deviation = (
            np.array([of(c) if len(c) else 0.0 for c in known]) for of in (np.mean, np.std)
        )
        marginals = marginals_of(scorer, *bin_totals(scorer, values))
        # A value that the sample lacks would have no level.
        is_listed = [
            own.values is knots
            for own, knots in zip(self._survey.tallies, scorer.knots, strict=True)
        ]
        possible = candidates(
            scorer.fields, marginals, packer.importance, packer.settings.max_categories
        )
        can_count = is_rereadable or values.shape[1] == self._survey.rows
        dimensions = [j for j in possible if can_count and is_listed[j : j + 1] != [False]]
        bins = bins_of(scorer.fields, marginals, packer.importance, dimensions)
        cells = CellCounter.of(scorer.fields, marginals, dimensions, bins)
        cells = packer.planned(cells, self._subtotals_of_the_sample(cells))
        stand_in = replace(
            self._sample_alone,
            marginals=[
                replace(m, at=self._scaled(m.at), between=self._scaled(m.between))
                for m in marginals
            ],
            exact=values[:, : self._most_exact],
            subtotals=self._subtotals_of_the_sample(cells),
        )
        fill = packer.fill(packer.with_subtotals(stand_in), self._root, scorer)
        generations = grow(self._sample, scorer, fill, each, self._random)
        count = (
            _PROBES
            if self._survey.rows < _LARGE_ROWS and packer.size > _SMALL_BYTES
            else _FEWER_PROBES
        )
        return RowCounter(
            scorer,
            generations,
            ProbeCounter(
                draw_probes(scorer.fields, cells.dimension_levels, values, count, self._random),
                len(values),
            ),
            cells,
            self._most_exact * OUTLIERS_IN_A_CLUSTER,
            middle,
            np.where(deviation > 0, deviation, np.inf),
            1
            if packer.settings.refine or not is_rereadable
            else max(self._survey.rows // _ROWS_OF_THE_LAST_STEP, 1),
        )

    def _scaled(self, counts: Floats) -> Floats:
        """A stand-in of the right size for the table's counts: as large, and as uneven."""
        times = self._survey.rows / self._values.shape[1]
        return np.floor((counts + self._random.random(len(counts))) * times) * (counts > 0)

    def _subtotals_of_the_sample(self, cells: CellCounter) -> Subtotals:
        counts, sums = cells.count(self._values)
        scaled = self._scaled(counts)
        return cells.subtotals(
            CellCounts(scaled, sums * (scaled / np.maximum(counts, 1))[: len(sums), None])
        )

    def finished_on_the_sample(self, counter: RowCounter) -> CubeParts:
        """For a table that cannot be read again."""
        rows, sampled, totals = self._survey.rows, self._values.shape[1], self._survey.totals
        if rows == sampled:
            return self.finished(counter, counter.count(self._values), 1)
        counted, times = replace(counter, most_outliers=0).count(self._values), rows / sampled
        gaps, bin_rows = [*totals.gaps, *totals.category_gaps], []
        for seen, nulls in zip(counted.bin_rows, gaps, strict=True):
            known = (
                whole_counts(seen[:-1] + 1e-9 * (np.arange(len(seen) - 1) == 0), rows - nulls)
                if len(seen) > 1
                else []
            )
            bin_rows.append(np.array([*known, nulls]))
        bin_sums = [
            s * r[:-1] / np.maximum(n[:-1], 1)
            for s, r, n in zip(counted.bin_sums, bin_rows, counted.bin_rows, strict=False)
        ]
        components = Components(
            counted.components.moments * times, counted.components.levels * times
        )
        note = Note.of("cube_of_sample", sampled)
        facts = self._sample_alone.facts
        self._sample_alone = replace(
            self._sample_alone, facts=facts._replace(sampled=sampled, notes=[*facts.notes, note])
        )
        return self.finished(
            counter,
            CubeCounts(
                components,
                bin_rows,
                bin_sums,
                counted.answers * times,
                counted.cells,
                counted.far,
                counted.distance,
            ),
            1,
        )

    def finished(self, counter: RowCounter, counted: CubeCounts, passes: int) -> CubeParts:
        components, marginals, exact, subtotals = set_outliers_apart(
            counter, counted, self._most_exact, self._random
        )
        facts = self._sample_alone.facts._replace(
            passes=passes, clustered_outliers=len(counted.far.T) - len(exact.T)
        )
        cube = replace(
            self._sample_alone, marginals=marginals, exact=exact, facts=facts, subtotals=subtotals
        )
        cube = self._packer.with_mixture(
            self._packer.with_subtotals(cube), components, self._scorer
        )
        factors, accuracy = calibrate(
            cube.density, counter.probes.probes, counted.answers, cube.rows
        )
        return self._packer.checked(
            replace(cube, factors=factors, facts=facts._replace(accuracy=accuracy))
        )

    def _data_notes(self) -> list[Note]:
        fields = self._scorer.fields
        folded = [field.name for field in fields if field.folded]
        infinite = Note.counting(
            "infinite", (field.name for field in fields), self._survey.totals.infinite
        )
        return infinite + [Note.of("folded_in_cube", columns=folded)] * bool(folded)
