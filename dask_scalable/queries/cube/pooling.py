"""The parts of several cubes on common columns, before anything is given up for bytes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dask_scalable.arrays import Floats, Ints
from dask_scalable.queries.cube.dimensions import CellCounter
from dask_scalable.queries.cube.mixture import Components
from dask_scalable.queries.cube.parts import WIDEST_SCORE, CubeParts, level_starts
from dask_scalable.queries.cube.sampling import ValueCounts
from dask_scalable.queries.cube.scoring import Scorer, knots_of
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.estimation.pairs import split_by
from dask_scalable.queries.estimation.subtotals import Columns, Subtotals
from dask_scalable.queries.fields import Field, Fields
from dask_scalable.queries.regions import after
from dask_scalable.queries.request import Request

_QUANTILES = 50_000


def joint_field(
    fields: Sequence[Field], marginals: Sequence[Floats], most_categories: int
) -> Field:
    """`marginals` are the rows of each one's named categories."""
    first, nulls = fields[0], any(field.nulls for field in fields)
    if not first.is_category:
        column = (
            first.column
            if len({f.column.stored for f in fields}) == 1
            else replace(first.column, stored="")
        )
        low, high, step = (
            min(f.low for f in fields),
            max(f.high for f in fields),
            min(f.step for f in fields),
        )
        return Field(column, low, high, nulls, step)
    rows: dict[str, float] = {}
    for field, counts in zip(fields, marginals, strict=True):
        for text, count in zip(field.texts, counts.tolist(), strict=False):
            rows[text] = rows.get(text, 0.0) + count
    # A category that one cube lacks may lie among that cube's folded ones.
    named = set(rows).intersection(*(field.texts for field in fields if field.folded))
    kept = sorted(named, key=lambda text: (-rows[text], text))[:most_categories]
    return Field.of_categories(
        first.column, kept, len(kept) < len(rows) or any(f.folded for f in fields), nulls
    )


class Aligned(NamedTuple):
    """A cube, seen from the joint fields."""

    cube: CubeParts
    fields: Fields
    position: list[int]  # of each joint field among the cube's

    def values(self, j: int, own: Floats) -> Floats:
        """A category's number depends on the other categories."""
        old, new = self.cube.fields[self.position[j]], self.fields[j]
        if not new.is_category:
            return own
        point_of = dict(zip(new.texts, new.points.tolist(), strict=False))
        table = [
            *(point_of.get(text, new.points[-1]) for text in old.texts),
            new.points[-1],
            np.nan,
        ]
        return np.array(table)[np.searchsorted(old.points, own)]

    @property
    def exact(self) -> Floats:
        return np.array([self.values(j, self.cube.exact[at]) for j, at in enumerate(self.position)])

    def marginal(self, j: int) -> Marginal:
        own = self.cube.marginals[self.position[j]]
        if not self.fields[j].is_category:
            return own
        knots, place = np.unique(self.values(j, own.knots), return_inverse=True)
        return Marginal.of_counts(knots, np.bincount(place, own.at))

    def places(self, j: int, levels: Floats) -> Ints:
        """Of the column's levels among the joint ones. One that has no rows may be among none."""
        at = self.position[j]
        own = self.values(j, self.cube.fields[at].with_null(self.cube.marginals[at].knots))
        return np.minimum(np.searchsorted(levels, own), len(levels) - 1)

    def estimated(self, counter: CellCounter, pair: Columns) -> tuple[Ints, Floats, Floats, Floats]:
        """A table with bins, which the cube has otherwise or not at all, as `CellCounter.add` takes it."""
        density, splits, cells = self.cube.density, [], np.zeros(1, np.int64)
        for j in dict.fromkeys(pair):
            at, levels = self.position[j], counter.levels[j]
            if j in counter.bins:
                own = density.fields[at].with_null(counter.bins[j])
            else:
                own = density.fields[at].with_null(self.cube.marginals[at].knots)
            place = np.arange(len(own)) if j in counter.bins else self.places(j, levels)
            cells = np.add.outer(cells * len(levels), place).ravel()
            splits.append(split_by(at, own))
        rows = density.totals(Request([{}], splits, None, False), with_exact_rows=False).rows
        known, sums = np.tile(rows, (len(self.fields), 1)), np.zeros((len(self.fields), len(rows)))
        for j, at in (
            enumerate(self.position) if pair[0] == pair[1] or pair in counter.summed else ()
        ):
            request = Request([{}], splits, at, self.fields[j].has_sum)
            known[j], total, *_ = density.totals(request, with_exact_rows=False)
            sums[j] = total + known[j] * (density.centre(request) - counter.origin[j])
        return cells, rows, known, sums

    def components(self, scorer: Scorer, marginals: Sequence[Marginal], width: int) -> Components:
        """With their scores moved to the joint ranks. Where the ranks are as they were, so are the components."""
        cube, starts, weight = self.cube, level_starts(self.fields), self.cube.weight
        found = Components.zeros(len(weight), width, starts[-1])
        found.moments[:, 0, -1] = weight
        for j, (field, at) in enumerate(zip(self.fields, self.position, strict=True)):
            shares, levels = (
                cube.level_shares(at) * weight,
                found.levels[:, starts[j] : starts[j + 1]].T,
            )
            if field.is_category:
                np.add.at(levels, self.places(j, field.with_null(field.points)), shares)
                continue
            levels[: len(shares)] = shares[: len(levels)]
            if (own := cube.marginals[at]).rows:
                old, new = (scores_of(marginal, own.knots) for marginal in (own, marginals[j]))
                mean, deviation = cube.gaussians(at)
                ends = mean + deviation * np.array([[-1], [1]])
                low, high = ends + np.interp(ends, old, new - old)
                found.moments[:, :, j] = (
                    shares[0] * [1 + 0 * low, (low + high) / 2, (low**2 + high**2) / 2]
                ).T
        return found


