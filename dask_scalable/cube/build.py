"""The driver's work on a cube: from the survey to a mixture, and from the recount to a file of the given size."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from dask_scalable.arrays import Floats, whole_counts
from dask_scalable.cube.counting import CubeCounts, RowCounter
from dask_scalable.cube.finish import OUTLIERS_IN_A_CLUSTER, codes_of, set_outliers_apart, within_size
from dask_scalable.cube.growth import Each, grow
from dask_scalable.cube.mixture import Beams, Components
from dask_scalable.cube.parts import Codes, CubeMetadata, CubeParts
from dask_scalable.cube.probes import calibrate, draw_probes
from dask_scalable.cube.sampling import CubeSample
from dask_scalable.cube.scoring import Scorer
from dask_scalable.errors import InputError
from dask_scalable.notes import Note
from dask_scalable.query.estimates import FUNCTIONS, MOST_COLUMNS_APART
from dask_scalable.query.marginal import Marginal
from dask_scalable.schema import Schema
from dask_scalable.settings import MIN_GROUP_ROWS, Settings

_OUTLIERS_SHARE, _BYTES_OF_A_VALUE = 0.02, 4
# For the factors and the accuracy, which are only known once the cube is rounded.
_SPARE_BYTES = 200
# Each probe looks at every row, so a large table gets fewer.
_PROBES, _PROBES_IF_LARGE, _LARGE_ROWS = 1200, 600, 2_000_000


class Format(Protocol):
    """Size is measured on the real file, never estimated."""

    def to_bytes(self, cube: CubeParts) -> bytes: ...
    def from_bytes(self, content: bytes, name: object) -> CubeParts: ...
    def codes_bytes(self, codes: Codes) -> bytes: ...


class Builder:
    def __init__(
        self,
        survey: CubeSample,
        schema: Schema,
        settings: Settings,
        importance: Floats,
        notes: list[Note],
        stored: Format,
    ) -> None:
        self._survey, self._size, self._stored = survey, settings.size, stored
        self._random = np.random.default_rng([settings.seed, 7])
        self._scorer = scorer = Scorer.of(survey, schema, importance, settings.size)
        self._values = values = scorer.values(survey.sample.take(self._random.permutation(len(survey.sample))))
        self._sample = scorer.scored(values, scorer.bins(values))
        self._root = Components.zeros(1, self._sample.scores.shape[1], len(scorer.level_field))
        self._root.add(self._sample, Beams.at_root(values.shape[1]))
        self._most_exact = min(int(_OUTLIERS_SHARE * self._size / _BYTES_OF_A_VALUE / len(values)), survey.rows // 100)
        self._hides_rows = settings.raw_rows == "drop"
        self._most_exact *= not self._hides_rows

        knots = [*scorer.knots, *(field.points for field in scorer.fields[len(scorer.knots) :])]
        self._sample_alone = CubeParts(
            survey.rows,
            scorer.fields,
            [Marginal.of_counts(values, 0 * values) for values in knots],
            codes_of(self._root.take(np.arange(0)), scorer),
            values,
            {name: [0.0] * MOST_COLUMNS_APART for name in FUNCTIONS},
            CubeMetadata(schema.names, 1, notes + self._data_notes(), settings.reading),
        )

    def whole_table(self) -> CubeParts | None:
        """The cube of exact rows alone, if the survey has them all and they fit."""
        is_all = self._values.shape[1] == self._survey.rows and not any(f.folded for f in self._scorer.fields)
        may_fit = is_all and not self._hides_rows and self._values.size < 4 * self._size
        return self._sample_alone if may_fit and self._bytes(self._sample_alone) <= self._size else None

    def grown(self, each: Each) -> RowCounter:
        """Grow the mixture into the room that the other parts leave, and return what counts the table under it."""
        scorer, values, stored = self._scorer, self._values, self._stored
        known = [column[column == column] for column in values[: len(scorer.knots)]]
        middle, deviation = (np.array([of(c) if len(c) else 0.0 for c in known]) for of in (np.mean, np.std))
        counter = RowCounter(
            scorer,
            [self._root.generation(np.array([[0, -1]], np.int32), scorer)],
            (),
            self._most_exact * OUTLIERS_IN_A_CLUSTER,
            middle,
            np.where(deviation > 0, deviation, np.inf),
        )
        least = len(stored.codes_bytes(codes_of(self._root, scorer)))
        room = self._size - _SPARE_BYTES - self._bytes(self._without_components(counter)) - least
        if room < 0:
            raise self._too_small(self._size - room)

        def fill(components: Components) -> float:
            return max(len(stored.codes_bytes(codes_of(components, scorer))) - least, 1) / max(room, 1)

        generations = grow(self._sample, scorer, fill, each, self._random)
        count = _PROBES if self._survey.rows < _LARGE_ROWS else _PROBES_IF_LARGE
        return replace(counter, generations=generations, probes=draw_probes(scorer.fields, values, count, self._random))

    def _without_components(self, counter: RowCounter) -> CubeParts:
        """A stand-in of the right size: the sample's marginals, with counts as large and uneven as the table's."""
        marginals = set_outliers_apart(counter, counter.count(self._values), 0, self._random)[1]
        times = self._survey.rows / self._values.shape[1]

        def scaled(counts: Floats) -> Floats:
            return np.floor((counts + self._random.random(len(counts))) * times) * (counts > 0)

        marginals = [replace(m, at=scaled(m.at), between=scaled(m.between)) for m in marginals]
        return replace(self._sample_alone, marginals=marginals, exact=self._values[:, : self._most_exact])

    def finished_on_the_sample(self, counter: RowCounter) -> CubeParts:
        """For a table that cannot be read again."""
        rows, sampled, totals = self._survey.rows, self._values.shape[1], self._survey.totals
        if rows == sampled:
            return self.finished(counter, counter.count(self._values), 1)
        counted, times = replace(counter, most_outliers=0).count(self._values), rows / sampled
        gaps, bin_rows = [*totals.gaps, *totals.category_gaps], []
        for seen, nulls in zip(counted.bin_rows, gaps, strict=True):
            known = (
                whole_counts(seen[:-1] + 1e-9 * (np.arange(len(seen) - 1) == 0), rows - nulls) if len(seen) > 1 else []
            )
            bin_rows.append(np.array([*known, nulls]))
        bin_sums = [
            s * r[:-1] / np.maximum(n[:-1], 1)
            for s, r, n in zip(counted.bin_sums, bin_rows, counted.bin_rows, strict=False)
        ]
        components = Components(counted.components.moments * times, counted.components.levels * times)
        note = Note.of("cube_of_sample", sampled)
        facts = self._sample_alone.facts
        self._sample_alone = replace(
            self._sample_alone, facts=facts._replace(sampled=sampled, notes=[*facts.notes, note])
        )
        return self.finished(
            counter,
            CubeCounts(components, bin_rows, bin_sums, counted.answers * times, counted.far, counted.distance),
            1,
        )

    def finished(self, counter: RowCounter, counted: CubeCounts, passes: int) -> CubeParts:
        components, marginals, exact = set_outliers_apart(counter, counted, self._most_exact, self._random)
        if self._hides_rows:
            components = components.take(np.flatnonzero(components.rows >= min(MIN_GROUP_ROWS, components.rows.max())))
        facts = self._sample_alone.facts._replace(passes=passes, clustered_outliers=len(counted.far.T) - len(exact.T))
        cube = replace(self._sample_alone, marginals=marginals, exact=exact, facts=facts)
        cube = within_size(cube, components, self._scorer, lambda c: self._bytes(c) <= self._size - _SPARE_BYTES)
        # Calibrate what will be loaded, with all its rounding.
        cube = self._stored.from_bytes(self._stored.to_bytes(cube), "the new cube")
        factors, accuracy = calibrate(cube.density, counter.probes, counted.answers, cube.rows)
        cube = replace(cube, factors=factors, facts=facts._replace(accuracy=accuracy))
        if self._bytes(cube) > self._size:
            raise self._too_small(self._bytes(cube))
        return cube

    def _bytes(self, cube: CubeParts) -> int:
        return len(self._stored.to_bytes(cube))

    def _too_small(self, needed: int) -> InputError:
        return InputError(
            f"<<size={self._size}>> is too little for these columns. Give {needed * 3 // 2000 + 1}kB or more, or fewer "
            "<<columns>> or <<max_categories>>."
        )

    def _data_notes(self) -> list[Note]:
        fields = self._scorer.fields
        folded = [field.name for field in fields if field.folded]
        infinite = Note.counting("infinite", (field.name for field in fields), self._survey.totals.infinite)
        return infinite + [Note.of("folded_in_cube", columns=folded)] * bool(folded)
