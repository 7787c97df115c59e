"""The driver's work on a cube, between and after the two passes over the table."""

from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats, MapInThreads, round_to_total
from dask_scalable.notes import Note
from dask_scalable.queries.cube.calibration import calibrate
from dask_scalable.queries.cube.cell_counting import CellCounter, CellCounts
from dask_scalable.queries.cube.counting import BinTotals, CubeCounts, RowCounter
from dask_scalable.queries.cube.dimensions import candidate_dimensions, choose_bins
from dask_scalable.queries.cube.growth import grow_mixture
from dask_scalable.queries.cube.mixture import Beams, Components, empty_codes
from dask_scalable.queries.cube.outliers import OUTLIERS_PER_EXACT_ROW, set_outliers_apart
from dask_scalable.queries.cube.packer import CubePacker
from dask_scalable.queries.cube.parts import CubeMetadata, CubeParts
from dask_scalable.queries.cube.probe_counting import ProbeCounter
from dask_scalable.queries.cube.probes import draw_probes
from dask_scalable.queries.cube.sampling import CubeSurvey
from dask_scalable.queries.cube.scoring import Scorer
from dask_scalable.queries.estimation.calibrated import N_QUERY_FAMILIES
from dask_scalable.queries.estimation.estimates import TOTAL_FUNCTIONS
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals
from dask_scalable.queries.fields import Fields
from dask_scalable.schema import Schema

# Each probe looks at every row, so a large table gets fewer. So does a small cube, which should be
# quick to build.
_N_PROBES = 1800
_N_FEWER_PROBES = 900
_LARGE_TABLE_ROWS = 2_000_000
_SMALL_CUBE_BYTES = 20_000
# The second pass takes its EM step on once or twice this many rows, unless the cube is refined.
_ROWS_OF_LAST_EM_STEP = 1_000_000
_RANDOM_STREAM = 7  # keeps these draws apart from others with the same seed


