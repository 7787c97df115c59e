"""One cube for the rows of several, without the table.

The cubes are first pooled into one that is too large, and that is then fitted into the size. Their
exact rows compete for the new cube's places. The others are loose: each joins the mixture as a
component of its own.

The `parts` are those of the old cubes that have a mixture, each seen from the joint fields of the
new cube.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.notes import Note
from dask_scalable.queries.cube.alignment import AlignedCube, scores_in
from dask_scalable.queries.cube.calibration import (
    Calibration,
    WeightedFactors,
    calibrate,
    combine_factors,
    rounded_accuracy,
)
from dask_scalable.queries.cube.cell_counting import CellCounter
from dask_scalable.queries.cube.dimensions import candidate_dimensions, choose_bins
from dask_scalable.queries.cube.mixture import Beams, Components
from dask_scalable.queries.cube.packer import CubePacker
from dask_scalable.queries.cube.parts import CubeMetadata, CubeParts, level_starts
from dask_scalable.queries.cube.pooling import align_cubes, joint_marginals, joint_subtotals
from dask_scalable.queries.cube.probes import draw_probes, without_sum
from dask_scalable.queries.cube.reduction import reduce_mixture
from dask_scalable.queries.cube.scoring import Scorer
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Subtotals, TwoWay
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.request import Request
from dask_scalable.summary.vocabulary import Vocabulary

_N_PROBES = 900
_ROWS_FOR_PROBES = 5000
# A row of a table that was stored whole is an outlier this many deviations from a column's centre.
_OUTLIER_DEVIATIONS = 8.0
# The pool is never stored, so its mixture is rounded to only this share of the usual steps.
_POOLED_COARSENESS = 0.25
_RANDOM_STREAM = 8  # keeps these draws apart from others with the same seed


class _SortedRows(NamedTuple):
    """The exact rows of the old cubes, by what becomes of them. Both are (n_fields, n_rows)."""

    exact: Floats
    loose: Floats


def merge_cube_parts(
    cubes: Sequence[CubeParts], metadata: CubeMetadata, packer: CubePacker
) -> CubeParts:
    """Return one cube for the rows of all. They must have the same columns, in any order."""
    random = np.random.default_rng([packer.settings.seed, _RANDOM_STREAM])
    aligned = align_cubes(cubes, packer.settings.max_categories)
    fields = aligned[0].fields
    stored_rows = np.hstack([part.exact_rows() for part in aligned])
    # A table that was stored whole has nothing more to give.
    parts = [part for part in aligned if part.cube.has_mixture]
    if not parts:
        whole = _cube_of_exact_rows(stored_rows, fields, cubes[0], metadata, packer)
        if packer.can_store_whole(whole):
            return whole

    exact, loose = _choose_outliers(stored_rows, aligned, packer)
    marginals = joint_marginals(fields, parts, loose, packer.importance, packer.size)
    scorer = _scorer_for(fields, marginals, packer.importance)
    components = _pooled_components(parts, loose, marginals, scorer)
    if parts:
        counter = _counter_of_shared_tables(parts, marginals, packer)
    else:
        counter = _counter_of_affordable_tables(fields, marginals, loose, packer)
    pooled = CubeParts(
        n_rows=sum(cube.n_rows for cube in cubes),
        fields=fields,
        marginals=marginals,
        codes=components.as_codes(scorer, _POOLED_COARSENESS),
        exact_rows=exact,
        factors=cubes[0].factors,  # a placeholder
        metadata=metadata,
        subtotals=joint_subtotals(counter, parts, loose),
    )

    merged = packer.trim_subtotals(pooled)
    fullness = packer.fullness_gauge(merged, components, scorer)
    components = reduce_mixture(components, scorer, fullness, random)
    merged = packer.with_mixture(merged, components, scorer)

    loss = _measure_loss(merged, pooled.density, counter.levels, random)
    factors, accuracy = _with_errors_of_parts(loss, parts, merged.n_rows)
    notes = [*metadata.notes, *_notes_on_lost_dimensions(cubes[0], merged)]
    merged = replace(
        merged, factors=factors, metadata=metadata._replace(accuracy=accuracy, notes=notes)
    )
    packer.check_size(merged)
    return merged


def _cube_of_exact_rows(
    values: Floats, fields: Fields, first: CubeParts, metadata: CubeMetadata, packer: CubePacker
) -> CubeParts:
    """Return a cube of these rows alone, with the empty mixture and the factors of `first`."""
    no_shares = np.zeros((level_starts(fields)[-1], 0), np.int64)
    no_rows = values[:, :0]
    return CubeParts(
        n_rows=values.shape[1],
        fields=fields,
        marginals=joint_marginals(fields, [], no_rows, packer.importance, packer.size),
        codes=first.codes._replace(share=no_shares),
        exact_rows=values,
        factors=first.factors,
        metadata=metadata,
        subtotals=Subtotals.empty(len(fields)),
    )


def _choose_outliers(
    stored_rows: Floats, aligned: Sequence[AlignedCube], packer: CubePacker
) -> _SortedRows:
    """Keep as exact rows the furthest of those that were outliers, or are now."""
    fields = aligned[0].fields
    parts = [part for part in aligned if part.cube.has_mixture]
    marginals = joint_marginals(fields, parts, stored_rows, packer.importance, packer.size)
    distances = np.zeros(stored_rows.shape[1])
    for field, marginal, column in zip(fields, marginals, stored_rows, strict=True):
        if not field.is_category:
            deviation = marginal.variance**0.5 or np.inf
            distances = np.fmax(distances, np.abs(column - marginal.centre) / deviation)

    cubes = [part.cube for part in aligned]
    was_outlier = np.concatenate(
        [np.full(cube.exact_rows.shape[1], cube.has_mixture) for cube in cubes]
    )
    is_outlier = was_outlier | (distances >= _OUTLIER_DEVIATIONS)
    furthest_first = np.argsort(np.where(is_outlier, -distances, np.inf), kind="stable")
    max_exact_rows = packer.max_exact_rows(sum(cube.n_rows for cube in cubes), len(fields))
    n_exact = min(max_exact_rows, is_outlier.sum())
    return _SortedRows(
        exact=np.ascontiguousarray(stored_rows[:, furthest_first[:n_exact]]),
        loose=np.ascontiguousarray(stored_rows[:, furthest_first[n_exact:]]),
    )


def _scorer_for(fields: Fields, marginals: Sequence[Marginal], importance: Floats) -> Scorer:
    """Return a scorer by the ranks of these marginals. It decodes no rows, so has no vocabulary."""
    numeric = [marginals[j] for j, field in enumerate(fields) if not field.is_category]
    return Scorer(
        fields=fields,
        vocabulary=Vocabulary(0),
        knots=[marginal.knots for marginal in numeric],
        bin_scores=[_bin_scores(marginal) for marginal in numeric],
        importance=importance,
    )


def _bin_scores(marginal: Marginal) -> Floats:
    """Return the normal score of each knot's rank, and between them that halfway to the next."""
    knot_scores = scores_in(marginal, marginal.knots)
    n_knots = len(knot_scores)
    if not n_knots:
        return knot_scores
    places = np.arange(2 * n_knots - 1) / 2
    return np.interp(places, np.arange(n_knots), knot_scores).astype(np.float32)


