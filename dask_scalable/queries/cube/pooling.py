"""Joining the fields, marginals and subtotals of several cubes, before any is trimmed to size.

The `parts` are the old cubes, or their marginals. Their modelled rows are all but those kept
exactly, and `loose` rows are exact ones that now join the modelled. A marginal has exact counts at
its knots, and is exact if it has no rows between them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.queries.cube.alignment import AlignedCube, ranks_around
from dask_scalable.queries.cube.cell_counting import CellCounter
from dask_scalable.queries.cube.knots import can_list_values, marginal_budgets, quantile_knots
from dask_scalable.queries.cube.parts import CubeParts
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.subtotals import ColumnPair, Subtotals
from dask_scalable.queries.fields import Field, Fields

# This many quantiles of the parts stand in for a sample when knots are chosen.
_N_QUANTILES = 50_000


def align_cubes(cubes: Sequence[CubeParts], max_categories: int) -> list[AlignedCube]:
    """Return the cubes as seen from joint fields, which are in the order of the first."""
    positions = [[cube.fields.position(field.name) for field in cubes[0].fields] for cube in cubes]
    joint_fields = []
    for field_positions in zip(*positions, strict=True):
        fields = [cube.fields[j] for cube, j in zip(cubes, field_positions, strict=True)]
        if fields[0].is_category:
            category_rows = list(map(_category_rows, cubes, field_positions))
            joint_fields.append(_joint_categorical_field(fields, category_rows, max_categories))
        else:
            joint_fields.append(_joint_numeric_field(fields))
    joint = Fields(joint_fields)
    return [
        AlignedCube(cube, joint, position) for cube, position in zip(cubes, positions, strict=True)
    ]


def _category_rows(cube: CubeParts, j: int) -> Floats:
    """Return the rows of each category of a field, with the exact rows among them."""
    points = cube.fields[j].category_numbers
    exact_values = cube.exact_rows[j]
    places = np.searchsorted(points, exact_values[~np.isnan(exact_values)])
    return cube.marginals[j].rows_at_knots + np.bincount(places, minlength=len(points))


def _joint_numeric_field(fields: Sequence[Field]) -> Field:
    """Return a field that holds the values of all: the widest range, and the finest step."""
    column = fields[0].column
    if any(field.column.stored != column.stored for field in fields):
        # The cubes' tables stored it in different types, so none is claimed.
        column = replace(column, stored="")
    return Field(
        column,
        low=min(field.low for field in fields),
        high=max(field.high for field in fields),
        has_nulls=any(field.has_nulls for field in fields),
        step=min(field.step for field in fields),
    )


def _joint_categorical_field(
    fields: Sequence[Field], category_rows: Sequence[Floats], max_categories: int
) -> Field:
    """Return a field that names the commonest of the categories whose rows are all known."""
    rows_of: dict[str, float] = {}
    for field, rows in zip(fields, category_rows, strict=True):
        for text, n_rows in zip(field.texts, rows.tolist(), strict=False):
            rows_of[text] = rows_of.get(text, 0.0) + n_rows

    # A category that one cube lacks may lie among that cube's folded ones.
    folded_fields = [field for field in fields if field.is_folded]
    fully_counted = set(rows_of).intersection(*(field.texts for field in folded_fields))
    named = sorted(fully_counted, key=lambda text: (-rows_of[text], text))[:max_categories]
    is_folded = len(named) < len(rows_of) or bool(folded_fields)
    has_nulls = any(field.has_nulls for field in fields)
    return Field.from_categories(fields[0].column, named, is_folded, has_nulls)


def joint_marginals(
    fields: Fields, parts: Sequence[AlignedCube], loose: Floats, importance: Floats, size: int
) -> list[Marginal]:
    """Return the marginals of the parts' modelled rows and the `loose` ones, for `size` bytes.

    loose: (n_fields, n_rows)
    """
    n_numeric = sum(not field.is_category for field in fields)
    budgets = marginal_budgets(importance[:n_numeric], size)
    joint = []
    for j, field in enumerate(fields):
        values, counts = np.unique(loose[j][~np.isnan(loose[j])], return_counts=True)
        marginals = [*(part.marginal(j) for part in parts), Marginal.from_counts(values, counts)]
        marginals = [marginal for marginal in marginals if marginal.rows]
        if field.is_category:
            joint.append(_joint_counts(marginals, field.category_numbers))
        elif marginals:
            knots = _joint_knots(field, marginals, budgets[j], size)
            joint.append(_joint_distribution(marginals, knots, field.step))
        else:
            ends = [field.low, field.high] if field.low <= field.high else []
            joint.append(_joint_counts([], np.unique(ends)))
    return joint


def _joint_counts(parts: Sequence[Marginal], knots: Floats) -> Marginal:
    """Return the parts' rows at each of these knots, which must be all their values."""
    counts = np.zeros(len(knots))
    for part in parts:
        below, up_to = ranks_around(part, knots).T
        counts += up_to - below
    return Marginal.from_counts(knots, counts)