class CubeBuilder:
    """Builds a cube from the result of the first pass, which is called the survey.

    The mixture gets the bytes that the other parts leave, but must be grown before those are
    counted. So the `_expected` methods make stand-ins for them from the sample, only to measure
    their size. Probes are random test queries, whose true answers set the widths of the intervals.

    Try `store_whole_table` first. Otherwise `prepare_second_pass` gives a counter, and `finish`
    makes the cube from its counts. Without a second pass, `finish_from_sample` does.
    """

    def __init__(
        self, survey: CubeSurvey, schema: Schema, metadata: CubeMetadata, packer: CubePacker
    ) -> None:
        self._survey = survey
        self._packer = packer
        self._random = np.random.default_rng([packer.settings.seed, _RANDOM_STREAM])
        self._scorer = Scorer.of(survey, schema, packer.importance, packer.size)
        self._fields = self._scorer.fields
        self._metadata = metadata._replace(
            notes=metadata.notes + _notes_on_data(survey, self._fields)
        )
        self._max_exact_rows = packer.max_exact_rows(survey.n_rows, len(self._fields))

        self._n_sampled = len(survey.sample)
        order = self._random.permutation(self._n_sampled)
        # (n_fields, n_sampled). It is shuffled, so that its first rows are a sample too.
        self._sample = self._scorer.values_of(survey.sample.rows.take(order))

    def store_whole_table(self) -> CubeParts | None:
        """Return a cube of exact rows alone, if the sample is the whole table and it fits."""
        if not self._has_all_rows:
            return None
        cube = self._sample_as_cube()
        return cube if self._packer.can_store_whole(cube) else None

    def prepare_second_pass(
        self, map_in_threads: MapInThreads, *, is_rereadable: bool
    ) -> RowCounter:
        """Grow the mixture into the bytes that the other parts leave.

        Return the counter for the second pass. That pass reads the table if it `is_rereadable`, and
        otherwise only the sample.
        """
        scorer = self._scorer
        marginals = BinTotals.of(self._sample, scorer).marginals(scorer)
        cell_counter = self._plan_subtotals(
            marginals, will_count_all=is_rereadable or self._has_all_rows
        )
        expected_cube = self._expected_cube(marginals, cell_counter)

        scored = scorer.scored(self._sample)
        root = Components.of(scored, Beams.at_root(self._n_sampled), 1, scorer)
        fullness = self._packer.fullness_gauge(expected_cube, root, scorer)
        generations = grow_mixture(scored, scorer, fullness, map_in_threads, self._random)

        probes = draw_probes(
            self._fields, cell_counter.dimension_levels, self._sample, self._n_probes, self._random
        )
        known_values = [column[~np.isnan(column)] for column in self._sample[: scorer.n_numeric]]
        means = np.array([column.mean() if len(column) else 0.0 for column in known_values])
        deviations = np.array([column.std() if len(column) else 0.0 for column in known_values])
        # The EM step of the second pass sees one row in `stride`.
        stride = 1
        if is_rereadable and not self._packer.settings.refine:
            stride = max(self._survey.n_rows // _ROWS_OF_LAST_EM_STEP, 1)
        return RowCounter(
            scorer=scorer,
            generations=generations,
            probes=ProbeCounter(probes, len(self._fields)),
            cells=cell_counter,
            max_outliers=self._max_exact_rows * OUTLIERS_PER_EXACT_ROW,
            column_means=means,
            # No value of a constant column is to count as extreme.
            column_deviations=np.where(deviations > 0, deviations, np.inf),
            stride=stride,
        )

    def finish(self, counter: RowCounter, counted: CubeCounts, passes: int) -> CubeParts:
        """Return the cube, from the counts of the whole table after so many passes."""
        return self._finish(counter, counted, self._metadata._replace(passes=passes))

    def finish_from_sample(self, counter: RowCounter) -> CubeParts:
        """Return the cube of a table that cannot be read again, by counting its sample instead."""
        if self._has_all_rows:
            return self.finish(counter, counter.count(self._sample), passes=1)
        counted = replace(counter, max_outliers=0).count(self._sample)
        notes = [*self._metadata.notes, Note.of("cube_of_sample", self._n_sampled)]
        metadata = self._metadata._replace(passes=1, n_sampled=self._n_sampled, notes=notes)
        return self._finish(counter, _scaled_to_table(counted, self._survey), metadata)

    def _finish(
        self, counter: RowCounter, counted: CubeCounts, metadata: CubeMetadata
    ) -> CubeParts:
        """Set the outliers apart, fit the rest into the size, and calibrate the intervals."""
        parts = set_outliers_apart(counter, counted, self._max_exact_rows, self._random)
        metadata = metadata._replace(clustered_outliers=parts.n_clustered_outliers)
        cube = self._cube_without_mixture(parts.marginals, parts.exact, parts.subtotals, metadata)
        cube = self._packer.trim_subtotals(cube)
        cube = self._packer.with_mixture(cube, parts.components, self._scorer)

        calibration = calibrate(cube.density, counter.probes.probes, counted.answers, cube.n_rows)
        metadata = metadata._replace(accuracy=calibration.accuracy)
        cube = replace(cube, factors=calibration.factors, metadata=metadata)
        self._packer.check_size(cube)
        return cube

    @property
    def _has_all_rows(self) -> bool:
        """Whether the sample is the whole table."""
        return self._n_sampled == self._survey.n_rows

    @property
    def _n_probes(self) -> int:
        if self._survey.n_rows < _LARGE_TABLE_ROWS and self._packer.size > _SMALL_CUBE_BYTES:
            return _N_PROBES
        return _N_FEWER_PROBES

    def _cube_without_mixture(
        self, marginals: list[Marginal], exact: Floats, subtotals: Subtotals, metadata: CubeMetadata
    ) -> CubeParts:
        """Return a cube of these parts, with no components and with placeholders as factors."""
        return CubeParts(
            n_rows=self._survey.n_rows,
            fields=self._fields,
            marginals=marginals,
            codes=empty_codes(self._scorer),
            exact_rows=exact,
            factors={function: [1.0] * (2 * N_QUERY_FAMILIES) for function in TOTAL_FUNCTIONS},
            metadata=metadata,
            subtotals=subtotals,
        )

    def _sample_as_cube(self) -> CubeParts:
        """Return a cube whose exact rows are the sample, and whose other parts are empty."""
        categories = [field.category_numbers for field in self._fields if field.is_category]
        marginals = [
            Marginal.from_counts(knots, np.zeros(len(knots)))
            for knots in (*self._scorer.knots, *categories)
        ]
        subtotals = Subtotals.empty(len(self._fields))
        return self._cube_without_mixture(marginals, self._sample, subtotals, self._metadata)

    def _plan_subtotals(self, marginals: list[Marginal], *, will_count_all: bool) -> CellCounter:
        """Choose the tables that the second pass counts. There are none unless it sees all rows."""
        importance = self._packer.importance
        dimensions = []
        if will_count_all:
            max_categories = self._packer.settings.max_categories
            candidates = candidate_dimensions(self._fields, marginals, importance, max_categories)
            # A value that the sample lacks would have no level.
            dimensions = [j for j in candidates if self._knows_every_value(j)]
        bins = choose_bins(self._fields, marginals, importance, dimensions)
        counter = CellCounter.of(self._fields, marginals, dimensions, bins)
        return self._packer.plan_counting(counter, self._expected_subtotals(counter))

    def _knows_every_value(self, j: int) -> bool:
        """Return whether a field's knots or categories come from all rows, not from the sample."""
        if self._fields[j].is_category:
            return True
        # The scorer keeps this very array if it makes every distinct value a knot.
        return self._scorer.knots[j] is self._survey.value_counts[j].values

    def _expected_cube(self, marginals: list[Marginal], cell_counter: CellCounter) -> CubeParts:
        """Return a stand-in with about as many bytes as the cube will have without its mixture."""
        expected_marginals = []
        for marginal in marginals:
            at_knots = self._expected_counts(marginal.rows_at_knots)
            between_knots = self._expected_counts(marginal.rows_between)
            expected_marginals.append(
                replace(marginal, rows_at_knots=at_knots, rows_between=between_knots)
            )
        exact = self._sample[:, : self._max_exact_rows]
        subtotals = self._expected_subtotals(cell_counter)
        cube = self._cube_without_mixture(expected_marginals, exact, subtotals, self._metadata)
        return self._packer.trim_subtotals(cube)

    def _expected_subtotals(self, cell_counter: CellCounter) -> Subtotals:
        """Return a stand-in for the table's subtotals, with the means of the sample's."""
        sampled = cell_counter.count(self._sample)
        counts = self._expected_counts(sampled.counts)
        growth = counts / np.maximum(sampled.counts, 1)
        sums = sampled.sums * growth[: len(sampled.sums), None]
        return cell_counter.subtotals(CellCounts(counts, sums))

    def _expected_counts(self, sampled_counts: Floats) -> Floats:
        """Return stand-ins for the table's counts: as large and as uneven, so as many bytes."""
        expansion = self._survey.n_rows / self._n_sampled
        jitter = self._random.random(len(sampled_counts))
        return np.where(sampled_counts > 0, np.floor((sampled_counts + jitter) * expansion), 0.0)


def _notes_on_data(survey: CubeSurvey, fields: Fields) -> list[Note]:
    """Return notes on the columns that have infinite values or folded categories."""
    names = (field.name for field in fields)
    notes = Note.list_column_counts("infinite", names, survey.totals.infinite)
    folded = [field.name for field in fields if field.is_folded]
    if folded:
        return [*notes, Note.of("folded_in_cube", columns=folded)]
    return notes


def _scaled_to_table(counted: CubeCounts, survey: CubeSurvey) -> CubeCounts:
    """Scale up the counts of the sample to the table's rows, with each column's true nulls."""
    null_rows = [*survey.totals.gaps, *survey.totals.category_gaps]
    bin_rows = [
        _scaled_bin_rows(sampled_rows, survey.n_rows, n_nulls)
        for sampled_rows, n_nulls in zip(counted.bin_rows, null_rows, strict=True)
    ]
    bin_sums = [
        sums * bin_rows[j][:-1] / np.maximum(counted.bin_rows[j][:-1], 1)
        for j, sums in enumerate(counted.bin_sums)
    ]
    expansion = survey.n_rows / len(survey.sample)
    sampled = counted.components
    return counted._replace(
        components=Components(sampled.moments * expansion, sampled.levels * expansion),
        bin_rows=bin_rows,
        bin_sums=bin_sums,
        answers=counted.answers * expansion,
    )


def _scaled_bin_rows(sampled_rows: Floats, n_rows: int, n_nulls: int) -> Floats:
    """Return whole rows in the sample's proportions for each bin, and last the nulls."""
    proportions = sampled_rows[:-1].astype(np.float64)
    if not len(proportions):
        return np.array([n_nulls])
    proportions[0] += 1e-9  # so that the rows have a bin even if the sample has only nulls
    return np.array([*round_to_total(proportions, n_rows - n_nulls), n_nulls])