def _pooled_components(
    parts: Sequence[AlignedCube], loose: Floats, marginals: Sequence[Marginal], scorer: Scorer
) -> Components:
    """Return a component for each loose row, followed by those of the parts."""
    n_loose = loose.shape[1]
    one_each = Beams.of_labels(np.arange(n_loose))
    components = Components.of(scorer.scored(loose), one_each, n_loose, scorer)
    for part in parts:
        components = components.followed_by(part.components(scorer, marginals))
    return components


def _counter_of_affordable_tables(
    fields: Fields, marginals: Sequence[Marginal], loose: Floats, packer: CubePacker
) -> CellCounter:
    """Choose the subtotals as for a new cube, since all rows are at hand."""
    max_categories = packer.settings.max_categories
    dimensions = candidate_dimensions(fields, marginals, packer.importance, max_categories)
    bins = choose_bins(fields, marginals, packer.importance, dimensions)
    counter = CellCounter.of(fields, marginals, dimensions, bins)
    return packer.plan_counting(counter, counter.subtotals(counter.count(loose)))


def _counter_of_shared_tables(
    parts: Sequence[AlignedCube], marginals: Sequence[Marginal], packer: CubePacker
) -> CellCounter:
    """Return a counter of the dimensions, pairs and means that every part has.

    The bins, and the pairs with them, are those of the largest part.
    """
    fields = parts[0].fields
    max_categories = packer.settings.max_categories
    candidates = candidate_dimensions(fields, marginals, packer.importance, max_categories)
    dimensions = [j for j in candidates if all(part.has_dimension(j) for part in parts)]
    largest = max(parts, key=lambda part: part.cube.n_rows)
    counter = CellCounter.of(fields, marginals, dimensions, largest.bins())

    pairs = []
    summed_pairs = []
    for pair in counter.pairs:
        is_binned = any(j in counter.bins for j in pair)
        sources = [largest] if is_binned else parts
        tables = [part.two_way(pair) for part in sources]
        if all(table is not None for table in tables):
            pairs.append(pair)
        if all(map(_has_means, tables)):
            summed_pairs.append(pair)
    return replace(counter, pairs=tuple(pairs), summed_pairs=tuple(summed_pairs))


