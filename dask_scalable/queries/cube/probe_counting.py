"""Finding the true answers of the probes, from a bitmap index of the rows.

Each column's values fall into classes, within which no probe tells two values apart. Null is the
last class. The kernel makes a bitmap of the rows below each class, and one of all rows. So a range
of values is a pair of bitmaps: the rows of the second that the first lacks.

A probe is a random test query, with ranges as filters and up to two keys to group by. Its true
answer shows how far the cube's estimates are off.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from dask_scalable.arrays import Floats
from dask_scalable.kernels.bins import places_among
from dask_scalable.kernels.probes import ProbeTables, answer_probes
from dask_scalable.queries.regions import ValueSet
from dask_scalable.queries.request import Request

_N_KEYS = 2  # that the kernel groups every probe by
_SUMMED_COLUMN_PLACE = 4  # in a probe's line, after the four bounds of its ranges

_BitmapPair = tuple[int, ...]


class _BitmapNumbering:
    """Numbers the bitmaps of all columns in one sequence."""

    def __init__(self, class_starts: Sequence[Floats]) -> None:
        self.first_of_column = [0, *accumulate(len(starts) + 1 for starts in class_starts)]
        self._bitmap_below = [
            {cut: first + place for place, cut in enumerate(starts.tolist())}
            for first, starts in zip(self.first_of_column, class_starts, strict=False)
        ]

    def pair_for(self, j: int, values: ValueSet) -> _BitmapPair:
        """Return the bitmaps for one range of column `j`, or for its nulls."""
        if values.cuts:
            return tuple(self._bitmap_below[j][cut] for cut in values.cuts)
        all_rows = self.first_of_column[j + 1] - 1
        known_rows = all_rows - 1
        return (known_rows, all_rows)

    def pair_for_all_rows(self) -> _BitmapPair:
        """Return the first column's first and last bitmaps, which have no row and every row."""
        return (0, self.first_of_column[1] - 1)


@dataclass(frozen=True)
class ProbeCounter:
    """Answers all probes on a batch of rows. The region of each probe is a single box."""

    probes: Sequence[Request]
    n_fields: int

    def answers(self, values: Floats) -> Floats:
        """Answer the probes on `values`, (n_fields, n_rows).

        The result is (n_groups, 3), with the groups of each probe in turn: their rows, those among
        them in which the summed column is not null, and its sum.
        """
        answers = np.zeros((self._group_starts[-1], 3))
        if not self.probes:
            return answers
        classes = np.empty(values.shape, np.int32)
        for j, starts in enumerate(self._class_starts):
            places_among(starts, values[j], classes[j])
        answer_probes(np.ascontiguousarray(values), classes, self._kernel_probes, answers)
        return answers

    @cached_property
    def _group_starts(self) -> list[int]:
        """Where each probe's groups start among the answers, and their end."""
        return [0, *accumulate(probe.n_groups for probe in self.probes)]

    @cached_property
    def _class_starts(self) -> list[Floats]:
        """For each column, the least value of each class, and last NaN."""
        cuts = [{-math.inf} for _ in range(self.n_fields)]
        for probe in self.probes:
            for j, values in probe.region[0].items():
                cuts[j].update(values.cuts)
            for split in probe.splits:
                for values in split.sets:
                    cuts[split.column].update(values.cuts)
        return [np.array([*sorted(column_cuts), math.nan]) for column_cuts in cuts]

    @cached_property
    def _kernel_probes(self) -> ProbeTables:
        """The probes as arrays: all their ranges, and for each a line that points to its own."""
        bitmaps = _BitmapNumbering(self._class_starts)
        ranges: list[_BitmapPair] = []
        lines = []
        for probe, first_group in zip(self.probes, self._group_starts, strict=False):
            bounds = [len(ranges)]
            for section in _ranges_of_probe(probe, bitmaps):
                ranges += section
                bounds.append(len(ranges))
            lines.append([*bounds, probe.column or 0, first_group])
        # The kernel wants the probes that sum one column together.
        lines.sort(key=lambda line: line[_SUMMED_COLUMN_PLACE])
        first_bitmaps = np.array(bitmaps.first_of_column)
        return ProbeTables(first_bitmaps, np.array(ranges, np.int64), np.array(lines, np.int64))


def _ranges_of_probe(probe: Request, bitmaps: _BitmapNumbering) -> list[list[_BitmapPair]]:
    """Return three lists of ranges: a probe's filters, and the groups of each of its keys.

    A key that it lacks has one group, of all rows.
    """
    filters = [bitmaps.pair_for(j, values) for j, values in probe.region[0].items()]
    keys = []
    for split in probe.splits:
        keys.append([bitmaps.pair_for(split.column, values) for values in split.sets])
    while len(keys) < _N_KEYS:
        keys.append([bitmaps.pair_for_all_rows()])
    return [filters, *keys]