def _ranks(marginal: Marginal, values: Floats) -> Floats:
    """(values, 2): the rows below each, and up to it."""
    return np.array([(marginal.rank(v), marginal.rank(after(v))) for v in values.tolist()]).reshape(
        -1, 2
    )


def scores_of(marginal: Marginal, values: Floats) -> Floats:
    return np.clip(
        ndtri((_ranks(marginal, values).mean(axis=1) + 0.5) / (marginal.rows + 1)),
        -WIDEST_SCORE,
        WIDEST_SCORE,
    )


def joint_marginal(field: Field, parts: Sequence[Marginal], room: float, size: int) -> Marginal:
    """Exact if the parts are, and there is room. Its sum is exact in any case."""
    parts = [part for part in parts if part.rows]
    if field.is_category or not parts:
        knots = (
            field.points
            if field.is_category
            else np.unique([field.low, field.high][: 2 * (field.low <= field.high)])
        )
        return Marginal.of_counts(
            knots, sum((np.diff(_ranks(p, knots))[:, 0] for p in parts), 0 * knots)
        )
    rows = sum(part.rows for part in parts)
    counts = [int(np.ceil(_QUANTILES * part.rows / rows)) for part in parts]
    seen = np.sort(
        np.concatenate(
            [
                p.quantile((np.arange(n) + 0.5) * p.rows / n)
                for p, n in zip(parts, counts, strict=True)
            ]
        )
    )
    every = np.unique(np.concatenate([[field.low, field.high], *(part.knots for part in parts)]))
    tally = ValueCounts(every if all(part.is_exact for part in parts) else None, None, field.step)
    knots = knots_of(field, tally, seen, room, size)
    if knots is not every and len(knots) > 2:
        # Counts at a knot of the largest part are known, and elsewhere they would blur a little with every update.
        old = max(parts, key=lambda part: part.rows).knots
        nearest = old[np.rint(np.interp(knots, old, np.arange(len(old)))).astype(np.int64)]
        is_near = np.abs(nearest - knots) <= np.gradient(knots) / 2
        knots = np.unique([field.low, *np.where(is_near, nearest, knots), field.high])
    ranks = [_ranks(part, knots).ravel() for part in parts]
    sums = np.sum(
        [
            np.diff(list(map(p.sum_to, r.tolist()))) + np.diff(r) * (p.centre - knots[0])
            for p, r in zip(parts, ranks, strict=True)
        ],
        axis=0,
    )
    upto = np.sum(ranks, axis=0)
    found = Marginal.of_sums(
        knots, np.diff(upto), sums - np.diff(upto) * (knots.repeat(2)[:-1] - knots[0]), field.step
    )
    whole = np.diff(np.rint(upto))
    found = replace(found, at=whole[::2], between=whole[1::2])
    return found.with_sum(sums.sum() + rows * (knots[0] - found.centre))


def joint_subtotals(counter: CellCounter, parts: Sequence[Aligned], loose: Floats) -> Subtotals:
    """Of the parts' modelled rows and of the `loose` ones. A pair is known only as well as in every part."""
    counted = counter.count(loose)
    kinds, error = dict.fromkeys(counter.pairs, True), 0.0
    for part in parts:
        own = part.cube.subtotals
        assert own is not None
        place = {j: part.places(j, levels) for j, levels in counter.dimension_levels.items()}
        shift = (own.origin[part.position] - counter.origin)[:, None]
        for j, at in place.items():
            rows, known, sums = own.one_way[part.position[j]]
            counter.add(
                counted,
                (j, j),
                at,
                rows,
                known[part.position],
                sums[part.position] + shift * known[part.position],
            )
        for a, b in (*((j, j) for j in counter.bins), *counter.pairs):
            if a in counter.bins or b in counter.bins:
                counter.add(counted, (a, b), *part.estimated(counter, (a, b)))
                continue
            first, second = sorted((a, b), key=part.position.__getitem__)
            table = own.two_way[columns := (part.position[first], part.position[second])]
            lines = dict(zip((first, second), np.nonzero(table.rows), strict=True))
            cells, rows = (
                place[a][lines[a]] * len(counter.levels[b]) + place[b][lines[b]],
                table.rows[table.rows > 0],
            )
            means = (
                own.means(columns)[part.position] + shift if (a, b) in counter.summed else 0 * shift
            )
            counter.add(counted, (a, b), cells, rows, rows + 0 * shift, means * rows)
            kinds[a, b] &= table.is_counted
        error += part.cube.rows * (own.step**2 + own.earlier_error**2)
    found = counter.subtotals(counted)
    two_way = {
        pair: found.two_way[pair] if kind else found.two_way[pair].only_occurring()
        for pair, kind in kinds.items()
    }
    error /= sum(part.cube.rows for part in parts) + loose.shape[1]
    return replace(found, two_way=two_way, earlier_error=round(error**0.5, 6))
