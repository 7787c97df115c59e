"""One cube for the rows of several, without the table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.notes import Note
from dask_scalable.queries.cube.calibration import accuracy_of, calibrate, combined
from dask_scalable.queries.cube.dimensions import CellCounter, bins_of, candidates
from dask_scalable.queries.cube.finish import Packer, codes_of
from dask_scalable.queries.cube.mixture import Beams, Components
from dask_scalable.queries.cube.parts import CubeMetadata, CubeParts, level_starts
from dask_scalable.queries.cube.pooling import (
    Aligned,
    joint_field,
    joint_marginal,
    joint_subtotals,
    scores_of,
)
from dask_scalable.queries.cube.probes import draw_probes
from dask_scalable.queries.cube.reduction import reduced
from dask_scalable.queries.cube.scoring import Scorer, rooms_of
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import Columns, Subtotals, TwoWay
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.request import Request
from dask_scalable.settings import CubeSettings
from dask_scalable.summary.vocabulary import Vocabulary

_PROBES, _FAR, _FINEST = 900, 8.0, 0.25


def merged_cube(
    cubes: Sequence[CubeParts], facts: CubeMetadata, settings: CubeSettings, packer: Packer
) -> CubeParts:
    """The cubes have the same columns, in any order."""
    random, rows = np.random.default_rng([settings.seed, 8]), sum(cube.rows for cube in cubes)
    positions = [[cube.fields.position(field.name) for field in cubes[0].fields] for cube in cubes]
    fields = Fields(
        joint_field(
            [cube.fields[j] for cube, j in zip(cubes, own, strict=True)],
            [_category_rows(cube, j) for cube, j in zip(cubes, own, strict=True)],
            settings.max_categories,
        )
        for own in zip(*positions, strict=True)
    )
    every = [Aligned(cube, fields, own) for cube, own in zip(cubes, positions, strict=True)]
    parts, values = (
        [part for part in every if len(part.cube.weight)],
        np.hstack([part.exact for part in every]),
    )
    importance = packer.importance
    rooms = rooms_of(
        importance[: (d := sum(not field.is_category for field in fields))], packer.size
    )

    def marginals_with(loose: Floats) -> list[Marginal]:
        counted = [
            Marginal.of_counts(*np.unique(line[line == line], return_counts=True)) for line in loose
        ]
        return [
            joint_marginal(
                field,
                [*(p.marginal(j) for p in parts), counted[j]],
                rooms[j] if j < d else 0.0,
                packer.size,
            )
            for j, field in enumerate(fields)
        ]

    none = marginals_with(values[:, :0]) if not parts else []
    cube = replace(
        cubes[0],
        rows=rows,
        fields=fields,
        marginals=none,
        exact=values,
        facts=facts,
        subtotals=Subtotals.none(len(fields)),
    )
    if not parts:
        cube = replace(
            cube, codes=cube.codes._replace(share=np.zeros((level_starts(fields)[-1], 0), np.int64))
        )
        if packer.holds_whole(cube):
            return cube

    was_outlier = np.concatenate(
        [np.full(part.cube.exact.shape[1], bool(len(part.cube.weight))) for part in every]
    )
    exact, loose = _outliers_and_rest(
        values, was_outlier, marginals_with(values)[:d], packer.most_exact(rows, len(fields))
    )
    marginals = marginals_with(loose)
    scorer = Scorer(
        fields,
        Vocabulary(0),
        [m.knots for m in marginals[:d]],
        list(map(_bin_scores, marginals[:d])),
        importance,
    )
    scored = scorer.scored(loose)
    width, singles = scored.scores.shape[1], loose.shape[1]
    components = Components.zeros(singles, width, len(scorer.level_field)).add(
        scored, Beams.hard(np.arange(singles))
    )
    for part in parts:
        components = components.joined(part.components(scorer, marginals, width))

    counter = _cell_counter(fields, marginals, parts, loose, settings, packer)
    pooled = replace(
        cube, marginals=marginals, exact=exact, subtotals=joint_subtotals(counter, parts, loose)
    )
    pooled = replace(pooled, codes=codes_of(components, scorer, _FINEST))
    cube = packer.with_subtotals(pooled)
    cube = packer.with_mixture(
        cube, reduced(components, scorer, packer.fill(cube, components, scorer), random), scorer
    )

    # Without the table, what can be measured is the loss against the pooled parts. Their own errors come on top.
    levels = {j: own for j, own in counter.levels.items() if j in cube.density.dimensions}
    probes = draw_probes(fields, levels, _drawn(pooled.density, 5000, random), _PROBES, random)
    loss, accuracy = calibrate(
        cube.density, probes, np.vstack([_answers(pooled.density, p) for p in probes]), rows
    )
    shares = [(part.cube.rows / rows, part.cube) for part in parts]
    for name, (queries, *errors) in accuracy.items():
        earlier = [
            share * np.square(own.facts.accuracy.get(name, (0, 0, 0))[1:]) for share, own in shares
        ]
        accuracy[name] = accuracy_of(queries, *np.sqrt(np.square(errors) + sum(earlier)))
    factors = combined([(1.0, loss), *((share, own.factors) for share, own in shares)])
    kept = {fields[j].name for j in cube.density.dimensions}
    lost = [name for name in cubes[0].dimension_names if name not in kept and len(cubes[0].weight)]
    notes = [*facts.notes, *[Note.of("lost_dimensions", columns=lost)] * bool(lost)]
    return packer.checked(
        replace(cube, factors=factors, facts=facts._replace(accuracy=accuracy, notes=notes))
    )


def _category_rows(cube: CubeParts, j: int) -> Floats:
    field, exact = cube.fields[j], cube.exact[j]
    if not field.is_category:
        return np.zeros(0)
    return cube.marginals[j].at + np.bincount(
        np.searchsorted(field.points, exact[exact == exact]), minlength=len(field.points)
    )


def _outliers_and_rest(
    values: Floats, was_outlier: Floats, marginals: Sequence[Marginal], most: int
) -> list[Floats]:
    offsets = [
        np.abs(line - m.centre) / (m.variance**0.5 or np.inf)
        for line, m in zip(values, marginals, strict=False)
    ]
    distance = np.fmax.reduce([np.zeros(values.shape[1]), *offsets])
    distance[~was_outlier & (distance < _FAR)] = -1
    order = np.argsort(-distance, kind="stable")
    return [
        np.ascontiguousarray(part)
        for part in np.split(values[:, order], [min(most, (distance >= 0).sum())], axis=1)
    ]


def _bin_scores(marginal: Marginal) -> Floats:
    at_knots = scores_of(marginal, marginal.knots)
    return (
        np.interp(np.arange(2 * len(at_knots) - 1) / 2, np.arange(len(at_knots)), at_knots).astype(
            np.float32
        )
        if len(at_knots)
        else at_knots
    )


def _cell_counter(
    fields: Fields,
    marginals: list[Marginal],
    parts: Sequence[Aligned],
    loose: Floats,
    settings: CubeSettings,
    packer: Packer,
) -> CellCounter:
    """For the dimensions, and the pairs' means, that every part has."""
    possible = candidates(fields, marginals, packer.importance, settings.max_categories)
    dimensions = [
        j
        for j in possible
        if all(part.position[j] in part.cube.density.dimensions for part in parts)
    ]
    if not parts:
        counter = CellCounter.of(
            fields, marginals, dimensions, bins_of(fields, marginals, packer.importance, dimensions)
        )
        return packer.planned(counter, counter.subtotals(counter.count(loose)))

    def table_of(part: Aligned, pair: Columns) -> TwoWay | None:
        first, second = sorted(part.position[j] for j in pair)
        return part.cube.subtotals.two_way.get((first, second)) if part.cube.subtotals else None

    # The bins are those of the largest part.
    largest = max(parts, key=lambda part: part.cube.rows)
    own = largest.cube.subtotals.bins if largest.cube.subtotals else {}
    counter = CellCounter.of(
        fields,
        marginals,
        dimensions,
        {j: own[at] for j, at in enumerate(largest.position) if at in own},
    )
    tables = {
        pair: [
            table_of(part, pair) for part in ([largest] if counter.bins.keys() & pair else parts)
        ]
        for pair in counter.pairs
    }
    pairs = [pair for pair, every in tables.items() if all(every)]
    summed = [
        pair
        for pair in pairs
        if all(table and table.residuals is not None for table in tables[pair])
    ]
    return replace(counter, pairs=tuple(pairs), summed=tuple(summed))


def _drawn(density: Density, count: int, random: np.random.Generator) -> Floats:
    """(fields, count): rows as the mixture has them."""
    component = random.choice(len(density.weight), count, p=density.weight / density.weight.sum())
    return np.array(
        [density.axis(j).values_at(component, random) for j in range(len(density.fields))]
    )


def _answers(density: Density, probe: Request) -> Floats:
    rows, totals = (
        density.totals(probe._replace(column=None, summed=False)).rows,
        density.totals(probe),
    )
    return np.column_stack([rows, totals.rows, totals.total + totals.rows * density.centre(probe)])
