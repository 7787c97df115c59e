"""A column's estimated distribution in each group: counts in its bins, spread within each as its marginal is."""

import math
from itertools import pairwise

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.errors import InputError
from dask_scalable.queries.estimation.density import Density
from dask_scalable.queries.estimation.distribution import Distribution
from dask_scalable.queries.estimation.estimates import Intervals
from dask_scalable.queries.estimation.exact import ExactRows, places
from dask_scalable.queries.estimation.marginal import Marginal
from dask_scalable.queries.regions import Values
from dask_scalable.queries.request import Request, Split

_MOST_ENTRIES, _MOST_SLICES, _SLICES_IN_A_BIN, _MOST_DISTINCT = 2_000_000, 512, 8, 1024


def distribution_of(
    density: Density, intervals: Intervals, request: Request, by_value: bool
) -> Distribution:
    """`by_value` keeps every value apart, or refuses."""
    j, exact = request.column, density.exact.distribution(request, density.row_weight)
    assert j is not None
    if not (len(density.weight) and request.region and request.groups and density.marginal(j).rows):
        return exact
    marginal, field, is_alone = density.marginal(j), density.fields[j], request.columns == {j}
    is_listed = marginal.is_exact and (intervals.is_counted or field.is_category)
    is_few = len(marginal.knots) * request.groups <= _MOST_ENTRIES and (
        is_alone or len(marginal.knots) <= _MOST_DISTINCT
    )
    if by_value and not (
        is_few and (is_listed or (marginal.is_exact and field.most_values <= _MOST_DISTINCT))
    ):
        raise InputError(
            f"The distinct values of {field.name!r} cannot be counted: it has too many, or there are too many groups. "
            "Ask a cube about a column of few values.",
            column=field.name,
        )
    by_value |= is_listed and is_few and (is_alone or j in density.dimensions)
    own = next((split for split in request.splits if split.column == j), None)
    sets = [*(own.sets if own else ()), *(box[j] for box in request.region if j in box)]
    cuts = np.array([cut for values in sets for cut in values.cuts if math.isfinite(cut)])
    slices = min(_MOST_SLICES, max(_MOST_ENTRIES // request.groups, 2 * _SLICES_IN_A_BIN))
    starts = marginal.knots if by_value else _starts(marginal, cuts, slices, is_alone)
    ranks = np.array([*map(marginal.rank, starts.tolist()), marginal.rows])
    has_rows = np.diff(ranks) > 1e-9
    starts, ranks, rows = starts[has_rows], ranks[:-1][has_rows], np.diff(ranks)[has_rows]
    value = starts if by_value else np.maximum(marginal.quantile(ranks + rows / 2), starts)
    least, greatest = (starts, starts) if by_value else marginal.enclosing(ranks, ranks + rows)

    if is_alone:
        first, counts = (
            np.arange(len(rows)),
            rows * ExactRows(len(rows), {j: value}).inside(request.region),
        )
        doubt, is_exact = counts * (intervals.inflation(request, 0.0) > 0), counts == 0
    else:
        is_first = np.diff(np.searchsorted(np.sort(cuts), value, "right"), prepend=-1) > 0
        first = np.flatnonzero(
            is_first | (np.arange(len(rows)) % (1 if by_value else _SLICES_IN_A_BIN) == 0)
        )
        edges = [-math.inf, *starts[first[1:]].tolist(), math.inf]
        bins = Split(j, [Values(ends) for ends in pairwise(edges)], [], [])
        splits = [*(split for split in request.splits if split is not own), bins]
        totals = density.totals(Request(request.region, splits, None, False), with_exact_rows=False)
        counts, doubt = totals.rows, np.maximum(totals.doubt[0], 0.05 * totals.rows)
        is_exact = np.broadcast_to(totals.is_exact[0], counts.shape)
        doubt = doubt * ~is_exact

    bin_of = np.searchsorted(first, np.arange(len(rows)), "right") - 1
    least, greatest = least[first][bin_of], greatest[np.append(first[1:], len(rows)) - 1][bin_of]
    counts, doubt, is_exact = (
        line.reshape(-1, len(first))[:, bin_of] for line in (counts, doubt, is_exact)
    )
    share, group = rows / np.bincount(bin_of, rows)[bin_of], _groups(request, own, value)
    is_sure = density.knows_combinations(request) | (doubt == 0)
    kept = (group >= 0) & ~((counts < 1e-6) & (is_exact | density.knows_combinations(request)))
    lines = (
        group,
        value,
        counts * share / density.row_weight,
        least,
        greatest,
        doubt * share,
        1.0 * is_sure * (counts > 0.5),
    )
    return exact.joined(
        Distribution(request.groups, *(np.broadcast_to(line, kept.shape)[kept] for line in lines))
    )


def _starts(marginal: Marginal, cuts: Floats, slices: int, with_knots: bool) -> Floats:
    """Of the slices, which are thinner in the tails. A value that many rows have is a slice of its own."""
    shares = np.append(
        np.linspace(0, 1, slices * 5 // 8), 1 / (1 + np.exp(np.linspace(-12, 12, slices * 3 // 8)))
    )
    starts = marginal.quantile(shares * marginal.rows)
    knots = marginal.knots if with_knots else np.intersect1d(starts, marginal.knots)
    return np.unique([marginal.knots[0], *starts, *cuts, *knots, *np.nextafter(knots, np.inf)])


def _groups(request: Request, own: Split | None, value: Floats) -> Floats:
    """(groups of the other columns, slices): the request's group, or -1."""
    numbers = np.arange(request.groups).reshape([len(split.sets) for split in request.splits])
    if own is None:
        return numbers.reshape(-1, 1) + np.zeros(len(value), np.int64)
    place, at = places(own, value), [split.column for split in request.splits].index(own.column)
    return np.where(
        place < 0, -1, np.moveaxis(numbers, at, -1).reshape(-1, len(own.sets))[:, place]
    )