def _joint_knots(field: Field, parts: Sequence[Marginal], budget: float, size: int) -> Floats:
    """Return every value if all parts are exact and there is room, and otherwise quantiles."""
    if all(part.is_exact for part in parts):
        ends = [field.low, field.high]
        distinct = np.unique(np.concatenate([ends, *(part.knots for part in parts)]))
        if can_list_values(field, len(distinct), budget=budget, size=size):
            return distinct

    knots = quantile_knots(field, _pooled_quantiles(parts), budget)
    if len(knots) <= 2:
        return knots
    # Counts at a knot of the largest part are known, and elsewhere they would blur a little with
    # every update. So knots move to those that are near.
    old_knots = max(parts, key=lambda part: part.rows).knots
    places = np.interp(knots, old_knots, np.arange(len(old_knots)))
    nearest = old_knots[np.rint(places).astype(np.int64)]
    is_near = np.abs(nearest - knots) <= np.gradient(knots) / 2
    return np.unique([field.low, *np.where(is_near, nearest, knots), field.high])


def _pooled_quantiles(parts: Sequence[Marginal]) -> Floats:
    """Return evenly spaced quantiles of each part, in proportion to its rows, sorted together."""
    n_rows = sum(part.rows for part in parts)
    quantiles = []
    for part in parts:
        n_quantiles = int(np.ceil(_N_QUANTILES * part.rows / n_rows))
        ranks = (np.arange(n_quantiles) + 0.5) * part.rows / n_quantiles
        quantiles.append(part.quantile(ranks))
    return np.sort(np.concatenate(quantiles))


def _joint_distribution(parts: Sequence[Marginal], knots: Floats, step: float) -> Marginal:
    """Return the distribution of all parts on these knots. Its sum is exact, whatever the knots.

    Bins are the knots and the stretches between them, in turn.
    """
    part_ranks = []  # at the edges of the bins
    part_sums = []  # in each bin, of the values less the first knot
    for part in parts:
        ranks = ranks_around(part, knots).ravel()
        centred_sums = np.diff([part.sum_to(rank) for rank in ranks.tolist()])
        part_ranks.append(ranks)
        part_sums.append(centred_sums + np.diff(ranks) * (part.centre - knots[0]))
    ranks = np.sum(part_ranks, axis=0)
    sums = np.sum(part_sums, axis=0)

    bin_rows = np.diff(ranks)
    lower_knots = knots.repeat(2)[:-1]
    marginal = Marginal.from_sums(knots, bin_rows, sums - bin_rows * (lower_knots - knots[0]), step)
    whole_rows = np.diff(np.rint(ranks))
    marginal = replace(marginal, rows_at_knots=whole_rows[::2], rows_between=whole_rows[1::2])
    n_rows = sum(part.rows for part in parts)
    return marginal.with_sum(sums.sum() + n_rows * (knots[0] - marginal.centre))


def joint_subtotals(counter: CellCounter, parts: Sequence[AlignedCube], loose: Floats) -> Subtotals:
    """Return the subtotals of the parts' modelled rows and the `loose` ones.

    A pair is known only as well as in every part.
    """
    counted = counter.count(loose)
    for part in parts:
        part.add_subtotals(counter, counted)
    subtotals = counter.subtotals(counted)

    two_way = {}
    for pair in counter.pairs:
        table = subtotals.two_way[pair]
        is_binned = any(j in counter.bins for j in pair)
        if is_binned or all(_has_counts(part, pair) for part in parts):
            two_way[pair] = table
        else:
            two_way[pair] = table.only_occurring()
    return replace(subtotals, two_way=two_way, earlier_error=_rounding_error(parts, loose.shape[1]))


def _has_counts(part: AlignedCube, pair: ColumnPair) -> bool:
    """Return whether a cube has the counts of a pair, not just which combinations occur."""
    table = part.two_way(pair)
    return table is not None and table.is_counted


def _rounding_error(parts: Sequence[AlignedCube], n_loose_rows: int) -> float:
    """Return the root mean square, over all rows, of the steps that their means were rounded to."""
    squares = 0.0
    for part in parts:
        squares += part.cube.n_rows * (part.subtotals.step**2 + part.subtotals.earlier_error**2)
    n_rows = sum(part.cube.n_rows for part in parts) + n_loose_rows
    return round((squares / n_rows) ** 0.5, 6)
