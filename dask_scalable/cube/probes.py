"""Random queries, whose true answers calibrate a cube's intervals and measure its accuracy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from dask_scalable.arrays import Floats, Ints
from dask_scalable.kernels.subtotals import WORD, Bitmaps, answer_probes
from dask_scalable.query.conditions import within
from dask_scalable.query.exact import places
from dask_scalable.query.fields import Fields
from dask_scalable.query.regions import NULL, Region, Values, after, both
from dask_scalable.query.request import Request, Split

_VALUES_OF_A_KEY, _WORDS = 3, 32


def _only(value: float) -> Values:
    return Values((value, after(value))) if value == value else NULL


def draw_probes(
    fields: Fields, levels: Mapping[int, Floats], sample: Floats, count: int, random: np.random.Generator
) -> list[Request]:
    """Two thirds have ranges around one sampled row on 1 to 4 columns, spanning 2% to 50% of their ranks. The others
    group by one or two dimensions, and have up to two filters."""
    ordered = [np.sort(column[column == column][:50_000]) for column in sample[:, :200_000]]
    summable = [j for j, field in enumerate(fields) if field.column.kind == "number" and field.low < field.high]
    dimensions = [j for j in levels if fields[j].low < fields[j].high]
    filterable = sorted({*summable, *dimensions})

    def around(j: int, value: float, widest: float) -> Values:
        if value != value or fields[j].is_category or not len(ordered[j]):
            return _only(value)
        span = random.uniform(0.02, widest) * len(ordered[j])
        start = random.uniform(np.searchsorted(ordered[j], value), np.searchsorted(ordered[j], value, "right"))
        start = max(min(start - span * random.random(), len(ordered[j]) - span), 0)
        low, high = ordered[j][[int(start), min(int(start + span), len(ordered[j]) - 1)]].tolist()
        return Values((min(low, value), after(max(high, value))))

    def key(j: int, rows: Floats) -> Split:
        """Some common values, and some of any frequency."""
        values = np.unique([*rows[j], *random.choice(levels[j], _VALUES_OF_A_KEY)])
        return Split(j, list(map(_only, values.tolist())), [], [])

    probes = []
    for number in range(count if dimensions else count * 2 // 3):
        rows, region, splits = sample[:, random.integers(sample.shape[1], size=_VALUES_OF_A_KEY)], Region([{}]), []
        row = rows[:, 0].tolist()
        if number < count * 2 // 3:
            asked = {
                j: around(j, row[j], 0.5) for j in random.permutation(len(fields))[: random.integers(1, 5)].tolist()
            }
        else:
            keys = random.permutation(dimensions)[: random.integers(1, 3)].tolist()
            others = [j for j in random.permutation(filterable).tolist() if j not in keys]
            splits = [key(j, rows) for j in keys]
            asked = {
                j: _only(row[j]) if j in levels and random.random() < 0.7 else around(j, row[j], 0.8)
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
    levels: Mapping[int, Floats]

    @cached_property
    def starts(self) -> list[int]:
        """Of each probe's groups among the answers."""
        return [0, *accumulate(probe.groups for probe in self.probes)]

    @cached_property
    def _arrays(self) -> tuple[Ints, Floats, Ints]:
        """As `answer_probes` takes them."""
        lines, ranges, group_of = [], list[tuple[float, ...]](), list[int]()
        for probe, start in zip(self.probes, self.starts, strict=False):
            line = [len(ranges), len(ranges) + len(probe.region[0]), probe.column or 0, start]
            ranges += [(j, *(values.cuts or (math.nan, math.nan))) for j, values in probe.region[0].items()]
            strides = (len(probe.splits[1].sets), 1) if len(probe.splits) > 1 else (1, 0)
            for split, stride in zip([*probe.splits, *probe.splits], strides, strict=False):
                place = places(split, self.levels[split.column])
                line += [list(self.levels).index(split.column), len(group_of)]
                group_of += np.where(place < 0, -(2**20), place * stride).tolist()
            lines.append(line + [0, -1, 0, -1] * (not probe.splits))
        return (
            np.array(lines, np.int64).reshape(-1, 8),
            np.array(ranges, float).reshape(-1, 3),
            np.array(group_of, np.int64),
        )

    def answers(self, values: Floats, levels: Ints) -> Floats:
        """(groups, 3): the rows, those among them that have the summed column, and its sum."""
        found = np.zeros((self.starts[-1], 3))
        first_level = np.cumsum([0, *map(len, self.levels.values())])
        scratch = Bitmaps(np.zeros(_WORDS, np.int64), np.empty((first_level[-1] + 1, _WORDS), np.int64), first_level)
        padded = np.ascontiguousarray(np.pad(values, ((0, 0), (0, -values.shape[1] % WORD))))
        answer_probes(padded, levels, *self._arrays, scratch, found)
        return found