def _has_means(table: TwoWay | None) -> bool:
    """Return whether a part has this table of two columns, with its means."""
    return table is not None and table.residuals is not None


def _measure_loss(
    merged: CubeParts, pooled: Density, levels: Mapping[int, Floats], random: np.random.Generator
) -> Calibration:
    """Calibrate against the `pooled` parts, which stand in for the table.

    So the result tells only what was lost in fitting the pool into the size. `levels` has the
    values of each dimension, from which test queries (probes) are drawn.
    """
    kept_levels = {j: levels[j] for j in levels if j in merged.density.dimensions}
    sample = _draw_rows(pooled, _ROWS_FOR_PROBES, random)
    probes = draw_probes(pooled.fields, kept_levels, sample, _N_PROBES, random)
    answers = np.vstack([_estimated_answers(pooled, probe) for probe in probes])
    return calibrate(merged.density, probes, answers, merged.n_rows)


def _draw_rows(density: Density, n_rows: int, random: np.random.Generator) -> Floats:
    """Draw rows from the mixture, (n_fields, n_rows)."""
    chances = density.weight / density.weight.sum()
    components = random.choice(len(chances), n_rows, p=chances)
    columns = [density.axis(j).draw_values(components, random) for j in range(len(density.fields))]
    return np.array(columns)


def _estimated_answers(density: Density, probe: Request) -> Floats:
    """Return a probe's answers in the form of `ProbeCounter.answers`, (n_groups, 3)."""
    rows = density.totals(without_sum(probe)).rows
    totals = density.totals(probe)
    sums = totals.total + totals.rows * density.centre(probe)
    return np.column_stack([rows, totals.rows, sums])


def _with_errors_of_parts(
    loss: Calibration, parts: Sequence[AlignedCube], n_rows: int
) -> Calibration:
    """Add to the `loss` in merging the errors that the parts had, each by its share of the rows."""
    accuracy = {}
    for name, measured in loss.accuracy.items():
        squares_of_parts = np.zeros(2)
        for part in parts:
            earlier = part.cube.metadata.accuracy.get(name)
            if earlier is not None:
                share = part.cube.n_rows / n_rows
                squares_of_parts += share * np.square([earlier.median, earlier.p95])
        median, p95 = np.sqrt(np.square([measured.median, measured.p95]) + squares_of_parts)
        accuracy[name] = rounded_accuracy(measured.queries, median, p95)

    sources = [WeightedFactors(1.0, loss.factors)]
    sources += [WeightedFactors(part.cube.n_rows / n_rows, part.cube.factors) for part in parts]
    return Calibration(combine_factors(sources), accuracy)


def _notes_on_lost_dimensions(first: CubeParts, merged: CubeParts) -> list[Note]:
    """Return a note if the first cube had dimensions that the merged one lacks."""
    if not first.has_mixture:
        return []
    kept = {merged.fields[j].name for j in merged.density.dimensions}
    lost = [name for name in first.dimension_names if name not in kept]
    return [Note.of("lost_dimensions", columns=lost)] if lost else []
