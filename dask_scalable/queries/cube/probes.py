"""Random queries, whose true answers calibrate a cube's intervals and measure its accuracy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.bins import places_among
from dask_scalable.kernels.probes import Probes, answer_probes
from dask_scalable.queries.fields import Fields
from dask_scalable.queries.parsing.conditions import within
from dask_scalable.queries.regions import NULL, Region, Values, after, both
from dask_scalable.queries.request import Request, Split

_VALUES_OF_A_KEY = 3


def _only(value: float) -> Values:
    return Values((value, after(value))) if value == value else NULL


def draw_probes(
    fields: Fields,
    levels: Mapping[int, Floats],
    sample: Floats,
    count: int,
    random: np.random.Generator,
) -> list[Request]:
    """Two thirds have ranges around one sampled row on 1 to 4 columns, spanning 2% to 50% of their ranks. The others
    group by one or two dimensions, and have up to two filters."""
    ordered = [np.sort(column[column == column][:50_000]) for column in sample[:, :200_000]]
    summable = [
        j
        for j, field in enumerate(fields)
        if field.column.kind == "number" and field.low < field.high
    ]
    dimensions = [j for j in levels if fields[j].low < fields[j].high]
    filterable = sorted({*summable, *dimensions})

    def around(j: int, value: float, widest: float) -> Values:
        if value != value or fields[j].is_category or not len(ordered[j]):
            return _only(value)
        span = random.uniform(0.02, widest) * len(ordered[j])
        start = random.uniform(
            np.searchsorted(ordered[j], value), np.searchsorted(ordered[j], value, "right")
        )
        start = max(min(start - span * random.random(), len(ordered[j]) - span), 0)
        low, high = ordered[j][[int(start), min(int(start + span), len(ordered[j]) - 1)]].tolist()
        return Values((min(low, value), after(max(high, value))))

    def key(j: int, rows: Floats) -> Split:
        """Some common values, and some of any frequency."""
        values = np.unique([*rows[j], *random.choice(levels[j], _VALUES_OF_A_KEY)])
        return Split(j, list(map(_only, values.tolist())), [], [])

    probes = []
    for number in range(count if dimensions else count * 2 // 3):
        rows, region, splits = (
            sample[:, random.integers(sample.shape[1], size=_VALUES_OF_A_KEY)],
            Region([{}]),
            [],
        )
        row = rows[:, 0].tolist()
        if number < count * 2 // 3:
            asked = {
                j: around(j, row[j], 0.5)
                for j in random.permutation(len(fields))[: random.integers(1, 5)].tolist()
            }
        else:
            keys = random.permutation(dimensions)[: random.integers(1, 3)].tolist()
            others = [j for j in random.permutation(filterable).tolist() if j not in keys]
            splits = [key(j, rows) for j in keys]
            asked = {
                j: _only(row[j])
                if j in levels and random.random() < 0.7
                else around(j, row[j], 0.8)
                for j in others[: random.integers(2 - len(keys), 3)]
            }
        for j, values in asked.items():
            region = both(region, within(fields, j, values))
        target = summable[random.integers(len(summable))] if summable else None
        probes += [Request(region, splits, target, target is not None)] * len(region)
    return probes


@dataclass(frozen=True)
class ProbeCounter:
    probes: Sequence[Request]
    columns: int

    @cached_property
    def starts(self) -> list[int]:
        """Of each probe's groups among the answers."""
        return [0, *accumulate(probe.groups for probe in self.probes)]

    @cached_property
    def _edges(self) -> list[Floats]:
        """Of each column's classes: no probe tells two values of a class apart."""
        cuts = [{-math.inf} for _ in range(self.columns)]
        for probe in self.probes:
            for j, values in [
                *probe.region[0].items(),
                *((key.column, own) for key in probe.splits for own in key.sets),
            ]:
                cuts[j].update(values.cuts)
        return [np.array([*sorted(own), math.nan]) for own in cuts]

    @cached_property
    def _tables(self) -> Probes:
        first = [0, *accumulate(len(edges) + 1 for edges in self._edges)]
        bitmap_of = [
            {cut: first[j] + c for c, cut in enumerate(edges.tolist())}
            for j, edges in enumerate(self._edges)
        ]

        def range_of(j: int, values: Values) -> tuple[int, ...]:
            return tuple(bitmap_of[j][cut] for cut in values.cuts) or (
                first[j + 1] - 2,
                first[j + 1] - 1,
            )

        lines, ranges, every_row = (
            [],
            list[tuple[int, ...]](),
            list[tuple[int, ...]]([(0, first[1] - 1)]),
        )
        for probe, start in zip(self.probes, self.starts, strict=False):
            parts = [[range_of(*entry) for entry in probe.region[0].items()]]
            parts += [[range_of(key.column, values) for values in key.sets] for key in probe.splits]
            parts += [every_row] * (3 - len(parts))
            lines.append(
                [*accumulate(map(len, parts), initial=len(ranges)), probe.column or 0, start]
            )
            ranges += chain(*parts)
        lines.sort(key=lambda line: line[4])
        return Probes(np.array(first), np.array(ranges, np.int64), np.array(lines, np.int64))

    def answers(self, values: Floats) -> Floats:
        """(groups, 3): the rows, those among them that have the summed column, and its sum."""
        found, classes = np.zeros((self.starts[-1], 3)), np.empty(values.shape, np.int32)
        if self.probes:
            for edges, column, own in zip(self._edges, values, classes, strict=True):
                places_among(edges, column, own)
            answer_probes(np.ascontiguousarray(values), classes, self._tables, found)
        return found
